"""Simulated series whose true dynamic subspace is known."""

from typing import NamedTuple

import numpy as np

from predvar._data.arrays import row_blocks
from predvar._runtime.arguments import check_count

Seed = int | np.random.Generator | None

_WARM_UP = 500  # These rows are drawn and dropped, so that a series starts in its steady state.
_LOUD_FACTORS = 30  # These factors of white noise are more than a PCA would usually keep.
_BURIED_SCALE = 0.3  # The latent variables' standard deviation, beside those factors' 1.


class Planted(NamedTuple):
    """`data` of shape (rows, channels), and its true `loadings` (channels, n_components)."""

    data: np.ndarray
    loadings: np.ndarray


class Lorenz(NamedTuple):
    """`data` (rows, 6), the true `loadings` (6, 3) and the `latent` trajectory (rows, 3)."""

    data: np.ndarray
    loadings: np.ndarray
    latent: np.ndarray


def lorenz(rows: int = 10_000, seed: Seed = 0, *, noise_seed: Seed = None) -> Lorenz:
    """Draw the paper's Lorenz study: three chaotic latent variables in six noisy channels.

    The trajectory has the classical parameters (10, 28, 8/3) and a time step of 0.01. Three
    Gaussian noises have the variances of its coordinates. Each trio enters through its own random
    orthonormal loadings, which are oblique to those of the other.

    Parameters
    ----------
    rows : int, default 10000
        The paper trains on the first 7000 of 10000.
    seed : int, numpy.random.Generator or None, default 0
        Fixes the loadings and the noise. The trajectory is always the same.
    noise_seed : int, numpy.random.Generator or None
        If given, it draws the noise, so that runs can share their loadings.

    Returns
    -------
    Lorenz
        The named tuple (`data`, `loadings`, `latent`).

    Examples
    --------
    >>> from predvar import datasets
    >>> Y, P, V = datasets.lorenz()
    >>> Y.shape, P.shape, V.shape
    ((10000, 6), (6, 3), (10000, 3))
    """
    rows = check_count("rows", rows, least=2)
    rng = np.random.default_rng(seed)
    loadings, static_loadings = np.linalg.qr(rng.standard_normal((2, 6, 3)))[0]
    latent = _lorenz_trajectory(_WARM_UP + rows, 0.01)[_WARM_UP:]
    if noise_seed is not None:
        rng = np.random.default_rng(noise_seed)
    noise = rng.standard_normal((rows, 3)) * latent.std(axis=0)
    return Lorenz(latent @ loadings.T + noise @ static_loadings.T, loadings, latent)


def planted(rows: int, channels: int, n_components: int, order: int, seed: Seed = 0) -> Planted:
    """Draw from a PredVAR model whose latent variables are independent damped oscillations.

    Each has variance 1 and standard normal loadings. Static noise fills the other
    `channels - n_components` directions, and has a variance of about 1 in each channel.

    Parameters
    ----------
    rows, channels, n_components, order : int
        At order 1 the latent variables decay without oscillating. Lags past the second are weak.
    seed : int, numpy.random.Generator or None, default 0
        Fixes the draw.

    Returns
    -------
    Planted
        The named pair (`data`, `loadings`).

    Examples
    --------
    >>> from predvar import datasets
    >>> Y, P = datasets.planted(2000, 50, n_components=5, order=2)
    >>> Y.shape, P.shape
    ((2000, 50), (50, 5))
    """
    rng, latent, loadings = _dynamics(rows, channels, n_components, order, seed)
    n_static = channels - n_components
    noise = rng.standard_normal((rows, n_static))
    data = latent @ loadings.T
    for first in range(0, channels, 256):  # the static loadings are nearly channels x channels
        block = data[:, first : first + 256]
        block += noise @ rng.normal(0, channels**-0.5, (n_static, block.shape[1]))
    return Planted(data, loadings)


def buried(rows: int, channels: int, n_components: int, order: int, seed: Seed = 0) -> Planted:
    """Draw weak dynamics that principal components miss.

    The latent variables of `planted`, scaled by 0.3, lie under 30 serially independent factors of
    variance 1 and under white noise of variance 1 in each channel.

    Parameters
    ----------
    rows, channels, n_components, order : int
        The shape of the series, the number of latent variables, and their order.
    seed : int, numpy.random.Generator or None, default 0
        Fixes the draw.

    Returns
    -------
    Planted
        The named pair (`data`, `loadings`).

    Examples
    --------
    >>> from predvar import datasets
    >>> Y, P = datasets.buried(500, 2000, n_components=3, order=2)
    >>> Y.shape, P.shape
    ((500, 2000), (2000, 3))
    """
    rng, latent, loadings = _dynamics(rows, channels, n_components, order, seed)
    sources = np.hstack([_BURIED_SCALE * latent, rng.standard_normal((rows, _LOUD_FACTORS))])
    mixing = np.vstack([loadings.T, rng.standard_normal((_LOUD_FACTORS, channels))])
    data = rng.standard_normal((rows, channels))
    for block in row_blocks(data.shape):
        data[block] += sources[block] @ mixing
    return Planted(data, loadings)


def _dynamics(
    rows: int, channels: int, dim: int, order: int, seed: Seed
) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
    """Return the generator, a latent series of unit variance, and loadings."""
    from scipy.signal import lfilter

    rows = check_count("rows", rows, least=2)
    for name, count in (("channels", channels), ("n_components", dim), ("order", order)):
        check_count(name, count)
    if dim > channels:
        raise ValueError(f"n_components is {dim}, but must be at most channels, {channels}.")
    rng = np.random.default_rng(seed)
    latent = np.empty((rows, dim))
    for i in range(dim):
        radius, angle = rng.uniform([0.6, 0.05], [0.97, 1.0])
        polynomial = [1, -radius] if order == 1 else [1, -2 * radius * np.cos(angle), radius**2]
        series = lfilter([1], polynomial, rng.standard_normal(_WARM_UP + rows))
        for pole in rng.uniform(-0.4, 0.4, max(order - 2, 0)):
            series = lfilter([1], [1, -pole], series)
        latent[:, i] = series[_WARM_UP:] / series[_WARM_UP:].std()
    return rng, latent, rng.standard_normal((channels, dim))


def _lorenz_trajectory(rows: int, step: float) -> np.ndarray:
    """Integrate by Runge-Kutta steps of fixed size, so that no library's version can change it."""

    def slope(point: list[float], towards: list[float], time: float) -> list[float]:
        x, y, z = (start + time * rate for start, rate in zip(point, towards, strict=True))
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    trajectory = np.empty((rows, 3))
    point = [-8.0, 7.0, 27.0]
    for row in trajectory:
        first = slope(point, point, 0)
        second = slope(point, first, step / 2)
        third = slope(point, second, step / 2)
        fourth = slope(point, third, step)
        stages = zip(point, first, second, third, fourth, strict=True)
        point = [start + step / 6 * (a + 2 * b + 2 * c + d) for start, a, b, c, d in stages]
        row[:] = point
    return trajectory
