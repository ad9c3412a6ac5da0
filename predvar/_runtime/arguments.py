"""Checks of plain arguments. Each returns the value as a built-in type, or says what is allowed.

The `otherwise` of a check is text for its message that names the other values which the caller
accepts, such as " or None".
"""

from numbers import Integral, Real
from typing import Any

import numpy as np

_COUNT_LIMIT = 2**62  # The compiled code holds a count in a signed 64-bit integer.


def is_between(value: Any, least: float, most: float) -> bool:
    """Tell whether the value is a real number, and not a bool, from `least` to `most`."""
    kind = type(value)
    # The built-in types come first, because a test against an abstract class is slow.
    is_number = kind is float or kind is int or (kind is not bool and isinstance(value, Real))
    return is_number and least <= float(value) <= most


def check_count(name: str, value: Any, least: int = 1, otherwise: str = "") -> int:
    """Return an integer of at least `least`."""
    kind = type(value)
    is_integer = kind is int or (kind is not bool and isinstance(value, Integral))
    if not is_integer or not least <= value < _COUNT_LIMIT:
        raise ValueError(
            f"{name} must be an integer of at least {least}{otherwise}, but is {value!r}."
        )
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...], otherwise: str = "") -> str:
    """Return a string that is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}{otherwise}, but is {value!r}.")
    return str(value)


def check_share(name: str, value: Any, usual: float = 0.95) -> float:
    """Return a number strictly between 0 and 1. The message gives `usual` as an example."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as {usual}, but is {value!r}.")
    return float(value)


def check_seed(seed: Any) -> np.random.Generator:
    """Return a generator for anything that `numpy.random.default_rng` takes."""
    if isinstance(seed, Real):
        seed = check_count("seed", seed, least=0)
    return np.random.default_rng(seed)
