"""The precision matrix of the observed cells of a row, for the Kalman filter.

If whole rows have the precision M, and the cells m are missing, the others have the Schur
complement M - M[:, m] inv(M[m, m]) M[m, :]. It is never formed. Only M[m, m] is factorised, once
for each pattern of gaps. The attributes are described in observed.pxd.
"""

from libc.math cimport sqrt

from predvar._core.linalg cimport (
    cholesky,
    gram_lower,
    identity,
    inner,
    lapack_failed,
    mirror_lower,
    multiply,
    multiply_nt,
    solve_lower,
    transpose,
)
from predvar._core.workspace cimport Matrix, Workspace, at, column_block, row_block, view


cdef class MarginalPrecision:
    """A positive definite precision matrix, from which missing cells can be marginalised out.

    `precision` is a `Precision` of _model/state_space.py, whose arrays must outlive this object.
    """

    def __init__(self, Py_ssize_t n_channels, precision):
        self.n_channels = n_channels
        self.is_dense = precision.dense is not None
        if self.is_dense:
            self.dense = view(precision.dense)
        else:
            self.diagonal = view(precision.diagonal)
            self.factors = view(precision.factors)
        self.work = Workspace()
        self.gaps = <Py_ssize_t*>self.work.take(n_channels * sizeof(Py_ssize_t))
        self.n_gaps = -1
        self.permanent_blocks = self.work.n_blocks

    cdef bint has_same_gaps(self, const unsigned char* missing) noexcept nogil:
        """Tell whether these are the gaps that were set last."""
        cdef Py_ssize_t j
        cdef Py_ssize_t count = 0
        for j in range(self.n_channels):
            if missing[j]:
                if count >= self.n_gaps or self.gaps[count] != j:
                    return False
                count += 1
        return count == self.n_gaps

    cdef int set_gaps(self, const unsigned char* missing) except -1 nogil:
        """Prepare for rows in which the flagged channels are missing."""
        cdef Py_ssize_t j
        cdef Py_ssize_t n_gaps = 0
        self.work.release(self.permanent_blocks)
        self.n_gaps = -1  # so that an error below leaves no gaps set
        for j in range(self.n_channels):
            if missing[j]:
                self.gaps[n_gaps] = j
                n_gaps += 1
        if self.is_dense:
            self.gather_dense_block(n_gaps)
        else:
            self.form_capacitance(n_gaps)
        if not cholesky(self.root):
            lapack_failed(b"elimination of missing cells", 1)
        self.n_gaps = n_gaps
        return 0

    cdef int gather_dense_block(self, Py_ssize_t n_gaps) except -1 nogil:
        """root = the lower triangle of M[m, m]"""
        cdef Py_ssize_t i, j
        self.width = n_gaps
        self.work.new(&self.root, n_gaps, n_gaps)
        for i in range(n_gaps):
            for j in range(i + 1):
                at(self.root, i, j)[0] = at(self.dense, self.gaps[i], self.gaps[j])[0]
        return 0

    cdef int form_capacitance(self, Py_ssize_t n_gaps) except -1 nogil:
        """root = I - U[m].T @ inv(D[m]) @ U[m], for M = D - U U'.

        By Woodbury's identity, inverting this small matrix is enough to invert M[m, m].
        """
        cdef Py_ssize_t i, j
        cdef Py_ssize_t n_factors = self.factors.columns
        cdef double scale
        self.width = n_gaps + n_factors
        self.work.new(&self.root, n_factors, n_factors)
        self.work.new(&self.gap_factors, n_gaps, n_factors)
        for i in range(n_gaps):
            scale = 1 / sqrt(self.diagonal.data[self.gaps[i]])
            for j in range(n_factors):
                at(self.gap_factors, i, j)[0] = scale * at(self.factors, self.gaps[i], j)[0]
        identity(self.root)
        gram_lower(self.gap_factors, of_columns=True, out=self.root, alpha=-1, beta=1)
        return 0

    cdef void whiten(self, Matrix rows, Matrix out) noexcept nogil:
        """Fill `out` (k, width) so that out @ out.T = rows[:, m] @ inv(M[m, m]) @ rows[:, m].T."""
        cdef Py_ssize_t i, j
        for i in range(rows.rows):
            for j in range(self.n_gaps):
                at(out, i, j)[0] = at(rows, i, self.gaps[j])[0]
                if not self.is_dense:
                    at(out, i, j)[0] /= sqrt(self.diagonal.data[self.gaps[j]])
        self.whiten_gathered(out)

    cdef void whiten_gathered(self, Matrix out) noexcept nogil:
        """Finish `whiten`, given the missing channels' entries in the first columns of `out`."""
        cdef Matrix last = column_block(out, self.width - self.root.rows, self.root.rows)
        if not self.is_dense:
            multiply(column_block(out, 0, self.n_gaps), self.gap_factors, last)
        solve_lower(self.root, last, transposed=True)

    cdef int marginalise_diagonal(self, double* diagonal) except -1 nogil:
        """diagonal -= diag(M[:, m] @ inv(M[m, m]) @ M[m]), at the observed channels.

        It also sets `cross`, so it must be called before `marginalise_rows`.
        """
        cdef Py_ssize_t j
        cdef Py_ssize_t n_factors
        cdef Matrix gram
        cdef Matrix left, right  # the matrix to subtract is left @ right.T
        if self.is_dense:
            self.work.new(&self.cross, self.n_channels, self.width)
            self.whiten(self.dense, self.cross)
            left = self.cross
            right = self.cross
        else:
            n_factors = self.factors.columns
            self.work.new(&self.cross, n_factors, self.width)
            transpose(self.gap_factors, column_block(self.cross, 0, self.n_gaps))
            self.whiten_gathered(self.cross)
            self.work.new(&gram, n_factors, n_factors)
            gram_lower(self.cross, of_columns=False, out=gram)
            mirror_lower(gram)
            self.work.new(&left, self.n_channels, n_factors)
            multiply(self.factors, gram, left)
            right = self.factors
        for j in range(self.n_channels):
            diagonal[j] -= inner(row_block(left, j, 1), row_block(right, j, 1))
        return 0

    cdef int marginalise_rows(self, Matrix whitened, Matrix rows) except -1 nogil:
        """rows -= rows[:, m] @ inv(M[m, m]) @ M[m], at the observed channels.

        `whitened` is what `whiten` made of these rows.
        """
        cdef Py_ssize_t mark = self.work.n_blocks
        cdef Matrix scores
        if self.is_dense:
            multiply_nt(whitened, self.cross, rows, alpha=-1, beta=1)
        else:
            self.work.new(&scores, rows.rows, self.factors.columns)
            multiply_nt(whitened, self.cross, scores)
            multiply_nt(scores, self.factors, rows, alpha=1, beta=1)
            self.work.release(mark)
        return 0
