"""The loops of `despike`: the running median of a Hampel filter, and linear interpolation."""

import numpy as np

from libc.math cimport NAN, isnan

from predvar._core.workspace cimport Matrix, Workspace, at, view

cpdef enum:
    # The median spans this many rows, so that a burst of three bad rows stands out as one does.
    MEDIAN_ROWS = 7

# A median needs this many observed values. Of fewer, two spikes would be at least half.
cdef Py_ssize_t MIN_OBSERVED = 5


def median_residuals(values):
    """Return (n, p): each cell less the median of the MEDIAN_ROWS cells around it in its column.

    The median leaves out NaN. Near an end the window stays whole, and so is off centre. A window
    with fewer than MIN_OBSERVED values gives 0, and a NaN gives NaN.
    """
    result = np.empty(values.shape)
    cdef Matrix cells = view(values)
    cdef Matrix out = view(result)
    cdef Py_ssize_t count = min(<Py_ssize_t>MEDIAN_ROWS, cells.rows)
    cdef Py_ssize_t row, column, first
    cdef Workspace work = Workspace()
    with nogil:
        for row in range(cells.rows):
            work.poll(b"medians", row, cells.rows)
            first = min(max(row - MEDIAN_ROWS // 2, 0), cells.rows - count)
            for column in range(cells.columns):
                at(out, row, column)[0] = residual(
                    at(cells, row, column)[0], at(cells, first, column), count, cells.step
                )
    return result


cdef inline double residual(
    double value, const double* window, Py_ssize_t count, Py_ssize_t step
) noexcept nogil:
    """Return `value` less the median of `count` cells that lie `step` apart."""
    cdef double ordered[MEDIAN_ROWS]
    cdef double cell, least
    cdef Py_ssize_t n = 0
    cdef Py_ssize_t i, j
    if isnan(value):
        return NAN
    for i in range(count):
        cell = window[i * step]
        if isnan(cell):
            continue
        for j in range(n):  # an insertion sort without branches
            least = min(ordered[j], cell)
            cell = max(ordered[j], cell)
            ordered[j] = least
        ordered[n] = cell
        n += 1
    if n < MIN_OBSERVED:
        return 0
    # Halving first keeps the largest floats from overflowing.
    return value - (ordered[(n - 1) // 2] / 2 + ordered[n // 2] / 2)


def interpolate(values, const unsigned char[:, ::1] flags):
    """Replace each flagged cell by the line between the nearest good cells of its column.

    Past the first or the last good cell, that cell's value is kept. A NaN is no good cell.
    """
    cdef Matrix cells = view(values)
    cdef Py_ssize_t n = cells.rows
    cdef Py_ssize_t row, column, before, after
    cdef double share
    if flags.shape[0] != n or flags.shape[1] != cells.columns:
        raise ValueError("The flags do not match the values.")
    with nogil:
        for row in range(n):
            for column in range(cells.columns):
                if not flags[row, column]:
                    continue
                before = nearest_good(cells, flags, row, column, -1)
                after = nearest_good(cells, flags, row, column, 1)
                if before < 0 and after < 0:
                    at(cells, row, column)[0] = NAN
                elif before < 0 or after < 0:
                    at(cells, row, column)[0] = at(cells, max(before, after), column)[0]
                else:
                    share = <double>(row - before) / (after - before)
                    at(cells, row, column)[0] = (
                        (1 - share) * at(cells, before, column)[0]
                        + share * at(cells, after, column)[0]
                    )


cdef inline Py_ssize_t nearest_good(
    Matrix cells, const unsigned char[:, ::1] flags, Py_ssize_t row, Py_ssize_t column, int step
) noexcept nogil:
    """Return the next row, in steps of 1 or -1, whose cell is good, or -1 if there is none."""
    row += step
    while 0 <= row < cells.rows:
        if not (flags[row, column] or isnan(at(cells, row, column)[0])):
            return row
        row += step
    return -1
