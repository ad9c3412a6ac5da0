"""Passes over the data in rectangular blocks that follow its storage.

Data with very many channels is stored in chunks of columns, so `chunks`, which needs whole rows,
would read it badly. Here a pass is a list of `Task`s on `Block`s. They are carried out one by one
for arrays in memory or on disk, and as one graph for Dask arrays.

A task's function receives each block as a list of arrays in memory: the stretches of the block's
rows that the pass uses.
"""

from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from predvar._data.arrays import is_dask
from predvar._data.chunks import readable
from predvar._data.graphs import Graph
from predvar._data.rows import Rows
from predvar._data.spans import Bounds, Span, bounds_by_run
from predvar._runtime.memory import SPARE_BYTES, free_memory
from predvar._runtime.progress import report, silence

# A store is cut into this many blocks if its chunks allow, so that it is never in memory whole.
_FEWEST_BLOCKS = 8
# Larger blocks would be no faster.
_BLOCK_BYTES = SPARE_BYTES // 2


class Block(NamedTuple):
    """A rectangle of one run, without its values."""

    run: int | None  # None stands for all the runs, if they are in memory.
    place: tuple[int, int]  # its index among the run's blocks, down and across
    rows: slice
    columns: slice
    bounds: Bounds  # of the stretches that are used, counted from the block's first row
    positions: slice  # of those rows, among all the rows that are used


class Task(NamedTuple):
    """Stands for function(*arguments), with each block read and each inner task carried out."""

    function: Callable[..., Any]
    arguments: tuple
    label: Hashable = None  # Results with the same label are terms of one sum.


class Blocks:
    """The blocks of some rows. Data in memory is a single block.

    A band is the blocks that share their rows, from the first channel to the last.
    """

    def __init__(self, rows: Rows, stretches: Sequence[Span]) -> None:
        """`stretches` are the rows that are used. They must ascend, and not overlap."""
        self.runs = rows.runs
        self.bands: list[list[Block]] = []
        self.in_memory = rows.in_memory and not _is_too_large_to_cache(rows)
        if self.in_memory:
            self._segments = [rows.runs[run][start:stop] for run, start, stop in stretches]
            positions = slice(0, sum(map(len, self._segments)))
            columns = slice(0, rows.n_channels)
            whole = Block(
                run=None,
                place=(0, 0),
                rows=positions,
                columns=columns,
                bounds=[],
                positions=positions,
            )
            self.bands.append([whole])
            return
        for run, bounds in bounds_by_run(stretches).items():
            self._add_bands(run, bounds)

    def __iter__(self) -> Iterator[Block]:
        for band in self.bands:
            yield from band

    @property
    def has_whole_columns(self) -> bool:
        """Whether each block holds all the rows of its channels."""
        return len(self.bands) == 1

    def _add_bands(self, run: int, stretches: Bounds) -> None:
        row_edges, column_edges = _edges(self.runs[run])
        for band, bounds in _bounds_by_band(stretches, row_edges).items():
            first = self.bands[-1][0].positions.stop if self.bands else 0
            n_used = sum(stop - start for start, stop in bounds)
            blocks = [
                Block(
                    run=run,
                    place=(band, index),
                    rows=slice(row_edges[band], row_edges[band + 1]),
                    columns=slice(left, right),
                    bounds=bounds,
                    positions=slice(first, first + n_used),
                )
                for index, (left, right) in enumerate(pairwise(column_edges))
                if left < right
            ]
            self.bands.append(blocks)

    def totals(self, tasks: list[Task], stage: str) -> Iterator[tuple[Any, Any]]:
        """Carry out the tasks and yield (label, result). The caller adds up a label's results."""
        if self.in_memory and len(tasks) == 1:  # The compiled code reports its own progress.
            yield tasks[0].label, self._carry_out(tasks[0], {})
            return
        graph = Graph()
        keys: dict[int, Hashable] = {}
        last_inner: dict[int, Any] = {}
        for count, task in enumerate(tasks):
            if self._is_lazy(task):
                graph.add_term(task.label, self._key_of(task, graph, keys))
                continue
            report(stage, count, len(tasks))
            with silence():
                result = self._carry_out(task, last_inner)
            yield task.label, result
        yield from graph.sums(stage).items()

    def _is_lazy(self, task: Task) -> bool:
        runs = (each.run for each in task.arguments if isinstance(each, Block))
        return any(run is not None and is_dask(self.runs[run]) for run in runs)

    def _read(self, block: Block) -> list[np.ndarray]:
        if block.run is None:
            return self._segments
        return _stretches(block.bounds, readable(self.runs[block.run][block.rows, block.columns]))

    def _carry_out(self, task: Task, last_inner: dict[int, Any]) -> Any:
        """Return a task's result.

        `last_inner` keeps the result of the last inner task by its id, because consecutive tasks
        often share one.
        """
        values = []
        for argument in task.arguments:
            if isinstance(argument, Block):
                values.append(self._read(argument))
            elif isinstance(argument, Task):
                if id(argument) not in last_inner:
                    last_inner.clear()
                    last_inner[id(argument)] = self._carry_out(argument, {})
                values.append(last_inner[id(argument)])
            else:
                values.append(argument)
        return task.function(*values)

    def _key_of(self, item: Any, graph: Graph, keys: dict[int, Hashable]) -> Hashable:
        """Put a task, a block or an operand in the graph, and return its key.

        `keys` remembers the items by their id, so that one that is shared is added only once.
        """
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


def _bounds_by_band(stretches: Bounds, row_edges: list[int]) -> dict[int, Bounds]:
    """Cut stretches at the edges of the bands, and count each part from its band's first row."""
    by_band: dict[int, Bounds] = {}
    for start, stop in stretches:
        while start < stop:
            band = bisect_right(row_edges, start) - 1
            top = row_edges[band]
            end = min(stop, row_edges[band + 1])
            by_band.setdefault(band, []).append((start - top, end - top))
            start = end
    return by_band


def _stretches(bounds: Bounds, values: np.ndarray) -> list[np.ndarray]:
    return [values[start:stop] for start, stop in bounds]


def _call_on_chunks(function: Callable, bounds: list[Bounds | None], *values: Any) -> Any:
    """Call a task's function on a Dask worker. An argument that has bounds is a block."""
    arguments = [
        value if own_bounds is None else _stretches(own_bounds, value)
        for own_bounds, value in zip(bounds, values, strict=True)
    ]
    return function(*arguments)


def _is_too_large_to_cache(rows: Rows) -> bool:
    """Tell whether the rows are a mapped file that the system could not keep in memory."""
    n_bytes = sum(run.nbytes for run in rows.runs)
    return rows.place == "file" and n_bytes > free_memory(n_bytes) / 2


def _edges(run: Any) -> tuple[list[int], list[int]]:
    """Return where a run's blocks begin and end, along its rows and along its channels."""
    if is_dask(run):
        return [*accumulate(run.chunks[0], initial=0)], [*accumulate(run.chunks[1], initial=0)]
    n, p = run.shape
    height, width = _stored_chunk(run)
    most_cells = min(_BLOCK_BYTES // run.dtype.itemsize, n * p // _FEWEST_BLOCKS)
    if n * width <= most_cells:  # Blocks of whole columns need half as many passes.
        height = n
    # Join stored chunks, first across and then down, for as long as the block stays small.
    width = min(p, width * max(most_cells // (height * width), 1))
    height = height * max(most_cells // (height * width), 1)
    return [*range(0, n, height), n], [*range(0, p, width), p]


def _stored_chunk(run: Any) -> tuple[int, int]:
    """Return the shape of the smallest block that can be read without reading other cells."""
    n, p = run.shape
    chunks = getattr(run, "chunks", None)
    if chunks:
        return min(chunks[0], n), min(chunks[1], p)
    by_columns = isinstance(run, np.ndarray) and abs(run.strides[0]) < abs(run.strides[1])
    return (n, 1) if by_columns else (1, p)
