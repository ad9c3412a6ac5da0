"""Hold BLAS at one thread while we work, and then put its setting back.

MKL, and OpenBLAS on OpenMP, keep a count for each thread, so each of ours limits only itself.
The OpenBLAS of NumPy's and SciPy's wheels has one count for the whole process; its
`openblas_set_num_threads_local` changes that too. Any other BLAS is left alone.

The counts are set through the libraries' own C functions, because what threadpoolctl's setter
reaches, and from which threads, differs between its versions.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from predvar._core.parallel import limit_helpers
from predvar._runtime.machine import n_cores

# These keep the GIL: winning it back from a busy thread can take longer than a small fit.
_GETTER = ctypes.PYFUNCTYPE(ctypes.c_int)
_SETTER = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_int)


class Library(NamedTuple):
    path: str
    get: Callable[[], int]
    set: Any  # a C function of the count
    scope: str  # "process", "thread", or "mkl": a thread's, whose setter returns what to restore
    bundled: bool  # in the wheel of NumPy or SciPy, so certainly one that we call


def _wheel_of(path: str) -> str | None:
    """Return the package whose wheel brought a library, from the folder it was put in."""
    folder = Path(path).parent
    if folder.name in (".dylibs", ".libs"):
        return folder.parent.name
    return folder.stem if folder.suffix == ".libs" else None


def _bind(found: Any) -> Library | None:
    """Return the controls of a library that threadpoolctl found, if it is ours and threaded."""
    wheel = _wheel_of(found.filepath)
    layer = getattr(found, "threading_layer", None)
    if wheel not in (None, "numpy", "scipy") or layer in ("disabled", "sequential"):
        return None
    if found.internal_api == "mkl":
        scope = "mkl"
        names = [("MKL_Get_Max_Threads", "MKL_Set_Num_Threads_Local")]
    elif found.internal_api != "openblas":
        return None
    elif layer == "openmp" and sys.platform != "win32":
        scope = "thread"
        names = [("omp_get_max_threads", "omp_set_num_threads")]
    else:
        affixes = product(("openblas", "scipy_openblas"), ("", "64_", "_64"))
        names = [(f"{a}_get_num_threads{z}", f"{a}_set_num_threads{z}") for a, z in affixes]
        scope = "process"
    for get, set_ in names:
        if hasattr(found.dynlib, get):
            controls = _GETTER((get, found.dynlib)), _SETTER((set_, found.dynlib))
            return Library(found.filepath, *controls, scope, wheel is not None)
    return None


def _environment_limit() -> int:
    """Return the limit that the environment sets, for a BLAS that cannot be asked."""
    values = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"))
    outermost = (value.partition(",")[0].strip() for value in values)
    return min((int(n) for n in outermost if n.isdecimal() and int(n)), default=sys.maxsize)


class _ThisThread(threading.local):
    depth = 0  # of nested holds
    allowed = 1
    is_worker = False
    restore: tuple[tuple[Library, int], ...] = ()


class BlasLimit:
    """A context in which this thread's BLAS calls start no threads. It may be nested."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._libraries: list[Library] | None = None
        self._shared: list[Library] = []  # those with one count for the process
        self._local: list[Library] = []
        self._deciding: list[Library] = []  # those whose setting limits our own threads
        self._thread = _ThisThread()
        self._users: dict[int, int] = {}  # by thread: the count that it wants BLAS to have
        self._settings: dict[str, int] = {}  # the program's own counts, while there are users
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._after_fork)

    def _after_fork(self) -> None:
        # Only the thread that forked lives on in the child.
        self._lock = threading.RLock()
        self._users = {threading.get_ident(): 1} if self._thread.depth else {}
        self._set_process_counts()

    def libraries(self) -> list[Library]:
        with self._lock:
            if self._libraries is None:
                from threadpoolctl import ThreadpoolController

                found = ThreadpoolController().select(user_api="blas").lib_controllers
                ours = [library for library in map(_bind, found) if library]
                self._shared = [each for each in ours if each.scope == "process"]
                self._local = [each for each in ours if each.scope != "process"]
                self._deciding = [each for each in ours if each.bundled] or ours
                setters = (ctypes.cast(each.set, ctypes.c_void_p) for each in self._local)
                limit_helpers([setter.value or 0 for setter in setters])
                self._libraries = ours
            return self._libraries

    @property
    def allowed(self) -> int:
        """The threads that the program's own BLAS setting, and the machine, allow this thread."""
        if self._thread.depth:
            return self._thread.allowed
        with self._lock:
            if self._libraries is None:
                self.libraries()
            counts = [self._settings.get(each.path) or each.get() for each in self._deciding]
        return min(n_cores(), *counts or [_environment_limit()])

    def __enter__(self) -> None:
        thread = self._thread
        if thread.depth == 0:
            thread.allowed = self.allowed
            try:
                self._want(1)
            except BaseException:  # such as Ctrl-C, after which `__exit__` would not be called
                self._want(None)
                raise
        thread.depth += 1

    def __exit__(self, *error: object) -> None:
        self._thread.depth -= 1
        if self._thread.depth == 0:
            self._want(None)

    @property
    def is_worker(self) -> bool:
        return self._thread.is_worker

    @contextmanager
    def as_worker(self, allowed: int | None) -> Iterator[None]:
        """Hold BLAS with no lifting; `allowed` is that of the thread that this one works for."""
        thread = self._thread
        with self:
            before = thread.is_worker, thread.allowed
            try:
                thread.is_worker = True
                thread.allowed = allowed or thread.allowed
                yield
            finally:
                thread.is_worker, thread.allowed = before

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Give BLAS the allowed threads for large calls, as far as no other fit is holding it."""
        held = self._thread.depth > 0 and not self.is_worker
        before = self._users.get(threading.get_ident())
        try:
            if held:
                self._want(self._thread.allowed)
            yield
        finally:
            if held:
                self._want(before)

    def _want(self, count: int | None) -> None:
        """Set the count for this thread's calls; None gives the program's own back."""
        thread = self._thread
        for library, before in thread.restore:
            library.set(before)
        thread.restore = ()
        with self._lock:
            if count is None:
                self._users.pop(threading.get_ident(), None)
            else:
                self._users[threading.get_ident()] = count
                for library in self._local:
                    before = library.get()
                    returned = library.set(count)
                    thread.restore += ((library, returned if library.scope == "mkl" else before),)
            self._set_process_counts()

    def _set_process_counts(self) -> None:
        users = self._users
        settings = self._settings
        for library in self._shared:
            count = now = library.get()
            if users:
                count = min(settings.setdefault(library.path, now), *users.values())
            elif settings:
                count = settings.pop(library.path, now)
            if count != now:  # an idle call would start OpenBLAS's threads again after a fork
                library.set(count)


one_blas_thread = BlasLimit()
