"""Intervals by the circular block bootstrap (Politis and Romano, 1992).

Blocks of windows are resampled (`_statistics/resampling.py`), each resample is refitted
(`bootstrap_refits.py`), and here the bias and the spread of the refits become Student intervals.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._fit.refit import as_fitted
from predvar._model.model import Model
from predvar._runtime.errors import warn
from predvar._runtime.warnings import (
    LostResamplesWarning,
    MixedVariablesWarning,
    UnconvergedRefitsWarning,
)
from predvar._statistics.resampling import Blocks
from predvar._uses.bootstrap_refits import RefitSums, fisher_z, refit_resamples, training_sample
from predvar._uses.dynamics import roots
from predvar._uses.inference import Intervals

# A block spans this many times the memory of the slowest mode. Its two ends then cut off about
# one part in this many of the variance.
_MEMORIES_PER_BLOCK = 8
_FEWEST_BLOCKS = 8  # The spread of fewer blocks says too little, however long the memory.
# Two variables count as mixed from this mean squared correlation in the resamples. It is that of
# predictabilities three standard errors apart, which a true tie shows once in a hundred.
_MIXED = 0.03
_MOST_RESAMPLES = 1_000_000  # This is a thousand times what an interval needs.
_REFIT_TOLERANCE = 0.003  # A refit stops within this share of the sampling error, 1 / sqrt(N).
_UNCONVERGED_SHARE = 0.1  # Fewer refits than this that did not converge deserve no warning.
# A variance from overlapping blocks has 3/2 of the degrees of freedom that disjoint ones give.
_FREEDOM_PER_BLOCK = 1.5


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Standard errors and intervals that include the uncertainty of the latent variables.

    An interval allows for the fit's bias, so it need not be symmetric.

    Attributes
    ----------
    coefs : Intervals of shape (order, n_components, n_components)
    loadings : Intervals of shape (n_channels, n_components)
    predictability : Intervals of shape (n_components,)
    level : float
        The nominal coverage of each interval.
    n_resamples, block_length : int
        The resamples that could be fitted, and the windows in a block.
    too_close : tuple of (int, int)
        The positions of latent variables that the resamples mix. Their intervals may not hold.
    """

    coefs: Intervals
    loadings: Intervals
    predictability: Intervals
    level: float
    n_resamples: int
    block_length: int
    too_close: tuple[tuple[int, int], ...]


class _Errors(NamedTuple):
    """For some parameters: the standard error, and the way from the value to each end."""

    std_error: np.ndarray
    down: np.ndarray  # never positive
    up: np.ndarray  # never negative


def bootstrap(
    model: Model,
    rows: Rows,
    settings: Settings,
    *,
    n_resamples: int,
    level: float,
    rng: np.random.Generator,
    block_length: int | None,
) -> Bootstrap:
    if not model.n_components:
        raise ValueError("The fit found no dynamics, so there is nothing to give intervals for.")
    n_windows = min(model.n_effective or np.inf, model.n_windows)
    _check_counts(n_windows, n_resamples, block_length)

    own_settings = settings._replace(progress=False)
    settings = _refit_settings(own_settings, model, n_windows)
    rows, fit = training_sample(rows, model, refit_settings=settings, own_settings=own_settings)
    block_length = block_length or _block_length(model, n_windows)
    blocks = Blocks(rows, model.order, block_length, settings.half_life)
    counts = np.array([blocks.draw(rng) for _ in range(n_resamples)], dtype=np.int16)
    sums = refit_resamples(model, blocks, counts, settings=settings, fit=fit)
    _report_lost(n_resamples, sums.n_fitted, sums.n_unconverged)

    errors = np.array(_errors(sums, block_share=blocks.length / n_windows, level=level))
    ends = [model.coefs.size, -model.n_components]
    of_coefs, of_loadings, of_fisher_z = np.split(errors, ends, axis=1)
    units = np.repeat(model.scale, model.n_components)
    return Bootstrap(
        coefs=_intervals(model.coefs, _Errors._make(of_coefs)),
        loadings=_intervals(model.loadings, _Errors._make(of_loadings * units)),
        predictability=_predictability_intervals(model, _Errors._make(of_fisher_z)),
        level=level,
        n_resamples=sums.n_fitted,
        block_length=round(blocks.length),
        too_close=_report_mixing(sums.mixing / sums.n_fitted, model.predictability),
    )


def _check_counts(n_windows: float, n_resamples: int, block_length: int | None) -> None:
    if block_length is not None and block_length > n_windows / 2:
        raise ValueError(
            f"block_length is {block_length}, but must be at most half of the {n_windows:.0f} "
            "windows."
        )
    if n_resamples > _MOST_RESAMPLES:
        raise ValueError(
            f"n_resamples is {n_resamples:,}, but may be at most {_MOST_RESAMPLES:,}. "
            "A few hundred are enough."
        )


def _refit_settings(settings: Settings, model: Model, n_windows: float) -> Settings:
    """Each refit starts from the model. Its static covariance is not used, so one factor serves."""
    start = model.weights if settings.iteration in ("ml", "em", "lavar") else settings.start
    settings = as_fitted(settings, model, start=start, n_factors=1)
    return settings._replace(tol=max(settings.tol or 0, _REFIT_TOLERANCE / np.sqrt(n_windows)))


def _block_length(model: Model, n_windows: float) -> int:
    """Return sqrt(N) windows, or more where the slowest mode remembers longer."""
    largest_root = roots(model.coefs).modulus.max()
    memory = model.lag / max(1 - largest_root**2, 1e-9)
    wanted = max(np.sqrt(n_windows), _MEMORIES_PER_BLOCK * memory)
    return max(round(min(wanted, n_windows / _FEWEST_BLOCKS)), 1)


def _errors(sums: RefitSums, *, block_share: float, level: float) -> _Errors:
    """`block_share` is the share of all the windows that one block holds."""
    from scipy.special import stdtrit

    bias = sums.changes / sums.n_fitted
    variance = np.maximum(sums.squared_changes - sums.changes * bias, 0) / (sums.n_fitted - 1)
    # The blocks vary about their own mean, which hides this share of the variance.
    std_error = np.sqrt(variance / (1 - min(block_share, 0.5)))
    # The variance is itself uncertain, for want both of blocks and of resamples.
    block_freedom = _FREEDOM_PER_BLOCK / block_share - 1
    freedom = 1 / (1 / block_freedom + 1 / (sums.n_fitted - 1))
    margin = std_error * stdtrit(freedom, (1 + level) / 2)
    # An interval is moved against the bias, but always holds the fitted value.
    return _Errors(std_error, down=np.minimum(-bias - margin, 0), up=np.maximum(margin - bias, 0))


def _intervals(value: np.ndarray, errors: _Errors) -> Intervals:
    return Intervals(
        value=value.copy(),
        std_error=errors.std_error.reshape(value.shape),
        lower=value + errors.down.reshape(value.shape),
        upper=value + errors.up.reshape(value.shape),
    )


def _predictability_intervals(model: Model, of_fisher_z: _Errors) -> Intervals:
    """Map errors on Fisher's scale back to that of the predictability, tanh(z)^2."""
    value = model.predictability
    z = fisher_z(model)

    def mapped(way: np.ndarray) -> np.ndarray:
        change = np.tanh(np.maximum(z + way, 0)) ** 2 - np.tanh(z) ** 2
        return np.clip(value + change, 0, 1) - value

    slope = 2 * np.tanh(z) * (1 - value)
    std_error = slope * of_fisher_z.std_error
    return _intervals(value, _Errors(std_error, mapped(of_fisher_z.down), mapped(of_fisher_z.up)))


def _report_lost(n_resamples: int, n_fitted: int, n_unconverged: int) -> None:
    lost = (
        f"{n_resamples - n_fitted} of {n_resamples} resamples could not be fitted: they have too "
        "few windows, or too low a rank, for the size."
    )
    if 2 * n_fitted < n_resamples:
        raise ValueError(f"{lost} Fit more rows, or a smaller size.")
    if n_fitted < n_resamples:
        warn(
            f"{lost} The intervals rest on the others, and may be too narrow.", LostResamplesWarning
        )
    if n_unconverged > _UNCONVERGED_SHARE * n_fitted:
        warn(
            f"{n_unconverged} of {n_fitted} refits did not converge, so the intervals are rough. "
            "Use PredVAR(solver='ml'), or raise max_iter.",
            UnconvergedRefitsWarning,
        )


def _report_mixing(mixing: np.ndarray, predictability: np.ndarray) -> tuple[tuple[int, int], ...]:
    mixed = np.triu(mixing + mixing.T, 1) > 2 * _MIXED
    pairs = tuple((a, b) for a, b in np.argwhere(mixed).tolist())
    if pairs:
        named = "; ".join(
            f"v{a + 1} and v{b + 1} (predictability {predictability[a]:.3f} and "
            f"{predictability[b]:.3f})"
            for a, b in pairs[:5]
        )
        if len(pairs) > 5:
            named += f"; and {len(pairs) - 5} more pairs"
        warn(
            f"Some latent variables are too close to tell apart: {named}. The resamples mix them, "
            "so the intervals of their loadings and coefficients may not hold. Read each pair as "
            "one plane, or fit more rows.",
            MixedVariablesWarning,
        )
    return pairs
