"""Open any file that a `save` method wrote."""

import os
from typing import Any

from predvar._estimators.loading import read_estimator
from predvar._forecaster.forecaster import Forecaster
from predvar._monitor.monitor import Monitor
from predvar._storage.archive import Archive, FormatError, field, newer, path_name, require

# By the header's `kind`. Each takes the archive and its header.
_READERS = {
    "estimator": lambda archive, header: read_estimator(archive, field(header, "estimator", dict)),
    "monitor": Monitor._load,
    "forecaster": Forecaster._load,
}


def load(path: str | os.PathLike) -> Any:
    """Read an estimator, monitor or forecaster that its `save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    PredVAR, LaVAR, DiCCA, BoxTiao, OneShot, Monitor or Forecaster

    Raises
    ------
    ValueError
        If the file is damaged, was not written by predvar, or needs a newer release.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> import predvar
    >>> Y = np.random.default_rng(0).standard_normal((500, 4)).cumsum(axis=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     predvar.PredVAR(2, 1).fit(Y).save(pathlib.Path(folder, "model.npz"))
    ...     predvar.load(pathlib.Path(folder, "model.npz"))
    PredVAR(n_components=2, order=1)
    """
    name = path_name(path)
    with open(name, "rb") as file:
        try:
            archive = Archive(file)
            kind = field(archive.header, "kind", str)
            if kind not in _READERS:
                raise newer(f"a {kind!r:.40}")
            loaded = _READERS[kind](archive, archive.header)
            # An optional part that the header lost would otherwise go missing without a word.
            require(not archive.unread, f"its header leaves out {min(archive.unread, default='')}")
            return loaded
        except FormatError as error:
            raise ValueError(f"Cannot load {name!r}: {error}") from error.__cause__
