# cython: boundscheck=False, wraparound=False, initializedcheck=False
"""The missing cells of a table, listed by channel, and banded systems along each channel's list.

Channel j misses the rows `rows[starts[j]:starts[j + 1]]`, ascending. A vector over the missing
cells lies in that order.
"""

import numpy as np

from cython cimport final
from libc.math cimport INFINITY, sqrt

from predvar._core.parallel cimport Job
from predvar._core.workspace cimport Matrix, at, view

cdef double ROUNDING = 1e-13  # a pivot below this share of its diagonal entry has cancelled


def survey(values):
    """Return starts, rows, and each channel's observed mean and scale; put the mean in its gaps.

    The mean is not finite if some cell is infinite. It is 0 if the channel has no cell.
    """
    cdef Matrix table = view(values)
    cdef Py_ssize_t k, j, p = table.columns
    cdef double value
    cdef double* row
    found = np.zeros((5, p))
    found[3:] = [[INFINITY], [-INFINITY]]
    cdef double[::1] seen = found[0], mean = found[1], squares = found[2]
    cdef double[::1] low = found[3], high = found[4]
    cdef double* sums = &seen[0]
    cdef double share = 1.0 / max(table.rows, 1)
    with nogil:
        for k in range(table.rows):
            tally(at(table, k, 0), p, share, sums, sums + p, sums + 3 * p, sums + 4 * p)
    starts = np.append(0, np.cumsum(table.rows - found[0])).astype(np.intp)
    rows = np.empty(starts[p], np.int32)
    cdef Py_ssize_t[::1] cursor = starts.copy()
    cdef int[::1] listed = rows
    # Squares are taken in units of the range, so that they neither overflow nor vanish.
    cdef double[::1] gain = np.zeros(p)
    for j in range(p):
        if low[j] < high[j]:
            mean[j], gain[j] = mean[j] / (share * seen[j]), 1 / (high[j] / 2 - low[j] / 2)
        elif seen[j]:
            mean[j] = low[j]
    with nogil:
        for k in range(table.rows):
            row = at(table, k, 0)
            for j in range(p):
                if row[j] != row[j]:
                    listed[cursor[j]], row[j] = <int>k, mean[j]
                    cursor[j] += 1
                value = (row[j] - mean[j]) * gain[j]
                squares[j] += value * value
    for j in range(p):
        squares[j] = sqrt(squares[j] / seen[j]) / gain[j] if gain[j] else 0
    return starts, rows, found[1], found[2]


cdef inline void tally(
    const double* row, Py_ssize_t p, double share, double* seen, double* mean, double* low,
    double* high,
) noexcept nogil:
    cdef Py_ssize_t j
    cdef double value
    for j in range(p):
        value = row[j]
        seen[j] += 1.0 if value == value else 0.0
        mean[j] += share * (value if value == value else 0.0)
    for j in range(p):
        low[j] = row[j] if row[j] < low[j] else low[j]
        high[j] = row[j] if row[j] > high[j] else high[j]


cdef enum Task:
    FACTOR, SOLVE, INVERT


@final
cdef class Bands(Job):
    """The blocks of a least-squares problem's matrix that join a channel's cells to each other.

    The error of row r, if `active[r]`, depends on the cells of rows r - reach to r, and
    `overlaps[j, a, b]` is the inner product of its slopes in the cells (r - a, j) and (r - b, j).
    A cell in a row that is not active has a prior of unit variance. Each block is kept as L D L'.
    """

    cdef const Py_ssize_t[::1] starts
    cdef const int[::1] rows
    cdef const unsigned char[::1] active
    cdef const double[:, :, ::1] overlaps
    cdef object factors
    cdef Matrix lower  # [c, 0] is 1 / D[c], and [c, i] is L[c, c - i]
    cdef Matrix given, result
    cdef Py_ssize_t reach
    cdef Task task

    def __init__(self, starts, rows, active, overlaps, int n_parts, int n_threads):
        Job.__init__(self, min(n_parts, len(overlaps)), n_threads)
        self.starts, self.rows, self.active, self.overlaps = starts, rows, active, overlaps
        if (len(starts) - 1, starts[len(starts) - 1]) != (len(overlaps), len(rows)):
            raise ValueError("The cells do not match the model.")
        self.reach = overlaps.shape[1] - 1
        self.factors = np.empty((len(rows), self.reach + 1))
        self.lower = view(self.factors)
        self.perform(FACTOR, self.factors)

    cdef perform(self, Task task, result):
        self.task, self.result = task, view(result)
        with nogil:
            self.run(self.overlaps.shape[0])
        return result

    def solve(self, vector):
        """Return inv(blocks) @ vector."""
        if vector.shape != (self.lower.rows,):
            raise ValueError("The vector does not match the cells.")
        self.given = view(vector)
        return self.perform(SOLVE, np.empty(self.lower.rows))

    def inverse_diagonal(self):
        """Return the diagonal of inv(blocks), by Takahashi's recursion."""
        return self.perform(INVERT, np.zeros(self.factors.shape))[:, 0].copy()

    cdef void do_item(self, int part, int thread, Py_ssize_t j, bint last) noexcept nogil:
        if self.task == FACTOR:
            self.factor(j, self.starts[j], self.starts[j + 1])
        elif self.task == SOLVE:
            self.substitute(self.starts[j], self.starts[j + 1])
        else:
            self.invert(self.starts[j], self.starts[j + 1])

    cdef double entry(self, Py_ssize_t j, Py_ssize_t early, Py_ssize_t late) noexcept nogil:
        cdef const double* overlap = &self.overlaps[j, 0, 0]
        cdef const unsigned char* active = &self.active[0]
        cdef double total = early == late and not active[late]
        cdef Py_ssize_t r
        for r in range(late, min(early + self.reach + 1, self.active.shape[0])):
            total += active[r] * overlap[(r - early) * (self.reach + 1) + r - late]
        return total

    cdef void factor(self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        cdef const int* rows = &self.rows[0] if stop > first else NULL
        cdef Py_ssize_t c, i, t, width
        cdef double diagonal, pivot
        cdef double* own
        for c in range(first, stop):
            own, width = at(self.lower, c, 0), 0
            while c - width > first and rows[c] - rows[c - width - 1] <= self.reach:
                width += 1
            for i in range(self.reach, 0, -1):  # own[i] is at first L[c, c - i] D[c - i]
                own[i] = self.entry(j, rows[c - i], rows[c]) if i <= width else 0
                for t in range(i + 1, width + 1):
                    own[i] -= own[t] * at(self.lower, c - i, t - i)[0]
            diagonal = pivot = self.entry(j, rows[c], rows[c])
            for i in range(1, width + 1):
                pivot -= own[i] * own[i] * at(self.lower, c - i, 0)[0]
                own[i] *= at(self.lower, c - i, 0)[0]
            own[0] = 1 / max(pivot, ROUNDING * diagonal)

    cdef void substitute(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        cdef Matrix lower = self.lower
        cdef double* x = self.result.data
        cdef Py_ssize_t c, i
        cdef double total
        for c in range(first, stop):
            total = self.given.data[c]
            for i in range(min(self.reach, c - first), 0, -1):
                total -= at(lower, c, i)[0] * x[c - i]
            x[c] = total
        for c in range(stop - 1, first - 1, -1):
            total = x[c] * at(lower, c, 0)[0]
            for i in range(min(self.reach, stop - 1 - c), 0, -1):
                total -= at(lower, c + i, i)[0] * x[c + i]
            x[c] = total

    cdef void invert(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        """result[c, i] = inv(block)[c, c + i]"""
        cdef Py_ssize_t c, i, t, width
        for c in range(stop - 1, first - 1, -1):
            width = min(self.reach, stop - 1 - c)
            at(self.result, c, 0)[0] = at(self.lower, c, 0)[0]
            for i in range(width, -1, -1):
                for t in range(1, width + 1):
                    at(self.result, c, i)[0] -= (
                        at(self.lower, c + t, t)[0]
                        * at(self.result, c + min(t, i), max(t - i, i - t))[0]
                    )
