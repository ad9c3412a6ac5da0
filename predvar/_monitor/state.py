"""What `Monitor.fit` learns, and what checking rows and saving read."""

from typing import NamedTuple

import numpy as np

from predvar._estimators.estimator import Estimator
from predvar._monitor.chart import Chart
from predvar._monitor.scorer import Scorer


class State(NamedTuple):
    """A fitted monitor. Nothing in it changes until the next fit replaces it."""

    estimator: Estimator
    scorer: Scorer
    chart: Chart
    training_resolution: np.ndarray  # (p,) the steps to which the training rows seem rounded
    allowed_repeats: np.ndarray  # (p,) a channel that repeats a value more often counts as frozen
