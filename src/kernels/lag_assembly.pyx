"""Sums and lagged cross-products of a series, in one pass.

Only the products of each window's newest row with its lags are summed over the data. Block
(i + 1, j + 1) differs from block (i, j) by one row at each end of a segment, which gives the rest.
"""

import numpy as np

from libc.math cimport isfinite, isnan

from predvar._core cimport linalg, skinny
from predvar._core.parallel cimport Job
from predvar._core.series cimport Series, Tile, runs_down_columns, stage_rows
from predvar._core.workspace cimport (
    Matrix, Workspace, at, block, column_block, matrix, padded, row_block,
    series_matrix, view,
)

cdef Py_ssize_t KERNEL_CHANNELS = 96  # up to here our kernels beat BLAS
cdef Py_ssize_t GROUP = 3  # lags at a time; a larger group makes the products too short for BLAS
cdef Py_ssize_t SINGLE_TILES = 4  # float32 sums join the float64 total after this many tiles
cdef Py_ssize_t EDGE_BATCH = 128  # segments' ends in one BLAS call, for data of many short runs
cdef Py_ssize_t BAND_CHANNELS = 4096  # at a time, so that their sums stay in the cache


cdef struct Part:
    Matrix products  # the lags' blocks, one below the other
    Matrix sums, unused_sums, squares
    float* single_products
    Py_ssize_t n_pending
    bint is_cleared


cdef class Accumulation(Job):
    cdef Series series
    cdef Py_ssize_t n_lags
    cdef bint single
    cdef Matrix shift, gain
    cdef Part* parts
    cdef Matrix buffers  # a row for each thread

    cdef void do_item(self, int index, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Part* part = &self.parts[index]
        cdef Tile* tile = &self.series.tiles[item]
        cdef Py_ssize_t lag, p = self.series.n_channels, n = tile.n_windows, s = self.n_lags
        cdef Py_ssize_t first = self.series.order - s
        cdef bint by_kernel = p <= KERNEL_CHANNELS
        cdef Py_ssize_t n_grouped = s // GROUP * GROUP if groups_lags(p, s, n) else 0
        cdef bint transposed = by_kernel or (runs_down_columns(tile) and n_grouped == 0)
        cdef Matrix now, past, out, rows
        cdef double* buffer = at(self.buffers, thread, 0)
        if not part.is_cleared:  # by its own thread, as a first touch of memory is slow
            linalg.fill(part.products, 0)
            part.is_cleared = True
        if self.single:
            self.add_single_gram(part, tile, buffer, last)
            return
        if transposed:
            rows = series_matrix(buffer, p, n + s, s)
        else:
            rows = matrix(buffer, n + s, p)
        now = times(rows, s, n, transposed)
        stage_rows(
            tile, first, self.shift.data, self.gain.data, times(rows, 0, s, transposed), transposed,
            part.unused_sums.data,
        )
        stage_rows(
            tile, first + s, self.shift.data, self.gain.data, now, transposed, part.sums.data
        )
        for lag in range(s + 1):
            if 1 <= lag <= n_grouped:
                if lag % GROUP == 0:  # the last of its group
                    add_group_of_lags(
                        row_block(rows, s - lag, n + GROUP - 1), now,
                        row_block(part.products, (lag - GROUP + 1) * p, GROUP * p),
                        buffer + rows.rows * p,
                    )
                continue
            past, out = times(rows, s - lag, n, transposed), row_block(part.products, lag * p, p)
            if by_kernel:
                add_products_by_kernel(past, now, out, lag == 0)
            elif lag == 0:
                linalg.add_gram_upper(now, not transposed, out)
            elif transposed:
                linalg.multiply_nt(past, now, out, 1, 1)
            else:
                linalg.multiply_tn(past, now, out, 1, 1)

    cdef void add_single_gram(
        self, Part* part, Tile* tile, double* buffer, bint last
    ) noexcept nogil:
        cdef Py_ssize_t i, j, p = self.series.n_channels, n = tile.n_windows
        cdef bint transposed = runs_down_columns(tile)
        cdef Matrix rows = matrix(buffer, p if transposed else n, n if transposed else p)
        stage_rows(
            tile, self.series.order, self.shift.data, self.gain.data, rows, transposed,
            part.sums.data, part.squares.data,
        )
        linalg.single_gram_upper(
            <float*>rows.data, rows.step, n, not transposed, part.single_products, p,
            part.n_pending > 0,
        )
        part.n_pending += 1
        if last or part.n_pending == SINGLE_TILES:
            part.n_pending = 0
            for i in range(p):
                for j in range(i + 1, p):
                    at(part.products, i, j)[0] += part.single_products[i * p + j]
                # Squares of quantised values all round one way, so these are summed in float64.
                at(part.products, i, i)[0] = part.squares.data[i]

    cdef int sum_first_column(self, Matrix products, Matrix sums) except -1 nogil:
        """Sum the blocks (lag, 0) and the windows' newest rows."""
        cdef Py_ssize_t index, p = self.series.n_channels, mark = self.work.n_blocks
        cdef Part* part
        self.parts = <Part*>self.work.take(self.n_parts * sizeof(Part))
        for index in range(self.n_parts):
            part = &self.parts[index]
            part.products, part.sums, part.n_pending = products, sums, 0
            part.is_cleared = index == 0
            if index > 0:
                self.work.new(&part.products, products.rows, p)
                self.work.new(&part.sums, 1, p)
                linalg.fill(part.sums, 0)
            self.work.new(&part.unused_sums, 1, p)
            linalg.fill(part.unused_sums, 0)
            if self.single:
                part.single_products = <float*>self.work.take(p * p * sizeof(float))
                self.work.new(&part.squares, 1, p)
                linalg.fill(part.squares, 0)
        self.work.new(&self.buffers, self.n_threads, buffer_size(self.series, self.n_lags))
        self.run(self.series.n_tiles)
        for index in range(1, self.n_parts):
            linalg.add(1, self.parts[index].products, products)
            linalg.add(1, self.parts[index].sums, sums)
        if self.single or p > KERNEL_CHANNELS:
            linalg.mirror_upper(row_block(products, 0, p), p)
        else:
            linalg.mirror_lower(row_block(products, 0, p))
        self.work.release(mark)
        return 0

    cdef int sum_edges(
        self, bint heads, Matrix products, Matrix sums, Matrix row_sums
    ) except -1 nogil:
        """Add the first, or subtract the last, rows of every segment, newest first."""
        cdef Py_ssize_t item, lag, count = 0, mark = self.work.n_blocks
        cdef Py_ssize_t p = self.series.n_channels, order = self.series.order
        cdef double sign = 1 if heads else -1
        cdef Tile* tile
        cdef Matrix edges
        self.work.new(&edges, min(EDGE_BATCH, self.series.n_segments), order * p)
        for item in range(self.series.n_tiles):
            tile = &self.series.tiles[item]
            if tile.opens if heads else tile.closes:
                for lag in range(order):
                    stage_rows(
                        tile, order - 1 - lag + (0 if heads else tile.n_windows), self.shift.data,
                        self.gain.data, block(edges, count, lag * p, 1, p), False, row_sums.data,
                    )
                linalg.add(sign, block(edges, count, 0, 1, sums.columns), sums)
                count += 1
            if count == edges.rows or (count > 0 and item == self.series.n_tiles - 1):
                linalg.gram_lower(block(edges, 0, 0, count, sums.columns), True, products, sign, 1)
                self.work.poll(self.stage, item, self.series.n_tiles)
                count = 0
        self.work.release(mark)
        return 0

    cdef int accumulate(self, Matrix products, Matrix sums, Matrix row_sums) except -1 nogil:
        cdef Py_ssize_t i, j, p = self.series.n_channels, past = self.n_lags * p
        cdef Matrix later = block(products, p, p, past, past), unused
        self.sum_first_column(column_block(products, 0, p), column_block(sums, 0, p))
        linalg.copy(column_block(sums, 0, p), row_sums)
        self.work.new(&unused, 1, p)
        linalg.fill(unused, 0)
        self.sum_edges(True, later, column_block(sums, p, past), row_sums)
        self.sum_edges(False, later, column_block(sums, p, past), unused)
        for i in range(p, p + past):
            at(sums, 0, i)[0] += at(sums, 0, i - p)[0]
            for j in range(p, i + 1):
                at(products, i, j)[0] += at(products, i - p, j - p)[0]
        if past > 0:
            linalg.mirror_lower(products)
        return 0


cdef inline Matrix times(
    Matrix rows, Py_ssize_t first, Py_ssize_t count, bint transposed
) noexcept nogil:
    return column_block(rows, first, count) if transposed else row_block(rows, first, count)


cdef inline bint groups_lags(Py_ssize_t p, Py_ssize_t n_lags, Py_ssize_t n_rows) noexcept nogil:
    """Whether the products that grouping saves outweigh its additions."""
    return p > KERNEL_CHANNELS and n_lags >= GROUP and n_rows > KERNEL_CHANNELS


cdef Py_ssize_t buffer_size(Series series, Py_ssize_t n_lags) noexcept nogil:
    cdef Py_ssize_t p = series.n_channels, n = series.tile_rows
    return p * (padded(n) + groups_lags(p, n_lags, n) * (p + n // GROUP))


cdef inline Matrix phase(Matrix rows, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    """rows[first::GROUP][:count]"""
    rows = row_block(rows, first, (count - 1) * GROUP + 1)
    rows.rows, rows.step = count, GROUP * rows.step
    return rows


cdef void add_group_of_lags(Matrix past, Matrix now, Matrix out, double* scratch) noexcept nogil:
    """Add sum_k past[k + j]' now[k] to the j-th last block of `out`, in six products for nine.

    This is Karatsuba's identity, as in fast FIR filters. With a_i = now[i::3] and h_i = past[i::3],
    sum_i h_(i+j)' a_i = (sum_i h_(i+j))' a_j + sum_(i != j) h_(i+j)' (a_i - a_j), and each of the
    last products serves both i and j.
    """
    cdef Py_ssize_t i, j, p = now.columns, count = now.rows // GROUP, rest = now.rows % GROUP
    cdef Matrix shared = matrix(scratch, p, p), combined = matrix(scratch + p * p, count, p), own
    for j in range(GROUP):
        own = row_block(out, (GROUP - 1 - j) * p, p)
        linalg.copy(phase(past, j, count), combined)
        for i in range(1, GROUP):
            linalg.add(1, phase(past, i + j, count), combined)
        linalg.multiply_tn(combined, phase(now, j, count), own, 1, 1)
        for i in range(j):
            linalg.copy(phase(now, i, count), combined)
            linalg.add(-1, phase(now, j, count), combined)
            linalg.multiply_tn(phase(past, i + j, count), combined, shared)
            linalg.add(1, shared, own)
            linalg.add(-1, shared, row_block(out, (GROUP - 1 - i) * p, p))
        if rest > 0:
            i = count * GROUP
            linalg.multiply_tn(row_block(past, i + j, rest), row_block(now, i, rest), own, 1, 1)


cdef void add_products_by_kernel(Matrix past, Matrix now, Matrix out, bint lower) noexcept nogil:
    """out += past @ now.T, four rows at a time so that they stay in the nearest cache."""
    cdef Py_ssize_t top, height, width
    for top in range(0, out.rows, 4):
        height = min(4, out.rows - top)
        width = top + height if lower else out.columns
        skinny.add_dots(
            row_block(past, top, height), row_block(now, 0, width),
            block(out, top, 0, height, width),
        )


def moment_scratch(Series series not None, bint lagged):
    """Return the flops of `lagged_moments`, its bytes a part and a thread, and if it uses BLAS."""
    p, n_lags = series.n_channels, series.order if lagged else 0
    flops = 1.0 * series.n_windows * p * p * (2 * n_lags + 1)
    return flops, 8 * (n_lags + 1) * p * p, 8 * buffer_size(series, n_lags), p > KERNEL_CHANNELS


def lagged_moments(Series series not None, bint lagged, bint single, int n_parts, int n_threads):
    """Return (shift, unit, row_sums, sums, products) of z = (y - shift) / unit.

    `sums` and `products` are over the windows [z_k, ..., z_(k-order)], or with `lagged` off over
    their newest rows alone; only then may `single` multiply in float32. `row_sums` is over all
    rows. Returns None if a value is not finite.
    """
    cdef Accumulation job = Accumulation(min(n_parts, series.n_tiles), n_threads)
    cdef Py_ssize_t j, attempt, p = series.n_channels
    cdef double level = 0, squares = 0
    job.series, job.stage = series, b"moments"
    job.n_lags, job.single = series.order if lagged else 0, single and not lagged
    size = (job.n_lags + 1) * p
    results = np.empty(p), np.empty(p), np.empty(p), np.empty(size), np.empty((size, size))
    job.shift = view(results[0])
    cdef Matrix unit = view(results[1]), row_sums = view(results[2])
    cdef Matrix sums = view(results[3]), products = view(results[4])
    with nogil:
        job.work.new(&job.gain, 1, p)
        series.survey(job.shift.data, unit.data, 1e-9 if job.single else 1e-100)
        for attempt in range(2):
            if attempt > 0:
                series.widen(job.shift.data, unit.data, job.work)
            linalg.fill(products, 0)
            linalg.fill(sums, 0)
            for j in range(p):
                job.gain.data[j] = 1 / unit.data[j]
            job.accumulate(products, sums, row_sums)
            level = squares = 0
            for j in range(sums.columns):
                level += row_sums.data[j % p]
                squares += at(products, j, j)[0]
            if isfinite(squares) or isnan(level):
                break
    return results if isfinite(level + squares) else None


def channel_sums(Series series not None, shift, gain):
    """Return the sums (2, p) of z and z^2 over the newest rows, for z = (y - shift) * gain."""
    cdef Py_ssize_t item, band, left, p = series.n_channels
    cdef Matrix shifts = view(shift), gains = view(gain), unused
    cdef Workspace work = Workspace()
    cdef Tile tile
    cdef bint transposed
    if shifts.columns != p or gains.columns != p:
        raise ValueError("The shift and the gain do not match the series.")
    result = np.zeros((2, p))
    cdef Matrix sums = view(result)
    with nogil:
        work.new(&unused, 1, max(BAND_CHANNELS, series.tile_rows))
        unused.step = 0  # staging must write somewhere, and one row stays in the cache
        for item in range(series.n_tiles):
            for band in range((p + BAND_CHANNELS - 1) // BAND_CHANNELS):
                work.poll(b"scales", item, series.n_tiles)
                tile, left = series.tiles[item], band * BAND_CHANNELS
                tile.source.data += left * tile.source.column_step
                transposed = runs_down_columns(&tile)
                unused.rows, unused.columns = tile.n_windows, min(BAND_CHANNELS, p - left)
                if transposed:
                    unused.rows, unused.columns = unused.columns, unused.rows
                stage_rows(
                    &tile, series.order, at(shifts, 0, left), at(gains, 0, left), unused,
                    transposed, at(sums, 0, left), at(sums, 1, left),
                )
    return result
