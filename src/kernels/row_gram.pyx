"""The Gram matrix of the standardised rows, factored: wide data in as many coordinates as rows."""

import numpy as np

from predvar._core cimport linalg
from predvar._core.parallel cimport Job
from predvar._core.series cimport Series, Tile, runs_down_columns, stage_rows
from predvar._core.workspace cimport Matrix, at, block, column_block, matrix, row_block, view

cdef Py_ssize_t BAND = 384  # channels at a time: long enough for BLAS, and still in the cache


cdef class RowGram(Job):
    cdef Series series
    cdef Matrix mean, gain, buffers
    cdef Matrix grams  # one below the other, for each part

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Py_ssize_t index, top = 0, n = self.series.n_windows, left = item * BAND
        cdef Py_ssize_t width = min(BAND, self.series.n_channels - left)
        cdef Tile tile = self.series.tiles[0]
        cdef bint turned = runs_down_columns(&tile)
        cdef Matrix sums = block(self.buffers, thread, n * BAND, 1, BAND), piece
        cdef Matrix band = matrix(
            at(self.buffers, thread, 0), width if turned else n, n if turned else width
        )
        linalg.fill(sums, 0)
        for index in range(self.series.n_tiles):
            tile = self.series.tiles[index]
            tile.source.data += left * tile.source.column_step
            if turned:
                piece = column_block(band, top, tile.n_windows)
            else:
                piece = row_block(band, top, tile.n_windows)
            stage_rows(
                &tile, 0, at(self.mean, 0, left), at(self.gain, 0, left), piece, turned, sums.data
            )
            top += tile.n_windows
        linalg.add_gram_upper(band, turned, row_block(self.grams, part * n, n))


def row_space(Series series not None, mean, gain, double tolerance, int n_parts, int n_threads):
    """Return L (rows, rank) and its pivot rows, where L L' = Z Z' for Z = (y - mean) * gain.

    L[pivots] is lower triangular. A row adds to the rank if its squared distance from the span of
    the others is above the tolerance.
    """
    cdef Py_ssize_t i, rank, n = series.n_windows, n_bands = (series.n_channels - 1) // BAND + 1
    cdef RowGram job = RowGram(min(n_parts, n_bands), n_threads)
    job.series, job.mean, job.gain, job.stage = series, view(mean), view(gain), b"row space"
    if series.order or not job.mean.columns == job.gain.columns == series.n_channels:
        raise ValueError("The mean and the gain do not match the series.")
    cdef Matrix gram, scores
    cdef int* order = <int*>job.work.take(n * sizeof(int))
    with nogil:
        job.work.new(&job.grams, job.n_parts * n, n)
        job.work.new(&job.buffers, job.n_threads, (n + 1) * BAND)
        linalg.fill(job.grams, 0)
        job.run(n_bands)
        gram = row_block(job.grams, 0, n)
        for i in range(1, job.n_parts):
            linalg.add(1, row_block(job.grams, i * n, n), gram)
        linalg.mirror_upper(gram, n)
        rank = linalg.pivoted_cholesky(gram, order, tolerance, job.work)
    result = np.zeros((n, rank))
    scores = view(result)
    for i in range(n):
        linalg.copy(
            block(gram, i, 0, 1, min(i + 1, rank)), block(scores, order[i], 0, 1, min(i + 1, rank))
        )
    return result, np.array([order[i] for i in range(rank)], dtype=np.intp)
