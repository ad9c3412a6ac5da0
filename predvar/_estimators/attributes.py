"""How a fitted attribute is declared: a read-only view of the fit, solved for when first read."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from predvar._model.model import Fit


def read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def attribute(source: str | Callable[[Fit], Any], doc: str) -> Any:
    """Return a property that reads `source`: a dotted path in the `Fit`, or a function of it."""
    read = attrgetter(source) if isinstance(source, str) else source
    return property(lambda self: read_only(read(self._result())), doc=doc)
