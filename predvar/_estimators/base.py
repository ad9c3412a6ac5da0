"""What every method shares: fitting at once or in chunks, and keeping the result."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from predvar._errors import NotFittedError
from predvar._estimators.analysis import Fitted
from predvar._estimators.fitting import Fitting
from predvar._estimators.protocol import SklearnProtocol
from predvar._estimators.saving import write_estimator
from predvar._gaps.fitting import fit_through_gaps
from predvar._input.rows import read_rows
from predvar._input.settings import Settings
from predvar._model.model import Fit
from predvar._progress import progress_bar
from predvar._solve.shrinkage import WINDOWS_A_CHANNEL
from predvar._statistics.moments import NotFiniteError
from predvar._statistics.plan import FEW_CHANNELS, highest_order
from predvar._statistics.sources import Rows
from predvar._statistics.stream import Stream
from predvar._storage.archive import Arrays, write_archive
from predvar._threads import one_blas_thread


@contextmanager
def fitting_of(Y: Any, settings: Settings) -> Iterator[tuple[Fitting, Rows, Rows]]:
    """Read training data, and hold the threads and the progress bar while it is fitted."""
    rows = read_rows(Y, settings.missing).without_gaps().without_short_runs(settings.order or 1)
    record = rows
    with one_blas_thread, progress_bar(settings.progress):
        try:
            yield Fitting(rows, settings, record.census, record.names), rows, record
            return
        except NotFiniteError as error:
            overflow = str(error)
    # Clean data is never scanned: the sums show that a bad cell exists, and this finds it.
    record.refuse_bad_cells()
    raise ValueError(overflow)


def fit_rows(rows: Rows, settings: Settings) -> Fit:
    return Fitting(rows, settings, rows.census, rows.names).fit()


class Estimator(Fitted, SklearnProtocol):
    _fit: Fit | None = None  # None while chunks wait to be solved
    _stream: Stream | None = None

    def _settings(self) -> Settings:
        raise NotImplementedError

    def fit(self, Y: Any, y: Any = None) -> Self:
        """Fit the model, forgetting any earlier data, and return self.

        Parameters
        ----------
        Y : array, memmap, frame or Dask array of shape (n, n_channels), or a list of them
            Rows are time. The items of a list are separate runs: no window crosses between them.
        y : None
            Ignored; scikit-learn's pipelines pass it.
        """
        return self._fit_to(Y, continuable=True)

    def _fit_to(self, Y: Any, continuable: bool, settings: Settings | None = None) -> Self:
        settings = settings or self._settings()
        if settings.missing == "fill":
            rows = read_rows(Y, "fill")
            with one_blas_thread, progress_bar(settings.progress):
                fit = fit_through_gaps(rows, settings, fit_rows)
            vars(self).update(
                _fit=fit, _stream=None, _names=rows.names, _n_channels=rows.n_channels
            )
            return self
        with fitting_of(Y, settings) as (fitting, rows, record):
            fit, stream = fitting.fit(), None
            if continuable and rows.n_channels <= FEW_CHANNELS and hasattr(rows, "longest_moments"):
                stream = Stream.after_fit(rows, record.census, fit.shrinkage)
        vars(self).update(
            _fit=fit, _stream=stream, _names=record.names, _n_channels=rows.n_channels
        )
        return self

    def partial_fit(self, chunk: Any, y: Any = None, *, new_run: bool = False) -> Self:
        """Add rows to the training data, and return self. The model is solved when next used.

        Any chunking gives the result of one `fit`. A chunk that is refused changes nothing.

        Parameters
        ----------
        chunk : array, memmap or frame of shape (n, n_channels), or a list of them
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
        record = read_rows(
            chunk, settings.missing, self._names, self._n_channels, allow_empty=True
        ).without_gaps()
        stream = self._stream or self._new_stream(settings, record.n_channels)
        _check_streamable(settings, stream)
        with one_blas_thread:
            stream = stream.extended(record, bool(new_run))
        vars(self).update(
            _fit=None, _stream=stream, _names=record.names, _n_channels=stream.n_channels
        )
        return self

    def _new_stream(self, settings: Settings, n_channels: int) -> Stream:
        if self._fit is not None:
            raise ValueError(
                "This model kept no lagged moments, so partial_fit cannot continue it: fit keeps "
                f"them only for up to {FEW_CHANNELS} channels and more rows than channels, and "
                "fit_many never. Give all the data to a new estimator through partial_fit."
            )
        # Rows are kept for as long as some may have to be held out, or channels outnumber them.
        holds_out = None in (settings.shrinkage, settings.order, settings.n_components)
        hold = n_channels * (WINDOWS_A_CHANNEL if holds_out else 1)
        order = settings.order or highest_order(n_channels)
        return Stream(n_channels, order, hold, heads=settings.order is None)

    def _result(self) -> Fit:
        fit, stream = self._fit, self._stream
        if fit is not None:
            return fit
        if stream is None:
            raise NotFittedError(
                f"This {type(self).__name__} has not been fitted. Call fit or partial_fit first."
            )
        settings = self._settings()
        _check_streamable(settings, stream)
        with one_blas_thread, progress_bar(settings.progress):
            fitting = Fitting(
                stream.source(), settings, stream.census, self._names, stream.shrinkage
            )
            self._fit = fit = fitting.fit(stream.order)
        return fit

    def save(self, path: str | os.PathLike) -> None:
        """Write the model to one .npz file, which `predvar.load` reads in any later release."""
        arrays: Arrays = {}
        header = {"kind": "estimator", "estimator": write_estimator(self, arrays)}
        write_archive(path, header, arrays)


def _check_streamable(settings: Settings, stream: Stream) -> None:
    if (settings.max_rank or stream.n_channels) < stream.n_channels or settings.criterion == "cv":
        option = "criterion='cv'" if settings.criterion == "cv" else "max_rank"
        raise ValueError(
            f"{option} reads the rows several times, and partial_fit does not keep them. "
            "Pass a memmap or a Dask array to fit instead."
        )
    if (settings.order or 1) > stream.order:
        raise ValueError(
            f"order is now {settings.order}, but the rows so far were summed at order "
            f"{stream.order}. Set it back, or start again with a new estimator."
        )
