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

from predvar._core.contiguous cimport (
    add_random_signs, multiply, multiply_by_lower, multiply_nt, scale_columns, subtract_lags,
)
from predvar._core.parallel cimport Job
from predvar._core.skinny cimport CACHED_CELLS
from predvar._core.workspace cimport Matrix, at, view

# A tile has at most this many rows, unless the next rule or a dense whitening asks for more.
cdef Py_ssize_t MAX_TILE_ROWS = 512
# A tile repeats `reach` rows at each end, so it is at least this many times as long as that.
cdef Py_ssize_t MIN_TILE_REACHES = 12

cdef enum Task:
    LAG_SUMS, ERRORS, GRADIENT, ADD

cdef enum:  # the parameters, in the order in which they are given
    WEIGHTS, LOADINGS, TAPS, OWN, GAIN, TRIANGLE, LEFT, RIGHT, N_PARAMETERS


@final
cdef class Errors(Job):
    """A model over rows with gaps, whose cells are listed as in gap_cells.pyx.

    Only `active` rows have an error, and the first `reach` rows of a run are not active. `channels`
    are the mean, the scale and its inverse. `parameters` are R' and P' (l, p), the stacked B_i' (s
    l, l), d (q, p), and the four parts of a `Whitening` of the errors. They are all float32 or all
    float64, and the arithmetic is done in that type.
    """

    cdef const Py_ssize_t[::1] starts
    cdef const int[::1] rows
    cdef const unsigned char[::1] active
    cdef object owners  # the arrays whose memory the pointers below point at
    cdef Matrix mean, scale, inverse_scale, values, vector, result
    cdef void* parameters[N_PARAMETERS]
    cdef void* out
    cdef char* scratch
    cdef Py_ssize_t n, p, size, order  # rows, channels, latent variables l, and their lags s
    cdef Py_ssize_t n_own  # q, the lags of each channel's own AR model
    cdef Py_ssize_t n_factors  # of the whitening
    cdef Py_ssize_t reach  # max(s, q): how far back an error looks
    cdef Py_ssize_t height  # the rows of a tile
    cdef Py_ssize_t scratch_bytes  # for each thread
    cdef bint single, dense, masked
    cdef uint64_t seed
    cdef double noise
    cdef Task task

    def __init__(self, starts, rows, active, channels, parameters, int n_parts, int n_threads):
        cdef const unsigned char[::1] raw
        self.starts = starts
        self.rows = rows
        self.active = active
        self.owners = (channels, parameters)
        mean, scale, inverse_scale = channels
        self.mean = view(mean)
        self.scale = view(scale)
        self.inverse_scale = view(inverse_scale)
        self.n = len(active)
        self.p = len(starts) - 1
        self.size = len(parameters[WEIGHTS])
        self.order = len(parameters[TAPS]) // max(self.size, 1)
        self.n_own = len(parameters[OWN])
        self.n_factors = len(parameters[LEFT])
        self.dense = parameters[TRIANGLE].size > 0
        self.single = parameters[GAIN].itemsize == 4
        p = self.p
        size = self.size
        k = self.n_factors
        side = p if self.dense else 0
        check_shapes(self, side, channels, parameters)
        for index, each in enumerate(parameters):
            if each.dtype != (np.float32 if self.single else np.float64):
                raise TypeError("The parameters must all be float32, or all float64.")
            raw = each.reshape(each.size).view(np.uint8)
            self.parameters[index] = <void*>&raw[0] if each.size else NULL
        self.reach = max(self.order, self.n_own)
        # Both buffers of a tile this high stay in the second-level cache.
        cached_rows = min(2 * CACHED_CELLS // self.p, MAX_TILE_ROWS)
        # BLAS packs the triangle anew for each tile, which only as many rows repay.
        self.height = max(cached_rows, side, MIN_TILE_REACHES * self.reach, 1)
        Job.__init__(self, min(n_parts, self.count_tiles()), n_threads)
        # The scratch holds the buffers of `filter_tile`, and the totals of `add_lag_sums`.
        n_cells = (self.height + 2 * self.reach) * (2 * p + 3 * size + k)
        n_cells += (self.n_own + 2) ** 2 * p
        self.scratch_bytes = (n_cells * parameters[GAIN].itemsize // 64 + 1) * 64
        self.scratch = <char*>self.work.take(self.n_threads * self.scratch_bytes)

    cdef Py_ssize_t count_tiles(self) noexcept nogil:
        return (self.n + self.height - 1) // self.height

    cdef perform(self, Task task, values, vector, result):
        """Do a task on every tile, and return `result`. Any of the three arrays may be None."""
        if values is not None and values.shape != (self.n, self.p):
            raise ValueError("The values do not match the cells.")
        if vector is not None and vector.shape != (self.rows.shape[0],):
            raise ValueError("The vector does not match the cells.")
        self.task = task
        self.values.data = NULL
        self.vector.data = NULL
        if values is not None:
            self.values = view(values)
        if vector is not None:
            self.vector = view(vector)
        if result is not None:
            self.result = view(result)
        with nogil:
            self.run(self.count_tiles())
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
        self.out = &raw[0, 0]
        self.masked = masked
        self.perform(ERRORS, values, None, None)
        return errors

    def gradient(self, values, vector, uint64_t seed=0, double noise=0):
        """Return half the gradient of |whitened errors + noise * random signs|^2, and the prior.

        It is taken at `values` or, if that is None, at rows that are 0 but for `vector`.
        Random signs have the mean and the variance of Gaussian noise, and only those matter here.
        """
        self.seed = seed
        self.noise = noise
        return self.perform(GRADIENT, values, vector, np.empty(self.rows.shape[0]))

    def add(self, values, vector):
        """Add a standardised vector to the missing cells of `values`."""
        self.perform(ADD, values, vector, None)

    cdef inline bint is_before(self, Py_ssize_t j, Py_ssize_t cell, Py_ssize_t row) noexcept nogil:
        """Return whether this cell is still one of channel j's, and lies before that row."""
        return cell < self.starts[j + 1] and self.rows[cell] < row

    cdef Py_ssize_t first_cell(self, Py_ssize_t j, Py_ssize_t row) noexcept nogil:
        """Return the index of channel j's first missing cell from this row on, by binary search."""
        cdef Py_ssize_t low = self.starts[j]
        cdef Py_ssize_t count = self.starts[j + 1] - low
        cdef Py_ssize_t half
        cdef const int* rows = &self.rows[0] if count else NULL
        while count > 1:
            half = count // 2
            low += half * (rows[low + half - 1] < row)  # A branch here would be unpredictable.
            count -= half
        return low + 1 if count > 0 and rows[low] < row else low

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Py_ssize_t first = item * self.height
        cdef Py_ssize_t stop = min(first + self.height, self.n)
        cdef Py_ssize_t j, c
        cdef char* scratch = self.scratch + thread * self.scratch_bytes
        if self.task == ADD:
            for j in range(self.p):
                c = self.first_cell(j, first)
                while self.is_before(j, c, stop):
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
            if self.is_before(j, self.first_cell(j, first), stop):
                return True
        return False


cdef int check_shapes(Errors job, Py_ssize_t side, channels, parameters) except -1:
    """Raise unless the arrays have the shapes that the job's sizes imply."""
    p = job.p
    size = job.size
    k = job.n_factors
    expected = [(size, p), (size, p), (job.order * size, size), (job.n_own, p)]  # the filter
    expected += [(p,), (side, side), (k, p), (k, p)]  # the whitening
    expected += [(p,), (p,), (p,)]  # the channels
    if [array.shape for array in (*parameters, *channels)] != expected:
        raise ValueError("The parameters do not match the cells.")
    return 0


cdef void filter_tile(
    Errors job, floating* u, int part, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Do the job's task for the rows from `first` to `stop`, with `u` as the scratch memory.

    `u` and `v` begin `reach` rows before the tile. The other buffers begin at its first row.
    """
    cdef Py_ssize_t p = job.p
    cdef Py_ssize_t size = job.size
    cdef Py_ssize_t reach = job.reach
    cdef Py_ssize_t n = stop - first
    cdef Py_ssize_t i, k
    # The gradient in a row needs the errors of the `reach` rows after it.
    cdef Py_ssize_t m = n + reach if job.task == GRADIENT else n
    cdef Py_ssize_t room = job.height + 2 * reach
    cdef floating* e = u + room * p
    cdef floating* v = e + room * p
    cdef floating* innovations = v + room * size
    cdef floating* latent_gradient = innovations + room * size
    cdef floating* scores = latent_gradient + room * size
    cdef floating* weights = <floating*>job.parameters[<int>WEIGHTS]
    cdef floating* loadings = <floating*>job.parameters[<int>LOADINGS]
    cdef floating* taps = <floating*>job.parameters[<int>TAPS]
    cdef floating* own = <floating*>job.parameters[<int>OWN]

    # v = z @ R, and u = z - v @ P.T
    load_rows(job, u, first - reach, first + m)
    multiply_nt(u, weights, v, m + reach, p, size, alpha=1, beta=0)
    multiply(v, loadings, u, m + reach, size, p, alpha=-1, beta=1)
    u += reach * p
    v += reach * size
    if job.task == LAG_SUMS:
        add_lag_sums(job, u, e, first, stop, at(job.result, part, 0))
        return

    # innovations_k = v_k - sum_i B_i v_(k-i)
    memcpy(innovations, v, m * size * sizeof(floating))
    for i in range(job.order):
        multiply(
            v - (i + 1) * size, taps + i * size * size, innovations, m, size, size, alpha=-1, beta=1
        )
    # e_k = u_k - sum_i d_i * u_(k-i) + P innovations_k
    subtract_lags(u, own, e, m, p, job.n_own, direction=-1)
    multiply(innovations, loadings, e, m, size, p, alpha=1, beta=1)
    if job.task == GRADIENT:
        whiten(job, e, scores, m, adjoint=False)
    for k in range(m):
        if first + k >= job.n or not job.active[first + k]:
            memset(e + k * p, 0, p * sizeof(floating))
        elif job.task == GRADIENT and job.noise:
            add_random_signs(e + k * p, p, job.noise, job.seed, first + k)
    if job.task == ERRORS:
        if job.masked:
            clear_gaps(job, e, first, stop)
        memcpy(<floating*>job.out + first * p, e, n * p * sizeof(floating))
        return

    # The gradient takes the whitened errors through the transposes of those steps, in reverse.
    whiten(job, e, scores, m, adjoint=True)
    # With g = e @ P, latent_gradient_k = g_k - sum_i B_i' g_(k+i). `innovations` now holds g.
    multiply_nt(e, loadings, innovations, m, p, size, alpha=1, beta=0)
    memcpy(latent_gradient, innovations, n * size * sizeof(floating))
    for i in range(job.order):
        multiply_nt(
            innovations + (i + 1) * size,
            taps + i * size * size,
            latent_gradient,
            n,
            size,
            size,
            alpha=-1,
            beta=1,
        )
    # u_k = e_k - sum_i d_i * e_(k+i), and the gradient is u + (latent_gradient - u @ P) @ R.T.
    subtract_lags(e, own, u, n, p, job.n_own, direction=1)
    multiply_nt(u, loadings, latent_gradient, n, p, size, alpha=-1, beta=1)
    multiply(latent_gradient, weights, u, n, size, p, alpha=1, beta=1)
    write_gradient(job, u, e, first, stop)


cdef void load_rows(Errors job, floating* z, Py_ssize_t top, Py_ssize_t end) noexcept nogil:
    """Put the standardised rows from `top` to `end` in `z`, with the job's vector in their gaps.

    Rows beyond the table's ends are 0, and so are all rows if the job has no values.
    """
    cdef Py_ssize_t p = job.p
    cdef Py_ssize_t k, j, c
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
    if job.vector.data == NULL:
        return
    for j in range(p):
        c = job.first_cell(j, top)
        while job.is_before(j, c, end):
            z[(job.rows[c] - top) * p + j] = <floating>job.vector.data[c]
            c += 1


cdef void write_gradient(
    Errors job, floating* gradient, floating* spare, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Add the prior's part to a tile's gradient, and copy its missing cells to the job's result."""
    cdef Py_ssize_t p = job.p
    cdef Py_ssize_t k, j, c
    for k in range(first, stop):
        if not job.active[k]:  # the prior's own error is the row itself
            load_rows(job, spare, k, k + 1)
            if job.noise:
                add_random_signs(spare, p, job.noise, job.seed, k)
            for j in range(p):
                gradient[(k - first) * p + j] += spare[j]
    for j in range(p):
        c = job.first_cell(j, first)
        while job.is_before(j, c, stop):
            job.result.data[c] = gradient[(job.rows[c] - first) * p + j]
            c += 1


cdef void clear_gaps(Errors job, floating* tile, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
    """Set the missing cells of a tile to 0."""
    cdef Py_ssize_t j, c
    for j in range(job.p):
        c = job.first_cell(j, first)
        while job.is_before(j, c, stop):
            tile[(job.rows[c] - first) * job.p + j] = 0
            c += 1


cdef void add_lag_sums(
    Errors job, floating* u, floating* observed, Py_ssize_t first, Py_ssize_t stop, double* sums
) noexcept nogil:
    """Add a tile's share of `Errors.lag_sums` to `sums`. `observed` is scratch memory."""
    cdef Py_ssize_t p = job.p
    cdef Py_ssize_t side = job.n_own + 1
    cdef Py_ssize_t k, j, a, b
    cdef floating* totals = observed + (stop - first) * p  # of this tile, in its own precision
    cdef floating* total
    cdef floating* masked = totals + side * side * p
    memset(totals, 0, side * side * p * sizeof(floating))
    for k in range((stop - first) * p):
        observed[k] = 1
    clear_gaps(job, observed, first, stop)
    for k in range(stop - first):
        if not job.active[first + k]:
            continue
        for a in range(side):
            for j in range(p):
                masked[j] = observed[k * p + j] * u[(k - a) * p + j]
            for b in range(a, side):
                total = totals + (a * side + b) * p
                for j in range(p):
                    total[j] += masked[j] * u[(k - b) * p + j]
    for j in range(side * side * p):
        sums[j] += totals[j]


cdef void whiten(
    Errors job, floating* rows, floating* scores, Py_ssize_t n, bint adjoint
) noexcept nogil:
    """Apply the `Whitening`, or its transpose if `adjoint`, to each of n rows in place.

    It is either a dense triangle, or a gain followed by I - right.T @ left.
    """
    cdef floating* gain = <floating*>job.parameters[<int>GAIN]
    cdef floating* triangle = <floating*>job.parameters[<int>TRIANGLE]
    cdef floating* left = <floating*>job.parameters[<int>RIGHT if adjoint else <int>LEFT]
    cdef floating* right = <floating*>job.parameters[<int>LEFT if adjoint else <int>RIGHT]
    if job.dense:
        multiply_by_lower(rows, triangle, n, job.p, transposed=not adjoint)
        return
    if not adjoint:
        scale_columns(rows, gain, n, job.p)
    # rows -= rows @ left.T @ right
    multiply_nt(rows, left, scores, n, job.p, job.n_factors, alpha=1, beta=0)
    multiply(scores, right, rows, n, job.n_factors, job.p, alpha=-1, beta=1)
    if adjoint:
        scale_columns(rows, gain, n, job.p)
