"""Short stretches of rows joined into batches, so that a gap does not cost a call of a filter."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from predvar._runtime.memory import CHUNK_CELLS


class Batch(NamedTuple):
    """Segments of consecutive rows, one after another."""

    values: Any  # (n, p)
    breaks: list[int]  # the rows at which the second and the later segments begin


def join_segments(segments: list) -> Iterator[Batch]:
    """Yield the segments in order, in batches of a bounded size. A long one is not copied."""
    waiting: list = []
    n_cells = 0
    for segment in segments:
        if waiting and n_cells + segment.size > CHUNK_CELLS:
            yield _concatenate(waiting)
            waiting = []
            n_cells = 0
        waiting.append(segment)
        n_cells += segment.size
    if waiting:
        yield _concatenate(waiting)


def _concatenate(segments: list) -> Batch:
    if len(segments) == 1:
        return Batch(segments[0], breaks=[])
    breaks = list(accumulate(len(segment) for segment in segments[:-1]))
    return Batch(np.concatenate(segments), breaks)
