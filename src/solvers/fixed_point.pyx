"""Algorithm 1 of the paper, and LaVAR-CCA, which differs only in what it projects on."""

from predvar._core cimport latent, linalg, symmetric_evd
from predvar._core.latent cimport Outcome
from predvar._core.routes cimport Statistics
from predvar._core.workspace cimport Matrix, Workspace, column_block, row_block


cdef int follow_prediction(
    Statistics statistics, Matrix gamma, Matrix out, Workspace work
) except -1 nogil:
    """J = Y' Pi(V-hat) Y has rank l, so its leading eigenvectors span the rows of V-hat' Y."""
    cdef Py_ssize_t k = out.rows, n = gamma.rows - k
    cdef Matrix factor, mix, unit
    work.new(&factor, n, n)
    work.new(&mix, k, k + n)
    work.new(&unit, k, k)
    linalg.identity(unit)
    linalg.fill(column_block(mix, 0, k), 0)
    latent.factor_past(gamma, factor, column_block(mix, k, n))
    linalg.solve_lower(factor, column_block(mix, k, n), False)
    statistics.pull(mix, unit, out, work)
    return 0


cdef int follow_all_lags(
    Statistics statistics, Matrix gamma, Matrix out, Workspace work
) except -1 nogil:
    """J = G'G with G = cov(white latent lags, y); decompose the smaller of G'G and G G'."""
    cdef Py_ssize_t k = out.rows, r = out.columns, n = gamma.rows - k
    cdef Matrix factor, unused, mix, unit, cross, strength, leading
    work.new(&factor, n, n)
    work.new(&unused, k, n)
    work.new(&mix, n, k + n)
    work.new(&unit, n, n)
    work.new(&cross, n, r)
    work.new(&strength, min(n, r), min(n, r))
    latent.factor_past(gamma, factor, unused)
    linalg.invert_lower(factor)
    linalg.fill(column_block(mix, 0, k), 0)
    linalg.copy(factor, column_block(mix, k, n))
    linalg.identity(unit)
    statistics.pull(mix, unit, cross, work)
    linalg.gram_lower(cross, r <= n, strength)
    if r <= n:
        symmetric_evd.eigenvectors(strength, True, out, NULL, work)
    else:
        leading = row_block(unit, 0, k)
        symmetric_evd.eigenvectors(strength, True, leading, NULL, work)
        linalg.multiply(leading, cross, out)
    return 0


cdef int iterate(
    Statistics statistics, Matrix basis, bint all_lags, double tol, Py_ssize_t max_iter,
    Outcome* outcome, Workspace work,
) except -1 nogil:
    """Update the basis until it moves by a D-distance under `tol`."""
    cdef Py_ssize_t mark, size = (statistics.order + 1) * basis.rows
    cdef Matrix gamma, moved
    work.new(&gamma, size, size)
    work.new(&moved, basis.rows, basis.columns)
    mark = work.n_blocks
    while outcome.n_iter < max_iter and not outcome.converged:
        work.poll(b"iterations", outcome.n_iter, 0)
        statistics.project(basis, gamma, work)
        if all_lags:
            follow_all_lags(statistics, gamma, moved, work)
        else:
            follow_prediction(statistics, gamma, moved, work)
        work.release(mark)
        linalg.orthonormalise(moved, work)
        outcome.converged = latent.distance(basis, moved, work) < tol
        outcome.n_iter += 1
        linalg.copy(moved, basis)
    return 0
