"""What memory may be taken, so that a size that cannot fit is refused before any work."""

from predvar._runtime.machine import available_memory

CHUNK_CELLS = 1 << 19  # of rows read or made at a time: 4 MB, beside which the bookkeeping is cheap
SPARE_BYTES = 1 << 26  # of scratch that buys speed; a fit may take this, however small its data
NEGLIGIBLE_BYTES = 1 << 27  # asking the system would cost a smaller task more than it could save


def free_memory(at_stake: float) -> float:
    """Return the bytes that a task of about this many may count on."""
    return float("inf") if at_stake < NEGLIGIBLE_BYTES else available_memory()


def require_memory(n_bytes: float, task: str, cure: str) -> None:
    if n_bytes >= (free := free_memory(n_bytes)):
        raise MemoryError(
            f"{task} needs about {_size(n_bytes)} of memory, but only {_size(free)} is "
            f"available. {cure}"
        )


def require_steps(steps: int, bytes_a_step: float) -> None:
    """Refuse a result that could not be held, before any of it is computed."""
    n_bytes = steps * bytes_a_step
    if n_bytes >= (free := free_memory(n_bytes)):
        raise MemoryError(
            f"steps={steps:,} needs about {_size(n_bytes)} of memory, but only {_size(free)} is "
            f"available. Ask for at most {int(free // bytes_a_step):,} steps."
        )


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"
