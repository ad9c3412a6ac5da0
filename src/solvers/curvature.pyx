"""The preconditioner of the likelihood solver.

Along a direction u outside the basis, the Hessian of f is close to the l x l matrix
H_u = 2 (sum_ij gamma_u(i, j) A_i' inv(Sigma_eps) A_j - I). Where the complement is white,
gamma_u = I and one block serves. Otherwise each eigenvector of the complement's lag-1
autocovariance gets its own, as far as the lagged moments reach.
"""

from libc.math cimport fabs, sqrt

from predvar._core cimport linalg, skinny, symmetric_evd
from predvar._core.routes cimport Statistics
from predvar._core.workspace cimport (
    Matrix, Workspace, at, column_block, lag_block, matrix, row_block,
)

cdef double FLOOR = 0.02  # on the eigenvalues of a block, as a share of the white block's least


cdef int allocate(Curvature* curvature, Py_ssize_t k, Workspace work) except -1 nogil:
    """Start with the white complement."""
    curvature.directions = matrix(NULL, 0, 0)
    work.new(&curvature.white, k, k)
    return 0


cdef int resolve_directions(
    Curvature* curvature, Statistics statistics, Matrix basis, Workspace work
) except -1 nogil:
    """Find the complement's directions and their autocovariances."""
    cdef Py_ssize_t i, j, u, k = basis.rows, r = basis.columns, n_lags = statistics.order + 1
    cdef Matrix lag_one = lag_block(statistics.moments, 1, 0, r), symmetric, overlap, moved, values
    if curvature.directions.rows == 0:
        work.new(&curvature.directions, r - k, r)
        work.new(&curvature.spectra, r - k, n_lags * n_lags)
        work.new(&curvature.inverses, (r - k) * k, k)
    cdef Py_ssize_t mark = work.n_blocks
    work.new(&symmetric, r, r)
    work.new(&moved, r, r)
    work.new(&overlap, r, k)
    work.new(&values, 1, r)
    linalg.transpose(lag_one, moved)
    linalg.add(1, lag_one, moved)
    linalg.remove_span(basis, moved, overlap)
    linalg.transpose(moved, symmetric)
    linalg.remove_span(basis, symmetric, overlap)
    # Lift the basis above every autocorrelation, so that the complement comes first.
    linalg.gram_lower(basis, True, symmetric, 2 * sqrt(linalg.inner(lag_one, lag_one)) + 1, 1)
    symmetric_evd.eigen(symmetric, values.data, work)
    linalg.copy(row_block(symmetric, 0, r - k), curvature.directions)
    moved = row_block(moved, 0, r - k)
    for i in range(n_lags):
        work.poll(b"curvature", i, n_lags)
        for j in range(i + 1):
            linalg.multiply(curvature.directions, lag_block(statistics.moments, i, j, r), moved)
            for u in range(r - k):
                at(curvature.spectra, u, i * n_lags + j)[0] = linalg.inner(
                    row_block(moved, u, 1), row_block(curvature.directions, u, 1)
                )
                at(curvature.spectra, u, j * n_lags + i)[0] = (
                    at(curvature.spectra, u, i * n_lags + j)[0]
                )
    work.release(mark)
    return 0


cdef int inverse_root(Matrix hessian, double floor, Matrix values, Workspace work) except -1 nogil:
    """Replace a symmetric H by the Q with Q'Q = inv(|H|), its eigenvalues floored."""
    cdef Py_ssize_t c
    symmetric_evd.eigen(hessian, values.data, work)
    for c in range(hessian.rows):
        linalg.rescale(row_block(hessian, c, 1), 1 / sqrt(max(fabs(values.data[c]), floor)))
    return 0


cdef int update(
    Curvature* curvature, Matrix residual_filter, Matrix weighted, Workspace work
) except -1 nogil:
    """Recompute the blocks, from inv(Sigma_eps) @ residual_filter."""
    cdef Py_ssize_t i, j, u, k = weighted.rows, n_lags = weighted.columns // k
    cdef Py_ssize_t n = curvature.directions.rows, mark = work.n_blocks
    cdef Matrix white, values, terms, hessian, half, root
    work.new(&white, k, k)
    work.new(&values, 1, k)
    for i in range(n_lags):
        linalg.multiply_tn(
            column_block(residual_filter, i * k, k), column_block(weighted, i * k, k), white,
            2, i > 0,
        )
    linalg.add_to_diagonal(white, -2)
    inverse_root(white, 1e-12, values, work)
    linalg.multiply_tn(white, white, curvature.white)
    if n == 0:
        work.release(mark)
        return 0

    cdef double floor = FLOOR * min(1.0, max(fabs(values.data[0]), 1e-12))
    work.new(&terms, n_lags * n_lags, k * k)
    work.new(&half, k, k)
    work.new(&root, k, k)
    for i in range(n_lags):
        for j in range(n_lags):
            linalg.multiply_tn(
                column_block(residual_filter, i * k, k), column_block(weighted, j * k, k),
                matrix(at(terms, i * n_lags + j, 0), k, k), 2,
            )
    linalg.multiply(curvature.spectra, terms, matrix(curvature.inverses.data, n, k * k))
    for u in range(n):
        hessian = row_block(curvature.inverses, u * k, k)
        linalg.add_to_diagonal(hessian, -2)
        linalg.copy(hessian, root)
        linalg.add_to_diagonal(root, -floor)
        if linalg.cholesky(root):  # as nearly always: then the eigenvalues are not needed
            linalg.copy(hessian, root)
            linalg.cholesky(root)
            linalg.invert_lower(root)
        else:
            inverse_root(hessian, floor, values, work)
            linalg.copy(hessian, root)
        linalg.multiply_tn(root, root, hessian)
    work.release(mark)
    return 0


cdef int precondition(Curvature* curvature, Matrix rows, Workspace work) except -1 nogil:
    """Multiply a tangent vector (l, rank) by the approximate inverse Hessian."""
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix before
    if curvature.directions.rows > 0:
        return by_direction(curvature, rows, work)
    work.new(&before, rows.rows, rows.columns)
    linalg.copy(rows, before)
    skinny.combinations(curvature.white, before, rows)
    work.release(mark)
    return 0


cdef int by_direction(Curvature* curvature, Matrix rows, Workspace work) except -1 nogil:
    """Apply each direction's own block."""
    cdef Py_ssize_t u, c, d, k = rows.rows, n = curvature.directions.rows, mark = work.n_blocks
    cdef Matrix before, after
    work.new(&before, n, k)
    work.new(&after, n, k)
    linalg.multiply_nt(curvature.directions, rows, before)
    linalg.fill(after, 0)
    for u in range(n):
        for d in range(k):
            for c in range(k):
                at(after, u, c)[0] += at(curvature.inverses, u * k + d, c)[0] * at(before, u, d)[0]
    linalg.multiply_tn(after, curvature.directions, rows)
    work.release(mark)
    return 0
