"""Two fixed-point iterations: Algorithm 1 of the PredVAR paper, and LaVAR-CCA (Qin, 2022).

Each step projects the channels Y on some latent series, and takes the leading eigenvectors of the
projection's covariance J as the next basis. Algorithm 1 projects on the latent prediction V-hat,
and LaVAR-CCA on all the latent lags.
"""

from predvar._core cimport latent, linalg, symmetric_evd
from predvar._core.latent cimport Outcome
from predvar._core.routes cimport Statistics
from predvar._core.workspace cimport Matrix, Workspace, column_block, row_block


cdef int step_on_prediction(
    Statistics statistics, Matrix gamma, Matrix out, Workspace work
) except -1 nogil:
    """Set the rows of `out` (l, rank) to span the next basis of Algorithm 1.

    J has rank l, so its leading eigenvectors span the rows of cov(V-hat, Y), and no
    eigendecomposition is needed.
    """
    cdef Py_ssize_t k = out.rows
    cdef Py_ssize_t n = gamma.rows - k
    cdef Matrix factor, mix, identity
    work.new(&factor, n, n)
    work.new(&mix, k, k + n)
    work.new(&identity, k, k)
    linalg.identity(identity)
    # mix = [0, B_1, ..., B_s], which gives the prediction.
    linalg.fill(column_block(mix, 0, k), 0)
    latent.factor_past(gamma, factor, column_block(mix, k, n))
    linalg.solve_lower(factor, column_block(mix, k, n), transposed=False)
    statistics.adjoint_product(mix, identity, out, work)
    return 0


cdef int step_on_all_lags(
    Statistics statistics, Matrix gamma, Matrix out, Workspace work
) except -1 nogil:
    """Set the rows of `out` (l, rank) to span the next basis of LaVAR-CCA.

    J = G.T @ G, with G = cov(whitened latent lags, Y). The smaller of J and G @ G.T is decomposed.
    """
    cdef Py_ssize_t k = out.rows
    cdef Py_ssize_t r = out.columns
    cdef Py_ssize_t n = gamma.rows - k
    cdef Matrix factor, unused, mix, identity, cross, strength, leading
    work.new(&factor, n, n)
    work.new(&unused, k, n)
    work.new(&mix, n, k + n)
    work.new(&identity, n, n)
    work.new(&cross, n, r)
    work.new(&strength, min(n, r), min(n, r))
    # mix = [0, inv(cholesky(cov(past)))], which whitens the latent lags. Then cross = G.
    latent.factor_past(gamma, factor, unused)
    linalg.invert_lower(factor)
    linalg.fill(column_block(mix, 0, k), 0)
    linalg.copy(factor, column_block(mix, k, n))
    linalg.identity(identity)
    statistics.adjoint_product(mix, identity, cross, work)
    linalg.gram_lower(cross, of_columns=r <= n, out=strength)
    if r <= n:
        symmetric_evd.eigenvectors(strength, largest=True, out=out, values=NULL, work=work)
    else:
        # The identity has served, so its memory takes the eigenvectors. out = leading @ cross
        leading = row_block(identity, 0, k)
        symmetric_evd.eigenvectors(strength, largest=True, out=leading, values=NULL, work=work)
        linalg.multiply(leading, cross, out)
    return 0


cdef int iterate(
    Statistics statistics, Matrix basis, bint all_lags, double tol, Py_ssize_t max_iter,
    Outcome* outcome, Workspace work,
) except -1 nogil:
    """Update the basis until a step moves it by a D-distance under `tol`.

    With `all_lags` the steps are those of LaVAR-CCA, and otherwise those of Algorithm 1.
    """
    cdef Py_ssize_t size = (statistics.order + 1) * basis.rows
    cdef Py_ssize_t mark
    cdef Matrix gamma, moved
    work.new(&gamma, size, size)
    work.new(&moved, basis.rows, basis.columns)
    mark = work.n_blocks
    while outcome.n_iter < max_iter and not outcome.converged:
        work.poll(b"iterations", outcome.n_iter, 0)
        statistics.project(basis, gamma, work)
        if all_lags:
            step_on_all_lags(statistics, gamma, moved, work)
        else:
            step_on_prediction(statistics, gamma, moved, work)
        work.release(mark)
        linalg.orthonormalise(moved, work)
        outcome.converged = latent.distance(basis, moved, work) < tol
        outcome.n_iter += 1
        linalg.copy(moved, basis)
    return 0
