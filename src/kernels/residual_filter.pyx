"""The one-step filter: one pass over the rows, the latent recursion, and the way back."""

import numpy as np

from libc.math cimport NAN, isfinite, isinf
from libc.string cimport memcpy
from scipy.linalg cimport cython_blas as blas

from predvar._core cimport linalg, skinny
from predvar._core.parallel cimport Job
from predvar._core.series cimport Series, Tile, cells, runs_down_columns, stage_rows
from predvar._core.skinny cimport CACHED_CELLS, KERNEL_ROWS
from predvar._core.workspace cimport Matrix, at, matrix, row_block, view


cdef extern from "staging.h" nogil:
    double read_cell(const cells* source, Py_ssize_t row, Py_ssize_t column)


cpdef enum:
    CLEAN, GAP, INFINITE


cdef Py_ssize_t block_rows(Py_ssize_t n_columns) noexcept nogil:
    return KERNEL_ROWS * max(1, CACHED_CELLS // KERNEL_ROWS // max(n_columns, 1))


cdef struct Scratch:
    Matrix rows, few, unused_sums


cdef class Projection(Job):
    """Gives weights @ z for each row z = (y - mean) * gain, and if asked |w - right' left w|^2.

    w is z, or triangle @ z for a lower triangle. A cell that is not finite spoils its row's
    products, so only such rows are searched. With `in_place` the gain must be 1: float arrays are
    then read as they are, and the mean is taken off the result.
    """

    cdef Series series
    cdef Matrix mean, gain, weights, offsets, triangle, left, right, out
    cdef double* norms
    cdef unsigned char* flags
    cdef Py_ssize_t height
    cdef bint in_place
    cdef Scratch* scratches

    cdef bint can_read(self, const Tile* tile, Matrix* rows) noexcept nogil:
        """Point `rows` at the tile, or at its transpose, if the kernels can read it there."""
        cdef Py_ssize_t size = tile.source.size, n = tile.n_windows, p = self.mean.columns
        cdef bint transposed = runs_down_columns(tile)
        cdef Py_ssize_t near = tile.source.row_step if transposed else tile.source.column_step
        cdef Py_ssize_t far = tile.source.column_step if transposed else tile.source.row_step
        rows[0] = matrix(<double*>tile.source.data, p if transposed else n, n if transposed else p)
        rows.step = far // size
        return (
            tile.source.kind == b"f" and not tile.source.swapped and near == size
            and far % size == 0 and <size_t>tile.source.data % size == 0
        )

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Tile* tile = &self.series.tiles[item]
        cdef Scratch* scratch = &self.scratches[thread]
        cdef Py_ssize_t count, row = 0, p = self.mean.columns, top = item * self.series.tile_rows
        cdef bint transposed = runs_down_columns(tile)
        cdef Matrix rows
        if self.in_place and self.can_read(tile, &rows):
            self.project(tile, 0, top, rows, True, scratch)
            return
        while row < tile.n_windows:
            count = min(self.height, tile.n_windows - row)
            rows = matrix(scratch.rows.data, p if transposed else count, count if transposed else p)
            stage_rows(
                tile, row, self.mean.data, self.gain.data, rows, transposed,
                scratch.unused_sums.data,
            )
            self.project(tile, row, top + row, rows, False, scratch)
            if self.norms != NULL:
                self.measure(rows, transposed, scratch, self.norms + top + row)
            row += count

    cdef void project(
        self, const Tile* tile, Py_ssize_t first, Py_ssize_t top, Matrix rows, bint raw,
        Scratch* scratch,
    ) noexcept nogil:
        cdef bint transposed = runs_down_columns(tile), single = raw and tile.source.size == 4
        cdef Py_ssize_t i, c, k = self.weights.rows, n = rows.columns if transposed else rows.rows
        cdef Matrix few = matrix(scratch.few.data, k, n)
        for c in range(k):
            linalg.fill(row_block(few, c, 1), -self.offsets.data[c] if raw else 0)
        if transposed:
            skinny.add_combinations(self.weights, rows, few, single)
        else:
            skinny.add_dots(self.weights, rows, few, single)
        linalg.transpose(row_block(few, 0, self.out.columns), row_block(self.out, top, n))
        for i in range(n):
            if not isfinite(few.data[i]):
                self.flags[top + i] = worst_cell(&tile.source, first + i, self.mean.columns)
                if self.flags[top + i] != CLEAN:
                    linalg.fill(row_block(self.out, top + i, 1), NAN)

    cdef void measure(
        self, Matrix rows, bint transposed, Scratch* scratch, double* norms
    ) noexcept nogil:
        cdef Py_ssize_t i, j, n = rows.columns if transposed else rows.rows
        cdef Matrix few = matrix(scratch.few.data, self.left.rows, n)
        if self.triangle.rows:
            multiply_lower(self.triangle, rows, transposed)
        if few.rows and transposed:
            linalg.multiply(self.left, rows, few)
            linalg.multiply_tn(self.right, few, rows, -1, 1)
        elif few.rows:
            linalg.multiply_nt(self.left, rows, few)
            linalg.multiply_tn(few, self.right, rows, -1, 1)
        for i in range(rows.rows):
            if transposed:
                for j in range(n):
                    norms[j] += at(rows, i, j)[0] * at(rows, i, j)[0]
            else:
                norms[i] = linalg.inner(row_block(rows, i, 1), row_block(rows, i, 1))


cdef unsigned char worst_cell(const cells* source, Py_ssize_t row, Py_ssize_t p) noexcept nogil:
    cdef unsigned char worst = CLEAN
    cdef Py_ssize_t j
    cdef double value
    for j in range(p):
        value = read_cell(source, row, j)
        if isinf(value):
            return INFINITE
        if value != value:
            worst = GAP
    return worst


cdef void multiply_lower(Matrix lower, Matrix rows, bint transposed) noexcept nogil:
    """rows = lower @ rows if transposed, else rows @ lower.T"""
    cdef int m = <int>rows.columns, n = <int>rows.rows, lda = <int>lower.step, ldb = <int>rows.step
    cdef double one = 1
    blas.dtrmm(
        <char*>b"R" if transposed else <char*>b"L", b"U",
        <char*>b"N" if transposed else <char*>b"T", b"N",
        &m, &n, &one, lower.data, &lda, rows.data, &ldb,
    )


def project(values, mean, gain, weights, norm, bint in_place, int n_parts, int n_threads):
    """Return (n, k) products, (n,) flags and, given norm = (triangle, left, right), (n,) norms."""
    cdef Py_ssize_t index, n = len(values), k = len(weights), p = values.shape[1]
    out, flags = np.empty((n, k)), np.zeros(n, np.uint8)
    norms = None if norm is None else np.zeros(n)
    if n == 0:
        return out, flags, norms
    cdef Series series = Series([values], 0)
    cdef Projection job = Projection(min(n_parts, series.n_tiles), n_threads)
    cdef unsigned char[::1] flag_view = flags
    weights = weights if k else np.zeros((1, p))  # so that bad cells still show
    job.series, job.mean, job.gain, job.weights = series, view(mean), view(gain), view(weights)
    job.out, job.flags, job.height, job.in_place = view(out), &flag_view[0], block_rows(p), in_place
    fits = job.mean.columns == job.gain.columns == job.weights.columns == p
    if norm is not None:
        job.triangle, job.left, job.right = view(norm[0]), view(norm[1]), view(norm[2])
        job.norms, job.in_place = view(norms).data, False
        # BLAS packs its matrix anew for each block, which only many rows repay.
        job.height = max(job.height, job.triangle.rows, job.left.rows)
        fits &= norm[0].shape in ((0, 0), (p, p))
        fits &= norm[1].shape == norm[2].shape == (job.left.rows, p)
    if not fits:
        raise ValueError("The model does not match the series.")
    job.height = min(job.height, series.tile_rows)
    job.work.new(&job.offsets, 1, job.weights.rows)
    skinny.dots(job.mean, job.weights, job.offsets)
    job.scratches = <Scratch*>job.work.take(job.n_threads * sizeof(Scratch))
    for index in range(job.n_threads):
        job.work.new(&job.scratches[index].rows, job.height, p)
        job.work.new(&job.scratches[index].few, max(k, job.left.rows, 1), series.tile_rows)
        job.work.new(&job.scratches[index].unused_sums, 1, p)
        linalg.fill(job.scratches[index].unused_sums, 0)
    with nogil:
        job.run(series.n_tiles)
    return out, flags, norms


cdef class Expansion(Job):
    cdef Matrix latent, loadings, mean, out

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Py_ssize_t i, p = self.out.columns, top = item * block_rows(p)
        cdef Py_ssize_t n = min(block_rows(p), self.out.rows - top)
        for i in range(top, top + n):
            memcpy(self.out.data + i * p, self.mean.data, p * sizeof(double))
        skinny.add_combinations(
            row_block(self.latent, top, n), self.loadings, row_block(self.out, top, n)
        )


def expand(latent, loadings, mean, int n_parts, int n_threads):
    """Return mean + latent @ loadings."""
    if loadings.shape != (latent.shape[1], len(mean)):
        raise ValueError("The loadings do not match the series.")
    out = np.empty((len(latent), len(mean)))
    cdef Expansion job = Expansion(n_parts, n_threads)
    job.latent, job.loadings = view(latent), view(loadings)
    job.mean, job.out = view(mean), view(out)
    cdef Py_ssize_t height = block_rows(job.out.columns)
    with nogil:
        job.run((job.out.rows + height - 1) // height)
    return out


cdef Py_ssize_t order_of(Matrix series, Matrix taps) except -1:
    if taps.columns != series.columns or taps.rows % max(taps.columns, 1):
        raise ValueError("The coefficients do not match the series.")
    return taps.rows // max(taps.columns, 1)


def predict_latent(latent, taps, const unsigned char[::1] flags, const Py_ssize_t[::1] breaks):
    """Return [v_(k-s), ..., v_(k-1)] @ taps; NaN where a flag or a break lies in that past."""
    out = np.zeros(latent.shape)
    cdef Matrix series = view(latent), stacked = view(taps), result = view(out), windows
    cdef Py_ssize_t row, count, known = 0, passed = 0, s = order_of(series, stacked)
    if len(flags) != series.rows:
        raise ValueError("The flags do not match the series.")
    with nogil:
        for row in range(series.rows):
            if row >= s and (row - s) % KERNEL_ROWS == 0:
                count = min(<Py_ssize_t>KERNEL_ROWS, series.rows - row)
                # The windows overlap in memory, which the kernels allow and BLAS does not.
                windows = row_block(series, row - s, count)
                windows.columns = stacked.rows
                skinny.add_combinations(windows, stacked, row_block(result, row, count))
            while passed < breaks.shape[0] and breaks[passed] <= row:
                known, passed = 0, passed + 1
            if known < s:
                linalg.fill(row_block(result, row, 1), NAN)
            known = known + 1 if flags[row] == CLEAN else 0
    return out


def run_forward(series, taps):
    """Run the recursion in place: the first s rows are its past, and the rest hold its shocks."""
    cdef Matrix rows = view(series), stacked = view(taps)
    cdef Py_ssize_t row, s = order_of(rows, stacked)
    with nogil:
        for row in range(s, rows.rows):
            skinny.add_combinations(
                matrix(rows.data + (row - s) * rows.step, 1, stacked.rows), stacked,
                row_block(rows, row, 1),
            )
