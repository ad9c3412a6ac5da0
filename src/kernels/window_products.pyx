"""Lagged products of a few series over weighted windows.

One weight for each window covers gaps, held-out blocks, resampling and forgetting alike. As in
lag_assembly.pyx, only the first row and column of blocks are summed over all the windows.
"""

import numpy as np

from libc.math cimport fabs

from predvar._core cimport linalg, skinny
from predvar._core.workspace cimport Matrix, Workspace, at, block, column_block, row_block, view

# This many windows are summed at a time, so that the series stay in the cache.
cdef Py_ssize_t STRETCH = 512
# A weight within this share of the expected one is no edge. Powers of `growth` round by less.
cdef double EDGE_TOLERANCE = 1e-12


cdef class Windows:
    """The window [x_t, ..., x_(t-order)] has the weight `weights[t]`, for first <= t < last.

    From one window to the next the weight is mostly multiplied by `growth`. The places where it
    is not are the edges, and they are all that block (i + 1, j + 1) needs beside block (i, j).
    """

    cdef readonly object weights
    cdef readonly Py_ssize_t order, first, last
    cdef readonly double total  # of the weights
    cdef double growth
    cdef Matrix weights_view
    cdef Workspace memory
    cdef Py_ssize_t* edges  # the time before each unexpected weight
    cdef double* jumps  # that weight, less the expected one
    cdef Py_ssize_t n_edges

    def __init__(self, weights, Py_ssize_t order, double growth, Py_ssize_t first, Py_ssize_t last):
        cdef Py_ssize_t t
        cdef double expected = 0
        cdef double weight
        self.weights = weights
        self.weights_view = view(weights)
        self.order = order
        self.growth = growth
        self.first = max(first, order)
        self.last = max(last, self.first)
        if order < 0 or self.last > len(weights):
            raise ValueError("The windows do not lie within the weights.")
        self.memory = Workspace()
        self.edges = <Py_ssize_t*>self.memory.take((len(weights) + 1) * sizeof(Py_ssize_t))
        self.jumps = <double*>self.memory.take((len(weights) + 1) * sizeof(double))
        for t in range(self.first, self.last + 1):
            weight = self.weights_view.data[t] if t < self.last else 0
            if fabs(weight - expected) > EDGE_TOLERANCE * weight:
                self.edges[self.n_edges] = t - 1
                self.jumps[self.n_edges] = weight - expected
                self.n_edges += 1
            self.total += weight
            expected = growth * weight

    def products(self, left, right):
        """Return the weighted sum of window(left) @ window(right).T.

        `left` is (a, times) and `right` is (b, times). The result is ((order + 1) a, (order + 1)
        b).
        """
        cdef Matrix x = view(left)
        cdef Matrix y = view(right)
        cdef Workspace work = Workspace()
        cdef bint symmetric = left is right
        if not x.columns == y.columns == self.weights_view.columns:
            raise ValueError("The series do not match the windows.")
        result = np.zeros(((self.order + 1) * x.rows, (self.order + 1) * y.rows))
        cdef Matrix out = view(result)
        with nogil:
            self.sum_first_blocks(x, y, symmetric, out, work)
            self.sum_edges(x, y, out, work)
            self.add_diagonals(x.rows, y.rows, out)
            if symmetric:
                linalg.mirror_upper(out, out.columns)
        return result

    cdef int sum_first_blocks(
        self, Matrix x, Matrix y, bint symmetric, Matrix out, Workspace work
    ) except -1 nogil:
        """Sum the blocks (0, lag), and unless they mirror those, the blocks (lag, 0)."""
        cdef Py_ssize_t t = self.first
        cdef Py_ssize_t lag, count
        cdef Matrix buffer, weighted
        work.new(&buffer, x.rows, STRETCH + 8)  # The 8 keeps its rows in different cache sets.

        while t < self.last:
            work.poll(b"moments", 0, 0)
            count = min(STRETCH, self.last - t)
            weighted = column_block(buffer, 0, count)
            scale_by_weights(column_block(x, t, count), self.weights_view.data + t, weighted)
            for lag in range(self.order + 1):
                skinny.add_dots(
                    weighted, column_block(y, t - lag, count),
                    block(out, 0, lag * y.rows, x.rows, y.rows),
                )
            for lag in range(1, 1 if symmetric else self.order + 1):
                scale_by_weights(
                    column_block(x, t - lag, count), self.weights_view.data + t, weighted
                )
                skinny.add_dots(
                    weighted, column_block(y, t, count), block(out, lag * x.rows, 0, x.rows, y.rows)
                )
            t += count
        return 0

    cdef int sum_edges(self, Matrix x, Matrix y, Matrix out, Workspace work) except -1 nogil:
        """Put what the edges add to block (i, j) in block (i + 1, j + 1)."""
        cdef Py_ssize_t done = 0
        cdef Py_ssize_t count
        cdef Matrix lefts, rights
        cdef Matrix later = block(out, x.rows, y.rows, self.order * x.rows, self.order * y.rows)
        work.new(&lefts, min(STRETCH, self.n_edges), later.rows)
        work.new(&rights, lefts.rows, later.columns)
        while done < self.n_edges and self.order > 0:
            count = min(STRETCH, self.n_edges - done)
            stack_lags(x, self.edges + done, self.jumps + done, row_block(lefts, 0, count))
            stack_lags(y, self.edges + done, NULL, row_block(rights, 0, count))
            # later += lefts.T @ rights
            linalg.multiply_tn(
                row_block(lefts, 0, count), row_block(rights, 0, count), later, alpha=1, beta=1
            )
            done += count
        return 0

    cdef void add_diagonals(self, Py_ssize_t height, Py_ssize_t width, Matrix out) noexcept nogil:
        """Add `growth` times block (i, j) to block (i + 1, j + 1), down each diagonal."""
        cdef Py_ssize_t length = self.order * width
        cdef Py_ssize_t lag
        for lag in range(self.order):
            linalg.add(
                self.growth, block(out, lag * height, 0, height, length),
                block(out, (lag + 1) * height, width, height, length),
            )


cdef void scale_by_weights(Matrix series, const double* weights, Matrix out) noexcept nogil:
    """out = series * weights, with one weight for each column."""
    cdef Py_ssize_t c, t
    for c in range(out.rows):
        for t in range(out.columns):
            at(out, c, t)[0] = at(series, c, t)[0] * weights[t]


cdef void stack_lags(
    Matrix series, const Py_ssize_t* times, const double* factors, Matrix out
) noexcept nogil:
    """Each row of `out` becomes [x_t, x_(t-1), ...] at one of the times, times its factor."""
    cdef Py_ssize_t edge, lag, c
    cdef double factor
    for edge in range(out.rows):
        factor = 1 if factors == NULL else factors[edge]
        for lag in range(out.columns // series.rows):
            for c in range(series.rows):
                at(out, edge, lag * series.rows + c)[0] = (
                    factor * at(series, c, times[edge] - lag)[0]
                )
