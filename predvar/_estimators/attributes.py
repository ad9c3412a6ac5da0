"""The fitted attributes: read-only views of the model, solved for when first asked."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from predvar._model import static
from predvar._model.model import Fit, Model
from predvar._model.reports import SizeSelection

T = TypeVar("T")

# Kept beside the models, not in them, so that no pickle carries a p x p matrix it can do without.
_LARGE_RESULTS: WeakKeyDictionary[Model, dict[Callable, Any]] = WeakKeyDictionary()


def _once(function: Callable[[Model], T], model: Model) -> T:
    results = _LARGE_RESULTS.setdefault(model, {})
    if function not in results:
        results[function] = function(model)
    return results[function]


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


class FittedAttributes:
    """What a fit found, for p channels, l latent variables and order s, in the data's units."""

    _names: tuple | None = None
    _columns: Any = None  # the labels as they were given, where the names do not say it all
    _n_channels: int | None = None

    def _result(self) -> Fit:
        raise NotImplementedError

    @property
    def mean_(self) -> np.ndarray:
        """(p,) The mean of each channel."""
        return _read_only(self._result().model.mean)

    @property
    def scale_(self) -> np.ndarray:
        """(p,) The standard deviation of each channel; 0 marks a constant one."""
        return _read_only(self._result().model.scale)

    @property
    def loadings_(self) -> np.ndarray:
        """(p, l) P: how each latent variable shows in the channels."""
        return _read_only(self._result().model.loadings)

    @property
    def weights_(self) -> np.ndarray:
        """(p, l) R: the latent variables are v = R'(y - mean), and R'P = I."""
        return _read_only(self._result().model.weights)

    @property
    def coefs_(self) -> np.ndarray:
        """(s, l, l) B_1 to B_s: v_k = sum_j B_j v_(k-j) + eps_k."""
        return _read_only(self._result().model.coefs)

    @property
    def innovation_cov_(self) -> np.ndarray:
        """(l, l) Sigma_eps, the covariance of the latent innovations."""
        return _read_only(self._result().model.innovation_cov)

    @property
    def predictability_(self) -> np.ndarray:
        """(l,) lambda: the one-step R^2 of each latent variable on the training rows."""
        return _read_only(self._result().model.predictability)

    @property
    def noise_cov_(self) -> np.ndarray:
        """(p, p) Sigma_e, the covariance of the one-step errors; computed when first read."""
        return _read_only(_once(static.noise_cov, self._result().model))

    @property
    def static_loadings_(self) -> np.ndarray:
        """(p, p - l) P-bar, the loadings of the static noise; computed when first read."""
        return _read_only(_once(static.static_bases, self._result().model)[0])

    @property
    def static_weights_(self) -> np.ndarray:
        """(p, p - l) R-bar, with [R R-bar]'[P P-bar] = I; computed when first read."""
        return _read_only(_once(static.static_bases, self._result().model)[1])

    @property
    def static_cov_(self) -> np.ndarray:
        """(p - l, p - l) The covariance of R-bar'(y - mean); computed when first read."""
        return _read_only(_once(static.static_bases, self._result().model)[2])

    @property
    def n_components_(self) -> int:
        """l, the number of latent variables; 0 if no dynamics were found."""
        return self._result().model.n_components

    @property
    def order_(self) -> int:
        """s, the number of lags; 0 if no dynamics were found."""
        return self._result().model.order

    @property
    def rank_(self) -> int:
        """The number of independent directions in which the model lets the channels vary."""
        return self._result().model.covariance.rank

    @property
    def n_windows_(self) -> int:
        """N, the number of training rows that had `order_` known rows before them."""
        return self._result().model.n_windows

    @property
    def shrinkage_(self) -> float:
        """The shrinkage that the fit used."""
        return self._result().shrinkage

    @property
    def n_iter_(self) -> int:
        """The number of iterations that the solver took."""
        return self._result().n_iter

    @property
    def converged_(self) -> bool:
        """Whether the solver met its tolerance."""
        return self._result().converged

    @property
    def objective_(self) -> float:
        """log det Sigma_eps; of two fits of one size to the same data, the lower is likelier."""
        return self._result().model.objective

    @property
    def selection_(self) -> SizeSelection | None:
        """The scores of the sizes that were tried; None if both sizes were given."""
        return copy.deepcopy(self._result().selection)

    @property
    def held_out_score_(self) -> float | None:
        """`score` on rows that the fit held out; None if it held out none."""
        held_out = self._result().model.held_out
        return None if held_out is None else held_out.score

    @property
    def held_out_predictability_(self) -> np.ndarray | None:
        """(l,) `predictability_` on rows that the fit held out; None if it held out none."""
        held_out = self._result().model.held_out
        return None if held_out is None else _read_only(held_out.predictability)

    @property
    def n_features_in_(self) -> int:
        """p, the number of channels."""
        # Known from the first chunk on, so a stream need not be solved for it.
        return self._n_channels or self._result().model.n_channels

    @property
    def feature_names_in_(self) -> np.ndarray:
        """(p,) The channel names; absent unless the training data was a frame."""
        if self.n_features_in_ and self._names is None:
            raise AttributeError("There are no feature_names_in_: the model was fitted to arrays.")
        return _read_only(np.array(self._names, dtype=object))
