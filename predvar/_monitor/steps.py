"""Latent variables that move in steps: held analysers, set points, and what follows them.

Such an innovation is all but zero in most rows and huge in a few, which would decide the limit
and hide every other fault. So it is measured against a usual step. As the past then tells little
of whether the value is normal, its level is watched too, unless that wanders.
"""

import numpy as np

# A value held for k rows has innovations of kurtosis about 3 k, where a Gaussian has 3.
_LEAST_KURTOSIS = 9
# An outlier is as rare in the level as in the innovation, but a step lasts.
_LEAST_CONTRAST = 4
_LEAST_STEPS = 10  # one brief excursion would pass for a level that always returns
_LEAST_LEVELS = 21  # Dickey and Fuller's critical value at 1%, with a mean


def find_steps(latent: np.ndarray, innovations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `jumps` and `levels` of a System, each (l, m), from (n, l) training rows."""
    known = np.isfinite(innovations).all(axis=1)
    latent = latent[known]
    innovations = innovations[known]
    n, size = latent.shape
    if n <= size or not size:
        return np.empty((size, 0)), np.empty((size, 0))
    variances, axes = np.linalg.eigh(innovations.T @ innovations / n)
    roots = np.sqrt(np.maximum(variances, np.finfo(float).eps))
    white = innovations @ (axes / roots)
    # Fourth-order blind identification (Cardoso, 1989): a Gaussian direction gives size + 2.
    fourth, rotation = np.linalg.eigh(white.T * np.sum(white**2, axis=1) @ white / n)
    weights = axes / roots @ rotation
    latent = latent - latent.mean(axis=0)
    least = np.maximum(_LEAST_KURTOSIS, _LEAST_CONTRAST * _kurtosis(latent @ weights))
    steps = _kurtosis(white @ rotation) > least
    periods = np.maximum(fourth[steps] - size - 2, 0) / 3  # rows a step, and so its variance
    jumps = axes * roots @ rotation[:, steps] * np.sqrt(periods)

    # Levels of variance w, with unit innovations, are worth n / 2w independent ones. That is also
    # Dickey and Fuller's n (1 - rho), so fewer than their critical value may be a random walk.
    levels = latent @ weights[:, steps]
    spread, mix = np.linalg.eigh(levels.T @ levels / n)
    trust = np.sqrt(np.maximum(1 - (_LEAST_LEVELS * 2 * spread / n) ** 2, 0))
    trust *= periods @ mix**2 < n / _LEAST_STEPS
    return jumps, np.ascontiguousarray(weights[:, steps] @ mix * trust / np.sqrt(spread))


def _kurtosis(values: np.ndarray) -> np.ndarray:
    squares = values**2
    return np.mean(squares**2, axis=0) / np.maximum(squares.mean(axis=0) ** 2, np.finfo(float).tiny)
