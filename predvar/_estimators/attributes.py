"""The fitted attributes of an estimator. Each is a read-only view of its frozen `Model`."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from operator import attrgetter
from typing import Any

import numpy as np

from predvar._data.channel_names import check_input_features, feature_names
from predvar._estimators.base import BaseEstimator
from predvar._frames.channel_tables import label_channels
from predvar._model import static
from predvar._model.model import Model


def _read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def attribute(source: str | Callable[[Model], Any], doc: str) -> Any:
    """Return a property that reads `source`: a dotted path in the model, or a function of it."""
    read = attrgetter(source) if isinstance(source, str) else source
    return property(lambda self: _read_only(read(self._model())), doc=doc)


class FittedAttributes(BaseEstimator):
    """The parameters of p channels, l latent variables and order s, in the data's units."""

    mean_ = attribute("reported_mean", "(p,) The mean of each channel; NaN if never observed.")
    scale_ = attribute("scale", "(p,) Each channel's standard deviation; 0 if constant.")
    loadings_ = attribute("loadings", "(p, l) P: how the latent variables show in channels.")
    weights_ = attribute("weights", "(p, l) R: v = R'(y - mean), and R'P = I.")
    coefs_ = attribute("coefs", "(s, l, l) B_1 to B_s: v_k = sum_j B_j v_(k - j lag) + eps.")
    innovation_cov_ = attribute("innovation_cov", "(l, l) Sigma_eps, the covariance of eps.")
    predictability_ = attribute(
        "predictability", "(l,) The one-step R^2 of each latent variable in training."
    )
    noise_cov_ = attribute(
        static.noise_cov,
        "(p, p) Sigma_e, the covariance of the one-step errors; computed when first read.",
    )
    static_loadings_ = attribute(
        lambda model: static.static_bases(model)[0],
        "(p, p - l) P-bar, the loadings of the static noise; computed when first read.",
    )
    static_weights_ = attribute(
        lambda model: static.static_bases(model)[1],
        "(p, p - l) R-bar, with [R R-bar]'[P P-bar] = I; computed when first read.",
    )
    static_cov_ = attribute(
        lambda model: static.static_bases(model)[2],
        "(p - l, p - l) The covariance of R-bar'(y - mean); computed when first read.",
    )
    n_components_ = attribute("n_components", "l, or 0 if no dynamics were found.")
    order_ = attribute("order", "s, the number of lags, or 0 if no dynamics were found.")
    rank_ = attribute("covariance.rank", "In how many directions the channels may vary.")
    n_windows_ = attribute("n_windows", "N, the training rows that followed s known ones.")
    shrinkage_ = attribute("shrinkage", "The shrinkage that the fit used.")
    shrink_to_ = attribute("shrink_to", 'What it shrank towards: "variance", "noise", or (p,).')
    explained_variance_ratio_ = attribute(
        "explained_variance_ratio",
        "(l,) The share of the standardised channels' variance that each latent variable carries.",
    )
    converged_ = attribute("converged", "Whether the solver met its tolerance.")
    n_iter_ = attribute(
        lambda model: model.n_iter if model.n_components else 1,
        "The number of iterations that the solver took; 1 if no dynamics were found.",
    )
    objective_ = attribute(
        "objective", "log det Sigma_eps; for one size and one data set, lower is likelier."
    )
    selection_ = attribute(
        lambda model: deepcopy(model.selection),
        "The scores of the sizes that were tried; None if both sizes were given.",
    )
    held_out_score_ = attribute(
        lambda model: getattr(model.held_out, "score", None),
        "`score` on rows that the fit held out; None if it held out none.",
    )
    held_out_predictability_ = attribute(
        lambda model: getattr(model.held_out, "predictability", None),
        "(l,) `predictability_` on rows that the fit held out; None if it held out none.",
    )

    @property
    def n_features_in_(self) -> int:
        """p, the number of channels."""
        # Known from the first chunk on, so a stream need not be solved for it.
        return self._n_channels or self._model().n_channels

    @property
    def feature_names_in_(self) -> np.ndarray:
        """(p,) The channel names; absent unless the training data was a frame."""
        _ = self.n_features_in_  # which refuses an estimator that is not fitted
        return _read_only(feature_names(self._names))

    def components(self) -> Any:
        """Return a copy of `loadings_` with the labels of the training data.

        Returns
        -------
        pandas.DataFrame, xarray.DataArray or ndarray
            For named channels, a frame with a row for each, and the columns "v1", "v2" and so on.
            For a field, maps along "latent" and the grid, with NaN in the cells that were always
            empty. For channels without names, an array of shape (n_channels, n_components_).

        Examples
        --------
        >>> import pandas as pd
        >>> from predvar import PredVAR, datasets
        >>> Y = pd.DataFrame(datasets.planted(2000, 4, 2, 2)[0], columns=list("abcd"))
        >>> PredVAR(2, 2).fit(Y).components().loc["c"].index.tolist()
        ['v1', 'v2']
        """
        return label_channels(
            self.loadings_.copy(),
            self._names,
            self._columns,
            dimension="latent",
            labels=self._latent_names(),
        )

    def get_feature_names_out(self, input_features: Sequence | None = None) -> np.ndarray:
        """Return the names of the latent variables: "v1", "v2" and so on.

        Parameters
        ----------
        input_features : sequence of str, optional
            It is only checked against the training channels, as scikit-learn expects.

        Returns
        -------
        ndarray of str objects, of shape (n_components_,)
        """
        names = self._latent_names()
        if input_features is not None:
            check_input_features(input_features, self._names, self._columns, self.n_features_in_)
        return np.array(names, dtype=object)

    def _latent_names(self) -> tuple[str, ...]:
        return tuple(f"v{i + 1}" for i in range(self.n_components_))
