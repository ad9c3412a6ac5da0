"""A loop over items, cut into parts that threads share out."""

from predvar._core.workspace cimport Workspace


cdef extern from "threads.h" nogil:
    ctypedef void (*part_function)(void* context, int part, int thread) noexcept nogil
    void run_parts(part_function function, void* context, int n_parts, int n_threads)
    double physical_bytes()


cdef extern from * nogil:
    """
    #define load_flag(flag) __atomic_load_n(flag, __ATOMIC_RELAXED)
    #define raise_flag(flag) __atomic_store_n(flag, 1, __ATOMIC_RELAXED)
    #define count_one(count) __atomic_add_fetch(count, 1, __ATOMIC_RELAXED)
    """
    bint load_flag(bint* flag)
    void raise_flag(bint* flag)
    Py_ssize_t count_one(Py_ssize_t* count)


# Workspace.poll with its error left pending, to be raised once the parts have ended.
ctypedef int (*quiet_poll)(Workspace, const char*, Py_ssize_t, Py_ssize_t) noexcept nogil

ctypedef void (*count_setter)(int count) noexcept nogil

cdef count_setter[8] setters
cdef int n_setters = 0


def limit_helpers(addresses):
    """Have a job's threads call these C functions with 1, for BLAS that counts by thread."""
    global n_setters
    for index, address in enumerate(addresses[:8]):
        setters[index] = <count_setter><size_t>address
    n_setters = len(addresses[:8])


def physical_memory():
    """Return the machine's memory in bytes; on Windows, only what is free."""
    return int(min(physical_bytes(), 2.0**62))


cdef void run_part(void* context, int part, int thread) noexcept nogil:
    cdef Py_ssize_t item, n_done, n_items = (<Job>context).n_items
    cdef Py_ssize_t start = n_items * part // (<Job>context).n_parts
    cdef Py_ssize_t stop = n_items * (part + 1) // (<Job>context).n_parts
    cdef int index
    if thread > 0:
        for index in range(n_setters):
            setters[index](1)
    for item in range(start, stop):
        if load_flag(&(<Job>context).stopped):
            return
        (<Job>context).do_item(
            part, thread, n_items - 1 - item if (<Job>context).backwards else item, item == stop - 1
        )
        n_done = count_one(&(<Job>context).n_done)
        if thread == 0 and (<quiet_poll>Workspace.poll)(
            (<Job>context).work, (<Job>context).stage, n_done, n_items
        ) < 0:
            raise_flag(&(<Job>context).stopped)


cdef class Job:
    """Each part is a fixed stretch of the items with its own sums: only their number rounds."""

    def __init__(self, int n_parts, int n_threads):
        self.work = Workspace()
        self.stage = b"working"
        self.n_parts = max(1, n_parts)
        self.n_threads = max(1, min(n_threads, n_parts))

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        """Do one item, the last of its part if `last`. This may not allocate or raise."""

    cdef int run(self, Py_ssize_t n_items, bint backwards=False) except -1 nogil:
        self.backwards = backwards
        self.n_items, self.n_done, self.stopped = n_items, 0, False
        run_parts(run_part, <void*>self, self.n_parts, self.n_threads)
        return -1 if self.stopped else 0
