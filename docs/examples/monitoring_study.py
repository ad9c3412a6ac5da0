"""False alarms and detection on Tennessee Eastman, beside a Mahalanobis distance and PCA.

Usage: python docs/examples/monitoring_study.py
Data and PCA figures: Russell, Chiang and Braatz (2000).
"""

import warnings

import numpy as np
from scipy import signal, stats

from predvar import Monitor, PredVAR, datasets

COLUMNS = [*range(22), *range(41, 52)]  # XMEAS 1-22 and XMV 1-11
ALPHA = 0.01
ONSET = 160
ORDER = 3
HALF_LIFE = 10
# Fault 21 is a stuck valve, of which the monitor warns. The study counts only alarms.
warnings.filterwarnings("ignore", "A sensor seems to be frozen")
# Rows in a thousand that PCA's T² and Q miss, for faults 1 to 21: their Table 4, at second hand.
PCA_MISSES = (
    "8 20 998 956 775 11 85 34 994 666 794 29 60 158 988 834 259 113 996 701 736",
    "3 14 991 38 746 0 0 24 981 659 356 25 45 0 973 755 108 101 873 550 570",
)


def read(name):
    return datasets.fetch(f"tep/{name}", as_frame=False)[:, COLUMNS]


def mahalanobis(train, rows):
    centred = rows - train.mean(axis=0)
    return np.sum(centred * np.linalg.solve(np.cov(train.T), centred.T).T, axis=1)


def smoothed(values, start, kept):
    return signal.lfilter([1 - kept], [1, -kept], values, zi=[kept * start])[0]


def static_detector(train, half_life=None):
    """Return the Mahalanobis distance and its limit, both made as Monitor makes its own."""
    blocks = np.array_split(np.arange(len(train)), 5)
    held_out = np.hstack([mahalanobis(np.delete(train, b, axis=0), train[b]) for b in blocks])
    mean = held_out.mean()
    variance = held_out.var(ddof=1)
    kept = 0
    if half_life:
        (n, p) = train.shape
        kept = 0.5 ** (1 / half_life)
        held_out *= (1 - (p + 3) / (0.8 * n)) / (1 - (p + 3) / n)  # all rows fit better than a fold
        mean = held_out.mean()
        autocov = np.correlate(held_out - mean, held_out - mean, "full")[n - 1 :] / n
        lags = np.arange(1, 1 + 2 * np.argmin(autocov[1:-1:2] + autocov[2::2] > 0))
        variance = (autocov[0] + 2 * autocov[lags] @ kept**lags) * (1 - kept) / (1 + kept)
        variance += 2 * (autocov[0] + 2 * autocov[lags].sum()) / n
    limit = variance / (2 * mean) * stats.chi2.isf(ALPHA, 2 * mean**2 / variance)
    return lambda rows: smoothed(mahalanobis(train, rows), mean, kept), limit


def show(label, shares):
    print(f"| {label} | " + " | ".join(f"{100 * share:.1f}" for share in shares) + " |")


train = read("d00")
normal = read("d00_te")
faults = [read(f"d{number:02}_te") for number in range(1, 22)]
monitor = Monitor(PredVAR(13, ORDER), alpha=ALPHA).fit(train)
limits = monitor.limits_
detectors = {
    "combined": (lambda rows: monitor.check(rows).combined, limits.combined),
    "dynamic": (lambda rows: monitor.check(rows).dynamic, limits.dynamic),
    "static": (lambda rows: monitor.check(rows).static, limits.static),
    "Mahalanobis": static_detector(train),
}
false_alarms = []
detected = []
level = []
for index, limit in detectors.values():
    calm = index(normal)[ORDER:]
    faulty = np.array([index(run)[ONSET:] for run in faults])
    false_alarms.append(np.mean(calm > limit))
    detected.append(np.mean(faulty > limit, axis=1))
    level.append(np.mean(faulty > np.sort(calm)[-10]))  # the published study's limit
published = 1 - np.array([misses.split() for misses in PCA_MISSES], dtype=float) / 1000
table = np.column_stack([*detected, *published])

print(f"| % of rows | {' | '.join(detectors)} | PCA T² | PCA Q |\n|{' --- |' * 7}")
show("false alarms", [*false_alarms, 0.01, 0.01])
show("mean detection", table.mean(axis=0))
show("the same, at PCA's false-alarm rate", [*level, *table.mean(axis=0)[-2:]])
for number, shares in enumerate(table, start=1):
    show(f"fault {number}", shares)
textbook = stats.chi2.isf(ALPHA, monitor.estimator_.rank_)
share = np.mean(monitor.check(normal).combined[ORDER:] > textbook)
print(f"\nFalse alarms of the combined index with the chi-squared limit: {share:.1%}")

slow = Monitor(PredVAR(13, ORDER), alpha=ALPHA, smoothing=HALF_LIFE).fit(train)
rivals = {
    "Monitor": detectors["combined"],
    "Monitor, smoothed": (lambda rows: slow.check(rows).combined, slow.limits_.combined),
    "Mahalanobis": detectors["Mahalanobis"],
    "Mahalanobis, smoothed": static_detector(train, HALF_LIFE),
}
titles = "alarms on `d00_te`", "before the faults", "detection", "at 1% on `d00_te`", "delay, rows"
print(f"\n| | {' | '.join(titles)} |\n|{' --- |' * 6}")
delays = {}
for name, (index, limit) in rivals.items():
    calm = index(normal)[ORDER:]
    runs = np.array([index(run) for run in faults])
    alarms = runs[:, ONSET:] > limit
    delays[name] = np.where(alarms.any(axis=1), alarms.argmax(axis=1), np.inf)
    events = (
        calm > limit,
        runs[:, ORDER:ONSET] > limit,
        alarms,
        runs[:, ONSET:] > np.sort(calm)[-10],
    )
    shares = " | ".join(f"{100 * event.mean():.1f}" for event in events)
    print(f"| {name} | {shares} | {np.median(delays[name]):.0f} |")
print("\nRows from the onset to the first alarm, for faults 1 to 21:")
for name, rows in delays.items():
    print(f"{name}:", *(f"{each:.0f}" for each in rows))
print()

# Bias each sensor in turn, and see whether the contributions of the alarmed rows blame it.
model = monitor.estimator_
precision = np.linalg.inv(model.noise_cov_)
right = np.zeros(2, dtype=int)
for channel, deviation in enumerate(train.std(axis=0)):
    biased = normal.copy()
    biased[ONSET:, channel] += 4 * deviation
    alarm = monitor.check(biased).alarm
    one_row = ((biased - model.predict(biased)) @ precision) ** 2 / np.diagonal(precision)
    for method, blame in enumerate((monitor.contributions(biased), one_row)):
        right[method] += np.nanmean(blame[alarm], axis=0).argmax() == channel
print(f"Sensor biases of 4 standard deviations traced, of {len(COLUMNS)}: {right[0]}")
print(f"The same, correcting only the newest row: {right[1]}")
