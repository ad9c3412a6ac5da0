"""The rows as rectangular blocks that follow their storage, and sums of functions of those blocks.

A function gets each block as a list of arrays: its stretches of rows that count, in memory.
"""

from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from predvar._data.arrays import is_dask
from predvar._data.chunks import Bounds, readable
from predvar._data.graphs import Graph
from predvar._data.rows import Rows, Span
from predvar._runtime.memory import SPARE_BYTES, free_memory
from predvar._runtime.progress import report, silence

_FEWEST_BLOCKS = 8  # of a store, as far as its chunks allow, so that it is never in memory whole
_BLOCK_BYTES = SPARE_BYTES // 2  # more would speed nothing


class Block(NamedTuple):
    run: int | None  # None stands for all the runs, where they are in memory
    place: tuple[int, int]  # among the run's blocks
    rows: slice
    columns: slice
    bounds: Bounds  # of the stretches that count, from the block's first row
    positions: slice  # of those rows, among all the rows that count


class Task(NamedTuple):
    """Stands for function(*arguments), with each block read and each inner task carried out."""

    function: Callable[..., Any]
    arguments: tuple
    label: Hashable = None  # results with the same label add up


class Blocks:
    """`bands` holds, for each band of rows, its blocks from the first channel to the last."""

    def __init__(self, rows: Rows, stretches: Sequence[Span]) -> None:
        """`stretches` are the rows that count, ascending and without overlap."""
        self.runs = rows.runs
        self.bands: list[list[Block]] = []
        self.in_memory = rows.in_memory and not _is_too_large_to_cache(rows)
        if self.in_memory:
            self._segments = [rows.runs[run][start:stop] for run, start, stop in stretches]
            positions = slice(0, sum(map(len, self._segments)))
            columns = slice(0, rows.n_channels)
            self.bands.append([Block(None, (0, 0), positions, columns, [], positions)])
            return
        by_run: dict[int, Bounds] = {}
        for run, start, stop in stretches:
            by_run.setdefault(run, []).append((start, stop))
        for run, bounds in by_run.items():
            self._add_bands(run, bounds)

    def __iter__(self) -> Iterator[Block]:
        for band in self.bands:
            yield from band

    @property
    def has_whole_columns(self) -> bool:
        return len(self.bands) == 1

    def _add_bands(self, run: int, stretches: Bounds) -> None:
        row_edges, column_edges = _edges(self.runs[run])
        by_band: dict[int, Bounds] = {}
        for start, stop in stretches:
            while start < stop:
                band = bisect_right(row_edges, start) - 1
                end = min(stop, row_edges[band + 1])
                by_band.setdefault(band, []).append(
                    (start - row_edges[band], end - row_edges[band])
                )
                start = end
        for band, bounds in by_band.items():
            first = self.bands[-1][0].positions.stop if self.bands else 0
            positions = slice(first, first + sum(stop - start for start, stop in bounds))
            rows = slice(row_edges[band], row_edges[band + 1])
            self.bands.append(
                [
                    Block(run, (band, index), rows, slice(left, right), bounds, positions)
                    for index, (left, right) in enumerate(pairwise(column_edges))
                    if left < right
                ]
            )

    def totals(self, tasks: list[Task], stage: str) -> Iterator[tuple[Any, Any]]:
        """Yield (label, result). A label may come several times, with parts of its sum."""
        if self.in_memory and len(tasks) == 1:  # the core reports its own progress
            yield tasks[0].label, self._carry_out(tasks[0], {})
            return
        graph = Graph()
        keys: dict[int, Hashable] = {}
        kept: dict[int, Any] = {}
        for count, task in enumerate(tasks):
            if self._is_lazy(task):
                graph.add_term(task.label, self._key_of(task, graph, keys))
                continue
            report(stage, count, len(tasks))
            with silence():
                result = self._carry_out(task, kept)
            yield task.label, result
        yield from graph.sums(stage).items()

    def _is_lazy(self, task: Task) -> bool:
        runs = (each.run for each in task.arguments if isinstance(each, Block))
        return any(run is not None and is_dask(self.runs[run]) for run in runs)

    def _read(self, block: Block) -> list[np.ndarray]:
        if block.run is None:
            return self._segments
        return _stretches(block.bounds, readable(self.runs[block.run][block.rows, block.columns]))

    def _carry_out(self, task: Task, kept: dict[int, Any]) -> Any:
        """`kept` holds the result of the last inner task, which the next tasks may need again."""
        values = []
        for argument in task.arguments:
            if isinstance(argument, Block):
                values.append(self._read(argument))
            elif isinstance(argument, Task):
                if id(argument) not in kept:
                    kept.clear()
                    kept[id(argument)] = self._carry_out(argument, {})
                values.append(kept[id(argument)])
            else:
                values.append(argument)
        return task.function(*values)

    def _key_of(self, item: Any, graph: Graph, keys: dict[int, Hashable]) -> Hashable:
        """Put a task, a block or an operand in the graph, once however many tasks share it."""
        if id(item) in keys:
            return keys[id(item)]
        if isinstance(item, Task):
            inputs = [self._key_of(argument, graph, keys) for argument in item.arguments]
            bounds = [each.bounds if isinstance(each, Block) else None for each in item.arguments]
            key = graph.call(partial(_call_on_chunks, item.function, bounds), *inputs)
        elif isinstance(item, Block) and item.run is not None:
            key = graph.chunk(self.runs[item.run], item.place)
        else:
            key = graph.operand(item)
        keys[id(item)] = key
        return key


def _stretches(bounds: Bounds, values: np.ndarray) -> list[np.ndarray]:
    return [values[start:stop] for start, stop in bounds]


def _call_on_chunks(function: Callable, bounds: list[Bounds | None], *values: Any) -> Any:
    pairs = zip(bounds, values, strict=True)
    return function(*(value if own is None else _stretches(own, value) for own, value in pairs))


def _is_too_large_to_cache(rows: Rows) -> bool:
    n_bytes = sum(run.nbytes for run in rows.runs)
    return rows.place == "file" and n_bytes > free_memory(n_bytes) / 2


def _edges(run: Any) -> tuple[list[int], list[int]]:
    """Return where a run's blocks begin and end, along its rows and along its channels."""
    if is_dask(run):
        return [*accumulate(run.chunks[0], initial=0)], [*accumulate(run.chunks[1], initial=0)]
    n, p = run.shape
    height, width = _stored_chunk(run)
    most_cells = min(_BLOCK_BYTES // run.dtype.itemsize, n * p // _FEWEST_BLOCKS)
    if n * width <= most_cells:  # whole columns halve the passes
        height = n
    width = min(p, width * max(most_cells // (height * width), 1))
    height = height * max(most_cells // (height * width), 1)
    return [*range(0, n, height), n], [*range(0, p, width), p]


def _stored_chunk(run: Any) -> tuple[int, int]:
    """Return the shape of the least block that costs no more than its own cells to read."""
    n, p = run.shape
    if chunks := getattr(run, "chunks", None):
        return min(chunks[0], n), min(chunks[1], p)
    by_columns = isinstance(run, np.ndarray) and abs(run.strides[0]) < abs(run.strides[1])
    return (n, 1) if by_columns else (1, p)
