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
    cdef Matrix lagged, totals, origin, units, gain
    cdef Matrix ends, signs  # (n, (s + 1) p) and (1, n); the last two rows move the centre
    cdef Matrix scaled, cross, latent_ends  # of the last projection
    cdef Workspace memory, projection

    def __init__(self, Series series not None):
        cdef Py_ssize_t j, p = series.n_channels, size = (series.order + 1) * p
        self.order, self.shift, self.unit = series.order, np.empty(p), np.empty(p)
        room = np.zeros(size * p + 8)
        j = -room.ctypes.data % 64 // 8  # so that no vector load straddles two cache lines
        self.products, self.sums = room[j : j + size * p].reshape(size, p), np.zeros(size)
        self.row_sums, self.peak = np.zeros(p), np.zeros(p)
        self.lagged, self.totals = view(self.products), view(self.sums)
        self.origin, self.units = view(self.shift), view(self.unit)
        self.memory, self.store, self.projection = Workspace(), Workspace(), Workspace()
        self.memory.new(&self.gain, 1, p)
        series.survey(self.origin.data, self.units.data, 1e-100)
        for j in range(p):
            self.gain.data[j] = 1 / self.units.data[j]
        self.add(series, 1)

    cdef int match(self, Series series) except -1:
        if series.n_channels != self.gain.columns or series.order != self.order:
            raise ValueError("The series does not match the products.")
        return 0

    cdef void read(
        self, const Tile* tile, Py_ssize_t first, Matrix out, Matrix sums
    ) noexcept nogil:
        stage_rows(tile, first, self.origin.data, self.gain.data, out, False, sums.data)

    def add(self, Series series not None, double sign):
        """Add the windows of a series, or with a sign of -1 take them out."""
        cdef Py_ssize_t item, j, lag, n, p = self.gain.columns, s = self.order
        cdef Matrix rows, sums, peak = view(self.peak), gram = row_block(self.lagged, 0, p)
        cdef Workspace work = Workspace()
        self.match(series)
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
                linalg.gram_lower(row_block(rows, s, n), True, gram, sign, 1)
                for lag in range(1, s + 1):
                    linalg.multiply_tn(
                        row_block(rows, s - lag, n), row_block(rows, s, n),
                        row_block(self.lagged, lag * p, p), sign, 1,
                    )
            linalg.add(sign, row_block(sums, 0, 1), column_block(self.totals, 0, p))
            for j in range(p):
                peak.data[j] = max(peak.data[j], at(self.lagged, j, j)[0])

    def is_within(self, double ratio, double n_windows):
        """Whether each channel's centred squares are finite, and at least its peak / ratio."""
        cdef Matrix peak = view(self.peak)
        cdef Py_ssize_t j
        cdef double squares
        for j in range(peak.columns):
            squares = at(self.lagged, j, j)[0] - self.totals.data[j] ** 2 / n_windows
            if not peak.data[j] <= ratio * squares < INFINITY:
                return False
        return True

    def close(self, Series series not None):
        """Read the ends of the segments of the series whose windows are now in the sums."""
        cdef Py_ssize_t item, end, lag, count = 0, p = self.gain.columns, s = self.order
        cdef Matrix first, unused, row_sums = view(self.row_sums)
        cdef Tile* tile
        self.match(series)
        self.series = None
        self.store.release(0)
        self.store.new(&self.ends, 2 * s * series.n_segments + 2, (s + 1) * p)
        self.store.new(&self.signs, 1, self.ends.rows)
        self.store.new(&unused, 1, p)
        linalg.mirror_lower(row_block(self.lagged, 0, p))
        linalg.fill(self.ends, 0)
        linalg.fill(unused, 0)
        linalg.copy(column_block(self.totals, 0, p), row_sums)
        for lag in range(1, s + 1):
            linalg.copy(row_sums, column_block(self.totals, lag * p, p))
        for item in range(series.n_tiles):
            tile = &series.tiles[item]
            for end in range(not tile.opens, 1 + tile.closes):
                # The s rows at this end, newest first, once at each delay from 1 to s.
                first = block(self.ends, count, p, 1, s * p)
                for lag in range(s):
                    self.read(
                        tile, s - 1 - lag + end * tile.n_windows, column_block(first, lag * p, p),
                        unused if end else row_sums,
                    )
                for lag in range(s):
                    if lag > 0:
                        linalg.copy(
                            column_block(first, 0, (s - lag) * p),
                            block(self.ends, count, (lag + 1) * p, 1, (s - lag) * p),
                        )
                    self.signs.data[count] = 1 - 2 * end
                    linalg.add(1 - 2 * end, row_block(self.ends, count, 1), self.totals)
                    count += 1
        self.series = series

    def moments(self):
        """Return the whole matrix of lagged products, as in `Moments`."""
        cdef Py_ssize_t i, j, n = self.ends.rows - 2, p = self.gain.columns
        if self.series is None:
            raise ValueError("The products were not closed.")
        result = np.empty((self.lagged.rows, self.lagged.rows))
        cdef Matrix out = view(result), signed_ends
        cdef Workspace work = Workspace()
        with nogil:
            self.toeplitz(self.lagged, out)
            work.new(&signed_ends, n, self.ends.columns)
            self.with_signs(row_block(self.ends, 0, n), signed_ends)
            for i in range(1, self.order + 1):
                j = (i + 1) * p
                linalg.multiply_tn(
                    column_block(signed_ends, i * p, p), block(self.ends, 0, p, n, j - p),
                    block(out, i * p, p, p, j - p), 1, 1,
                )
            linalg.mirror_lower(out)
        return result

    def centre_on(self, mean):
        """Take the covariances about this mean: add N (mean - level)^2, and take off N level^2."""
        cdef Matrix centre = view(mean)
        cdef Py_ssize_t i, j, last = self.ends.rows - 1, p = self.gain.columns
        if self.series is None or centre.columns != p:
            raise ValueError("The products were not closed, or do not match the mean.")
        cdef double n = self.series.n_windows
        for i in range(self.totals.columns):
            j = i % p
            at(self.ends, last, i)[0] = self.totals.data[i] / n
            at(self.ends, last - 1, i)[0] = (
                (centre.data[j] - self.origin.data[j]) * self.gain.data[j] - self.totals.data[i] / n
            )
        self.signs.data[last - 1], self.signs.data[last] = n, -n
        return self

    cdef void toeplitz(self, Matrix column, Matrix out) noexcept nogil:
        """Fill the lower blocks of `out` from its first column of blocks."""
        cdef Py_ssize_t lag, size = column.columns
        for lag in range(self.order + 1):
            linalg.copy(
                row_block(column, 0, column.rows - lag * size),
                block(out, lag * size, lag * size, column.rows - lag * size, size),
            )

    cdef void with_signs(self, Matrix rows, Matrix out) noexcept nogil:
        cdef Py_ssize_t i
        linalg.copy(rows, out)
        for i in range(rows.rows):
            linalg.rescale(row_block(out, i, 1), self.signs.data[i])

    cdef int project(self, Matrix weights, Matrix gamma) except -1 nogil:
        cdef Py_ssize_t c, j, lag, k = weights.rows, p = weights.columns, s = self.order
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
                at(self.scaled, c, j)[0] = at(weights, c, j)[0] * self.units.data[j]
        for lag in range(s + 1):
            products = row_block(self.lagged, lag * p, p)
            skinny.combinations(self.scaled, products, row_block(self.cross, (s + lag) * k, k))
            if lag > 0:  # only `pull` needs this, but now the products are in the cache
                skinny.dots(self.scaled, products, row_block(self.cross, (s - lag) * k, k))
        skinny.dots(row_block(self.cross, s * k, (s + 1) * k), self.scaled, column)
        linalg.fill(gamma, 0)
        self.toeplitz(column, gamma)
        skinny.dots(
            matrix(self.ends.data, n * (s + 1), p), self.scaled, matrix(ends.data, n * (s + 1), k)
        )
        self.with_signs(ends, self.latent_ends)
        linalg.multiply_tn(self.latent_ends, ends, gamma, 1, 1)
        linalg.rescale(gamma, 1.0 / self.series.n_windows)
        linalg.mirror_lower(gamma)
        return 0

    cdef int pull(self, Matrix mix, Matrix spread, Matrix out) except -1 nogil:
        cdef Py_ssize_t c, j, lag, k = self.scaled.rows, p = out.columns, s = self.order
        cdef Py_ssize_t m = out.rows, n = self.ends.rows, n_lags = spread.columns // m
        cdef Py_ssize_t mark = self.projection.n_blocks
        cdef Matrix taps, by_delay, by_end
        self.projection.new(&taps, m, (s + 1) * k)
        self.projection.new(&by_delay, m, (2 * s + 1) * k)
        self.projection.new(&by_end, m, n)
        linalg.fill(by_delay, 0)
        linalg.fill(out, 0)
        for lag in range(n_lags):
            linalg.multiply_tn(column_block(spread, lag * m, m), mix, taps)
            linalg.add(1, taps, column_block(by_delay, (s - lag) * k, (s + 1) * k))
            linalg.multiply_nt(taps, self.latent_ends, by_end)
            skinny.add_combinations(by_end, column_block(self.ends, lag * p, p), out)
        skinny.add_combinations(by_delay, self.cross, out)
        for c in range(m):
            for j in range(p):
                at(out, c, j)[0] *= self.units.data[j] / self.series.n_windows
        self.projection.release(mark)
        return 0
