"""Warn of training data that fits without an error, but is not what the model assumes."""

from typing import Any

import numpy as np


def report_suspects(rows: Any, mean: np.ndarray, scale: np.ndarray) -> None:
    """Warn of a trend, a row counter, and a sentinel or total row. No check is in place yet."""
