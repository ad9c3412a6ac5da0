"""Keep BLAS single-threaded while predvar works, and then restore the program's setting.

predvar shares out its work among its own threads (see `threads`), and threads of BLAS would
compete with those. So every entry point runs inside `with one_blas_thread:`.

MKL, and OpenBLAS built on OpenMP, keep a thread count for each calling thread, so each of our
threads limits only itself. The OpenBLAS in the wheels of NumPy and SciPy has one count for the
whole process, which even its `openblas_set_num_threads_local` changes. That count is restored
when the last thread leaves the context. Any other BLAS is left alone.

threadpoolctl only finds the libraries. The counts are set through the libraries' own C functions,
because the threads that threadpoolctl's setter affects differ between its versions.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from predvar._core.parallel import limit_helpers
from predvar._runtime.machine import n_cores

# These calls keep the GIL, because getting it back from a busy thread can outlast a small fit.
_GETTER = ctypes.PYFUNCTYPE(ctypes.c_int)
_SETTER = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_int)

# What a thread count applies to. MKL's applies to a thread too, but is restored in its own way.
_Scope = Literal["process", "thread", "mkl"]


class Library(NamedTuple):
    """The controls of one loaded BLAS."""

    path: str
    get: Callable[[], int]  # returns the thread count
    set: Any  # a C function that takes the thread count
    scope: _Scope
    bundled: bool  # It came in the wheel of NumPy or SciPy, so predvar certainly calls it.


def _wheel_of(path: str) -> str | None:
    """Return the package whose wheel brought a library, judging by the library's folder."""
    folder = Path(path).parent
    if folder.name in (".dylibs", ".libs"):
        return folder.parent.name
    return folder.stem if folder.suffix == ".libs" else None


def _bind(found: Any) -> Library | None:
    """Return the controls of a library that threadpoolctl found.

    The result is None if the library belongs to another package, has no threads, or is unknown.
    """
    wheel = _wheel_of(found.filepath)
    layer = getattr(found, "threading_layer", None)
    if wheel not in (None, "numpy", "scipy") or layer in ("disabled", "sequential"):
        return None

    scope: _Scope
    if found.internal_api == "mkl":
        scope = "mkl"
        symbols = [("MKL_Get_Max_Threads", "MKL_Set_Num_Threads_Local")]
    elif found.internal_api != "openblas":
        return None
    elif layer == "openmp" and sys.platform != "win32":
        scope = "thread"
        symbols = [("omp_get_max_threads", "omp_set_num_threads")]
    else:
        scope = "process"
        symbols = [
            (f"{prefix}_get_num_threads{suffix}", f"{prefix}_set_num_threads{suffix}")
            for prefix in ("openblas", "scipy_openblas")
            for suffix in ("", "64_", "_64")
        ]

    for getter, setter in symbols:
        if hasattr(found.dynlib, getter):
            return Library(
                path=found.filepath,
                get=_GETTER((getter, found.dynlib)),
                set=_SETTER((setter, found.dynlib)),
                scope=scope,
                bundled=wheel is not None,
            )
    return None


def _environment_limit() -> int:
    """Return the thread limit that environment variables set, for a BLAS that cannot be asked."""
    limit = sys.maxsize
    for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        # OpenMP takes a list, with a count for each level of nesting.
        outermost = os.environ.get(name, "").partition(",")[0].strip()
        if outermost.isdecimal() and int(outermost) > 0:
            limit = min(limit, int(outermost))
    return limit


class _ThreadState(threading.local):
    """What `BlasLimit` keeps for each thread."""

    depth = 0  # how many nested contexts the thread is in
    allowed: int | None = None  # `BlasLimit.allowed` in this context; None until it is asked for
    is_worker = False
    restore: tuple[tuple[Library, int], ...] = ()  # each library, and the count to give it back


class BlasLimit:
    """A context in which this thread's BLAS calls start no threads. It may be nested."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._libraries: list[Library] | None = None  # They are looked for on first use.
        self._per_process: list[Library] = []
        self._per_thread: list[Library] = []
        self._deciding: list[Library] = []  # those whose setting also limits predvar's threads
        self._thread = _ThreadState()
        self._requests: dict[int, int] = {}  # the count that each thread in the context asks for
        self._program_counts: dict[str, int] = {}  # by path, while there are requests
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._after_fork)

    def _after_fork(self) -> None:
        # Only the thread that forked lives on in the child.
        self._lock = threading.RLock()
        self._requests = {threading.get_ident(): 1} if self._thread.depth else {}
        self._set_process_counts()

    def libraries(self) -> list[Library]:
        """Return the loaded BLAS libraries whose threads can be controlled."""
        with self._lock:
            if self._libraries is None:
                self._libraries = self._find_libraries()
            return self._libraries

    def _find_libraries(self) -> list[Library]:
        from threadpoolctl import ThreadpoolController

        found = ThreadpoolController().select(user_api="blas").lib_controllers
        libraries = [library for library in map(_bind, found) if library]
        self._per_process = [each for each in libraries if each.scope == "process"]
        self._per_thread = [each for each in libraries if each.scope != "process"]
        self._deciding = [each for each in libraries if each.bundled] or libraries
        # The threads that the compiled code starts must limit themselves too.
        setters = [ctypes.cast(each.set, ctypes.c_void_p) for each in self._per_thread]
        limit_helpers([setter.value or 0 for setter in setters])
        return libraries

    @property
    def allowed(self) -> int:
        """How many threads the machine and the program's own BLAS setting allow this thread."""
        thread = self._thread
        if thread.depth == 0:
            return self._program_limit()
        if thread.allowed is None:
            thread.allowed = self._program_limit()
        return thread.allowed

    def _program_limit(self) -> int:
        with self._lock:
            if self._libraries is None:
                self.libraries()
            counts = [self._program_counts.get(each.path) or each.get() for each in self._deciding]
        blas_limit = min(counts) if counts else _environment_limit()
        return min(n_cores(), blas_limit)

    def __enter__(self) -> None:
        thread = self._thread
        if thread.depth == 0:
            if self._libraries is None:
                self.libraries()
            # A count for each thread is about to be overwritten, so it is read now. One for the
            # process is remembered anyway, so it can wait until something asks for it.
            thread.allowed = self._program_limit() if self._per_thread else None
            try:
                self._request(1)
            except BaseException:  # After Ctrl-C here, `__exit__` would not be called.
                self._request(None)
                raise
        thread.depth += 1

    def __exit__(self, *error: object) -> None:
        thread = self._thread
        thread.depth -= 1
        if thread.depth == 0:
            self._request(None)

    @property
    def is_worker(self) -> bool:
        """Whether this thread is inside `as_worker`."""
        return self._thread.is_worker

    @contextmanager
    def as_worker(self, allowed: int | None) -> Iterator[None]:
        """Keep BLAS single-threaded, even for large calls.

        `allowed` is the value of that property in the thread that this one works for.
        """
        thread = self._thread
        with self:
            was_worker = thread.is_worker
            allowed_before = thread.allowed
            try:
                thread.is_worker = True
                thread.allowed = allowed or allowed_before
                yield
            finally:
                thread.is_worker = was_worker
                thread.allowed = allowed_before

    @contextmanager
    def multithreaded(self) -> Iterator[None]:
        """Let BLAS use the allowed threads for one large call.

        This does nothing in a worker. A count for the whole process stays at 1 for as long as
        another thread asks for that.
        """
        if self._thread.depth == 0 or self.is_worker:
            yield
            return
        count_before = self._requests.get(threading.get_ident())
        try:
            self._request(self.allowed)
            yield
        finally:
            self._request(count_before)

    def _request(self, count: int | None) -> None:
        """Ask for this many BLAS threads in this thread's calls. None withdraws the request."""
        with self._lock:
            if count is None:
                self._requests.pop(threading.get_ident(), None)
            else:
                self._requests[threading.get_ident()] = count
            if self._per_thread:
                self._set_thread_counts(count)
            self._set_process_counts()

    def _set_thread_counts(self, count: int | None) -> None:
        """Undo this thread's last request in the libraries that count by thread, and set anew."""
        thread = self._thread
        for library, before in thread.restore:
            library.set(before)
        thread.restore = ()
        if count is None:
            return
        for library in self._per_thread:
            if library.scope == "mkl":
                before = library.set(count)  # It returns 0 if the thread had no count of its own.
            else:
                before = library.get()
                library.set(count)
            thread.restore += ((library, before),)

    def _set_process_counts(self) -> None:
        """Give the process the least count that is requested, or else the program's own."""
        requests = self._requests
        for library in self._per_process:
            current = library.get()
            if requests:
                program_count = self._program_counts.setdefault(library.path, current)
                count = min(program_count, *requests.values())
            else:
                count = self._program_counts.pop(library.path, current)
            if count != current:  # After a fork, a needless call would restart OpenBLAS's threads.
                library.set(count)


one_blas_thread = BlasLimit()
