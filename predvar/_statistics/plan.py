"""The cost model: which route and which start suit a problem. Costs are in flops."""

from typing import NamedTuple

from predvar._memory import available_memory, fits_in_memory
from predvar._statistics.sources import Rows

FEW_CHANNELS = 64  # up to here the moments are always formed, and kept for partial_fit
_USUAL_STEPS = 14  # of the start and the solver together
_SMALL_LATENT = 1 << 28  # bytes of latent series that never count against the data route


class Shape(NamedTuple):
    n_windows: int
    n_channels: int
    n_components: int
    order: int

    @property
    def moment_bytes(self) -> int:
        """The raw and the white moments, and what the paper's start makes of them."""
        return 8 * self.n_channels**2 * (3 * (self.order + 1) ** 2 + 2)

    @property
    def latent_bytes(self) -> int:
        return 8 * self.n_windows * (self.n_components * 4 // 3 + 4)

    @property
    def data_bytes(self) -> int:
        return 8 * 4 * self.n_channels**2 + self.latent_bytes

    @property
    def lag_cost(self) -> float:
        """What the moment route spends, beyond the Gram matrix, before its first step."""
        n, p, _, s = self
        return 2 * s * n * p**2 + 2 * (s + 1) * (s + 2) * p**3

    @property
    def moment_step(self) -> float:
        _, p, k, s = self
        return 2 * ((s + 1) * p) ** 2 * max(k, 4)

    @property
    def data_step(self) -> float:
        n, p, k, s = self
        return 4 * (n + p) * p * max(k, 4) + 6 * (s + 1) * n * k**2

    @property
    def steps_to_break_even(self) -> float:
        """After this many steps on the data, the moments would have been cheaper."""
        saving = self.data_step - self.moment_step
        return self.lag_cost / saving if saving > 0 else float("inf")


def wants_moments(shape: Shape, n_solves: int, rows: Rows) -> bool:
    """Choose between the moment route and the data route, for data that allows both."""
    if not fits_in_memory(shape.moment_bytes):
        return False
    if shape.n_channels <= FEW_CHANNELS or shape.steps_to_break_even < n_solves * _USUAL_STEPS:
        return True
    # The latent series may add an eighth to data in memory, but must not grow with a file.
    input_bytes = 8 * shape.n_windows * shape.n_channels
    room = max(shape.moment_bytes, _SMALL_LATENT, 0 if rows.is_mapped else input_bytes / 8)
    if shape.latent_bytes > room or not fits_in_memory(shape.data_bytes):
        return True
    # A file too large to stay cached is read once, not once a step.
    return rows.is_mapped and input_bytes > available_memory() / 2


def automatic_start(shape: Shape) -> str:
    """The paper's start where it is cheap and well posed.

    It depends on the sizes alone, so that a stream and an array start alike.
    """
    cheap = shape.n_channels <= FEW_CHANNELS or shape.steps_to_break_even < _USUAL_STEPS
    well_posed = 2 * shape.order * shape.n_channels <= shape.n_windows
    return "box-tiao" if cheap and well_posed else "subspace"


def highest_order(n_channels: int) -> int:
    """Where the automatic search for an order stops; a stream keeps its moments up to here."""
    return 32 if n_channels <= 32 else 16 if n_channels <= 128 else 8 if n_channels <= 512 else 4
