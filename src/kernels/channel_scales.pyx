"""Each channel's weighted mean and standard deviation, with bands of channels shared by threads."""

import numpy as np

from libc.math cimport fabs, isfinite, sqrt

from predvar._core cimport linalg, skinny
from predvar._core.parallel cimport Job
from predvar._core.series cimport Series, Tile, band_of, oriented, runs_down_columns, stage_rows
from predvar._core.skinny cimport KERNEL_ROWS
from predvar._core.workspace cimport Matrix, at, block, column_block, matrix, row_block, view

# A sum of squares above this, or below its reciprocal, has lost digits and is taken again.
cdef double SAFE_SQUARES = 1e280


cdef enum:  # the rows of a thread's scratch
    SHIFT, GAIN, SUMS, SQUARES, UNUSED, STAGED


cdef class Scaling(Job):
    """The job of `mean_and_spread`. Each item is a band of `band` channels."""
    cdef Series series
    cdef Py_ssize_t band
    cdef Matrix weights  # (1, rows); no columns if all rows count alike
    cdef double total_weight
    cdef Matrix mean, spread, scratches

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Py_ssize_t left = item * self.band
        cdef Py_ssize_t j
        cdef Py_ssize_t width = min(self.band, self.series.n_channels - left)
        cdef Matrix scratch = matrix(at(self.scratches, thread, 0), STAGED + KERNEL_ROWS, width)
        cdef Tile newest = band_of(&self.series.tiles[self.series.n_tiles - 1], left)
        cdef double* shift = at(scratch, SHIFT, 0)
        cdef double* gain = at(scratch, GAIN, 0)
        cdef double* sums = at(scratch, SUMS, 0)
        cdef double* squares = at(scratch, SQUARES, 0)
        cdef double offset, variance
        cdef bint is_extreme = False

        # The shift is the newest row. Sums about it do not cancel, however far from 0 a channel
        # lies. `sums` is all zeros here, and so serves to stage that row unshifted.
        linalg.fill(row_block(scratch, 0, STAGED), 0)
        linalg.fill(row_block(scratch, GAIN, 1), 1)
        stage_rows(
            &newest,
            newest.n_windows - 1,
            sums,
            gain,
            row_block(scratch, SHIFT, 1),
            transposed=False,
            sums=at(scratch, UNUSED, 0),
        )
        self.sum_band(left, scratch)
        # Where the squares overflowed or vanished, sum again in a unit of the values' own size.
        for j in range(width):
            if sums[j] != 0 and isfinite(1 / sums[j]):
                if not 1 / SAFE_SQUARES < squares[j] < SAFE_SQUARES:
                    gain[j] = 1 / fabs(sums[j])
                    is_extreme = True
        if is_extreme:
            self.sum_band(left, scratch)
        for j in range(width):
            offset = sums[j] / self.total_weight
            variance = squares[j] / self.total_weight - offset * offset
            self.mean.data[left + j] = shift[j] + offset / gain[j]
            self.spread.data[left + j] = 0 if variance < 0 else sqrt(variance) / gain[j]

    cdef void sum_band(self, Py_ssize_t left, Matrix scratch) noexcept nogil:
        """Fill the scratch's SUMS and SQUARES, for the band that begins at the channel `left`."""
        cdef Py_ssize_t top = 0
        cdef Py_ssize_t index
        cdef Tile tile
        linalg.fill(row_block(scratch, SUMS, 2), 0)
        for index in range(self.series.n_tiles):
            tile = band_of(&self.series.tiles[index], left)
            if self.weights.columns:
                add_weighted(&tile, column_block(self.weights, top, tile.n_windows), scratch)
            else:
                add_plain(&tile, scratch)
            top += tile.n_windows


cdef void add_plain(const Tile* tile, Matrix scratch) noexcept nogil:
    """Add a tile's values and their squares to the scratch's SUMS and SQUARES.

    Staging computes both sums. The staged values are not needed, so all go to the same row.
    """
    cdef bint transposed = runs_down_columns(tile)
    cdef double* buffer = at(scratch, STAGED, 0)
    cdef Matrix unused = oriented(buffer, tile.n_windows, scratch.columns, transposed)
    unused.step = 0
    stage_rows(
        tile, 0, at(scratch, SHIFT, 0), at(scratch, GAIN, 0), unused, transposed,
        at(scratch, SUMS, 0), at(scratch, SQUARES, 0),
    )


cdef void add_weighted(const Tile* tile, Matrix weights, Matrix scratch) noexcept nogil:
    """Add weights @ rows to the scratch's SUMS, and weights @ rows**2 to its SQUARES."""
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t j, count
    cdef Matrix rows, shares
    while first < tile.n_windows:
        count = min(<Py_ssize_t>KERNEL_ROWS, tile.n_windows - first)
        rows = row_block(scratch, STAGED, count)
        shares = block(weights, 0, first, 1, count)
        stage_rows(
            tile,
            first,
            at(scratch, SHIFT, 0),
            at(scratch, GAIN, 0),
            rows,
            transposed=False,
            sums=at(scratch, UNUSED, 0),
        )
        skinny.add_combinations(shares, rows, row_block(scratch, SUMS, 1))
        for j in range(count * rows.columns):
            rows.data[j] *= rows.data[j]
        skinny.add_combinations(shares, rows, row_block(scratch, SQUARES, 1))
        first += count


def mean_and_spread(
    Series series not None, weights, Py_ssize_t band, int n_parts, int n_threads, bytes stage
):
    """Return the mean (p,) and the standard deviation (p,) of the rows of a series of order 0.

    `weights` has one entry for each row, or is None. A channel with a cell that is not finite gets
    a result that is not finite. `stage` names the work in progress reports.
    """
    cdef Py_ssize_t p = series.n_channels
    if series.order or band < 1 or not (weights is None or len(weights) == series.n_windows):
        raise ValueError("The weights do not match the series.")
    cdef Py_ssize_t n_bands = (p - 1) // band + 1
    cdef Scaling job = Scaling(min(n_parts, n_bands), n_threads)
    mean = np.empty(p)
    spread = np.empty(p)
    job.series = series
    job.stage = stage
    job.band = min(band, p)
    job.mean = view(mean)
    job.spread = view(spread)
    job.weights = matrix(NULL, 0, 0) if weights is None else view(weights)
    job.total_weight = series.n_windows if weights is None else weights.sum()
    with nogil:
        job.work.new(
            &job.scratches, job.n_threads, (STAGED + KERNEL_ROWS) * job.band + series.tile_rows
        )
        job.run(n_bands)
    return mean, spread
