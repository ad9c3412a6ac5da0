"""The sizes of buffers, and the refusal, before any work, of a task that cannot fit in memory."""

import math

from predvar._runtime.machine import available_memory

# Rows are read or made this many cells (4 MB) at a time, beside which the bookkeeping is cheap.
CHUNK_CELLS = 1 << 19
# A fit may take this much scratch memory to gain speed, however small its data is.
SPARE_BYTES = 1 << 26
# A smaller task is assumed to fit, because asking the system would slow it noticeably.
NEGLIGIBLE_BYTES = 1 << 27


def free_memory(at_stake: float) -> float:
    """Return the bytes that a task may count on, if it needs about `at_stake` bytes."""
    return math.inf if at_stake < NEGLIGIBLE_BYTES else available_memory()


def require_memory(n_bytes: float, task: str, cure: str) -> None:
    """Raise a MemoryError, which names the task and the cure, unless `n_bytes` are free."""
    free = free_memory(n_bytes)
    if n_bytes >= free:
        raise _shortage(task, n_bytes, free, cure=cure)


def require_steps(steps: int, bytes_a_step: float) -> None:
    """Raise a MemoryError, which says how many steps would fit, unless all of them do."""
    n_bytes = steps * bytes_a_step
    free = free_memory(n_bytes)
    if n_bytes >= free:
        cure = f"Ask for at most {int(free // bytes_a_step):,} steps."
        raise _shortage(f"steps={steps:,}", n_bytes, free, cure=cure)


def _shortage(task: str, needed: float, free: float, *, cure: str) -> MemoryError:
    return MemoryError(
        f"{task} needs about {_format_bytes(needed)} of memory, but only {_format_bytes(free)} is "
        f"available. {cure}"
    )


def _format_bytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"
