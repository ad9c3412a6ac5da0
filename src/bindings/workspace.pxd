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
    BRIEF_SIZE = 48  # rows of a matrix; on fewer, taking the GIL back costs more than the work


# A row-major view. It owns nothing.
cdef struct Matrix:
    double* data
    Py_ssize_t rows, columns, step


cdef inline Matrix matrix(double* data, Py_ssize_t rows, Py_ssize_t columns) noexcept nogil:
    cdef Matrix result
    result.data, result.rows, result.columns, result.step = data, rows, columns, columns
    return result


cdef inline Matrix block(
    Matrix whole, Py_ssize_t top, Py_ssize_t left, Py_ssize_t rows, Py_ssize_t columns
) noexcept nogil:
    check(0 <= top and 0 <= rows and top + rows <= whole.rows)
    check(0 <= left and 0 <= columns and left + columns <= whole.columns)
    whole.data += top * whole.step + left
    whole.rows, whole.columns = rows, columns
    return whole


cdef inline Matrix row_block(Matrix whole, Py_ssize_t top, Py_ssize_t rows) noexcept nogil:
    return block(whole, top, 0, rows, whole.columns)


cdef inline Matrix column_block(Matrix whole, Py_ssize_t left, Py_ssize_t columns) noexcept nogil:
    return block(whole, 0, left, whole.rows, columns)


cdef inline Matrix lag_block(
    Matrix whole, Py_ssize_t i, Py_ssize_t j, Py_ssize_t size
) noexcept nogil:
    return block(whole, i * size, j * size, size, size)


cdef inline double* at(Matrix whole, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    check(0 <= row < whole.rows and 0 <= column < whole.columns)
    return whole.data + row * whole.step + column


cdef inline Py_ssize_t padded(Py_ssize_t length) noexcept nogil:
    """A row length with room for `series_matrix`, whose rows are off the same cache sets."""
    return (length + 14) // 8 * 8 | 8


cdef inline Matrix series_matrix(
    double* data, Py_ssize_t rows, Py_ssize_t length, Py_ssize_t first
) noexcept nogil:
    """Rows of series, `padded(length)` apart, whose column `first` is aligned for vector loads."""
    return column_block(matrix(data, rows, padded(length)), -first & 7, length)


cdef Matrix view(object array) except *


cdef class Workspace:
    cdef void** blocks
    cdef Py_ssize_t n_blocks, capacity
    cdef double last_poll

    cdef void* take(self, Py_ssize_t n_bytes) except NULL nogil
    cdef int new(self, Matrix* out, Py_ssize_t rows, Py_ssize_t columns) except -1 nogil
    cdef void release(self, Py_ssize_t mark) noexcept nogil
    cdef int poll(self, const char* stage, Py_ssize_t done, Py_ssize_t total) except -1 nogil
