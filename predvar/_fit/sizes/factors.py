"""criterion="factors": the number of predictable factors that the channels have in common.

The other criteria keep every direction that is predictable, and on real data that is nearly all of
them, since each channel's own noise persists. This one first counts the common factors from the
eigenvalues of the correlation matrix, and then cross-validates sizes within those factors alone.
"""

from typing import NamedTuple

import numpy as np

from predvar._fit.plan import Plan
from predvar._fit.sizes.cv_grids import TIED_SHARE, ClosedFormCVGrid, ErrorMetric
from predvar._fit.sizes.grid import Scores
from predvar._statistics.shape import SKETCH_AXES, WHOLE_SPECTRUM
from predvar._statistics.sketch import Sketch
from predvar._statistics.space import Space

# As in Onatski's paper, this many eigenvalues give the slope at the edge of the noise's spectrum,
# and a gap must be this many times that slope to end the factors.
_SLOPE_EIGENVALUES = 5
_GAP_OVER_SLOPE = 2
# Half of the eigenvalues must be the noise's.
_FEWEST_CHANNELS = 2 * _SLOPE_EIGENVALUES
# The rule needs a bound, and more factors than this could not be interpreted.
_MOST_FACTORS = 20
# The sketch takes this many power steps, because the eigenvalues at the noise's edge lie close
# together and converge slowly.
_POWER_STEPS = 4
# The shrinkage is this many times the noise's largest eigenvalue. With less, the fit takes a
# channel's own persistent noise for a factor.
_ABOVE_NOISE = 3


class CommonFactors(NamedTuple):
    """The leading `n_factors` axes of `sketch`."""

    n_factors: int
    noise_variance: float  # The first eigenvalue after theirs.
    sketch: Sketch

    @property
    def shrinkage(self) -> float:
        """The shrinkage that keeps a fit to the factors."""
        return _ABOVE_NOISE * self.noise_variance


def count_factors(eigenvalues: np.ndarray) -> int:
    """Return the number of factors, by the edge-distribution rule of Onatski (2010).

    The eigenvalues descend. Near the edge of the noise's spectrum, the j-th falls linearly in
    j^(2/3). The factors end at the last gap that is too wide for that slope. The slope is then
    measured again from there, until the count repeats.
    """
    most = min(_MOST_FACTORS, len(eigenvalues) // 2, len(eigenvalues) - _SLOPE_EIGENVALUES)
    gaps = -np.diff(eigenvalues[: most + 1])
    count = most
    seen = set()
    while count not in seen:
        seen.add(count)
        positions = np.arange(count, count + _SLOPE_EIGENVALUES)
        slope, _ = np.polyfit(positions ** (2 / 3), eigenvalues[positions], deg=1)
        wide_gaps = np.flatnonzero(gaps > _GAP_OVER_SLOPE * abs(slope))
        count = int(wide_gaps[-1]) + 1 if len(wide_gaps) else 0
    return count


def common_factors(root: Space, plan: Plan) -> CommonFactors:
    """Return the common factors of the channels."""
    if root.place == "sums":
        raise ValueError(
            "criterion='factors' needs the rows, which a long stream does not keep. Use fit, or "
            "another criterion."
        )
    space = plan.solving_space(root)
    n_axes = SKETCH_AXES
    if space.n_channels <= WHOLE_SPECTRUM and space.rows.in_memory:
        n_axes = space.n_channels
    sketching = plan.sketch._replace(n_axes=n_axes, power_steps=_POWER_STEPS, dense=False)
    sketch = space.sketch(sketching, order=0)
    n_directions = min(space.n_channels, space.layout.size - 1)
    if n_directions < _FEWEST_CHANNELS:
        raise ValueError(
            "criterion='factors' tells factors from noise by the eigenvalues, and needs at least "
            f"{_FEWEST_CHANNELS} channels and as many rows. Use another criterion."
        )
    eigenvalues = np.zeros(min(n_directions, n_axes))  # Those past the rank are 0.
    eigenvalues[: sketch.n_axes] = sketch.variances[: len(eigenvalues)]
    n_factors = count_factors(eigenvalues)
    return CommonFactors(n_factors, noise_variance=float(eigenvalues[n_factors]), sketch=sketch)


class FactorGrid(ClosedFormCVGrid):
    """The held-out error within the axes of the common factors, plus a price for each variable.

    The price is the variance of the noise's largest axis. A variable must thus predict more than
    an axis of persistent noise could. With no factors, no size is feasible.
    """

    def __init__(
        self, factors: CommonFactors, *, least_axes: int, orders: list[int], top_order: int
    ) -> None:
        """`least_axes` makes room for a number of latent variables that the user has fixed."""
        n_axes = min(max(factors.n_factors, least_axes), factors.sketch.n_axes)
        sketch = factors.sketch.leading(max(n_axes, 1))
        super().__init__(
            sketch,
            ErrorMetric(np.eye(sketch.n_axes), sketch.total),
            orders=orders,
            top_order=top_order,
            shrinkage=factors.shrinkage,
            criterion="factors",
        )
        self._price = factors.noise_variance / sketch.total
        for order, most in self.most_components.items():
            self.most_components[order] = min(most, n_axes)

    def _score(self, order: int, components: list[int]) -> dict[int, Scores]:
        return {
            count: {"factors": self._error(count, order) + count * self._price}
            for count in components
        }

    def more_components_helped(self, *, beyond: int) -> bool:
        """Return True: there are so few factors that the search may try them all."""
        return True

    def _is_worthwhile_gain(self, *, before: float, after: float) -> bool:
        return before - after > TIED_SHARE
