"""The public warnings and exceptions, and the one function through which predvar warns."""

import importlib
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType, ModuleType

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
# Each thread collects its own warnings here, because warnings.catch_warnings is not thread-safe.
_collector = threading.local()


class PredVARWarning(UserWarning):
    """The base class of every warning that predvar gives."""


class ConvergenceWarning(PredVARWarning):
    """An iteration or a search stopped before it had settled."""


class DataWarning(PredVARWarning):
    """Some of the data was left out, or is not what the model assumes."""


class NotFittedError(ValueError, AttributeError):
    """A result was asked of an estimator that has seen no data."""


class BadCellError(ValueError):
    """A pass over the rows met a value that is not finite. `Rows` can find the cell and name it."""


def warn(message: str, category: type[PredVARWarning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    collected = getattr(_collector, "warnings", None)
    if collected is not None:
        collected.append(category(message))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[PredVARWarning]]:
    """Put this thread's warnings in a list instead of showing them."""
    before = getattr(_collector, "warnings", None)
    _collector.warnings = []
    try:
        yield _collector.warnings
    finally:
        _collector.warnings = before


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which is not installed. Run `pip install {package}`, or "
            f'`pip install ".[{extra}]"` in a clone of predvar.'
        ) from error
