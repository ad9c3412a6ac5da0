"""Find the plant-wide oscillation among the tags of a chemical plant.

Usage: python docs/examples/oscillation.py [PICTURE.png]
Data: Eastman Chemical; Thornhill, Cox and Paulonis (2003). One row every 20 seconds.
"""

import sys

from predvar import PredVAR, datasets, plot

plant = datasets.fetch("eastman")
model = PredVAR(10, 3, lag=30).fit(plant)  # the lags are 10, 20 and 30 minutes

found = model.modes()
sharpest = int((found.decay_time / found.period).argmax())  # most cycles before it fades
print(f"The most persistent oscillation has a period of {found.period[sharpest]:.0f} rows.")

figure = plot.modes(model, modes=[sharpest])[0, 0].figure
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "oscillation.png", dpi=90)
