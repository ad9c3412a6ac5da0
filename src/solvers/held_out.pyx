"""Box-Tiao's closed form on a training fold, scored on the block that the fold left out.

One eigenproblem ranks the directions, so it serves every number of latent variables at once.
"""

import numpy as np

from libc.math cimport log

from predvar._core cimport latent, linalg, skinny, symmetric_evd
from predvar._core.workspace cimport (
    Matrix, Workspace, at, block, column_block, lag_block, matrix, row_block, view,
)

cdef double FLOOR = 1e-10  # of a unit variance; keeps a latent series that is not there solvable


cdef class FoldFit:
    """The ranked latent variables of one fold, scaled to cov(v) = I on its training windows.

    `total` and `held_out` are sums of the outer products of centred windows, of at least this
    order. The training windows are the rest of the total, and there are `n_training` of them.
    `scores` measures an error e by e' metric e, or without a metric by e' e.
    """

    cdef readonly object loadings  # (k, m)
    cdef Workspace memory
    cdef Matrix loadings_view, trained, tested  # the latent gamma on each side
    cdef Matrix cross  # the held-out sums of [v_k, ..., v_(k-s)] z_k'
    cdef Matrix overlap, inner  # cross, and the loadings, times metric @ loadings.T
    cdef Py_ssize_t order

    def __init__(
        self, total, held_out, double n_training, double shrinkage, Py_ssize_t m, Py_ssize_t order,
        Py_ssize_t k, metric=None,
    ):
        cdef Matrix whole = view(total), part = view(held_out), training, weights, unused
        cdef Py_ssize_t i, j, size = (order + 1) * m, width = (order + 1) * k
        cdef double share = 1 / n_training
        cdef Workspace work = Workspace()
        if not (1 <= k <= m and order >= 1 and size <= whole.rows == part.rows):
            raise ValueError("The size does not match the moments.")
        self.loadings, self.order, self.memory = np.empty((k, m)), order, Workspace()
        self.loadings_view = view(self.loadings)
        cdef Matrix measure = matrix(NULL, 0, 0) if metric is None else view(metric)
        if metric is not None and metric.shape != (m, m):
            raise ValueError("The metric does not match the moments.")
        with nogil:
            self.memory.new(&self.trained, width, width)
            self.memory.new(&self.tested, width, width)
            self.memory.new(&self.cross, width, m)
            self.memory.new(&self.overlap, width, k)
            self.memory.new(&self.inner, k, k)
            work.new(&training, size, size)
            work.new(&weights, k, m)
            work.new(&unused, width, m)
            for i in range(size):
                for j in range(size):
                    at(training, i, j)[0] = share * (at(whole, i, j)[0] - at(part, i, j)[0])
            rank_directions(training, shrinkage, weights, work)
            project(training, weights, self.trained, unused, work)
            linalg.copy(row_block(unused, 0, k), self.loadings_view)
            linalg.add_to_diagonal(self.trained, FLOOR)
            project(block(part, 0, 0, size, size), weights, self.tested, self.cross, work)
            if measure.data == NULL:
                linalg.copy(self.loadings_view, weights)
            else:
                linalg.multiply(self.loadings_view, measure, weights)
            skinny.dots(self.cross, weights, self.overlap)
            skinny.dots(self.loadings_view, weights, self.inner)

    cdef int fit(
        self, Matrix residual_filter, Matrix tested, Matrix innovations, Workspace work
    ) except -1 nogil:
        """Fit the VAR of the leading variables, and sum its held-out innovations' products."""
        cdef Py_ssize_t i, j, n = innovations.rows, k = self.inner.rows
        cdef Matrix trained, half
        work.new(&trained, tested.rows, tested.rows)
        work.new(&half, n, tested.rows)
        for i in range(self.order + 1):
            for j in range(self.order + 1):
                linalg.copy(block(self.trained, i * k, j * k, n, n), lag_block(trained, i, j, n))
                linalg.copy(block(self.tested, i * k, j * k, n, n), lag_block(tested, i, j, n))
        latent.regress(trained, residual_filter, innovations, work)
        linalg.multiply(residual_filter, tested, half)
        linalg.multiply_nt(half, residual_filter, innovations)
        return 0

    def scores(self, Py_ssize_t n):
        """Return the held-out squared error that n variables explain, and their information.

        That is the nats a row and a variable that their past tells of their present.
        """
        cdef Py_ssize_t i, j, lag, k = self.inner.rows, width = (self.order + 1) * n
        cdef Matrix taps, tested, innovations, half
        cdef double explained = 0, information
        cdef Workspace work = Workspace()
        if not 1 <= n <= k:
            raise ValueError("The fold has fewer variables.")
        with nogil:
            work.new(&taps, n, width)
            work.new(&tested, width, width)
            work.new(&innovations, n, n)
            work.new(&half, n, n)
            self.fit(taps, tested, innovations, work)
            # v-hat = v - eps, and the error falls by 2 z' P' v-hat - v-hat' P P' v-hat.
            linalg.multiply(taps, column_block(tested, 0, n), half)
            for i in range(n):
                for j in range(n):
                    explained -= at(self.inner, i, j)[0] * (
                        at(tested, i, j)[0] - 2 * at(half, i, j)[0] + at(innovations, i, j)[0]
                    )
                    for lag in range(1, self.order + 1):
                        explained -= (
                            2 * at(taps, i, lag * n + j)[0] * at(self.overlap, lag * k + j, i)[0]
                        )
            information = log_det(lag_block(tested, 0, 0, n), half) - log_det(innovations, half)
        return explained, information / (2 * n)

    cdef int add_sums(
        self, Matrix weights, Matrix variances, Matrix innovations, Matrix explained, Workspace work
    ) except -1 nogil:
        cdef Py_ssize_t c, k = self.inner.rows, width = self.tested.rows, mark = work.n_blocks
        cdef Matrix taps, tested, half, own, pulled, turn, axes, square, values
        work.new(&taps, k, width)
        work.new(&tested, width, width)
        work.new(&half, k, width)
        work.new(&pulled, k, self.cross.columns)
        work.new(&own, k, k)
        work.new(&turn, k, k)
        work.new(&axes, k, k)
        work.new(&square, k, k)
        work.new(&values, 1, k)
        self.fit(taps, tested, own, work)
        linalg.identity(turn)
        if weights.data != NULL:  # the rotation nearest M = weights @ loadings.T is (M M')^-1/2 M
            linalg.multiply_nt(weights, self.loadings_view, square)
            linalg.multiply_nt(square, square, axes)
            symmetric_evd.eigen(axes, values.data, work)
            for c in range(k):
                linalg.rescale(row_block(axes, c, 1), max(values.data[c], FLOOR) ** -0.25)
            linalg.multiply(axes, square, column_block(half, 0, k))
            linalg.multiply_tn(axes, column_block(half, 0, k), turn)
        linalg.multiply(turn, lag_block(tested, 0, 0, k), square)
        linalg.multiply_nt(square, turn, variances, 1, 1)
        linalg.multiply(turn, own, square)
        linalg.multiply_nt(square, turn, innovations, 1, 1)
        linalg.fill(column_block(taps, 0, k), 0)  # now the filter gives -v-hat
        linalg.multiply(taps, tested, half)
        linalg.multiply_nt(half, taps, square)
        linalg.multiply(taps, self.cross, pulled, -2)
        linalg.multiply(square, self.loadings_view, pulled, -1, 1)
        linalg.multiply_tn(self.loadings_view, pulled, explained, 1, 1)
        work.release(mark)
        return 0


def pooled(folds, weights=None):
    """Return the folds' held-out sums of v v', of eps eps', and of z z' - (z - z-hat)(z - z-hat)'.

    The last is right in its symmetric part. The first two are in the basis nearest that of the
    weights (k, m), if those are given.
    """
    cdef FoldFit fold
    k, m = folds[0].loadings.shape
    if not {np.shape(weights), *[each.loadings.shape for each in folds]} <= {(), (k, m)}:
        raise ValueError("The folds and the weights do not match.")
    results = np.zeros((k, k)), np.zeros((k, k)), np.zeros((m, m))
    cdef Matrix variances = view(results[0]), innovations = view(results[1])
    cdef Matrix explained = view(results[2])
    cdef Matrix rows = matrix(NULL, 0, 0) if weights is None else view(weights)
    cdef Workspace work = Workspace()
    for fold in folds:
        with nogil:
            fold.add_sums(rows, variances, innovations, explained, work)
    return results


cdef double log_det(Matrix sums, Matrix scratch) except? 1e300 nogil:
    """With a floor, for a block of fewer windows than variables."""
    cdef Py_ssize_t i
    cdef double total = 0
    linalg.add_to_diagonal(sums, 1e-6)
    latent.factor_definite(sums, scratch)
    for i in range(sums.rows):
        total += 2 * log(at(scratch, i, i)[0])
    return total


cdef int rank_directions(
    Matrix gamma, double shrinkage, Matrix weights, Workspace work
) except -1 nogil:
    """Find the weights that a full VAR of the noisy series predicts best, the best first."""
    cdef Py_ssize_t k = weights.rows, m = weights.columns, n = gamma.rows - m, mark = work.n_blocks
    cdef Matrix root, factor, explained, white, predicted, half, variances
    work.new(&root, m, m)
    work.new(&factor, n, n)
    work.new(&explained, m, n)
    work.new(&white, m, m)
    work.new(&predicted, m, m)
    work.new(&half, k, m)
    work.new(&variances, k, k)
    linalg.add_to_diagonal(gamma, shrinkage + FLOOR)
    latent.factor_definite(lag_block(gamma, 0, 0, m), root)
    latent.factor_past(gamma, factor, explained)
    linalg.add_to_diagonal(gamma, -shrinkage - FLOOR)
    linalg.invert_lower(root)
    linalg.gram_lower(explained, False, predicted)
    linalg.mirror_lower(predicted)
    linalg.multiply(root, predicted, white)
    linalg.multiply_nt(white, root, predicted)
    symmetric_evd.eigenvectors(predicted, True, half, NULL, work)
    linalg.multiply(half, root, weights)
    # Gram-Schmidt in the data's own covariance keeps the leading variables' span.
    linalg.multiply(weights, lag_block(gamma, 0, 0, m), half)
    linalg.multiply_nt(half, weights, block(white, 0, 0, k, k))
    linalg.add_to_diagonal(block(white, 0, 0, k, k), FLOOR)
    latent.factor_definite(block(white, 0, 0, k, k), variances)
    linalg.invert_lower(variances)
    linalg.copy(weights, half)
    linalg.multiply(variances, half, weights)
    work.release(mark)
    return 0


cdef int project(
    Matrix gamma, Matrix weights, Matrix out, Matrix cross, Workspace work
) except -1 nogil:
    """Set `out` to the gamma of v = weights @ z, and `cross` to its lags' covariance with z_k."""
    cdef Py_ssize_t i, j, k = weights.rows, m = weights.columns, mark = work.n_blocks
    cdef Matrix half
    work.new(&half, k, gamma.rows)
    for i in range(gamma.rows // m):
        skinny.combinations(
            weights, block(gamma, i * m, 0, m, (i + 1) * m), column_block(half, 0, (i + 1) * m)
        )
        linalg.copy(column_block(half, 0, m), row_block(cross, i * k, k))
        for j in range(i + 1):
            skinny.dots(column_block(half, j * m, m), weights, lag_block(out, i, j, k))
    linalg.mirror_lower(out)
    work.release(mark)
    return 0
