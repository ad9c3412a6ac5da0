"""Open any file that a `save` method wrote.

`predvar._storage` reads and checks the values. The objects are built here, in the first layer that
may import all their classes.
"""

import os
from typing import Any

from predvar._estimators.estimator import Estimator
from predvar._estimators.loading import build_estimator, build_unfitted
from predvar._forecaster.forecaster import Forecaster
from predvar._forecaster.saving import build_forecaster_state
from predvar._monitor.monitor import Monitor
from predvar._monitor.saving import build_monitor_state, check_saved_arguments
from predvar._storage.archive import Archive, FormatError, path_name
from predvar._storage.files import read_file
from predvar._storage.schema import Values, construct


def load(path: str | os.PathLike) -> Any:
    """Read an estimator, a monitor or a forecaster from the file that its `save` wrote.

    The files of all earlier releases can be read. No code in a file is run, and its sizes are
    checked before any memory is allocated for them.

    Parameters
    ----------
    path : str or path-like
        The name of the file.

    Returns
    -------
    PredVAR, LaVAR, DiCCA, BoxTiao, OneShot, Monitor or Forecaster
        An object of the class that was saved, with the same arguments, channel labels and
        results. An argument that is newer than the file has its default. `partial_fit` goes on
        where it stopped.

    Raises
    ------
    ValueError
        If the file is damaged, was not written by predvar, or needs a newer release. The message
        says which.
    OSError
        If the file cannot be opened.
    TypeError
        If `path` is not the name of a file.

    See Also
    --------
    PredVAR.save, Monitor.save, Forecaster.save : Write such a file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import predvar
    >>> Y, _ = predvar.datasets.planted(1000, 6, 2, 1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.npz")
    ...     predvar.PredVAR(2, 1).fit(Y).save(path)
    ...     predvar.load(path)
    PredVAR(n_components=2, order=1)
    """
    name = path_name(path)
    with open(name, "rb") as file:
        try:
            archive = Archive(file)
            loaded = _build(read_file(archive))
            # This comes last, so that an argument from a newer release is reported as such.
            archive.check_all_read()
        except FormatError as error:
            raise ValueError(f"Cannot load {name!r}: {error}") from error.__cause__
    return loaded


def _build(saved: Values) -> Estimator | Monitor | Forecaster:
    fitted = build_estimator(saved.estimator)
    if saved.kind == "estimator":
        return fitted
    template = None if saved.template is None else build_unfitted(saved.template)
    if saved.kind == "monitor":
        check_saved_arguments(saved.arguments)
        monitor = construct(Monitor, saved.arguments, estimator=template)
        monitor._state = build_monitor_state(saved.state, fitted)
        return monitor
    forecaster = construct(Forecaster, saved.arguments, estimator=template)
    forecaster._state = build_forecaster_state(saved.state, fitted)
    return forecaster
