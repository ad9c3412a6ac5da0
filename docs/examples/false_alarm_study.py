"""Count a monitor's false alarms on planted data, with smoothing, gaps and held channels.

Usage: python docs/examples/false_alarm_study.py [number of seeds]
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from predvar import DataWarning, Monitor, PredVAR, datasets

N_CHECKED = 3000  # rows, which follow the training rows
SIZES = (400, 8), (400, 20), (400, 50), (400, 120), (400, 600), (1000, 20), (4000, 20), (4000, 100)
GAP_CHANNELS = 20


class Gaps(NamedTuple):
    checked_mask: Callable  # takes a random generator, and returns which checked cells to hide
    training_share: float = 0  # of the training cells, which are hidden at random


def random_cells(share):
    return lambda rng: rng.random((N_CHECKED, GAP_CHANNELS)) < share


GAPS = {
    "none": Gaps(random_cells(0)),
    "a fifth of the cells": Gaps(random_cells(0.2)),
    "four fifths of the cells": Gaps(random_cells(0.8)),
    "a dead sensor": Gaps(lambda rng: np.arange(GAP_CHANNELS) == 5),
    "a third of the rows": Gaps(lambda rng: rng.random((N_CHECKED, 1)) < 1 / 3),
    "a fifth of the cells, in training too": Gaps(random_cells(0.2), training_share=0.2),
    "a fifth of the cells, in training only": Gaps(random_cells(0), training_share=0.2),
}


def planted(n_training, channels, seed):
    return datasets.planted(n_training + N_CHECKED, channels, 3, 2, seed=seed).data


def alarm_rate(monitor, rows):
    """Return the share of alarms among the rows that could be checked."""
    found = monitor.check(rows)
    return found.alarm[~np.isnan(found.static)].mean()


def unsmoothed_and_smoothed(train, new, missing="raise"):
    estimator = PredVAR(3, 2, missing=missing)
    monitors = [Monitor(estimator, smoothing=smoothing) for smoothing in (None, 10)]
    return [alarm_rate(monitor.fit(train), new) for monitor in monitors]


def rates_of_size(n_training, channels, seed):
    train, new = np.split(planted(n_training, channels, seed), [n_training])
    return unsmoothed_and_smoothed(train, new)


def rates_with_gaps(gaps, seed):
    train, new = np.split(planted(2000, GAP_CHANNELS, seed), [2000])
    rng = np.random.default_rng(seed)
    train[rng.random(train.shape) < gaps.training_share] = np.nan
    new[np.broadcast_to(gaps.checked_mask(rng), new.shape)] = np.nan
    return unsmoothed_and_smoothed(train, new, missing="fill")


def rates_with_held_channel(period, seed):
    """Return the alarm rates without a bias, with one in channel 4, and in the held channel 0."""
    Y = planted(3000, 8, seed)
    Y[:, 0] = np.repeat(Y[::period, 0], period)[: len(Y)]
    train, new = np.split(Y, [3000])
    monitor = Monitor().fit(train)
    unit_bias = np.diag(Y.std(axis=0))  # row j moves channel j by one standard deviation
    return [alarm_rate(monitor, new + bias) for bias in (0, 4 * unit_bias[4], 8 * unit_bias[0])]


def print_header(*titles):
    print(f"\n| {' | '.join(titles)} |")
    print("|" + " --- |" * len(titles))


def print_row(label, rates):
    """Print the mean and the range of each column of `rates`, which has a row for each seed."""
    columns = 100 * np.transpose(rates)
    cells = [f"{each.mean():.1f} ({each.min():.1f} to {each.max():.1f})" for each in columns]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main(seeds):
    warnings.simplefilter("ignore", DataWarning)

    print_header("training rows x channels", "unsmoothed", "`smoothing=10`")
    for rows, channels in SIZES:
        print_row(f"{rows} x {channels}", [rates_of_size(rows, channels, seed) for seed in seeds])

    print_header(
        "held for", "false alarms", "bias of 4 in another channel", "bias of 8 in the held one"
    )
    for period in 10, 60, 300, 1000:
        print_row(f"{period} rows", [rates_with_held_channel(period, seed) for seed in seeds])

    print_header("missing", "unsmoothed", "`smoothing=10`")
    for name, gaps in GAPS.items():
        print_row(name, [rates_with_gaps(gaps, seed) for seed in seeds])


if __name__ == "__main__":
    main(range(int(sys.argv[1]) if len(sys.argv) > 1 else 20))
