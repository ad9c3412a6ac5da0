"""Fill a day's outage of a road sensor, in a network that also loses a tenth of its readings.

Usage: python docs/examples/outage.py [PICTURE.png]
Data: speeds at 207 sensors in Los Angeles, every 5 minutes (Zhao et al.).
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from predvar import PredVAR, datasets

truth = np.asarray(datasets.fetch("la_traffic"), dtype=float)
sensor = 0
outage = slice(1440, 1728)
shown = slice(1380, 1790)
speeds = np.where(np.random.default_rng(0).random(truth.shape) < 0.1, np.nan, truth)
speeds[outage, sensor] = np.nan

model = PredVAR(10, 3, missing="fill").fit(speeds)
all_filled, all_std = model.impute(speeds[shown], return_std=True)
filled = all_filled[:, sensor]
std = all_std[:, sensor]
observed = speeds[shown, sensor]
hidden = truth[shown, sensor]
gaps = np.isnan(observed)
errors = np.abs(filled - hidden)[gaps]
print(f"Mean absolute error of the filled cells: {errors.mean():.1f} mph")
print(f"Within the 95% band: {np.mean(errors < 1.96 * std[gaps]):.0%}")

hours = np.arange(len(truth))[shown] / 12
margin = 1.96 * std
figure, ax = plt.subplots(figsize=(9, 3.2), layout="constrained")
ax.fill_between(hours, filled - margin, filled + margin, alpha=0.25, linewidth=0, label="95% band")
ax.plot(hours, hidden, color="0.6", linewidth=0.8, label="hidden truth")
ax.plot(hours, filled, color="C0", linewidth=1.2, label="filled")
ax.plot(hours, observed, ".", color="0.1", markersize=3, label="observed")
ax.set(xlabel="hour", ylabel="mph", xmargin=0)
ax.legend(ncols=4, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "outage.png", dpi=90)
