"""The data route's two passes, for rows that are weighted or not in memory.

Each step of the solver projects the data on its weights, and then multiplies a series by the data
to get the gradient. The core does both itself for plain rows in memory. For all other rows it calls
back into `ProductPasses`.
"""

import numpy as np

from predvar._core.window_products import Windows
from predvar._statistics.products import Products


def adjoint_series(
    windows: Windows, latent: np.ndarray, mix: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Return the series U (n, positions) that turns a sum of lagged covariances into U @ Z.

    That sum is sum_i spread[i].T @ cov(mix @ [v_k, ..., v_(k-s)], z_(k-i)), where `latent` is v
    (l, positions), `mix` is (m, (s + 1) l), and `spread` is (lags, m, n).
    """
    first = windows.first
    last = windows.last
    lagged = np.vstack([latent[:, first - lag : last - lag] for lag in range(windows.order + 1)])
    mixed = mix @ lagged
    mixed *= windows.weights[first:last] / windows.total
    series = np.zeros((spread.shape[2], latent.shape[1]))
    for lag, coefs in enumerate(spread):
        series[:, first - lag : last - lag] += coefs.T @ mixed
    return series


class ProductPasses:
    """What the core's `CalledPasses` calls. Weights and results are in the channels' own units."""

    latent: np.ndarray  # (l, positions), of the last projection

    def __init__(self, products: Products, windows: Windows) -> None:
        self.products = products
        self.windows = windows

    def project(self, weights: np.ndarray) -> np.ndarray:
        """Keep the latent series of weights (l, p), and return its lagged covariance."""
        self.latent = self.products.multiply(weights * self.products.standard.scale)
        return self.windows.products(self.latent, self.latent) / self.windows.total

    def adjoint_product(self, mix: np.ndarray, spread: np.ndarray, n_results: int) -> np.ndarray:
        """Return the sum that `adjoint_series` describes, as (n_results, p).

        The core passes `spread` as (m, lags * n_results).
        """
        by_lag = spread.reshape(len(spread), -1, n_results).swapaxes(0, 1)
        series = adjoint_series(self.windows, self.latent, mix, by_lag)
        return self.products.adjoint(series) * self.products.standard.scale
