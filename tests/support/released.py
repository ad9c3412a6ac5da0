"""What a release promised: its names, its signatures, and its results on a spread of inputs.

`python tests/support/released.py COMMIT` records the installed build in tests/fixtures/releases.
A release holds only the cases that there were when it was recorded.
"""

import inspect
import json
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl

import predvar
from predvar import BoxTiao, DiCCA, Forecaster, LaVAR, Monitor, OneShot, PredVAR, datasets

RELEASES = Path(__file__).parents[1] / "fixtures" / "releases"
TIGHT = {"tol": 1e-10}


def series(rows, channels, seed=0):
    return datasets.planted(rows, channels, 3, 2, seed=seed)[0]


def signatures():
    """Return the parameters of every public callable; None for a name that is not one."""
    model = PredVAR(2, 2).fit(Y := series(300, 5))
    monitor = Monitor(PredVAR(2, 2)).fit(Y)
    inference = model.inference()
    with warnings.catch_warnings(action="ignore"):  # so few rows cannot tell the variables apart
        bootstrap = model.bootstrap(Y, 10, seed=0)
    forecaster = Forecaster(PredVAR(2, 2), horizon=3).fit(Y)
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
        "Bootstrap": bootstrap,
        "Intervals": bootstrap.coefs,
        "Backtest": forecaster.backtest(Y),
    }
    classes = PredVAR, LaVAR, DiCCA, BoxTiao, OneShot, Monitor, Forecaster
    owners |= {cls.__name__: cls for cls in classes}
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
FITS = {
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
    "forgetting": (PredVAR(3, 2, half_life=400, **TIGHT), lambda: series(1500, 8)),
    "stream_forgetting": (PredVAR(3, 2, half_life=400, **TIGHT), lambda: series(1500, 8)),
    "wide_forgetting": (
        PredVAR(3, 2, half_life=200, shrinkage=3, **TIGHT),
        lambda: series(500, 70),
    ),
}
MONITORED = "ml", "deficient", "gaps", "pandas"


class Case(NamedTuple):
    """`read(fit(data), data)` gives the results, and so does `read(load(file), data)`."""

    make_data: Callable
    fit: Callable
    read: Callable
    tolerance: float = 1e-6  # of a new fit, as a share of each result's largest value


def _fresh(estimator):
    return type(estimator)(**estimator.get_params())


def _fit(estimator, Y):
    return _fresh(estimator).fit(Y)


def _fit_in_chunks(estimator, Y):
    return _streamed(_fresh(estimator), Y)


def _model_results(model, Y):
    """Return what a user can read from a fitted estimator."""
    Y = Y[-1] if isinstance(Y, list) else Y
    names = "mean_ scale_ loadings_ weights_ coefs_ predictability_ n_windows_ rank_ objective_"
    found = {name: getattr(model, name) for name in names.split()}
    ahead = model.forecast(Y, 3)
    found |= {"forecast": ahead.mean, "std": ahead.std, "score": model.score(Y)}
    found |= {"latent": model.transform(Y)[-12:], "predicted": model.predict(Y)[-12:]}
    found["log_likelihood"] = model.log_likelihood(Y)
    return found


def _monitor_results(monitor, Y):
    Y = Y[-1] if isinstance(Y, list) else Y
    found = {"limits": monitor.limits_, "check": np.array(monitor.check(Y), dtype=float)[:, -20:]}
    found["contributions"] = monitor.contributions(Y)[-20:]
    return found


def _scattered_gaps():
    Y = series(900, 7)
    return np.where(np.random.default_rng(0).random(Y.shape) < 0.05, np.nan, Y)


def _filling_results(model, Y):
    filled, std = model.impute(Y, return_std=True)
    found = {"filled": filled[-60:], "std": std[-60:], "predicted": model.predict(Y)[-12:]}
    return found | {"loadings_": model.loadings_, "predictability_": model.predictability_}


def _seasonal_with_input():
    """The last column is an input, and has twelve rows more than the channels."""
    table = series(912, 6)
    table[:, :5] += table[:, 5:] + 2 * np.sin(2 * np.pi * np.arange(912) / 24)[:, None]
    return table


def _fit_forecaster(table):
    forecaster = Forecaster(PredVAR(3, 2, **TIGHT), horizon=12, seasons=24)
    return forecaster.fit(table[:-12, :5], table[:-12, 5:])


def _forecaster_results(forecaster, table):
    Y = table[:-12, :5]
    inputs = table[:, 5:]
    ahead = forecaster.forecast(Y, inputs=inputs)
    backtest = forecaster.backtest(Y, inputs=inputs[:-12], refit=False)
    found = {"forecast": ahead.mean, "std": ahead.std, "error": backtest.error}
    found["predicted"] = forecaster.predict(Y, inputs[:-12])[-12:]
    return found | {"horizon_": forecaster.horizon_, "latent_gain_": forecaster.latent_gain_}


def _roll(Y):
    return list(predvar.fit_rolling(PredVAR(3, 2, **TIGHT), Y, window=800, step=50))


def _rolling_results(models, _):
    names = "loadings_", "coefs_", "predictability_"
    return {name: [getattr(model, name) for model in models] for name in names}


def _resample(Y):
    return PredVAR(3, 2, **TIGHT).fit(Y).bootstrap(Y, 40, seed=0)


def _bootstrap_results(bootstrap, _):
    return {
        f"{name}.{part}": getattr(getattr(bootstrap, name), part)
        for name in ("loadings", "coefs", "predictability")
        for part in ("value", "std_error", "lower", "upper")
    }


def _cases():
    cases = {}
    for name, (estimator, make_data) in FITS.items():
        fit = _fit_in_chunks if name.startswith("stream") else _fit
        cases[name] = Case(make_data, partial(fit, estimator), _model_results)
        if name in MONITORED:
            cases[f"{name}_monitor"] = Case(make_data, Monitor(estimator).fit, _monitor_results)
    filling = PredVAR(3, 2, missing="fill", **TIGHT)
    smoothing = Monitor(filling, smoothing=10, resolution=0.01)
    # Missing cells are drawn in float32, and refits stop well short of the fit's own tolerance.
    return cases | {
        "filling": Case(_scattered_gaps, partial(_fit, filling), _filling_results, 1e-3),
        "smoothing_monitor": Case(_scattered_gaps, smoothing.fit, _monitor_results, 1e-3),
        "forecaster": Case(_seasonal_with_input, _fit_forecaster, _forecaster_results, 1e-4),
        "rolling": Case(lambda: series(1200, 30), _roll, _rolling_results),
        "bootstrap": Case(lambda: series(4000, 8), _resample, _bootstrap_results, 1e-3),
    }


CASES = _cases()


def as_arrays(results):
    return {name: np.asarray(value, dtype=float) for name, value in results.items()}


def record(folder):
    folder.mkdir(parents=True)
    (folder / "signatures.json").write_text(json.dumps(signatures(), sort_keys=True))
    arrays = {}
    for name, case in CASES.items():
        data = case.make_data()
        fitted = case.fit(data)
        results = as_arrays(case.read(fitted, data))
        arrays |= {f"{name}/{key}": value for key, value in results.items()}
        if hasattr(fitted, "save"):
            with tempfile.TemporaryDirectory() as scratch:
                fitted.save(path := Path(scratch, "model"))
                if path.stat().st_size < 60_000:
                    (folder / f"{name}.npz").write_bytes(path.read_bytes())
    np.savez_compressed(folder / "results.npz", **arrays)


if __name__ == "__main__":
    warnings.simplefilter("error", predvar.PredVARWarning)
    record(RELEASES / sys.argv[1])
