"""Products of the standardised data Z = (Y - mean) * gain with a few series or a few weights.

Fits of wide data touch the rows only through these. Threads share out bands of channels, so that a
wide table has work for many of them. The operand holds one series, or one set of weights, in each
row. If it is float32, so is the arithmetic.
"""

import numpy as np

from libc.limits cimport INT_MAX
from libc.string cimport memset

from predvar._core cimport linalg, skinny
from predvar._core.parallel cimport Job
from predvar._core.series cimport (
    Series, Tile, band_of, is_plain_float, oriented, outer_step, runs_down_columns, stage_rows,
)
from predvar._core.skinny cimport BLAS_ROWS
from predvar._core.workspace cimport Matrix, at, block, check, matrix, row_block, view

ctypedef fused real:
    float
    double


cdef enum Operation:
    MULTIPLY, ADJOINT, ROUND_TRIP, ROW_GRAM


# A thread's own memory. The first three hold float32 values where the arithmetic is in float32.
cdef struct Scratch:
    double* cells  # the staged rows of one band
    double* weights  # (k, band)
    double* scores  # (k, rows of a tile), or a band's Gram matrix
    Matrix unused_sums  # (2, band), which staging fills


# Rows of one band as the products read them: (rows, channels), or the transpose of that.
cdef struct Panel:
    Matrix cells
    bint transposed


cdef class DataProducts(Job):
    """Products with Z (n, p), whose rows are those of a series of order 0.

    With `in_place`, an array of the operand's own type is read as it is, and the mean is taken off
    the result. That is faster, and accurate unless the mean dwarfs the spread.
    """

    cdef Series series
    cdef object owners  # the objects whose memory the views below point at
    cdef Matrix mean, gain
    cdef Py_ssize_t band
    cdef bint may_read_in_place, in_place, single
    cdef Operation operation
    cdef Matrix operand, result
    cdef Matrix operand_sums  # (1, k), over the rows
    cdef Matrix totals  # each part's own sums, one below the other
    cdef Scratch* scratches

    def __init__(
        self, Series series not None, mean, gain, Py_ssize_t band, bint in_place, int n_parts,
        int n_threads, bytes stage,
    ):
        self.series = series
        self.owners = mean, gain, stage
        self.mean = view(mean)
        self.gain = view(gain)
        if series.order or band < 1 or not len(mean) == len(gain) == series.n_channels:
            raise ValueError("The mean and the gain do not match the series.")
        self.band = min(band, series.n_channels)
        self.may_read_in_place = in_place
        Job.__init__(self, min(n_parts, self.count_bands()), n_threads)
        self.stage = stage

    def multiply(self, weights):
        """Return weights @ Z.T, of shape (k, n) and in float64."""
        self.set_operand(weights, self.series.n_channels)
        return self.sum_over_parts(MULTIPLY, len(weights))

    def adjoint(self, series):
        """Return series @ Z, of shape (k, p) and in the type of the series."""
        self.set_operand(series, self.series.n_windows)
        result = np.empty((len(series), self.series.n_channels), series.dtype)
        self.result = view_floats(result)
        self.run_operation(ADJOINT)
        return result

    def round_trip(self, series):
        """Return series @ Z @ Z.T (k, n) in float64. Each band is used twice while it is cached."""
        self.set_operand(series, self.series.n_windows)
        return self.sum_over_parts(ROUND_TRIP, len(series))

    def row_gram(self, bint single):
        """Return Z @ Z.T (n, n) in float64. With `single`, each band is multiplied in float32."""
        self.single = single
        self.operand = matrix(NULL, 0, 0)
        gram = self.sum_over_parts(ROW_GRAM, self.series.n_windows)
        linalg.mirror_upper(view(gram), len(gram))
        return gram

    cdef Py_ssize_t count_bands(self) noexcept nogil:
        return (self.series.n_channels - 1) // self.band + 1

    cdef inline Py_ssize_t item_size(self) noexcept nogil:
        return 4 if self.single else 8

    cdef int set_operand(self, operand, Py_ssize_t length) except -1:
        if operand.ndim != 2 or operand.shape[1] != length or not len(operand):
            raise ValueError("The operand does not match the series.")
        self.single = operand.dtype == np.float32
        self.operand = view_floats(operand)
        sums = operand.sum(axis=1, dtype=float)
        self.owners += (sums,)
        self.operand_sums = view(sums)
        return 0

    cdef object sum_over_parts(self, Operation operation, Py_ssize_t n_results):
        """Run an operation whose result (n_results, n) is a sum over the bands, and return it."""
        totals = np.zeros((self.n_parts * n_results, self.series.n_windows))
        self.totals = view(totals)
        self.run_operation(operation)
        if self.n_parts == 1:
            return totals
        return totals.reshape(self.n_parts, n_results, -1).sum(axis=0)

    cdef int run_operation(self, Operation operation) except -1:
        """Give each thread its scratch, and do the operation on every band."""
        cdef Py_ssize_t mark = self.work.n_blocks
        cdef Py_ssize_t thread
        cdef Py_ssize_t k = self.operand.rows
        cdef Py_ssize_t size = self.item_size()
        cdef Py_ssize_t n_staged = self.series.tile_rows
        cdef Py_ssize_t n_scores = k * self.series.tile_rows
        cdef Scratch* scratch
        self.in_place = operation != ROW_GRAM and self.reads_all_in_place()
        if operation == ROW_GRAM:
            n_staged = self.series.n_windows
            n_scores = n_staged * n_staged if self.single else 0
        elif self.in_place:
            n_staged = 0
        self.operation = operation
        with nogil:
            self.scratches = <Scratch*>self.work.take(self.n_threads * sizeof(Scratch))
            for thread in range(self.n_threads):
                scratch = &self.scratches[thread]
                scratch.cells = <double*>self.work.take(n_staged * self.band * size)
                scratch.weights = <double*>self.work.take(k * self.band * size)
                scratch.scores = <double*>self.work.take(n_scores * size)
                self.work.new(&scratch.unused_sums, 2, self.band)
                linalg.fill(scratch.unused_sums, 0)
            self.run(self.count_bands())
            self.work.release(mark)
        return 0

    cdef bint reads_all_in_place(self) noexcept:
        cdef Py_ssize_t index
        for index in range(self.series.n_tiles):
            if not is_plain(&self.series.tiles[index], self.item_size(), self.band):
                return False
        return self.may_read_in_place

    cdef void do_item(self, int part, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Py_ssize_t left = item * self.band
        cdef Py_ssize_t width = min(self.band, self.series.n_channels - left)
        cdef Py_ssize_t n_results = self.totals.rows // self.n_parts
        cdef Scratch* scratch = &self.scratches[thread]
        cdef Matrix total = row_block(self.totals, part * n_results, n_results)
        cdef Matrix weights = matrix(scratch.weights, self.operand.rows, width)
        if self.operation == ROW_GRAM:
            self.add_gram(left, width, total, scratch)
        elif self.operation == MULTIPLY:
            self.add_scores(self.columns(self.operand, left, width), left, total, scratch)
        elif self.operation == ADJOINT:
            self.adjoint_band(left, self.columns(self.result, left, width), scratch)
        else:
            self.adjoint_band(left, weights, scratch)
            self.add_scores(weights, left, total, scratch)

    cdef inline Matrix columns(
        self, Matrix whole, Py_ssize_t left, Py_ssize_t width
    ) noexcept nogil:
        """Return a `column_block` of a matrix that is in the precision of the arithmetic."""
        check(left + width <= whole.columns)
        whole.data = <double*>(<char*>whole.data + left * self.item_size())
        whole.columns = width
        return whole

    cdef void stage_band(
        self, Py_ssize_t index, Py_ssize_t left, Panel panel, Scratch* scratch
    ) noexcept nogil:
        """Standardise one tile's band into the panel."""
        cdef Tile tile = band_of(&self.series.tiles[index], left)
        cdef double* squares = at(scratch.unused_sums, 1, 0) if self.single else NULL
        stage_rows(
            &tile, 0, at(self.mean, 0, left), at(self.gain, 0, left), panel.cells, panel.transposed,
            scratch.unused_sums.data, squares,
        )

    cdef Panel read(
        self, Py_ssize_t index, Py_ssize_t left, Py_ssize_t width, Scratch* scratch
    ) noexcept nogil:
        """Return a tile's band: raw if it is read in place, and otherwise standardised."""
        cdef Tile tile = band_of(&self.series.tiles[index], left)
        cdef Panel panel = empty_panel(scratch.cells, tile.n_windows, width, &tile)
        if self.in_place:
            panel.cells.data = <double*>tile.source.data
            panel.cells.step = outer_step(&tile, panel.transposed)
        else:
            self.stage_band(index, left, panel, scratch)
        return panel

    cdef void adjoint_band(self, Py_ssize_t left, Matrix out, Scratch* scratch) noexcept nogil:
        """out = operand @ Z[:, band]"""
        cdef Py_ssize_t top = 0
        cdef Py_ssize_t index, n_rows
        cdef Matrix sums = matrix(scratch.weights, out.rows, out.columns)
        cdef Panel panel
        memset(sums.data, 0, sums.rows * sums.columns * self.item_size())
        for index in range(self.series.n_tiles):
            n_rows = self.series.tiles[index].n_windows
            panel = self.read(index, left, out.columns, scratch)
            add_product(
                self.columns(self.operand, top, n_rows), panel.cells, panel.transposed, sums,
                self.single,
            )
            top += n_rows
        if self.single:
            standardise_sums(self, <float*>sums.data, left, <float*>out.data, out)
        else:
            standardise_sums(self, sums.data, left, out.data, out)

    cdef void add_scores(
        self, Matrix weights, Py_ssize_t left, Matrix total, Scratch* scratch
    ) noexcept nogil:
        """total += weights @ Z[:, band].T"""
        cdef Py_ssize_t top = 0
        cdef Py_ssize_t index, c, row, n_rows
        cdef Matrix raw = matrix(scratch.weights, weights.rows, weights.columns)
        cdef Matrix scores
        cdef Panel panel
        cdef double* target
        if self.in_place:
            if self.single:
                fold_in_scale(self, <float*>weights.data, weights, left, <float*>raw.data, total)
            else:
                fold_in_scale(self, weights.data, weights, left, raw.data, total)
            weights = raw
        for index in range(self.series.n_tiles):
            n_rows = self.series.tiles[index].n_windows
            panel = self.read(index, left, weights.columns, scratch)
            if self.single:  # sums over many bands would lose digits in float32
                scores = matrix(scratch.scores, weights.rows, n_rows)
                memset(scores.data, 0, scores.rows * n_rows * sizeof(float))
                add_product(weights, panel.cells, not panel.transposed, scores, single=True)
                for c in range(scores.rows):
                    target = at(total, c, top)
                    for row in range(n_rows):
                        target[row] += (<float*>scores.data)[c * n_rows + row]
            else:
                scores = block(total, 0, top, weights.rows, n_rows)
                add_product(weights, panel.cells, not panel.transposed, scores, single=False)
            top += n_rows

    cdef void add_gram(
        self, Py_ssize_t left, Py_ssize_t width, Matrix total, Scratch* scratch
    ) noexcept nogil:
        """Add Z[:, band] @ Z[:, band].T to the upper triangle."""
        cdef Py_ssize_t top = 0
        cdef Py_ssize_t n = self.series.n_windows
        cdef Py_ssize_t index, i, j, n_rows
        cdef Panel whole = empty_panel(scratch.cells, n, width, &self.series.tiles[0])
        cdef Panel piece = whole
        cdef float* gram = <float*>scratch.scores
        for index in range(self.series.n_tiles):
            n_rows = self.series.tiles[index].n_windows
            if whole.transposed:
                piece.cells = self.columns(whole.cells, top, n_rows)
            else:
                piece.cells.data = <double*>(
                    <char*>whole.cells.data + top * width * self.item_size()
                )
                piece.cells.rows = n_rows
            self.stage_band(index, left, piece, scratch)
            top += n_rows
        if not self.single:
            linalg.add_gram_upper(whole.cells, of_columns=whole.transposed, out=total)
            return
        linalg.single_gram_upper(
            <float*>whole.cells.data, whole.cells.step, width, whole.transposed, gram, n, 0
        )
        for i in range(n):
            for j in range(i, n):
                at(total, i, j)[0] += gram[i * n + j]


cdef void standardise_sums(
    DataProducts job, const real* sums, Py_ssize_t left, real* out, Matrix shape
) noexcept nogil:
    """Copy a band's sums to `out`; those of raw cells become (sums - total * mean) * gain."""
    cdef Py_ssize_t width = shape.columns
    cdef Py_ssize_t c, j
    cdef const double* mean = at(job.mean, 0, left)
    cdef const double* gain = at(job.gain, 0, left)
    cdef double total
    for c in range(shape.rows):
        total = job.operand_sums.data[c]
        if job.in_place:
            for j in range(width):
                out[c * shape.step + j] = <real>((sums[c * width + j] - total * mean[j]) * gain[j])
        else:
            for j in range(width):
                out[c * shape.step + j] = sums[c * width + j]


cdef void fold_in_scale(
    DataProducts job, const real* weights, Matrix shape, Py_ssize_t left, real* raw, Matrix total
) noexcept nogil:
    """Set raw = weights * gain, which are the weights of raw cells, and total -= raw @ mean."""
    cdef Py_ssize_t width = shape.columns
    cdef Py_ssize_t c, j
    cdef const double* mean = at(job.mean, 0, left)
    cdef const double* gain = at(job.gain, 0, left)
    cdef double level
    cdef double* target
    for c in range(shape.rows):
        level = 0
        for j in range(width):
            raw[c * width + j] = <real>(weights[c * shape.step + j] * gain[j])
            level += raw[c * width + j] * mean[j]
        target = at(total, c, 0)
        for j in range(total.columns):
            target[j] -= level


cdef void add_product(
    Matrix few, Matrix large, bint transposed, Matrix out, bint single
) noexcept nogil:
    """out += few @ (large.T if transposed else large). With `single`, all three are float32."""
    if few.rows >= BLAS_ROWS:
        if single:
            linalg.add_single_product(few, large, transposed, out)
        elif transposed:
            linalg.multiply_nt(few, large, out, alpha=1, beta=1)
        else:
            linalg.multiply(few, large, out, alpha=1, beta=1)
    elif single:
        skinny.add_single_product(few, large, transposed, out)
    elif transposed:
        skinny.add_dots(few, large, out)
    else:
        skinny.add_combinations(few, large, out)


cdef inline Panel empty_panel(
    double* data, Py_ssize_t n_rows, Py_ssize_t width, const Tile* like
) noexcept nogil:
    """Return a panel over `data` with the layout of the given tile, so that staging is fast."""
    cdef Panel panel
    panel.transposed = runs_down_columns(like)
    panel.cells = oriented(data, n_rows, width, panel.transposed)
    return panel


cdef bint is_plain(const Tile* tile, Py_ssize_t size, Py_ssize_t band) noexcept nogil:
    """Return whether BLAS can read the cells without a copy, as floats of `size` bytes."""
    cdef bint transposed = runs_down_columns(tile)
    cdef Py_ssize_t length = tile.n_windows if transposed else band
    if tile.source.size != size or not is_plain_float(tile, transposed):
        return False
    return length <= outer_step(tile, transposed) < INT_MAX


cdef Matrix view_floats(array) except *:
    """Return a `view` of a matrix of float64 or of float32."""
    cdef const float[:, ::1] cells
    if array.dtype != np.float32:
        return view(array)
    cells = array
    return matrix(<double*>&cells[0, 0], cells.shape[0], cells.shape[1])
