"""The container: an .npz that is written atomically, and read without trusting a byte of it."""

import contextlib
import copy
import io
import json
import math
import os
import stat
import tokenize
import zipfile
import zlib
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

FORMAT = "predvar"
VERSION = 3  # of the format; every earlier one is read too

Arrays = dict[str, np.ndarray]

# Entries are written uncompressed. A file that someone compressed may grow this much, no more.
_MAX_GROWTH = 100
_MIN_ALLOWANCE = 2**24  # bytes; a small file may compress better, and can do no harm

# What zipfile, zlib and NumPy's header parser raise on damaged bytes.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    ArithmeticError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    Warning,
)


class FormatError(ValueError):
    """The file cannot be loaded; the message completes "Cannot load <path>: "."""


def damaged(detail: str) -> FormatError:
    return FormatError(f"it is damaged ({detail}). Restore it from a copy, or fit and save again.")


def path_name(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be the name of a file, but is a {type(path).__name__}.")
    return os.fsdecode(path)


def newer(what: str) -> FormatError:
    return FormatError(f"it holds {what}, which this release does not know. Upgrade predvar.")


def _foreign(detail: str) -> FormatError:
    return FormatError(f"it was not written by predvar ({detail}). Pass a file made by `save`.")


def write_archive(path: Any, header: dict[str, Any], arrays: Arrays) -> None:
    """Replace the file at `path` in one step, or leave it as it was."""
    path = path_name(path)
    entries: dict[str, Any] = {
        "format": np.array(FORMAT.encode()),
        "format_version": np.array(VERSION, dtype=np.int64),
        "header": np.array(json.dumps(header).encode()),
        **arrays,
    }
    target = os.path.realpath(path)  # write through a link, as open() would
    if os.path.isdir(target) or path.endswith(os.sep):
        raise IsADirectoryError(f"Cannot save to {path!r}: it is a folder. Add a file name.")
    if os.path.exists(target) and not os.path.isfile(target):
        raise OSError(f"Cannot save to {path!r}: it is not a regular file.")
    draft = os.path.join(os.path.dirname(target), f".predvar-{os.urandom(8).hex()}.tmp")
    try:
        # Not tempfile, whose files only their owner can read.
        with open(draft, "xb") as file:
            _copy_access(target, draft)
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.unlink(draft)
        if isinstance(error, OSError) and error.filename == draft:
            cure = ". If another program has the file open, close it" * (os.name == "nt")
            raise type(error)(error.errno, f"{error.strerror}{cure}", path) from None
        raise
    # The new name lasts through a power cut only once its folder is on disk. Windows and some
    # file systems cannot sync one.
    with contextlib.suppress(OSError):
        folder = os.open(os.path.dirname(target), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _copy_access(target: str, draft: str) -> None:
    """Give the draft the old file's owner, group and mode, as far as the system allows each."""
    try:
        old = os.stat(target)
    except OSError:
        return
    for owner in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(draft, *owner)
    with contextlib.suppress(OSError):
        os.chmod(draft, stat.S_IMODE(old.st_mode))


class Archive:
    """The entries of an open file, each checked as it is read."""

    def __init__(self, file: BinaryIO) -> None:
        start = file.read(4)
        if not start:
            raise damaged("the file is empty")
        if not b"PK\x03\x04".startswith(start) and start != b"PK\x05\x06":
            raise _foreign("it is not an .npz file")
        size = file.seek(0, os.SEEK_END)
        try:
            self._zip = zipfile.ZipFile(file)
        except _DAMAGE as error:
            raise damaged("it is truncated, or its table of contents is unreadable") from error
        self._members = {
            member.filename.removesuffix(".npy"): member for member in self._zip.infolist()
        }
        self.unread = {member.filename for name, member in self._members.items() if "/" in name}
        if "format" not in self._members:
            raise _foreign("it has no 'format' entry")
        claimed = sum(member.file_size for member in self._members.values())
        if claimed > max(_MAX_GROWTH * size, _MIN_ALLOWANCE):
            raise damaged(f"its {size:,} bytes claim to hold {claimed:,}")
        self._check_format()
        self.header = self._read_header()

    def within(self, folder: str) -> "Archive":
        """Return the entries of one folder, for an object that was saved inside another."""
        inner = copy.copy(self)
        prefix = f"{folder}/"
        members = self._members.items()
        inner._members = {k.removeprefix(prefix): v for k, v in members if k.startswith(prefix)}
        return inner

    def _check_format(self) -> None:
        mark = self.entry("format")
        if mark.shape != () or mark.item() != FORMAT.encode():
            raise _foreign(f"its 'format' entry is not {FORMAT!r}")
        version = int(self.integers("format_version", ()))
        if version > VERSION:
            raise FormatError(
                f"it has format version {version}, from a newer predvar; this release reads up to "
                f"version {VERSION}. Upgrade predvar."
            )
        if version < 1:
            raise damaged(f"there is no format version {version}")

    def _read_header(self) -> Any:
        text = self.entry("header")
        try:
            return json.loads(text.item())
        except _DAMAGE as error:
            raise damaged("its header is not JSON") from error

    def entry(self, name: str) -> np.ndarray:
        """Return an array of any shape, having checked only that it is plain, whole data."""
        member = self._members.get(name)
        if member is None:
            raise damaged(f"the entry {name!r} is missing")
        self.unread.discard(member.filename)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise damaged(f"the entry {name!r} has an unknown compression")
        try:
            with self._zip.open(member) as file:
                # Reading to the end tests the checksum before anything is parsed.
                return _parse(file.read(member.file_size))
        except _DAMAGE as error:
            raise damaged(f"the entry {name!r} is unreadable: {error}") from error

    def _typed(self, name: str, dtype: type, shape: tuple[int | None, ...]) -> np.ndarray:
        array = self.entry(name)
        if array.dtype != dtype:
            raise damaged(f"{name!r} holds {array.dtype}, not {np.dtype(dtype)}")
        if array.ndim != len(shape) or any(
            wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
        ):
            expected = str(shape).replace("None", "any")
            raise damaged(f"{name!r} has shape {array.shape}, not {expected}")
        return array

    def floats(self, name: str, shape: tuple[int | None, ...], finite: bool = True) -> np.ndarray:
        """Return a float64 array of the given shape, in which None stands for any length."""
        array = self._typed(name, np.float64, shape)
        if finite and not np.isfinite(array).all():
            raise damaged(f"{name!r} holds NaN or inf")
        return array

    def named(self, folder: str, layout: dict[str, str], **sizes: int) -> dict[str, Any]:
        """Return float arrays, whose shapes `layout` spells in the letters of `sizes`; ? is any."""
        return {
            name: self.floats(f"{folder}/{name}", tuple(map(sizes.get, letters)))
            for name, letters in layout.items()
        }

    def integers(self, name: str, shape: tuple[int | None, ...]) -> np.ndarray:
        return self._typed(name, np.int64, shape)


def _parse(content: bytes) -> np.ndarray:
    """Decode one .npy entry; np.load would allocate whatever size its header claims."""
    stream = io.BytesIO(content)
    if npy.read_magic(stream) != (1, 0):
        raise ValueError("unknown .npy version")
    shape, fortran, dtype = npy.read_array_header_1_0(stream)
    if dtype.kind not in "biufSU":
        raise ValueError(f"it holds {dtype} data, and pickles are never read")
    present = len(content) - stream.tell()
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != present:
        raise ValueError(f"shape {shape} does not match its {present:,} bytes")
    array = np.frombuffer(content, dtype, offset=stream.tell())
    # The memory order is kept, because it decides how BLAS rounds.
    return array.reshape(shape, order="F" if fortran else "C").astype(dtype.newbyteorder("="))


def field(record: Any, key: str, *kinds: type | None) -> Any:
    """Return a value of the header, which must have one of the given types."""
    if not isinstance(record, dict) or key not in record:
        raise damaged(f"its header lacks {key!r}")
    value = record[key]
    if (None if value is None else type(value)) not in kinds:
        raise damaged(f"its header has {key} = {value!r:.40}")
    return value


def count(record: Any, key: str, least: int = 0, most: int = 2**62) -> int:
    """Return a whole number of the header, which must lie in the given range."""
    value = field(record, key, int)
    if not least <= value <= most:
        raise damaged(f"its header has {key} = {value!r:.40}")
    return value


def read_names(record: Any, key: str, size: int, what: str) -> tuple | None:
    if (names := field(record, key, list, None)) is None:
        return None
    plain = all(type(name) in (str, int) for name in names)
    distinct = len(set(map(str, names))) == len(names) == size
    require(plain and distinct, f"the names do not match the {what}")
    return tuple(names)


def require(condition: Any, detail: str) -> None:
    if not condition:
        raise damaged(detail)
