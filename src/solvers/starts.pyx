"""Bases found without iterating to convergence: starting points, and the one-shot methods."""

from libc.math cimport INFINITY, log, sqrt
from libc.stdint cimport uint64_t

from predvar._core cimport latent, linalg, skinny, symmetric_evd
from predvar._core.routes cimport Statistics
from predvar._core.whitening cimport Whitening
from predvar._core.workspace cimport Matrix, Workspace, at, block, column_block, row_block

cdef Py_ssize_t MIN_OVERSAMPLING = 4  # room for two oscillations, which come in pairs
cdef Py_ssize_t MAX_STEPS = 12, HASTY_STEPS = 7  # after which the solver's own steps gain more
cdef double SETTLED = 0.03  # a gain in the objective below which the block has settled
cdef double CHANCE_SHARE = 0.05  # of a leading variable, that oversampling supplies by chance
cdef double RISING = 1.15  # the growth in a step of an extra row's R^2 that is worth following
cdef double HEAD_START = 8  # most of the noise is weaker than its strongest part, by about this
cdef double LEAST_TAPS = 0.3  # the least norm of an extra row's filter


cdef int box_tiao(Matrix gamma, Matrix basis, double* shares, Workspace work) except -1 nogil:
    """The paper's start: the directions that a full VAR predicts best, and their R^2."""
    cdef Py_ssize_t k = basis.columns, n = gamma.rows - k, mark = work.n_blocks
    cdef Matrix factor, explained, predicted
    work.new(&factor, n, n)
    work.new(&explained, k, n)
    work.new(&predicted, k, k)
    latent.factor_past(gamma, factor, explained)
    work.poll(b"start", 0, 0)
    linalg.gram_lower(explained, False, predicted)
    symmetric_evd.eigenvectors(predicted, True, basis, shares, work)
    work.release(mark)
    return 0


cdef int one_shot(Matrix gamma, Matrix basis, Workspace work) except -1 nogil:
    """Gao and Tsay's two steps.

    The first takes the static weights from the small eigenvalues of sum_j C_j C_j'. The second
    takes the directions uncorrelated with those: in white coordinates, the other eigenvectors.
    """
    cdef Py_ssize_t k = basis.columns, mark = work.n_blocks
    cdef Matrix strength
    work.new(&strength, k, k)
    linalg.gram_lower(block(gamma, 0, k, k, gamma.rows - k), False, strength)
    symmetric_evd.eigenvectors(strength, True, basis, NULL, work)
    work.release(mark)
    return 0


cdef void fill_random(Matrix out) noexcept nogil:
    """Fixed pseudo-random values, so that a fit is repeatable."""
    cdef uint64_t state = 1
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.columns):
            state = state * 6364136223846793005ULL + 1442695040888963407ULL
            at(out, i, j)[0] = <double>(state >> 11) / <double>(1ULL << 52) - 1


cdef int towards_principal_axes(Whitening whitening, Matrix rows, Workspace work) except -1 nogil:
    """Turn white directions towards the leading principal components, at no cost in passes."""
    cdef Matrix correlation = whitening.channels.correlation_view, weights, loadings
    cdef Py_ssize_t _step, mark = work.n_blocks
    work.new(&weights, rows.rows, correlation.rows)
    work.new(&loadings, rows.rows, correlation.rows)
    skinny.combinations(rows, whitening.basis_view, loadings)
    for _step in range(3):
        skinny.dots(loadings, correlation, weights)
        linalg.copy(weights, loadings)
        if _step > 0:
            linalg.orthonormalise(loadings, work)
    skinny.dots(loadings, correlation, weights)
    skinny.dots(weights, whitening.basis_view, rows)
    work.release(mark)
    return 0


cdef int advance(
    Statistics statistics, Matrix gamma, Matrix ranking, Matrix residual, Matrix root, Matrix rows,
    Workspace work,
) except -1 nogil:
    """Move the ranked rows one step: the leading ones by their VAR, and each extra one alone.

    For the leading rows this is the likelihood's Newton step with a white complement. For an extra
    row the same formula is a power step on the autocovariances, weighted by its own AR filter.
    """
    cdef Py_ssize_t c, lag, k = rows.rows, m = root.rows, n_lags = statistics.order + 1
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix ranked, weighted, turned, taps, mix, spread, given, same, pulled
    cdef double norm
    work.new(&ranked, gamma.rows, gamma.rows)
    work.new(&weighted, m, n_lags * m)
    work.new(&turned, n_lags * m, m)
    work.new(&taps, 1, n_lags)
    work.new(&mix, k, n_lags * k)
    work.new(&spread, k, n_lags * k)
    work.new(&given, k, n_lags * k)
    work.new(&same, k, k)
    work.new(&pulled, k, rows.columns)
    latent.change_basis(gamma, ranking, ranked, work)
    latent.weigh(residual, root, weighted, turned)
    linalg.fill(mix, 0)
    linalg.fill(spread, 0)
    for lag in range(n_lags):
        linalg.copy(column_block(residual, lag * m, m), block(mix, 0, lag * k, m, m))
        linalg.copy(column_block(weighted, lag * m, m), block(spread, 0, lag * k, m, m))
    for c in range(m, k):
        latent.regress_alone(ranked, k, c, taps, work)
        norm = sqrt(linalg.inner(taps, taps) - 1)
        if 0 < norm < LEAST_TAPS:
            linalg.rescale(column_block(taps, 1, n_lags - 1), LEAST_TAPS / norm)
        for lag in range(n_lags):
            at(mix, c, lag * k + c)[0] = at(spread, c, lag * k + c)[0] = taps.data[lag]
    # The last projection was of the rows as given, not as ranked.
    for lag in range(n_lags):
        linalg.multiply(column_block(mix, lag * k, k), ranking, column_block(given, lag * k, k))
        linalg.multiply_tn(
            column_block(spread, lag * k, k), column_block(given, lag * k, k), same, 1, lag > 0
        )
    statistics.pull(given, spread, pulled, work)
    linalg.multiply(same, rows, pulled, -1, 1)
    linalg.copy(pulled, rows)
    work.release(mark)
    return 0


cdef int lock_leading(Matrix ranking, Py_ssize_t m, Workspace work) except -1 nogil:
    """Where the extra rows have brought nothing, rank them apart from the others, and say so.

    Mixing them in by chance would undo the convergence at every step.
    """
    cdef Py_ssize_t n_extra = ranking.rows - m
    cdef Matrix brought = block(ranking, 0, m, m, n_extra)
    if linalg.inner(brought, brought) >= CHANCE_SHARE:
        return False
    linalg.fill(brought, 0)
    linalg.fill(block(ranking, m, 0, n_extra, m), 0)
    linalg.orthonormalise(ranking, work)
    return True


cdef int subspace_iteration(
    Statistics statistics, Matrix basis, bint hasty, Workspace work
) except -1 nogil:
    """A start for large problems: a few steps on a wider block, and the paper's start within it.

    The block begins as the principal axes, where dynamics usually are, and is oversampled with
    random rows, which find them where they are not.
    """
    cdef Py_ssize_t m = basis.rows, r = basis.columns, n_lags = statistics.order + 1
    cdef Py_ssize_t step, k = min(r, m + max(MIN_OVERSAMPLING, m // 3)), mark = work.n_blocks
    cdef Matrix rows, gamma, ranking, shares, leading, residual, root
    cdef double objective, gain, reach, weakest, before, extra = 0, best = INFINITY
    cdef bint held, rising, settled
    work.new(&rows, k, r)
    work.new(&gamma, n_lags * k, n_lags * k)
    work.new(&ranking, k, k)
    work.new(&shares, 1, k)
    work.new(&leading, n_lags * m, n_lags * m)
    work.new(&residual, m, n_lags * m)
    work.new(&root, m, m)
    fill_random(rows)
    towards_principal_axes(statistics.whitening, row_block(rows, 0, m), work)
    statistics.rough = True
    for step in range(MAX_STEPS + 1):
        work.poll(b"start", step, 0)
        linalg.orthonormalise(rows, work)
        statistics.project(rows, gamma, work)
        box_tiao(gamma, ranking, shares.data, work)
        held = k < r and lock_leading(ranking, m, work)
        latent.change_basis(gamma, row_block(ranking, 0, m), leading, work)
        objective = latent.regress(leading, residual, root, work)
        gain = best - objective
        if gain > 0:
            best = objective
            linalg.multiply(row_block(ranking, 0, m), rows, basis)
        if k == r or step == (HASTY_STEPS if hasty else MAX_STEPS):
            break
        weakest, extra, before = shares.data[m - 1], shares.data[m], extra
        # A direction as predictable as the weakest kept one gains about this factor on the
        # noise in a step. Go on until one would have begun to show, and while one does.
        reach = step * log(max(weakest, 1e-9) * statistics.n_windows / r / 2)
        rising = extra > RISING * before and extra * statistics.n_windows > 3 * r
        settled = (held or gain < SETTLED) and reach > log(r / HEAD_START) and not rising
        if settled and gain <= 0:
            break
        advance(statistics, gamma, ranking, residual, root, rows, work)
        if settled:
            # The steps have been going downhill, and the solver checks this last one anyway.
            linalg.copy(row_block(rows, 0, m), basis)
            linalg.orthonormalise(basis, work)
            break
    statistics.rough = False
    work.release(mark)
    return 0
