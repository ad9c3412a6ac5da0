"""How a fit will run: one pure function of its shape, its settings and the machine.

Costs are in flops. The constants were measured with `benchmarks.real_fits` and `benchmarks.sweep`.
"""

from typing import NamedTuple

from predvar._input.settings import Settings

FEW_CHANNELS = 64  # up to here the moments cost so little that they are always formed, and kept
WINDOWS_A_CHANNEL = 10  # from here on, whitening needs no shrinkage
SKETCH_AXES = 48  # 64 chose no better on real data, and cost twice as much
_USUAL_STEPS = 14  # of the start and the solver together, where the complement is white
_COLOURED_STEPS = 100  # and where it has dynamics of its own
_PASS_COST = (
    1650  # flops a cell of the sketch and of a solve's passes, at the rate of a Gram matrix
)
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
        return 2 * ((s + 1) * p) ** 2 * max(k, 4)

    @property
    def steps_to_break_even(self) -> float:
        """After this many steps on the data, the moments would have been cheaper."""
        n, p, k, s = self
        saving = 4 * (n + p) * p * max(k, 4) + 6 * (s + 1) * n * k**2 - self.moment_step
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
    factors: Sketching  # gives the channels' covariance, where no Gram matrix does
    sketch: Sketching | None  # in which to choose the shrinkage and the size
    route: str  # what a step reads: the "moments", the "data", or the data beside the "sketch"
    start: str | None  # None where the user gave one
    data_steps: float  # after which the data route moves to the moments
    exact: "Plan | None"  # takes over if the shrinkage is too small for the sketch route
    threads: int  # that share the sizes of a grid


def make_plan(
    shape: Shape,
    settings: Settings,
    place: str,
    machine: Machine,
    n_solves: int = 1,
    coloured: bool = False,
    wide: bool | None = None,
    sketched: bool = True,
) -> Plan:
    """`place` is "memory", "file" (a memmap), "chunks" (Dask, HDF5, zarr), or "sums" (no rows).

    `coloured` says that more than `n_components` directions were seen to have dynamics.
    """
    n, p, k, _ = shape
    in_reach, max_rank = place in ("memory", "file"), min(settings.max_rank or p, p)
    sketch_size = max(min(SKETCH_AXES, p // 3), 3 * k // 2 + 9, SKETCH_AXES // 2)
    has_sketch = (shape.is_wide if wide is None else wide) and place != "sums"
    start = settings.start if isinstance(settings.start, str) else None
    sketched = sketched and has_sketch and settings.iteration == "ml" and start in ("auto", None)
    sketched = sketched and settings.shrinkage != 0 and min(n, max_rank) > sketch_size

    row_space, truncation = in_reach and p > n, None
    if max_rank < p and (max_rank < n or not in_reach):
        width = max_rank + max(10, max_rank // 5)  # oversampled, so that the last axes converge
        small = min(n, p) <= max(10 * width, 256)  # then a Gram matrix costs less than the passes
        truncation = Sketching(width, 5 if small else 2, small and p <= n, max_rank)
        row_space = row_space and small
    elif sketched and row_space:
        row_space = n + n * n / p < _PASS_COST * (1 - n / p)
    inner = shape._replace(n_channels=min(max_rank, n + shape.order if row_space else p))
    dense = inner.n_channels <= min(n, _MOST_DENSE) and not (row_space and truncation is None)
    sketch = (
        Sketching(sketch_size, 5 if row_space else 2 if dense else 1, dense) if has_sketch else None
    )
    factors = sketch or Sketching(SKETCH_AXES, 2, True)
    if inner.n_channels <= 3 * SKETCH_AXES:  # so few that the whole spectrum costs little
        factors = Sketching(inner.n_channels, 0, False)
    threads = machine.threads if inner.moment_step > 1e5 else 1  # cheaper steps are mostly Python
    if sketched and not (dense and inner.steps_to_break_even < _USUAL_STEPS * n_solves):
        exact = make_plan(shape, settings, place, machine, n_solves, coloured, wide, False)
        return Plan(
            row_space, truncation, factors, sketch, "sketch", start, float("inf"), exact, threads
        )

    start = _automatic_start(inner, has_sketch and settings.shrinkage != 0) if start == "auto" else start
    steps = n_solves * (_COLOURED_STEPS if coloured else _USUAL_STEPS)
    can_pass = (in_reach or (has_sketch and truncation is not None)) and start in (None, "subspace")
    route = "moments" if not can_pass or _wants_moments(inner, steps, place, machine) else "data"
    data_steps = float("inf")
    if route == "data" and inner.moment_bytes < machine.memory:
        data_steps = max(inner.steps_to_break_even, 1.5 * _USUAL_STEPS)
    return Plan(row_space, truncation, factors, sketch, route, start, data_steps, None, threads)


def _wants_moments(shape: Shape, steps: int, place: str, machine: Machine) -> bool:
    if shape.moment_bytes > machine.memory:
        return False
    if shape.n_channels <= FEW_CHANNELS or shape.steps_to_break_even < steps:
        return True
    # The latent series may add an eighth to data in memory, but must not grow with a file.
    input_bytes = 8 * shape.n_windows * shape.n_channels
    room = max(shape.moment_bytes, 1 << 28, 0 if place == "file" else input_bytes / 8)
    if shape.latent_bytes > room or shape.data_bytes > machine.memory:
        return True
    # A file too large to stay cached is read once, not once a step.
    return place == "file" and input_bytes > machine.memory / 2


def _automatic_start(shape: Shape, shrunk: bool) -> str:
    """The paper's start where it is cheap and well posed.

    It depends on the sizes alone, so that a stream and an array start alike.
    """
    cheap = shape.n_channels <= FEW_CHANNELS or shape.steps_to_break_even < _USUAL_STEPS
    well_posed = shrunk or 2 * shape.order * shape.n_channels <= shape.n_windows
    return "box-tiao" if cheap and well_posed else "subspace"


def highest_order(n_channels: int) -> int:
    """Where the automatic search for an order stops; a stream keeps its moments up to here."""
    return 32 if n_channels <= 32 else 16 if n_channels <= 128 else 8 if n_channels <= 512 else 4
