"""The lag products of a window that slides, and the data route's two passes made from them.

Only the products T_d of each window's newest row with its lag d are kept. The lagged moments are
the block Toeplitz matrix of those, plus the signed outer products of a few rows from the segments'
ends (see lag_assembly.pyx). So a step costs (2 s + 1) p^2 l, however long the window is.
"""

import numpy as np

from libc.math cimport INFINITY

from predvar._core cimport linalg, skinny
from predvar._core.projection_products cimport Passes
from predvar._core.series cimport Series, Tile, stage_rows
from predvar._core.workspace cimport (
    Matrix, Workspace, at, block, column_block, matrix, row_block, view,
)

# A channel whose sampled rows are all 0 gets this unit, as in lag_assembly.pyx.
cdef double FALLBACK_UNIT = 1e-100


cdef class LagProducts(Passes):
    """Sums of z = (y - shift) / unit over the windows that were added and not taken out.

    It begins with those of `series`. After `close`, and then `centre_on`, it stands in for the
    passes over them.
    """

    cdef readonly object products  # ((s + 1) p, p): T_d = sum z_(k-d) z_k', one below the other
    cdef readonly object sums, row_sums  # as in `Moments`; `close` sets all but those of z_k
    cdef readonly object shift, unit
    cdef object peak  # (p,) the largest sums of squares, whose rounding is still there
    cdef Py_ssize_t order
    cdef Matrix products_view, sums_view, shift_view, unit_view, gain
    cdef Matrix ends, signs  # (n, (s + 1) p) and (1, n); the last two rows move the centre
    cdef Matrix scaled, cross, latent_ends  # of the last projection
    cdef Workspace memory  # lasts as long as the object
    cdef Workspace projection  # lasts until the next projection

    def __init__(self, Series series not None):
        cdef Py_ssize_t p = series.n_channels
        cdef Py_ssize_t size = (series.order + 1) * p
        cdef Py_ssize_t j
        self.order = series.order
        self.shift = np.empty(p)
        self.unit = np.empty(p)
        # The products are aligned to 64 bytes, so that no vector load straddles two cache lines.
        room = np.zeros(size * p + 8)
        cdef Py_ssize_t start = -room.ctypes.data % 64 // 8
        self.products = room[start : start + size * p].reshape(size, p)
        self.sums = np.zeros(size)
        self.row_sums = np.zeros(p)
        self.peak = np.zeros(p)
        self.products_view = view(self.products)
        self.sums_view = view(self.sums)
        self.shift_view = view(self.shift)
        self.unit_view = view(self.unit)
        self.memory = Workspace()
        self.store = Workspace()
        self.projection = Workspace()
        self.memory.new(&self.gain, 1, p)
        series.guess_shift_and_unit(self.shift_view.data, self.unit_view.data, FALLBACK_UNIT)
        for j in range(p):
            self.gain.data[j] = 1 / self.unit_view.data[j]
        self.add(series, 1)

    cdef int check_series(self, Series series) except -1:
        if series.n_channels != self.gain.columns or series.order != self.order:
            raise ValueError("The series does not match the products.")
        return 0

    cdef void read(
        self, const Tile* tile, Py_ssize_t first, Matrix out, Matrix sums
    ) noexcept nogil:
        """Stage a tile's rows from `first` on into `out`, and add their total to `sums`."""
        stage_rows(
            tile, first, self.shift_view.data, self.gain.data, out, transposed=False, sums=sums.data
        )

    def add(self, Series series not None, double sign):
        """Add the windows of a series, or with a sign of -1 take them out."""
        cdef Py_ssize_t p = self.gain.columns
        cdef Py_ssize_t s = self.order
        cdef Py_ssize_t item, j, lag, n
        cdef Matrix peak = view(self.peak)
        cdef Matrix gram = row_block(self.products_view, 0, p)
        cdef Matrix rows, sums
        cdef Workspace work = Workspace()
        self.check_series(series)
        self.series = None
        with nogil:
            work.new(&rows, series.tile_rows, p)
            work.new(&sums, 2, p)
            linalg.fill(sums, 0)
            for item in range(series.n_tiles):
                work.poll(b"moments", item, series.n_tiles)
                n = series.tiles[item].n_windows
                self.read(&series.tiles[item], 0, row_block(rows, 0, s), row_block(sums, 1, 1))
                self.read(&series.tiles[item], s, row_block(rows, s, n), sums)
                for lag in range(s):  # these rows are in the lags' products alone
                    for j in range(p):
                        peak.data[j] = max(peak.data[j], at(rows, lag, j)[0] ** 2)
                # T_d += sign * rows[s - d : s - d + n].T @ rows[s : s + n]
                linalg.gram_lower(
                    row_block(rows, s, n), of_columns=True, out=gram, alpha=sign, beta=1
                )
                for lag in range(1, s + 1):
                    linalg.multiply_tn(
                        row_block(rows, s - lag, n),
                        row_block(rows, s, n),
                        row_block(self.products_view, lag * p, p),
                        alpha=sign,
                        beta=1,
                    )
            linalg.add(sign, row_block(sums, 0, 1), column_block(self.sums_view, 0, p))
            for j in range(p):
                peak.data[j] = max(peak.data[j], at(self.products_view, j, j)[0])

    def is_within(self, double ratio, double n_windows):
        """Return whether each channel's centred squares are finite, and at least its peak / ratio.

        If not, subtraction has cancelled too many digits, and the sums must be taken afresh.
        """
        cdef Matrix peak = view(self.peak)
        cdef Py_ssize_t j
        cdef double squares
        for j in range(peak.columns):
            squares = at(self.products_view, j, j)[0] - self.sums_view.data[j] ** 2 / n_windows
            if not peak.data[j] <= ratio * squares < INFINITY:
                return False
        return True

    def close(self, Series series not None):
        """Read the ends of the segments of the series whose windows are now in the sums."""
        cdef Py_ssize_t count = 0
        cdef Py_ssize_t p = self.gain.columns
        cdef Py_ssize_t s = self.order
        cdef Py_ssize_t item, lag
        cdef Matrix row_sums = view(self.row_sums)
        cdef Matrix unused
        cdef Tile* tile
        self.check_series(series)
        self.series = None
        self.store.release(0)
        self.store.new(&self.ends, 2 * s * series.n_segments + 2, (s + 1) * p)
        self.store.new(&self.signs, 1, self.ends.rows)
        self.store.new(&unused, 1, p)
        linalg.mirror_lower(row_block(self.products_view, 0, p))
        linalg.fill(self.ends, 0)
        linalg.fill(unused, 0)
        linalg.copy(column_block(self.sums_view, 0, p), row_sums)
        for lag in range(1, s + 1):
            linalg.copy(row_sums, column_block(self.sums_view, lag * p, p))
        for item in range(series.n_tiles):
            tile = &series.tiles[item]
            if tile.starts_segment:
                self.add_end(tile, 0, sign=1, top=count, row_sums=row_sums)
                count += s
            if tile.ends_segment:
                self.add_end(tile, tile.n_windows, sign=-1, top=count, row_sums=unused)
                count += s
        self.series = series

    cdef void add_end(
        self, const Tile* tile, Py_ssize_t first, double sign, Py_ssize_t top, Matrix row_sums
    ) noexcept nogil:
        """Fill s rows of `ends`, from `top` on, with the tile's s rows from `first` on.

        Each holds those rows side by side and newest first, at one of the delays from 1 to s.
        """
        cdef Py_ssize_t p = self.gain.columns
        cdef Py_ssize_t s = self.order
        cdef Py_ssize_t lag
        cdef Matrix edge = block(self.ends, top, p, 1, s * p)
        for lag in range(s):
            self.read(tile, first + s - 1 - lag, column_block(edge, lag * p, p), row_sums)
        for lag in range(s):
            if lag > 0:
                linalg.copy(
                    column_block(edge, 0, (s - lag) * p),
                    block(self.ends, top + lag, (lag + 1) * p, 1, (s - lag) * p),
                )
            self.signs.data[top + lag] = sign
            linalg.add(sign, row_block(self.ends, top + lag, 1), self.sums_view)

    def moments(self):
        """Return the whole matrix of lagged products, as in `Moments`."""
        cdef Py_ssize_t n = self.ends.rows - 2
        cdef Py_ssize_t p = self.gain.columns
        cdef Py_ssize_t i, j
        if self.series is None:
            raise ValueError("The products were not closed.")
        result = np.empty((self.products_view.rows, self.products_view.rows))
        cdef Matrix out = view(result)
        cdef Matrix signed_ends
        cdef Workspace work = Workspace()
        with nogil:
            self.fill_toeplitz(self.products_view, out)
            work.new(&signed_ends, n, self.ends.columns)
            self.copy_with_signs(row_block(self.ends, 0, n), signed_ends)
            # out += signed_ends.T @ ends, in the lower blocks. The ends are zero at lag 0.
            for i in range(1, self.order + 1):
                j = (i + 1) * p
                linalg.multiply_tn(
                    column_block(signed_ends, i * p, p),
                    block(self.ends, 0, p, n, j - p),
                    block(out, i * p, p, p, j - p),
                    alpha=1,
                    beta=1,
                )
            linalg.mirror_lower(out)
        return result

    def centre_on(self, mean):
        """Take all later covariances about `mean` (p,), and return self.

        With `level` the mean of the N windows, the last two rows of `ends` then add N (mean -
        level)^2 to the products, and subtract N level^2.
        """
        cdef Matrix centre = view(mean)
        cdef Py_ssize_t last = self.ends.rows - 1
        cdef Py_ssize_t p = self.gain.columns
        cdef Py_ssize_t i, j
        if self.series is None or centre.columns != p:
            raise ValueError("The products were not closed, or do not match the mean.")
        cdef double n = self.series.n_windows
        cdef double level, shifted_mean
        for i in range(self.sums_view.columns):
            j = i % p
            level = self.sums_view.data[i] / n
            shifted_mean = centre.data[j] - self.shift_view.data[j]
            at(self.ends, last, i)[0] = level
            at(self.ends, last - 1, i)[0] = shifted_mean * self.gain.data[j] - level
        self.signs.data[last - 1] = n
        self.signs.data[last] = -n
        return self

    cdef void fill_toeplitz(self, Matrix column, Matrix out) noexcept nogil:
        """Fill the lower blocks of `out` from its first column of blocks."""
        cdef Py_ssize_t size = column.columns
        cdef Py_ssize_t lag
        for lag in range(self.order + 1):
            linalg.copy(
                row_block(column, 0, column.rows - lag * size),
                block(out, lag * size, lag * size, column.rows - lag * size, size),
            )

    cdef void copy_with_signs(self, Matrix rows, Matrix out) noexcept nogil:
        """out = signs[:, None] * rows"""
        cdef Py_ssize_t i
        linalg.copy(rows, out)
        for i in range(rows.rows):
            linalg.rescale(row_block(out, i, 1), self.signs.data[i])

    cdef int project(self, Matrix weights, Matrix gamma) except -1 nogil:
        """Do the same as `Passes.project`, from the lag products and without reading any row."""
        cdef Py_ssize_t k = weights.rows
        cdef Py_ssize_t p = weights.columns
        cdef Py_ssize_t s = self.order
        cdef Py_ssize_t c, j, lag
        cdef Py_ssize_t n = self.ends.rows
        cdef Matrix column, ends, products
        self.projection.release(0)
        self.projection.new(&self.scaled, k, p)
        # Block s + d is sum v_(k-d) z_k', for d from -s to s.
        self.projection.new(&self.cross, (2 * s + 1) * k, p)
        self.projection.new(&self.latent_ends, n, (s + 1) * k)
        self.projection.new(&ends, n, (s + 1) * k)
        self.projection.new(&column, (s + 1) * k, k)
        for c in range(k):
            for j in range(p):
                at(self.scaled, c, j)[0] = at(weights, c, j)[0] * self.unit_view.data[j]
        for lag in range(s + 1):
            products = row_block(self.products_view, lag * p, p)
            skinny.combinations(self.scaled, products, row_block(self.cross, (s + lag) * k, k))
            if lag > 0:  # This is for `adjoint_product`, but the products are in the cache now.
                skinny.dots(self.scaled, products, row_block(self.cross, (s - lag) * k, k))
        # The Toeplitz part of gamma has the first column cross[s:] @ scaled.T.
        skinny.dots(row_block(self.cross, s * k, (s + 1) * k), self.scaled, column)
        linalg.fill(gamma, 0)
        self.fill_toeplitz(column, gamma)
        # The rest is latent_ends.T @ ends, from the projections of the segments' ends.
        skinny.dots(
            matrix(self.ends.data, n * (s + 1), p), self.scaled, matrix(ends.data, n * (s + 1), k)
        )
        self.copy_with_signs(ends, self.latent_ends)
        linalg.multiply_tn(self.latent_ends, ends, gamma, alpha=1, beta=1)
        linalg.rescale(gamma, 1.0 / self.series.n_windows)
        linalg.mirror_lower(gamma)
        return 0

    cdef int adjoint_product(self, Matrix mix, Matrix lag_weights, Matrix out) except -1 nogil:
        """Do the same as `Passes.adjoint_product`, from what `project` left."""
        cdef Py_ssize_t k = self.scaled.rows
        cdef Py_ssize_t p = out.columns
        cdef Py_ssize_t s = self.order
        cdef Py_ssize_t c, j, lag
        cdef Py_ssize_t m = out.rows
        cdef Py_ssize_t n = self.ends.rows
        cdef Py_ssize_t n_lags = lag_weights.columns // m
        cdef Py_ssize_t mark = self.projection.n_blocks
        cdef Matrix taps, by_delay, by_end
        self.projection.new(&taps, m, (s + 1) * k)
        self.projection.new(&by_delay, m, (2 * s + 1) * k)
        self.projection.new(&by_end, m, n)
        linalg.fill(by_delay, 0)
        linalg.fill(out, 0)
        for lag in range(n_lags):
            # taps = W_lag.T @ mix. Its Toeplitz part is collected by delay, and its part at the
            # ends is out += taps @ latent_ends.T @ ends[:, lag].
            linalg.multiply_tn(column_block(lag_weights, lag * m, m), mix, taps)
            linalg.add(1, taps, column_block(by_delay, (s - lag) * k, (s + 1) * k))
            linalg.multiply_nt(taps, self.latent_ends, by_end)
            skinny.add_combinations(by_end, column_block(self.ends, lag * p, p), out)
        # out += by_delay @ cross
        skinny.add_combinations(by_delay, self.cross, out)
        for c in range(m):
            for j in range(p):
                at(out, c, j)[0] *= self.unit_view.data[j] / self.series.n_windows
        self.projection.release(mark)
        return 0
