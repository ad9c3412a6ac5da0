cdef extern from *:
    """
    #include <stdio.h>
    #include <stdlib.h>
    #define PREDVAR_CHECK(holds) \\
        if (PREDVAR_CHECKED && !(holds)) { \\
            fprintf(stderr, "predvar: check failed at %s:%d\\n", __FILE__, __LINE__); \\
            abort(); \\
        }
    """
    # Compiled away unless the build option `checked` is on.
    void check "PREDVAR_CHECK"(bint holds) noexcept nogil


cdef enum:
    # Work on a matrix of fewer rows keeps the GIL, since taking it back would cost more.
    BRIEF_SIZE = 48


# A row-major view. It owns nothing.
cdef struct Matrix:
    double* data
    Py_ssize_t rows, columns
    Py_ssize_t step  # the number of cells from one row to the next


cdef inline Matrix matrix(double* data, Py_ssize_t rows, Py_ssize_t columns) noexcept nogil:
    """Return a contiguous matrix over `data`."""
    cdef Matrix result
    result.data = data
    result.rows = rows
    result.columns = columns
    result.step = columns
    return result


cdef inline Matrix block(
    Matrix whole, Py_ssize_t top, Py_ssize_t left, Py_ssize_t rows, Py_ssize_t columns
) noexcept nogil:
    """Return the view whole[top : top + rows, left : left + columns]."""
    check(0 <= top and 0 <= rows and top + rows <= whole.rows)
    check(0 <= left and 0 <= columns and left + columns <= whole.columns)
    whole.data += top * whole.step + left
    whole.rows = rows
    whole.columns = columns
    return whole


cdef inline Matrix row_block(Matrix whole, Py_ssize_t top, Py_ssize_t rows) noexcept nogil:
    return block(whole, top, 0, rows, whole.columns)


cdef inline Matrix column_block(Matrix whole, Py_ssize_t left, Py_ssize_t columns) noexcept nogil:
    return block(whole, 0, left, whole.rows, columns)


cdef inline Matrix lag_block(
    Matrix whole, Py_ssize_t i, Py_ssize_t j, Py_ssize_t size
) noexcept nogil:
    """Return block (i, j) of a matrix whose blocks are size x size."""
    return block(whole, i * size, j * size, size, size)


cdef inline double* at(Matrix whole, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    """Return a pointer to one cell, so that at(whole, i, j)[0] is whole[i, j]."""
    check(0 <= row < whole.rows and 0 <= column < whole.columns)
    return whole.data + row * whole.step + column


cdef inline Py_ssize_t padded(Py_ssize_t length) noexcept nogil:
    """Return the step between the rows of a `series_matrix` of this length.

    It leaves up to 7 cells for alignment. It is an odd multiple of 8 cells, which is a cache line,
    so that the rows fall in different cache sets.
    """
    return (length + 14) // 8 * 8 | 8


cdef inline Matrix series_matrix(
    double* data, Py_ssize_t rows, Py_ssize_t length, Py_ssize_t first
) noexcept nogil:
    """Return a matrix of series in rows, whose column `first` is aligned for vector loads.

    `data` must be aligned, and have room for rows * padded(length) cells.
    """
    cdef Py_ssize_t indent = -first & 7  # so that indent + first is a multiple of 8
    return column_block(matrix(data, rows, padded(length)), indent, length)


cdef Matrix view(object array) except *


cdef class Workspace:
    cdef void** blocks
    cdef Py_ssize_t n_blocks, capacity
    cdef double last_poll

    cdef void* take(self, Py_ssize_t n_bytes) except NULL nogil
    cdef int new(self, Matrix* out, Py_ssize_t rows, Py_ssize_t columns) except -1 nogil
    cdef void release(self, Py_ssize_t mark) noexcept nogil
    cdef int poll(self, const char* stage, Py_ssize_t done, Py_ssize_t total) except -1 nogil
