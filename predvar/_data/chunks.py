"""Passes over runs that lie on disk or in Dask, one chunk of whole rows at a time.

A window near the top of a chunk reaches back into the chunk before. So each chunk is read with
that history on top of it, and a window belongs to the chunk that holds its newest row.
`Rows.total` and `Rows.map` are the way in. `blocks` serves passes that do not need whole rows.
"""

import copy
import pickle
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import Any, NamedTuple

import numpy as np

from predvar._data.arrays import is_dask, read_blocks
from predvar._data.graphs import Graph
from predvar._data.spans import Bounds
from predvar._data.stored import Stored, band_edges, native
from predvar._runtime.memory import CHUNK_CELLS, NEGLIGIBLE_BYTES
from predvar._runtime.threads import as_worker


class Chunk(NamedTuple):
    """Segments that are in memory together. Each holds at least one window."""

    segments: list[np.ndarray]
    order: int
    continued: bool = False  # The first segment's first `order` rows are also in another chunk.
    ages: Sequence[int] = ()  # how many rows of the data follow each segment


class Piece(NamedTuple):
    """The spans of one run that a pass must cover."""

    run: Any
    bounds: Bounds
    rows_to_end: int  # from the run's first row to the end of the data


class Gaps(NamedTuple):
    """Where a run holds NaN."""

    rows: np.ndarray  # the rows that hold any, ascending
    counts: np.ndarray  # (p,) how many each channel holds


class _Share(NamedTuple):
    """The segments of one chunk, without their values."""

    bounds: Bounds  # counted from the first row of the chunk's history
    continued: bool


def readable(values: Any) -> Any:
    """Return an array in a type that the compiled code reads, without a copy if it has one."""
    if not isinstance(values, np.ndarray):
        return values if is_dask(values) or isinstance(values, Stored) else Stored(values)
    dtype = values.dtype
    if dtype.kind != "f" or dtype.itemsize in (4, 8):
        return native(values)
    with np.errstate(over="ignore"):  # An infinity is refused later, with its row and column.
        return values.astype(np.float32 if dtype.itemsize < 4 else float)


def has_split_rows(run: Any) -> bool:
    """Tell whether the run is a Dask array that is chunked along its channels."""
    return is_dask(run) and run.numblocks[1] > 1


def total(pieces: list[Piece], order: int, function: Callable, args: tuple) -> Any:
    """Return the sum of function(chunk, *args) over chunks that hold each window once."""
    return reduce(add, _partial_sums(pieces, order, (function, args)))


def _partial_sums(pieces: list[Piece], order: int, call: tuple) -> Iterator[Any]:
    """Yield a term for each chunk on disk as it is read, and then one for all those in Dask."""
    graph = Graph()
    call_key = graph.operand(call)
    for piece in pieces:
        run = piece.run
        if is_dask(run):
            run, edges = _with_history(run, order)
        else:
            edges = _chunk_edges(run)
        for index, share in _assign_windows(piece.bounds, edges, order).items():
            top = max(edges[index] - order, 0)
            task = partial(_call_on_chunk, share, order, piece.rows_to_end - top)
            if is_dask(run):
                chunk_key = graph.chunk(run, (index, 0))
                graph.add_term(None, graph.call(task, chunk_key, call_key))
            else:
                yield task(readable(run[top : edges[index + 1]]), call)
    # A cluster delivers arrays unaligned, and the copy aligns them for the compiled code.
    yield from copy.deepcopy(list(graph.sums("chunks").values()))


def _assign_windows(bounds: Bounds, edges: list[int], order: int) -> dict[int, _Share]:
    """Give each window to the chunk of its newest row, and return the shares by chunk."""
    shares: dict[int, _Share] = {}
    for start, stop in bounds:
        newest = start + order  # the newest row of the first window that has no chunk yet
        while newest < stop:
            index = bisect_right(edges, newest) - 1
            top = max(edges[index] - order, 0)
            end = min(stop, edges[index + 1])
            if index not in shares:
                shares[index] = _Share([], continued=newest > start + order)
            shares[index].bounds.append((newest - order - top, end - top))
            newest = end
    return shares


def _call_on_chunk(share: _Share, order: int, rows_to_end: int, values: Any, call: tuple) -> Any:
    function, args = call
    segments = [values[start:stop] for start, stop in share.bounds]
    ages = [rows_to_end - stop for _, stop in share.bounds]
    return function(Chunk(segments, order, continued=share.continued, ages=ages), *args)


def map_rows(function: Callable, run: Any, breaks: list[int], *, history: int, width: int) -> Any:
    """Return function(run, breaks) of shape (n, width), by chunks if the run is not in memory."""
    if isinstance(run, np.ndarray):
        return function(run, breaks)
    if is_dask(run):
        import dask

        extended, edges = _with_history(run, history)
        # As bytes, the job is sent once to each worker, and Dask does not look inside it.
        job = dask.delayed(pickle.dumps((function, breaks, history, edges)), traverse=False)
        heights = tuple(np.diff(edges).tolist())
        return extended.map_blocks(
            _map_dask_chunk, job, chunks=(heights, (width,)), meta=np.empty((0, 0))
        )
    out = np.empty((run.shape[0], width))
    for first, end in pairwise(_chunk_edges(run)):
        values = readable(run[max(first - history, 0) : end])
        out[first:end] = _map_chunk(function, values, breaks, history=history, first=first)
    return out


def _map_dask_chunk(values: np.ndarray, job: bytes, block_id: Any = None) -> np.ndarray:
    function, breaks, history, edges = pickle.loads(job)
    with as_worker():
        return _map_chunk(function, values, breaks, history=history, first=edges[block_id[0]])


def _map_chunk(
    function: Callable, values: Any, breaks: list[int], *, history: int, first: int
) -> Any:
    """Return the results for the chunk that begins at row `first`, without those of its history."""
    top = max(first - history, 0)
    last = top + len(values) - 1
    own_breaks = breaks[bisect_right(breaks, top) : bisect_right(breaks, last)]
    results = function(values, [row - top for row in own_breaks])
    return results[first - top :]


def find_gaps(run: Any, first_row: int = 0) -> Gaps:
    """Return where the run holds NaN. Its rows are numbered from `first_row`."""
    if is_dask(run):
        return _find_gaps_in_dask(run)
    rows = [np.empty(0, dtype=np.intp)]
    counts = np.zeros(run.shape[1], dtype=np.int64)
    if run.dtype.kind == "f":
        for top, block in read_blocks(run):
            is_missing = np.isnan(block)
            if is_missing.any():
                rows.append(first_row + top + np.flatnonzero(is_missing.any(axis=1)))
                counts += is_missing.sum(axis=0)
    return Gaps(np.concatenate(rows), counts)


def _find_gaps_in_dask(run: Any) -> Gaps:
    graph = Graph()
    row_edges = _chunk_edges(run)
    for band, column in np.ndindex(run.numblocks):
        task = partial(find_gaps, first_row=row_edges[band])
        graph.add_term((band, column), graph.call(task, graph.chunk(run, (band, column))))

    rows = [np.empty(0, dtype=np.intp)]
    counts = np.zeros(run.shape[1], dtype=np.int64)
    column_edges = np.cumsum([0, *run.chunks[1]])
    for (_, column), gaps in graph.sums("gaps").items():
        rows.append(gaps.rows)
        counts[column_edges[column] : column_edges[column + 1]] += gaps.counts
    return Gaps(np.unique(np.concatenate(rows)), counts)


def _chunk_edges(run: Any) -> list[int]:
    """Return the first row of each chunk, and then the number of rows."""
    if is_dask(run):
        return np.cumsum([0, *run.chunks[0]]).tolist()
    return band_edges(run, CHUNK_CELLS)


def _with_history(run: Any, history: int) -> tuple[Any, list[int]]:
    """Return a Dask array whose chunks begin with the `history` rows before them.

    The second result is the edges of those chunks in the run, without their history.
    """
    from dask.array.overlap import overlap

    run = _with_whole_rows(run)
    # Dask takes an overlap from the neighbouring chunk only, so none may be shorter than it.
    heights = _merge_short(run.chunks[0], least=max(history, 1))
    run = run.rechunk({0: heights})
    edges = _chunk_edges(run)
    if history and len(heights) > 1:
        run = overlap(run, depth={0: (history, 0), 1: 0}, boundary="none", allow_rechunk=False)
    return run, edges


def _merge_short(heights: Sequence[int], *, least: int) -> tuple[int, ...]:
    """Join neighbouring chunks until each has at least `least` rows, or only one is left."""
    merged = [0]
    for height in heights:
        if merged[-1] >= least:
            merged.append(0)
        merged[-1] += height
    if len(merged) > 1 and merged[-1] < least:
        remainder = merged.pop()
        merged[-1] += remainder
    return tuple(merged)


def _with_whole_rows(run: Any) -> Any:
    """Join the chunks of a Dask array across its channels. Rows are cut anew only if need be."""
    import dask.array as da

    if not has_split_rows(run):
        return run
    n_channels = run.shape[1]
    joined_bytes = max(run.chunks[0]) * n_channels * run.dtype.itemsize
    if joined_bytes > NEGLIGIBLE_BYTES:
        return run.rechunk({0: "auto", 1: -1})
    meta = np.empty((0, 0), run.dtype)
    return da.blockwise(
        np.asarray, "ik", run, "ij", concatenate=True, new_axes={"k": n_channels}, meta=meta
    )
