"""What every method shares: fitting at once or in chunks, and keeping the result."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from predvar._data.empty_channels import training_rows
from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._data.subseries import subseries
from predvar._data.suspects import report_suspects
from predvar._data.time_steps import check_time_step, time_step
from predvar._estimators.protocol import CONTAINERS, Parameters, clone
from predvar._fit.fitting import fit_space, fit_stream, space_of
from predvar._frames.reading import read_rows
from predvar._gaps.fitting import fit_through_gaps
from predvar._model.model import Model
from predvar._runtime.arguments import check_choice
from predvar._runtime.errors import NotFittedError
from predvar._runtime.progress import progress_bar
from predvar._runtime.threads import one_blas_thread
from predvar._statistics.interleaved_stream import AnyStream, InterleavedStream
from predvar._statistics.shape import FEW_CHANNELS
from predvar._statistics.space import Space
from predvar._statistics.stream import Stream
from predvar._statistics.sums import NestedMoments


class FitResult(NamedTuple):
    model: Model
    usable: Rows  # the rows without their gaps, and as subseries if the lag is above 1
    sums: NestedMoments | None  # their moments, if the fit formed them


def fit_and_screen(
    rows: Rows,
    settings: Settings,
    *,
    make_space: Callable[[Rows], Space] | None = None,
    screened: bool = True,
) -> FitResult:
    """Fit rows as they were read. If `screened`, warn of trends, spikes and the like in them."""
    usable = training_rows(rows) if settings.lag == 1 else subseries(rows, settings.lag)
    sums = None
    if settings.missing == "fill":
        model = fit_through_gaps(rows, settings)
    else:
        space = make_space(usable) if make_space else space_of(usable, settings)
        model = fit_space(space, settings)
        sums = space.sums
    if screened:
        report_suspects(usable, model.mean, model.scale, model.reach)
    return FitResult(model, usable, sums)


def _needs_filling(usable: Rows) -> bool:
    """Tell whether the rows had a gap or a jump in time, under missing="fill"."""
    if usable.missing != "fill" or usable.gaps is None:
        return False
    return bool(usable.gaps.any()) or any(usable.breaks())


class BaseEstimator(Parameters):
    """The state is a solved model, a stream from which one can be solved, or both."""

    missing: str
    shrink_to: Any
    _solved: Model | None = None  # None while chunks wait to be solved
    _stream: AnyStream | None = None
    _n_channels: int | None = None
    _names: tuple | None = None
    _columns: Any = None  # the labels as they were given, where the names do not say it all
    _time_step: float | None = None  # seconds from row to row, if the fit had regular times

    def _settings(self) -> Settings:
        raise NotImplementedError

    def fit(self, Y: Any, y: Any = None) -> Self:
        """Fit the model, and forget any earlier data.

        Parameters
        ----------
        Y : data of shape (n, n_channels), or a list of runs
            An array, a frame, an xarray object, or an array on disk or in Dask. Rows are time. A
            DataArray with more dimensions is a field, whose cells are the channels. The items of a
            list are separate runs: no window crosses between them.
        y : None
            Ignored; scikit-learn's pipelines pass it.

        Returns
        -------
        self
            The same estimator.
        """
        return self._fit_to(Y, continuable=True)

    def _fit_to(self, Y: Any, continuable: bool, settings: Settings | None = None) -> Self:
        """Fit. A `continuable` fit also keeps what `partial_fit` needs, where that is small."""
        settings = settings or self._settings()
        rows = read_rows(Y, settings.missing).without_short_runs(settings.order or 1, settings.lag)
        stream: AnyStream | None = None
        with one_blas_thread, progress_bar(settings.progress):
            result = fit_and_screen(rows, settings)
            if continuable and settings.lag > 1:
                stream = InterleavedStream.after_fit(rows, settings)
            elif continuable and not _needs_filling(result.usable):
                stream = Stream.after_fit(result.usable, settings, result.sums)
        return self._keep(result.model, stream, rows)

    def _unfitted(self) -> Self:
        return clone(self).set_output(**getattr(self, "_sklearn_output_config", {}))

    def _keep(self, model: Model | None, stream: AnyStream | None, rows: Rows) -> Self:
        """Change the state in one step, and only after all that can fail."""
        state: dict[str, Any] = {
            "_solved": model,
            "_stream": stream,
            "_n_channels": rows.n_channels,
        }
        is_later_chunk = model is None and self._n_channels is not None
        if is_later_chunk:
            state["_time_step"] = self._time_step or time_step(rows)
        else:
            state["_time_step"] = time_step(rows)
            state["_names"] = rows.names
            state["_columns"] = rows.columns
        vars(self).update(state)
        return self

    def partial_fit(self, chunk: Any, y: Any = None, *, new_run: bool = False) -> Self:
        """Add rows to the training data. The model is solved when next used.

        Any chunking gives the result of one `fit`. A chunk that is refused changes nothing.

        Parameters
        ----------
        chunk : anything that `fit` takes
            The rows that follow the last ones given. In a list, each later item is a new run.
        y : None
            Ignored.
        new_run : bool, default False
            Whether the chunk begins a separate run, rather than continuing the last.

        Returns
        -------
        self
            The same estimator.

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
        if self._stream is None and self._solved is not None:
            raise ValueError(
                "This model kept no lagged moments, so partial_fit cannot continue it: fit keeps "
                f"them only for up to {FEW_CHANNELS} channels, with no max_rank and no gap filled, "
                "and fit_many and fit_rolling never. Give all the data to a new estimator "
                "through partial_fit."
            )
        rows = self._rows(chunk, is_chunk=True)
        kind = Stream if settings.lag == 1 else InterleavedStream
        stream = self._stream or kind.empty(rows.n_channels, settings)
        stream.check(settings)
        if isinstance(stream, InterleavedStream):
            return self._keep(None, stream.extended(rows, new_run=bool(new_run)), rows)
        usable = training_rows(rows)
        if _needs_filling(usable):
            raise ValueError(
                "The chunk has a gap. missing='fill' reads the rows several times, and partial_fit "
                "does not keep them. Pass all the rows to fit; or fill each chunk with a fitted "
                "model's impute; or set missing='drop'."
            )
        return self._keep(None, stream.extended(usable, new_run=bool(new_run)), rows)

    def _rows(self, Y: Any, **options: Any) -> Rows:
        """Read rows of the channels that are known so far."""
        keep_ends = self.missing != "raise"
        rows = read_rows(
            Y, self.missing, self._names, self._n_channels, keep_ends=keep_ends, **options
        )
        return self._at_own_step(rows)

    def _at_own_step(self, rows: Rows) -> Rows:
        """Return the rows, with a warning if their time step is not that of the fit."""
        check_time_step(rows, self._time_step)
        return rows

    def _model(self) -> Model:
        """Return the fitted model. A stream is solved here, when it is first needed."""
        model = self._solved
        stream = self._stream
        if model is not None:
            return model
        if stream is None:
            raise NotFittedError(
                f"This {type(self).__name__} has not been fitted. Call fit or partial_fit first."
            )
        settings = self._settings()
        stream.check(settings)
        is_automatic = isinstance(self.shrink_to, str) and self.shrink_to == "auto"
        if is_automatic and stream.shrinks_to_variance:  # An earlier release began this stream.
            settings = settings._replace(shrink_to="variance")
        with one_blas_thread, progress_bar(settings.progress):
            model = fit_stream(stream, settings, self._names)
        self._solved = model
        return model

    def save(self, path: str | os.PathLike) -> None:
        """Write the arguments and the model to one file, which `predvar.load` reads.

        The file is an .npz without pickles, and later releases can open it. It also holds what
        `partial_fit` needs to go on, which can include training rows. A stream is saved without
        being solved. If saving fails, a file that was already at `path` is left as it was.

        Parameters
        ----------
        path : str or path-like
            The name of the file. It is used as given: ".npz" is not added.

        Raises
        ------
        NotFittedError
            If neither `fit` nor `partial_fit` has been called.
        TypeError
            If the estimator is of a class of your own, or an argument is not a number, text or an
            array of numbers. Use pickle for those.
        OSError
            If the file cannot be written.

        See Also
        --------
        predvar.load : Read the file.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import predvar
        >>> Y, _ = predvar.datasets.planted(2000, 8, 2, 2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "model.npz")
        ...     predvar.PredVAR(2, 2).partial_fit(Y[:1000]).save(path)
        ...     predvar.load(path).partial_fit(Y[1000:]).n_windows_
        1998
        """
        from predvar._storage.files import write_file  # The schemas would slow `import predvar`.

        write_file(path, self, kind="estimator")

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what `transform` and `fit_transform` return.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"} or None
            "default" gives the kind that was passed in. The others give a frame of that library
            whose only columns are `get_feature_names_out()`. None changes nothing.

        Returns
        -------
        self
            The same estimator.
        """
        if transform is not None:
            check_choice("transform", transform, CONTAINERS)
            self._sklearn_output_config = {"transform": transform}  # clone copies this name
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._n_channels is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(),
            input_tags=InputTags(allow_nan=self.missing != "raise"),
        )
