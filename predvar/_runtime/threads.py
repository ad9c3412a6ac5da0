"""Who runs on which core: BLAS is held at one thread, and the work is shared out above it."""

import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from predvar._core.lag_assembly import moment_scratch
from predvar._core.series import Series
from predvar._core.workspace import listener
from predvar._runtime.blas import one_blas_thread
from predvar._runtime.machine import n_cores as n_cores
from predvar._runtime.memory import SPARE_BYTES
from predvar._runtime.progress import report

Item = TypeVar("Item")
Result = TypeVar("Result")

_FLOPS_A_THREAD = 1.5e6  # about 60 us of work; a thread takes 20 to 50 us to start
_MOST_PARTS = 8  # for each thread; enough that a late one holds up the rest by little
_FLOPS_A_BYTE = 100  # of a part's sums, so that clearing and adding them costs little
_SMALL_PART = 1 << 20  # bytes of sums that stay in the cache, so that a spare part is cheap


def n_threads() -> int:
    """Return how many threads a fit may start here."""
    return 1 if one_blas_thread.is_worker else one_blas_thread.allowed


def _threads_worth(flops: float) -> int:
    return max(1, min(one_blas_thread.allowed, int(flops / _FLOPS_A_THREAD)))


def _spare_copies(n_bytes: int, n_cells: int) -> int:
    """Return how many copies fit in the spare memory, or in a sixteenth of the data as float64."""
    return max(SPARE_BYTES, n_cells // 2) // max(n_bytes, 1)


def pass_width(n_weights: int) -> int:
    """A pass waits for memory when the weights are few, so it is never cheaper than with four."""
    return max(n_weights, 4)


def share_out(
    flops: float, part_bytes: int, thread_bytes: int = 0, n_cells: int = 0
) -> tuple[int, int]:
    """Return how many parts to cut work on `n_cells` of data into, and the threads to give them.

    Spare parts keep a late or slow thread from holding up the rest, but each has its own sums,
    and each thread its buffer. Memory limits both, though never to fewer than two.
    A worker cuts the work the same way, so that its sums round as those of a lone fit do.
    """
    if flops < 2 * _FLOPS_A_THREAD:
        return 1, 1
    most = 1 + max(_spare_copies(part_bytes, n_cells), 1)
    threads = min(_threads_worth(flops), most, 1 + max(_spare_copies(thread_bytes, n_cells), 1))
    each = min(_MOST_PARTS, int(flops / threads / max(part_bytes, 1) / _FLOPS_A_BYTE))
    each = max(1, min(each, most // threads)) if threads > 1 and part_bytes < _SMALL_PART else 1
    return threads * each, 1 if one_blas_thread.is_worker else threads


def has_room_to_transform(series: Series) -> bool:
    """The block transform halves the work, but its memory may leave too many threads idle."""
    flops, plain_bytes, _, _ = moment_scratch(series, lagged=True, transform=False)
    threads = _threads_worth(flops)
    if threads <= 2:
        return True
    n_cells = series.n_windows * series.n_channels
    transform_bytes = moment_scratch(series, lagged=True, transform=True)[1]
    room = 1 + max(_spare_copies(transform_bytes, n_cells), 1)
    return 2 * room >= min(threads, 1 + _spare_copies(plain_bytes, n_cells))


def share_moments(series: Series, lagged: bool, transform: bool) -> tuple[int, int] | None:
    """Return the parts and threads for `lagged_moments`; None if BLAS's own would do better."""
    flops, part_bytes, thread_bytes, by_blas = moment_scratch(series, lagged, transform)
    n_cells = series.n_windows * series.n_channels
    if by_blas:  # every thread of ours keeps its own sums, but those of BLAS share one copy
        room = 1 + _spare_copies(max(part_bytes, thread_bytes), n_cells)
        if 2 * room <= _threads_worth(flops):
            return None
    return share_out(flops, part_bytes, thread_bytes, n_cells)


def as_worker(allowed: int | None = None) -> AbstractContextManager[None]:
    """Keep this thread's fits to one core, because its siblings fill the others."""
    return one_blas_thread.as_worker(allowed)


class _Stopped(BaseException):
    """Ends a worker whose caller has failed or been interrupted."""


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], stage: str, threads: int
) -> list[Result]:
    """Return [function(item) for item in items]; an error or Ctrl-C stops every thread."""
    results: list[Any] = []
    if min(threads, len(items)) <= 1:
        for item in items:
            report(stage, len(results), len(items))
            results.append(function(item))
        return results

    results = [None] * len(items)
    allowed = one_blas_thread.allowed
    errors: list[BaseException] = []
    waiting = list(range(len(items)))[::-1]
    finished = []

    def stop_if_asked(*_: object) -> None:
        if errors:
            raise _Stopped

    def work(done: threading.Event) -> None:
        listener.callback = stop_if_asked
        try:
            with as_worker(allowed):
                while not errors:
                    try:
                        index = waiting.pop()
                    except IndexError:
                        return
                    results[index] = function(items[index])
                    finished.append(index)
        except BaseException as error:
            errors.append(error)
        finally:
            done.set()

    # Events, because after Ctrl-C in `join` some Pythons take a running thread for finished.
    started: list[threading.Event] = []
    report(stage, 0, len(items))
    try:
        for _ in range(min(threads, len(items))):
            done = threading.Event()
            threading.Thread(target=work, args=(done,)).start()
            started.append(done)
        for done in started:
            while not done.is_set():
                report(stage, len(finished), len(items))
                done.wait(0.1)
    except BaseException as error:
        errors.insert(0, error)
        for done in started:
            done.wait()
    if errors:
        raise errors[0]
    return results
