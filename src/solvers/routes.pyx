"""The two routes from the data to a solver, and `Statistics`, the interface that they share.

Both stand for the lagged covariance of the whitened channels. `MomentRoute` holds that matrix, and
`DataRoute` multiplies by it without forming it. Both add white noise to the channels: the
shrinkage, and a floor above rounding error that keeps very smooth series solvable.
"""

from predvar._core cimport linalg, skinny
from predvar._core.projection_products cimport Passes
from predvar._core.whitening cimport Channels, Whitening
from predvar._core.workspace cimport (
    BRIEF_SIZE, Matrix, Workspace, at, block, column_block, lag_block, row_block, view,
)

# This variance is added to the white channels. It is above their rounding and below any signal.
cdef double WHITE_FLOOR = 1e-12
# This one is added to the standardised channels, whose rounding errors whitening magnifies.
cdef double CHANNEL_FLOOR = 1e-14
# Products in float32 neither overflow nor vanish if every channel's scale is between these two.
cdef double MIN_FLOAT32_SCALE = 1e-15
cdef double MAX_FLOAT32_SCALE = 1e15


cdef class Statistics:
    """The two products that a solver may ask of the data.

    A basis is a matrix (k, rank) of orthonormal rows. Its latent series is v = basis @ x, where x
    is the whitened channels.
    """

    def __init__(self, Whitening whitening not None, Py_ssize_t order, Py_ssize_t n_windows):
        self.whitening = whitening
        self.rank = whitening.rank
        self.order = order
        self.n_windows = n_windows
        self.store = Workspace()

    cdef int project(self, Matrix basis, Matrix gamma, Workspace work) except -1 nogil:
        """Set gamma = cov([v_k, v_(k-1), ..., v_(k-s)]), and remember v for `adjoint_product`."""
        raise NotImplementedError

    cdef int adjoint_product(
        self, Matrix mix, Matrix lag_weights, Matrix out, Workspace work
    ) except -1 nogil:
        """Set out = sum_i W_i.T @ cov(mix @ [v_k, ..., v_(k-s)], x_(k-i)), of shape (n, rank).

        This carries a derivative in v back to the basis. v is the series of the last projection.
        `mix` is (m, (s + 1) k). `lag_weights` is [W_0, W_1, ...], with blocks of shape (m, n), and
        may leave out its last blocks if they are zero.
        """
        raise NotImplementedError


cdef class MomentRoute(Statistics):
    """Statistics from the lagged moments. A step costs the same however long the series was."""

    cdef Matrix cross  # cov([v_k, ..., v_(k-s)], [y_k, ..., y_(k-s)]) of the last projection
    cdef Py_ssize_t capacity  # the most latent variables that `cross` has room for
    cdef object owner  # keeps the memory of `moments` alive

    @staticmethod
    def from_moments(Whitening whitening not None, moments):
        """Return the route for these `Moments`, from which the whitening must have been made."""
        cdef MomentRoute self = MomentRoute(whitening, moments.order, round(moments.n_effective))
        cdef double share = 1 / moments.n_windows
        cdef Matrix sums = view(moments.sums)
        cdef Matrix products = view(moments.products)
        cdef Py_ssize_t size = (self.order + 1) * self.rank
        cdef Workspace memory = Workspace()
        cdef Workspace work = Workspace()
        cdef Channels channels = whitening.channels
        cdef bint same_units = channels.shift is moments.shift and channels.unit is moments.unit
        if products.rows != (self.order + 1) * whitening.basis_view.columns or not same_units:
            raise ValueError("The moments do not match the whitening.")
        self.owner = memory
        memory.new(&self.moments, size, size)
        if size < BRIEF_SIZE:
            self.whiten(products, sums, share, work)
        else:
            with nogil:
                self.whiten(products, sums, share, work)
        return self

    def at_order(self, Py_ssize_t order):
        """Return the statistics of a lower order, on the same windows and in the same memory."""
        cdef MomentRoute lower = MomentRoute(self.whitening, order, self.n_windows)
        if not 0 <= order <= self.order:
            raise ValueError("The moments do not reach this order.")
        lower.moments = lag_block(self.moments, 0, 0, (order + 1) * self.rank)
        lower.owner = self.owner
        return lower

    cdef int whiten(
        self, Matrix products, Matrix sums, double share, Workspace work
    ) except -1 nogil:
        """Fill `self.moments` from the raw sums and products. `share` is 1 / n_windows."""
        cdef Matrix basis = self.whitening.basis_view
        cdef Matrix scaled, half, white_sums, offset, noise
        cdef Py_ssize_t r = self.rank
        cdef Py_ssize_t p = basis.columns
        cdef Py_ssize_t n_lags = self.order + 1
        cdef Py_ssize_t i, j
        work.new(&scaled, r, p)
        work.new(&half, r, n_lags * p)
        work.new(&white_sums, 1, n_lags * r)
        work.new(&offset, 1, n_lags * r)
        work.new(&noise, r, r)
        # `scaled` whitens the moments' own units. The added noise has the covariance (shrinkage +
        # CHANNEL_FLOOR) * basis @ basis.T + WHITE_FLOOR * I.
        scale_columns(basis, self.whitening.channels.gain, scaled)
        linalg.multiply_nt(basis, basis, noise, alpha=self.whitening.shrinkage + CHANNEL_FLOOR)
        linalg.add_to_diagonal(noise, WHITE_FLOOR)
        for i in range(n_lags):
            # moments(i, j) = share * scaled @ products(i, j) @ scaled.T, for j <= i
            work.poll(b"whitening", i, n_lags)
            linalg.multiply(
                scaled,
                block(products, i * p, 0, p, (i + 1) * p),
                column_block(half, 0, (i + 1) * p),
                alpha=share,
            )
            for j in range(i + 1):
                linalg.multiply_nt(
                    column_block(half, j * p, p), scaled, lag_block(self.moments, i, j, r)
                )
            linalg.add(1, noise, lag_block(self.moments, i, i, r))
            skinny.dots(column_block(sums, i * p, p), scaled, column_block(white_sums, i * r, r))
            skinny.dots(self.whitening.channels.offset, scaled, column_block(offset, i * r, r))
        # Move the centre from the moments' shift to the mean.
        for i in range(n_lags * r):
            for j in range(i + 1):
                at(self.moments, i, j)[0] += offset.data[i] * offset.data[j] - share * (
                    white_sums.data[i] * offset.data[j] + offset.data[i] * white_sums.data[j]
                )
        linalg.mirror_lower(self.moments)
        return 0

    cdef int project(self, Matrix basis, Matrix gamma, Workspace work) except -1 nogil:
        cdef Py_ssize_t k = basis.rows
        cdef Py_ssize_t r = self.rank
        cdef Py_ssize_t n_lags = self.order + 1
        cdef Py_ssize_t lag
        if k > self.capacity:
            self.store.release(0)
            self.capacity = 0
            self.store.new(&self.cross, n_lags * k, n_lags * r)
            self.capacity = k
        self.cross.rows = n_lags * k
        # cross(i, j) = basis @ moments(i, j)
        for lag in range(n_lags):
            skinny.combinations(
                basis, row_block(self.moments, lag * r, r), row_block(self.cross, lag * k, k)
            )
        # gamma(i, j) = cross(i, j) @ basis.T, for j <= i
        for lag in range(n_lags):
            linalg.multiply_nt(
                block(self.cross, lag * k, lag * r, (n_lags - lag) * k, r), basis,
                block(gamma, lag * k, lag * k, (n_lags - lag) * k, k),
            )
        linalg.mirror_lower(gamma)
        return 0

    cdef int adjoint_product(
        self, Matrix mix, Matrix lag_weights, Matrix out, Workspace work
    ) except -1 nogil:
        cdef Py_ssize_t n = out.rows
        cdef Py_ssize_t r = self.rank
        cdef Py_ssize_t n_lags = lag_weights.columns // n
        cdef Py_ssize_t lag
        cdef Py_ssize_t mark = work.n_blocks
        cdef Matrix mixed
        work.new(&mixed, mix.rows, n_lags * r)
        # mixed = mix @ cross, and out = sum_i W_i.T @ mixed_i
        linalg.multiply(mix, column_block(self.cross, 0, n_lags * r), mixed)
        for lag in range(n_lags):
            linalg.multiply_tn(
                column_block(lag_weights, lag * n, n),
                column_block(mixed, lag * r, r),
                out,
                alpha=1,
                beta=lag > 0,
            )
        work.release(mark)
        return 0


cdef class DataRoute(Statistics):
    """Statistics from the rows. Each of the two products is one pass over them."""

    cdef Passes passes
    cdef Workspace memory
    cdef Matrix inverse_scale
    cdef bint suits_float32
    cdef Matrix basis, weights  # of the last projection; `weights` is for standardised channels
    cdef Py_ssize_t capacity

    def __init__(
        self, Whitening whitening not None, Passes passes not None, Py_ssize_t order,
        Py_ssize_t n_windows,
    ):
        cdef Matrix scale = view(whitening.scale)
        cdef Py_ssize_t j
        if passes.series is not None:
            if passes.series.n_channels != scale.columns or passes.series.order != order:
                raise ValueError("The series does not match the whitening and the order.")
        Statistics.__init__(self, whitening, order, n_windows)
        self.passes = passes
        self.memory = Workspace()
        self.memory.new(&self.inverse_scale, 1, scale.columns)
        self.suits_float32 = True
        for j in range(scale.columns):
            if scale.data[j] != 0 and not MIN_FLOAT32_SCALE < scale.data[j] < MAX_FLOAT32_SCALE:
                self.suits_float32 = False
            self.inverse_scale.data[j] = 1 / scale.data[j] if scale.data[j] > 0 else 0

    cdef int project(self, Matrix basis, Matrix gamma, Workspace work) except -1 nogil:
        cdef Py_ssize_t k = basis.rows
        cdef Py_ssize_t p = self.inverse_scale.columns
        cdef Py_ssize_t mark = work.n_blocks
        cdef Py_ssize_t lag
        cdef Matrix raw_weights, noise
        if k > self.capacity:
            self.store.release(0)
            self.capacity = 0
            self.store.new(&self.basis, k, self.rank)
            self.store.new(&self.weights, k, p)
            self.capacity = k
        self.basis.rows = k
        self.weights.rows = k
        work.new(&raw_weights, k, p)
        work.new(&noise, k, k)
        linalg.copy(basis, self.basis)
        self.whitening.to_weights(basis, self.weights, work)
        scale_columns(self.weights, self.inverse_scale, raw_weights)
        self.passes.rough = self.rough and self.suits_float32
        self.passes.project(raw_weights, gamma)
        # noise = (shrinkage + CHANNEL_FLOOR) * weights @ weights.T + WHITE_FLOOR * I
        linalg.multiply_nt(
            self.weights, self.weights, noise, alpha=self.whitening.shrinkage + CHANNEL_FLOOR
        )
        linalg.add_to_diagonal(noise, WHITE_FLOOR)
        for lag in range(self.order + 1):
            linalg.add(1, noise, lag_block(gamma, lag, lag, k))
        work.release(mark)
        return 0

    cdef int adjoint_product(
        self, Matrix mix, Matrix lag_weights, Matrix out, Workspace work
    ) except -1 nogil:
        cdef Py_ssize_t n = out.rows
        cdef Py_ssize_t k = self.basis.rows
        cdef Py_ssize_t mark = work.n_blocks
        cdef Py_ssize_t lag
        cdef Matrix cross, same_lag
        work.new(&cross, n, self.weights.columns)
        work.new(&same_lag, n, k)
        self.passes.adjoint_product(mix, lag_weights, cross)
        scale_columns(cross, self.inverse_scale, cross)
        # The added noise is white, so it correlates only equal lags:
        # same_lag = sum_i W_i.T @ mix_i
        for lag in range(lag_weights.columns // n):
            linalg.multiply_tn(
                column_block(lag_weights, lag * n, n),
                column_block(mix, lag * k, k),
                same_lag,
                alpha=1,
                beta=lag > 0,
            )
        # cross += (shrinkage + CHANNEL_FLOOR) * same_lag @ weights
        linalg.multiply(
            same_lag, self.weights, cross, alpha=self.whitening.shrinkage + CHANNEL_FLOOR, beta=1
        )
        self.whitening.to_white(cross, out, work)
        # out += WHITE_FLOOR * same_lag @ basis
        linalg.multiply(same_lag, self.basis, out, alpha=WHITE_FLOOR, beta=1)
        work.release(mark)
        return 0


cdef void scale_columns(Matrix source, Matrix factors, Matrix out) noexcept nogil:
    """out = source * factors, for one row of factors. `out` may be `source`."""
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.columns):
            at(out, i, j)[0] = at(source, i, j)[0] * at(factors, 0, j)[0]
