"""The methods that describe a fit and its uncertainty. They complete the class `Estimator`."""

from typing import Any

import numpy as np

from predvar._estimators.series import SeriesMethods
from predvar._model import static
from predvar._runtime.arguments import check_choice, check_count, check_seed, check_share
from predvar._runtime.progress import progress_bar
from predvar._runtime.threads import one_blas_thread
from predvar._uses import dynamics
from predvar._uses.bootstrap import Bootstrap, bootstrap
from predvar._uses.inference import Inference, infer
from predvar._uses.modes import Modes, modes
from predvar._uses.summary import summarise
from predvar._uses.whiteness import WhitenessTest, whiteness_test

_FURTHER_LAGS = 10  # The whiteness test looks this far past the order, as is usual.
_FEWEST_RESAMPLES = 10  # The spread of fewer says nothing.


class Estimator(SeriesMethods):
    """All that every method offers. A method adds only its arguments, and their `Settings`."""

    def summary(self, top: int = 4) -> str:
        """Describe the fit: sizes, convergence, latent variables, modes and coefficients.

        Parameters
        ----------
        top : int, default 4
            How many modes to list, and how many channels and coefficients for each latent variable.

        Returns
        -------
        str
            A page of text. Without names, the channels are y0, y1 and so on, by column.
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
        """Return the eigenvalues of the latent VAR, with the period of each in rows.

        `modes` says what they mean: how much of the data each carries, and in which channels.

        Returns
        -------
        Roots
            Its `values`, `modulus` and `period` have shape (order_ * n_components_,), and `stable`
            says whether every modulus is below 1.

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
            The last row after the shock.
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
            The longest horizon, in rows.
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

        It is Hosking's (1980) multivariate portmanteau test.
        The whole static part is tested if it has at most 500 directions, and there are ten rows
        for each. Otherwise only about sqrt(n) / 2 directions of largest variance are.

        Parameters
        ----------
        Y : data of shape (n, n_channels), or a list of runs
            The rows whose errors are tested.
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
        lags = model.order + _FURTHER_LAGS if lags is None else check_count("lags", lags)
        return whiteness_test(model, self._rows(Y), lags, adjusted=adjusted, held_out=held_out)

    def inference(self, level: float = 0.95) -> Inference:
        """Return standard errors and Gaussian intervals of `coefs_` and `loadings_`.

        They take the latent series as given, and so leave out the uncertainty of `weights_`. On
        new data the latent basis turns, and `loadings_` moves far more than these errors say.
        For intervals that cover at their `level`, use `bootstrap`.

        Parameters
        ----------
        level : float, default 0.95
            The probability that each interval is to cover.

        Returns
        -------
        Inference
            Its `coefs` and `loadings` each have a `value`, a `std_error`, a `lower` and an `upper`,
            in the shape of the fitted attribute.

        Examples
        --------
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 3)
        >>> result = PredVAR(2, 3).fit(Y).inference(level=0.9)
        >>> result.coefs.std_error.shape, result.loadings.lower.shape
        ((3, 2, 2), (8, 2))
        """
        return infer(self._model(), check_share("level", level))

    def bootstrap(
        self,
        Y: Any,
        n_resamples: int = 200,
        level: float = 0.95,
        seed: int | np.random.Generator | None = None,
        *,
        block_length: int | None = None,
    ) -> Bootstrap:
        """Return intervals that say how far the fit would move on new data.

        This is the circular block bootstrap of Politis and Romano (1992). Blocks of consecutive
        windows are drawn with replacement. Each resample is refitted, on all
        cores, with this fit's size and shrinkage, and its latent variables are matched to this
        fit's. A `DataWarning` names latent variables that the data cannot tell apart. With
        shrinkage, the intervals are those of the shrunk fit: they leave out what it costs.

        Parameters
        ----------
        Y : anything that `fit` takes
            The rows that the model was fitted to.
        n_resamples : int, default 200
            How many resamples to refit; at least 10.
        level : float, default 0.95
            The probability that each interval is to cover.
        seed : int, numpy.random.Generator or None
            Fixes the resamples.
        block_length : int, optional
            In rows. By default it grows with the rows, and with the memory of the slowest mode.

        Returns
        -------
        Bootstrap
            Its `loadings`, `coefs` and `predictability` each have a `value`, a `std_error`, a
            `lower` and an `upper`, in the shape of the fitted attribute.

        Examples
        --------
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(2000, 8, 2, 2)
        >>> result = PredVAR(2, 2).fit(Y).bootstrap(Y, seed=0)
        >>> result.loadings.lower.shape, result.predictability.upper.shape
        ((8, 2), (2,))
        """
        model = self._model()
        settings = self._settings()
        level = check_share("level", level)
        n_resamples = check_count("n_resamples", n_resamples, least=_FEWEST_RESAMPLES)
        if block_length is not None:
            block_length = check_count("block_length", block_length, least=1, otherwise=", or None")
        rng = check_seed(seed)
        rows = self._rows(Y)
        with one_blas_thread, progress_bar(settings.progress):
            return bootstrap(
                model,
                rows,
                settings,
                n_resamples=n_resamples,
                level=level,
                rng=rng,
                block_length=block_length,
            )

    def var_coefs(self) -> np.ndarray:
        """Return A_j = P B_j R', the coefficients of the channels' own VAR.

        They write the model as a VAR: y_k - mean = sum_j A_j (y_(k - j lag) - mean) + e_k.

        Returns
        -------
        ndarray of shape (order_, n_channels, n_channels)
        """
        model = self._model()
        static.require_squares(model, model.order, "var_coefs()")
        return model.loadings @ model.coefs @ model.weights.T

    def projector(self) -> np.ndarray:
        """Return the oblique projector P R'.

        It projects y - mean onto the dynamic subspace, along the static one.

        Returns
        -------
        ndarray of shape (n_channels, n_channels)
        """
        model = self._model()
        static.require_squares(model, 1, "projector()")
        return model.loadings @ model.weights.T
