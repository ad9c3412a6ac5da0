"""All that a fitted estimator offers. Each method checks its arguments and calls one use."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from operator import attrgetter
from typing import Any

import numpy as np

from predvar._data.channel_names import check_input_features, feature_names
from predvar._data.settings import check_choice, check_count, check_seed, check_share
from predvar._estimators.base import BaseEstimator
from predvar._estimators.protocol import output_container
from predvar._frames.channel_tables import label_channels
from predvar._frames.reading import read_rows
from predvar._gaps.impute import impute
from predvar._model import static
from predvar._model.model import Model
from predvar._uses import dynamics, likelihood, predict
from predvar._uses.forecast import forecast
from predvar._uses.inference import Inference, infer
from predvar._uses.modes import Modes, modes
from predvar._uses.summary import summarise
from predvar._uses.whiteness import WhitenessTest, whiteness_test


def _read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def attribute(source: str | Callable[[Model], Any], doc: str) -> Any:
    """Return a property that reads `source`: a dotted path in the model, or a function of it."""
    read = attrgetter(source) if isinstance(source, str) else source
    return property(lambda self: _read_only(read(self._model())), doc=doc)


class Estimator(BaseEstimator):
    """A model of p channels, l latent variables and order s, in the data's units."""

    mean_ = attribute("level", "(p,) The mean of each channel; NaN if never observed.")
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

    def transform(self, Y: Any) -> Any:
        """Return the latent series v = R'(y - mean), of shape (n, n_components_).

        Here and in every method, Y is of shape (n, n_channels) and of any kind that `fit` takes,
        and results are of that kind. With missing="drop", a row with a gap gives a row of NaN.
        With "fill" it gives the mean of v given the cells so far; `transform(impute(Y))` also
        draws on later rows.

        Examples
        --------
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 2)
        >>> PredVAR(2, 2).fit(Y).transform(Y).shape
        (2000, 2)
        """
        # A latent row depends on no other row, so jumps in time deserve no warning here.
        model = self._model()
        rows = self._rows(Y, jumps="drop")
        return predict.transform(model, rows, self._latent_names(), output_container(self))

    def fit_transform(self, Y: Any, y: Any = None) -> Any:
        """Fit to Y, and return its latent series. `y` is ignored."""
        return self.fit(Y).transform(Y)

    def inverse_transform(self, V: Any) -> Any:
        """Return mean + P v: the channels that a latent series gives, without the static noise.

        V has shape (n, n_components_), and the result (n, n_channels). A frame's columns are
        matched to `get_feature_names_out()`. NaN passes through.
        """
        model = self._model()
        rows = read_rows(V, "drop", self._latent_names(), model.n_components)
        names = self._names or range(model.n_channels)
        return predict.inverse_transform(model, rows, names, self._columns)

    def predict(self, Y: Any) -> Any:
        """Predict each row of Y from the `order_` rows before it; the result has Y's shape.

        With a `lag` h, those are the rows h, 2h, ... before it, and `order_` * h rows count here.
        The first `order_` rows of a run are NaN. With missing="drop", so are the `order_` rows
        after a gap or a jump in time; the row with the gap is itself predicted. With "fill", each
        row is predicted from all the cells before it.

        Examples
        --------
        >>> import numpy as np
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 2)
        >>> np.isnan(PredVAR(2, 2).fit(Y).predict(Y))[:4, 0].tolist()
        [True, True, False, False]
        """
        return predict.predict(self._model(), self._rows(Y))

    def decompose(self, Y: Any) -> Any:
        """Split Y into its `dynamic` part, mean + P R'(y - mean), and the `static` rest.

        The result is a `Decomposition` of two tables of Y's shape, or a list with one for each
        run. With missing="drop", a row with a gap gives rows of NaN.

        Examples
        --------
        >>> import numpy as np
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 2)
        >>> dynamic, static = PredVAR(2, 2).fit(Y).decompose(Y)
        >>> np.allclose(dynamic + static, Y)
        True
        """
        return predict.decompose(self._model(), self._rows(Y, jumps="drop"))

    def impute(self, Y: Any, return_std: bool = False) -> Any:
        """Return Y with its missing cells filled from the other channels, the past and the future.

        Observed cells stay exactly as they are. Any fitted model can impute, but one fitted with
        missing="fill" does it best, as it has also learnt each channel's own lags.

        Parameters
        ----------
        Y : data of shape (n, n_channels), in memory
        return_std : bool, default False
            Also return each cell's standard deviation, which is 0 where it was observed. This
            takes about ten times as long, and takes the parameters as known.

        Returns
        -------
        The same kind and shape as Y, or a pair of them

        Examples
        --------
        >>> import numpy as np
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 2)
        >>> Y[500:560, 3] = np.nan
        >>> filled, std = PredVAR(2, 2, missing="fill").fit(Y).impute(Y, return_std=True)
        >>> int(np.isnan(filled).sum()), int(np.count_nonzero(std))
        (0, 60)
        """
        model = self._model()
        rows = read_rows(Y, "fill", self._names, model.n_channels, keep_ends=True)
        rows = self._at_own_step(rows)
        found = [rows.like_input(rows.wrapped(runs)) for runs in impute(model, rows, return_std)]
        return tuple(found) if return_std else found[0]

    def forecast(self, Y: Any, steps: int, level: float = 0.95) -> Any:
        """Forecast the rows that follow Y, with an interval for each value.

        Only the latent variables are forecast, and the static part by its mean. Where channels
        have a past of their own or seasons, as most real ones do, `predvar.Forecaster` does better.
        The intervals are Gaussian and take the parameters as known. If the fit held rows out,
        they are at least as wide as the errors on those rows imply. An unstable forecast warns.

        Parameters
        ----------
        Y : data of shape (n, n_channels)
            Only its last `order_` * `lag` rows are read, and they must have no gap. With
            missing="fill" they may: earlier rows then stand in, and the intervals widen.
        steps : int
            How many rows to forecast.
        level : float, default 0.95
            The probability that each interval is to cover.

        Returns
        -------
        Forecast, or a list with one for each run
            Its `mean`, `lower`, `upper` and `std` have shape (steps, n_channels). For a frame
            they are frames, which continue its time axis if that is regular.

        Examples
        --------
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 2)
        >>> PredVAR(2, 2).fit(Y).forecast(Y, steps=10, level=0.9).upper.shape
        (10, 8)
        """
        model = self._model()
        steps = check_count("steps", steps)
        level = check_share("level", level)
        fills = self.missing == "fill"
        known = (self._names, model.n_channels)
        rows = read_rows(Y, "drop", *known, jumps=self.missing, keep_ends=fills)
        return forecast(model, self._at_own_step(rows), steps, level, fills)

    def score(self, Y: Any, y: Any = None) -> float:
        """Return the one-step R^2 over standardised channels.

        It is 1 - SSE / SST over the rows that can be predicted, with both sums taken about the
        training mean and in training standard deviations. So predicting that mean scores 0, and
        channels that were constant in training do not count, nor with missing="fill" do the
        missing cells. `y` is ignored.
        """
        return predict.score(self._model(), self._rows(Y))

    def log_likelihood(self, Y: Any) -> float:
        """Return the Gaussian log-likelihood of Y, summed over the rows that can be predicted.

        It is conditional on the first `order_` rows of each run, and on those after each gap.
        If `rank_` is below the number of channels, it is the density within the directions that
        varied in training, with a pseudo-determinant; movement outside them is not scored.
        """
        return likelihood.log_likelihood(self._model(), self._rows(Y))

    def simulate(self, n: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Draw a Gaussian series of shape (n, n_channels), stationary from its first row.

        `seed` fixes the draw. An unstable model has no stationary distribution: it warns, and
        starts from the distribution of the training data. The model says nothing of rows that are
        closer than its `lag`, so the subseries ``Y[i::lag]`` are drawn independently.
        """
        return likelihood.simulate(self._model(), check_count("n", n), check_seed(seed))

    def summary(self, top: int = 4) -> str:
        """Describe the fit: sizes, convergence, latent variables, modes and coefficients.

        `top` modes are listed, and `top` channels and coefficients for each latent variable.
        Without names, the channels are y0, y1 and so on, by column.
        """
        return summarise(
            self._model(),
            type(self).__name__,
            self._names,
            check_count("top", top),
            time_step=self._time_step,
        )

    def modes(self, Y: Any = None) -> Modes:
        """Split the dynamic part into oscillations and decays, the largest share first.

        There is one mode for each real root of the latent VAR, and one for each conjugate pair.
        They are the principal oscillation patterns of Hasselmann (1988), the eigenmodes of a VAR
        of Neumaier and Schneider (2001), and with order 1 and a latent variable for each channel
        the dynamic modes (DMD) of Schmid (2010). Roots that are nearly equal give a `DataWarning`,
        and a `ValueError` if no split exists.

        Parameters
        ----------
        Y : data of shape (n, n_channels), optional
            The rows for which to compute each mode's `series`.

        Returns
        -------
        Modes
            It prints as a table. `period`, `decay_time` and `variance_share` have shape (m,).
            The times are in rows, and inf for no cycle or no decay; after a fit to dated rows,
            `period_duration` and `decay_duration` hold them as timedelta64. `amplitude`, in the
            channels' units, and `phase`, the lead in radians over the strongest channel, have
            shape (n_channels, m), and are labelled along "mode" as `components()` is labelled.
            `series` is complex, of shape (n, m), with a mean square of 1 in training; it is NaN
            where one of the `order_` rows that it reads is unknown, and None without Y. The parts
            Re(amplitude exp(1j phase) series) add up to `decompose(Y).dynamic - mean_`.

        Examples
        --------
        >>> import numpy as np
        >>> from predvar import PredVAR
        >>> angle = 2 * np.pi * np.arange(2000)[:, None] / 12 + [0, 1, 2]
        >>> noise = np.random.default_rng(0).standard_normal((2000, 3))
        >>> found = PredVAR(2, 1).fit([5, 3, 1] * np.cos(angle) + 0.3 * noise).modes()
        >>> found.period.round(1).tolist(), found.amplitude[:, 0].round(1).tolist()
        ([12.0], [5.0, 3.0, 1.0])
        """
        model = self._model()
        rows = None if Y is None else self._rows(Y)
        return modes(
            model, rows, names=self._names, columns=self._columns, time_step=self._time_step
        )

    def roots(self) -> dynamics.Roots:
        """Return the modes of the latent VAR: how fast each decays, and its period in rows.

        The `values`, `modulus` and `period` have shape (order_ * n_components_,), and `stable`
        says whether every mode decays.

        Examples
        --------
        >>> import numpy as np
        >>> from predvar import PredVAR
        >>> Y = np.random.default_rng(0).standard_normal((2000, 3))
        >>> Y[:, 0] += 50 * np.sin(2 * np.pi * np.arange(2000) / 12)
        >>> round(float(PredVAR(1, 2).fit(Y).roots().period[0]))
        12
        """
        model = self._model()
        return dynamics.roots(model.coefs, model.lag)

    def impulse_response(self, steps: int = 10, shock: str = "latent") -> np.ndarray:
        """Return how each channel moves, in its own units, 0 to `steps` rows after a shock.

        With a `lag` above 1, a shock to one row reaches only every `lag`-th row after it.

        Parameters
        ----------
        steps : int, default 10
        shock : {"latent", "unit", "orthogonal"}, default "latent"
            "latent" is one standard deviation of each latent innovation; DiCCA's are first made
            uncorrelated, in their order. "unit" is an error of 1 in each channel alone.
            "orthogonal" is one standard deviation of the part of each channel's error that the
            channels before it do not explain.

        Returns
        -------
        ndarray of shape (steps + 1, n_channels, n_shocks)
            There are `n_components_` latent shocks, and n_channels of the other kinds.
        """
        check_choice("shock", shock, ("latent", "unit", "orthogonal"))
        return dynamics.impulse_response(self._model(), check_count("steps", steps, 0), shock)

    def variance_decomposition(self, steps: int = 10, shock: str = "latent") -> np.ndarray:
        """Return each shock's share of the forecast error variance, 1 to `steps` rows ahead.

        Parameters
        ----------
        steps : int, default 10
        shock : {"latent", "orthogonal"}, default "latent"
            As in `impulse_response`. After the latent shocks comes a last share, of static noise.

        Returns
        -------
        ndarray of shape (steps, n_channels, n_components_ + 1 or n_channels)
            It sums to 1 along the last axis. A constant channel has no error, and gives NaN.
        """
        check_choice("shock", shock, ("latent", "orthogonal"))
        return dynamics.variance_decomposition(self._model(), check_count("steps", steps), shock)

    def whiteness_test(
        self, Y: Any, lags: int | None = None, *, adjusted: bool = True, held_out: bool = False
    ) -> WhitenessTest:
        """Test whether the one-step errors on Y still hold dynamics, and in which part.

        The whole static part is tested if it has at most 500 directions, and there are ten rows
        for each. Otherwise only about sqrt(n) / 2 directions of largest variance are.

        Parameters
        ----------
        Y : data of shape (n, n_channels)
        lags : int, optional
            Autocorrelations up to this lag are tested. The default is `order_` + 10. With a
            `lag` above 1, they count steps of that many rows, and only ``Y[::lag]`` is tested.
        adjusted : bool, default True
            Use the Ljung-Box weights, which keep the level right with many channels.
        held_out : bool, default False
            Y was not used in the fit, so the parameters cost no degrees of freedom.

        Returns
        -------
        WhitenessTest
            The `statistic`, `df` and `p_value` of the whole error, and the same for its `latent`
            and `static` parts.

        Examples
        --------
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 3, 2)
        >>> PredVAR(2, 2).fit(Y).whiteness_test(Y).static.p_value < 0.01  # one is missing
        True
        """
        model = self._model()
        lags = model.order + 10 if lags is None else check_count("lags", lags)
        return whiteness_test(model, self._rows(Y), lags, adjusted, held_out)

    def inference(self, level: float = 0.95) -> Inference:
        """Return standard errors and Gaussian intervals of `coefs_` and `loadings_`.

        They take the latent series as given, and so leave out the uncertainty of `weights_`. On
        new data the latent basis turns, and `loadings_` moves far more than these errors say.
        For intervals that cover at their `level`, use `bootstrap`.

        Examples
        --------
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 3)
        >>> result = PredVAR(2, 3).fit(Y).inference(level=0.9)
        >>> result.coefs.std_error.shape, result.loadings.lower.shape
        ((3, 2, 2), (8, 2))
        """
        return infer(self._model(), check_share("level", level))

    def var_coefs(self) -> np.ndarray:
        """Return A_j = P B_j R', of shape (order_, n_channels, n_channels).

        They write the model as a VAR: y_k - mean = sum_j A_j (y_(k - j lag) - mean) + e_k.
        """
        static.require_squares(model := self._model(), model.order, "var_coefs()")
        return model.loadings @ model.coefs @ model.weights.T

    def projector(self) -> np.ndarray:
        """Return P R', of shape (n_channels, n_channels).

        It projects y - mean onto the dynamic subspace, along the static one.
        """
        static.require_squares(model := self._model(), 1, "projector()")
        return model.loadings @ model.weights.T

    def get_feature_names_out(self, input_features: Sequence | None = None) -> np.ndarray:
        """Return the names of the latent variables: "v1", "v2" and so on.

        `input_features` is only checked against the training channels, as scikit-learn expects.
        """
        names = self._latent_names()
        if input_features is not None:
            check_input_features(input_features, self._names, self._columns, self.n_features_in_)
        return np.array(names, dtype=object)

    def _latent_names(self) -> tuple[str, ...]:
        return tuple(f"v{i + 1}" for i in range(self.n_components_))
