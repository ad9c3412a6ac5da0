"""Detect a fault in the Tennessee Eastman process, and find the channels behind it.

Usage: python docs/examples/fault.py [PICTURE.png]
Data: Russell, Chiang and Braatz. In fault 4 the reactor's cooling water warms at row 160.
"""

import sys

import matplotlib.pyplot as plt

from predvar import Monitor, PredVAR, datasets, plot

normal = datasets.fetch("tep/d00")
faulty = datasets.fetch("tep/d04_te")
normal = normal.drop(columns=normal.columns[22:41])  # analysers, which sample less often

monitor = Monitor(PredVAR(n_components=13, order=3), alpha=0.01).fit(normal)
alarm = monitor.check(faulty).alarm
print(f"Alarms: {alarm[:160].mean():.1%} of rows before the fault, {alarm[160:].mean():.1%} after")
print("Largest contributions while the alarm is on:")
print(monitor.contributions(faulty)[alarm].mean().nlargest(3).round().to_string())

layout = [["dynamic", "channels"], ["static", "channels"], ["combined", "channels"]]
figure, axes = plt.subplot_mosaic(
    layout, figsize=(10, 5), width_ratios=[5, 2], layout="constrained"
)
plot.control_chart(monitor, faulty, axes=[axes["dynamic"], axes["static"], axes["combined"]])
plot.contributions(monitor, faulty, ax=axes["channels"])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "fault.png", dpi=90)
