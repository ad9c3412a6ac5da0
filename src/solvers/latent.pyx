"""The latent VAR by least squares, from gamma = cov([v_k, v_(k-1), ..., v_(k-s)]).

Every solver uses these steps. A VAR is held as its residual filter A = [I, -B_1, ..., -B_s], so
that the innovation is eps_k = A @ [v_k, ..., v_(k-s)]. The "past" is [v_(k-1), ..., v_(k-s)].
"""

from libc.math cimport log, sqrt

from predvar._core cimport linalg
from predvar._core.workspace cimport Matrix, Workspace, at, block, column_block, row_block

# This is the first amount that is added to the diagonal of a covariance that is not definite.
cdef double FIRST_JITTER = 1e-14


cdef int raise_not_definite() except -1 with gil:
    raise FloatingPointError(
        "The latent series has no valid covariance. The likely cause is values so large that "
        "their products overflow: rescale the data or remove outliers."
    )


cdef int factor_definite(Matrix covariance, Matrix factor) except -1 nogil:
    """Put the Cholesky factor of a covariance in the lower triangle of `factor`.

    If rounding has made the matrix indefinite, add the least power of ten to its diagonal that
    cures that.
    """
    cdef double jitter = 0
    while jitter < 1:
        linalg.copy(covariance, factor)
        linalg.add_to_diagonal(factor, jitter)
        if linalg.cholesky(factor):
            return 0
        jitter = max(10 * jitter, FIRST_JITTER)
    return raise_not_definite()


cdef int factor_past(Matrix gamma, Matrix factor, Matrix explained) except -1 nogil:
    """Set `factor` to the Cholesky factor of cov(past), and `explained` to cov(v, white past).

    That is, explained = cov(v, past) @ inv(factor.T), of shape (k, s k).
    """
    cdef Py_ssize_t k = explained.rows
    cdef Py_ssize_t n = explained.columns
    factor_definite(block(gamma, k, k, n, n), factor)
    linalg.copy(block(gamma, 0, k, k, n), explained)
    linalg.solve_lower(factor, explained, transposed=True)
    return 0


cdef double regress(
    Matrix gamma, Matrix residual_filter, Matrix root, Workspace work
) except? 1e300 nogil:
    """Fit the VAR, set Sigma_eps = root @ root.T, and return log det Sigma_eps."""
    cdef Py_ssize_t k = root.rows
    cdef Py_ssize_t n = gamma.rows - k
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t i
    cdef Matrix coefs = column_block(residual_filter, k, n)
    cdef Matrix factor, covariance
    cdef double objective = 0
    work.new(&factor, n, n)
    work.new(&covariance, k, k)
    factor_past(gamma, factor, coefs)
    # Sigma_eps = cov(v) - explained @ explained.T, where `coefs` holds `explained` for now.
    linalg.copy(block(gamma, 0, 0, k, k), covariance)
    linalg.multiply_nt(coefs, coefs, covariance, alpha=-1, beta=1)
    # [B_1, ..., B_s] = explained @ inv(factor)
    linalg.solve_lower(factor, coefs, transposed=False)
    linalg.rescale(coefs, -1)
    linalg.identity(column_block(residual_filter, 0, k))
    factor_definite(covariance, root)
    for i in range(k):
        objective += 2 * log(at(root, i, i)[0])
        linalg.fill(block(root, i, i + 1, 1, k - i - 1), 0)
    work.release(mark)
    return objective


cdef int regress_alone(
    Matrix gamma, Py_ssize_t k, Py_ssize_t variable, Matrix taps, Workspace work
) except -1 nogil:
    """Set `taps` (1, s + 1) to the residual filter of one of k variables on its own past."""
    cdef Py_ssize_t n = taps.columns
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t i, j
    cdef Matrix own, root
    work.new(&own, n, n)
    work.new(&root, 1, 1)
    for i in range(n):
        for j in range(n):
            at(own, i, j)[0] = at(gamma, i * k + variable, j * k + variable)[0]
    regress(own, taps, root, work)
    work.release(mark)
    return 0


cdef int change_basis(Matrix gamma, Matrix change, Matrix out, Workspace work) except -1 nogil:
    """Set `out`, which may be gamma itself, to the gamma of change @ v."""
    cdef Py_ssize_t m = change.rows
    cdef Py_ssize_t k = change.columns
    cdef Py_ssize_t n_lags = gamma.rows // k
    cdef Py_ssize_t lag
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix half
    work.new(&half, n_lags * m, n_lags * k)
    # out(i, j) = change @ gamma(i, j) @ change.T
    for lag in range(n_lags):
        linalg.multiply(change, row_block(gamma, lag * k, k), row_block(half, lag * m, m))
    for lag in range(n_lags):
        linalg.multiply_nt(column_block(half, lag * k, k), change, column_block(out, lag * m, m))
    linalg.mirror_lower(out)
    work.release(mark)
    return 0


cdef void weigh(
    Matrix residual_filter, Matrix root, Matrix weighted, Matrix scratch
) noexcept nogil:
    """weighted = inv(Sigma_eps) @ residual_filter; `scratch` has the transposed shape."""
    linalg.transpose(residual_filter, scratch)
    linalg.solve_lower(root, scratch, transposed=True)
    linalg.solve_lower(root, scratch, transposed=False)
    linalg.transpose(scratch, weighted)


cdef double distance(Matrix basis, Matrix other, Workspace work) except -1 nogil:
    """Return the D-distance between two orthonormal bases of the same shape.

    It is the root mean square of the sines of the principal angles between their spans.
    """
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix outside, overlap
    work.new(&outside, other.rows, other.columns)
    work.new(&overlap, other.rows, basis.rows)
    linalg.copy(other, outside)
    linalg.remove_span(basis, outside, overlap)
    cdef double result = sqrt(linalg.inner(outside, outside) / basis.rows)
    work.release(mark)
    return result
