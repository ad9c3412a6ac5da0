"""What code without the GIL needs from Python: scratch memory, array views and Ctrl-C."""

import threading

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc, PyMem_RawRealloc
from libc.string cimport strcmp


cdef extern from "threads.h" nogil:
    double now "monotonic_seconds"()
    void prefer_huge_pages(void* memory, size_t n_bytes)


# Python is polled this often, so that Ctrl-C feels immediate and yet the GIL is seldom taken.
cdef double POLL_SECONDS = 0.05

cdef enum:
    ALIGNMENT = 64  # Memory is aligned to a cache line, since vector loads across two are slow.
    LIST_GROWTH = 64  # The list of allocations grows by this many entries at a time.


class Listener(threading.local):
    """Each thread's progress callback, which is called with (stage, done, total) now and then.

    If it raises, the work stops.
    """

    callback = None


listener = Listener()


cdef Matrix view(object array) except *:
    """View a C-ordered float64 array, which must outlive the view. A vector is one row."""
    cdef Py_buffer buffer
    PyObject_GetBuffer(array, &buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    try:
        if strcmp(buffer.format, b"d") != 0 or not 1 <= buffer.ndim <= 2:
            raise TypeError("Expected a float64 vector or matrix.")
        return matrix(
            <double*>buffer.buf,
            buffer.shape[0] if buffer.ndim == 2 else 1,
            buffer.shape[buffer.ndim - 1],
        )
    finally:
        PyBuffer_Release(&buffer)


cdef int raise_out_of_memory(Py_ssize_t n_bytes) except -1 with gil:
    raise MemoryError(
        f"Could not allocate {n_bytes / 1e6:,.0f} MB of scratch memory. "
        "Lower `order` or `n_components`, or set `max_rank`."
    )


cdef int check_signals_and_report(
    const char* stage, Py_ssize_t done, Py_ssize_t total
) except -1 with gil:
    PyErr_CheckSignals()
    if listener.callback is not None:
        listener.callback(stage.decode(), done, total)
    return 0


cdef class Workspace:
    """A stack of scratch allocations, for use without the GIL.

    A function notes `mark = work.n_blocks`, allocates with `new` or `take`, and ends with
    `work.release(mark)`. Whatever is left on the stack, as after an error, is freed with the
    object.
    """

    def __cinit__(self):
        self.last_poll = now()

    def __dealloc__(self):
        self.release(0)
        PyMem_RawFree(self.blocks)

    cdef void* take(self, Py_ssize_t n_bytes) except NULL nogil:
        """Return aligned, uninitialised memory."""
        cdef void* memory
        if self.n_blocks == self.capacity:
            memory = PyMem_RawRealloc(self.blocks, (self.capacity + LIST_GROWTH) * sizeof(void*))
            if memory == NULL:
                raise_out_of_memory(n_bytes)
            self.blocks = <void**>memory
            self.capacity += LIST_GROWTH
        memory = PyMem_RawMalloc(n_bytes + ALIGNMENT)
        if memory == NULL:
            raise_out_of_memory(n_bytes)
        prefer_huge_pages(memory, n_bytes)
        self.blocks[self.n_blocks] = memory
        self.n_blocks += 1
        return <void*>((<size_t>memory + ALIGNMENT) & ~<size_t>(ALIGNMENT - 1))

    cdef int new(self, Matrix* out, Py_ssize_t rows, Py_ssize_t columns) except -1 nogil:
        """Point `out` at a new, uninitialised matrix."""
        out[0] = matrix(<double*>self.take(rows * columns * sizeof(double)), rows, columns)
        return 0

    cdef void release(self, Py_ssize_t mark) noexcept nogil:
        """Free all that was taken since `n_blocks` was `mark`."""
        while self.n_blocks > mark:
            self.n_blocks -= 1
            PyMem_RawFree(self.blocks[self.n_blocks])

    cdef int poll(self, const char* stage, Py_ssize_t done, Py_ssize_t total) except -1 nogil:
        """Let Python handle signals and show progress, if it has not done so lately."""
        cdef double time = now()
        if time - self.last_poll < POLL_SECONDS:
            return 0
        self.last_poll = time
        return check_signals_and_report(stage, done, total)
