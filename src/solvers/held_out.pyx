"""The closed form of Box and Tiao (1977) on a training fold, scored on the block that it left out.

One eigenproblem ranks the directions, so it serves every number of latent variables at once. All
the work is on sums of products, and none on rows.

Below, z is a centred row of m coordinates, v holds its k latent variables, and P (k, m) is their
loadings. The VAR predicts v-hat, with the innovation eps = v - v-hat, and z-hat = P' v-hat. A
"gamma" holds the products of windows [x_t, x_(t-1), ..., x_(t-s)], in one block for each two lags.
"""

from collections import namedtuple

import numpy as np

from libc.math cimport log

from predvar._core cimport latent, linalg, skinny, symmetric_evd
from predvar._core.workspace cimport (
    Matrix, Workspace, at, block, column_block, lag_block, matrix, row_block, view,
)

# This is added to unit variances, so that a latent series that is not there stays solvable.
cdef double VARIANCE_FLOOR = 1e-10
# This is added to held-out sums of squares, which are singular in a block with fewer windows than
# latent variables.
cdef double SUM_FLOOR = 1e-6

# How a fold's leading variables do on its held-out block.
#   explained: by how much their predictions lower the squared error of the coordinates.
#   information: the nats, a row and a variable, that their past tells of their present.
FoldScores = namedtuple("FoldScores", ["explained", "information"], module=__name__)

# Sums over the held-out windows of several folds.
#   latent: of v v', (k, k).
#   innovations: of eps eps', (k, k).
#   explained: of z z' - (z - z-hat)(z - z-hat)', (m, m). Only its symmetric part is meaningful.
PooledSums = namedtuple("PooledSums", ["latent", "innovations", "explained"], module=__name__)


cdef class FoldFit:
    """The ranked latent variables of one fold, scaled to cov(v) = I on its training windows.

    Parameters
    ----------
    total, held_out : ndarray
        The gammas, as sums, of all the windows and of the held-out ones. The training windows are
        the difference. They may be of a higher order than `order`.
    n_training : float
        The number of training windows.
    shrinkage : float
    n_axes : int
        The number of coordinates, m.
    order : int
    n_components : int
        The most latent variables that will be scored, k.
    metric : ndarray of shape (m, m) or None
        `scores` measures an error e by e' metric e, or with None by e' e.
    """

    cdef readonly object loadings  # P, (k, m).
    cdef Py_ssize_t order
    cdef Py_ssize_t n_components
    cdef Workspace memory  # It owns the matrices below.
    cdef Matrix loadings_view
    cdef Matrix training_gamma  # That of v on the training windows, as a covariance.
    cdef Matrix held_out_gamma  # That of v on the held-out windows, as sums.
    cdef Matrix cross  # The held-out sums of [v_t, ..., v_(t-s)] z_t', ((s + 1) k, m).
    cdef Matrix cross_loadings  # cross @ metric @ P', ((s + 1) k, k).
    cdef Matrix loadings_gram  # P @ metric @ P', (k, k).

    def __init__(
        self, total, held_out, double n_training, double shrinkage, Py_ssize_t n_axes,
        Py_ssize_t order, Py_ssize_t n_components, metric=None,
    ):
        cdef Matrix total_sums = view(total)
        cdef Matrix held_out_sums = view(held_out)
        cdef Matrix metric_view = matrix(NULL, 0, 0) if metric is None else view(metric)
        cdef Py_ssize_t side = (order + 1) * n_axes
        cdef Py_ssize_t latent_side = (order + 1) * n_components
        cdef Workspace work = Workspace()
        cdef Matrix weights
        if not (1 <= n_components <= n_axes and order >= 1):
            raise ValueError("The size does not match the moments.")
        if not side <= total_sums.rows == held_out_sums.rows:
            raise ValueError("The size does not match the moments.")
        if metric is not None and metric.shape != (n_axes, n_axes):
            raise ValueError("The metric does not match the moments.")

        self.order = order
        self.n_components = n_components
        self.loadings = np.empty((n_components, n_axes))
        self.loadings_view = view(self.loadings)
        self.memory = Workspace()
        with nogil:
            self.memory.new(&self.training_gamma, latent_side, latent_side)
            self.memory.new(&self.held_out_gamma, latent_side, latent_side)
            self.memory.new(&self.cross, latent_side, n_axes)
            self.memory.new(&self.cross_loadings, latent_side, n_components)
            self.memory.new(&self.loadings_gram, n_components, n_components)
            work.new(&weights, n_components, n_axes)
            self.train(total_sums, held_out_sums, n_training, shrinkage, weights, work)
            project(
                block(held_out_sums, 0, 0, side, side), weights, self.held_out_gamma, self.cross,
                work,
            )
            self.apply_metric(metric_view, work)

    cdef int train(
        self, Matrix total, Matrix held_out, double n_training, double shrinkage, Matrix weights,
        Workspace work,
    ) except -1 nogil:
        """Set `weights` (k, m), the loadings and `training_gamma`, from the training windows."""
        cdef Py_ssize_t side = (self.order + 1) * weights.columns
        cdef double share = 1 / n_training
        cdef Py_ssize_t i, j
        cdef Matrix gamma, cross
        work.new(&gamma, side, side)
        work.new(&cross, self.cross.rows, self.cross.columns)
        for i in range(side):
            for j in range(side):
                at(gamma, i, j)[0] = share * (at(total, i, j)[0] - at(held_out, i, j)[0])
        rank_directions(gamma, shrinkage, weights, work)
        project(gamma, weights, self.training_gamma, cross, work)
        # Since cov(v) = I, the loadings are the covariances of v with z.
        linalg.copy(row_block(cross, 0, self.n_components), self.loadings_view)
        linalg.add_to_diagonal(self.training_gamma, VARIANCE_FLOOR)
        return 0

    cdef int apply_metric(self, Matrix metric, Workspace work) except -1 nogil:
        """Set `cross_loadings` and `loadings_gram`. A metric without data is the identity."""
        cdef Matrix weighted = self.loadings_view
        if metric.data != NULL:
            work.new(&weighted, self.n_components, metric.columns)
            linalg.multiply(self.loadings_view, metric, weighted)
        skinny.dots(self.cross, weighted, self.cross_loadings)
        skinny.dots(self.loadings_view, weighted, self.loadings_gram)
        return 0

    cdef int fit_var(
        self, Matrix residual_filter, Matrix held_out_gamma, Matrix innovations, Workspace work
    ) except -1 nogil:
        """Fit the VAR of the first n variables on the training windows, and test it.

        It sets `residual_filter` (n, (s + 1) n), which takes a window of v to eps, the
        `held_out_gamma` of those variables, and `innovations` (n, n), the held-out sum of eps eps'.
        """
        cdef Py_ssize_t n = innovations.rows
        cdef Py_ssize_t k = self.n_components
        cdef Py_ssize_t i, j
        cdef Matrix training_gamma, filtered
        work.new(&training_gamma, held_out_gamma.rows, held_out_gamma.rows)
        work.new(&filtered, n, held_out_gamma.rows)
        for i in range(self.order + 1):
            for j in range(self.order + 1):
                linalg.copy(
                    block(self.training_gamma, i * k, j * k, n, n),
                    lag_block(training_gamma, i, j, n),
                )
                linalg.copy(
                    block(self.held_out_gamma, i * k, j * k, n, n),
                    lag_block(held_out_gamma, i, j, n),
                )
        latent.regress(training_gamma, residual_filter, innovations, work)
        # innovations = residual_filter @ held_out_gamma @ residual_filter.T
        linalg.multiply(residual_filter, held_out_gamma, filtered)
        linalg.multiply_nt(filtered, residual_filter, innovations)
        return 0

    def scores(self, Py_ssize_t n_components):
        """Return the `FoldScores` of the first `n_components` variables."""
        cdef Py_ssize_t n = n_components
        cdef Py_ssize_t side = (self.order + 1) * n
        cdef Matrix residual_filter, gamma, innovations, scratch
        cdef double explained, log_ratio
        cdef Workspace work = Workspace()
        if not 1 <= n <= self.n_components:
            raise ValueError("The fold has fewer variables.")
        with nogil:
            work.new(&residual_filter, n, side)
            work.new(&gamma, side, side)
            work.new(&innovations, n, n)
            work.new(&scratch, n, n)
            self.fit_var(residual_filter, gamma, innovations, work)
            explained = self.explained_squares(residual_filter, gamma, innovations, scratch)
            log_ratio = log_det(lag_block(gamma, 0, 0, n), scratch) - log_det(innovations, scratch)
        return FoldScores(explained, log_ratio / (2 * n))

    cdef double explained_squares(
        self, Matrix residual_filter, Matrix gamma, Matrix innovations, Matrix scratch
    ) noexcept nogil:
        """Return the held-out sum of 2 z' z-hat - z-hat' z-hat, from the results of `fit_var`."""
        cdef Py_ssize_t n = innovations.rows
        cdef Py_ssize_t k = self.n_components
        cdef Py_ssize_t i, j, lag
        cdef double predicted, coefficient
        cdef double explained = 0
        # scratch = the sum of eps v'
        linalg.multiply(residual_filter, column_block(gamma, 0, n), scratch)
        for i in range(n):
            for j in range(n):
                # This is the sum of v-hat v-hat', up to a skew part, since v-hat = v - eps.
                predicted = at(gamma, i, j)[0] - 2 * at(scratch, i, j)[0] + at(innovations, i, j)[0]
                explained -= at(self.loadings_gram, i, j)[0] * predicted
                for lag in range(1, self.order + 1):
                    coefficient = -at(residual_filter, i, lag * n + j)[0]
                    explained += 2 * coefficient * at(self.cross_loadings, lag * k + j, i)[0]
        return explained

    cdef int add_sums(
        self, Matrix weights, Matrix latent_sums, Matrix innovation_sums, Matrix explained_sums,
        Workspace work,
    ) except -1 nogil:
        """Add this fold's part to each of the `PooledSums`. `weights` may have no data."""
        cdef Py_ssize_t k = self.n_components
        cdef Py_ssize_t side = self.held_out_gamma.rows
        cdef Py_ssize_t mark = work.n_blocks
        cdef Matrix residual_filter, gamma, innovations, rotation, scratch
        work.new(&residual_filter, k, side)
        work.new(&gamma, side, side)
        work.new(&innovations, k, k)
        work.new(&rotation, k, k)
        work.new(&scratch, k, k)
        self.fit_var(residual_filter, gamma, innovations, work)
        if weights.data == NULL:
            linalg.identity(rotation)
        else:
            nearest_rotation(weights, self.loadings_view, rotation, work)
        add_rotated(rotation, lag_block(gamma, 0, 0, k), latent_sums, scratch)
        add_rotated(rotation, innovations, innovation_sums, scratch)
        # Without its block for lag 0, the filter takes a window to -v-hat.
        linalg.fill(column_block(residual_filter, 0, k), 0)
        self.add_explained(residual_filter, gamma, explained_sums, work)
        work.release(mark)
        return 0

    cdef int add_explained(
        self, Matrix negated_predictor, Matrix gamma, Matrix out, Workspace work
    ) except -1 nogil:
        """Add the held-out sum of z-hat (2 z - z-hat)' to `out` (m, m)."""
        cdef Py_ssize_t k = self.n_components
        cdef Matrix filtered, predicted, products
        work.new(&filtered, k, gamma.rows)
        work.new(&predicted, k, k)
        work.new(&products, k, self.cross.columns)
        # predicted = the sum of v-hat v-hat'
        linalg.multiply(negated_predictor, gamma, filtered)
        linalg.multiply_nt(filtered, negated_predictor, predicted)
        # products = 2 (the sum of v-hat z') - predicted @ P
        linalg.multiply(negated_predictor, self.cross, products, -2)
        linalg.multiply(predicted, self.loadings_view, products, -1, 1)
        # out += P.T @ products
        linalg.multiply_tn(self.loadings_view, products, out, 1, 1)
        return 0


def pooled(folds, weights=None):
    """Return the `PooledSums` of these folds.

    If `weights` (k, m) are given, each fold's latent variables are first rotated to match theirs.
    """
    cdef FoldFit fold
    shape = folds[0].loadings.shape
    for fold in folds:
        if fold.loadings.shape != shape or (weights is not None and np.shape(weights) != shape):
            raise ValueError("The folds and the weights do not match.")
    k, m = shape
    sums = PooledSums(np.zeros((k, k)), np.zeros((k, k)), np.zeros((m, m)))
    cdef Matrix latent_sums = view(sums.latent)
    cdef Matrix innovation_sums = view(sums.innovations)
    cdef Matrix explained_sums = view(sums.explained)
    cdef Matrix weights_view = matrix(NULL, 0, 0) if weights is None else view(weights)
    cdef Workspace work = Workspace()
    for fold in folds:
        with nogil:
            fold.add_sums(weights_view, latent_sums, innovation_sums, explained_sums, work)
    return sums


cdef int nearest_rotation(
    Matrix weights, Matrix loadings, Matrix out, Workspace work
) except -1 nogil:
    """Set `out` to the rotation nearest M = weights @ loadings.T, which is (M M')^-1/2 M."""
    cdef Py_ssize_t k = weights.rows
    cdef Py_ssize_t i
    cdef Matrix overlap, vectors, values, scratch
    work.new(&overlap, k, k)
    work.new(&vectors, k, k)
    work.new(&values, 1, k)
    work.new(&scratch, k, k)
    linalg.multiply_nt(weights, loadings, overlap)
    linalg.multiply_nt(overlap, overlap, vectors)
    symmetric_evd.eigen(vectors, values.data, work)
    # After this scaling, vectors.T @ vectors = (M M')^-1/2.
    for i in range(k):
        linalg.rescale(row_block(vectors, i, 1), max(values.data[i], VARIANCE_FLOOR) ** -0.25)
    linalg.multiply(vectors, overlap, scratch)
    linalg.multiply_tn(vectors, scratch, out)
    return 0


cdef void add_rotated(Matrix rotation, Matrix sums, Matrix out, Matrix scratch) noexcept nogil:
    """Add rotation @ sums @ rotation.T to `out`."""
    linalg.multiply(rotation, sums, scratch)
    linalg.multiply_nt(scratch, rotation, out, 1, 1)


cdef double log_det(Matrix sums, Matrix scratch) except? 1e300 nogil:
    """Add the floor to these sums of squares, and return their log determinant."""
    cdef Py_ssize_t i
    cdef double total = 0
    linalg.add_to_diagonal(sums, SUM_FLOOR)
    latent.factor_definite(sums, scratch)
    for i in range(sums.rows):
        total += 2 * log(at(scratch, i, i)[0])
    return total


cdef int rank_directions(
    Matrix gamma, double shrinkage, Matrix weights, Workspace work
) except -1 nogil:
    """Set `weights` (k, m) to those that a full VAR predicts best, the best first.

    They are the leading eigenvectors of the predictions' covariance against the coordinates' own,
    both with the shrinkage's noise.
    """
    cdef Py_ssize_t k = weights.rows
    cdef Py_ssize_t m = weights.columns
    cdef Py_ssize_t n_past = gamma.rows - m
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix whitener, past_factor, explained, predicted, scratch, vectors
    work.new(&whitener, m, m)
    work.new(&past_factor, n_past, n_past)
    work.new(&explained, m, n_past)
    work.new(&predicted, m, m)
    work.new(&scratch, m, m)
    work.new(&vectors, k, m)

    linalg.add_to_diagonal(gamma, shrinkage + VARIANCE_FLOOR)
    latent.factor_definite(lag_block(gamma, 0, 0, m), whitener)
    latent.factor_past(gamma, past_factor, explained)
    linalg.add_to_diagonal(gamma, -shrinkage - VARIANCE_FLOOR)
    linalg.invert_lower(whitener)

    # predicted = whitener @ explained @ explained.T @ whitener.T
    linalg.gram_lower(explained, False, predicted)
    linalg.mirror_lower(predicted)
    linalg.multiply(whitener, predicted, scratch)
    linalg.multiply_nt(scratch, whitener, predicted)
    symmetric_evd.eigenvectors(predicted, True, vectors, NULL, work)
    linalg.multiply(vectors, whitener, weights)
    orthonormalise(weights, lag_block(gamma, 0, 0, m), work)
    work.release(mark)
    return 0


cdef int orthonormalise(Matrix weights, Matrix covariance, Workspace work) except -1 nogil:
    """Make cov(v) = I by Gram-Schmidt, which keeps the span of each number of leading variables."""
    cdef Py_ssize_t k = weights.rows
    cdef Matrix latent_cov, factor, scratch
    work.new(&latent_cov, k, k)
    work.new(&factor, k, k)
    work.new(&scratch, k, weights.columns)
    # latent_cov = weights @ covariance @ weights.T
    linalg.multiply(weights, covariance, scratch)
    linalg.multiply_nt(scratch, weights, latent_cov)
    linalg.add_to_diagonal(latent_cov, VARIANCE_FLOOR)
    # weights = inv(cholesky(latent_cov)) @ weights
    latent.factor_definite(latent_cov, factor)
    linalg.invert_lower(factor)
    linalg.copy(weights, scratch)
    linalg.multiply(factor, scratch, weights)
    return 0


cdef int project(
    Matrix gamma, Matrix weights, Matrix out, Matrix cross, Workspace work
) except -1 nogil:
    """Set `out` to the gamma of v = weights @ z, and `cross` to its lags' products with z_t."""
    cdef Py_ssize_t k = weights.rows
    cdef Py_ssize_t m = weights.columns
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t i, j, n_columns
    cdef Matrix products
    work.new(&products, k, gamma.rows)
    for i in range(gamma.rows // m):
        # These are the products of v at lag i with z at the lags up to i. The rest is symmetric.
        n_columns = (i + 1) * m
        skinny.combinations(
            weights, block(gamma, i * m, 0, m, n_columns), column_block(products, 0, n_columns)
        )
        linalg.copy(column_block(products, 0, m), row_block(cross, i * k, k))
        for j in range(i + 1):
            skinny.dots(column_block(products, j * m, m), weights, lag_block(out, i, j, k))
    linalg.mirror_lower(out)
    work.release(mark)
    return 0
