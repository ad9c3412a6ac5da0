"""Compare the monitor with a Mahalanobis distance and with PCA on the Tennessee Eastman faults.

Usage: python docs/examples/monitoring_study.py
The data and the figures for PCA are those of Russell, Chiang and Braatz (2000).
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from predvar import Monitor, PredVAR, datasets

COLUMNS = [*range(22), *range(41, 52)]  # XMEAS 1-22 and XMV 1-11
ALPHA = 0.01
ONSET = 160  # the first faulty row of each test run
N_COMPONENTS = 13
ORDER = 3
HALF_LIFE = 10
N_FOLDS = 5

# The rows in a thousand that PCA misses in faults 1 to 21. These are from their Table 4, which we
# have only at second hand.
PCA_MISSES = {
    "PCA T²": "8 20 998 956 775 11 85 34 994 666 794 29 60 158 988 834 259 113 996 701 736",
    "PCA Q": "3 14 991 38 746 0 0 24 981 659 356 25 45 0 973 755 108 101 873 550 570",
}


class Detector(NamedTuple):
    index: Callable  # takes rows, and returns a value for each
    limit: float


class Outcome(NamedTuple):
    """How a detector does. All but the delays are shares of rows."""

    false_alarms: float  # on the normal test run
    early_alarms: float  # before the onset of the faults
    detection: np.ndarray  # (faults,)
    detection_at_published_limit: float
    delays: np.ndarray  # (faults,) rows from the onset to the first alarm; inf if there is none


def read(name):
    return datasets.fetch(f"tep/{name}", as_frame=False)[:, COLUMNS]


def monitor_detector(monitor, index):
    return Detector(
        index=lambda rows: getattr(monitor.check(rows), index),
        limit=getattr(monitor.limits_, index),
    )


def mahalanobis(train, rows):
    centred = rows - train.mean(axis=0)
    return np.sum(centred * np.linalg.solve(np.cov(train.T), centred.T).T, axis=1)


def smoothed(values, start, decay):
    """Return the exponentially weighted running mean of the values."""
    return signal.lfilter([1 - decay], [1, -decay], values, zi=[decay * start])[0]


def variance_of_smoothed(values, decay):
    """Return the variance of that running mean, with an allowance for the error of the mean."""
    n = len(values)
    centred = values - values.mean()
    autocov = np.correlate(centred, centred, "full")[n - 1 :] / n
    # Later autocovariances are noise, so stop at the first pair whose sum is not positive.
    n_pairs = np.argmin(autocov[1:-1:2] + autocov[2::2] > 0)
    lags = np.arange(1, 1 + 2 * n_pairs)
    variance = (autocov[0] + 2 * autocov[lags] @ decay**lags) * (1 - decay) / (1 + decay)
    variance_of_mean = (autocov[0] + 2 * autocov[lags].sum()) / n
    return variance + 2 * variance_of_mean


def mahalanobis_detector(train, half_life=None):
    """Return the Mahalanobis distance, with a limit that is set in the way of `Monitor`."""
    n, p = train.shape
    blocks = np.array_split(np.arange(n), N_FOLDS)
    held_out = np.hstack([mahalanobis(np.delete(train, b, axis=0), train[b]) for b in blocks])
    if half_life:
        decay = 0.5 ** (1 / half_life)
        # A fit to all the rows gives smaller distances than the fits to the folds did.
        n_in_fold = n * (1 - 1 / N_FOLDS)
        held_out *= (1 - (p + 3) / n_in_fold) / (1 - (p + 3) / n)
        variance = variance_of_smoothed(held_out, decay)
    else:
        decay = 0
        variance = held_out.var(ddof=1)
    mean = held_out.mean()
    limit = variance / (2 * mean) * stats.chi2.isf(ALPHA, 2 * mean**2 / variance)
    return Detector(lambda rows: smoothed(mahalanobis(train, rows), mean, decay), limit)


def evaluate(detector, normal, faults):
    on_normal = detector.index(normal)[ORDER:]
    on_faults = np.array([detector.index(run) for run in faults])
    alarms = on_faults[:, ONSET:] > detector.limit
    published_limit = np.sort(on_normal)[-10]  # as Russell, Chiang and Braatz set theirs
    return Outcome(
        false_alarms=np.mean(on_normal > detector.limit),
        early_alarms=np.mean(on_faults[:, ORDER:ONSET] > detector.limit),
        detection=alarms.mean(axis=1),
        detection_at_published_limit=np.mean(on_faults[:, ONSET:] > published_limit),
        delays=np.where(alarms.any(axis=1), alarms.argmax(axis=1), np.inf),
    )


def percentages(shares):
    return " | ".join(f"{100 * share:.1f}" for share in shares)


def print_header(*titles):
    print(f"| {' | '.join(titles)} |")
    print("|" + " --- |" * len(titles))


def print_comparison_with_pca(outcomes):
    ours = outcomes.values()
    pca = 1 - np.array([misses.split() for misses in PCA_MISSES.values()], dtype=float) / 1000
    detection = np.column_stack([*(each.detection for each in ours), *pca])
    rows = {
        "false alarms": [*(each.false_alarms for each in ours), ALPHA, ALPHA],
        "mean detection": detection.mean(axis=0),
        "the same, at PCA's false-alarm rate": [
            *(each.detection_at_published_limit for each in ours),
            *pca.mean(axis=1),
        ],
    }
    for number, shares in enumerate(detection, start=1):
        rows[f"fault {number}"] = shares
    print_header("% of rows", *outcomes, *PCA_MISSES)
    for label, shares in rows.items():
        print(f"| {label} | {percentages(shares)} |")


def print_effect_of_smoothing(outcomes):
    print_header(
        "",
        "alarms on `d00_te`",
        "before the faults",
        "detection",
        "at 1% on `d00_te`",
        "delay, rows",
    )
    for name, outcome in outcomes.items():
        shares = (
            outcome.false_alarms,
            outcome.early_alarms,
            outcome.detection.mean(),
            outcome.detection_at_published_limit,
        )
        print(f"| {name} | {percentages(shares)} | {np.median(outcome.delays):.0f} |")
    print("\nRows from the onset to the first alarm, for faults 1 to 21:")
    for name, outcome in outcomes.items():
        print(f"{name}:", *(f"{delay:.0f}" for delay in outcome.delays))


def print_traced_biases(monitor, train, normal):
    """Bias each sensor in turn, and count how often it has the largest contribution."""
    model = monitor.estimator_
    precision = np.linalg.inv(model.noise_cov_)
    n_traced = 0
    n_traced_by_newest_row = 0
    for channel, deviation in enumerate(train.std(axis=0)):
        biased = normal.copy()
        biased[ONSET:, channel] += 4 * deviation
        alarm = monitor.check(biased).alarm
        contributions = monitor.contributions(biased)
        by_newest_row = ((biased - model.predict(biased)) @ precision) ** 2 / np.diagonal(precision)
        if np.nanmean(contributions[alarm], axis=0).argmax() == channel:
            n_traced += 1
        if np.nanmean(by_newest_row[alarm], axis=0).argmax() == channel:
            n_traced_by_newest_row += 1
    print(f"Sensor biases of 4 standard deviations traced, of {len(COLUMNS)}: {n_traced}")
    print(f"The same, correcting only the newest row: {n_traced_by_newest_row}")


def main():
    # Fault 21 is a stuck valve, of which the monitor warns. This study counts only alarms.
    warnings.filterwarnings("ignore", "A sensor seems to be frozen")
    train = read("d00")
    normal = read("d00_te")
    faults = [read(f"d{number:02}_te") for number in range(1, 22)]
    estimator = PredVAR(N_COMPONENTS, ORDER)
    monitor = Monitor(estimator, alpha=ALPHA).fit(train)
    smoothing_monitor = Monitor(estimator, alpha=ALPHA, smoothing=HALF_LIFE).fit(train)

    def outcome_of(detector):
        return evaluate(detector, normal, faults)

    unsmoothed = {
        "combined": outcome_of(monitor_detector(monitor, "combined")),
        "dynamic": outcome_of(monitor_detector(monitor, "dynamic")),
        "static": outcome_of(monitor_detector(monitor, "static")),
        "Mahalanobis": outcome_of(mahalanobis_detector(train)),
    }
    print_comparison_with_pca(unsmoothed)

    textbook_limit = stats.chi2.isf(ALPHA, monitor.estimator_.rank_)
    share = np.mean(monitor.check(normal).combined[ORDER:] > textbook_limit)
    print(f"\nFalse alarms of the combined index with the chi-squared limit: {share:.1%}\n")

    print_effect_of_smoothing(
        {
            "Monitor": unsmoothed["combined"],
            "Monitor, smoothed": outcome_of(monitor_detector(smoothing_monitor, "combined")),
            "Mahalanobis": unsmoothed["Mahalanobis"],
            "Mahalanobis, smoothed": outcome_of(mahalanobis_detector(train, HALF_LIFE)),
        }
    )
    print()
    print_traced_biases(monitor, train, normal)


if __name__ == "__main__":
    main()
