"""The kinds of field from which the schemas are made. Their common options are those of `Field`.

- In the JSON header: `Value`, `Flag` and `Count`.
- In an entry of the archive: `Array`, and `Stack` for several values in one entry.
- With a schema of their own: `Part`, and `Repeated` for a list of parts.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from operator import attrgetter
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from predvar._storage.archive import damaged
from predvar._storage.checks import check_value
from predvar._storage.schema import Field, Place, Reader, Schema, Values, Writer, read, write

# The bound on a number of rows that sets a span of time, such as a lag or a season. No fit reaches
# it, and the product of two such numbers still fits in an int64.
MOST_ROWS = 2**31

_JSON_NAMES = {
    NoneType: "null",
    bool: "true or false",
    int: "an integer",
    float: "a decimal number",
    str: "text",
    list: "a list",
    dict: "an object",
}
ANY_KIND = tuple(_JSON_NAMES)


@dataclass(frozen=True)
class HeaderField(Field):
    """A field under a `key` of the header, which by default is its name."""

    _: KW_ONLY
    key: str | None = None

    @property
    def header_key(self) -> str:
        return self.key or self.name

    def store(self, value: Any, writer: Writer, values: Values) -> None:
        writer.header[self.header_key] = value

    def is_stored(self, reader: Reader) -> bool:
        return self.header_key in reader.header

    def describe(self, place: Place) -> str:
        return f"{place.header_path + self.header_key!r} in the header"

    def fetch_json(self, reader: Reader, *kinds: type) -> Any:
        """Return what the header has under the key, which must be of one of these types."""
        if self.header_key not in reader.header:
            raise damaged(f"{self.describe(reader)} is missing")
        value = reader.header[self.header_key]
        # To isinstance, True would be an integer.
        if type(value) not in kinds:
            allowed = " or ".join(_JSON_NAMES[kind] for kind in kinds)
            raise damaged(f"{self.describe(reader)} must be {allowed}, but is {value!r:.40}")
        return value


@dataclass(frozen=True)
class Value(HeaderField):
    """A value in the header, of one of the types in `kinds`."""

    kinds: Sequence[type]

    def fetch(self, reader: Reader, values: Values) -> Any:
        return self.fetch_json(reader, *self.kinds)


@dataclass(frozen=True)
class Flag(HeaderField):
    """True or false, in the header."""

    def store(self, value: Any, writer: Writer, values: Values) -> None:
        super().store(bool(value), writer, values)

    def fetch(self, reader: Reader, values: Values) -> bool:
        return self.fetch_json(reader, bool)


@dataclass(frozen=True)
class Count(HeaderField):
    """An integer from `least` to `most`, in the header."""

    _: KW_ONLY
    least: int = 0
    most: int = 2**62

    def store(self, value: Any, writer: Writer, values: Values) -> None:
        super().store(int(value), writer, values)

    def fetch(self, reader: Reader, values: Values) -> int:
        value = self.fetch_json(reader, int)
        if not self.least <= value <= self.most:
            bound = f"at least {self.least}" if value < self.least else f"at most {self.most}"
            raise damaged(f"{self.describe(reader)} must be {bound}, but is {value!r:.40}")
        return value


class Defines(NamedTuple):
    """In a shape: any length, to which later fields and rules can refer by this name."""

    name: str


# The length of an axis: a number; the dotted name of an earlier value; a function of the earlier
# values; None for any length; or `Defines`.
Length = int | str | Callable[[Values], int] | Defines | None


def _resolve(length: Length, values: Values) -> int | None:
    """Return the number that a length stands for, or None if any will do."""
    if isinstance(length, Defines):
        return None
    if isinstance(length, str):
        return attrgetter(length)(values)
    return length(values) if callable(length) else length


@dataclass(frozen=True)
class Array(Field):
    """An entry of the archive. One of shape () is read as a Python number.

    Attributes
    ----------
    entry : str
        Its name, within the folder of the enclosing `Part` if that has one.
    shape : tuple of Length, or None for any shape
    dtype : NumPy type, or None for any numbers or text
    finite : bool
        Whether float64 entries must be free of NaN and inf.
    """

    entry: str
    _: KW_ONLY
    shape: tuple[Length, ...] | None
    dtype: type | None = np.float64
    finite: bool = True

    def store(self, value: Any, writer: Writer, values: Values) -> None:
        writer.arrays[writer.entry_name(self.entry)] = np.asarray(value, self.dtype)

    def fetch(self, reader: Reader, values: Values) -> Any:
        array = self._fetch_array(reader, values, self.shape)
        return array.item() if self.shape == () else array

    def is_stored(self, reader: Reader) -> bool:
        return reader.entry_name(self.entry) in reader.archive

    def describe(self, place: Place) -> str:
        return f"the entry {place.entry_name(self.entry)!r}"

    def _fetch_array(
        self, reader: Reader, values: Values, shape: tuple[Length, ...] | None
    ) -> np.ndarray:
        array = reader.archive.entry(reader.entry_name(self.entry))
        if self.dtype is not None and array.dtype != self.dtype:
            wanted = np.dtype(self.dtype)
            raise damaged(f"{self.describe(reader)} must hold {wanted}, but holds {array.dtype}")
        if shape is not None:
            _match_shape(array, shape, values, described=self.describe(reader))
        if self.dtype is np.float64 and self.finite and not np.isfinite(array).all():
            raise damaged(f"{self.describe(reader)} must not hold NaN or inf")
        return array


def _match_shape(
    array: np.ndarray, shape: tuple[Length, ...], values: Values, *, described: str
) -> None:
    """Refuse an array of another shape, and add the lengths that it defines to `values`."""
    expected = tuple(_resolve(length, values) for length in shape)
    matches = array.ndim == len(expected) and all(
        wanted in (None, found) for wanted, found in zip(expected, array.shape, strict=True)
    )
    if not matches:
        spelled = str(expected).replace("None", "any")
        raise damaged(f"{described} must have shape {spelled}, but has shape {array.shape}")
    for length, found in zip(shape, array.shape, strict=True):
        if isinstance(length, Defines):
            setattr(values, length.name, found)


@dataclass(frozen=True)
class Stack(Array):
    """Several values of one `shape`, which share an entry along its first axis.

    Each of the `items` is a bare `Field`, of which the name, the source and the checks count. The
    stack is read as `Values`.
    """

    _: KW_ONLY
    items: Sequence[Field]
    shape: tuple[Length, ...] = ()

    def value_in(self, owner: Any) -> list:
        return [item.value_in(owner) for item in self.items]

    def fetch(self, reader: Reader, values: Values) -> Values:
        array = self._fetch_array(reader, values, (len(self.items), *self.shape))
        rows = list(np.ascontiguousarray(array)) if self.shape else array.tolist()
        found = Values()
        for item, row in zip(self.items, rows, strict=True):
            check_value(row, item.checks, described=f"{item.name!r} in {self.describe(reader)}")
            setattr(found, item.name, row)
        return found


@dataclass(frozen=True)
class Part(HeaderField):
    """An object that has a schema of its own.

    Attributes
    ----------
    schema : Schema
    key : str, optional
        The key of a JSON object for its header fields. Without one, they lie beside those of the
        enclosing schema, and the part counts as stored if its first field is.
    folder : str, optional
        The folder of its entries.
    nullable : bool
        Whether it may be None, which is stored as null under the key.
    """

    schema: Schema
    _: KW_ONLY
    folder: str = ""
    nullable: bool = False

    def store(self, value: Any, writer: Writer, values: Values) -> None:
        if value is None:
            super().store(None, writer, values)
            return
        inner = writer.in_folder(self.folder)
        if self.key is not None:
            writer.header[self.key] = {}
            inner = inner.in_object(self.key, writer.header[self.key])
        write(self.schema, value, inner, values)

    def fetch(self, reader: Reader, values: Values) -> Any:
        inner = reader.in_folder(self.folder)
        if self.key is not None:
            kinds = (dict, NoneType) if self.nullable else (dict,)
            header = self.fetch_json(reader, *kinds)
            if header is None:
                return None
            inner = inner.in_object(self.key, header)
        return read(self.schema, inner, values)

    def is_stored(self, reader: Reader) -> bool:
        if self.key is not None:
            return super().is_stored(reader)
        return self.schema.fields[0].is_stored(reader.in_folder(self.folder))


@dataclass(frozen=True)
class Repeated(HeaderField):
    """A list of objects of one schema. In its folder and entries, "{number}" is each one's index.

    With a `key`, their header fields are a list of JSON objects there. Without one they have no
    header fields, and `count` names the earlier value that says how many there are.
    """

    schema: Schema
    _: KW_ONLY
    folder: str = ""
    count: str | None = None

    def store(self, value: Any, writer: Writer, values: Values) -> None:
        headers: list[dict[str, Any]] = []
        for number, item in enumerate(value):
            headers.append({})
            inner = replace(writer, header=headers[number], number=number)
            write(self.schema, item, inner.in_folder(self.folder), values)
        if self.key is not None:
            super().store(headers, writer, values)

    def fetch(self, reader: Reader, values: Values) -> list:
        if self.count is None:
            headers = self.fetch_json(reader, list)
        else:
            # This is lazy, so a vast count costs nothing: the first missing entry ends it.
            headers = ({} for _ in range(attrgetter(self.count)(values)))
        items = []
        for number, header in enumerate(headers):
            if not isinstance(header, dict):
                raise damaged(f"{self.describe(reader)} must hold only objects")
            inner = replace(reader, number=number).in_object(f"{self.header_key}.{number}", header)
            items.append(read(self.schema, inner.in_folder(self.folder), values))
        return items
