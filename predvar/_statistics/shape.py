"""The sizes of a problem, and what its statistics cost in memory and in floating-point operations.

`_fit/plan.py` chooses a route from these figures alone, before any row is read.
"""

import math
from typing import NamedTuple

from predvar._data.settings import Settings
from predvar._runtime.memory import NEGLIGIBLE_BYTES
from predvar._runtime.threads import pass_width

# Up to this many channels, the moments are small enough for a fitted estimator to keep.
FEW_CHANNELS = 64
# With fewer windows for each channel than this, whitening overfits unless it is shrunk.
WINDOWS_PER_CHANNEL = 10
# A sketch has this many axes. On eighteen cuts of real data, that chose shrinkages as good as
# those that exact fits chose.
SKETCH_AXES = 48
# Up to this size, a matrix's whole spectrum costs little more than a sketch of it.
WHOLE_SPECTRUM = 3 * SKETCH_AXES

# A thread takes at least this many channels at a time, since fewer would read memory slowly.
_NARROWEST_BAND = 64
# It takes at most this many, since more would push their weights out of the cache.
_WIDEST_BAND = 1024
# A cache line holds this many float32 values.
_CACHE_LINE_VALUES = 16
# Setting up the block Fourier transform of the lags costs as much as summing this many windows.
_TRANSFORM_SETUP_WINDOWS = 1000


def moment_bytes(n_channels: int, order: int) -> int:
    """Return the memory of the raw moments, the whitened ones, and the solver's start from them."""
    return 8 * n_channels**2 * (3 * (order + 1) ** 2 + 2)


def _windows_worth_moments(n_channels: int, order: int) -> int:
    """Return how many rows take as much memory as the moments; 0 if those are small anyway."""
    n_bytes = moment_bytes(n_channels, order)
    if n_bytes <= NEGLIGIBLE_BYTES:
        return 0
    return n_bytes // (8 * n_channels)


class Shape(NamedTuple):
    """The four sizes of a fit."""

    n_windows: int
    n_channels: int
    n_components: int
    order: int

    @property
    def is_wide(self) -> bool:
        """Whether there are so few windows for the channels that the fit needs shrinkage."""
        return self.n_windows < WINDOWS_PER_CHANNEL * self.n_channels

    @property
    def moment_bytes(self) -> int:
        """The memory of a fit by the moment route."""
        return moment_bytes(self.n_channels, self.order)

    @property
    def has_smaller_rows(self) -> bool:
        """Whether the moments are large, and the rows would take less memory."""
        return self.n_windows < _windows_worth_moments(self.n_channels, self.order)

    @property
    def latent_bytes(self) -> int:
        """The memory of the latent series, with the padding that a pass gives them."""
        return 8 * self.n_windows * (self.n_components * 4 // 3 + 4)

    @property
    def data_bytes(self) -> int:
        """The memory of a fit by the data route, beside the rows themselves."""
        n_lagged = (self.order + 1) * self.n_components
        return 8 * 4 * (self.n_channels**2 + n_lagged**2) + self.latent_bytes

    @property
    def moment_step(self) -> float:
        """The operations in one step of the solver on the moments."""
        return 2 * ((self.order + 1) * self.n_channels) ** 2 * pass_width(self.n_components)

    @property
    def steps_to_break_even(self) -> float:
        """The number of steps on the data after which the moments would have been cheaper."""
        n, p, k, order = self
        data_step = 4 * (n + p) * p * pass_width(k) + 6 * (order + 1) * n * k**2
        saving_per_step = data_step - self.moment_step
        if saving_per_step <= 0:
            return math.inf
        # The cost of summing the lags, in Gram matrices: one by one, or by a block transform.
        directly = 2 * order
        by_transform = (1 + order / 4) * (1 + _TRANSFORM_SETUP_WINDOWS / n)
        summing = min(directly, by_transform) * n * p**2
        whitening = 2 * (order + 1) * (order + 2) * p**3
        return (summing + whitening) / saving_per_step


class Sketching(NamedTuple):
    """How to find the leading principal axes."""

    n_axes: int
    power_steps: int  # of subspace iteration
    dense: bool = False  # multiply by the channels' correlation matrix, which the model then keeps
    by_rows: bool = False  # write each axis as a combination of the rows
    row_gram: bool = False  # multiply by the rows' Gram matrix, where blocks hold whole columns
    rough: bool = False  # the fit needs so few digits that the arithmetic may be float32
    n_kept: int = 0  # how many of the axes replace the channels, under `max_rank`


def band_width(n_channels: int, n_parts: int) -> int:
    """Return the channels in each of the bands that this many parts share evenly."""
    bands_per_part = math.ceil(n_channels / (n_parts * _WIDEST_BAND))
    width = math.ceil(n_channels / (n_parts * bands_per_part))
    n_cache_lines = math.ceil(width / _CACHE_LINE_VALUES)
    return max(n_cache_lines * _CACHE_LINE_VALUES, _NARROWEST_BAND)


def highest_order(n_channels: int) -> int:
    """Return the order at which the automatic search stops, and up to which a stream sums.

    The moments grow as (order * n_channels)^2, so more channels get fewer lags.
    """
    if n_channels <= 32:
        return 32
    if n_channels <= 128:
        return 16
    if n_channels <= 512:
        return 8
    return 4


def windows_to_keep(n_channels: int, settings: Settings) -> int:
    """Return up to how many windows a stream, or a fit that forgets, works on the rows themselves.

    It does so while some rows may have to be held out, or while they are smaller than the moments.
    """
    order = settings.order or highest_order(n_channels)
    for_memory = _windows_worth_moments(n_channels, order)
    has_choices = None in (settings.shrinkage, settings.order, settings.n_components)
    if n_channels > FEW_CHANNELS or (has_choices and not settings.half_life):
        return max(for_memory, WINDOWS_PER_CHANNEL * n_channels)
    if settings.half_life:
        return for_memory
    return max(for_memory, n_channels)
