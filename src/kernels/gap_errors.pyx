# cython: boundscheck=False, wraparound=False, initializedcheck=False
"""The one-step errors of the model that fills gaps, and their gradient in the missing cells.

For standardised rows z, with v = R'z and u = z - P v, the error is
e_k = P (v_k - sum_i B_i v_(k-i)) + u_k - sum_i d_i * u_(k-i). Each tile of rows is taken through
that filter and back through its transpose while it lies in the cache.
"""

import numpy as np

from cython cimport final, floating
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset
from scipy.linalg cimport cython_blas as blas

from predvar._core.parallel cimport Job
from predvar._core.skinny cimport CACHED_CELLS
from predvar._core.workspace cimport Matrix, at, view

cdef enum Task:
    LAG_SUMS, ERRORS, GRADIENT, ADD

cdef enum:  # the parameters, in the order in which they are given
    WEIGHTS, LOADINGS, TAPS, OWN, GAIN, TRIANGLE, LEFT, RIGHT, N_PARAMETERS


@final
cdef class Errors(Job):
    """A model over rows with gaps, whose cells are listed as in gap_cells.pyx.

    Only `active` rows have an error; the `reach` rows before each span are not. `parameters` are
    R' and P' (l, p), the stacked B_i' (s l, l), d (q, p), and the four parts of a `Whitening` of
    the errors. All are float32 or all float64, and the arithmetic is done in that type.
    """

    cdef const Py_ssize_t[::1] starts
    cdef const int[::1] rows
    cdef const unsigned char[::1] active
    cdef object held
    cdef Matrix mean, scale, inverse_scale, values, vector, result
    cdef void* parameters[N_PARAMETERS]
    cdef void* out
    cdef char* scratch
    cdef Py_ssize_t n, p, size, order, n_own, n_factors, reach, height, scratch_bytes
    cdef bint single, dense, masked
    cdef uint64_t seed
    cdef double noise
    cdef Task task

    def __init__(self, starts, rows, active, channels, parameters, int n_parts, int n_threads):
        cdef const unsigned char[::1] raw
        self.starts, self.rows, self.active = starts, rows, active
        self.mean, self.scale = view(channels[0]), view(channels[1])
        self.inverse_scale, self.held = view(channels[2]), (channels, parameters)
        self.n, self.p, self.size = len(active), len(starts) - 1, len(parameters[WEIGHTS])
        self.order = len(parameters[TAPS]) // max(self.size, 1)
        self.n_own, self.n_factors = len(parameters[OWN]), len(parameters[LEFT])
        self.dense, self.single = parameters[TRIANGLE].size > 0, parameters[GAIN].itemsize == 4
        p, size, k, side = self.p, self.size, self.n_factors, self.p * self.dense
        shapes = [(size, p), (size, p), (self.order * size, size), (self.n_own, p), (p,)]
        shapes += [(side, side), (k, p), (k, p)]
        if [each.shape for each in (*parameters, *channels)] != shapes + [(p,)] * 3:
            raise ValueError("The parameters do not match the cells.")
        for index, each in enumerate(parameters):
            if each.dtype != (np.float32 if self.single else np.float64):
                raise TypeError("The parameters must all be float32, or all float64.")
            raw = each.reshape(each.size).view(np.uint8)
            self.parameters[index] = <void*>&raw[0] if each.size else NULL
        # A tile repeats `reach` rows at each end, and BLAS packs a triangle anew for each.
        self.reach = max(self.order, self.n_own)
        # Both buffers of a tile this high stay in the second cache.
        self.height = max(min(2 * CACHED_CELLS // self.p, 512), side, 12 * self.reach, 1)
        Job.__init__(self, min(n_parts, (self.n + self.height - 1) // self.height), n_threads)
        cells = (self.height + 2 * self.reach) * (2 * p + 3 * size + k) + (self.n_own + 2) ** 2 * p
        self.scratch_bytes = (cells * parameters[GAIN].itemsize // 64 + 1) * 64
        self.scratch = <char*>self.work.take(self.n_threads * self.scratch_bytes)

    cdef perform(self, Task task, values, vector, result):
        if values is not None and values.shape != (self.n, self.p):
            raise ValueError("The values do not match the cells.")
        if vector is not None and vector.shape != (self.rows.shape[0],):
            raise ValueError("The vector does not match the cells.")
        self.task, self.values.data, self.vector.data = task, NULL, NULL
        if values is not None:
            self.values = view(values)
        if vector is not None:
            self.vector = view(vector)
        if result is not None:
            self.result = view(result)
        with nogil:
            self.run((self.n + self.height - 1) // self.height)
        return result

    def lag_sums(self, values):
        """Return (q + 1, q + 1, p) sums of u_(k-a) u_(k-b), a <= b, where cell k is observed."""
        side = self.n_own + 1
        sums = self.perform(LAG_SUMS, values, None, np.zeros((self.n_parts, side**2 * self.p)))
        return sums.sum(axis=0).reshape(side, side, self.p)

    def errors(self, values, bint masked):
        """Return (n, p) errors; 0 in rows that are not active and, if `masked`, at the gaps."""
        errors = np.empty((self.n, self.p), np.float32 if self.single else np.float64)
        cdef unsigned char[:, ::1] raw = errors.view(np.uint8)
        self.out, self.masked = &raw[0, 0], masked
        self.perform(ERRORS, values, None, None)
        return errors

    def gradient(self, values, vector, uint64_t seed=0, double noise=0):
        """Return half the gradient of |whitened errors + noise * random signs|^2, and the prior.

        It is taken at `values` or, if that is None, at rows that are 0 but for `vector`.
        """
        self.seed, self.noise = seed, noise
        return self.perform(GRADIENT, values, vector, np.empty(self.rows.shape[0]))

    def add(self, values, vector):
        """Add a standardised vector to the missing cells of `values`."""
        self.perform(ADD, values, vector, None)

    cdef inline bint before(self, Py_ssize_t j, Py_ssize_t cell, Py_ssize_t row) noexcept nogil:
        """Whether this cell is still one of channel j's, and lies above that row."""
        return cell < self.starts[j + 1] and self.rows[cell] < row

    cdef Py_ssize_t first_cell(self, Py_ssize_t j, Py_ssize_t row) noexcept nogil:
        """Find channel j's first missing cell from this row on."""
        cdef Py_ssize_t half, low = self.starts[j], count = self.starts[j + 1] - low
        cdef const int* rows = &self.rows[0] if count else NULL
        while count > 1:
            half = count // 2
            low += half * (rows[low + half - 1] < row)
            count -= half
        return low + 1 if count > 0 and rows[low] < row else low

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Py_ssize_t j, c, first = item * self.height, stop = min(first + self.height, self.n)
        cdef char* scratch = self.scratch + thread * self.scratch_bytes
        if self.task == ADD:
            for j in range(self.p):
                c = self.first_cell(j, first)
                while self.before(j, c, stop):
                    at(self.values, self.rows[c], j)[0] += self.vector.data[c] * self.scale.data[j]
                    c += 1
        elif self.task == GRADIENT and not self.has_gaps(first, stop):
            return
        elif self.single:
            filter_tile(self, <float*>scratch, part, first, stop)
        else:
            filter_tile(self, <double*>scratch, part, first, stop)

    cdef bint has_gaps(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.p):
            if self.before(j, self.first_cell(j, first), stop):
                return True
        return False


cdef void filter_tile(
    Errors job, floating* u, int part, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """`u` and `v` start `reach` rows before the tile; `e`, `shock` and `scores` at its first."""
    cdef Py_ssize_t i, k, p = job.p, size = job.size, reach = job.reach, n = stop - first
    # The gradient in a row needs the errors of the `reach` rows after it.
    cdef Py_ssize_t m = n + reach * (job.task == GRADIENT), room = job.height + 2 * reach
    cdef floating* e = u + room * p
    cdef floating* v = e + room * p
    cdef floating* shock = v + room * size
    cdef floating* pull = shock + room * size
    cdef floating* scores = pull + room * size
    cdef floating* weights = <floating*>job.parameters[<int>WEIGHTS]
    cdef floating* loadings = <floating*>job.parameters[<int>LOADINGS]
    cdef floating* taps = <floating*>job.parameters[<int>TAPS]

    load(job, u, first - reach, first + m)
    multiply(u, weights, True, v, m + reach, p, size, 1, 0)
    multiply(v, loadings, False, u, m + reach, size, p, -1, 1)
    u, v = u + reach * p, v + reach * size
    if job.task == LAG_SUMS:
        add_lag_sums(job, u, e, first, stop, at(job.result, part, 0))
        return
    memcpy(shock, v, m * size * sizeof(floating))
    for i in range(job.order):
        multiply(v - (i + 1) * size, taps + i * size * size, False, shock, m, size, size, -1, 1)
    remove_own_lags(job, u, e, m, -p)
    multiply(shock, loadings, False, e, m, size, p, 1, 1)
    if job.task == GRADIENT:
        whiten(job, e, scores, m, False)
    for k in range(m):
        if first + k >= job.n or not job.active[first + k]:
            memset(e + k * p, 0, p * sizeof(floating))
        elif job.task == GRADIENT and job.noise:
            add_noise(job, e + k * p, first + k)
    if job.task == ERRORS:
        if job.masked:
            clear_gaps(job, e, first, stop)
        memcpy(<floating*>job.out + first * p, e, n * p * sizeof(floating))
        return

    whiten(job, e, scores, m, True)
    multiply(e, loadings, True, shock, m, p, size, 1, 0)
    memcpy(pull, shock, n * size * sizeof(floating))
    for i in range(job.order):
        multiply(shock + (i + 1) * size, taps + i * size * size, True, pull, n, size, size, -1, 1)
    remove_own_lags(job, e, u, n, p)
    multiply(u, loadings, True, pull, n, p, size, -1, 1)
    multiply(pull, weights, False, u, n, size, p, 1, 1)
    gather(job, u, e, first, stop)


cdef void load(Errors job, floating* z, Py_ssize_t top, Py_ssize_t end) noexcept nogil:
    """Standardise these rows; those beyond the table's ends are 0."""
    cdef Py_ssize_t k, j, c, p = job.p
    cdef const double* row
    cdef const double* mean = job.mean.data
    cdef const double* gain = job.inverse_scale.data
    cdef floating* out
    for k in range(top, end):
        out = z + (k - top) * p
        if job.values.data == NULL or not 0 <= k < job.n:
            memset(out, 0, p * sizeof(floating))
        else:
            row = at(job.values, k, 0)
            for j in range(p):
                out[j] = <floating>((row[j] - mean[j]) * gain[j])
    for j in range(p if job.vector.data != NULL else 0):
        c = job.first_cell(j, top)
        while job.before(j, c, end):
            z[(job.rows[c] - top) * p + j] = <floating>job.vector.data[c]
            c += 1


cdef void gather(
    Errors job, floating* gradient, floating* spare, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    cdef Py_ssize_t k, j, c, p = job.p
    for k in range(first, stop):
        if not job.active[k]:  # the prior's own error is the row itself
            load(job, spare, k, k + 1)
            if job.noise:
                add_noise(job, spare, k)
            for j in range(p):
                gradient[(k - first) * p + j] += spare[j]
    for j in range(p):
        c = job.first_cell(j, first)
        while job.before(j, c, stop):
            job.result.data[c] = gradient[(job.rows[c] - first) * p + j]
            c += 1


cdef void clear_gaps(Errors job, floating* tile, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t j, c
    for j in range(job.p):
        c = job.first_cell(j, first)
        while job.before(j, c, stop):
            tile[(job.rows[c] - first) * job.p + j] = 0
            c += 1


cdef void add_lag_sums(
    Errors job, floating* u, floating* seen, Py_ssize_t first, Py_ssize_t stop, double* sums
) noexcept nogil:
    cdef Py_ssize_t k, j, a, b, p = job.p, side = job.n_own + 1
    cdef floating* totals = seen + (stop - first) * p  # of this tile, in its own precision
    cdef floating* total
    cdef floating* near = totals + side * side * p
    memset(totals, 0, side * side * p * sizeof(floating))
    for k in range((stop - first) * p):
        seen[k] = 1
    clear_gaps(job, seen, first, stop)
    for k in range(stop - first):
        for a in range(side if job.active[first + k] else 0):
            for j in range(p):
                near[j] = seen[k * p + j] * u[(k - a) * p + j]
            for b in range(a, side):
                total = totals + (a * side + b) * p
                for j in range(p):
                    total[j] += near[j] * u[(k - b) * p + j]
    for j in range(side * side * p):
        sums[j] += totals[j]


cdef void remove_own_lags(
    Errors job, const floating* rows, floating* out, Py_ssize_t n, Py_ssize_t step
) noexcept nogil:
    """out_k = rows_k - sum_i d_i * (the row i steps away)"""
    cdef Py_ssize_t _k, i, j, p = job.p
    cdef const floating* own
    cdef const floating* lagged
    for _k in range(n):
        memcpy(out, rows, p * sizeof(floating))
        for i in range(job.n_own):
            own, lagged = <floating*>job.parameters[<int>OWN] + i * p, rows + (i + 1) * step
            for j in range(p):
                out[j] -= own[j] * lagged[j]
        rows, out = rows + p, out + p


cdef void add_noise(Errors job, floating* row, Py_ssize_t k) noexcept nogil:
    """Add random signs, which have the moments that matter. SplitMix64 draws them by place."""
    cdef Py_ssize_t word, j, n_words = (job.p + 63) // 64
    cdef floating[2] signs = [<floating>-job.noise, <floating>job.noise]
    cdef uint64_t bits
    for word in range(n_words):
        bits = ((job.seed << 48) + <uint64_t>(k * n_words + word + 1)) * 0x9E3779B97F4A7C15ULL
        bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
        bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
        bits ^= bits >> 31
        for j in range(64 * word, min(64 * word + 64, job.p)):
            row[j] += signs[bits & 1]
            bits >>= 1


cdef void whiten(
    Errors job, floating* rows, floating* scores, Py_ssize_t count, bint adjoint
) noexcept nogil:
    """Apply the `Whitening` to each row, or its transpose. It has a triangle or factors."""
    cdef int p = <int>job.p, n = <int>count
    cdef Py_ssize_t k, j
    cdef floating one = 1
    cdef floating* gain = <floating*>job.parameters[<int>GAIN]
    cdef floating* triangle = <floating*>job.parameters[<int>TRIANGLE]
    cdef floating* left = <floating*>job.parameters[<int>RIGHT if adjoint else <int>LEFT]
    cdef floating* right = <floating*>job.parameters[<int>LEFT if adjoint else <int>RIGHT]
    cdef char* turn = <char*>b"N" if adjoint else <char*>b"T"
    if job.dense:  # and its gain is 1
        if floating is float:
            blas.strmm(b"L", b"U", turn, b"N", &p, &n, &one, triangle, &p, rows, &p)
        else:
            blas.dtrmm(b"L", b"U", turn, b"N", &p, &n, &one, triangle, &p, rows, &p)
        return
    for k in range(0 if adjoint else n):
        for j in range(p):
            rows[k * p + j] *= gain[j]
    multiply(rows, left, True, scores, n, p, job.n_factors, 1, 0)
    multiply(scores, right, False, rows, n, job.n_factors, p, -1, 1)
    for k in range(n if adjoint else 0):
        for j in range(p):
            rows[k * p + j] *= gain[j]


cdef void multiply(
    floating* a, floating* b, bint turn, floating* out, Py_ssize_t rows, Py_ssize_t inner,
    Py_ssize_t columns, double scale, double keep,
) noexcept nogil:
    """out = scale * a @ (b.T if turn else b) + keep * out, for contiguous matrices."""
    cdef int m = <int>rows, k = <int>inner, n = <int>columns, ldb = k if turn else n
    cdef floating alpha = <floating>scale, beta = <floating>keep
    cdef char* turned = <char*>b"T" if turn else <char*>b"N"
    if k == 0 or n == 0:
        return
    if floating is float:
        blas.sgemm(turned, b"N", &n, &m, &k, &alpha, b, &ldb, a, &k, &beta, out, &n)
    else:
        blas.dgemm(turned, b"N", &n, &m, &k, &alpha, b, &ldb, a, &k, &beta, out, &n)
