"""Pictures of models and monitors, on matplotlib, which is imported on first use.

Each function draws on the axes that it is given, or on a new pyplot figure, and returns them.
"""

from predvar.plot._charts import contributions, control_chart
from predvar.plot._geometry import projection
from predvar.plot._modes import modes
from predvar.plot._parameters import loadings, predictability, selection
from predvar.plot._series import forecast, latent

__all__ = [
    "contributions",
    "control_chart",
    "forecast",
    "latent",
    "loadings",
    "modes",
    "predictability",
    "projection",
    "selection",
]
