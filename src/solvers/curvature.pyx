"""The preconditioner of the likelihood solver: a block diagonal approximation to the Hessian.

Along a direction u outside the basis, the Hessian of f is close to the l x l matrix

    H_u = 2 (sum_ij gamma_u(i, j) A_i' inv(Sigma_eps) A_j - I),

where gamma_u is the lagged covariance of that direction, and A_i are the blocks of the residual
filter. The cheap preconditioner takes everything outside the basis for white noise, so that
gamma_u = I and one block serves all directions. The full one needs the lagged moments. It has a
block for each eigenvector of the lag-1 autocovariance outside the basis.
"""

from libc.math cimport fabs, sqrt

from predvar._core cimport linalg, skinny, symmetric_evd
from predvar._core.routes cimport Statistics
from predvar._core.workspace cimport (
    Matrix, Workspace, at, column_block, lag_block, matrix, row_block,
)

# A block's eigenvalues are raised to at least this share of the white block's first eigenvalue.
cdef double RELATIVE_FLOOR = 0.02
# The white block's own eigenvalues are raised to at least this, so that it has an inverse.
cdef double ABSOLUTE_FLOOR = 1e-12


cdef int allocate(Curvature* curvature, Py_ssize_t k, Workspace work) except -1 nogil:
    """Begin with the cheap preconditioner, for k latent variables. `update` fills it."""
    curvature.directions = matrix(NULL, 0, 0)
    work.new(&curvature.white_inverse, k, k)
    return 0


cdef int find_directions(
    Curvature* curvature, Statistics statistics, Matrix basis, Workspace work
) except -1 nogil:
    """Switch to the full preconditioner: find its directions and their lagged covariances."""
    cdef Py_ssize_t k = basis.rows
    cdef Py_ssize_t r = basis.columns
    cdef Py_ssize_t n_lags = statistics.order + 1
    cdef Py_ssize_t i, j, u
    cdef Matrix lag_one = lag_block(statistics.moments, 1, 0, r)
    cdef Matrix symmetric, overlap, product, values
    cdef double shift, covariance
    if curvature.directions.rows == 0:
        work.new(&curvature.directions, r - k, r)
        work.new(&curvature.autocovariances, r - k, n_lags * n_lags)
        work.new(&curvature.inverses, (r - k) * k, k)
    cdef Py_ssize_t mark = work.n_blocks
    work.new(&symmetric, r, r)
    work.new(&product, r, r)
    work.new(&overlap, r, k)
    work.new(&values, 1, r)

    # symmetric = Q @ (lag_one + lag_one.T) @ Q, where Q = I - basis.T @ basis
    linalg.transpose(lag_one, product)
    linalg.add(1, lag_one, product)
    linalg.remove_span(basis, product, overlap)
    linalg.transpose(product, symmetric)
    linalg.remove_span(basis, symmetric, overlap)
    # symmetric += shift * basis.T @ basis, which puts the basis last among the eigenvectors.
    shift = 2 * sqrt(linalg.inner(lag_one, lag_one)) + 1
    linalg.gram_lower(basis, of_columns=True, out=symmetric, alpha=shift, beta=1)
    symmetric_evd.eigen(symmetric, values.data, work)
    linalg.copy(row_block(symmetric, 0, r - k), curvature.directions)

    # gamma_u(i, j) = directions[u] @ moments(i, j) @ directions[u]
    product = row_block(product, 0, r - k)
    for i in range(n_lags):
        work.poll(b"curvature", i, n_lags)
        for j in range(i + 1):
            linalg.multiply(curvature.directions, lag_block(statistics.moments, i, j, r), product)
            for u in range(r - k):
                covariance = linalg.inner(
                    row_block(product, u, 1), row_block(curvature.directions, u, 1)
                )
                at(curvature.autocovariances, u, i * n_lags + j)[0] = covariance
                at(curvature.autocovariances, u, j * n_lags + i)[0] = covariance
    work.release(mark)
    return 0


cdef int inverse_root(Matrix hessian, double floor, Matrix values, Workspace work) except -1 nogil:
    """Replace a symmetric H by a Q with Q.T @ Q = inv(|H|), and put H's eigenvalues in `values`.

    |H| has the absolute values of the eigenvalues of H, raised to at least `floor`.
    """
    cdef Py_ssize_t c
    symmetric_evd.eigen(hessian, values.data, work)
    for c in range(hessian.rows):
        linalg.rescale(row_block(hessian, c, 1), 1 / sqrt(max(fabs(values.data[c]), floor)))
    return 0


cdef int update(
    Curvature* curvature, Matrix residual_filter, Matrix weighted, Workspace work
) except -1 nogil:
    """Compute the blocks for a new VAR. `weighted` is inv(Sigma_eps) @ residual_filter."""
    cdef Py_ssize_t k = weighted.rows
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t lag
    cdef Matrix white, values
    cdef double floor
    work.new(&white, k, k)
    work.new(&values, 1, k)
    # white = 2 (sum_i A_i.T @ inv(Sigma_eps) @ A_i - I)
    for lag in range(weighted.columns // k):
        linalg.multiply_tn(
            column_block(residual_filter, lag * k, k),
            column_block(weighted, lag * k, k),
            white,
            alpha=2,
            beta=lag > 0,
        )
    linalg.add_to_diagonal(white, -2)
    inverse_root(white, ABSOLUTE_FLOOR, values, work)
    linalg.multiply_tn(white, white, curvature.white_inverse)
    if curvature.directions.rows > 0:
        floor = RELATIVE_FLOOR * min(1.0, max(fabs(values.data[0]), ABSOLUTE_FLOOR))
        update_each_direction(curvature, residual_filter, weighted, floor, work)
    work.release(mark)
    return 0


cdef int update_each_direction(
    Curvature* curvature, Matrix residual_filter, Matrix weighted, double floor, Workspace work
) except -1 nogil:
    """Compute inv(|H_u|) for every direction u. The caller releases the scratch memory."""
    cdef Py_ssize_t k = weighted.rows
    cdef Py_ssize_t n_lags = weighted.columns // k
    cdef Py_ssize_t n = curvature.directions.rows
    cdef Py_ssize_t i, j, u
    cdef Matrix terms, hessian, root, values
    work.new(&terms, n_lags * n_lags, k * k)
    work.new(&values, 1, k)
    work.new(&root, k, k)
    # terms[i, j] = 2 A_i.T @ inv(Sigma_eps) @ A_j, flattened
    for i in range(n_lags):
        for j in range(n_lags):
            linalg.multiply_tn(
                column_block(residual_filter, i * k, k),
                column_block(weighted, j * k, k),
                matrix(at(terms, i * n_lags + j, 0), k, k),
                alpha=2,
            )
    # autocovariances @ terms gives H_u + 2 I for all directions at once.
    linalg.multiply(curvature.autocovariances, terms, matrix(curvature.inverses.data, n, k * k))
    for u in range(n):
        hessian = row_block(curvature.inverses, u * k, k)
        linalg.add_to_diagonal(hessian, -2)
        # Nearly always every eigenvalue is above the floor, and a Cholesky factor is enough.
        linalg.copy(hessian, root)
        linalg.add_to_diagonal(root, -floor)
        if linalg.cholesky(root):
            linalg.copy(hessian, root)
            linalg.cholesky(root)
            linalg.invert_lower(root)
        else:
            inverse_root(hessian, floor, values, work)
            linalg.copy(hessian, root)
        # The inverse, root.T @ root, takes the place of the block.
        linalg.multiply_tn(root, root, hessian)
    return 0


cdef int precondition(Curvature* curvature, Matrix rows, Workspace work) except -1 nogil:
    """Multiply a tangent vector (l, rank) by the approximate inverse Hessian."""
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix before
    if curvature.directions.rows > 0:
        return precondition_each_direction(curvature, rows, work)
    work.new(&before, rows.rows, rows.columns)
    linalg.copy(rows, before)
    # rows = white_inverse @ rows
    skinny.combinations(curvature.white_inverse, before, rows)
    work.release(mark)
    return 0


cdef int precondition_each_direction(
    Curvature* curvature, Matrix rows, Workspace work
) except -1 nogil:
    """Multiply the part of `rows` along each direction by that direction's inverted block."""
    cdef Py_ssize_t k = rows.rows
    cdef Py_ssize_t n = curvature.directions.rows
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t u, c, d
    cdef Matrix before, after
    work.new(&before, n, k)
    work.new(&after, n, k)
    # before = directions @ rows.T
    linalg.multiply_nt(curvature.directions, rows, before)
    linalg.fill(after, 0)
    for u in range(n):
        for d in range(k):
            for c in range(k):
                at(after, u, c)[0] += at(curvature.inverses, u * k + d, c)[0] * at(before, u, d)[0]
    # rows = after.T @ directions
    linalg.multiply_tn(after, curvature.directions, rows)
    work.release(mark)
    return 0
