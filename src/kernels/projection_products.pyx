"""The data route's two passes over the rows (see solvers/routes.pyx).

`project` multiplies the rows by a few weights, and keeps the latent series that results.
`adjoint_product` multiplies a filtered copy of that series by the rows. Threads share out the
tiles.
"""

import numpy as np

from libc.limits cimport INT_MAX

from predvar._core cimport linalg, skinny
from predvar._core.parallel cimport Job
from predvar._core.series cimport (
    Series, Tile, is_plain_float, oriented, outer_step, runs_down_columns, stage_rows,
)
from predvar._core.skinny cimport BLAS_ROWS, CACHED_CELLS, KERNEL_ROWS
from predvar._core.workspace cimport (
    Matrix, Workspace, at, block, column_block, lag_block, matrix, padded, row_block, series_matrix,
    view,
)

# The series of a tile with at most this many rows are not aligned, or they would be mostly padding.
cdef Py_ssize_t ALIGNED_ROWS = 64


cdef class Passes(Job):
    """Covariances of v = weights @ (y - mean) over the windows of a series.

    With `in_place`, float arrays are read as they are and the mean is taken off the result. That
    is faster, and accurate unless the mean dwarfs the spread. While `rough` is set, such arrays of
    float32 are also multiplied in float32, which is good enough for a start.
    """

    def __init__(self, Series series not None, mean, bint in_place, int n_parts, int n_threads):
        cdef Py_ssize_t item
        Job.__init__(self, min(n_parts, series.n_tiles), n_threads)
        self.series = series
        self.mean_array = mean
        self.in_place = in_place
        self.stage = b"passes"
        self.mean = view(mean)
        if self.mean.columns != series.n_channels:
            raise ValueError("The mean does not match the series.")
        self.store = Workspace()
        self.work.new(&self.ones, 1, max(series.n_channels, series.tile_rows))
        linalg.fill(self.ones, 1)
        self.parts = <Part*>self.work.take(self.n_parts * sizeof(Part))
        self.scratches = <Scratch*>self.work.take(self.n_threads * sizeof(Scratch))
        self.starts = <Py_ssize_t*>self.work.take((series.n_tiles + 1) * sizeof(Py_ssize_t))
        self.starts[0] = 0
        for item in range(series.n_tiles):
            self.starts[item + 1] = self.starts[item] + self.length_of(item)

    cdef Py_ssize_t length_of(self, Py_ssize_t item) noexcept nogil:
        """Return the number of cells that one latent variable takes on one tile."""
        cdef Py_ssize_t length = self.series.tiles[item].n_windows + self.series.order
        return padded(length) if length > ALIGNED_ROWS else (length + 7) // 8 * 8

    cdef Matrix latent_of(self, Py_ssize_t item) noexcept nogil:
        """Return the latent series (k, rows) on one tile, with the tile's history."""
        cdef Py_ssize_t k = self.weights.rows
        cdef Py_ssize_t s = self.series.order
        cdef Py_ssize_t length = self.series.tiles[item].n_windows + s
        cdef double* data = at(self.latent, 0, k * self.starts[item])
        if length > ALIGNED_ROWS:
            return series_matrix(data, k, length, s)
        return matrix(data, k, length)

    cdef void multiply_tile(
        self, Part* part, const Tile* tile, Py_ssize_t first, Matrix few
    ) noexcept nogil:
        """Multiply by Y, the tile's centred rows from `first` on.

        A projection sets few = weights @ Y.T, and an adjoint product adds few @ Y to the total.
        """
        cdef Py_ssize_t n = few.columns
        cdef Py_ssize_t p = self.series.n_channels
        cdef Py_ssize_t row, c, count
        cdef bint transposed = runs_down_columns(tile)
        cdef bint single = tile.source.size == 4
        cdef double* start
        cdef Matrix rows, piece
        if self.in_place and is_plain_float(tile, transposed):
            start = <double*>(tile.source.data + first * tile.source.row_step)
            rows = oriented(start, n, p, transposed)
            rows.step = outer_step(tile, transposed)
            if self.is_adjoint:
                self.add_product(part, few, rows, transposed, part.total, single)
                # adjoint_sums += few.sum(axis=1)
                skinny.add_dots(column_block(self.ones, 0, n), few, part.adjoint_sums)
            else:
                for c in range(few.rows):
                    linalg.fill(row_block(few, c, 1), -self.offsets.data[c])
                self.add_product(part, self.weights, rows, not transposed, few, single)
            return
        row = 0
        while row < n:
            count = min(<Py_ssize_t>KERNEL_ROWS, n - row)
            piece = column_block(few, row, count)
            rows = oriented(part.scratch.buffer.data, count, p, transposed)
            stage_rows(
                tile, first + row, self.mean.data, self.ones.data, rows, transposed,
                part.scratch.unused_sums.data,
            )
            if self.is_adjoint:
                self.add_product(part, piece, rows, transposed, part.total, single=False)
            else:
                linalg.fill(piece, 0)
                self.add_product(part, self.weights, rows, not transposed, piece, single=False)
            row += count

    cdef void add_product(
        self, Part* part, Matrix few, Matrix large, bint transposed, Matrix out, bint single
    ) noexcept nogil:
        """out += few @ (large.T if transposed else large). With `single`, `large` is float32."""
        # Our kernels win while their weights, or their sums, stay in the cache.
        cdef Py_ssize_t blas_rows = 2 * BLAS_ROWS if transposed else BLAS_ROWS
        cdef bint is_large = few.rows >= blas_rows and few.rows * large.columns > CACHED_CELLS
        if single and self.rough:
            skinny.add_rough_product(few, large, transposed, out, part.scratch.buffer)
        elif is_large and not single and large.columns <= large.step < INT_MAX:
            if transposed:
                linalg.multiply_nt(few, large, out, alpha=1, beta=1)
            else:
                linalg.multiply(few, large, out, alpha=1, beta=1)
        elif transposed:
            skinny.add_dots(few, large, out, single)
        else:
            skinny.add_combinations(few, large, out, single)

    cdef void project_tile(self, Part* part, Py_ssize_t item) noexcept nogil:
        """Compute one tile's latent series, and add its lagged products to the part's total."""
        cdef Tile* tile = &self.series.tiles[item]
        cdef Py_ssize_t k = self.weights.rows
        cdef Py_ssize_t n = tile.n_windows
        cdef Py_ssize_t s = self.series.order
        cdef Py_ssize_t lag
        cdef Matrix latent = self.latent_of(item)
        self.multiply_tile(part, tile, 0, latent)
        # total(lag, 0) += sum_k v_(k-lag) v_k'
        for lag in range(s + 1):
            skinny.add_dots(
                column_block(latent, s - lag, n), column_block(latent, s, n),
                lag_block(part.total, lag, 0, k),
            )
        # As in lag_assembly.pyx, the other blocks need only the rows at a segment's two ends.
        if tile.starts_segment:
            add_edge(column_block(latent, 0, s), 1, part.scratch.mixed, part.total)
        if tile.ends_segment:
            add_edge(column_block(latent, n, s), -1, part.scratch.mixed, part.total)

    cdef void adjoint_tile(self, Part* part, Py_ssize_t item) noexcept nogil:
        """Add one tile's share of the adjoint product to the part's total."""
        cdef Tile* tile = &self.series.tiles[item]
        cdef Py_ssize_t k = self.weights.rows
        cdef Py_ssize_t n = tile.n_windows
        cdef Py_ssize_t s = self.series.order
        cdef Py_ssize_t lag
        cdef Py_ssize_t width = part.total.rows
        cdef Py_ssize_t n_lags = self.lag_weights.rows // width
        cdef Py_ssize_t n_used
        cdef Matrix latent = self.latent_of(item)
        cdef Matrix mixed = matrix(part.scratch.mixed.data, self.mix.rows, n)
        cdef Matrix adjoint = series_matrix(part.scratch.adjoint.data, width, n + n_lags - 1, 0)
        # mixed_k = mix @ [v_k, ..., v_(k-s)]
        linalg.fill(mixed, 0)
        for lag in range(s + 1):
            n_used = self.n_lagged_mix if lag else mixed.rows
            skinny.add_combinations(
                block(self.mix, 0, lag * k, n_used, k), column_block(latent, s - lag, n),
                row_block(mixed, 0, n_used),
            )
        # adjoint_(k-i) += W_i.T @ mixed_k, for each block W_i of the lag weights
        linalg.fill(adjoint, 0)
        for lag in range(n_lags):
            n_used = self.n_lagged_weights if lag else mixed.rows
            skinny.add_combinations(
                block(self.lag_weights, lag * width, 0, width, n_used), row_block(mixed, 0, n_used),
                column_block(adjoint, n_lags - 1 - lag, n),
            )
        self.multiply_tile(part, tile, s + 1 - n_lags, adjoint)

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        self.parts[part].scratch = &self.scratches[thread]
        if self.is_adjoint:
            self.adjoint_tile(&self.parts[part], item)
        else:
            self.project_tile(&self.parts[part], item)

    cdef int allocate_parts(self, Py_ssize_t rows, Py_ssize_t columns) except -1 nogil:
        """Give every part a total of this shape, and every thread its scratch."""
        cdef Py_ssize_t p = self.series.n_channels
        cdef Py_ssize_t k = self.weights.rows
        cdef Py_ssize_t index
        cdef Py_ssize_t n = self.series.tile_rows
        cdef Py_ssize_t width = rows if self.is_adjoint else k
        cdef Py_ssize_t buffer_size = KERNEL_ROWS * p
        cdef Scratch* scratch
        if self.rough:  # The buffer then also takes the float32 copies of a product's operands.
            buffer_size = max(buffer_size, width * (p + n))
        for index in range(self.n_parts):
            self.work.new(&self.parts[index].total, rows, columns)
            self.work.new(&self.parts[index].adjoint_sums, 1, rows)
            linalg.fill(self.parts[index].total, 0)
            linalg.fill(self.parts[index].adjoint_sums, 0)
        for index in range(self.n_threads):
            scratch = &self.scratches[index]
            self.work.new(&scratch.unused_sums, 1, p)
            linalg.fill(scratch.unused_sums, 0)
            self.work.new(&scratch.buffer, 1, buffer_size)
            if self.is_adjoint:
                self.work.new(&scratch.mixed, self.mix.rows, n)
                self.work.new(&scratch.adjoint, rows, padded(n))
            else:
                self.work.new(&scratch.mixed, 1, rows - k)
        return 0

    cdef int average_over_tiles(self, Matrix out) except -1 nogil:
        """Run the pass, and put the mean over the windows in `out`."""
        cdef Py_ssize_t mark = self.work.n_blocks
        cdef Py_ssize_t index
        cdef double share = 1.0 / self.series.n_windows
        self.allocate_parts(out.rows, out.columns)
        # The two passes run in opposite directions, so each begins with rows that are still cached.
        self.run(self.series.n_tiles, backwards=self.is_adjoint)
        linalg.fill(out, 0)
        for index in range(self.n_parts):
            linalg.add(share, self.parts[index].total, out)
            if self.is_adjoint:
                # out -= share * adjoint_sums.T @ mean
                linalg.multiply_tn(
                    self.parts[index].adjoint_sums, self.mean, out, alpha=-share, beta=1
                )
        self.work.release(mark)
        return 0

    cdef int reserve(self, Matrix weights) except -1 nogil:
        """Make room for the latent series of these weights."""
        cdef Py_ssize_t k = weights.rows
        cdef Py_ssize_t size = k * self.starts[self.series.n_tiles]
        if size > self.latent.columns:
            self.store.release(0)
            self.latent.columns = 0
            self.store.new(&self.offsets, 1, k)
            self.store.new(&self.latent, 1, size)
        self.weights = weights
        self.is_adjoint = False
        return 0

    cdef int project(self, Matrix weights, Matrix gamma) except -1 nogil:
        """Set gamma = cov([v_k, ..., v_(k-s)]), and keep v for `adjoint_product`."""
        cdef Py_ssize_t k = weights.rows
        cdef Py_ssize_t i, j
        self.reserve(weights)
        skinny.dots(self.mean, weights, column_block(self.offsets, 0, k))
        self.average_over_tiles(gamma)
        # Each later block holds its edges so far. Add the block above and to the left of it.
        for i in range(k, gamma.rows):
            for j in range(k, i + 1):
                at(gamma, i, j)[0] += at(gamma, i - k, j - k)[0]
        linalg.mirror_lower(gamma)
        return 0

    cdef int adjoint_product(self, Matrix mix, Matrix lag_weights, Matrix out) except -1 nogil:
        """Set out = sum_i W_i.T @ cov(mix @ [v_k, ..., v_(k-s)], y_(k-i)), as in routes.pyx."""
        cdef Py_ssize_t mark = self.work.n_blocks
        self.mix = mix
        self.is_adjoint = True
        self.n_lagged_mix = n_lagged_rows(mix, self.weights.rows)
        self.n_lagged_weights = n_lagged_rows(lag_weights, out.rows)
        self.work.new(&self.lag_weights, lag_weights.columns, lag_weights.rows)
        linalg.transpose(lag_weights, self.lag_weights)
        self.average_over_tiles(out)
        self.work.release(mark)
        return 0

    def covariances(self, weights, mix, bint rough=False):
        """Return gamma and cov(mix @ [v_k, ..., v_(k-s)], y_k) for weights of shape (k, p)."""
        cdef Matrix rows = view(weights)
        cdef Matrix mix_view = view(mix)
        cdef Matrix eye_view
        size = (self.series.order + 1) * rows.rows
        if rows.columns != self.series.n_channels or mix_view.columns != size or not mix.size:
            raise ValueError("The weights and the mix do not match the series.")
        gamma = np.empty((size, size))
        cross = np.empty((mix_view.rows, rows.columns))
        eye = np.eye(mix_view.rows)
        cdef Matrix gamma_view = view(gamma)
        cdef Matrix cross_view = view(cross)
        eye_view = view(eye)
        self.rough = rough
        with nogil:
            self.project(rows, gamma_view)
            self.adjoint_product(mix_view, eye_view, cross_view)
        return gamma, cross

    def scores(self, weights):
        """Return the covariance of v, and v itself (windows, k), for a series of order 0."""
        cdef Matrix rows = view(weights)
        cdef Py_ssize_t first = 0
        cdef Py_ssize_t k = rows.rows
        cdef Py_ssize_t item
        if rows.columns != self.series.n_channels or self.series.order or not k:
            raise ValueError("The weights do not match the series.")
        gamma = np.empty((k, k))
        latent = np.empty((k, self.series.n_windows))
        cdef Matrix gamma_view = view(gamma)
        cdef Matrix out = view(latent)
        cdef Matrix piece
        self.rough = False
        with nogil:
            self.project(rows, gamma_view)
            for item in range(self.series.n_tiles):
                piece = self.latent_of(item)
                linalg.copy(piece, column_block(out, first, piece.columns))
                first += piece.columns
        return gamma, latent.T


cdef class CalledPasses(Passes):
    """Passes that a Python object makes, for rows that the core cannot read by itself.

    The object's `project(weights)` and `adjoint_product(mix, lag_weights, n_results)` return the
    arrays that those methods of `Passes` write.
    """

    cdef object source

    def __init__(self, source):
        self.source = source

    cdef int project(self, Matrix weights, Matrix gamma) except -1 nogil:
        with gil:
            return copy_result(self.source.project(as_array(weights)), gamma)

    cdef int adjoint_product(self, Matrix mix, Matrix lag_weights, Matrix out) except -1 nogil:
        with gil:
            result = self.source.adjoint_product(as_array(mix), as_array(lag_weights), out.rows)
            return copy_result(result, out)


cdef object as_array(Matrix source):
    """Return a copy of the matrix as a NumPy array."""
    array = np.empty((source.rows, source.columns))
    linalg.copy(source, view(array))
    return array


cdef int copy_result(array, Matrix out) except -1:
    if array.shape != (out.rows, out.columns):
        raise ValueError("The result of a pass has the wrong shape.")
    linalg.copy(view(array), out)
    return 0


cdef Py_ssize_t n_lagged_rows(Matrix taps, Py_ssize_t width) noexcept nogil:
    """Count the rows up to the last that is not zero past its first `width` columns."""
    cdef Py_ssize_t i, j
    for i in range(taps.rows, 0, -1):
        for j in range(width, taps.columns):
            if at(taps, i - 1, j)[0] != 0:
                return i
    return 0


cdef void add_edge(Matrix edge, double sign, Matrix stacked, Matrix gamma) noexcept nogil:
    """Add `sign` times an edge's outer product to the blocks of gamma past lag 0.

    `edge` (k, s) is the latent series at one end of a segment. `stacked` is scratch, for its values
    with the newest first.
    """
    cdef Py_ssize_t k = edge.rows
    cdef Py_ssize_t s = edge.columns
    cdef Py_ssize_t lag, c
    for lag in range(s):
        for c in range(k):
            at(stacked, 0, lag * k + c)[0] = at(edge, c, s - 1 - lag)[0]
    linalg.gram_lower(
        stacked, of_columns=True, out=block(gamma, k, k, s * k, s * k), alpha=sign, beta=1
    )
