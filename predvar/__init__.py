"""Find the few predictable latent variables in a many-channel time series."""

import importlib as _importlib
import pkgutil as _pkgutil
import typing as _typing

# A checkout shadows the installed package; this keeps the compiled modules in reach.
__path__ = _pkgutil.extend_path(__path__, __name__)

from predvar import datasets, metrics, rrvar
from predvar._estimators.batch import FitManyError, fit_many
from predvar._estimators.methods import BoxTiao, DiCCA, LaVAR, OneShot, PredVAR
from predvar._estimators.rolling import fit_rolling
from predvar._estimators.selection import select_size
from predvar._gaps.despike import despike
from predvar._runtime.errors import ConvergenceWarning, DataWarning, NotFittedError, PredVARWarning

if _typing.TYPE_CHECKING:
    from predvar import plot, reference
    from predvar._forecaster.forecaster import Forecaster
    from predvar._load import load
    from predvar._monitor.monitor import Monitor

    __version__: str

__all__ = [
    "BoxTiao",
    "ConvergenceWarning",
    "DataWarning",
    "DiCCA",
    "FitManyError",
    "Forecaster",
    "LaVAR",
    "Monitor",
    "NotFittedError",
    "OneShot",
    "PredVAR",
    "PredVARWarning",
    "datasets",
    "despike",
    "fit_many",
    "fit_rolling",
    "load",
    "metrics",
    "plot",
    "reference",
    "rrvar",
    "select_size",
]

# No fit needs these names, so their modules are imported at their first use.
_DEFERRED = {"Forecaster": "_forecaster.forecaster", "Monitor": "_monitor.monitor", "load": "_load"}

if not _typing.TYPE_CHECKING:  # a visible __getattr__ would hide misspelt names from type checkers

    def __getattr__(name: str) -> object:
        if name in _DEFERRED:
            return getattr(_importlib.import_module(f"{__name__}.{_DEFERRED[name]}"), name)
        if name in ("plot", "reference"):
            return _importlib.import_module(f"{__name__}.{name}")
        if name == "__version__":  # Reading the metadata would double the time of the import.
            return _importlib.import_module("importlib.metadata").version(__name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
