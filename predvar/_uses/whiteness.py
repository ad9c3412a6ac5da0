"""Portmanteau tests of whether the one-step errors are serially uncorrelated.

The statistic is Hosking's (1980) multivariate form, with the weights of Ljung and Box (1978).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from predvar._data.chunks import Chunk
from predvar._data.rows import Rows
from predvar._model import static
from predvar._model.filter import Filter
from predvar._model.model import Model
from predvar._statistics.shape import WINDOWS_PER_CHANNEL
from predvar._uses.predict import total, windows_of

_MOST_DIRECTIONS = 500  # The sums take the square of this number for each row and lag.
_POWER_STEPS = 3  # The loudest static directions need to be found only roughly.
_ROUNDING = 1e-12  # A direction with less of the mean square than this holds no error to test.


@dataclass(frozen=True)
class Portmanteau:
    """A test that some series have no autocorrelation; a small `p_value` says that they do.

    Attributes
    ----------
    statistic : float
    df : int
        The degrees of freedom of its chi-squared distribution.
    p_value : float
    n_series : int
        The number of series tested together.
    """

    statistic: float
    df: int
    p_value: float
    n_series: int


@dataclass(frozen=True)
class WhitenessTest(Portmanteau):
    """The test of the whole one-step error, with those of its two parts.

    Attributes
    ----------
    latent : Portmanteau or None
        Of the latent innovations: a small p-value asks for a higher order.
    static : Portmanteau or None
        Of the static part: a small p-value asks for more latent variables. A part that the model
        does not have is None.
    lags : int
    """

    latent: Portmanteau | None
    static: Portmanteau | None
    lags: int


def whiteness_test(
    model: Model, rows: Rows, lags: int, *, adjusted: bool, held_out: bool
) -> WhitenessTest:
    if lags <= model.order and not held_out:
        raise ValueError(
            f"lags must exceed the order, {model.order}, but is {lags}: the fit has already "
            "removed the autocorrelation up to there."
        )
    rows = windows_of(model, rows)
    if rows.interleaving:
        # The errors of neighbouring rows overlap in time, and would not be independent evidence.
        times = rows.interleaving.first_times
        spans = [(run, a, b) for run, a, b in rows.spans if times[run] % model.lag == 0]
        rows = replace(rows, spans=spans)
    n_windows = int(total(rows, Filter(model, rows.missing), _nothing)[0])
    if n_windows <= max(lags, model.n_components + 1):
        raise ValueError(
            f"{n_windows} one-step errors are too few to test {lags} lags of "
            f"{model.n_components} latent variables. Pass a longer series, or lower lags."
        )
    one_step = Filter(model, extra=_directions(model, n_windows) * model.inverse_scale[:, None])
    reach = model.order + lags
    # A span shorter than the reach still has pairs at the lower lags.
    short = [np.asarray(rows.runs[run][a:b]) for run, a, b in rows.spans if b - a <= reach]
    products = _lagged_products(Chunk(short, reach), one_step, lags)
    if rows.n_windows(reach):
        products += rows.total(reach, _lagged_products, one_step, lags)
    return _test(model, products, adjusted=adjusted, held_out=held_out)


def _nothing(_: object) -> list:
    return []


def _directions(model: Model, n_windows: int) -> np.ndarray:
    """Return (p, k) weights of the static directions to test: all, or else the loudest few."""
    rank = static.static_rank(model)
    # The statistic is chi-squared only with many more rows than directions.
    # Each direction tested costs power, so a test that cannot have them all keeps few.
    count = min(max(math.isqrt(n_windows) // 2, 1), _MOST_DIRECTIONS)
    if rank <= max(count, min(n_windows // WINDOWS_PER_CHANNEL, _MOST_DIRECTIONS)):
        return static.varying_bases(model)[1]
    # Power steps on the static covariance. They see no lag, so they cannot bias the test.
    rows = np.random.default_rng(0).standard_normal((count, model.n_channels))
    for _ in range(_POWER_STEPS):
        rows = model.covariance.multiply(static.static_weights(model, rows))
        rows = np.linalg.qr(static.static_part(model, rows).T)[0].T
    return static.static_weights(model, rows).T


def _lagged_products(chunk: Chunk, one_step: Filter, lags: int) -> np.ndarray:
    """Return sum_k x_k x_(k-h)' for h = 0..lags.

    x is [innovations, static directions, 1], and all zero where a gap hides the error.
    """
    size = len(one_step.weights) + 1
    products = np.zeros((lags + 1, size, size))
    for index, segment in enumerate(chunk.segments):
        counted = chunk.order if chunk.continued and index == 0 else 0
        for found, repeated in one_step.blocks(segment, lags):
            errors = np.c_[found.latent - found.predicted, found.extra, found.whole]
            errors[~found.whole] = 0
            for lag in range(min(lags + 1, len(errors))):
                first = max(repeated, counted, lag)
                products[lag] += errors[first:].T @ errors[first - lag : len(errors) - lag]
    return products


def _test(model: Model, products: np.ndarray, *, adjusted: bool, held_out: bool) -> WhitenessTest:
    from scipy.special import chdtrc

    pairs = products[:, -1, -1]  # The last series is 1 where a row has an error, so these count.
    lags = len(products) - 1
    dim = model.n_components
    if not pairs.all():
        raise ValueError(
            f"No two errors lie {pairs.argmin()} rows apart. Pass longer runs, or lower lags."
        )
    size = products.shape[1] - 1
    centring = np.hstack([np.eye(size), -products[0, :-1, -1:] / pairs[0]])
    covariances = centring @ products @ centring.T / pairs[0]
    weights = pairs[0] ** 2 / pairs[1:] if adjusted else np.full(lags, pairs[0])

    def test(part: slice, n_fitted: int) -> Portmanteau | None:
        block = covariances[:, part, part]
        whitener = _whitener(block[0], np.diagonal(products[0])[:-1][part] / pairs[0])
        n_series = whitener.shape[1]
        df = n_series**2 * lags - (0 if held_out else n_fitted)
        if df <= 0:
            return None
        statistic = float(weights @ np.sum((whitener.T @ block[1:] @ whitener) ** 2, axis=(1, 2)))
        return Portmanteau(statistic, df, float(chdtrc(df, statistic)), n_series)

    n_coefs = model.order * dim * (1 if model.univariate else dim)
    whole = test(slice(None), n_fitted=n_coefs + dim * (size - dim))
    if whole is None:
        raise ValueError(
            "The errors vary in too few directions to be tested. Pass a longer series that is "
            "not constant, or raise lags."
        )
    return WhitenessTest(
        statistic=whole.statistic,
        df=whole.df,
        p_value=whole.p_value,
        n_series=whole.n_series,
        latent=test(slice(dim), n_fitted=n_coefs),
        static=test(slice(dim, None), n_fitted=0),
        lags=lags,
    )


def _whitener(covariance: np.ndarray, mean_squares: np.ndarray) -> np.ndarray:
    """Return W with W' covariance W = I, leaving out directions that hold only rounding."""
    scale = np.sqrt(np.where(mean_squares > 0, mean_squares, 1))
    values, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > _ROUNDING
    return axes[:, kept] / np.sqrt(values[kept]) / scale[:, None]
