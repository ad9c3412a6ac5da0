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

# A pivot is raised to at least this share of its diagonal entry. A smaller one is rounding error.
cdef double MIN_PIVOT_SHARE = 1e-13


def survey(values):
    """List the missing cells of `values` (n, p), and overwrite each with its channel's mean.

    Return `starts` (p + 1,), `rows`, and the mean (p,) and the standard deviation (p,) of the
    observed cells. The mean is not finite if some cell is infinite, and 0 if none is observed.
    """
    cdef Matrix table = view(values)
    cdef Py_ssize_t p = table.columns
    cdef Py_ssize_t k, j
    cdef double value
    cdef double* row
    counts = np.zeros(p)
    means = np.zeros(p)
    scales = np.zeros(p)
    cdef double[::1] n_observed = counts
    cdef double[::1] mean = means
    cdef double[::1] scale = scales
    cdef double[::1] low = np.full(p, INFINITY)
    cdef double[::1] high = np.full(p, -INFINITY)
    cdef double share = 1.0 / max(table.rows, 1)
    with nogil:
        for k in range(table.rows):
            tally(at(table, k, 0), p, share, &n_observed[0], &mean[0], &low[0], &high[0])

    # Squares are taken in units of the range, so that they neither overflow nor vanish.
    cdef double[::1] gain = np.zeros(p)
    for j in range(p):
        if low[j] < high[j]:
            mean[j] = mean[j] / (share * n_observed[j])
            gain[j] = 1 / (high[j] / 2 - low[j] / 2)
        elif n_observed[j]:
            mean[j] = low[j]

    starts = np.append(0, np.cumsum(table.rows - counts)).astype(np.intp)
    rows = np.empty(starts[p], np.int32)
    cdef Py_ssize_t[::1] cursor = starts.copy()
    cdef int[::1] listed = rows
    cdef double[::1] squares = scale  # The sums of squares become the scales in place.
    with nogil:
        for k in range(table.rows):
            row = at(table, k, 0)
            for j in range(p):
                if row[j] != row[j]:  # NaN
                    listed[cursor[j]] = <int>k
                    cursor[j] += 1
                    row[j] = mean[j]
                value = (row[j] - mean[j]) * gain[j]
                squares[j] += value * value
    for j in range(p):
        scale[j] = sqrt(squares[j] / n_observed[j]) / gain[j] if gain[j] else 0
    return starts, rows, means, scales


cdef inline void tally(
    const double* row, Py_ssize_t p, double share, double* n_observed, double* mean, double* low,
    double* high,
) noexcept nogil:
    """Add a row's observed cells to the counts and the extremes, and `share` of them to the mean.

    The loops have no branches, so that they vectorise. Only a NaN differs from itself.
    """
    cdef Py_ssize_t j
    cdef double value
    for j in range(p):
        value = row[j]
        n_observed[j] += 1.0 if value == value else 0.0
        mean[j] += share * (value if value == value else 0.0)
    for j in range(p):
        low[j] = row[j] if row[j] < low[j] else low[j]
        high[j] = row[j] if row[j] > high[j] else high[j]


cdef enum Task:
    FACTOR, SOLVE, INVERT


@final
cdef class Bands(Job):
    """A block Jacobi preconditioner for the conjugate gradients that fill the gaps.

    It holds the blocks of the normal equations that join one channel's missing cells to each other.
    Each is a banded matrix, which is kept as its factors L D L'.

    The error of row r, if `active[r]`, depends on the cells of rows r - reach to r. `overlaps[j, a,
    b]` is the inner product of its derivatives in the cells (r - a, j) and (r - b, j). A cell in a
    row that is not active has a prior of unit variance.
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
        self.starts = starts
        self.rows = rows
        self.active = active
        self.overlaps = overlaps
        n_channels = len(starts) - 1
        if n_channels != len(overlaps) or starts[n_channels] != len(rows):
            raise ValueError("The cells do not match the model.")
        self.reach = overlaps.shape[1] - 1
        self.factors = np.empty((len(rows), self.reach + 1))
        self.lower = view(self.factors)
        self.perform(FACTOR, self.factors)

    cdef perform(self, Task task, result):
        """Do a task for every channel, and return `result`, to which the task writes."""
        self.task = task
        self.result = view(result)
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
        """Return the diagonal of inv(blocks), by the recursion of Takahashi et al. (1973)."""
        return self.perform(INVERT, np.zeros(self.factors.shape))[:, 0].copy()

    cdef void do_item(self, int part, int thread, Py_ssize_t j, bint last) noexcept nogil:
        if self.task == FACTOR:
            self.factor(j, self.starts[j], self.starts[j + 1])
        elif self.task == SOLVE:
            self.substitute(self.starts[j], self.starts[j + 1])
        else:
            self.invert(self.starts[j], self.starts[j + 1])

    cdef double entry(self, Py_ssize_t j, Py_ssize_t early, Py_ssize_t late) noexcept nogil:
        """Return the entry of channel j's block for its cells in the rows `early` <= `late`."""
        cdef const double* overlap = &self.overlaps[j, 0, 0]
        cdef const unsigned char* active = &self.active[0]
        cdef bint has_prior = early == late and not active[late]
        cdef double total = 1 if has_prior else 0
        cdef Py_ssize_t r
        for r in range(late, min(early + self.reach + 1, self.active.shape[0])):
            total += active[r] * overlap[(r - early) * (self.reach + 1) + r - late]
        return total

    cdef void factor(self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        """Factor the block of channel j, whose cells are those from `first` to `stop`."""
        cdef const int* rows = &self.rows[0] if stop > first else NULL
        cdef Py_ssize_t c, i, t, width
        cdef double diagonal, pivot
        cdef double* own
        for c in range(first, stop):
            own = at(self.lower, c, 0)
            width = 0
            # Count the earlier cells that are within reach of this one.
            while c - width > first and rows[c] - rows[c - width - 1] <= self.reach:
                width += 1
            for i in range(self.reach, 0, -1):  # own[i] is at first L[c, c - i] D[c - i]
                own[i] = self.entry(j, rows[c - i], rows[c]) if i <= width else 0
                for t in range(i + 1, width + 1):
                    own[i] -= own[t] * at(self.lower, c - i, t - i)[0]
            diagonal = self.entry(j, rows[c], rows[c])
            pivot = diagonal
            for i in range(1, width + 1):
                pivot -= own[i] * own[i] * at(self.lower, c - i, 0)[0]
                own[i] *= at(self.lower, c - i, 0)[0]
            own[0] = 1 / max(pivot, MIN_PIVOT_SHARE * diagonal)

    cdef void substitute(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        """Solve L D L' x = given for one channel, by forward and then back substitution."""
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
        """Set result[c, i] = inv(block)[c, c + i], within the band of one channel."""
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
