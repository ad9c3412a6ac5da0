"""The model as a probability law: the density of a series, and draws from it."""

import numpy as np
from scipy import linalg

from predvar._data.arrays import row_blocks
from predvar._data.rows import Rows
from predvar._data.subseries import interleaved
from predvar._model.filter import Filter, Filtered, expand
from predvar._model.model import Model
from predvar._model.static import draw_static, static_norm
from predvar._runtime.errors import warn
from predvar._runtime.numerics import EPS
from predvar._runtime.warnings import UnstableModelWarning
from predvar._uses.dynamics import companion
from predvar._uses.predict import run_forward, total, windows_of

_MOST_DOUBLINGS = 60  # By then any modulus that differs from 1 has shown its side.


def log_likelihood(model: Model, rows: Rows) -> float:
    one_step = Filter(model, rows.missing, norm="static")
    n_windows, dynamic, static = total(windows_of(model, rows), one_step, _distances)
    constant = model.covariance.rank * np.log(2 * np.pi) + static_norm(model)[1]
    return float(-(n_windows * constant + dynamic + static) / 2)


def _distances(found: Filtered) -> list:
    # The innovation and the static part are independent, so their distances add.
    return [np.einsum("ij,ij->i", found.innovations, found.innovations), found.norms]


def simulate(model: Model, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw n rows, starting in the stationary distribution if there is one."""
    with np.errstate(over="ignore", invalid="ignore"):
        out = expand(_draw_latent(model, n, rng), model.loadings)
    for rows in row_blocks(out.shape):
        if not np.isfinite(out[rows]).all():
            raise ValueError(
                f"The model is unstable, and a series of {n} rows overflows. Draw fewer rows, or "
                "remove the trend from the data and fit again."
            )
        out[rows] += (
            draw_static(model, rng, rows.stop - rows.start) * model.scale + model.reported_mean
        )
    return out


def _draw_latent(model: Model, n: int, rng: np.random.Generator) -> np.ndarray:
    order = model.order
    dim = model.n_components
    if dim == 0:
        return np.empty((n, 0))
    start_root = _start_root(model)
    shock_root = _square_root(model.innovation_cov)[0]
    subseries = []
    for offset in range(min(model.lag, n)):
        count = len(range(offset, n, model.lag))
        series = np.empty((order + count, dim))
        series[:order] = (start_root @ rng.standard_normal(order * dim)).reshape(-1, dim)[::-1]
        series[order:] = rng.standard_normal((count, dim)) @ shock_root.T
        run_forward(model.coefs, series)
        subseries.append(series[order:])
    return interleaved(subseries)


def _start_root(model: Model) -> np.ndarray:
    """Return a square root of the stationary covariance of [v_(k-1), ..., v_(k-s)]."""
    # The lags of a smooth series are nearly collinear, and powers of its companion matrix lose
    # every digit. In the basis that whitens the training lags it is close to a contraction.
    basis, inverse = _square_root(model.lag_cov)
    power = inverse @ companion(model.coefs) @ basis
    shock = inverse[:, : model.n_components] @ _square_root(model.innovation_cov)[0]
    sums = shock @ shock.T
    # Smith's (1968) doubling: each turn doubles the number of terms in sum_k A^k Q A'^k.
    for _ in range(_MOST_DOUBLINGS):
        sums += power @ sums @ power.T
        power = power @ power
        size_left = np.abs(power).max()
        if size_left < EPS:
            return basis @ _square_root(sums)[0]
        if size_left > 1 / EPS:
            break
    warn(
        "The model is unstable (see roots()), so it has no stationary distribution. The series "
        "starts like the training data and may grow without bound; removing trends before the "
        "fit avoids this.",
        UnstableModelWarning,
    )
    return basis


def _square_root(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return F with F F' = covariance, and its inverse; rounding cannot make either fail."""
    if not covariance.size:
        return covariance, covariance
    scale = np.sqrt(np.diagonal(covariance))
    values, axes = linalg.eigh(covariance / np.outer(scale, scale))
    lengths = np.sqrt(np.maximum(values, EPS * values[-1]))
    # The symmetric root, so that a seed's series does not depend on the signs of eigenvectors.
    return scale[:, None] * (axes * lengths) @ axes.T, (axes / lengths) @ axes.T / scale
