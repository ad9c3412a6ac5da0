"""The sizes of a problem, and what its statistics cost in memory and in flops."""

import math
from typing import NamedTuple

from predvar._data.settings import Settings
from predvar._runtime.memory import NEGLIGIBLE_BYTES
from predvar._runtime.threads import pass_width

FEW_CHANNELS = 64  # up to here the moments are small enough to keep
WINDOWS_A_CHANNEL = 10  # from here on, whitening needs no shrinkage
SKETCH_AXES = 48  # chose shrinkages as good as exact fits did, on eighteen cuts of real data
WHOLE_SPECTRUM = 3 * SKETCH_AXES  # rows of a matrix, up to which that costs little more
_NARROWEST_BAND = 64  # channels that a thread takes at a time; fewer would read memory slowly
_WIDEST_BAND = 1024  # and more would push the band's weights out of the cache


class Shape(NamedTuple):
    n_windows: int
    n_channels: int
    n_components: int
    order: int

    @property
    def is_wide(self) -> bool:
        return self.n_windows < WINDOWS_A_CHANNEL * self.n_channels

    @property
    def moment_bytes(self) -> int:
        """The raw and the white moments, and what the paper's start makes of them."""
        return 8 * self.n_channels**2 * (3 * (self.order + 1) ** 2 + 2)

    @property
    def windows_worth_moments(self) -> int:
        """Fewer windows take less room than their moments; 0 if those are small anyway."""
        is_small = self.moment_bytes <= NEGLIGIBLE_BYTES
        return 0 if is_small else self.moment_bytes // (8 * self.n_channels)

    @property
    def has_smaller_rows(self) -> bool:
        return self.n_windows < self.windows_worth_moments

    @property
    def latent_bytes(self) -> int:
        return 8 * self.n_windows * (self.n_components * 4 // 3 + 4)

    @property
    def data_bytes(self) -> int:
        n_lagged = (self.order + 1) * self.n_components
        return 8 * 4 * (self.n_channels**2 + n_lagged**2) + self.latent_bytes

    @property
    def moment_step(self) -> float:
        _, p, k, s = self
        return 2 * ((s + 1) * p) ** 2 * pass_width(k)

    @property
    def steps_to_break_even(self) -> float:
        """After this many steps on the data, the moments would have been cheaper."""
        n, p, k, s = self
        saving = 4 * (n + p) * p * pass_width(k) + 6 * (s + 1) * n * k**2 - self.moment_step
        # The lags cost two Gram matrices each, or all together 1 + s / 4 by a block transform.
        n_grams = min(2 * s, (1 + s / 4) * (1 + 1000 / n))
        lags = n_grams * n * p**2 + 2 * (s + 1) * (s + 2) * p**3
        return lags / saving if saving > 0 else float("inf")


class Sketching(NamedTuple):
    """How to find leading principal axes."""

    n_axes: int
    power_steps: int
    dense: bool = False  # multiply by the channels' Gram matrix, which the model then keeps
    by_rows: bool = False  # write each axis as a combination of the rows
    row_gram: bool = False  # and multiply by their Gram matrix, where blocks hold whole columns
    rough: bool = False  # the fit needs so few digits that float32 data may be multiplied as it is
    n_kept: int = 0  # of the axes, where they replace the channels


def band_width(n_channels: int, n_parts: int) -> int:
    """Return the channels in each of the bands that this many parts share evenly."""
    bands_a_part = math.ceil(n_channels / (n_parts * _WIDEST_BAND))
    width = math.ceil(n_channels / (n_parts * bands_a_part))
    return max(width + -width % 16, _NARROWEST_BAND)  # whole cache lines, also of float32


def highest_order(n_channels: int) -> int:
    """Where the automatic search for an order stops; a stream keeps its moments up to here."""
    return 32 if n_channels <= 32 else 16 if n_channels <= 128 else 8 if n_channels <= 512 else 4


def windows_to_keep(n_channels: int, settings: Settings) -> int:
    """Return up to how many windows a stream, or a fit that forgets, works on the rows.

    That is while some may have to be held out, or they are cheaper than their moments.
    """
    order = settings.order or highest_order(n_channels)
    smaller = Shape(0, n_channels, 1, order).windows_worth_moments
    chooses = None in (settings.shrinkage, settings.order, settings.n_components)
    if n_channels > FEW_CHANNELS or (chooses and not settings.half_life):
        return max(smaller, WINDOWS_A_CHANNEL * n_channels)
    return max(smaller, 0 if settings.half_life else n_channels)
