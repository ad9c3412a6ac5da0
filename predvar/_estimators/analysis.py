"""What a fitted estimator tells about itself: dynamics, errors, diagnostics and a summary."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from predvar._estimators.fitted import FittedMethods, check_level, each_run
from predvar._input.arrays import is_dask
from predvar._input.settings import check_choice, check_count
from predvar._model.static import require_squares
from predvar._uses import dynamics, lazy, predict, whiteness
from predvar._uses.inference import Inference, infer
from predvar._uses.summary import summarise


class Decomposition(NamedTuple):
    """Two tables that add up to the data; `dynamic` carries the mean."""

    dynamic: Any
    static: Any


class Fitted(FittedMethods):
    """The tools of VAR analysis. With as many latent variables as channels they are the usual."""

    def summary(self, top: int = 4) -> str:
        """Describe the fit: sizes, convergence, latent variables and coefficients with errors.

        Parameters
        ----------
        top : int, default 4
            How many channels and coefficients to list for each latent variable. Without names,
            the channels are y0, y1 and so on, by column.

        Examples
        --------
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 2)
        >>> print(PredVAR(2, 2).fit(Y).summary())  # doctest: +ELLIPSIS
        PredVAR
          Channels      8 (rank 8)
        ...
        """
        fit = self._result()
        return summarise(fit, type(self).__name__, self._names, check_count("top", top))

    def roots(self) -> dynamics.Roots:
        """Return the modes of the latent VAR: how fast each decays, and its period in rows.

        Returns
        -------
        Roots
            Its `values`, `modulus` and `period` have shape (order_ * n_components_,), and
            `stable` says whether every mode decays.

        Examples
        --------
        >>> import numpy as np
        >>> from predvar import PredVAR
        >>> Y = np.random.default_rng(0).standard_normal((2000, 3))
        >>> Y[:, 0] += 50 * np.sin(2 * np.pi * np.arange(2000) / 12)
        >>> round(float(PredVAR(1, 2).fit(Y).roots().period[0]))
        12
        """
        return dynamics.roots(self._result().model.coefs)

    def impulse_response(self, steps: int = 10, shock: str = "latent") -> np.ndarray:
        """Return how each channel moves, in its own units, 0 to `steps` rows after a shock.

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

        Examples
        --------
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 2)
        >>> PredVAR(2, 2).fit(Y).impulse_response(20).shape
        (21, 8, 2)
        """
        check_choice("shock", shock, ("latent", "unit", "orthogonal"))
        steps = check_count("steps", steps, least=0)
        return dynamics.impulse_response(self._result().model, steps, shock)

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

        Examples
        --------
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 2)
        >>> PredVAR(2, 2).fit(Y).variance_decomposition(20).shape
        (20, 8, 3)
        """
        check_choice("shock", shock, ("latent", "orthogonal"))
        steps = check_count("steps", steps)
        return dynamics.variance_decomposition(self._result().model, steps, shock)

    def whiteness_test(
        self, Y: Any, lags: int | None = None, *, adjusted: bool = True, held_out: bool = False
    ) -> whiteness.WhitenessTest:
        """Test whether the one-step errors on Y still hold dynamics, and in which part.

        The whole static part is tested if it has at most 500 directions, and there are ten rows
        for each. Otherwise only about sqrt(n) / 2 directions of largest variance are.

        Parameters
        ----------
        Y : array, frame or Dask array of shape (n, n_channels), or a list of them
        lags : int, optional
            Autocorrelations up to this lag are tested. The default is `order_` + 10.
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
        model = self._result().model
        lags = model.order + 10 if lags is None else check_count("lags", lags)
        if lags <= model.order and not held_out:
            raise ValueError(
                f"lags must exceed the order, {model.order}, but is {lags}: the fit has already "
                "removed the autocorrelation up to there."
            )
        n_windows = int(self._total(predict.squared_errors, Y)[0])
        if n_windows <= max(lags, model.n_components + 1):
            raise ValueError(
                f"{n_windows} one-step errors are too few to test {lags} lags of "
                f"{model.n_components} latent variables. Pass a longer series, or lower lags."
            )
        weights = whiteness.static_weights(model, n_windows)
        products = np.zeros(())

        def add(Y: Any, run: int | None) -> None:
            nonlocal products
            values, _, breaks = self._read(Y, run)
            for pieces in _stretches(values, breaks):
                products = products + whiteness.lagged_products(model, weights, pieces, lags)

        each_run(Y, add)
        return whiteness.whiteness(model, products, adjusted, held_out)

    def inference(self, level: float = 0.95) -> Inference:
        """Return standard errors and Gaussian intervals of `coefs_` and `loadings_`.

        They take the latent series as given, and so leave out the uncertainty of `weights_`. On
        new data the latent basis turns, and `loadings_` moves far more than these errors say.
        The diagnostics page of the manual has the measured coverage.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        Inference
            Its `coefs` and `loadings` each have `value`, `std_error`, `lower` and `upper`, and
            the Kronecker factor that gives their full covariance.

        Examples
        --------
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 3)
        >>> result = PredVAR(2, 3).fit(Y).inference(level=0.9)
        >>> result.coefs.std_error.shape, result.loadings.lower.shape
        ((3, 2, 2), (8, 2))
        """
        return infer(self._result().model, check_level(level))

    def var_coefs(self) -> np.ndarray:
        """Return A_j = P B_j R', of shape (order_, n_channels, n_channels).

        They write the model as a VAR: y_k - mean = sum_j A_j (y_(k-j) - mean) + e_k.
        """
        model = self._result().model
        require_squares(model, model.order, "var_coefs()")
        return model.loadings @ model.coefs @ model.weights.T

    def projector(self) -> np.ndarray:
        """Return P R', of shape (n_channels, n_channels).

        It projects y - mean onto the dynamic subspace, along the static one.
        """
        model = self._result().model
        require_squares(model, 1, "projector()")
        return model.loadings @ model.weights.T

    def decompose(self, Y: Any) -> Any:
        """Split Y into its dynamic part, mean + P R'(y - mean), and the static rest.

        Parameters
        ----------
        Y : array, frame or Dask array of shape (n, n_channels), or a list of them

        Returns
        -------
        Decomposition, or a list with one for each run
            The pair (`dynamic`, `static`), each of the same kind and shape as Y. With
            missing="drop", a row of Y that has a gap gives rows of NaN.

        Examples
        --------
        >>> import numpy as np
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 2)
        >>> dynamic, static = PredVAR(2, 2).fit(Y).decompose(Y)
        >>> np.allclose(dynamic + static, Y)
        True
        """
        model = self._result().model

        def one(Y: Any, run: int | None) -> Decomposition:
            values, labels, _ = self._read(Y, run, jumps="drop")
            if is_dask(values):
                width = model.n_channels
                dynamic = lazy.map_rows(predict.dynamic_part, model, values, history=0, width=width)
            else:
                dynamic = predict.dynamic_part(model, values)
            parts = dynamic, (values - dynamic).astype(float, copy=False)
            return Decomposition(*(parts if labels is None else map(labels.wrap, parts)))

        return each_run(Y, one)


def _stretches(values: Any, breaks: np.ndarray | None) -> Iterator[Iterable[np.ndarray]]:
    """Yield each stretch of a run between jumps in time, as pieces that fit in memory."""
    if is_dask(values):
        yield (values.blocks[i].compute() for i in range(values.numblocks[0]))
    else:
        yield from ([stretch] for stretch in np.split(values, [] if breaks is None else breaks))
