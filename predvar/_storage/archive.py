"""The container: an .npz file of named arrays and a JSON header.

It is written atomically. It is read without `numpy.load`, so that a damaged file can neither run
code nor claim memory. What the arrays and the header mean is declared in the schemas.
"""

import contextlib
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
# The version of the format that is written. Every earlier one is read too.
VERSION = 3

Arrays = dict[str, np.ndarray]

# Entries are written uncompressed. A file that someone compressed may expand by this factor.
_MAX_EXPANSION = 100
# Any file may expand to this many bytes: a small one may compress better, and can do no harm.
_ALWAYS_ALLOWED_BYTES = 2**24

_ZIP_SIGNATURE = b"PK\x03\x04"
_EMPTY_ZIP_SIGNATURE = b"PK\x05\x06"

# What zipfile, zlib and NumPy's header parser raise on damaged bytes.
_DECODING_ERRORS = (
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
    """The file cannot be loaded. The message completes the words "Cannot load <path>: "."""


def damaged(detail: str) -> FormatError:
    """Return the error for a damaged file. `detail` is a clause that says what is wrong."""
    return FormatError(f"it is damaged ({detail}). Restore it from a copy, or fit and save again.")


def newer(what: str) -> FormatError:
    """Return the error for a file that holds something from a later release."""
    return FormatError(f"it holds {what}, which this release does not know. Upgrade predvar.")


def _foreign(detail: str) -> FormatError:
    return FormatError(f"it was not written by predvar ({detail}). Pass a file made by `save`.")


def path_name(path: Any) -> str:
    """Return a path as text. An open file or a file descriptor is refused."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be the name of a file, but is a {type(path).__name__}.")
    return os.fsdecode(path)


def write_archive(path: Any, header: dict[str, Any], arrays: Arrays) -> None:
    """Replace the file at `path` in one step, or leave it was."""
    path = path_name(path)
    entries: dict[str, Any] = {
        "format": np.array(FORMAT.encode()),
        "format_version": np.array(VERSION, dtype=np.int64),
        "header": np.array(json.dumps(header).encode()),
        **arrays,
    }
    target = _regular_file_at(path)
    folder = os.path.dirname(target)
    # The tempfile module would make a file that only its owner can read.
    draft = os.path.join(folder, f".predvar-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            _copy_permissions(target, draft)
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.unlink(draft)
        if isinstance(error, OSError) and error.filename == draft:
            raise _with_path(error, path) from None
        raise
    _sync_folder(folder)


def _regular_file_at(path: str) -> str:
    """Return the file to replace. A link is followed, as `open` would follow it."""
    target = os.path.realpath(path)
    if os.path.isdir(target) or path.endswith(os.sep):
        raise IsADirectoryError(f"Cannot save to {path!r}: it is a folder. Add a file name.")
    if os.path.exists(target) and not os.path.isfile(target):
        raise OSError(f"Cannot save to {path!r}: it is not a regular file.")
    return target


def _with_path(error: OSError, path: str) -> OSError:
    """Return the same error about the caller's path, in place of the temporary file's."""
    message = str(error.strerror)
    if os.name == "nt":
        message += ". If another program has the file open, close it"
    return type(error)(error.errno, message, path)


def _copy_permissions(target: str, draft: str) -> None:
    """Give the draft the old file's owner, group and mode, as far as the system allows each."""
    try:
        old = os.stat(target)
    except OSError:
        return
    if hasattr(os, "chown"):
        unchanged = -1
        with contextlib.suppress(OSError):
            os.chown(draft, unchanged, old.st_gid)
        with contextlib.suppress(OSError):
            os.chown(draft, old.st_uid, unchanged)
    with contextlib.suppress(OSError):
        os.chmod(draft, stat.S_IMODE(old.st_mode))


def _sync_folder(folder: str) -> None:
    """Make a renaming last through a power cut. Windows and some file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Archive:
    """The header and the entries of an open file, whose format and version have been checked."""

    def __init__(self, file: BinaryIO) -> None:
        self._zip = _open_zip(file)
        self._members = {
            member.filename.removesuffix(".npy"): member for member in self._zip.infolist()
        }
        self._unread = {name for name in self._members if "/" in name}
        if "format" not in self:
            raise _foreign("it has no 'format' entry")
        self._check_size(file.seek(0, os.SEEK_END))
        self._check_format()
        self.header = self._read_header()

    def __contains__(self, name: str) -> bool:
        return name in self._members

    def names_in(self, folder: str) -> list[str]:
        """Return the names of the entries in a folder, relative to it."""
        prefix = f"{folder}/"
        return [name.removeprefix(prefix) for name in self._members if name.startswith(prefix)]

    def entry(self, name: str) -> np.ndarray:
        """Return an array of any shape, having checked only that it is plain and complete."""
        member = self._members.get(name)
        if member is None:
            raise damaged(f"the entry {name!r:.80} is missing")
        self._unread.discard(name)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise damaged(f"the entry {name!r} has an unknown compression")
        try:
            with self._zip.open(member) as file:
                # Reading to the end tests the checksum before anything is parsed.
                return _parse_npy(file.read(member.file_size))
        except _DECODING_ERRORS as error:
            raise damaged(f"the entry {name!r} is unreadable: {error}") from error

    def check_all_read(self) -> None:
        """Refuse entries that nothing asked for, or an optional part could be lost unnoticed."""
        if self._unread:
            raise damaged(f"nothing else in it accounts for the entry {min(self._unread)!r:.80}")

    def _check_size(self, file_size: int) -> None:
        claimed = sum(member.file_size for member in self._members.values())
        if claimed > max(_MAX_EXPANSION * file_size, _ALWAYS_ALLOWED_BYTES):
            raise damaged(f"its {file_size:,} bytes claim to hold {claimed:,}")

    def _check_format(self) -> None:
        mark = self.entry("format")
        if mark.shape != () or mark.item() != FORMAT.encode():
            raise _foreign(f"its 'format' entry is not {FORMAT!r}")
        stored_version = self.entry("format_version")
        if stored_version.shape != () or stored_version.dtype != np.int64:
            raise damaged("its format version is not an integer")
        version = int(stored_version)
        if version > VERSION:
            raise FormatError(
                f"it has format version {version}, from a newer predvar; this release reads up to "
                f"version {VERSION}. Upgrade predvar."
            )
        if version < 1:
            raise damaged(f"there is no format version {version}")

    def _read_header(self) -> dict[str, Any]:
        text = self.entry("header")
        try:
            header = json.loads(text.item())
        except _DECODING_ERRORS as error:
            raise damaged("its header is not JSON") from error
        if not isinstance(header, dict):
            raise damaged("its header is not a JSON object")
        return header


def _open_zip(file: BinaryIO) -> zipfile.ZipFile:
    start = file.read(len(_ZIP_SIGNATURE))
    if not start:
        raise damaged("the file is empty")
    # A file that was cut off within the signature is damaged, and not foreign.
    if not _ZIP_SIGNATURE.startswith(start) and start != _EMPTY_ZIP_SIGNATURE:
        raise _foreign("it is not an .npz file")
    try:
        return zipfile.ZipFile(file)
    except _DECODING_ERRORS as error:
        raise damaged("it is truncated, or its table of contents is unreadable") from error


def _parse_npy(content: bytes) -> np.ndarray:
    """Decode one .npy entry. `numpy.load` would allocate whatever size its header claims."""
    stream = io.BytesIO(content)
    if npy.read_magic(stream) != (1, 0):
        raise ValueError("its .npy version is unknown")
    shape, is_fortran, dtype = npy.read_array_header_1_0(stream)
    if dtype.kind not in "biufSU":
        raise ValueError(f"it holds {dtype} data, and pickles are never read")
    n_bytes = len(content) - stream.tell()
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != n_bytes:
        raise ValueError(f"shape {shape} does not match its {n_bytes:,} bytes")
    flat = np.frombuffer(content, dtype, offset=stream.tell())
    # The memory order is kept, because it decides how BLAS rounds.
    array = flat.reshape(shape, order="F" if is_fortran else "C")
    return array.astype(dtype.newbyteorder("="))
