"""What a schema is, and the one writer and the one reader that work from it.

A `Schema` lists the fields of one class. A `Field` ties an attribute of that class to a place in
the file. The kinds of field are in `fields`; the package's docstring says how to add one.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache
from operator import attrgetter
from typing import Any, Self, TypeVar

import numpy as np

from predvar._storage.archive import Archive, Arrays, damaged
from predvar._storage.checks import Check, Rule, check_value

T = TypeVar("T")

_REQUIRED: Any = object()  # the `default` of a field that has none


class Values:
    """The values of a schema's fields so far, as attributes.

    A name that is not among them is looked up in the enclosing schemas. So the shape of a model's
    array can name "n_channels", which is a field of the estimator around it.
    """

    def __init__(self, outer: "Values | None" = None, /, **values: Any) -> None:
        self._outer = outer
        vars(self).update(values)

    def __getattr__(self, name: str) -> Any:
        if self._outer is None:
            raise AttributeError(f"No field called {name!r} has been declared before this point.")
        return getattr(self._outer, name)


def construct(cls: Callable[..., T], values: Values, /, **others: Any) -> T:
    """Call a class with the values that it has parameters for, and with the `others`.

    A schema may also have fields that only describe the file, such as sizes and flags.
    """
    parameters = _parameter_names(cls)
    arguments = {name: value for name, value in vars(values).items() if name in parameters}
    return cls(**(arguments | others))


@cache
def _parameter_names(cls: Any) -> frozenset[str]:
    return frozenset(inspect.signature(cls).parameters)


@dataclass(frozen=True)
class Place:
    """Where in a file the fields of one schema lie."""

    header: dict[str, Any]  # the JSON object that has their keys
    _: KW_ONLY
    header_path: str = ""  # the keys that lead to that object, as in "estimator.fit."
    folder: str = ""  # what the names of their entries begin with, as in "stream/"
    number: int = 0  # which item this is, within a `Repeated` field

    def entry_name(self, entry: str) -> str:
        return self.folder + entry.format(number=self.number)

    def in_folder(self, folder: str) -> Self:
        if not folder:
            return self
        return replace(self, folder=self.entry_name(folder) + "/")

    def in_object(self, key: str, header: dict[str, Any]) -> Self:
        return replace(self, header=header, header_path=f"{self.header_path}{key}.")


@dataclass(frozen=True, kw_only=True)
class Writer(Place):
    """A place that is being filled."""

    arrays: Arrays


@dataclass(frozen=True, kw_only=True)
class Reader(Place):
    """A place that is being read."""

    archive: Archive


@dataclass(frozen=True)
class Field:
    """The options that every kind of field has.

    Attributes
    ----------
    name : str
        The attribute that is saved, and the name of the value that is read.
    source : str or function, optional
        Where the writer finds the value, if not at `name`: a dotted path of attributes, or a
        function of the object.
    default : optional
        What a file means by lacking the field: a value, or a function of the earlier `Values`.
        A field with neither a default nor `when` is required.
    omit_default : bool
        Whether the field is left out of new files too, where its value is the default.
    when : function of the earlier `Values`, optional
        The field is in the file exactly if this is true. Otherwise it is the default, or None.
    checks : sequence of Check
        What the reader requires of the stored value.
    encode, decode : function, optional
        They turn the value into what is stored, and back.
    """

    name: str
    _: KW_ONLY
    source: str | Callable[[Any], Any] | None = None
    default: Any = _REQUIRED
    omit_default: bool = False
    when: Callable[[Values], Any] | None = None
    checks: Sequence[Check] = ()
    encode: Callable[[Any], Any] | None = None
    decode: Callable[[Any], Any] | None = None

    def value_in(self, owner: Any) -> Any:
        """Return the value that is to be saved."""
        if callable(self.source):
            return self.source(owner)
        return attrgetter(self.source or self.name)(owner)

    def default_value(self, values: Values) -> Any:
        if self.default is _REQUIRED:
            return None
        return self.default(values) if callable(self.default) else self.default

    # Each kind of field defines these four.

    def store(self, value: Any, writer: Writer, values: Values) -> None:
        """Put the value in its place."""
        raise NotImplementedError

    def fetch(self, reader: Reader, values: Values) -> Any:
        """Return the stored value, having checked its type and its shape."""
        raise NotImplementedError

    def is_stored(self, reader: Reader) -> bool:
        """Tell whether the file has the field."""
        raise NotImplementedError

    def describe(self, place: Place) -> str:
        """Return what an error message calls the field."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Schema:
    """The saved fields of one class.

    Attributes
    ----------
    fields : sequence of Field
        They are written and read in this order, so each may refer to those before it.
    rules : sequence of Rule
        They are tested in this order, once all the fields are read.
    build : class, or function of the `Values`, optional
        Makes the object. A class is called through `construct`. Without it the reader returns the
        `Values`, as it must for the classes of later layers, which cannot be imported here.
    """

    fields: Sequence[Field]
    rules: Sequence[Rule] = ()
    build: Callable[..., Any] | None = None


def write(schema: Schema, owner: Any, writer: Writer, outer: Values | None = None) -> None:
    """Put every field of an object in its place."""
    values = Values(outer)
    for field in schema.fields:
        if field.when is not None and not field.when(values):
            setattr(values, field.name, None)
            continue
        value = field.value_in(owner)
        setattr(values, field.name, value)
        if field.omit_default and _is_same(value, field.default):
            continue
        if field.encode is not None:
            value = field.encode(value)
        field.store(value, writer, values)


def _is_same(value: Any, default: Any) -> bool:
    return not isinstance(value, np.ndarray) and value == default


def read(schema: Schema, reader: Reader, outer: Values | None = None) -> Any:
    """Return the object that `write` saved, or its `Values` if the schema has no `build`."""
    values = Values(outer)
    for field in schema.fields:
        setattr(values, field.name, _read_field(field, reader, values))
    for rule in schema.rules:
        if not rule.holds(values):
            raise damaged(rule.requirement)
    if schema.build is None:
        return values
    if isinstance(schema.build, type):
        return construct(schema.build, values)
    return schema.build(values)


def _read_field(field: Field, reader: Reader, values: Values) -> Any:
    if field.when is not None:
        is_expected = field.when(values)
    else:
        is_expected = field.default is _REQUIRED or field.is_stored(reader)
    if not is_expected:
        return field.default_value(values)
    value = field.fetch(reader, values)
    check_value(value, field.checks, described=field.describe(reader))
    return value if field.decode is None else field.decode(value)
