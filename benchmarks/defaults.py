"""Print how the default choices do on real data, beside tuned peers.

python -m benchmarks.defaults [shrinkage] [spikes] [rolling]
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from itertools import pairwise
from statistics import geometric_mean

import numpy as np
from scipy.linalg import eigh

from predvar import DataWarning, PredVAR, despike, fit_rolling
from predvar.metrics import d_distance

from . import real
from .measure import duration, print_header, print_row

N_COMPONENTS = 10
MOST_AXES = 160  # of the principal axes that TICA is given


def wide_sets() -> Iterator[tuple[str, np.ndarray, int]]:
    for name in real.present(*real.WIDE):
        yield name, *real.split(real.load(name))
    for name in real.present(*real.SHORT):
        yield f"short {name}", *real.split(real.load(name)[: real.SHORT[name]])


def principal_axes(train: np.ndarray, count: int) -> np.ndarray:
    """From the Gram matrix of the shorter side, the largest variance first."""
    n, p = train.shape
    count = min(count, n - 1, p)
    gram = train.T @ train if p <= n else train @ train.T
    vectors = eigh(gram, subset_by_index=[len(gram) - count, len(gram) - 1])[1][:, ::-1]
    axes = vectors if p <= n else train.T @ vectors
    return axes / np.linalg.norm(axes, axis=0)


def pca_candidates(train: np.ndarray) -> Iterator[np.ndarray]:
    """PCA of the rows, and of their running means."""
    sums = np.cumsum(train, axis=0)
    for span in 1, 3, 9:
        yield principal_axes(sums[span:] - sums[:-span], N_COMPONENTS)


def tica_candidates(train: np.ndarray) -> Iterator[np.ndarray]:
    """TICA within several numbers of principal axes, at several lags and ridges."""
    axes = principal_axes(train, MOST_AXES)
    for count in 20, 40, 80, MOST_AXES:
        scores = train @ axes[:, :count]
        now = scores.T @ scores
        for lag in 1, 3:
            lagged = scores[lag:].T @ scores[:-lag]
            for ridge in 1e-6, 0.1, 1, 10:
                noisy = now + ridge * len(train) * np.eye(len(now))
                yield axes[:, :count] @ eigh(lagged + lagged.T, noisy)[1][:, -N_COMPONENTS:]


def tuned_information(candidates: object, data: np.ndarray, n: int) -> float:
    """Choose on the last quarter of the training rows, refit on them all, and score the rest."""
    fitted = 3 * n // 4
    inner = data[:n] - data[:fitted].mean(axis=0)
    scores = [real.information(weights, inner, fitted) for weights in candidates(inner[:fitted])]
    return real.information(list(candidates(data[:n]))[np.argmax(scores)], data, n)


def shrinkage() -> None:
    titles = '"noise"', '"variance"', "tuned TICA", "tuned PCA", 'error: "noise" / "variance"'
    print_header("information", *titles)
    table = []
    for name, data, n in wide_sets():
        models = [PredVAR(10, 3, shrink_to=each).fit(data[:n]) for each in ("noise", "variance")]
        found = [real.information(model.weights_, data, n) for model in models]
        found += [tuned_information(each, data, n) for each in (tica_candidates, pca_candidates)]
        errors = [real.one_step_error(model.predict(data), data, n) for model in models]
        table.append([*(each / found[1] for each in found), errors[0] / errors[1]])
        print_row(name, *(f"{each:.2f}" for each in found), f"{table[-1][-1]:.2f}")
    means = (f"{geometric_mean(column):.2f}" for column in np.transpose(table))
    print_row('geometric mean, over "variance"', *means)


def spikes() -> None:
    print_header(
        "information kept", "bad cells", "despiked", "bad rows", "despiked", "clean, despiked"
    )
    for name in real.present(*real.WIDE, "eastman", "tep", "eeg", "molecule"):
        data, n = real.split(real.load(name))
        cells = real.spiked(data[:n], "cells")
        rows = real.spiked(data[:n], "rows")
        versions = data[:n], cells, despike(cells), rows, despike(rows), despike(data[:n])
        clean, *others = (real.own_information(PredVAR(10, 3).fit(Y), data, n) for Y in versions)
        print_row(name, *(f"{each / clean:.2f}" for each in others))


def rolling() -> None:
    Y = real.split(real.load("roads"))[0]
    print_header("roads: 1,000 rows, step 40", "choose", "a window", "median step", "next error")
    for model in PredVAR(10, 3), PredVAR():
        for choose in "each", "once":
            start = time.perf_counter()
            models = list(fit_rolling(model, Y[:-40], 1000, 40, choose=choose))
            seconds = (time.perf_counter() - start) / len(models)
            steps = [d_distance(old.loadings_, new.loadings_) for old, new in pairwise(models)]
            errors = []
            for index, each in enumerate(models):
                later = Y[40 * index + 990 : 40 * index + 1040]
                errors.append(np.mean((later - each.predict(later))[10:] ** 2))
            cells = duration(seconds), f"{np.median(steps):.3f}", f"{np.mean(errors):.3f}"
            print_row(f"`{model!r}`", choose, *cells)


def main() -> None:
    tables = {"shrinkage": shrinkage, "spikes": spikes, "rolling": rolling}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=tables, help=", ".join(tables))
    warnings.simplefilter("ignore", DataWarning)  # real series do have trends
    for name in parser.parse_args().tables:
        tables[name]()


if __name__ == "__main__":
    main()
