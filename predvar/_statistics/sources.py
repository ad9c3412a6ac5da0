"""Where windows come from. A source with rows can be split, and summed over by any function."""

from typing import Protocol, TypeVar

from predvar._input.chunks import Stretch as Stretch
from predvar._input.rows import Rows as Rows
from predvar._statistics.moments import Moments, measure, merge

T = TypeVar("T")


class Source(Protocol):
    """The least that a fit needs; a long stream has no more."""

    @property
    def n_channels(self) -> int: ...

    @property
    def precision(self) -> float: ...

    def n_windows(self, order: int) -> int: ...

    def moments(self, order: int) -> Moments: ...


def stretch_moments(stretch: Stretch, precision: float) -> Moments:
    moments = measure(stretch.segments, stretch.order, precision)
    if stretch.continued:
        return moments.uncounting(stretch.segments[0][: stretch.order])
    return moments


def project(values, mean, weights):
    return Rows.of([values]).projected(mean, weights).runs[0]


def moments_of(source, order):
    if not isinstance(source, Rows):
        return source.moments(order)
    kept = getattr(source, "longest_moments", None)
    if kept is not None and kept.order == order:
        return kept
    moments = source.total(order, stretch_moments, source.precision, add=merge)
    if kept is None or kept.order < order:
        source.longest_moments = moments
    return moments
