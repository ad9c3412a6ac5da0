"""The methods of an estimator that read or make a series. Each checks, and calls one use."""

from typing import Any

import numpy as np

from predvar._estimators.attributes import FittedAttributes
from predvar._estimators.protocol import output_container
from predvar._frames.reading import read_rows
from predvar._gaps.impute import impute
from predvar._runtime.arguments import check_count, check_seed, check_share
from predvar._uses import likelihood, predict
from predvar._uses.forecast import forecast


class SeriesMethods(FittedAttributes):
    """Results are of the kind that was passed in: arrays, frames, fields or Dask arrays."""

    def transform(self, Y: Any) -> Any:
        """Return the latent series v = R'(y - mean).

        With missing="drop", a row with a gap gives a row of NaN. With "fill" it gives the mean of
        v given the cells so far; `transform(impute(Y))` also draws on later rows.

        Parameters
        ----------
        Y : data of shape (n, n_channels), or a list of runs
            Anything that `fit` takes.

        Returns
        -------
        data of shape (n, n_components_)
            It is of the kind that was passed in, unless `set_output` chose another.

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
        """Fit the model to Y, and return its latent series.

        Parameters
        ----------
        Y : data of shape (n, n_channels), or a list of runs
            Anything that `fit` takes.
        y : None
            Ignored; scikit-learn's pipelines pass it.

        Returns
        -------
        data of shape (n, n_components_)
            What `transform` returns.
        """
        return self.fit(Y).transform(Y)

    def inverse_transform(self, V: Any) -> Any:
        """Return mean + P v: the channels that a latent series gives, without the static noise.

        Parameters
        ----------
        V : data of shape (n, n_components_), or a list of runs
            A frame's columns are matched to `get_feature_names_out()`. NaN passes through.

        Returns
        -------
        data of shape (n, n_channels)
            It has the labels of the training channels, and for a field lies on its grid.
        """
        model = self._model()
        rows = read_rows(V, "drop", self._latent_names(), model.n_components)
        names = self._names or range(model.n_channels)
        return predict.inverse_transform(model, rows, names, self._columns)

    def predict(self, Y: Any) -> Any:
        """Predict each row of Y from the `order_` rows before it.

        The first `order_` rows of a run are NaN. With missing="drop", so are the `order_` rows
        after a gap or a jump in time; the row with the gap is itself predicted. With "fill", each
        row is predicted from all the cells before it. With a `lag` h, a row is predicted from the
        rows h, 2h, ... before it, and the first `order_` * h rows are NaN.

        Parameters
        ----------
        Y : data of shape (n, n_channels), or a list of runs
            Anything that `fit` takes.

        Returns
        -------
        data of the same kind and shape as Y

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
        """Split Y into its dynamic part, mean + P R'(y - mean), and the static rest.

        With missing="drop", a row with a gap gives rows of NaN.

        Parameters
        ----------
        Y : data of shape (n, n_channels), or a list of runs
            Anything that `fit` takes.

        Returns
        -------
        Decomposition, or a list with one for each run
            The named pair (`dynamic`, `static`), each of the same kind and shape as Y.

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
        Y : data of shape (n, n_channels), or a list of runs
            It must be in memory. NaN marks a missing cell.
        return_std : bool, default False
            Also return each cell's standard deviation, which is 0 where it was observed. This
            takes about ten times as long, and takes the parameters as known.

        Returns
        -------
        data of the same kind and shape as Y
            With `return_std`, a pair: the filled data, and the standard deviations.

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
        results = impute(model, rows, with_std=return_std)
        tables = [rows.like_input(rows.wrapped(runs)) for runs in results]
        return tuple(tables) if return_std else tables[0]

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
        # A gap matters only among the last rows, and `forecast` names it if it lies there.
        rows = read_rows(
            Y, "drop", self._names, model.n_channels, jumps=self.missing, keep_ends=fills
        )
        return forecast(model, self._at_own_step(rows), steps, level, fills=fills)

    def score(self, Y: Any, y: Any = None) -> float:
        """Return the one-step R^2 over standardised channels.

        It is 1 - SSE / SST over the rows that can be predicted, with both sums taken about the
        training mean and in training standard deviations. So predicting that mean scores 0.
        Channels that were constant in training do not count, nor do the missing cells under
        missing="fill".

        Parameters
        ----------
        Y : data of shape (n, n_channels), or a list of runs
            Anything that `fit` takes.
        y : None
            Ignored; scikit-learn's pipelines pass it.

        Returns
        -------
        float
            At most 1, and higher is better.
        """
        return predict.score(self._model(), self._rows(Y))

    def log_likelihood(self, Y: Any) -> float:
        """Return the Gaussian log-likelihood of Y, summed over the rows that can be predicted.

        It is conditional on the first `order_` rows of each run, and on those after each gap.
        If `rank_` is below the number of channels, it is the density within the directions that
        varied in training, with a pseudo-determinant; movement outside them is not scored.

        Parameters
        ----------
        Y : data of shape (n, n_channels), or a list of runs
            Anything that `fit` takes.

        Returns
        -------
        float
            The natural logarithm of the density, in the data's units.
        """
        return likelihood.log_likelihood(self._model(), self._rows(Y))

    def simulate(self, n: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Draw a Gaussian series that is stationary from its first row.

        The model says nothing of rows that are closer than its `lag`, so the subseries
        ``Y[i::lag]`` are drawn independently.

        Parameters
        ----------
        n : int
            The number of rows.
        seed : int, numpy.random.Generator or None
            Fixes the draw.

        Returns
        -------
        ndarray of shape (n, n_channels)

        Warns
        -----
        PredVARWarning
            If the model is unstable. It then has no stationary distribution, so the series starts
            from the distribution of the training data.
        """
        return likelihood.simulate(self._model(), check_count("n", n), check_seed(seed))
