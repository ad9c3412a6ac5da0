"""The loops that apply a fitted model to rows.

`project` goes from the channels to the latent series, `predict_latent` and `run_forward` apply the
latent VAR, and `expand` goes back to the channels.
"""

import numpy as np

from libc.math cimport NAN, isfinite, isinf, isnan
from libc.string cimport memcpy

from predvar._core cimport linalg, skinny
from predvar._core.parallel cimport Job
from predvar._core.series cimport (
    Series, Tile, cells, is_plain_float, oriented, outer_step, read_cell, runs_down_columns,
    stage_rows,
)
from predvar._core.skinny cimport CACHED_CELLS, KERNEL_ROWS
from predvar._core.workspace cimport Matrix, at, matrix, row_block, view


# The flag of a row: all its cells are finite, or some are NaN, or some are infinite.
cpdef enum:
    CLEAN, GAP, INFINITE


cdef Py_ssize_t block_rows(Py_ssize_t n_columns) noexcept nogil:
    """Return how many rows of this width stay in the cache, as a multiple of KERNEL_ROWS."""
    return KERNEL_ROWS * max(1, CACHED_CELLS // KERNEL_ROWS // max(n_columns, 1))


# A thread's own memory.
cdef struct Scratch:
    Matrix rows  # staged
    Matrix few  # their products with the weights, a row for each weight
    Matrix unused_sums  # Staging always sums the rows, but nothing here needs that.


cdef class Projection(Job):
    """The job of `project`. Each item is a tile of rows."""

    cdef Series series
    cdef Matrix mean, gain, weights, offsets, triangle, left, right, out
    cdef double* norms
    cdef unsigned char* flags
    cdef Py_ssize_t height
    cdef bint in_place
    cdef Scratch* scratches

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Tile* tile = &self.series.tiles[item]
        cdef Scratch* scratch = &self.scratches[thread]
        cdef Py_ssize_t row = 0
        cdef Py_ssize_t p = self.mean.columns
        cdef Py_ssize_t top = item * self.series.tile_rows
        cdef Py_ssize_t count
        cdef bint transposed = runs_down_columns(tile)
        cdef Matrix rows
        if self.in_place and is_plain_float(tile, transposed):
            rows = oriented(<double*>tile.source.data, tile.n_windows, p, transposed)
            rows.step = outer_step(tile, transposed)
            self.project(tile, 0, top, rows, raw=True, scratch=scratch)
            return
        while row < tile.n_windows:
            count = min(self.height, tile.n_windows - row)
            rows = oriented(scratch.rows.data, count, p, transposed)
            stage_rows(
                tile, row, self.mean.data, self.gain.data, rows, transposed,
                scratch.unused_sums.data,
            )
            self.project(tile, row, top + row, rows, raw=False, scratch=scratch)
            if self.norms != NULL:
                self.squared_norms(rows, transposed, scratch, self.norms + top + row)
            row += count

    cdef void project(
        self, const Tile* tile, Py_ssize_t first, Py_ssize_t top, Matrix rows, bint raw,
        Scratch* scratch,
    ) noexcept nogil:
        """Write the products and the flags of `rows`, from the row `top` of the results on.

        They are the tile's rows from `first` on: uncentred if `raw`, and otherwise staged.
        """
        cdef bint transposed = runs_down_columns(tile)
        cdef bint single = raw and tile.source.size == 4
        cdef Py_ssize_t k = self.weights.rows
        cdef Py_ssize_t n = rows.columns if transposed else rows.rows
        cdef Py_ssize_t i, c
        cdef Matrix few = matrix(scratch.few.data, k, n)
        for c in range(k):
            linalg.fill(row_block(few, c, 1), -self.offsets.data[c] if raw else 0)
        if transposed:
            skinny.add_combinations(self.weights, rows, few, single)
        else:
            skinny.add_dots(self.weights, rows, few, single)
        linalg.transpose(row_block(few, 0, self.out.columns), row_block(self.out, top, n))
        # A cell that is not finite spoils its row's products, so only such rows are searched.
        for i in range(n):
            if not isfinite(few.data[i]):
                self.flags[top + i] = flag_of_row(&tile.source, first + i, self.mean.columns)
                if self.flags[top + i] != CLEAN:
                    linalg.fill(row_block(self.out, top + i, 1), NAN)

    cdef void squared_norms(
        self, Matrix rows, bint transposed, Scratch* scratch, double* norms
    ) noexcept nogil:
        """Put |w - right.T @ left @ w|^2 of each row in `norms`, which is 0. Destroys the rows."""
        cdef Py_ssize_t n = rows.columns if transposed else rows.rows
        cdef Py_ssize_t i, j
        cdef Matrix few = matrix(scratch.few.data, self.left.rows, n)
        if self.triangle.rows:
            linalg.multiply_lower(self.triangle, rows, transposed)
        # few = left @ w, and w -= right.T @ few
        if few.rows and transposed:
            linalg.multiply(self.left, rows, few)
            linalg.multiply_tn(self.right, few, rows, alpha=-1, beta=1)
        elif few.rows:
            linalg.multiply_nt(self.left, rows, few)
            linalg.multiply_tn(few, self.right, rows, alpha=-1, beta=1)
        for i in range(rows.rows):
            if transposed:
                for j in range(n):
                    norms[j] += at(rows, i, j)[0] * at(rows, i, j)[0]
            else:
                norms[i] = linalg.inner(row_block(rows, i, 1), row_block(rows, i, 1))


cdef unsigned char flag_of_row(const cells* source, Py_ssize_t row, Py_ssize_t p) noexcept nogil:
    """Return CLEAN, GAP or INFINITE for one row of p cells."""
    cdef unsigned char worst = CLEAN
    cdef Py_ssize_t j
    cdef double value
    for j in range(p):
        value = read_cell(source, row, j)
        if isinf(value):
            return INFINITE
        if isnan(value):
            worst = GAP
    return worst


def project(values, mean, gain, weights, norm, bint in_place, int n_parts, int n_threads):
    """Return the products (n, k), the flags (n,) and the squared norms (n,) of the rows `values`.

    With z = (y - mean) * gain, a row's products are weights @ z, or NaN if it is not CLEAN. The
    norms are None unless `norm` = (triangle, left, right) is given. They are |w - right.T @ left @
    w|^2, where w = triangle @ z for a lower triangle, and w = z for an empty one.

    With `in_place` the gain must be 1. Float arrays are then read without a copy, and the mean is
    taken off the result.
    """
    cdef Py_ssize_t n = len(values)
    cdef Py_ssize_t k = len(weights)
    cdef Py_ssize_t p = values.shape[1]
    cdef Py_ssize_t index
    out = np.empty((n, k))
    flags = np.zeros(n, np.uint8)
    norms = None if norm is None else np.zeros(n)
    if n == 0:
        return out, flags, norms
    cdef Series series = Series([values], 0)
    cdef Projection job = Projection(min(n_parts, series.n_tiles), n_threads)
    cdef unsigned char[::1] flag_view = flags
    if k == 0:  # One weight of 0 still shows the cells that are not finite.
        weights = np.zeros((1, p))
    job.series = series
    job.mean = view(mean)
    job.gain = view(gain)
    job.weights = view(weights)
    job.out = view(out)
    job.flags = &flag_view[0]
    job.height = block_rows(p)
    job.in_place = in_place
    fits = job.mean.columns == job.gain.columns == job.weights.columns == p
    if norm is not None:
        triangle, left, right = norm
        job.triangle = view(triangle)
        job.left = view(left)
        job.right = view(right)
        job.norms = view(norms).data
        job.in_place = False
        # BLAS packs its matrix anew for each block, which only many rows repay.
        job.height = max(job.height, job.triangle.rows, job.left.rows)
        fits &= triangle.shape in ((0, 0), (p, p))
        fits &= left.shape == right.shape == (job.left.rows, p)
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
    """The job of `expand`. Each item is a block of rows that stays in the cache."""
    cdef Matrix latent, loadings, mean, out

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Py_ssize_t p = self.out.columns
        cdef Py_ssize_t top = item * block_rows(p)
        cdef Py_ssize_t i
        cdef Py_ssize_t n = min(block_rows(p), self.out.rows - top)
        for i in range(top, top + n):
            memcpy(self.out.data + i * p, self.mean.data, p * sizeof(double))
        skinny.add_combinations(
            row_block(self.latent, top, n), self.loadings, row_block(self.out, top, n)
        )


def expand(latent, loadings, mean, int n_parts, int n_threads):
    """Return mean + latent @ loadings (n, p), for `latent` (n, l) and `loadings` (l, p)."""
    if loadings.shape != (latent.shape[1], len(mean)):
        raise ValueError("The loadings do not match the series.")
    out = np.empty((len(latent), len(mean)))
    cdef Expansion job = Expansion(n_parts, n_threads)
    job.latent = view(latent)
    job.loadings = view(loadings)
    job.mean = view(mean)
    job.out = view(out)
    cdef Py_ssize_t height = block_rows(job.out.columns)
    with nogil:
        job.run((job.out.rows + height - 1) // height)
    return out


cdef Py_ssize_t order_of(Matrix series, Matrix taps) except -1:
    """Return the order s of the stacked coefficients `taps` (s l, l) of a series (n, l)."""
    if taps.columns != series.columns or taps.rows % max(taps.columns, 1):
        raise ValueError("The coefficients do not match the series.")
    return taps.rows // max(taps.columns, 1)


def predict_latent(latent, taps, const unsigned char[::1] flags, const Py_ssize_t[::1] breaks):
    """Return the one-step predictions [v_(k-s), ..., v_(k-1)] @ taps, of shape (n, l).

    A row is NaN unless the s rows before it are CLEAN and in its own run. `breaks` lists the rows
    at which a new run begins, in ascending order.
    """
    out = np.zeros(latent.shape)
    cdef Matrix series = view(latent)
    cdef Matrix stacked = view(taps)
    cdef Matrix result = view(out)
    cdef Matrix windows
    cdef Py_ssize_t n_known = 0
    cdef Py_ssize_t n_breaks_passed = 0
    cdef Py_ssize_t s = order_of(series, stacked)
    cdef Py_ssize_t row, count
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
            while n_breaks_passed < breaks.shape[0] and breaks[n_breaks_passed] <= row:
                n_known = 0
                n_breaks_passed += 1
            if n_known < s:
                linalg.fill(row_block(result, row, 1), NAN)
            n_known = n_known + 1 if flags[row] == CLEAN else 0
    return out


def run_forward(series, taps):
    """Run the VAR in place. The first s rows are its past, and the others hold its innovations."""
    cdef Matrix rows = view(series)
    cdef Matrix stacked = view(taps)
    cdef Py_ssize_t s = order_of(rows, stacked)
    cdef Py_ssize_t row
    with nogil:
        for row in range(s, rows.rows):
            skinny.add_combinations(
                matrix(rows.data + (row - s) * rows.step, 1, stacked.rows), stacked,
                row_block(rows, row, 1),
            )
