"""How a fit will run: one pure function of its shape, its settings and the machine.

Costs are in flops. The constants were measured with `benchmarks.real_fits` and `benchmarks.sweep`.
"""

import math
from typing import NamedTuple

from predvar._data.settings import Settings
from predvar._statistics.shape import (
    FEW_CHANNELS,
    SKETCH_AXES,
    Shape,
    Sketching,
    band_width,
)
from predvar._statistics.space import Space

SHRUNK_TOL = 1e-3  # leaving out a tenth of the rows moves such a fit fifty times as far
_USUAL_STEPS = 14  # of the start and the solver together, on planted data
_GROWTH_COST = 800  # flops a cell of a sketch and its growth, at a Gram matrix's rate
_SMALL_LATENT = 1 << 28  # bytes of latent series, which are then no reason to form the moments
_MOST_DENSE = 2000  # channels; beyond, their Gram matrix would be most of a wide fit
_CHEAP_WHITENING = 640  # channels, up to which it costs less than solving in a sketch at each step


class Machine(NamedTuple):
    threads: int = 1
    memory: float = float("inf")  # bytes that are free


class Plan(NamedTuple):
    """The steps of a fit, in order."""

    row_space: bool  # replace the channels by as many coordinates as there are rows
    truncation: Sketching | None  # then by `max_rank` principal scores
    sketch: Sketching  # of those coordinates, if anything below needs one
    holds_out: bool  # choose an automatic shrinkage or size on blocks of the sketch
    route: str  # solve on the "moments", on the "data", or by the "growth" of the sketch
    start: str | None  # None where the user gave one
    data_steps: float  # after which the data route moves to the moments
    exact: "Plan | None"  # takes over if the shrinkage is too small for a start from the sketch
    threads: int  # that share the sizes of a grid
    pass_threads: int  # that a product with the data has work for

    def solving_space(self, root: Space) -> Space:
        """Return the channels, or the scores that this plan puts in their place."""
        return root.reduced(self.truncation, to_row_space=self.row_space, in_memory=self.holds_out)


def make_plan(
    shape: Shape,
    settings: Settings,
    place: str,
    machine: Machine,
    n_solves: int = 1,
    wide: bool | None = None,
) -> Plan:
    """`place` is one of `Rows.place`, or "sums" where only the moments are left.

    A grid makes `n_solves` fits, and may count as `wide` or not by its lowest order.
    """
    n, p, k, order = shape
    has_rows = place != "sums"
    in_memory = place in ("memory", "file")
    holds_out = (shape.is_wide if wide is None else wide) and has_rows
    shrunk = holds_out and settings.shrinkage != 0
    truncation = _truncation(shape, settings.max_rank, in_memory)
    row_space = has_rows and p > n
    if truncation is not None:
        row_space &= in_memory and truncation.power_steps > 2
    width = truncation.n_kept if truncation else n + order if row_space else p
    inner = Shape(n, width, k, order)
    is_gathered = row_space or (truncation is not None and holds_out)  # as a few scores
    if is_gathered or (holds_out and place == "chunks"):  # which then take the steps of an array
        place = "memory"

    given = settings.start if isinstance(settings.start, str) else None
    start = _automatic_start(inner, shrunk) if given == "auto" else given
    route = "moments"
    data_steps = float("inf")
    can_pass = has_rows and start in (None, "subspace")
    if can_pass and not _wants_moments(inner, _USUAL_STEPS * n_solves, place, machine):
        route = "data"
        if inner.moment_bytes < machine.memory and place in ("memory", "file"):
            data_steps = max(inner.steps_to_break_even, 1.5 * _USUAL_STEPS)
    exact = Plan(
        row_space=row_space,
        truncation=truncation,
        sketch=_sketching(inner, settings),
        holds_out=holds_out,
        route=route,
        start=start,
        data_steps=data_steps,
        exact=None,
        threads=machine.threads
        if inner.moment_step > 1e5
        else 1,  # cheaper steps are mostly Python
        pass_threads=min(machine.threads, math.ceil(p / band_width(p, machine.threads))),
    )

    can_grow = shrunk and settings.iteration == "ml" and given in ("auto", None)
    if not can_grow or min(n, width) <= exact.sketch.n_axes:
        return exact
    if exact.sketch.dense and width <= _CHEAP_WHITENING:
        is_started = route == "moments" or given is None
        return exact if is_started else exact._replace(start="sketch", exact=exact)
    growth = exact._replace(route="growth", start=given, data_steps=float("inf"), exact=exact)
    if truncation is None:
        growth = growth._replace(row_space=False, sketch=_sketching(shape, settings))
    return growth


def _truncation(shape: Shape, max_rank: int | None, in_memory: bool) -> Sketching | None:
    n, p, _, _ = shape
    if max_rank is None or max_rank >= p or (in_memory and max_rank >= n):
        return None
    width = max_rank + max(10, max_rank // 5)  # oversampled, so that the last axes converge
    small = min(n, p) <= max(10 * width, 256)  # then a Gram matrix costs less than two steps
    return Sketching(width, 5 if small else 2, dense=small and p <= n, n_kept=max_rank)


def _sketching(shape: Shape, settings: Settings) -> Sketching:
    """Power steps are nearly free with a Gram matrix."""
    n, p, k, _ = shape
    n_axes = max(min(SKETCH_AXES, p // 4), SKETCH_AXES // 2, 3 * k // 2 + 9)
    if p <= min(n, _MOST_DENSE):
        return Sketching(n_axes, power_steps=2, dense=True)
    row_gram = n <= _GROWTH_COST
    # A refit that is given its start, and wants few factors, needs the sketch only to speed it.
    is_resample = settings.n_factors == 1 and not isinstance(settings.start, str)
    return Sketching(
        n_axes=max(SKETCH_AXES // 2 if is_resample else SKETCH_AXES, 3 * k // 2 + 9),
        power_steps=3 if row_gram else 1,
        by_rows=True,
        row_gram=row_gram,
        rough=settings.shrinkage is None if settings.tol is None else settings.tol >= SHRUNK_TOL,
    )


def _wants_moments(shape: Shape, steps: int, place: str, machine: Machine) -> bool:
    if shape.moment_bytes > machine.memory:
        return False
    # The latent series may add an eighth to data in memory, but must not grow with a file.
    input_bytes = 8 * shape.n_windows * shape.n_channels
    room = max(shape.moment_bytes, _SMALL_LATENT, input_bytes / 8 if place == "memory" else 0)
    if shape.latent_bytes > room or shape.data_bytes > machine.memory:
        return True
    if place == "columns":  # the moments need whole rows, and so would move the data
        return shape.n_channels <= FEW_CHANNELS and not shape.has_smaller_rows
    if place == "chunks" or (place == "file" and input_bytes > machine.memory / 2):
        return not shape.has_smaller_rows  # they read the data once, not twice a step
    if shape.n_channels <= FEW_CHANNELS and not shape.has_smaller_rows:
        return True
    return shape.steps_to_break_even < steps


def _automatic_start(shape: Shape, shrunk: bool) -> str:
    """The paper's start where it is cheap and well posed.

    It depends on the sizes alone, so that a stream and an array start alike.
    """
    # Real data takes several times the usual steps: on 70 to 125 channels the moments made such
    # fits up to four times faster, and planted ones about a third slower at worst.
    cheap = shape.n_channels <= 2 * FEW_CHANNELS or shape.steps_to_break_even < _USUAL_STEPS
    well_posed = shrunk or 2 * shape.order * shape.n_channels <= shape.n_windows
    return "box-tiao" if cheap and well_posed and not shape.has_smaller_rows else "subspace"
