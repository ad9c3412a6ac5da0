"""`Job`, the base class of every threaded loop. The threads themselves are in threads.c."""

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

cdef enum:
    MAX_SETTERS = 8  # This is more BLAS libraries than a process loads.

cdef count_setter[MAX_SETTERS] setters
cdef int n_setters = 0


def limit_helpers(addresses):
    """Make every helper thread call the C functions at these addresses with 1 before it works.

    That keeps BLAS single-threaded where its thread count is a setting of each thread.
    """
    global n_setters
    for index, address in enumerate(addresses[:MAX_SETTERS]):
        setters[index] = <count_setter><size_t>address
    n_setters = len(addresses[:MAX_SETTERS])


def physical_memory():
    """Return the machine's memory in bytes; on Windows, only what is free."""
    return int(min(physical_bytes(), 2.0**62))


cdef void run_part(void* context, int part, int thread) noexcept nogil:
    """Do the items of one part of the job `context`. Thread 0 also polls Python after each."""
    # The job is cast at each use, because a variable of its type would need the GIL.
    cdef Py_ssize_t n_items = (<Job>context).n_items
    cdef Py_ssize_t start = n_items * part // (<Job>context).n_parts
    cdef Py_ssize_t stop = n_items * (part + 1) // (<Job>context).n_parts
    cdef Py_ssize_t position, item, n_done
    cdef quiet_poll poll = <quiet_poll>Workspace.poll
    cdef int index
    if thread > 0:
        for index in range(n_setters):
            setters[index](1)
    for position in range(start, stop):
        if load_flag(&(<Job>context).stopped):
            return
        item = n_items - 1 - position if (<Job>context).backwards else position
        (<Job>context).do_item(part, thread, item, position == stop - 1)
        n_done = count_one(&(<Job>context).n_done)
        if thread == 0 and poll((<Job>context).work, (<Job>context).stage, n_done, n_items) < 0:
            raise_flag(&(<Job>context).stopped)


cdef class Job:
    """A loop over items that threads share. A subclass defines `do_item`, and calls `run`.

    The items are cut into `n_parts` fixed stretches, and each part keeps its own sums. So the
    rounding of a result depends on the number of parts, but not on which thread took which.
    """

    def __init__(self, int n_parts, int n_threads):
        self.work = Workspace()
        self.stage = b"working"
        self.n_parts = max(1, n_parts)
        self.n_threads = max(1, min(n_threads, n_parts))

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        """Do one item, the last of its part if `last`. This may not allocate or raise."""

    cdef int run(self, Py_ssize_t n_items, bint backwards=False) except -1 nogil:
        """Do all the items and wait, or raise the error of Ctrl-C or of a progress callback."""
        self.backwards = backwards
        self.n_items = n_items
        self.n_done = 0
        self.stopped = False
        run_parts(run_part, <void*>self, self.n_parts, self.n_threads)
        return -1 if self.stopped else 0
