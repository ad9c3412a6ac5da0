"""Arithmetic on spans. A span is a stretch of rows of one run whose times are consecutive."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

# (run, start, stop) stands for runs[run][start:stop]. Data with many gaps has very many spans, so
# they are plain tuples, which are several times cheaper to make. Always unpack them by these names.
Span = tuple[int, int, int]
# The (start, stop) of some spans of one run.
Bounds = list[tuple[int, int]]


def span_edges(spans: Sequence[Span]) -> list[int]:
    """Return where each span would begin if all were laid end to end, and then the total."""
    return [0, *accumulate([stop - start for _, start, stop in spans])]


def bounds_by_run(spans: Iterable[Span], longer_than: int = -1) -> dict[int, Bounds]:
    """Group by their run the spans that have more than `longer_than` rows."""
    bounds: dict[int, Bounds] = {}
    for run, start, stop in spans:
        if stop - start > longer_than:
            bounds.setdefault(run, []).append((start, stop))
    return bounds


def spans_within(spans: list[Span], ranges: Iterable[tuple[int, int]]) -> list[Span]:
    """Return the parts of the spans in each range (first, end) of the spans laid end to end."""
    edges = span_edges(spans)
    kept = []
    for first, end in ranges:
        low = max(bisect_right(edges, first) - 1, 0)
        high = min(bisect_left(edges, end), len(spans))
        if first >= end or low >= high:
            continue
        # Only the last and the first of the spans that the range touches can be cut.
        touched = spans[low:high]
        run, start, stop = touched[-1]
        touched[-1] = (run, start, min(stop, start + end - edges[high - 1]))
        run, start, stop = touched[0]
        touched[0] = (run, max(start, start + first - edges[low]), stop)
        kept += [(run, start, stop) for run, start, stop in touched if start < stop]
    return kept


def spans_without(spans: Iterable[Span], dropped_rows: Sequence[np.ndarray]) -> list[Span]:
    """Return the spans cut around `dropped_rows`, which has an ascending array for each run."""
    kept = []
    for run, start, stop in spans:
        low, high = np.searchsorted(dropped_rows[run], [start, stop])
        cuts = dropped_rows[run][low:high]
        firsts = [start, *(cuts + 1).tolist()]
        ends = [*cuts.tolist(), stop]
        kept += [(run, first, end) for first, end in zip(firsts, ends, strict=True) if first < end]
    return kept
