from predvar._core.workspace cimport Workspace


cdef class Job:
    cdef Workspace work
    cdef const char* stage
    cdef Py_ssize_t n_items, n_done
    cdef int n_parts, n_threads
    cdef bint backwards, stopped

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil
    cdef int run(self, Py_ssize_t n_items, bint backwards=*) except -1 nogil
