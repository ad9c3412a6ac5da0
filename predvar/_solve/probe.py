"""A glance at the data that tells the plan whether a fit will take many steps."""

import numpy as np

from predvar._core.routes import MomentRoute
from predvar._core.solver import solve
from predvar._core.whitening import Channels, Whitening
from predvar._plan import WINDOWS_A_CHANNEL, Shape
from predvar._statistics.moments import measure
from predvar._statistics.space import Space

_WORTH_A_LOOK = 4e8  # windows x channels^2, from which the look is a few percent of a fit
_ROWS, _SPARE_CHANNELS = 2000, 20  # real data then showed ten times the R^2 that planted data did


def has_coloured_complement(space: Space, shape: Shape) -> bool:
    """Whether more directions than the fit will keep have dynamics, in a sample of the data."""
    n, p, k, _ = shape
    if n * p * p < _WORTH_A_LOOK or shape.is_wide or space.place != "memory":
        return False
    rows = max(space.rows.segments(1), key=len)[-_ROWS:]
    sample = rows[:, np.linspace(0, p - 1, min(k + _SPARE_CHANNELS, p)).astype(int)]
    moments = space.rows.naming_bad_cells(measure, [sample], 1, space.rows.precision)
    whitening = Whitening(Channels(moments))
    if whitening.rank < k + 2 or len(rows) < WINDOWS_A_CHANNEL * whitening.rank:
        return False
    statistics = MomentRoute.from_moments(whitening, moments)
    innovations = solve(statistics, k + 2, "box-tiao", "none", 0, 0).innovation_cov
    # White noise reaches a squared canonical correlation of about 4 channels / rows.
    return bool(1 - innovations[-1, -1] > 4 * statistics.rank / len(rows))
