"""What each option for wide or long data costs, and what shrinkage buys.

python -m benchmarks.options
"""

import tempfile
import warnings
from functools import partial

import numpy as np

from predvar import PredVAR, PredVARWarning, datasets, metrics

from .measure import Call, best_times, duration, machine, peak_bytes, print_header, print_row


def print_costs(title: str, calls: dict[str, Call]) -> None:
    print_header(title, "time", "peak allocation")
    for (name, call), time in zip(
        calls.items(), best_times(*calls.values(), rounds=3), strict=True
    ):
        print_row(name, duration(time), f"{peak_bytes(call) / 1e6:.0f} MB")


def long_data() -> None:
    import dask.array as da

    Y = datasets.planted(200_000, 200, 10, 3)[0]
    fit = PredVAR(10, 3).fit

    def stream() -> float:
        model = PredVAR(10, 3)
        for chunk in np.split(Y, 200):
            model.partial_fit(chunk)
        return model.objective_

    with tempfile.TemporaryFile() as file:
        Y.tofile(file)
        calls: dict[str, Call] = {
            "array": partial(fit, Y),
            "memmap, cached": partial(fit, np.memmap(file, Y.dtype, "r", shape=Y.shape)),
            "`partial_fit`, 1,000 rows a chunk": stream,
            "Dask, local threads, 10 chunks": partial(fit, da.from_array(Y, (20_000, -1))),
        }
        print_costs("200,000 x 200 (320 MB)", calls)


def wide_data() -> None:
    Y = datasets.buried(1000, 50_000, 10, 3)[0]
    options: dict[str, dict] = {
        "defaults": {},
        "`shrinkage=15`": {"shrinkage": 15},
        "`max_rank=100`": {"max_rank": 100},
    }
    calls: dict[str, Call] = {
        name: partial(PredVAR(10, 3, **given).fit, Y) for name, given in options.items()
    }
    print_costs("1,000 x 50,000 (400 MB)", calls)


def accuracy() -> None:
    print_header("data", "PCA", "`shrinkage=0`", '`"auto"`', '`"auto"`, `max_rank=100`')
    for draw, rows in (datasets.planted, 400), (datasets.planted, 2400), (datasets.buried, 2400):
        Y, truth = draw(rows, 600, 10, 3)
        scale = Y.std(axis=0)[:, None]
        found = [np.linalg.svd((Y - Y.mean(axis=0)) / scale.T, full_matrices=False)[2][:10].T]
        models = PredVAR(10, 3, shrinkage=0), PredVAR(10, 3), PredVAR(10, 3, max_rank=100)
        found += [model.fit(Y).loadings_ / scale for model in models]
        cells = (f"{metrics.d_distance(loadings, truth / scale):.2f}" for loadings in found)
        print_row(f"`{draw.__name__}({rows}, 600, 10, 3)`", *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore", PredVARWarning)  # without shrinkage, wide fits rightly warn
    print(machine())
    long_data()
    wide_data()
    accuracy()
