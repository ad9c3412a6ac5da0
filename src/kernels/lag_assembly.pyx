"""Sums and lagged cross-products of a series, in one pass.

Only the products of each window's newest row with its lags are summed over the data. Block
(i + 1, j + 1) differs from block (i, j) by one row at each end of a segment, which gives the rest.
"""

import numpy as np

from libc.math cimport isfinite, isnan

from predvar._core cimport linalg, skinny
from predvar._core.parallel cimport Job
from predvar._core.series cimport Series, Tile, oriented, runs_down_columns, stage_rows
from predvar._core.spectral_lags cimport spectral_cost, spectral_part_bytes, sum_lags_spectrally
from predvar._core.workspace cimport (
    Matrix, at, block, column_block, matrix, padded, row_block,
    series_matrix, view,
)

# Up to this many channels, our own kernels are faster than BLAS.
cdef Py_ssize_t KERNEL_CHANNELS = 96
# There they run about this many times as fast as the BLAS calls of the block transform.
cdef double KERNEL_SPEEDUP = 1.6
# Sums in float32 are moved to the float64 total after this many tiles.
cdef Py_ssize_t SINGLE_TILES = 4
# One BLAS call takes the ends of this many segments, for data of many short runs.
cdef Py_ssize_t EDGE_BATCH = 128
# A channel whose sampled rows are all 0 gets this unit, so that tiny values still have squares.
cdef double FALLBACK_UNIT = 1e-100
cdef double FALLBACK_UNIT_FLOAT32 = 1e-9


# The sums over one part of the tiles.
cdef struct Part:
    Matrix products  # the lags' blocks, one below the other
    Matrix sums  # of the windows' newest rows
    Matrix unused_sums  # of the tiles' history, which staging sums too
    Matrix squares  # in float64, where the products are in float32
    float* single_products
    Py_ssize_t n_pending  # the tiles in `single_products`
    bint is_cleared


cdef class Accumulation(Job):
    """The job of `lagged_moments`. Each item is a tile of windows."""
    cdef Series series
    cdef Py_ssize_t n_lags
    cdef bint single, is_spectral
    cdef Matrix shift, gain
    cdef Part* parts
    cdef Matrix buffers  # a row for each thread

    cdef void do_item(self, int index, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Part* part = &self.parts[index]
        cdef Tile* tile = &self.series.tiles[item]
        cdef Py_ssize_t p = self.series.n_channels
        cdef Py_ssize_t n = tile.n_windows
        cdef Py_ssize_t s = self.n_lags
        cdef Py_ssize_t lag
        cdef Py_ssize_t first = self.series.order - s
        cdef bint by_kernel = p <= KERNEL_CHANNELS
        cdef bint transposed = by_kernel or runs_down_columns(tile)
        cdef Matrix history, now, past, out, rows
        cdef double* buffer = at(self.buffers, thread, 0)
        # The first touch of memory is slow, so each part's own thread clears it.
        if not part.is_cleared:
            linalg.fill(part.products, 0)
            part.is_cleared = True
        if self.single:
            self.add_single_gram(part, tile, buffer, last)
            return
        if transposed:
            rows = series_matrix(buffer, p, n + s, s)
        else:
            rows = matrix(buffer, n + s, p)
        now = time_slice(rows, s, n, transposed)
        history = time_slice(rows, 0, s, transposed)
        stage_rows(
            tile, first, self.shift.data, self.gain.data, history, transposed,
            part.unused_sums.data,
        )
        stage_rows(
            tile, first + s, self.shift.data, self.gain.data, now, transposed, part.sums.data
        )
        # products[lag] += past.T @ now, where both have a row for each time
        for lag in range(s + 1):
            past = time_slice(rows, s - lag, n, transposed)
            out = row_block(part.products, lag * p, p)
            if by_kernel:
                add_products_by_kernel(past, now, out, lower=lag == 0)
            elif lag == 0:
                linalg.add_gram_upper(now, of_columns=not transposed, out=out)
            elif transposed:
                linalg.multiply_nt(past, now, out, alpha=1, beta=1)
            else:
                linalg.multiply_tn(past, now, out, alpha=1, beta=1)

    cdef void add_single_gram(
        self, Part* part, Tile* tile, double* buffer, bint last
    ) noexcept nogil:
        """Add a tile's Gram matrix to the part's upper triangle, multiplying in float32."""
        cdef Py_ssize_t p = self.series.n_channels
        cdef Py_ssize_t n = tile.n_windows
        cdef Py_ssize_t i, j
        cdef bint transposed = runs_down_columns(tile)
        cdef Matrix rows = oriented(buffer, n, p, transposed)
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
        cdef Py_ssize_t p = self.series.n_channels
        cdef Py_ssize_t mark = self.work.n_blocks
        cdef Py_ssize_t index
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
            part.products = products
            part.sums = sums
            part.n_pending = 0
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
        """Add the first rows of every segment if `heads`, and otherwise subtract the last rows.

        An edge is `order` rows side by side, newest first. It goes to `sums`, and its outer product
        to `products`. Its rows are added to `row_sums` in both cases.
        """
        cdef Py_ssize_t count = 0
        cdef Py_ssize_t mark = self.work.n_blocks
        cdef Py_ssize_t item, lag
        cdef Py_ssize_t p = self.series.n_channels
        cdef Py_ssize_t order = self.series.order
        cdef double sign = 1 if heads else -1
        cdef Tile* tile
        cdef Matrix edges
        cdef Py_ssize_t newest
        cdef bint is_edge
        self.work.new(&edges, min(EDGE_BATCH, self.series.n_segments), order * p)
        for item in range(self.series.n_tiles):
            tile = &self.series.tiles[item]
            is_edge = tile.starts_segment if heads else tile.ends_segment
            if is_edge:
                newest = order - 1 if heads else order - 1 + tile.n_windows
                for lag in range(order):
                    stage_rows(
                        tile,
                        newest - lag,
                        self.shift.data,
                        self.gain.data,
                        block(edges, count, lag * p, 1, p),
                        transposed=False,
                        sums=row_sums.data,
                    )
                linalg.add(sign, block(edges, count, 0, 1, sums.columns), sums)
                count += 1
            if count == edges.rows or (count > 0 and item == self.series.n_tiles - 1):
                # products += sign * edges.T @ edges
                linalg.gram_lower(
                    block(edges, 0, 0, count, sums.columns),
                    of_columns=True,
                    out=products,
                    alpha=sign,
                    beta=1,
                )
                self.work.poll(self.stage, item, self.series.n_tiles)
                count = 0
        self.work.release(mark)
        return 0

    cdef int accumulate(self, Matrix products, Matrix sums, Matrix row_sums) except -1 nogil:
        """Fill the three results of `lagged_moments`. `products` and `sums` must be 0 on entry."""
        cdef Py_ssize_t p = self.series.n_channels
        cdef Py_ssize_t past = self.n_lags * p
        cdef Py_ssize_t i, j
        cdef Matrix later = block(products, p, p, past, past)
        cdef Matrix unused
        self.sum_first_column(column_block(products, 0, p), column_block(sums, 0, p))
        linalg.copy(column_block(sums, 0, p), row_sums)
        self.work.new(&unused, 1, p)
        linalg.fill(unused, 0)
        cdef Matrix later_sums = column_block(sums, p, past)
        self.sum_edges(heads=True, products=later, sums=later_sums, row_sums=row_sums)
        self.sum_edges(heads=False, products=later, sums=later_sums, row_sums=unused)
        # Each later block holds its edges so far. Add the block above and to the left of it.
        for i in range(p, p + past):
            at(sums, 0, i)[0] += at(sums, 0, i - p)[0]
            for j in range(p, i + 1):
                at(products, i, j)[0] += at(products, i - p, j - p)[0]
        if past > 0:
            linalg.mirror_lower(products)
        return 0


cdef inline Matrix time_slice(
    Matrix rows, Py_ssize_t first, Py_ssize_t count, bint transposed
) noexcept nogil:
    """Return `count` times from `first` on: columns if `transposed`, and otherwise rows."""
    return column_block(rows, first, count) if transposed else row_block(rows, first, count)


cdef bint suits_transform(Series series) noexcept nogil:
    """Return whether the transform of spectral_lags.pyx is faster than one product for each lag."""
    cdef double speedup = KERNEL_SPEEDUP if series.n_channels <= KERNEL_CHANNELS else 1
    return speedup * spectral_cost(series) < 2 * series.order + 1


cdef Py_ssize_t buffer_size(Series series) noexcept nogil:
    return series.n_channels * padded(series.tile_rows)


cdef void add_products_by_kernel(Matrix past, Matrix now, Matrix out, bint lower) noexcept nogil:
    """out += past @ now.T, four rows at a time so that they stay in the first-level cache.

    With `lower`, the part above the diagonal is mostly skipped.
    """
    cdef Py_ssize_t top, height, width
    for top in range(0, out.rows, 4):
        height = min(4, out.rows - top)
        width = top + height if lower else out.columns
        skinny.add_dots(
            row_block(past, top, height), row_block(now, 0, width),
            block(out, top, 0, height, width),
        )


def moment_scratch(Series series not None, bint lagged, bint transform):
    """Return the costs of `lagged_moments`: (flops, bytes a part, bytes a thread, uses BLAS)."""
    p = series.n_channels
    n_lags = series.order if lagged else 0
    flops = 1.0 * series.n_windows * p * p * (2 * n_lags + 1)
    uses_blas = p > KERNEL_CHANNELS
    if lagged and transform and suits_transform(series):
        return flops, spectral_part_bytes(series), 0, uses_blas
    return flops, 8 * (n_lags + 1) * p * p, 8 * buffer_size(series), uses_blas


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
    cdef Py_ssize_t p = series.n_channels
    cdef Py_ssize_t j, attempt
    cdef double total = 0
    cdef double squares = 0
    job.series = series
    job.stage = b"moments"
    job.n_lags = series.order if lagged else 0
    job.single = single and not lagged
    job.is_spectral = lagged and transform and suits_transform(series)
    size = (job.n_lags + 1) * p
    shift_array = np.empty(p)
    unit_array = np.empty(p)
    row_sums_array = np.empty(p)
    sums_array = np.empty(size)
    products_array = np.empty((size, size))
    job.shift = view(shift_array)
    cdef Matrix unit = view(unit_array)
    cdef Matrix row_sums = view(row_sums_array)
    cdef Matrix sums = view(sums_array)
    cdef Matrix products = view(products_array)
    cdef double fallback = FALLBACK_UNIT_FLOAT32 if job.single else FALLBACK_UNIT
    with nogil:
        job.work.new(&job.gain, 1, p)
        series.guess_shift_and_unit(job.shift.data, unit.data, fallback)
        # If the guess missed a vast outlier, the squares overflow. A second attempt has wide units.
        for attempt in range(2):
            if attempt > 0:
                series.widen_unit(job.shift.data, unit.data, job.work)
            linalg.fill(products, 0)
            linalg.fill(sums, 0)
            for j in range(p):
                job.gain.data[j] = 1 / unit.data[j]
            job.accumulate(products, sums, row_sums)
            total = 0
            squares = 0
            for j in range(sums.columns):
                total += row_sums.data[j % p]
                squares += at(products, j, j)[0]
            if isfinite(squares) or isnan(total):
                break
    if not isfinite(total + squares):
        return None
    return shift_array, unit_array, row_sums_array, sums_array, products_array
