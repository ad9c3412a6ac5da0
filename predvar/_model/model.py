"""What every method returns: the model's parameters and a report of how they were found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from predvar._model.covariance import Covariance
from predvar._model.gap_model import GapModel
from predvar._model.reports import HeldOut, SizeSelection
from predvar._runtime.numerics import reciprocal

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Model:
    """y - mean = P v + static noise, v = R'(y - mean), v_k = sum_j B_j v_(k-j) + eps_k.

    Always R'P = I and cov(v) = I. A model with no dynamics has l = s = 0.
    """

    mean: np.ndarray  # (p,)
    scale: np.ndarray  # (p,) standard deviations; 0 marks a constant channel
    loadings: np.ndarray  # P (p, l), in the user's units
    weights: np.ndarray  # R (p, l), in the user's units
    coefs: np.ndarray  # B_j (s, l, l)
    innovation_cov: np.ndarray  # Sigma_eps (l, l), positive definite; diagonal but for DiCCA
    lag_cov: np.ndarray  # (s l, s l): the covariance of [v_(k-1), ..., v_(k-s)]
    covariance: Covariance
    n_windows: int
    lag: int = 1  # the rows in one step of the VAR: B_j weighs the row j * lag rows earlier
    univariate: bool = False  # each latent variable was regressed on its own past alone (DiCCA)
    held_out: HeldOut | None = None
    n_effective: float | None = None  # what the windows are worth, if older ones count for less
    gap_model: GapModel | None = None  # made by a fit with missing="fill"
    unobserved: tuple[int, ...] = ()  # channels without a single cell; their mean and scale are 0
    # How the search went.
    n_iter: int = 0
    converged: bool = True
    shrinkage: float = 0.0
    shrink_to: str | np.ndarray = "variance"
    selection: SizeSelection | None = None

    @property
    def n_channels(self) -> int:
        return self.loadings.shape[0]

    @property
    def n_components(self) -> int:
        return self.loadings.shape[1]

    @property
    def order(self) -> int:
        return self.coefs.shape[0]

    @property
    def reach(self) -> int:
        """How many rows back the oldest lag lies."""
        return self.order * self.lag

    @property
    def predictability(self) -> np.ndarray:
        return 1 - np.diagonal(self.innovation_cov)

    @property
    def explained_variance_ratio(self) -> np.ndarray:
        return np.sum(self.standard_loadings**2, axis=0) / max(np.count_nonzero(self.scale), 1)

    @property
    def objective(self) -> float:
        return float(np.linalg.slogdet(self.innovation_cov)[1])

    @property
    def dynamics(self) -> dict[str, Any]:
        """The latent variables and their VAR, as `replace` takes them."""
        names = "loadings", "weights", "coefs", "innovation_cov", "lag_cov"
        return {name: getattr(self, name) for name in names}

    def leading(self, count: int) -> "Model":
        """Return the model of the first latent variables; exact only if it is univariate."""
        lags = np.arange(len(self.lag_cov)) % self.n_components < count
        return replace(
            self,
            loadings=self.loadings[:, :count].copy(),
            weights=self.weights[:, :count].copy(),
            coefs=self.coefs[:, :count, :count].copy(),
            innovation_cov=self.innovation_cov[:count, :count].copy(),
            lag_cov=self.lag_cov[np.ix_(lags, lags)],
            held_out=None,
            selection=None,
        )

    @cached_property
    def reported_mean(self) -> np.ndarray:
        """The mean as users see it: NaN for a channel that was never observed."""
        mean = self.mean.copy()
        mean[list(self.unobserved)] = np.nan
        return mean

    @cached_property
    def inverse_scale(self) -> np.ndarray:
        return reciprocal(self.scale)

    @cached_property
    def standard_loadings(self) -> np.ndarray:
        return self.loadings * self.inverse_scale[:, None]

    @cached_property
    def standard_weights(self) -> np.ndarray:
        return self.weights * self.scale[:, None]


def once_a_model(function: Callable[[Model], T]) -> Callable[[Model], T]:
    """Keep each result beside its model, not in it, so that no pickle carries it."""
    results: WeakKeyDictionary[Model, T] = WeakKeyDictionary()

    @wraps(function)
    def cached(model: Model) -> T:
        if model not in results:
            results[model] = function(model)
        return results[model]

    return cached
