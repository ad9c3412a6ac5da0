"""predvar's own threads: how many a task gets, and a parallel map.

BLAS is kept single-threaded (see `blas`). A pass over the rows is instead cut into parts, each
with its own sums, and the compiled code gives the parts to threads. The constants here are a
model of the cost, so they change the speed and the rounding, and nothing else.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

from predvar._core.lag_assembly import moment_scratch
from predvar._core.series import Series
from predvar._core.workspace import listener
from predvar._runtime.blas import one_blas_thread
from predvar._runtime.memory import SPARE_BYTES
from predvar._runtime.progress import report

Item = TypeVar("Item")
Result = TypeVar("Result")

# A thread must get this much work, about 60 us of it, because it takes 20 to 50 us to start.
_FLOPS_PER_THREAD = 1.5e6
_LEAST_PARALLEL_FLOPS = 2 * _FLOPS_PER_THREAD
# With this many parts for each thread, a late thread holds up the others by little.
_MOST_PARTS_PER_THREAD = 8
# A part must do this much work for each byte of its sums, so that adding them up costs little.
_FLOPS_PER_BYTE = 100
# Smaller sums stay in the cache, which makes extra parts cheap.
_SMALL_PART_BYTES = 1 << 20
# A pass with fewer weights waits for memory, and is no faster than one with this many.
_MEMORY_BOUND_WIDTH = 4
_SECONDS_BETWEEN_REPORTS = 0.1


class Sharing(NamedTuple):
    """How a pass over the rows is shared out."""

    n_parts: int
    n_threads: int


_SERIAL = Sharing(n_parts=1, n_threads=1)


def n_threads() -> int:
    """Return how many threads a fit may start from this thread."""
    return 1 if one_blas_thread.is_worker else one_blas_thread.allowed


def pass_width(n_weights: int) -> int:
    """Return the number of weight vectors to charge for in a pass that applies `n_weights`."""
    return max(n_weights, _MEMORY_BOUND_WIDTH)


def share_out(flops: float, part_bytes: int, thread_bytes: int = 0, n_cells: int = 0) -> Sharing:
    """Return how many parts to cut a pass over `n_cells` of data into, and how many threads.

    Extra parts keep a late or slow thread from holding up the rest. But each part needs
    `part_bytes` for its sums, and each thread `thread_bytes` for its buffer, so memory limits
    both numbers, though never to fewer than two.
    """
    if flops < _LEAST_PARALLEL_FLOPS:
        return _SERIAL
    most_parts = max(_copies_that_fit(part_bytes, n_cells), 2)
    most_threads = max(_copies_that_fit(thread_bytes, n_cells), 2)
    threads = min(_useful_threads(flops), most_parts, most_threads)

    parts_per_thread = 1
    if threads > 1 and part_bytes < _SMALL_PART_BYTES:
        worthwhile = int(flops / threads / max(part_bytes, 1) / _FLOPS_PER_BYTE)
        parts_per_thread = max(min(worthwhile, _MOST_PARTS_PER_THREAD, most_parts // threads), 1)

    # A worker makes the same parts, so that its sums round as those of a lone fit do.
    return Sharing(
        n_parts=threads * parts_per_thread,
        n_threads=1 if one_blas_thread.is_worker else threads,
    )


def has_room_to_transform(series: Series) -> bool:
    """Tell whether `lagged_moments` should use its block transform.

    The transform halves the work, but its sums are larger, so fewer threads may have room for
    theirs. It is used if at least half as many do.
    """
    flops, plain_bytes, _, _ = moment_scratch(series, lagged=True, transform=False)
    threads = _useful_threads(flops)
    if threads <= 2:
        return True
    _, transform_bytes, _, _ = moment_scratch(series, lagged=True, transform=True)
    n_cells = series.n_windows * series.n_channels
    threads_with = max(_copies_that_fit(transform_bytes, n_cells), 2)
    threads_without = min(threads, _copies_that_fit(plain_bytes, n_cells))
    return 2 * threads_with >= threads_without


def share_moments(series: Series, lagged: bool, transform: bool) -> Sharing | None:
    """Return the sharing for `lagged_moments`, or None if the threads of BLAS would do better."""
    flops, part_bytes, thread_bytes, uses_blas = moment_scratch(series, lagged, transform)
    n_cells = series.n_windows * series.n_channels
    if uses_blas:
        # Each of our threads needs its own copy of the sums, but those of BLAS share one.
        threads_with_room = _copies_that_fit(max(part_bytes, thread_bytes), n_cells)
        if 2 * threads_with_room <= _useful_threads(flops):
            return None
    return share_out(flops, part_bytes, thread_bytes=thread_bytes, n_cells=n_cells)


def _useful_threads(flops: float) -> int:
    """Return how many of the allowed threads this much work would keep busy."""
    if flops < _LEAST_PARALLEL_FLOPS:
        return 1
    return min(one_blas_thread.allowed, int(flops / _FLOPS_PER_THREAD))


def _copies_that_fit(n_bytes: int, n_cells: int) -> int:
    """Return how many buffers of this size a pass may have: one, and those in the spare memory."""
    sixteenth_of_data = n_cells // 2  # in bytes, if the data is float64
    return 1 + max(SPARE_BYTES, sixteenth_of_data) // max(n_bytes, 1)


def as_worker(allowed: int | None = None) -> AbstractContextManager[None]:
    """Keep this thread's fits to one core, because other workers fill the other cores."""
    return one_blas_thread.as_worker(allowed)


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], stage: str, threads: int
) -> list[Result]:
    """Return [function(item) for item in items], computed on up to `threads` threads.

    Progress is reported under the name `stage`. An error or Ctrl-C stops every thread.
    """
    n_workers = min(threads, len(items))
    if n_workers > 1:
        return _ParallelMap(function, items).run(n_workers, stage)
    results = []
    for index, item in enumerate(items):
        report(stage, index, len(items))
        results.append(function(item))
    return results


class _Stopped(BaseException):
    """Ends a worker after another has failed, or the caller has been interrupted."""


class _ParallelMap:
    """The state that the workers of one `map_threads` share.

    It needs no lock, because `list.pop` and `list.append` are atomic.
    """

    def __init__(self, function: Callable, items: Sequence) -> None:
        self._function = function
        self._items = items
        self._allowed = one_blas_thread.allowed
        self._results: list[Any] = [None] * len(items)
        self._waiting = list(reversed(range(len(items))))
        self._finished: list[int] = []
        self._errors: list[BaseException] = []

    def run(self, n_workers: int, stage: str) -> list:
        """Return the results in order, or raise the first error once every worker has ended."""
        total = len(self._items)
        # Events replace `join`, after Ctrl-C in which some Pythons take a live thread for ended.
        endings: list[threading.Event] = []
        report(stage, 0, total)
        try:
            for _ in range(n_workers):
                ended = threading.Event()
                threading.Thread(target=self._work, args=(ended,)).start()
                endings.append(ended)
            for ended in endings:
                while not ended.is_set():
                    report(stage, len(self._finished), total)
                    ended.wait(_SECONDS_BETWEEN_REPORTS)
        except BaseException as error:
            self._errors.insert(0, error)
            for ended in endings:
                ended.wait()
        if self._errors:
            raise self._errors[0]
        return self._results

    def _work(self, ended: threading.Event) -> None:
        # Long loops report their progress, which gives a worker the chance to stop within an item.
        listener.callback = self._stop_after_error
        try:
            with as_worker(self._allowed):
                while not self._errors:
                    try:
                        index = self._waiting.pop()
                    except IndexError:
                        return
                    self._results[index] = self._function(self._items[index])
                    self._finished.append(index)
        except BaseException as error:
            self._errors.append(error)
        finally:
            ended.set()

    def _stop_after_error(self, *progress: object) -> None:
        if self._errors:
            raise _Stopped
