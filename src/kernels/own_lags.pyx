"""The products of each standardised channel with its own lags, over weighted windows.

They give each channel's own AR model, whose residual variance is the noise that a fit can shrink
towards.
"""

import numpy as np

from predvar._core cimport linalg
from predvar._core.parallel cimport Job
from predvar._core.series cimport Series, Tile, band_of, stage_rows
from predvar._core.skinny cimport KERNEL_ROWS
from predvar._core.workspace cimport Matrix, at, matrix, row_block, view


cdef extern from "staging.h" nogil:
    void add_own_lags(
        const double* rows, Py_ssize_t count, Py_ssize_t width, double weight, double* sums
    )


cpdef enum:
    # This order is enough for a smooth series or an oscillation. `add_own_lags` assumes it too.
    OWN_ORDER = 3

cdef enum:
    N_LAGS = OWN_ORDER + 1
    BAND = 504  # channels at a time; a power of two would put all rows on the same cache sets
    # The rows of a thread's scratch:
    COMMON = 0  # sums of z_u z_(u-lag) that count alike in every entry of that lag
    OWN = N_LAGS  # the other sums, of each entry (i, j)
    UNUSED = OWN + N_LAGS * N_LAGS
    STAGED = UNUSED + 1  # OWN_ORDER rows of history, and then the rows in hand


cdef class OwnLags(Job):
    """The job of `own_lag_products`. Each item is a band of channels.

    Entry (i, i + lag) is the sum over the rows u of weights[u + i] z_u z_(u-lag).
    """

    cdef Series series
    cdef Py_ssize_t n_history
    cdef Matrix mean, gain, weights, result, scratches

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Py_ssize_t left = item * BAND
        cdef Py_ssize_t index, first, count, row, n_skipped
        cdef Py_ssize_t width = min(<Py_ssize_t>BAND, self.series.n_channels - left)
        cdef Py_ssize_t position = -self.n_history
        cdef Matrix scratch = matrix(
            at(self.scratches, thread, 0), STAGED + OWN_ORDER + KERNEL_ROWS, width
        )
        cdef Tile tile
        linalg.fill(scratch, 0)
        for index in range(self.series.n_tiles):
            tile = band_of(&self.series.tiles[index], left)
            first = 0
            while first < tile.n_windows:
                count = min(<Py_ssize_t>KERNEL_ROWS, tile.n_windows - first)
                stage_rows(
                    &tile,
                    first,
                    at(self.mean, 0, left),
                    at(self.gain, 0, left),
                    row_block(scratch, STAGED + OWN_ORDER, count),
                    transposed=False,
                    sums=at(scratch, UNUSED, 0),
                )
                n_skipped = min(max(-position, 0), count)  # These rows are history only.
                add_rows(
                    scratch, STAGED + OWN_ORDER + n_skipped, count - n_skipped,
                    self.weights.data + max(position, 0),
                )
                # The last rows become the history of the next ones.
                for row in range(STAGED, STAGED + OWN_ORDER):
                    linalg.copy(row_block(scratch, row + count, 1), row_block(scratch, row, 1))
                first += count
                position += count
        self.write_band(scratch, left)

    cdef void write_band(self, Matrix scratch, Py_ssize_t left) noexcept nogil:
        """Write a band's results, each of which is a common sum plus the entry's own."""
        cdef Py_ssize_t i, j, channel
        cdef double total
        for i in range(N_LAGS):
            for j in range(i, N_LAGS):
                for channel in range(scratch.columns):
                    total = at(scratch, COMMON + j - i, channel)[0]
                    total += at(scratch, OWN + i * N_LAGS + j, channel)[0]
                    at(self.result, i * N_LAGS + j, left + channel)[0] = total
                    at(self.result, j * N_LAGS + i, left + channel)[0] = total


cdef void add_rows(
    Matrix scratch, Py_ssize_t first, Py_ssize_t count, const double* weights
) noexcept nogil:
    """Add the products of `count` staged rows, from the scratch's row `first` on.

    Where the weights are all equal, as they mostly are, one sum for each lag serves all its
    entries.
    """
    cdef Py_ssize_t row, i, lag
    cdef bint has_equal_weights = True
    if count == 0:
        return
    for row in range(count + OWN_ORDER):
        has_equal_weights &= weights[row] == weights[0]
    if has_equal_weights:
        add_own_lags(
            at(scratch, first, 0), count, scratch.columns, weights[0], at(scratch, COMMON, 0)
        )
        return
    for row in range(count):
        for lag in range(N_LAGS):
            for i in range(N_LAGS - lag):
                add_products(
                    scratch, first + row, lag, weights[row + i], OWN + i * N_LAGS + i + lag
                )


cdef inline void add_products(
    Matrix scratch, Py_ssize_t row, Py_ssize_t lag, double weight, Py_ssize_t target
) noexcept nogil:
    """scratch[target] += weight * scratch[row] * scratch[row - lag]"""
    cdef const double* now = at(scratch, row, 0)
    cdef const double* past = at(scratch, row - lag, 0)
    cdef double* sums = at(scratch, target, 0)
    cdef Py_ssize_t channel
    for channel in range(scratch.columns):
        sums[channel] += weight * now[channel] * past[channel]


def own_lag_products(
    Series series not None, mean, gain, weights, int n_parts, int n_threads, bytes stage
):
    """Return ((OWN_ORDER + 1)^2, p): each channel's sums of z_(k-i) z_(k-j), row by row.

    The series has order 0, and its segments count as one sequence. `weights` are those of the
    windows that end at its last rows, and at the OWN_ORDER rows after them. Earlier rows are
    history only.
    """
    cdef Py_ssize_t p = series.n_channels
    cdef Py_ssize_t n_bands = (p - 1) // BAND + 1
    cdef OwnLags job = OwnLags(min(n_parts, n_bands), n_threads)
    job.n_history = series.n_windows + OWN_ORDER - len(weights)
    if series.order or job.n_history < 0 or not len(mean) == len(gain) == p:
        raise ValueError("The weights, the mean or the gain do not match the series.")
    result = np.empty((N_LAGS * N_LAGS, p))
    job.series = series
    job.stage = stage
    job.mean = view(mean)
    job.gain = view(gain)
    job.weights = view(weights)
    job.result = view(result)
    with nogil:
        job.work.new(&job.scratches, job.n_threads, (STAGED + OWN_ORDER + KERNEL_ROWS) * BAND)
        job.run(n_bands)
    return result
