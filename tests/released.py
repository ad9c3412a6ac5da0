"""What a release promised: its names, its signatures, and its results on a spread of inputs.

`python tests/released.py NAME` records the installed build under tests/data/releases/NAME.
"""

import inspect
import json
import sys
import tempfile
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl

import predvar
from predvar import BoxTiao, DiCCA, LaVAR, Monitor, OneShot, PredVAR, datasets

RELEASES = Path(__file__).parent / "data" / "releases"
TIGHT = {"tol": 1e-10}


def series(rows, channels, seed=0):
    return datasets.planted(rows, channels, 3, 2, seed=seed)[0]


def signatures():
    """Return the parameters of every public callable; None for a name that is not one."""
    model = PredVAR(2, 2).fit(Y := series(300, 5))
    monitor = Monitor(PredVAR(2, 2)).fit(Y)
    inference = model.inference()
    owners = {
        "Forecast": model.forecast(Y, 1),
        "Decomposition": model.decompose(Y),
        "Roots": model.roots(),
        "WhitenessTest": model.whiteness_test(Y),
        "Inference": inference,
        "Estimates": inference.coefs,
        "SizeSelection": predvar.select_size(Y),
        "Check": monitor.check(Y),
        "Limits": monitor.limits_,
        "LiveMonitor": monitor.live(),
        "Result": predvar.reference.fit(Y, 2, 2),
    }
    owners |= {cls.__name__: cls for cls in (PredVAR, LaVAR, DiCCA, BoxTiao, OneShot, Monitor)}
    members = {
        f"{label}.{name}": getattr(owner, name)
        for label, owner in owners.items()
        for name in dir(owner)
        if name[0] != "_" and not hasattr(tuple, name)
    }
    for name in "datasets", "metrics", "plot", "reference", "rrvar", None:
        module = getattr(predvar, name) if name else predvar
        members |= {f"{module.__name__}.{each}": getattr(module, each) for each in module.__all__}
    return {name: _parameters(member) for name, member in members.items()}


def _parameters(member):
    try:
        parameters = inspect.signature(member).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[each.name, each.kind.name, repr(each.default)] for each in parameters]


def _gapped():
    Y = series(900, 7)
    Y[[5, 300, 301, 899 - 9], [0, 3, 4, 6]] = np.nan
    return Y


def _dated():
    return pd.DataFrame(series(500, 5), pd.date_range("2020", periods=500), list("abcde"))


def _deficient():
    Y = series(700, 6)
    return np.c_[Y, Y[:, 0] - Y[:, 1], np.full(700, 3.0)]


def _streamed(estimator, Y):
    for chunk in np.array_split(Y, 7):
        estimator.partial_fit(chunk)
    return estimator


# name: (estimator, data). Wide cases give their shrinkage, whose automatic choice may improve.
CASES = {
    "ml": (PredVAR(3, 2, **TIGHT), lambda: series(2000, 12)),
    "em": (PredVAR(3, 2, solver="em", **TIGHT), lambda: series(2000, 12)),
    "lavar": (LaVAR(3, 2, **TIGHT), lambda: series(2000, 12)),
    "dicca": (DiCCA(3, 2, **TIGHT), lambda: series(2000, 12)),
    "box_tiao": (BoxTiao(3, 2), lambda: series(2000, 12)),
    "one_shot": (OneShot(3, 2), lambda: series(2000, 12)),
    "automatic": (PredVAR(**TIGHT), lambda: series(3000, 15)),
    "no_dynamics": (PredVAR(), lambda: np.random.default_rng(0).standard_normal((2000, 6))),
    "offset": (PredVAR(3, 2, **TIGHT), lambda: series(1500, 9) * np.logspace(-3, 3, 9) + 1e4),
    "float32": (PredVAR(3, 2, **TIGHT), lambda: series(1500, 9).astype(np.float32)),
    "integers": (PredVAR(3, 2, **TIGHT), lambda: (100 * series(1500, 9)).astype(np.int16)),
    "deficient": (PredVAR(3, 2, **TIGHT), _deficient),
    "gaps": (PredVAR(3, 2, missing="drop", **TIGHT), _gapped),
    "runs": (PredVAR(3, 2, **TIGHT), lambda: np.split(series(1200, 8), [100, 700])),
    "pandas": (PredVAR(3, 2, **TIGHT), _dated),
    "polars": (PredVAR(3, 2, **TIGHT), lambda: pl.DataFrame(series(500, 5), list("abcde"))),
    "dask": (PredVAR(3, 2, **TIGHT), lambda: da.from_array(series(1200, 8), (250, 8))),
    "stream": (PredVAR(3, 2, **TIGHT), lambda: series(1500, 8)),
    "stream_automatic": (PredVAR(**TIGHT), lambda: series(1500, 5)),
    "data_route": (PredVAR(3, 2, **TIGHT), lambda: series(4000, 120)),
    "shrunk": (PredVAR(3, 2, shrinkage=3, **TIGHT), lambda: series(500, 100)),
    "row_space": (PredVAR(3, 2, shrinkage=30, **TIGHT), lambda: series(120, 300)),
    "max_rank": (PredVAR(3, 2, shrinkage=1, max_rank=3, **TIGHT), lambda: series(400, 200)),
}
MONITORED = "ml", "deficient", "gaps", "pandas"


def fitted(name):
    """Return one case's fitted estimator, and a run of its data."""
    estimator, make = CASES[name]
    estimator, Y = type(estimator)(**estimator.get_params()), make()
    model = _streamed(estimator, Y) if name.startswith("stream") else estimator.fit(Y)
    return model, Y[-1] if isinstance(Y, list) else Y


def results(model, Y):
    """Return what a user can read from a fitted estimator."""
    names = "mean_ scale_ loadings_ weights_ coefs_ predictability_ n_windows_ rank_ objective_"
    found = {name: getattr(model, name) for name in names.split()}
    ahead = model.forecast(Y, 3)
    found |= {"forecast": ahead.mean, "std": ahead.std, "score": model.score(Y)}
    found |= {"latent": model.transform(Y)[-12:], "predicted": model.predict(Y)[-12:]}
    found["log_likelihood"] = model.log_likelihood(Y)
    return {name: np.asarray(value, dtype=float) for name, value in found.items()}


def monitor_results(monitor, Y):
    found = {"limits": monitor.limits_, "check": np.array(monitor.check(Y), dtype=float)[:, -20:]}
    found["contributions"] = monitor.contributions(Y)[-20:]
    return {name: np.asarray(value, dtype=float) for name, value in found.items()}


def record(folder):
    folder.mkdir(parents=True)
    (folder / "signatures.json").write_text(json.dumps(signatures(), sort_keys=True))
    arrays = {}
    for name in CASES:
        model, Y = fitted(name)
        arrays |= {f"{name}/{key}": value for key, value in results(model, Y).items()}
        with tempfile.TemporaryDirectory() as scratch:
            model.save(path := Path(scratch, "model"))
            if path.stat().st_size < 60_000:
                (folder / f"{name}.npz").write_bytes(path.read_bytes())
        if name in MONITORED:
            monitor = Monitor(CASES[name][0]).fit(Y)
            monitor.save(folder / f"{name}_monitor.npz")
            found = monitor_results(monitor, Y)
            arrays |= {f"{name}_monitor/{key}": value for key, value in found.items()}
    np.savez_compressed(folder / "results.npz", **arrays)


if __name__ == "__main__":
    warnings.simplefilter("error", predvar.PredVARWarning)
    record(RELEASES / sys.argv[1])
