"""The common factors of the channels, counted from the eigenvalues of their correlation matrix."""

from typing import NamedTuple

import numpy as np

from predvar._fit.plan import Plan
from predvar._statistics.shape import SKETCH_AXES, WHOLE_SPECTRUM
from predvar._statistics.sketch import Sketch
from predvar._statistics.space import Space

_FITTED = 5  # eigenvalues that give the slope of the noise's edge, as in Onatski's paper
_MOST_FACTORS = 20  # the rule needs a bound, and more would be no size to interpret
_POWER_STEPS = 4  # the eigenvalues at the noise's edge lie close together, and converge slowly
_ABOVE_NOISE = 3  # times the next eigenvalue; with less, a channel's own noise passes for a factor
FEWEST_CHANNELS = 2 * _FITTED  # half of the eigenvalues must be the noise's


class CommonFactors(NamedTuple):
    n_factors: int
    noise_variance: float  # the next eigenvalue
    sketch: Sketch  # whose leading axes they are

    @property
    def shrinkage(self) -> float:
        """That which keeps a fit to the factors."""
        return _ABOVE_NOISE * self.noise_variance


def count_factors(eigenvalues: np.ndarray) -> int:
    """Onatski's (2010) edge-distribution rule, on descending eigenvalues.

    Near the edge of the noise's spectrum, eigenvalue j falls as j^(2/3). The factors end at the
    last gap that is over twice that slope, and the slope is then measured again from there.
    """
    most = min(_MOST_FACTORS, len(eigenvalues) // 2, len(eigenvalues) - _FITTED)
    gaps = -np.diff(eigenvalues[: most + 1])
    count = most
    seen = set()
    while count not in seen:
        seen.add(count)
        places = np.arange(count, count + _FITTED)
        slope = np.polyfit(places ** (2 / 3), eigenvalues[places], 1)[0]
        wide = np.flatnonzero(gaps > 2 * abs(slope))
        count = int(wide[-1]) + 1 if len(wide) else 0
    return count


def common_factors(root: Space, plan: Plan) -> CommonFactors:
    if root.place == "sums":
        raise ValueError(
            "criterion='factors' needs the rows, which a long stream does not keep. Use fit, or "
            "another criterion."
        )
    space = plan.solving_space(root)
    p = space.n_channels
    n_axes = p if p <= WHOLE_SPECTRUM and space.rows.in_memory else SKETCH_AXES
    how = plan.sketch._replace(n_axes=n_axes, power_steps=_POWER_STEPS, dense=False)
    sketch = space.sketch(how, 0)
    n_directions = min(p, space.layout.size - 1)
    if n_directions < FEWEST_CHANNELS:
        raise ValueError(
            f"criterion='factors' tells factors from noise by the eigenvalues, and needs at least "
            f"{FEWEST_CHANNELS} channels and as many rows. Use another criterion."
        )
    eigenvalues = np.zeros(min(n_directions, n_axes))  # those past the rank are 0
    eigenvalues[: sketch.n_axes] = sketch.variances[: len(eigenvalues)]
    count = count_factors(eigenvalues)
    return CommonFactors(count, float(eigenvalues[count]), sketch)
