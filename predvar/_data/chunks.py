"""Runs that are not in memory, on disk or in Dask, as chunks with the history of their windows."""

import copy
import pickle
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from predvar._data.arrays import is_dask, read_blocks
from predvar._data.graphs import Graph
from predvar._data.stored import Stored, band_edges, native
from predvar._runtime.memory import CHUNK_CELLS, NEGLIGIBLE_BYTES
from predvar._runtime.threads import as_worker

Bounds = list[tuple[int, int]]


class Chunk(NamedTuple):
    """Segments that lie in one memory, each with at least one window."""

    segments: list[np.ndarray]
    order: int
    continued: bool = False  # the first segment's first `order` rows are also in another chunk
    ages: Sequence[int] = ()  # the number of rows in the data after each segment


def readable(values: Any) -> Any:
    """Return an array in a float type that the core reads, if it has another."""
    if not isinstance(values, np.ndarray):
        return values if is_dask(values) or isinstance(values, Stored) else Stored(values)
    size = values.dtype.itemsize
    if values.dtype.kind != "f" or size in (4, 8):
        return native(values)
    with np.errstate(over="ignore"):  # an infinity is refused later, by its place
        return values.astype(np.float32 if size < 4 else float)


def has_split_rows(run: Any) -> bool:
    """Whether the run is a Dask array that is chunked along its channels."""
    return is_dask(run) and run.numblocks[1] > 1


def _whole_rows(Y: Any) -> Any:
    """Join the chunks of each band of rows. Only bands too large for that are cut up anew."""
    import dask.array as da

    if not has_split_rows(Y):
        return Y
    if max(Y.chunks[0]) * Y.shape[1] * Y.dtype.itemsize > NEGLIGIBLE_BYTES:
        return Y.rechunk({0: "auto", 1: -1})
    channels = {"k": Y.shape[1]}
    meta = np.empty((0, 0), Y.dtype)
    return da.blockwise(np.asarray, "ik", Y, "ij", concatenate=True, new_axes=channels, meta=meta)


def _firsts(run: Any) -> list[int]:
    """Return the first row of each chunk, and the end."""
    if is_dask(run):
        return np.cumsum([0, *run.chunks[0]]).tolist()
    return band_edges(run, CHUNK_CELLS)


def _with_history(Y: Any, history: int) -> tuple[Any, list[int]]:
    """Put the `history` rows before each chunk on top of it; also return `_firsts` without them."""
    from dask.array.overlap import overlap

    Y = _whole_rows(Y)
    # Dask takes an overlap from the next chunk only, so none may be shorter than it.
    lengths = [0]
    for length in Y.chunks[0]:
        if lengths[-1] >= max(history, 1):
            lengths.append(0)
        lengths[-1] += length
    if len(lengths) > 1 and lengths[-1] < max(history, 1):
        lengths[-2:] = [sum(lengths[-2:])]
    Y = Y.rechunk({0: tuple(lengths)})
    firsts = _firsts(Y)
    if history and len(lengths) > 1:
        Y = overlap(Y, depth={0: (history, 0), 1: 0}, boundary="none", allow_rechunk=False)
    return Y, firsts


def _share_out(spans: Bounds, firsts: list[int], order: int) -> dict[int, tuple[Bounds, bool]]:
    """Give each window to the chunk of its newest row.

    Returns, by chunk, the bounds of its segments (its history counts from row 0) and whether the
    first of them began in an earlier chunk.
    """
    shares: dict[int, tuple[Bounds, bool]] = {}
    for start, stop in spans:
        newest = start + order
        while newest < stop:
            index = bisect_right(firsts, newest) - 1
            top = max(firsts[index] - order, 0)
            end = min(stop, firsts[index + 1])
            bounds, _ = shares.setdefault(index, ([], newest > start + order))
            bounds.append((newest - order - top, end - top))
            newest = end
    return shares


def _sum_chunk(
    order: int, later: int, bounds: Bounds, continued: bool, rows: Any, call: Any
) -> Any:
    (function, args) = call
    ages = [later - b for _, b in bounds]
    return function(Chunk([rows[a:b] for a, b in bounds], order, continued, ages), *args)


def totals(pieces: list[tuple[Any, Bounds, int]], order: int, call: tuple) -> Iterator[Any]:
    """Yield the sums of `call` = (function, args) over pieces (run, spans, rows from it on)."""
    graph = Graph()
    shared_call = graph.operand(call)
    for run, spans, later in pieces:
        extended, firsts = _with_history(run, order) if is_dask(run) else (None, _firsts(run))
        for index, share in _share_out(spans, firsts, order).items():
            top = max(firsts[index] - order, 0)
            task = partial(_sum_chunk, order, later - top, *share)
            if extended is None:
                yield task(readable(run[top : firsts[index + 1]]), call)
            else:
                chunk = graph.chunk(extended, (index, 0))
                graph.add_term(None, graph.call(task, chunk, shared_call))
    yield from copy.deepcopy(list(graph.sums("chunks").values()))  # aligned again


def map_rows(function: Callable, history: int, width: int, run: Any, breaks: list[int]) -> Any:
    """Return function(run, breaks), a chunk at a time if the run is not in memory."""
    if isinstance(run, np.ndarray):
        return function(run, breaks)
    if is_dask(run):
        import dask

        extended, firsts = _with_history(run, history)
        sent = dask.delayed(pickle.dumps((function, breaks, history, firsts)), traverse=False)
        shape = tuple(np.diff(firsts).tolist()), (width,)
        return extended.map_blocks(_map_chunk, sent, chunks=shape, meta=np.empty((0, 0)))
    out = np.empty((run.shape[0], width))
    firsts = _firsts(run)
    for first, end in pairwise(firsts):
        chunk = readable(run[max(first - history, 0) : end])
        out[first:end] = _own_rows(function, chunk, breaks, history, first)
    return out


def _map_chunk(chunk: np.ndarray, pickled: bytes, block_id: Any = None) -> np.ndarray:
    function, breaks, history, firsts = pickle.loads(pickled)
    with as_worker():
        return _own_rows(function, chunk, breaks, history, firsts[block_id[0]])


def _own_rows(function: Callable, chunk: Any, breaks: list[int], history: int, first: int) -> Any:
    top = max(first - history, 0)
    within = breaks[bisect_right(breaks, top) : bisect_right(breaks, top + len(chunk) - 1)]
    return function(chunk, [row - top for row in within])[first - top :]


def find_gaps(run: Any, first_row: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that hold a NaN, and how many each channel holds."""
    found = [np.empty(0, dtype=np.intp)]
    counts = np.zeros(run.shape[1], dtype=np.int64)
    if is_dask(run):
        graph = Graph()
        tops = _firsts(run)
        for index in np.ndindex(run.numblocks):
            task = partial(find_gaps, first_row=tops[index[0]])
            graph.add_term(index, graph.call(task, graph.chunk(run, index)))
        lefts = np.cumsum([0, *run.chunks[1]])
        for (_, column), (rows, own_counts) in graph.sums("gaps").items():
            found.append(rows)
            counts[lefts[column] : lefts[column + 1]] += own_counts
    elif run.dtype.kind == "f":
        for top, block in read_blocks(run):
            if (missing := np.isnan(block)).any():
                found.append(first_row + top + np.flatnonzero(missing.any(axis=1)))
                counts += missing.sum(axis=0)
    return np.unique(np.concatenate(found)), counts
