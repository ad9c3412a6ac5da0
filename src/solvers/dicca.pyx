"""Dynamic-inner canonical correlation analysis, or DiCCA (Dong, Liu and Qin, 2020).

It finds one latent variable at a time, and each has its own univariate AR model. It alternates
between the best direction for an AR filter and the best AR filter for a direction.
"""

from libc.math cimport sqrt

from predvar._core cimport latent, linalg, symmetric_evd
from predvar._core.latent cimport Outcome
from predvar._core.routes cimport Statistics
from predvar._core.workspace cimport Matrix, Workspace, lag_block, row_block


cdef int least_residual(
    Statistics statistics, Matrix taps, Matrix found, Matrix out, Workspace work
) except -1 nogil:
    """Set `out` (1, rank) to the direction with the least residual variance under an AR filter.

    `taps` (1, s + 1) is the residual filter. The direction is orthogonal to the rows of `found`.
    """
    cdef Py_ssize_t r = statistics.rank
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t i, j
    cdef Matrix residual, filtered, overlap
    work.new(&residual, r, r)
    work.new(&filtered, r, r)
    work.new(&overlap, r, found.rows)
    # filtered = sum_ij taps[i] * taps[j] * moments(i, j), the covariance of the filtered channels
    linalg.fill(filtered, 0)
    for i in range(taps.columns):
        for j in range(taps.columns):
            linalg.add(
                taps.data[i] * taps.data[j], lag_block(statistics.moments, i, j, r), filtered
            )
    # In white coordinates, deflating the data is removing the span of the earlier directions.
    linalg.remove_span(found, filtered, overlap)
    linalg.transpose(filtered, residual)
    linalg.remove_span(found, residual, overlap)
    # residual += shift * found.T @ found, so that no earlier direction has the least eigenvalue.
    cdef double shift = 1 + sqrt(linalg.inner(residual, residual))
    linalg.gram_lower(found, of_columns=True, out=residual, alpha=shift, beta=1)
    symmetric_evd.eigenvectors(residual, largest=False, out=out, values=NULL, work=work)
    work.release(mark)
    return 0


cdef int extract(
    Statistics statistics, Matrix basis, double tol, Py_ssize_t max_iter, Outcome* outcome,
    Workspace work,
) except -1 nogil:
    """Fill `basis` row by row. The outcome counts the iterations of the row that took most."""
    cdef Py_ssize_t n_lags = statistics.order + 1
    cdef Py_ssize_t c, n_iter
    cdef Matrix taps, gamma, moved, direction, found
    cdef bint settled
    work.new(&taps, 1, n_lags)
    work.new(&gamma, n_lags, n_lags)
    work.new(&moved, 1, basis.columns)
    outcome.converged = True
    for c in range(basis.rows):
        direction = row_block(basis, c, 1)
        found = row_block(basis, 0, c)
        # The first filter is that of a random walk.
        linalg.fill(taps, 0)
        taps.data[0] = 1
        taps.data[1] = -1
        least_residual(statistics, taps, found, direction, work)
        n_iter = 0
        settled = False
        while n_iter < max_iter and not settled:
            work.poll(b"latent variables", c, basis.rows)
            statistics.project(direction, gamma, work)
            latent.regress_alone(gamma, 1, 0, taps, work)
            least_residual(statistics, taps, found, moved, work)
            settled = latent.distance(direction, moved, work) < tol
            linalg.copy(moved, direction)
            n_iter += 1
        outcome.n_iter = max(outcome.n_iter, n_iter)
        outcome.converged &= settled
    return 0
