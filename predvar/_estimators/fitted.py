"""What a fitted estimator does with data: transform, predict, forecast, score and simulate."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from predvar._estimators.attributes import FittedAttributes
from predvar._estimators.protocol import output_container
from predvar._input.arrays import (
    Table,
    is_dask,
    read_table,
    refuse_bad_cells,
    split_runs,
)
from predvar._input.chunks import checked
from predvar._input.frames import list_names
from predvar._input.rows import read_run
from predvar._input.settings import check_count
from predvar._uses import lazy, likelihood, predict
from predvar._uses.forecast import Forecast, forecast


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
    return float(level)


def each_run(Y: Any, function: Callable[[Any, int | None], Any]) -> Any:
    """Return function(Y, None), or for a list of runs a list of function(run, its number)."""
    runs = split_runs(Y)
    return function(Y, None) if runs is None else [function(r, i) for i, r in enumerate(runs)]


class FittedMethods(FittedAttributes):
    """Each method takes Y as `fit` does: an array, memmap, frame, Dask array or list of runs."""

    missing: str

    if TYPE_CHECKING:

        def fit(self, Y: Any, y: Any = None) -> Any: ...

    def transform(self, Y: Any) -> Any:
        """Return the latent series v = R'(y - mean), row for row with Y.

        Parameters
        ----------
        Y : array, frame or Dask array of shape (n, n_channels), or a list of them

        Returns
        -------
        The same kind as Y, of shape (n, n_components_)
            With missing="drop", a row of Y that has a gap gives a row of NaN.

        Examples
        --------
        >>> import numpy as np
        >>> from predvar import PredVAR
        >>> Y = np.random.default_rng(0).standard_normal((500, 4)).cumsum(axis=0)
        >>> PredVAR(2, 1).fit(Y).transform(Y).shape
        (500, 2)
        """
        model, names = self._result().model, self._latent_names()
        container = output_container(self)

        def one(Y: Any, run: int | None) -> Any:
            # A latent row depends on no other row, so jumps in time deserve no warning here.
            values, labels, _ = self._read(Y, run, jumps="drop")
            if is_dask(values):
                if container != "default":
                    raise ValueError(
                        f"A {container} result would gather the Dask array. Call "
                        "set_output(transform='default') to get a lazy one."
                    )
                return lazy.map_rows(predict.latent, model, values, history=0, width=len(names))
            latent = predict.latent(model, values)
            if container != "default":
                return _contain(container, latent, names, getattr(labels, "index", None))
            return latent if labels is None else labels.wrap(latent, names)

        return each_run(Y, one)

    def fit_transform(self, Y: Any, y: Any = None) -> Any:
        """Fit to Y, and return its latent series. `y` is ignored."""
        return self.fit(Y).transform(Y)

    def inverse_transform(self, V: Any) -> Any:
        """Return mean + P v: the channels that a latent series gives, without the static noise.

        Parameters
        ----------
        V : array, frame or Dask array of shape (n, n_components_), or a list of them
            A frame's columns are matched to `get_feature_names_out()`. NaN passes through.

        Returns
        -------
        The same kind as V, of shape (n, n_channels)
        """
        model, latent_names = self._result().model, self._latent_names()

        def one(V: Any, run: int | None) -> Any:
            table = read_run(V, run, "drop", latent_names, model.n_components)
            values = _checked(table.values, run, "drop", latent_names)
            if is_dask(values):
                width = model.n_channels
                return lazy.map_rows(predict.reconstruct, model, values, history=0, width=width)
            rows = predict.reconstruct(model, values)
            names = self._names or range(model.n_channels)
            return rows if table.labels is None else table.labels.wrap(rows, names)

        return each_run(V, one)

    def predict(self, Y: Any) -> Any:
        """Predict each row of Y from the `order_` rows before it.

        Parameters
        ----------
        Y : array, frame or Dask array of shape (n, n_channels), or a list of them

        Returns
        -------
        The same kind and shape as Y
            The first `order_` rows of a run are NaN. With missing="drop", so are the `order_`
            rows after a gap or a jump in time; the row with the gap is itself predicted.

        Examples
        --------
        >>> import numpy as np
        >>> from predvar import PredVAR
        >>> Y = np.random.default_rng(0).standard_normal((500, 4)).cumsum(axis=0)
        >>> np.isnan(PredVAR(2, 2).fit(Y).predict(Y))[:4, 0].tolist()
        [True, True, False, False]
        """
        model = self._result().model

        def one(Y: Any, run: int | None) -> Any:
            values, labels, breaks = self._read(Y, run)
            if is_dask(values):
                history, width = model.order, model.n_channels
                return lazy.map_rows(predict.predict, model, values, history=history, width=width)
            rows = predict.predict(model, values, breaks)
            return rows if labels is None else labels.wrap(rows)

        return each_run(Y, one)

    def forecast(self, Y: Any, steps: int, level: float = 0.95) -> Any:
        """Forecast the rows that follow Y, with an interval for each value.

        The intervals are Gaussian and take the parameters as known. If the fit held rows out,
        they are at least as wide as the errors on those rows imply.

        Parameters
        ----------
        Y : array, frame or Dask array of shape (n, n_channels), or a list of them
            Only its last `order_` rows are used, and they must have no gap.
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
        >>> import numpy as np
        >>> from predvar import PredVAR
        >>> Y = np.random.default_rng(0).standard_normal((500, 4)).cumsum(axis=0)
        >>> ahead = PredVAR(2, 1).fit(Y).forecast(Y, steps=10, level=0.9)
        >>> ahead.mean.shape, bool((ahead.lower < ahead.upper).all())
        ((10, 4), True)
        """
        model, steps = self._result().model, check_count("steps", steps)
        level = check_level(level)

        def one(Y: Any, run: int | None) -> Forecast:
            table = read_run(Y, run, self.missing, self._names, model.n_channels)
            last_rows = _last_rows(table, model.order, run, self._names)
            result = forecast(model, last_rows, steps, level)
            if table.labels is None:
                return result
            tables = result.mean, result.lower, result.upper, result.std
            mean, lower, upper, std = map(table.labels.wrap_future, tables)
            return Forecast(mean, lower, upper, result.level, std)

        return each_run(Y, one)

    def score(self, Y: Any, y: Any = None) -> float:
        """Return the one-step R^2 over standardised channels.

        It is 1 - SSE / SST over the rows that can be predicted, with both sums taken about the
        training mean and in training standard deviations. So predicting that mean scores 0, and
        channels that were constant in training do not count. `y` is ignored.
        """
        _, errors, deviations = self._total(predict.squared_errors, Y)
        if deviations == 0:
            return 0.0 if errors == 0 else -np.inf
        return float(1 - errors / deviations)

    def log_likelihood(self, Y: Any) -> float:
        """Return the Gaussian log-likelihood of Y, summed over the rows that can be predicted.

        It is conditional on the first `order_` rows of each run, and on those after each gap.
        If `rank_` is below the number of channels, it is the density within the directions that
        varied in training, with a pseudo-determinant; movement outside them is not scored.
        """
        n_windows, distance = self._total(likelihood.squared_distances, Y)
        return likelihood.log_likelihood(self._result().model, n_windows, distance)

    def simulate(self, n: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Draw a Gaussian series from the model, stationary from its first row.

        An unstable model has no stationary distribution. It warns, and starts from the
        distribution of the training data.

        Parameters
        ----------
        n : int
            The number of rows.
        seed : int, numpy.random.Generator or None
            Fixes the draw.

        Returns
        -------
        ndarray of shape (n, n_channels)
        """
        model, n = self._result().model, check_count("n", n)
        if isinstance(seed, Real):
            seed = check_count("seed", seed, least=0)
        return likelihood.simulate(model, n, np.random.default_rng(seed))

    def get_feature_names_out(self, input_features: Sequence | None = None) -> np.ndarray:
        """Return the names of the latent variables: "v1", "v2" and so on.

        `input_features` is only checked against the training channels, as scikit-learn expects.
        """
        names = self._latent_names()
        if input_features is not None:
            given = list(input_features)
            if self._names is not None and [*map(str, given)] != [*map(str, self._names)]:
                raise ValueError(
                    f"input_features is not equal to feature_names_in_, {list_names(self._names)}."
                )
            if len(given) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to the number of channels, "
                    f"{self.n_features_in_}, but has {len(given)}."
                )
        return np.array(names, dtype=object)

    def _latent_names(self) -> tuple[str, ...]:
        return tuple(f"v{i + 1}" for i in range(self.n_components_))

    def _read(self, Y: Any, run: int | None, jumps: str | None = None) -> Table:
        """Read one run of the training channels, and refuse its bad cells."""
        table = read_run(Y, run, jumps or self.missing, self._names, self.n_features_in_)
        names = self._names if table.labels is None else table.labels.names
        return table._replace(values=_checked(table.values, run, self.missing, names))

    def _total(self, function: Callable[..., np.ndarray], Y: Any) -> np.ndarray:
        """Add up over the runs some sums over windows, of which the first is their count."""
        model = self._result().model

        def one(Y: Any, run: int | None) -> np.ndarray:
            values, _, breaks = self._read(Y, run)
            if is_dask(values):
                return lazy.sum_windows(function, model, values)
            return function(model, values, breaks)

        sums = np.atleast_2d(each_run(Y, one)).sum(axis=0)
        if sums[0] == 0:
            raise ValueError(
                f"There is no row to score: at order {model.order} that takes {model.order + 1} "
                "consecutive rows without a gap. Pass a longer series."
            )
        return sums


def _checked(values: Any, run: int | None, missing: str, names: tuple | None) -> Any:
    if is_dask(values):
        return checked(values, missing=missing, names=names, run=run)
    refuse_bad_cells(values, missing=missing, names=names, run=run)
    return values


def _last_rows(table: Table, order: int, run: int | None, names: tuple | None) -> np.ndarray:
    """Return the rows that a forecast starts from, and read no others."""
    values, labels, breaks = table
    first = len(values) - order
    need = f"A forecast starts from the last {order} row{'s' * (order != 1)} of "
    need += "the data" if run is None else f"run {run}"
    if first < 0:
        raise ValueError(f"{need}, but there are only {len(values)}. Pass a longer series.")
    if breaks is not None and breaks[-1] > first:
        raise ValueError(
            f"{need}, but time jumps before row {breaks[-1]}. Fill the jump, or cut the data "
            "off before it."
        )
    rows: Any = values[first:]
    if is_dask(rows):
        rows = read_table(rows.compute(), missing="drop", allow_empty=True).values
    names = names if labels is None else labels.names
    refuse_bad_cells(rows, missing="drop", names=names, run=run, first_row=first)
    if (gaps := np.argwhere(np.isnan(rows))).size:
        row, column = gaps[0].tolist()
        raise ValueError(
            f"{need}, but row {first + row}, column {names[column] if names else column!r} is "
            "missing (NaN, null or masked). Fill it, or cut the data off before it."
        )
    return rows


def _contain(library: str, latent: np.ndarray, names: tuple, index: Any) -> Any:
    """Return the frame that `set_output` asked for."""
    if library == "pandas":
        import pandas as pd

        return pd.DataFrame(latent, index=index, columns=list(names), copy=False)
    import polars as pl

    return pl.DataFrame(latent, schema=list(names), orient="row")
