"""Sums and lagged cross-products of a series, in one pass.

Only the products of each window's newest row with its lags are summed over the data. Block
(i + 1, j + 1) differs from block (i, j) by one row at each end of a segment, which gives the rest.
"""

import numpy as np

from libc.math cimport isfinite, isnan

from predvar._core cimport linalg, skinny
from predvar._core.parallel cimport Job
from predvar._core.series cimport Series, Tile, runs_down_columns, stage_rows
from predvar._core.spectral_lags cimport spectral_cost, spectral_part_bytes, sum_lags_spectrally
from predvar._core.workspace cimport (
    Matrix, at, block, column_block, matrix, padded, row_block,
    series_matrix, view,
)

cdef Py_ssize_t KERNEL_CHANNELS = 96  # up to here our kernels beat BLAS
cdef double KERNEL_GAIN = 1.6  # about their speed there, over that of the block transform's BLAS
cdef Py_ssize_t SINGLE_TILES = 4  # float32 sums join the float64 total after this many tiles
cdef Py_ssize_t EDGE_BATCH = 128  # segments' ends in one BLAS call, for data of many short runs


cdef struct Part:
    Matrix products  # the lags' blocks, one below the other
    Matrix sums, unused_sums, squares
    float* single_products
    Py_ssize_t n_pending
    bint is_cleared


cdef class Accumulation(Job):
    cdef Series series
    cdef Py_ssize_t n_lags
    cdef bint single, is_spectral
    cdef Matrix shift, gain
    cdef Part* parts
    cdef Matrix buffers  # a row for each thread

    cdef void do_item(self, int index, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Part* part = &self.parts[index]
        cdef Tile* tile = &self.series.tiles[item]
        cdef Py_ssize_t lag, p = self.series.n_channels, n = tile.n_windows, s = self.n_lags
        cdef Py_ssize_t first = self.series.order - s
        cdef bint by_kernel = p <= KERNEL_CHANNELS
        cdef bint transposed = by_kernel or runs_down_columns(tile)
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
        if self.is_spectral:
            with gil:
                return sum_lags_spectrally(
                    self.series, self.shift, self.gain, self.n_parts, self.n_threads, products,
                    sums,
                )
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
        self.work.new(&self.buffers, self.n_threads, buffer_size(self.series))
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


cdef bint suits_transform(Series series) noexcept nogil:
    """Whether the block transform is faster than one product for each lag."""
    cdef double gain = KERNEL_GAIN if series.n_channels <= KERNEL_CHANNELS else 1
    return gain * spectral_cost(series) < 2 * series.order + 1


cdef Py_ssize_t buffer_size(Series series) noexcept nogil:
    return series.n_channels * padded(series.tile_rows)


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


def moment_scratch(Series series not None, bint lagged, bint transform):
    """Return the flops of `lagged_moments`, its bytes a part and a thread, and if it uses BLAS."""
    p, n_lags = series.n_channels, series.order if lagged else 0
    flops = 1.0 * series.n_windows * p * p * (2 * n_lags + 1)
    if lagged and transform and suits_transform(series):
        return flops, spectral_part_bytes(series), 0, p > KERNEL_CHANNELS
    return flops, 8 * (n_lags + 1) * p * p, 8 * buffer_size(series), p > KERNEL_CHANNELS


def lagged_moments(
    Series series not None, bint lagged, bint single, int n_parts, int n_threads,
    bint transform=True,
):
    """Return (shift, unit, row_sums, sums, products) of z = (y - shift) / unit.

    `sums` and `products` are over the windows [z_k, ..., z_(k-order)], or with `lagged` off over
    their newest rows alone; only then may `single` multiply in float32. `row_sums` is over all
    rows. `transform` allows that of spectral_lags.pyx. Returns None if a value is not finite.
    """
    cdef Accumulation job = Accumulation(min(n_parts, series.n_tiles), n_threads)
    cdef Py_ssize_t j, attempt, p = series.n_channels
    cdef double level = 0, squares = 0
    job.series, job.stage = series, b"moments"
    job.n_lags, job.single = series.order if lagged else 0, single and not lagged
    job.is_spectral = lagged and transform and suits_transform(series)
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
