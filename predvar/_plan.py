"""How a fit will run: one pure function of its shape, its settings and the machine.

Costs are in flops. The constants were measured with `benchmarks.real_fits` and `benchmarks.sweep`.
"""

from typing import NamedTuple

from predvar._input.settings import Settings
from predvar._threads import pass_width

FEW_CHANNELS = 64  # up to here the moments are small enough to keep, and every size to solve
WINDOWS_A_CHANNEL = 10  # from here on, whitening needs no shrinkage
SKETCH_AXES = 48  # chose shrinkages as good as exact fits did, on eighteen cuts of real data
_USUAL_STEPS = 14  # of the start and the solver together, on planted data
_PASS_COST = 1650  # flops a cell of the sketch and of a solve's passes, at a Gram matrix's rate
_SMALL_LATENT = 1 << 28  # bytes of latent series, which are then no reason to form the moments
_MOST_DENSE = 2000  # channels; beyond, their Gram matrix would be most of a wide fit


class Shape(NamedTuple):
    n_windows: int
    n_channels: int
    n_components: int
    order: int

    @property
    def is_wide(self) -> bool:
        return self.n_windows < WINDOWS_A_CHANNEL * self.n_channels

    @property
    def moment_bytes(self) -> int:
        """The raw and the white moments, and what the paper's start makes of them."""
        return 8 * self.n_channels**2 * (3 * (self.order + 1) ** 2 + 2)

    @property
    def latent_bytes(self) -> int:
        return 8 * self.n_windows * (self.n_components * 4 // 3 + 4)

    @property
    def data_bytes(self) -> int:
        return 8 * 4 * self.n_channels**2 + self.latent_bytes

    @property
    def moment_step(self) -> float:
        _, p, k, s = self
        return 2 * ((s + 1) * p) ** 2 * pass_width(k)

    @property
    def steps_to_break_even(self) -> float:
        """After this many steps on the data, the moments would have been cheaper."""
        n, p, k, s = self
        saving = 4 * (n + p) * p * pass_width(k) + 6 * (s + 1) * n * k**2 - self.moment_step
        lags = 2 * s * n * p**2 + 2 * (s + 1) * (s + 2) * p**3
        return lags / saving if saving > 0 else float("inf")


class Machine(NamedTuple):
    threads: int = 1
    memory: float = float("inf")  # bytes that are free


class Sketching(NamedTuple):
    """How to find leading principal axes."""

    n_axes: int
    power_steps: int
    dense: bool  # multiply by the Gram matrix, not by the rows
    n_kept: int = 0  # of the axes, where they replace the channels


class Plan(NamedTuple):
    """The steps of a fit, in order."""

    row_space: bool  # replace the channels by as many coordinates as there are rows
    truncation: Sketching | None  # then by `max_rank` principal scores
    sketch: Sketching  # of those coordinates, if anything below needs one
    holds_out: bool  # choose an automatic shrinkage or size on blocks of the sketch
    route: str  # what a step reads: the "moments", the "data", or the data beside the "sketch"
    start: str | None  # None where the user gave one
    data_steps: float  # after which the data route moves to the moments
    exact: "Plan | None"  # takes over from the sketch route if the shrinkage is too small for it
    threads: int  # that share the sizes of a grid


def make_plan(
    shape: Shape,
    settings: Settings,
    place: str,
    machine: Machine,
    n_solves: int = 1,
    wide: bool | None = None,
    coloured: bool = False,
) -> Plan:
    """`place` is "memory", "file" (a memmap), "chunks" (Dask, HDF5, zarr), or "sums" (no rows).

    A grid makes `n_solves` fits, and may count as `wide` or not by its lowest order.
    `coloured` says that the directions which the fit leaves out have dynamics too.
    """
    n, p, k, order = shape
    in_reach = place in ("memory", "file")
    holds_out = (shape.is_wide if wide is None else wide) and place != "sums"
    shrunk = holds_out and settings.shrinkage != 0
    truncation = _truncation(shape, settings.max_rank, in_reach)
    row_space = in_reach and p > n and (truncation is None or truncation.power_steps > 2)
    width = truncation.n_kept if truncation else n + order if row_space else p
    inner = Shape(n, width, k, order)
    sketch = _sketching(inner, row_space and truncation is None)

    given = settings.start if isinstance(settings.start, str) else None
    start = _automatic_start(inner, shrunk) if given == "auto" else given
    # Truncated scores of few rows are gathered, wherever the rows lay.
    can_pass = (in_reach or (holds_out and truncation is not None)) and start in (None, "subspace")
    route, data_steps = "moments", float("inf")
    steps = _USUAL_STEPS * n_solves * (3 if coloured else 1)  # as on real plant and road data
    if can_pass and not _wants_moments(inner, steps, place, machine):
        route = "data"
        if inner.moment_bytes < machine.memory:
            data_steps = max(inner.steps_to_break_even, 1.5 * _USUAL_STEPS)
    threads = machine.threads if inner.moment_step > 1e5 else 1  # cheaper steps are mostly Python
    exact = Plan(row_space, truncation, sketch, holds_out, route, start, data_steps, None, threads)

    suits_sketch = shrunk and settings.iteration == "ml" and given in ("auto", None)
    if not suits_sketch or min(n, width) <= sketch.n_axes:
        return exact
    if (
        sketch.dense and inner.steps_to_break_even < _USUAL_STEPS * n_solves
    ):  # the moments are cheap
        return exact
    if row_space and truncation is None and n + n * n / p > _PASS_COST * (1 - n / p):
        row_space, sketch = False, _sketching(shape, False)  # passes cost less than its Gram matrix
    return Plan(row_space, truncation, sketch, True, "sketch", given, float("inf"), exact, threads)


def _truncation(shape: Shape, max_rank: int | None, in_reach: bool) -> Sketching | None:
    n, p, _, _ = shape
    if max_rank is None or max_rank >= p or (in_reach and max_rank >= n):
        return None
    width = max_rank + max(10, max_rank // 5)  # oversampled, so that the last axes converge
    small = min(n, p) <= max(10 * width, 256)  # then a Gram matrix costs less than two steps
    return Sketching(width, 5 if small else 2, small and p <= n, max_rank)


def _sketching(shape: Shape, in_row_space: bool) -> Sketching:
    """Power steps are cheap in a row space, and nearly free with a Gram matrix."""
    n, p, k, _ = shape
    n_axes = max(min(SKETCH_AXES, p // 4), SKETCH_AXES // 2, 3 * k // 2 + 9)
    if in_row_space:
        return Sketching(max(n_axes, SKETCH_AXES), 3, False)
    dense = p <= min(n, _MOST_DENSE)
    return Sketching(n_axes, 2 if dense else 1, dense)


def _wants_moments(shape: Shape, steps: int, place: str, machine: Machine) -> bool:
    if shape.moment_bytes > machine.memory:
        return False
    if shape.n_channels <= FEW_CHANNELS or shape.steps_to_break_even < steps:
        return True
    # The latent series may add an eighth to data in memory, but must not grow with a file.
    input_bytes = 8 * shape.n_windows * shape.n_channels
    room = max(shape.moment_bytes, _SMALL_LATENT, 0 if place == "file" else input_bytes / 8)
    if shape.latent_bytes > room or shape.data_bytes > machine.memory:
        return True
    # A file too large to stay cached is read once, not once a step.
    return place == "file" and input_bytes > machine.memory / 2


def _automatic_start(shape: Shape, shrunk: bool) -> str:
    """The paper's start where it is cheap and well posed.

    It depends on the sizes alone, so that a stream and an array start alike.
    """
    # Real data takes several times the usual steps: on 70 to 125 channels the moments made such
    # fits up to four times faster, and planted ones about a third slower at worst.
    cheap = shape.n_channels <= 2 * FEW_CHANNELS or shape.steps_to_break_even < _USUAL_STEPS
    well_posed = shrunk or 2 * shape.order * shape.n_channels <= shape.n_windows
    return "box-tiao" if cheap and well_posed else "subspace"


def highest_order(n_channels: int) -> int:
    """Where the automatic search for an order stops; a stream keeps its moments up to here."""
    return 32 if n_channels <= 32 else 16 if n_channels <= 128 else 8 if n_channels <= 512 else 4
