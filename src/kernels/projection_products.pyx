"""The two passes over the data: project it on a few weights, and correlate the result with it."""

import numpy as np

from libc.limits cimport INT_MAX

from predvar._core cimport linalg, skinny
from predvar._core.parallel cimport Job
from predvar._core.series cimport Series, Tile, runs_down_columns, stage_rows
from predvar._core.skinny cimport BLAS_ROWS, CACHED_CELLS, KERNEL_ROWS
from predvar._core.workspace cimport (
    Matrix, Workspace, at, block, column_block, lag_block, matrix, padded, row_block, series_matrix,
    view,
)

cdef Py_ssize_t ALIGNED_ROWS = 64  # a shorter tile would be mostly padding


cdef class Passes(Job):
    """Covariances of v = weights @ (y - mean) over the windows of a series.

    With `in_place`, float arrays are read as they are and the mean is taken off the result. That
    is faster, and accurate unless the mean dwarfs the spread. While `rough` is set, such arrays of
    float32 are also multiplied in float32, which is good enough for a start.
    """

    def __init__(self, Series series not None, mean, bint in_place, int n_parts, int n_threads):
        cdef Py_ssize_t item
        Job.__init__(self, min(n_parts, series.n_tiles), n_threads)
        self.series, self.centre, self.in_place, self.stage = series, mean, in_place, b"passes"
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
        """The room for one latent variable on one tile; a short tile is not worth aligning."""
        cdef Py_ssize_t length = self.series.tiles[item].n_windows + self.series.order
        return padded(length) if length > ALIGNED_ROWS else (length + 7) // 8 * 8

    cdef Matrix latent_of(self, Py_ssize_t item) noexcept nogil:
        """The latent series on one tile's rows, a row for each variable."""
        cdef Py_ssize_t k = self.weights.rows, s = self.series.order
        cdef Py_ssize_t length = self.series.tiles[item].n_windows + s
        cdef double* data = at(self.latent, 0, k * self.starts[item])
        if length > ALIGNED_ROWS:
            return series_matrix(data, k, length, s)
        return matrix(data, k, length)

    cdef void multiply_tile(
        self, Part* part, const Tile* tile, Py_ssize_t first, Matrix few
    ) noexcept nogil:
        """For the tile's centred rows Y from `first`: few = weights @ Y.T, or total += few @ Y."""
        cdef Py_ssize_t row, c, count, n = few.columns, p = self.series.n_channels
        cdef Py_ssize_t size = tile.source.size
        cdef bint transposed = runs_down_columns(tile)
        cdef Py_ssize_t near = tile.source.row_step if transposed else tile.source.column_step
        cdef Py_ssize_t far = tile.source.column_step if transposed else tile.source.row_step
        cdef double* buffer = part.scratch.buffer.data
        cdef Matrix rows, piece
        if (
            self.in_place and tile.source.kind == b"f" and not tile.source.swapped
            and near == size and far % size == 0 and <size_t>tile.source.data % size == 0
        ):
            rows = matrix(
                <double*>(tile.source.data + first * tile.source.row_step),
                p if transposed else n, n if transposed else p,
            )
            rows.step = far // size
            if self.pulling:
                self.apply(part, few, rows, transposed, part.total, size == 4)
                skinny.add_dots(column_block(self.ones, 0, n), few, part.level)
            else:
                for c in range(few.rows):
                    linalg.fill(row_block(few, c, 1), -self.offsets.data[c])
                self.apply(part, self.weights, rows, not transposed, few, size == 4)
            return
        row = 0
        while row < n:
            count = min(<Py_ssize_t>KERNEL_ROWS, n - row)
            piece = column_block(few, row, count)
            rows = matrix(buffer, p if transposed else count, count if transposed else p)
            stage_rows(
                tile, first + row, self.mean.data, self.ones.data, rows, transposed,
                part.scratch.unused_sums.data,
            )
            if self.pulling:
                self.apply(part, piece, rows, transposed, part.total, False)
            else:
                linalg.fill(piece, 0)
                self.apply(part, self.weights, rows, not transposed, piece, False)
            row += count

    cdef void apply(
        self, Part* part, Matrix few, Matrix large, bint turn, Matrix out, bint single
    ) noexcept nogil:
        """out += few @ (large.T if turn else large)"""
        # Our kernels win while their weights, or their sums, stay in the cache.
        cdef bint is_large = (
            few.rows >= BLAS_ROWS * (1 + turn) and few.rows * large.columns > CACHED_CELLS
        )
        if single and self.rough:
            skinny.add_roughly(few, large, turn, out, part.scratch.buffer)
        elif is_large and not single and large.columns <= large.step < INT_MAX:
            if turn:
                linalg.multiply_nt(few, large, out, 1, 1)
            else:
                linalg.multiply(few, large, out, 1, 1)
        elif turn:
            skinny.add_dots(few, large, out, single)
        else:
            skinny.add_combinations(few, large, out, single)

    cdef void project_tile(self, Part* part, Py_ssize_t item) noexcept nogil:
        cdef Tile* tile = &self.series.tiles[item]
        cdef Py_ssize_t lag, k = self.weights.rows, n = tile.n_windows, s = self.series.order
        cdef Matrix latent = self.latent_of(item)
        self.multiply_tile(part, tile, 0, latent)
        for lag in range(s + 1):
            skinny.add_dots(
                column_block(latent, s - lag, n), column_block(latent, s, n),
                lag_block(part.total, lag, 0, k),
            )
        # As in lag_assembly.pyx, the other blocks need only the rows at a segment's two ends.
        if tile.opens:
            add_edge(column_block(latent, 0, s), 1, part.scratch.mixed, part.total)
        if tile.closes:
            add_edge(column_block(latent, n, s), -1, part.scratch.mixed, part.total)

    cdef void pull_tile(self, Part* part, Py_ssize_t item) noexcept nogil:
        cdef Tile* tile = &self.series.tiles[item]
        cdef Py_ssize_t lag, k = self.weights.rows, n = tile.n_windows, s = self.series.order
        cdef Py_ssize_t used, width = part.total.rows, n_lags = self.spread.rows // width
        cdef Matrix latent = self.latent_of(item)
        cdef Matrix mixed = matrix(part.scratch.mixed.data, self.mix.rows, n)
        cdef Matrix spread = series_matrix(part.scratch.spread.data, width, n + n_lags - 1, 0)
        linalg.fill(mixed, 0)
        for lag in range(s + 1):
            used = self.n_mixing if lag else mixed.rows
            skinny.add_combinations(
                block(self.mix, 0, lag * k, used, k), column_block(latent, s - lag, n),
                row_block(mixed, 0, used),
            )
        linalg.fill(spread, 0)
        for lag in range(n_lags):
            used = self.n_spreading if lag else mixed.rows
            skinny.add_combinations(
                block(self.spread, lag * width, 0, width, used), row_block(mixed, 0, used),
                column_block(spread, n_lags - 1 - lag, n),
            )
        self.multiply_tile(part, tile, s + 1 - n_lags, spread)

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        self.parts[part].scratch = &self.scratches[thread]
        if self.pulling:
            self.pull_tile(&self.parts[part], item)
        else:
            self.project_tile(&self.parts[part], item)

    cdef int prepare(self, Py_ssize_t rows, Py_ssize_t columns) except -1 nogil:
        """Give every part a total of this shape, and every thread its scratch."""
        cdef Py_ssize_t index, p = self.series.n_channels, k = self.weights.rows
        cdef Py_ssize_t n = self.series.tile_rows, width = rows if self.pulling else k
        cdef Scratch* scratch
        for index in range(self.n_parts):
            self.work.new(&self.parts[index].total, rows, columns)
            self.work.new(&self.parts[index].level, 1, rows)
            linalg.fill(self.parts[index].total, 0)
            linalg.fill(self.parts[index].level, 0)
        for index in range(self.n_threads):
            scratch = &self.scratches[index]
            self.work.new(&scratch.unused_sums, 1, p)
            linalg.fill(scratch.unused_sums, 0)
            self.work.new(&scratch.buffer, 1, max(KERNEL_ROWS * p, self.rough * width * (p + n)))
            if self.pulling:
                self.work.new(&scratch.mixed, self.mix.rows, n)
                self.work.new(&scratch.spread, rows, padded(n))
            else:
                self.work.new(&scratch.mixed, 1, rows - k)
        return 0

    cdef int gather(self, Matrix out) except -1 nogil:
        """Run the pass, and put the mean over the windows in `out`."""
        cdef Py_ssize_t index, mark = self.work.n_blocks
        cdef double share = 1.0 / self.series.n_windows
        self.prepare(out.rows, out.columns)
        # Turning round at each end finds the last rows still in the cache.
        self.run(self.series.n_tiles, self.pulling)
        linalg.fill(out, 0)
        for index in range(self.n_parts):
            linalg.add(share, self.parts[index].total, out)
            if self.pulling:
                linalg.multiply_tn(self.parts[index].level, self.mean, out, -share, 1)
        self.work.release(mark)
        return 0

    cdef int reserve(self, Matrix weights) except -1 nogil:
        """Make room for the latent series of these weights."""
        cdef Py_ssize_t k = weights.rows, size = k * self.starts[self.series.n_tiles]
        if size > self.latent.columns:
            self.store.release(0)
            self.latent.columns = 0
            self.store.new(&self.offsets, 1, k)
            self.store.new(&self.latent, 1, size)
        self.weights, self.pulling = weights, False
        return 0

    cdef int project(self, Matrix weights, Matrix gamma) except -1 nogil:
        """gamma = cov([v_k, ..., v_(k-s)]). The latent series is kept for `pull`."""
        cdef Py_ssize_t i, j, k = weights.rows
        self.reserve(weights)
        skinny.dots(self.mean, weights, column_block(self.offsets, 0, k))
        self.gather(gamma)
        for i in range(k, gamma.rows):
            for j in range(k, i + 1):
                at(gamma, i, j)[0] += at(gamma, i - k, j - k)[0]
        linalg.mirror_lower(gamma)
        return 0

    cdef int pull(self, Matrix mix, Matrix spread, Matrix out) except -1 nogil:
        """out = sum_i spread_i.T @ cov(mix @ [v_k, ..., v_(k-s)], y_(k-i)), as in routes.pyx."""
        cdef Py_ssize_t mark = self.work.n_blocks
        self.mix, self.pulling = mix, True
        self.n_mixing = n_lagged_rows(mix, self.weights.rows)
        self.n_spreading = n_lagged_rows(spread, out.rows)
        self.work.new(&self.spread, spread.columns, spread.rows)
        linalg.transpose(spread, self.spread)
        self.gather(out)
        self.work.release(mark)
        return 0

    def covariances(self, weights, mix, bint rough=False):
        """Return gamma and cov(mix @ [v_k, ..., v_(k-s)], y_k) for weights of shape (k, p)."""
        cdef Matrix rows = view(weights), mixing = view(mix), unit
        size = (self.series.order + 1) * rows.rows
        if rows.columns != self.series.n_channels or mixing.columns != size or not mix.size:
            raise ValueError("The weights and the mix do not match the series.")
        gamma, cross = np.empty((size, size)), np.empty((mixing.rows, rows.columns))
        eye = np.eye(mixing.rows)
        cdef Matrix gamma_view = view(gamma), cross_view = view(cross)
        unit, self.rough = view(eye), rough
        with nogil:
            self.project(rows, gamma_view)
            self.pull(mixing, unit, cross_view)
        return gamma, cross

    def scores(self, weights):
        """Return the covariance of v, and v itself (windows, k), for a series of order 0."""
        cdef Matrix rows = view(weights)
        cdef Py_ssize_t item, first = 0, k = rows.rows
        if rows.columns != self.series.n_channels or self.series.order or not k:
            raise ValueError("The weights do not match the series.")
        gamma, latent = np.empty((k, k)), np.empty((k, self.series.n_windows))
        cdef Matrix gamma_view = view(gamma), out = view(latent), piece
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

    Its `project(weights)` and `pull(mix, spread, n_results)` return what those of `Passes` write.
    """

    cdef object source

    def __init__(self, source):
        self.source = source

    cdef int project(self, Matrix weights, Matrix gamma) except -1 nogil:
        with gil:
            return copy_result(self.source.project(as_array(weights)), gamma)

    cdef int pull(self, Matrix mix, Matrix spread, Matrix out) except -1 nogil:
        with gil:
            return copy_result(self.source.pull(as_array(mix), as_array(spread), out.rows), out)


cdef object as_array(Matrix source):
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
    """Add the outer product of the edge's rows, newest first, to the lagged part of gamma."""
    cdef Py_ssize_t lag, c, k = edge.rows, s = edge.columns
    for lag in range(s):
        for c in range(k):
            at(stacked, 0, lag * k + c)[0] = at(edge, c, s - 1 - lag)[0]
    linalg.gram_lower(stacked, True, block(gamma, k, k, s * k, s * k), sign, 1)
