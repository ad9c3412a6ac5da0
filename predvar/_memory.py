"""How much memory there is, so that a size that cannot fit is refused before any work."""

from predvar._machine import available_memory

_NEGLIGIBLE = 1 << 27  # bytes; asking the system would cost a smaller fit more than it could save


def fits_in_memory(n_bytes: float) -> bool:
    return n_bytes < _NEGLIGIBLE or n_bytes < available_memory()


def require_memory(n_bytes: float, task: str, cure: str) -> None:
    if not fits_in_memory(n_bytes):
        raise MemoryError(
            f"{task} needs about {_size(n_bytes)} of memory, but only "
            f"{_size(available_memory())} is available. {cure}"
        )


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"
