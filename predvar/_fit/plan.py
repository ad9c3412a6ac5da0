"""Decide how a fit will run, from its shape, its settings and the machine. No data is read.

There are three routes to a solution, which `problem.py` carries out:

"moments"
    Sum the lagged products of the channels once, and iterate on those. A step then costs the same
    however many rows there are, so this suits few channels, streams and grids of sizes.
"data"
    Pass over the rows twice in each step. This suits many channels, whose moments are expensive.
"growth"
    Solve within a sketch and grow that (see `growth.py`). This suits wide data with shrinkage, and
    needs no matrix of all the channels.

Costs are in flops. The constants were measured with `benchmarks.real_fits` and `benchmarks.sweep`.
"""

import math
from typing import NamedTuple

from predvar._data.settings import Settings
from predvar._statistics.shape import FEW_CHANNELS, SKETCH_AXES, Shape, Sketching
from predvar._statistics.space import Space

# The default tolerance of a fit whose shrinkage was chosen. On real data it halved the steps, and
# leaving out a tenth of the rows moves such a fit fifty times as far.
SHRUNK_TOL = 1e-3
# The closed form regresses on every lag of every channel. Without shrinkage, it starts a fit only
# if there are this many windows for each of those regressors.
_CLOSED_FORM_WINDOWS = 2

# Randomised subspace iteration finds its last axes poorly, so `max_rank` asks it for a fifth more
# than it keeps, and at least ten more (Halko, Martinsson and Tropp, 2011).
_OVERSAMPLING_DIVISOR = 5
_LEAST_OVERSAMPLING = 10
# Its power steps are nearly free with a Gram matrix, and take passes over the data without one.
_TRUNCATION_STEPS_WITH_GRAM = 5
_TRUNCATION_STEPS_WITHOUT_GRAM = 2
_SKETCH_STEPS_WITH_CHANNEL_GRAM = 2
_SKETCH_STEPS_WITH_ROW_GRAM = 3
_SKETCH_STEPS_WITHOUT_GRAM = 1
# A sketch has this many axes for each latent variable, and some to spare, so that a fit within it
# has directions to choose among.
_AXES_A_COMPONENT = 1.5
_SPARE_AXES = 9

# The remaining constants model costs. They choose between ways to the same optimum.
# The start and the solver together take about this many steps on planted data.
_USUAL_STEPS = 14
# The data route takes at least this many steps before it gives up and forms the moments.
_LEAST_DATA_STEPS = 1.5 * _USUAL_STEPS
# Up to this many channels, a fit starts from the closed form whatever the moments cost. Real data
# takes several times the usual steps: on 70 to 125 channels the moments made such fits up to four
# times faster, and planted ones about a third slower at worst.
_CLOSED_FORM_CHANNELS = 2 * FEW_CHANNELS
# A sketch and its growth cost this many flops for each cell of the data. The rows' Gram matrix
# costs one flop a cell for each row, so it is cheaper up to this many rows.
_GROWTH_FLOPS_PER_CELL = 800
# Latent series of up to this many bytes are no reason to form the moments.
_SMALL_LATENT_BYTES = 1 << 28
# Beyond this many channels, their Gram matrix would be most of a wide fit.
_MOST_DENSE_CHANNELS = 2000
# Up to this many channels, whitening them all costs less than solving in a sketch at each step.
_CHEAP_WHITENING_CHANNELS = 640
# A Gram matrix costs less than two power steps while its side is at most this many times the
# number of axes, or is small anyway.
_GRAM_SIDE_AN_AXIS = 10
_SMALL_GRAM_SIDE = 256
# A step of fewer flops is mostly Python, which threads cannot share.
_THREADED_STEP_FLOPS = 1e5


class Machine(NamedTuple):
    """What a fit may use."""

    threads: int = 1
    memory: float = math.inf  # The bytes that are free.


class Plan(NamedTuple):
    """The decisions that `make_plan` takes.

    Attributes
    ----------
    shape : Shape
        That of the coordinates that the fit is solved in, which may be fewer than the channels.
    settings, machine
        Those that the plan was made for.
    row_space : bool
        Whether to replace the channels by as many coordinates as there are rows. Nothing is lost.
    truncation : Sketching or None
        How to find the `max_rank` principal scores that then replace those coordinates.
    validates_in_sketch : bool
        Whether an automatic shrinkage or size is cross-validated on blocks of a sketch.
    route : {"moments", "data", "growth"}
    start : str or None
        The name of the solver's start, or None where the user gave weights.
    data_steps : float
        The number of steps after which the data route moves to the moments.
    exact : Plan or None
        The plan that takes over if the shrinkage proves too small to rely on the sketch.
    """

    shape: Shape
    settings: Settings
    machine: Machine
    row_space: bool
    truncation: Sketching | None
    validates_in_sketch: bool
    route: str
    start: str | None
    data_steps: float
    exact: "Plan | None" = None

    @property
    def sketch(self) -> Sketching:
        """How to sketch the coordinates. Most fits to long data never ask."""
        return _choose_sketching(self.shape, self.settings)

    @property
    def grid_threads(self) -> int:
        """The number of threads that share the sizes of a grid."""
        # Growth never solves in all the channels, so it is judged by the exact plan's coordinates.
        shape = self.shape if self.exact is None else self.exact.shape
        return self.machine.threads if shape.moment_step > _THREADED_STEP_FLOPS else 1

    def solving_space(self, root: Space) -> Space:
        """Return the channels, or the scores that this plan puts in their place."""
        if self.truncation is None and not self.row_space:
            return root
        return root.reduced(
            self.truncation, to_row_space=self.row_space, in_memory=self.validates_in_sketch
        )


def make_plan(
    shape: Shape,
    settings: Settings,
    place: str,
    machine: Machine,
    *,
    n_solves: int = 1,
    is_wide: bool | None = None,
) -> Plan:
    """Return the plan of a fit, or of a grid of `n_solves` fits up to this shape.

    `place` says where the rows lie. It is one of `Rows.place`, or "sums" where only their moments
    are left. `is_wide` overrides `shape.is_wide`, because a grid is judged by its lowest order.
    """
    has_rows = place != "sums"
    if is_wide is None:
        is_wide = shape.is_wide
    validates_in_sketch = is_wide and has_rows
    is_shrunk = validates_in_sketch and settings.shrinkage != 0

    # Which coordinates is the fit solved in?
    truncation = None
    row_space = has_rows and shape.n_channels > shape.n_windows
    if settings.max_rank is not None:
        truncation = _choose_truncation(shape, settings.max_rank, place)
    reduced = shape
    if truncation is not None:
        row_space = row_space and _is_local(place) and _gram_is_cheap(shape, truncation.n_axes)
        reduced = shape._replace(n_channels=truncation.n_kept)
    elif row_space:
        reduced = shape._replace(n_channels=shape.n_windows + shape.order)

    # Where do they lie? A few scores are gathered into memory. Wide data in chunks of rows is not,
    # but it takes the same steps as an array does.
    if row_space or (validates_in_sketch and (truncation is not None or place == "chunks")):
        place = "memory"

    # Where does the solver start, and what does it iterate on?
    start = _choose_start(reduced, settings, is_shrunk=is_shrunk)
    route = "moments"
    data_steps = math.inf
    needs_moments = not has_rows or start not in (None, "subspace")
    if not needs_moments and not _wants_moments(reduced, n_solves, place, machine):
        route = "data"
        data_steps = _most_data_steps(reduced, place, machine)

    exact = Plan(
        shape=reduced,
        settings=settings,
        machine=machine,
        row_space=row_space,
        truncation=truncation,
        validates_in_sketch=validates_in_sketch,
        route=route,
        start=start,
        data_steps=data_steps,
    )
    # Can a sketch save some of that work? Only with shrinkage, which hides what it leaves out.
    return _with_sketch(exact, shape) if is_shrunk else exact


def _with_sketch(exact: Plan, root_shape: Shape) -> Plan:
    """Return a plan that starts in a sketch or grows one, or the exact plan if neither helps."""
    settings = exact.settings
    has_weights = exact.start is None
    is_start_open = has_weights or settings.start == "auto"
    if settings.iteration != "ml" or not is_start_open:
        return exact
    sketching = exact.sketch
    if min(exact.shape.n_windows, exact.shape.n_channels) <= sketching.n_axes:
        return exact  # The sketch would be all of the data.
    if sketching.dense and exact.shape.n_channels <= _CHEAP_WHITENING_CHANNELS:
        if exact.route == "moments" or has_weights:
            return exact  # Its own start is as good.
        return exact._replace(start="sketch", exact=exact)

    start = None if has_weights else "auto"
    growth = exact._replace(route="growth", start=start, data_steps=math.inf, exact=exact)
    if exact.truncation is None:  # Growth works on the channels themselves, however many.
        return growth._replace(shape=root_shape, row_space=False)
    return growth


def _is_local(place: str) -> bool:
    """Return whether the rows are an array, in memory or mapped from a file."""
    return place in ("memory", "file")


def _gram_is_cheap(shape: Shape, n_axes: int) -> bool:
    """Return whether a Gram matrix, of the rows or of the channels, is the way to these axes."""
    side = min(shape.n_windows, shape.n_channels)
    return side <= max(_GRAM_SIDE_AN_AXIS * n_axes, _SMALL_GRAM_SIDE)


def _choose_truncation(shape: Shape, max_rank: int, place: str) -> Sketching | None:
    """Return how to find `max_rank` principal scores, or None if they would cut nothing."""
    if max_rank >= shape.n_channels or (_is_local(place) and max_rank >= shape.n_windows):
        return None
    n_axes = max_rank + max(_LEAST_OVERSAMPLING, max_rank // _OVERSAMPLING_DIVISOR)
    if not _gram_is_cheap(shape, n_axes):
        return Sketching(n_axes, power_steps=_TRUNCATION_STEPS_WITHOUT_GRAM, n_kept=max_rank)
    return Sketching(
        n_axes,
        power_steps=_TRUNCATION_STEPS_WITH_GRAM,
        dense=shape.n_channels <= shape.n_windows,
        n_kept=max_rank,
    )


def _choose_sketching(shape: Shape, settings: Settings) -> Sketching:
    """Return how many axes a sketch of these coordinates has, and how they are found."""
    least_axes = int(_AXES_A_COMPONENT * shape.n_components) + _SPARE_AXES
    if shape.n_channels <= min(shape.n_windows, _MOST_DENSE_CHANNELS):
        # A quarter of the channels, but between half of the usual number and all of it.
        n_axes = max(min(SKETCH_AXES, shape.n_channels // 4), SKETCH_AXES // 2)
        return Sketching(
            max(n_axes, least_axes), power_steps=_SKETCH_STEPS_WITH_CHANNEL_GRAM, dense=True
        )

    # The refit of a resample is given its start and wants one factor, so the sketch only speeds it.
    is_resample = settings.n_factors == 1 and not isinstance(settings.start, str)
    n_axes = SKETCH_AXES // 2 if is_resample else SKETCH_AXES
    row_gram = shape.n_windows <= _GROWTH_FLOPS_PER_CELL
    rough = settings.shrinkage is None if settings.tol is None else settings.tol >= SHRUNK_TOL
    return Sketching(
        max(n_axes, least_axes),
        power_steps=_SKETCH_STEPS_WITH_ROW_GRAM if row_gram else _SKETCH_STEPS_WITHOUT_GRAM,
        by_rows=True,
        row_gram=row_gram,
        rough=rough,
    )


def _choose_start(shape: Shape, settings: Settings, *, is_shrunk: bool) -> str | None:
    """Return the name of the solver's start, or None if the user gave weights.

    "auto" is the closed form where that is cheap and well posed, and otherwise a few steps of
    subspace iteration. It depends on the sizes alone, so that a stream and an array start alike.
    """
    if not isinstance(settings.start, str):
        return None
    if settings.start != "auto":
        return settings.start
    is_cheap = shape.n_channels <= _CLOSED_FORM_CHANNELS or shape.steps_to_break_even < _USUAL_STEPS
    n_regressors = shape.order * shape.n_channels
    is_well_posed = is_shrunk or shape.n_windows >= _CLOSED_FORM_WINDOWS * n_regressors
    if is_cheap and is_well_posed and not shape.has_smaller_rows:
        return "box-tiao"
    return "subspace"


def _wants_moments(shape: Shape, n_solves: int, place: str, machine: Machine) -> bool:
    """Return whether the moments are the better route, where the data route is possible too."""
    if shape.moment_bytes > machine.memory:
        return False
    if shape.n_channels <= FEW_CHANNELS and not shape.has_smaller_rows:
        return True

    # The data route keeps the latent series. They may add an eighth to data that is in memory, but
    # must not grow with a file.
    input_bytes = 8 * shape.n_windows * shape.n_channels
    room = max(shape.moment_bytes, _SMALL_LATENT_BYTES, input_bytes / 8 if place == "memory" else 0)
    if shape.latent_bytes > room or shape.data_bytes > machine.memory:
        return True

    if place == "columns":  # The moments need whole rows, and so would move the data.
        return False
    is_slow_to_read = place == "chunks" or (place == "file" and input_bytes > machine.memory / 2)
    if is_slow_to_read:  # The moments read it once, and the data route twice a step.
        return not shape.has_smaller_rows
    return shape.steps_to_break_even < _USUAL_STEPS * n_solves


def _most_data_steps(shape: Shape, place: str, machine: Machine) -> float:
    """Return after how many steps a slow fit on the data should form the moments after all."""
    if shape.moment_bytes < machine.memory and _is_local(place):
        return max(shape.steps_to_break_even, _LEAST_DATA_STEPS)
    return math.inf
