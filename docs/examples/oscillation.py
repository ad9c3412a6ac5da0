"""Find the plant-wide oscillation among the tags of a chemical plant.

Usage: python docs/examples/oscillation.py [PICTURE.png]
Data: Eastman Chemical; Thornhill, Cox and Paulonis (2003). One row every 20 seconds.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from predvar import PredVAR, datasets, plot

plant = datasets.fetch("eastman")
plant = plant.loc[:, ~plant.columns.str.endswith(".SP")]  # set points nearly copy other tags
plant = plant.groupby(plant.index // 15).mean()  # five-minute means: a few lags now see a cycle
plant.index = pd.Index(plant.index / 12, name="hours")

model = PredVAR(n_components=8, order=3).fit(plant)

# Of the model's oscillating modes, take the one that fades least in a cycle.
roots = model.roots()
period = roots.period[np.argmax(roots.modulus**roots.period)]
print(f"The most persistent oscillation has a period of {5 * period:.0f} minutes.")

# The latent variables that swing most at that period, and the tags that they show in.
wave = np.exp(2j * np.pi * np.arange(len(plant)) / period)
swing = wave @ model.transform(plant).to_numpy()
carriers = np.argsort(-np.abs(swing))[:3]
reach = pd.Series(np.abs(model.loadings_ @ swing) / model.scale_, plant.columns)
print("It is strongest in", ", ".join(reach.nlargest(6).index))

figure = plt.figure(figsize=(11, 4.2), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=[5, 2])
axes = left.subplots(3, 2, sharex="col", width_ratios=[3, 1])
plot.latent(model, plant, components=carriers, axes=axes)
plot.loadings(model, components=carriers, top=14, ax=right.subplots())
figure.suptitle(f"A plant-wide oscillation every {5 * period:.0f} minutes ({period:.0f} rows)")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "oscillation.png", dpi=90)
