"""The two routes from data to a solver, behind the one interface that every solver uses.

Both stand for the lagged covariance of the white channels, with white noise added to each lag:
the shrinkage, and a floor above rounding error that keeps smooth series solvable.
"""

from predvar._core cimport linalg, skinny
from predvar._core.projection_products cimport Passes
from predvar._core.whitening cimport Whitening
from predvar._core.workspace cimport (
    BRIEF_SIZE, Matrix, Workspace, at, block, column_block, lag_block, row_block, view,
)

cdef double WHITE_FLOOR = 1e-12  # on the white channels; above their rounding, and below any signal
cdef double CHANNEL_FLOOR = 1e-14  # on the standardised ones, whose rounding whitening magnifies


cdef class Statistics:
    """A basis is an array (k, rank) of orthonormal rows; v = basis @ (white y)."""

    def __init__(self, Whitening whitening not None, Py_ssize_t order, Py_ssize_t n_windows):
        self.whitening, self.rank = whitening, whitening.rank
        self.order, self.n_windows = order, n_windows
        self.store = Workspace()

    cdef int project(self, Matrix basis, Matrix gamma, Workspace work) except -1 nogil:
        """gamma = cov([v_k, v_(k-1), ..., v_(k-s)])"""
        raise NotImplementedError

    cdef int pull(self, Matrix mix, Matrix spread, Matrix out, Workspace work) except -1 nogil:
        """out = sum_i spread_i.T @ cov(mix @ [v_k, ..., v_(k-s)], white y_(k-i))

        v is the last projection. `spread` is [spread_0, spread_1, ...], as far as it is not zero.
        """
        raise NotImplementedError


cdef class MomentRoute(Statistics):
    """Works from the lagged moments: a step costs the same however long the series was."""

    cdef Matrix cross  # cov([v_k, ..., v_(k-s)], [y_k, ..., y_(k-s)]) of the last projection
    cdef Py_ssize_t capacity
    cdef object owner

    @staticmethod
    def from_moments(Whitening whitening not None, moments):
        cdef MomentRoute self = MomentRoute(whitening, moments.order, round(moments.n_effective))
        cdef double share = 1 / moments.n_windows
        cdef Matrix sums = view(moments.sums), products = view(moments.products)
        cdef Py_ssize_t size = (self.order + 1) * self.rank
        cdef Workspace memory = Workspace(), work = Workspace()
        if products.rows != (self.order + 1) * whitening.basis_view.columns or not (
            whitening.channels.shift is moments.shift and whitening.channels.unit is moments.unit
        ):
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
        cdef Matrix basis = self.whitening.basis_view, scaled, half, level, offset, noise
        cdef Py_ssize_t i, j, r = self.rank, p = basis.columns, n_lags = self.order + 1
        work.new(&scaled, r, p)
        work.new(&half, r, n_lags * p)
        work.new(&level, 1, n_lags * r)
        work.new(&offset, 1, n_lags * r)
        work.new(&noise, r, r)
        scale_columns(basis, self.whitening.channels.gain, scaled)
        linalg.multiply_nt(basis, basis, noise, self.whitening.shrinkage + CHANNEL_FLOOR)
        linalg.add_to_diagonal(noise, WHITE_FLOOR)
        for i in range(n_lags):
            work.poll(b"whitening", i, n_lags)
            linalg.multiply(
                scaled, block(products, i * p, 0, p, (i + 1) * p),
                column_block(half, 0, (i + 1) * p), share,
            )
            for j in range(i + 1):
                linalg.multiply_nt(
                    column_block(half, j * p, p), scaled, lag_block(self.moments, i, j, r)
                )
            linalg.add(1, noise, lag_block(self.moments, i, i, r))
            skinny.dots(column_block(sums, i * p, p), scaled, column_block(level, i * r, r))
            skinny.dots(self.whitening.channels.offset, scaled, column_block(offset, i * r, r))
        # Move the centre from the moments' shift to the mean.
        for i in range(n_lags * r):
            for j in range(i + 1):
                at(self.moments, i, j)[0] += offset.data[i] * offset.data[j] - share * (
                    level.data[i] * offset.data[j] + offset.data[i] * level.data[j]
                )
        linalg.mirror_lower(self.moments)
        return 0

    cdef int project(self, Matrix basis, Matrix gamma, Workspace work) except -1 nogil:
        cdef Py_ssize_t lag, k = basis.rows, r = self.rank, n_lags = self.order + 1
        if k > self.capacity:
            self.store.release(0)
            self.capacity = 0
            self.store.new(&self.cross, n_lags * k, n_lags * r)
            self.capacity = k
        self.cross.rows = n_lags * k
        for lag in range(n_lags):
            skinny.combinations(
                basis, row_block(self.moments, lag * r, r), row_block(self.cross, lag * k, k)
            )
        for lag in range(n_lags):
            linalg.multiply_nt(
                block(self.cross, lag * k, lag * r, (n_lags - lag) * k, r), basis,
                block(gamma, lag * k, lag * k, (n_lags - lag) * k, k),
            )
        linalg.mirror_lower(gamma)
        return 0

    cdef int pull(self, Matrix mix, Matrix spread, Matrix out, Workspace work) except -1 nogil:
        cdef Py_ssize_t lag, n = out.rows, r = self.rank, n_lags = spread.columns // n
        cdef Py_ssize_t mark = work.n_blocks
        cdef Matrix mixed
        work.new(&mixed, mix.rows, n_lags * r)
        linalg.multiply(mix, column_block(self.cross, 0, n_lags * r), mixed)
        for lag in range(n_lags):
            linalg.multiply_tn(
                column_block(spread, lag * n, n), column_block(mixed, lag * r, r), out, 1, lag > 0
            )
        work.release(mark)
        return 0


cdef class DataRoute(Statistics):
    """Works from the data: a step is two skinny passes, and no lagged moment is formed."""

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
            self.suits_float32 &= scale.data[j] == 0 or 1e-15 < scale.data[j] < 1e15
            self.inverse_scale.data[j] = 1 / scale.data[j] if scale.data[j] > 0 else 0

    cdef int project(self, Matrix basis, Matrix gamma, Workspace work) except -1 nogil:
        cdef Py_ssize_t lag, k = basis.rows, p = self.inverse_scale.columns, mark = work.n_blocks
        cdef Matrix raw_weights, noise
        if k > self.capacity:
            self.store.release(0)
            self.capacity = 0
            self.store.new(&self.basis, k, self.rank)
            self.store.new(&self.weights, k, p)
            self.capacity = k
        self.basis.rows = self.weights.rows = k
        work.new(&raw_weights, k, p)
        work.new(&noise, k, k)
        linalg.copy(basis, self.basis)
        self.whitening.to_weights(basis, self.weights, work)
        scale_columns(self.weights, self.inverse_scale, raw_weights)
        self.passes.rough = self.rough and self.suits_float32
        self.passes.project(raw_weights, gamma)
        linalg.multiply_nt(
            self.weights, self.weights, noise, self.whitening.shrinkage + CHANNEL_FLOOR
        )
        linalg.add_to_diagonal(noise, WHITE_FLOOR)
        for lag in range(self.order + 1):
            linalg.add(1, noise, lag_block(gamma, lag, lag, k))
        work.release(mark)
        return 0

    cdef int pull(self, Matrix mix, Matrix spread, Matrix out, Workspace work) except -1 nogil:
        cdef Py_ssize_t lag, n = out.rows, k = self.basis.rows, mark = work.n_blocks
        cdef Matrix pulled, same_lag
        work.new(&pulled, n, self.weights.columns)
        work.new(&same_lag, n, k)
        self.passes.pull(mix, spread, pulled)
        scale_columns(pulled, self.inverse_scale, pulled)
        # The added noise is white, so it correlates only equal lags.
        for lag in range(spread.columns // n):
            linalg.multiply_tn(
                column_block(spread, lag * n, n), column_block(mix, lag * k, k), same_lag,
                1, lag > 0,
            )
        linalg.multiply(same_lag, self.weights, pulled, self.whitening.shrinkage + CHANNEL_FLOOR, 1)
        self.whitening.to_white(pulled, out, work)
        linalg.multiply(same_lag, self.basis, out, WHITE_FLOOR, 1)
        work.release(mark)
        return 0


cdef void scale_columns(Matrix source, Matrix factors, Matrix out) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.columns):
            at(out, i, j)[0] = at(source, i, j)[0] * at(factors, 0, j)[0]
