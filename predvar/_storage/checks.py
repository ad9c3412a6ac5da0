"""What the reader requires of the values in a file, and the words in which it says so."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from predvar._storage.archive import damaged


class Check(NamedTuple):
    """A requirement on one field. The message is "<the field> must <requirement>"."""

    holds: Callable[[Any], Any]  # takes the value as the file has it
    requirement: str


class Rule(NamedTuple):
    """A requirement that relates several fields."""

    holds: Callable[[Any], Any]  # takes the `Values` of the schema
    requirement: str  # a whole clause, such as "the order must be positive"


def check_value(value: Any, checks: Sequence[Check], *, described: str) -> None:
    """Refuse a value that fails a check. `described` is what the message calls it."""
    for check in checks:
        if not check.holds(value):
            raise damaged(f"{described} must {check.requirement}")


def is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def one_of(*choices: Any) -> Check:
    listed = ", ".join(map(repr, choices))
    return Check(lambda value: value in choices, f"be one of {listed}")


def list_of(*kinds: type, described: str) -> Check:
    """Require that each item of a list in the header has one of these types."""
    return Check(lambda items: all(type(item) in kinds for item in items), f"hold only {described}")


NON_NEGATIVE = Check(lambda value: np.all(value >= 0), "not be negative")
POSITIVE = Check(lambda value: np.all(value > 0), "be positive")
POSITIVE_DEFINITE = Check(is_positive_definite, "be positive definite")
NOT_EMPTY = Check(lambda value: len(value) > 0, "not be empty")
# Names are compared as text, so 7 and "7" are the same.
DISTINCT = Check(lambda names: len(set(map(str, names))) == len(names), "not repeat a name")
