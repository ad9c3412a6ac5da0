"""A precision matrix M, with some cells m marginalised out: M - M[:, m] inv(M[m, m]) M[m, :]."""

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


cdef class Observed:
    """M is `dense` (p, p) or, if that is None, diag(diagonal) - factors @ factors.T.

    It must be definite, and the arrays must outlive this object. What is taken from `work` after
    `set_gaps` lasts until the next `set_gaps`.
    """

    def __init__(self, Py_ssize_t n_channels, dense, diagonal, factors):
        self.n_channels, self.is_dense, self.n_gaps = n_channels, dense is not None, -1
        if self.is_dense:
            self.dense = view(dense)
        else:
            self.diagonal, self.factors = view(diagonal), view(factors)
        self.work = Workspace()
        self.gaps = <Py_ssize_t*>self.work.take(n_channels * sizeof(Py_ssize_t))
        self.mark = self.work.n_blocks

    cdef bint has_gaps(self, const unsigned char* missing) noexcept nogil:
        """Tell whether these are the gaps that were set last."""
        cdef Py_ssize_t j, count = 0
        for j in range(self.n_channels):
            if missing[j]:
                if count >= self.n_gaps or self.gaps[count] != j:
                    return False
                count += 1
        return count == self.n_gaps

    cdef int set_gaps(self, const unsigned char* missing) except -1 nogil:
        """Factor M[m, m], or for factors U the small matrix of Woodbury's identity."""
        cdef Py_ssize_t i, j, m = 0, size
        cdef double gain
        self.work.release(self.mark)
        self.n_gaps = -1
        for j in range(self.n_channels):
            if missing[j]:
                self.gaps[m] = j
                m += 1
        size = m if self.is_dense else self.factors.columns
        self.work.new(&self.root, size, size)
        if self.is_dense:
            for i in range(m):
                for j in range(i + 1):
                    at(self.root, i, j)[0] = at(self.dense, self.gaps[i], self.gaps[j])[0]
        else:
            # I - U[m].T @ inv(D[m]) @ U[m]
            self.work.new(&self.gathered, m, size)
            for i in range(m):
                gain = 1 / sqrt(self.diagonal.data[self.gaps[i]])
                for j in range(size):
                    at(self.gathered, i, j)[0] = gain * at(self.factors, self.gaps[i], j)[0]
            identity(self.root)
            gram_lower(self.gathered, True, self.root, -1, 1)
        if not cholesky(self.root):
            lapack_failed(b"elimination of missing cells", 1)
        self.n_gaps, self.width = m, m if self.is_dense else m + size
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
        cdef Matrix last = column_block(out, self.width - self.root.rows, self.root.rows)
        if not self.is_dense:
            multiply(column_block(out, 0, self.n_gaps), self.gathered, last)
        solve_lower(self.root, last, True)

    cdef int reduce_diagonal(self, double* diagonal) except -1 nogil:
        """Take the gaps' share from the diagonal of M, and prepare for `reduce_rows`."""
        cdef Py_ssize_t j, p = self.n_channels, size = self.root.rows
        cdef Matrix gram, left, right
        self.work.new(&self.cross, p if self.is_dense else size, self.width)
        if self.is_dense:
            self.whiten(self.dense, self.cross)
            left = right = self.cross
        else:
            transpose(self.gathered, column_block(self.cross, 0, self.n_gaps))
            self.whiten_gathered(self.cross)
            self.work.new(&gram, size, size)
            self.work.new(&left, p, size)
            gram_lower(self.cross, False, gram)
            mirror_lower(gram)
            right = self.factors
            multiply(right, gram, left)
        for j in range(p):
            diagonal[j] -= inner(row_block(left, j, 1), row_block(right, j, 1))
        return 0

    cdef int reduce_rows(self, Matrix white, Matrix rows) except -1 nogil:
        """rows -= rows[:, m] @ inv(M[m, m]) @ M[m], off m; `white` is the rows after `whiten`."""
        cdef Py_ssize_t mark = self.work.n_blocks
        cdef Matrix scores
        if self.is_dense:
            multiply_nt(white, self.cross, rows, -1, 1)
        else:
            self.work.new(&scores, rows.rows, self.root.rows)
            multiply_nt(white, self.cross, scores)
            multiply_nt(scores, self.factors, rows, 1, 1)
            self.work.release(mark)
        return 0
