"""A monitor's false alarms on planted data: smoothed, through gaps, and beside held channels.

Usage: python docs/examples/false_alarm_study.py [number of seeds]
"""

import sys
import warnings

import numpy as np

from predvar import DataWarning, Monitor, PredVAR, datasets

SEEDS = range(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
NEW = 3000  # rows that are checked
warnings.simplefilter("ignore", DataWarning)


def planted(rows, channels, seed):
    return datasets.planted(rows + NEW, channels, 3, 2, seed=seed)[0]


def rate(monitor, rows):
    found = monitor.check(rows)
    return found.alarm[~np.isnan(found.static)].mean()


def table(titles, cases):
    """Print, for each case, the mean of its rates over the seeds, and their range."""
    print(f"\n| {' | '.join(titles)} |\n|{' --- |' * len(titles)}")
    for label, rates in cases:
        columns = 100 * np.transpose(rates)
        cells = [f"{each.mean():.1f} ({each.min():.1f} to {each.max():.1f})" for each in columns]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def both(train, new, missing="raise"):
    estimator = PredVAR(3, 2, missing=missing)
    return [rate(Monitor(estimator, smoothing=each).fit(train), new) for each in (None, 10)]


def of_size(rows, channels, seed):
    return both(*np.split(planted(rows, channels, seed), [rows]))


def with_gaps(in_training, in_new, seed):
    Y = planted(2000, 20, seed)
    rng = np.random.default_rng(seed)
    Y[:2000][rng.random((2000, 20)) < in_training] = np.nan
    Y[2000:][np.broadcast_to(in_new(rng), (NEW, 20))] = np.nan
    return both(Y[:2000], Y[2000:], "fill")


def with_held(period, seed):
    Y = planted(3000, 8, seed)
    Y[:, 0] = np.repeat(Y[::period, 0], period)[: len(Y)]
    monitor = Monitor().fit(Y[:3000])
    new = Y[3000:]
    bias = np.diag(Y.std(axis=0))
    return [rate(monitor, new + offset) for offset in (0, 4 * bias[4], 8 * bias[0])]


SIZES = (400, 8), (400, 20), (400, 50), (400, 120), (400, 600), (1000, 20), (4000, 20), (4000, 100)
GAPS = {
    "none": (0, lambda rng: False),
    "a fifth of the cells": (0, lambda rng: rng.random((NEW, 20)) < 0.2),
    "four fifths of the cells": (0, lambda rng: rng.random((NEW, 20)) < 0.8),
    "a dead sensor": (0, lambda rng: np.arange(20) == 5),
    "a third of the rows": (0, lambda rng: rng.random((NEW, 1)) < 1 / 3),
    "a fifth of the cells, in training too": (0.2, lambda rng: rng.random((NEW, 20)) < 0.2),
    "a fifth of the cells, in training only": (0.2, lambda rng: False),
}
table(
    ["training rows x channels", "unsmoothed", "`smoothing=10`"],
    ((f"{n} x {p}", [of_size(n, p, seed) for seed in SEEDS]) for n, p in SIZES),
)
table(
    ["held for", "false alarms", "bias of 4 in another channel", "bias of 8 in the held one"],
    ((f"{k} rows", [with_held(k, seed) for seed in SEEDS]) for k in (10, 60, 300, 1000)),
)
table(
    ["missing", "unsmoothed", "`smoothing=10`"],
    ((name, [with_gaps(*gaps, seed) for seed in SEEDS]) for name, gaps in GAPS.items()),
)
