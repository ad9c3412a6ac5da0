"""Bases that are found without iterating to convergence: starts, and the one-shot methods.

Here `gamma` is the lagged covariance of some white series, and each basis is in their coordinates.
"""

from libc.math cimport INFINITY, log, sqrt
from libc.stdint cimport uint64_t

from predvar._core cimport latent, linalg, skinny, symmetric_evd
from predvar._core.routes cimport Statistics
from predvar._core.whitening cimport Whitening
from predvar._core.workspace cimport Matrix, Workspace, at, block, column_block, row_block

# Subspace iteration adds at least this many extra rows: room for two oscillations, of two each.
cdef Py_ssize_t MIN_OVERSAMPLING = 4
# After this many steps of subspace iteration, the solver's own steps gain more.
cdef Py_ssize_t MAX_STEPS = 12
# A fit with a loose tolerance takes at most this many.
cdef Py_ssize_t MAX_ROUGH_STEPS = 7
# The leading rows begin with this many power steps on the correlation matrix, and one more.
cdef Py_ssize_t POWER_STEPS = 3
# The block has settled once a step lowers the objective by less than this.
cdef double SETTLED_GAIN = 0.03
# By chance alone, the extra rows supply about this much of a leading variable's variance.
cdef double CHANCE_SHARE = 0.05
# The best extra row is worth following while a step multiplies its R^2 by more than this,
cdef double RISING_FACTOR = 1.15
# and while that R^2 is above this multiple of rank / n_windows, which is about that of noise.
cdef double ABOVE_CHANCE = 3
# Most of the noise is weaker than its strongest part by about this factor.
cdef double HEAD_START = 8
# An R^2 is raised to at least this before its logarithm is taken.
cdef double MIN_R_SQUARED = 1e-9
# An extra row's AR coefficients are scaled up to at least this norm.
cdef double MIN_COEFFICIENT_NORM = 0.3


cdef int box_tiao(Matrix gamma, Matrix basis, double* r_squared, Workspace work) except -1 nogil:
    """Fill `basis` with the directions that a full VAR predicts best, the best first.

    This is the canonical analysis of Box and Tiao (1977), and the start of the PredVAR paper.
    `r_squared` receives each direction's R^2, unless it is NULL.
    """
    cdef Py_ssize_t k = basis.columns
    cdef Py_ssize_t n = gamma.rows - k
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix factor, explained, predicted
    work.new(&factor, n, n)
    work.new(&explained, k, n)
    work.new(&predicted, k, k)
    latent.factor_past(gamma, factor, explained)
    work.poll(b"start", 0, 0)
    # predicted = explained @ explained.T, which is the covariance of the prediction.
    linalg.gram_lower(explained, of_columns=False, out=predicted)
    symmetric_evd.eigenvectors(predicted, largest=True, out=basis, values=r_squared, work=work)
    work.release(mark)
    return 0


cdef int one_shot(Matrix gamma, Matrix basis, Workspace work) except -1 nogil:
    """Fill `basis` by the two steps of Gao and Tsay's method.

    With C_j the autocovariance at lag j, the first step takes the static weights from the small
    eigenvalues of sum_j C_j C_j'. The second takes the directions that are uncorrelated with those.
    In white coordinates they are simply the other eigenvectors.
    """
    cdef Py_ssize_t k = basis.columns
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix strength
    work.new(&strength, k, k)
    # strength = C @ C.T, where C = [C_1, ..., C_s]
    linalg.gram_lower(block(gamma, 0, k, k, gamma.rows - k), of_columns=False, out=strength)
    symmetric_evd.eigenvectors(strength, largest=True, out=basis, values=NULL, work=work)
    work.release(mark)
    return 0


cdef void fill_random(Matrix out) noexcept nogil:
    """Fill `out` with values in [-1, 1) that are the same in every fit.

    They come from Knuth's linear congruential generator for MMIX.
    """
    cdef uint64_t state = 1
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.columns):
            state = state * 6364136223846793005ULL + 1442695040888963407ULL
            at(out, i, j)[0] = <double>(state >> 11) / <double>(1ULL << 52) - 1


cdef int towards_principal_axes(Whitening whitening, Matrix rows, Workspace work) except -1 nogil:
    """Turn the rows towards the leading principal axes, by power steps on the correlation matrix.

    The rows are in white coordinates. The data is not read.
    """
    cdef Matrix correlation = whitening.channels.correlation_view
    cdef Matrix weights, loadings
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t _step
    work.new(&weights, rows.rows, correlation.rows)
    work.new(&loadings, rows.rows, correlation.rows)
    # loadings = rows @ whitening.basis
    skinny.combinations(rows, whitening.basis_view, loadings)
    for _step in range(POWER_STEPS):
        # loadings = loadings @ correlation
        skinny.dots(loadings, correlation, weights)
        linalg.copy(weights, loadings)
        if _step > 0:
            linalg.orthonormalise(loadings, work)
    # rows = loadings @ correlation @ whitening.basis.T
    skinny.dots(loadings, correlation, weights)
    skinny.dots(weights, whitening.basis_view, rows)
    work.release(mark)
    return 0


cdef int advance(
    Statistics statistics, Matrix gamma, Matrix ranking, Matrix residual_filter, Matrix root,
    Matrix rows, Workspace work,
) except -1 nogil:
    """Replace `rows` (k, rank) by the next step from ranking @ rows.

    `gamma` belongs to `rows`, and `residual_filter` and `root` to the VAR of the m leading ranked
    rows. For those, this is the likelihood's Newton step with the cheap preconditioner. For each
    extra row, the same formula is a power step on the autocovariances, weighted by its own AR
    filter.
    """
    cdef Py_ssize_t k = rows.rows
    cdef Py_ssize_t m = root.rows
    cdef Py_ssize_t n_lags = statistics.order + 1
    cdef Py_ssize_t c, lag
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix ranked, weighted, scratch, taps, mix, lag_weights, unranked_mix, in_span, moved
    cdef double norm
    work.new(&ranked, gamma.rows, gamma.rows)
    work.new(&weighted, m, n_lags * m)
    work.new(&scratch, n_lags * m, m)
    work.new(&taps, 1, n_lags)
    work.new(&mix, k, n_lags * k)
    work.new(&lag_weights, k, n_lags * k)
    work.new(&unranked_mix, k, n_lags * k)
    work.new(&in_span, k, k)
    work.new(&moved, k, rows.columns)
    latent.change_basis(gamma, ranking, ranked, work)
    latent.weigh(residual_filter, root, weighted, scratch)
    # Both filters are block diagonal: one block for the leading rows, and one for each extra row.
    linalg.fill(mix, 0)
    linalg.fill(lag_weights, 0)
    for lag in range(n_lags):
        linalg.copy(column_block(residual_filter, lag * m, m), block(mix, 0, lag * k, m, m))
        linalg.copy(column_block(weighted, lag * m, m), block(lag_weights, 0, lag * k, m, m))
    for c in range(m, k):
        latent.regress_alone(ranked, k, c, taps, work)
        norm = sqrt(linalg.inner(taps, taps) - 1)
        if 0 < norm < MIN_COEFFICIENT_NORM:
            linalg.rescale(column_block(taps, 1, n_lags - 1), MIN_COEFFICIENT_NORM / norm)
        for lag in range(n_lags):
            at(mix, c, lag * k + c)[0] = taps.data[lag]
            at(lag_weights, c, lag * k + c)[0] = taps.data[lag]
    # The last projection was of the unranked rows, so unranked_mix_i = mix_i @ ranking. Then
    # in_span = sum_i lag_weights_i.T @ unranked_mix_i is what white noise would give.
    for lag in range(n_lags):
        linalg.multiply(
            column_block(mix, lag * k, k), ranking, column_block(unranked_mix, lag * k, k)
        )
        linalg.multiply_tn(
            column_block(lag_weights, lag * k, k),
            column_block(unranked_mix, lag * k, k),
            in_span,
            alpha=1,
            beta=lag > 0,
        )
    statistics.adjoint_product(unranked_mix, lag_weights, moved, work)
    # rows = moved - in_span @ rows
    linalg.multiply(in_span, rows, moved, alpha=-1, beta=1)
    linalg.copy(moved, rows)
    work.release(mark)
    return 0


cdef int lock_leading(Matrix ranking, Py_ssize_t m, Workspace work) except -1 nogil:
    """Keep the extra rows out of the m leading ones if they add nothing, and return whether so.

    `ranking` is changed in place. Mixing the extra rows in by chance would undo the convergence at
    every step.
    """
    cdef Py_ssize_t n_extra = ranking.rows - m
    cdef Matrix borrowed = block(ranking, 0, m, m, n_extra)
    if linalg.inner(borrowed, borrowed) >= CHANCE_SHARE:
        return False
    linalg.fill(borrowed, 0)
    linalg.fill(block(ranking, m, 0, n_extra, m), 0)
    linalg.orthonormalise(ranking, work)
    return True


cdef int subspace_iteration(
    Statistics statistics, Matrix basis, bint rough, Workspace work
) except -1 nogil:
    """Fill `basis` (m, rank) with a start for a large problem.

    It takes a few steps of subspace iteration on a block of more than m rows, and ranks the block's
    directions by `box_tiao` after each. The leading rows begin near the principal axes, where the
    dynamics usually are. The extra rows are random, and find dynamics that lie elsewhere. A `rough`
    start takes fewer steps.
    """
    cdef Py_ssize_t m = basis.rows
    cdef Py_ssize_t r = basis.columns
    cdef Py_ssize_t n_lags = statistics.order + 1
    cdef Py_ssize_t k = min(r, m + max(MIN_OVERSAMPLING, m // 3))
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t step
    cdef Py_ssize_t max_steps = MAX_ROUGH_STEPS if rough else MAX_STEPS
    cdef Matrix rows, gamma, ranking, r_squared, leading, residual_filter, root
    cdef double best_extra = 0
    cdef double best_objective = INFINITY
    cdef double objective, gain, log_amplification, weakest, previous_extra
    cdef bint is_locked, is_rising, is_settled
    work.new(&rows, k, r)
    work.new(&gamma, n_lags * k, n_lags * k)
    work.new(&ranking, k, k)
    work.new(&r_squared, 1, k)
    work.new(&leading, n_lags * m, n_lags * m)
    work.new(&residual_filter, m, n_lags * m)
    work.new(&root, m, m)
    fill_random(rows)
    towards_principal_axes(statistics.whitening, row_block(rows, 0, m), work)
    statistics.rough = True
    for step in range(MAX_STEPS + 1):
        work.poll(b"start", step, 0)
        linalg.orthonormalise(rows, work)
        statistics.project(rows, gamma, work)
        box_tiao(gamma, ranking, r_squared.data, work)
        is_locked = k < r and lock_leading(ranking, m, work)
        latent.change_basis(gamma, row_block(ranking, 0, m), leading, work)
        objective = latent.regress(leading, residual_filter, root, work)
        gain = best_objective - objective
        if gain > 0:
            best_objective = objective
            # basis = ranking[:m] @ rows
            linalg.multiply(row_block(ranking, 0, m), rows, basis)
        if k == r or step == max_steps:
            break

        weakest = r_squared.data[m - 1]
        previous_extra = best_extra
        best_extra = r_squared.data[m]
        # Each step amplifies a hidden direction that is as predictable as the weakest leading one
        # by about this factor over the noise. Go on until such a direction would have begun to
        # show, and for as long as one is showing.
        log_amplification = step * log(max(weakest, MIN_R_SQUARED) * statistics.n_windows / r / 2)
        is_rising = (
            best_extra > RISING_FACTOR * previous_extra
            and best_extra * statistics.n_windows > ABOVE_CHANCE * r
        )
        is_settled = (
            (is_locked or gain < SETTLED_GAIN)
            and log_amplification > log(r / HEAD_START)
            and not is_rising
        )

        if is_settled and gain <= 0:
            break
        advance(statistics, gamma, ranking, residual_filter, root, rows, work)
        if is_settled:
            # The steps have been going downhill, and the solver checks this last one anyway.
            linalg.copy(row_block(rows, 0, m), basis)
            linalg.orthonormalise(basis, work)
            break
    statistics.rough = False
    work.release(mark)
    return 0
