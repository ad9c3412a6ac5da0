"""DiCCA (Dong, Liu and Qin, 2020): one latent variable at a time, each with its own AR model."""

from libc.math cimport sqrt

from predvar._core cimport latent, linalg, symmetric_evd
from predvar._core.latent cimport Outcome
from predvar._core.routes cimport Statistics
from predvar._core.workspace cimport Matrix, Workspace, lag_block, row_block


cdef int least_residual(
    Statistics statistics, Matrix taps, Matrix found, Matrix out, Workspace work
) except -1 nogil:
    """Find the direction outside `found` that this AR filter leaves the least of."""
    cdef Py_ssize_t i, j, r = statistics.rank, mark = work.n_blocks
    cdef Matrix residual, turned, overlap
    work.new(&residual, r, r)
    work.new(&turned, r, r)
    work.new(&overlap, r, found.rows)
    linalg.fill(turned, 0)
    for i in range(taps.columns):
        for j in range(taps.columns):
            linalg.add(taps.data[i] * taps.data[j], lag_block(statistics.moments, i, j, r), turned)
    # In white coordinates, deflating the data is removing the span of the earlier directions.
    linalg.remove_span(found, turned, overlap)
    linalg.transpose(turned, residual)
    linalg.remove_span(found, residual, overlap)
    linalg.gram_lower(found, True, residual, 1 + sqrt(linalg.inner(residual, residual)), 1)
    symmetric_evd.eigenvectors(residual, False, out, NULL, work)
    work.release(mark)
    return 0


cdef int extract(
    Statistics statistics, Matrix basis, double tol, Py_ssize_t max_iter, Outcome* outcome,
    Workspace work,
) except -1 nogil:
    """Alternate direction and filter for each variable; report the most iterations any took."""
    cdef Py_ssize_t c, n_iter, n_lags = statistics.order + 1
    cdef Matrix taps, gamma, moved, direction, found
    cdef bint settled
    work.new(&taps, 1, n_lags)
    work.new(&gamma, n_lags, n_lags)
    work.new(&moved, 1, basis.columns)
    outcome.converged = True
    for c in range(basis.rows):
        direction, found = row_block(basis, c, 1), row_block(basis, 0, c)
        linalg.fill(taps, 0)
        taps.data[0], taps.data[1] = 1, -1
        least_residual(statistics, taps, found, direction, work)
        n_iter, settled = 0, False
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
