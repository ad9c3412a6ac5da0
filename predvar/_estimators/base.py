"""What every method shares: fitting at once or in chunks, and keeping the result."""

import os
from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import numpy as np

from predvar._errors import DataWarning, NotFittedError, warn
from predvar._estimators.bootstrap import Bootstrap, bootstrap
from predvar._estimators.fitted import Fitted, check_level
from predvar._estimators.fitting import fit_rows, fit_space, space_of
from predvar._estimators.protocol import SklearnProtocol
from predvar._estimators.saving import write_estimator
from predvar._gaps.fitting import fit_through_gaps
from predvar._input.rows import Rows, read_rows
from predvar._input.settings import Settings, check_count
from predvar._input.suspects import report_suspects
from predvar._model.model import Fit
from predvar._plan import FEW_CHANNELS
from predvar._progress import progress_bar
from predvar._statistics.space import Space
from predvar._statistics.stream import Stream
from predvar._statistics.sums import Sums
from predvar._storage.archive import Arrays, write_archive
from predvar._threads import one_blas_thread


def fit_and_screen(
    rows: Rows,
    settings: Settings,
    make_space: Callable[[Rows], Space] | None = None,
    screened: bool = True,
) -> tuple[Fit, Rows, Sums | None]:
    """Fit rows as they were read; also return those without a gap, and their moments if formed."""
    whole, sums = rows.without_gaps(), None
    if settings.missing == "fill":
        fit = fit_through_gaps(rows, settings, fit_rows)
    else:
        space = make_space(whole) if make_space else space_of(whole, settings)
        fit, sums = fit_space(space, settings, whole.census), space.sums
    if screened:
        report_suspects(whole, fit.model.mean, fit.model.scale)
    return fit, whole, sums


def _needs_filling(whole: Rows) -> bool:
    """Whether there is a gap or a jump in time, under missing="fill"."""
    if whole.missing != "fill" or whole.gaps is None:
        return False
    return bool(whole.gaps.any()) or any(start > 0 for _, start, _ in whole.spans)


class Estimator(Fitted, SklearnProtocol):
    _fit: Fit | None = None  # None while chunks wait to be solved
    _stream: Stream | None = None

    def _settings(self) -> Settings:
        raise NotImplementedError

    def fit(self, Y: Any, y: Any = None) -> Self:
        """Fit the model, forgetting any earlier data, and return self.

        Parameters
        ----------
        Y : array, frame, xarray, or array on disk or in Dask, of shape (n, n_channels); or a list
            Rows are time. The items of a list are separate runs: no window crosses between them.
        y : None
            Ignored; scikit-learn's pipelines pass it.
        """
        return self._fit_to(Y, continuable=True)

    def _fit_to(self, Y: Any, continuable: bool, settings: Settings | None = None) -> Self:
        settings, stream = settings or self._settings(), None
        rows = read_rows(Y, settings.missing).without_short_runs(settings.order or 1)
        with one_blas_thread, progress_bar(settings.progress):
            fit, whole, sums = fit_and_screen(rows, settings)
            if continuable and not _needs_filling(whole):
                stream = Stream.after_fit(whole, settings, sums)
        return self._keep(fit, stream, rows)

    def _unfitted(self) -> Self:
        copy = type(self)(**self.get_params())
        return copy.set_output(**getattr(self, "_sklearn_output_config", {}))

    def _keep(self, fit: Fit | None, stream: Stream | None, rows: Rows) -> Self:
        """Change the state in one step, and only after all that can fail."""
        continued = fit is None and self._n_channels is not None
        labels = {} if continued else {"_names": rows.names, "_columns": rows.columns}
        vars(self).update(labels, _fit=fit, _stream=stream, _n_channels=rows.n_channels)
        return self

    def partial_fit(self, chunk: Any, y: Any = None, *, new_run: bool = False) -> Self:
        """Add rows to the training data, and return self. The model is solved when next used.

        Any chunking gives the result of one `fit`. A chunk that is refused changes nothing.

        Parameters
        ----------
        chunk : anything that `fit` takes
            The rows that follow the last ones given. In a list, each later item is a new run.
        y : None
            Ignored.
        new_run : bool, default False
            Whether the chunk begins a separate run, rather than continuing the last.

        Examples
        --------
        >>> from predvar import PredVAR, datasets
        >>> Y, _ = datasets.planted(3000, 10, 3, 2, seed=0)
        >>> model = PredVAR(3, 2)
        >>> for start in range(0, 3000, 500):
        ...     _ = model.partial_fit(Y[start : start + 500])
        >>> model.n_windows_
        2998
        """
        settings = self._settings()
        if self._stream is None and self._fit is not None:
            raise ValueError(
                "This model kept no lagged moments, so partial_fit cannot continue it: fit keeps "
                f"them only for up to {FEW_CHANNELS} channels with no gap filled, and fit_many and "
                "fit_rolling never. Give all the data to a new estimator through partial_fit."
            )
        options: dict = {"allow_empty": True, "keep_ends": settings.missing != "raise"}
        rows = read_rows(chunk, settings.missing, self._names, self._n_channels, **options)
        stream = self._stream or Stream.empty(rows.n_channels, settings)
        stream.check(settings)
        if _needs_filling(whole := rows.without_gaps()):
            raise ValueError(
                "The chunk has a gap. missing='fill' reads the rows several times, and partial_fit "
                "does not keep them. Pass all the rows to fit; or fill each chunk with a fitted "
                "model's impute; or set missing='drop'."
            )
        with one_blas_thread:
            return self._keep(None, stream.extended(whole, bool(new_run)), rows)

    def _result(self) -> Fit:
        fit, stream = self._fit, self._stream
        if fit is not None:
            return fit
        if stream is None:
            raise NotFittedError(
                f"This {type(self).__name__} has not been fitted. Call fit or partial_fit first."
            )
        stream.check(settings := self._settings())
        with one_blas_thread, progress_bar(settings.progress):
            source = stream.source()
            space = space_of(source, settings) if isinstance(source, Rows) else Space(source)
            wide = space.place == "sums" and space.shape(1, settings.order or 1).is_wide
            if wide and settings.shrinkage is None and not settings.half_life:
                settings = settings._replace(shrinkage=stream.shrinkage or None)
                warn(
                    "The earlier rows are gone, so the shrinkage cannot be chosen as one fit would "
                    "choose it. Set shrinkage, or give all the rows to a new estimator.",
                    DataWarning,
                )
            self._fit = fit = fit_space(space, settings, stream.census._replace(names=self._names))
        return fit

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

        Blocks of consecutive windows are drawn with replacement. Each resample is refitted, on all
        cores, with this fit's size and shrinkage, and its latent variables are matched to this
        fit's. A `DataWarning` names latent variables that the data cannot tell apart. With
        shrinkage, the intervals are those of the shrunk fit: they leave out what it costs.

        Parameters
        ----------
        Y : anything that `fit` takes
            The rows that the model was fitted to.
        n_resamples : int, default 200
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
        fit, settings, level = self._result(), self._settings(), check_level(level)
        n_resamples = check_count("n_resamples", n_resamples, least=10)
        if block_length is not None:
            block_length = check_count("block_length", block_length, 1, ", or None")
        seed = check_count("seed", seed, least=0) if isinstance(seed, Real) else seed
        rows, rng = self._rows(Y), np.random.default_rng(seed)
        with one_blas_thread, progress_bar(settings.progress):
            return bootstrap(fit, rows, settings, n_resamples, level, rng, block_length)

    def save(self, path: str | os.PathLike) -> None:
        """Write the model to one .npz file, which `predvar.load` reads in any later release."""
        arrays: Arrays = {}
        header = {"kind": "estimator", "estimator": write_estimator(self, arrays)}
        write_archive(path, header, arrays)
