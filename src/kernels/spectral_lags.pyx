"""The products of a series with all its lags, for little more than the price of two Gram matrices.

The rows are cut into blocks, and each block gets a discrete Fourier transform. By the correlation
theorem, the cross-spectra give every lag of the blocks' circular correlation at once. A few short
products then replace the terms that wrapped around by the true ones.

With cosine and sine terms a and b, a frequency's cross-spectrum is aa' + bb' + i (ab' - ba').
It follows from M = ab' and Q = (a + b)(a + b)', which cost three Gram matrices and not four.
"""

from libc.math cimport M_PI, cos, sin

from predvar._core cimport linalg, skinny
from predvar._core.parallel cimport Job
from predvar._core.series cimport Series, Tile, stage_rows
from predvar._core.workspace cimport Matrix, at, block, matrix, padded, row_block

# A block has this many rows for each lag. A longer one costs more memory, and saves little.
cdef Py_ssize_t ROWS_PER_LAG = 8
# This many blocks are multiplied at a time, which is long enough for BLAS.
cdef Py_ssize_t BATCH = 128
# Clearing and combining the spectra is bound by memory, and takes as long as this many blocks.
cdef double OVERHEAD_BLOCKS = 40


# The windows of one block: `n_windows` of a tile's, from `first` on.
cdef struct Block:
    const Tile* tile
    Py_ssize_t first, n_windows


# What one thread works on. Sharing any of it between cores cost more than it saved.
cdef struct Part:
    Matrix staged  # one block's rows, after their history; the last row takes unused sums
    Matrix slots  # each row is one slot, as `SpectralSums` describes
    Matrix spectra  # each row is one p x p sum: Q of a real frequency, or Q and M of another
    Matrix halves  # two terms for each lag: its products are the first plus the second's transpose
    Matrix products, sums
    bint is_cleared


cdef inline Py_ssize_t block_length(Series series) noexcept nogil:
    return ROWS_PER_LAG * max(series.order, 2)


cdef Py_ssize_t count_blocks(Series series) noexcept nogil:
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t index
    for index in range(series.n_tiles):
        count += (series.tiles[index].n_windows - 1) // block_length(series) + 1
    return count


cdef double spectral_cost(Series series) noexcept nogil:
    """Return about the time that this takes, in Gram matrices of the series."""
    cdef double length = block_length(series)
    cdef double n_blocks = count_blocks(series)
    cdef double products = 1.5 * length + series.order * (series.order + 1)
    cdef double transform = 3 * length * length / series.n_channels
    return (n_blocks + OVERHEAD_BLOCKS) * (products + transform) / series.n_windows


cdef Py_ssize_t lay_out(Series series, double* memory, Part* part) noexcept nogil:
    """Point a part's matrices into `memory`, and return the number of doubles that they take.

    They share one allocation, which huge pages make cheap.
    """
    cdef Py_ssize_t p = series.n_channels
    cdef Py_ssize_t order = series.order
    cdef Py_ssize_t length = block_length(series)
    cdef Py_ssize_t used = 0
    cdef Py_ssize_t batch = min(BATCH, count_blocks(series))
    part.slots = matrix(memory, length + 2 * order, padded(batch * p))
    part.halves = matrix(memory, 2 * (order + 1), p * p)  # reuses the slots' memory
    used += max(part.slots.rows * part.slots.columns, padded(part.halves.rows * p * p))
    part.spectra = matrix(memory + used, length, p * p)
    used += length * p * p
    part.products = matrix(memory + used, (order + 1) * p, p)
    used += (order + 1) * p * p
    part.staged = matrix(memory + used, order + length + 1, p)
    used += (order + length + 1) * p
    part.sums = matrix(memory + used, 1, p)
    part.is_cleared = False
    return used + p


cdef Py_ssize_t spectral_part_bytes(Series series) noexcept nogil:
    cdef Part unused
    return lay_out(series, NULL, &unused) * sizeof(double)


cdef class SpectralSums(Job):
    """Each item is a batch of blocks, which is transformed and then multiplied slot by slot.

    A slot holds one row for each block. The first `length` slots are the Fourier coefficients:
    the two real frequencies, and then the cosine and the sine of each other one. Then come the
    block's first `order` rows, and last the errors of the `order` rows that wrap around.
    """

    cdef Py_ssize_t p, order, length, n_blocks
    cdef Matrix shift, gain
    cdef Matrix fourier  # (length, length)
    cdef Matrix inverse  # (2 (order + 1), length), from the spectra to the halves
    cdef Block* blocks
    cdef Part* parts

    cdef void do_item(self, int number, int thread, Py_ssize_t item, bint last) noexcept nogil:
        cdef Part* part = &self.parts[number]
        cdef Py_ssize_t first = self.n_blocks * item // self.n_items
        cdef Py_ssize_t index
        cdef Py_ssize_t count = self.n_blocks * (item + 1) // self.n_items - first
        # The first touch of memory is slow, so each part's own thread clears it.
        if not part.is_cleared:
            linalg.fill(part.spectra, 0)
            linalg.fill(part.products, 0)
            linalg.fill(part.sums, 0)
            part.is_cleared = True
        for index in range(count):
            self.transform(&self.blocks[first + index], index, part)
        self.multiply_frequencies(count, part)
        self.correct_wrapping(count, part)
        if last:
            self.add_inverse_transform(part)

    cdef inline Matrix slot(self, Part* part, Py_ssize_t index, Py_ssize_t count) noexcept nogil:
        return matrix(at(part.slots, index, 0), count, self.p)

    cdef inline Matrix square(self, Matrix squares, Py_ssize_t index) noexcept nogil:
        return matrix(at(squares, index, 0), self.p, self.p)

    cdef void transform(self, const Block* piece, Py_ssize_t index, Part* part) noexcept nogil:
        """Fill row `index` of every slot from one block. A short block is padded with zeros."""
        cdef Py_ssize_t order = self.order
        cdef Py_ssize_t n_filled = order + piece.n_windows
        cdef Matrix rows = part.staged
        cdef Matrix out = block(part.slots, 0, index * self.p, part.slots.rows, self.p)
        cdef Matrix errors = row_block(out, self.length + order, order)
        linalg.fill(row_block(rows, n_filled, rows.rows - n_filled), 0)
        stage_rows(
            piece.tile,
            piece.first,
            self.shift.data,
            self.gain.data,
            row_block(rows, 0, n_filled),
            transposed=False,
            sums=at(rows, rows.rows - 1, 0),
        )
        # out[:length] = fourier @ rows. The first coefficient is the sum of the rows.
        linalg.multiply(
            self.fourier, row_block(rows, order, self.length), row_block(out, 0, self.length)
        )
        linalg.add(1, row_block(out, 0, 1), part.sums)
        linalg.copy(row_block(rows, order, order), row_block(out, self.length, order))
        # errors = the rows before the block - the block's last rows
        linalg.copy(row_block(rows, 0, order), errors)
        linalg.add(-1, row_block(rows, self.length, order), errors)

    cdef void multiply_frequencies(self, Py_ssize_t count, Part* part) noexcept nogil:
        """Add Q and M of every frequency, over `count` blocks, to the part's spectra."""
        cdef Py_ssize_t index
        cdef Matrix cosines, sines
        for index in range(2):
            cosines = self.slot(part, index, count)
            linalg.add_gram_upper(cosines, of_columns=True, out=self.square(part.spectra, index))
        for index in range(2, self.length, 2):
            cosines = self.slot(part, index, count)
            sines = self.slot(part, index + 1, count)
            # M += a.T @ b, and Q += (a + b).T @ (a + b)
            linalg.multiply_tn(
                cosines, sines, self.square(part.spectra, index + 1), alpha=1, beta=1
            )
            linalg.add(1, sines, cosines)
            linalg.add_gram_upper(cosines, of_columns=True, out=self.square(part.spectra, index))

    cdef void correct_wrapping(self, Py_ssize_t count, Part* part) noexcept nogil:
        """Turn the circular products into the true ones.

        The transform paired each of a block's first `lag` rows with a row from the block's end, and
        not with the row before the block. Add its product with the difference of those two.
        """
        cdef Py_ssize_t errors_end = self.length + 2 * self.order
        cdef Py_ssize_t lag, row
        for lag in range(1, self.order + 1):
            for row in range(lag):
                linalg.multiply_tn(
                    self.slot(part, errors_end + row - lag, count),
                    self.slot(part, self.length + row, count),
                    row_block(part.products, lag * self.p, self.p),
                    alpha=1,
                    beta=1,
                )

    cdef void add_inverse_transform(self, Part* part) noexcept nogil:
        """Add the circular products of every lag, from the part's spectra, to its products."""
        cdef Py_ssize_t lag, index, i, j
        cdef Matrix direct, to_transpose, out
        for index in range(self.length):
            if index < 2 or index % 2 == 0:  # an upper triangle counts twice, so halve its diagonal
                for i in range(self.p):
                    at(self.square(part.spectra, index), i, i)[0] /= 2
        # halves = inverse @ spectra
        skinny.combinations(self.inverse, part.spectra, part.halves)
        for lag in range(self.order + 1):
            direct = self.square(part.halves, lag)
            to_transpose = self.square(part.halves, self.order + 1 + lag)
            out = row_block(part.products, lag * self.p, self.p)
            for i in range(self.p):
                for j in range(self.p):
                    at(out, i, j)[0] += at(direct, i, j)[0] + at(to_transpose, j, i)[0]


cdef void fill_inverse(Matrix fourier, Matrix out) noexcept nogil:
    """Lag j is the sum of 2 (cos Q + (sin - cos) M - (sin + cos) M') / length over the frequencies.

    The angle is j times the frequency, and a real frequency counts half. The first half of the
    rows give the terms as they are, and the second half those that are to be transposed.
    """
    cdef Py_ssize_t n_lags = out.rows // 2
    cdef Py_ssize_t lag, index
    cdef double share = 2.0 / out.columns
    cdef double cosine, sine
    for lag in range(n_lags):
        for index in range(2):
            at(out, lag, index)[0] = share / 2 * at(fourier, index, lag)[0]
            at(out, n_lags + lag, index)[0] = at(out, lag, index)[0]
        for index in range(2, out.columns, 2):
            cosine = at(fourier, index, lag)[0]
            sine = at(fourier, index + 1, lag)[0]
            at(out, lag, index)[0] = share * cosine
            at(out, n_lags + lag, index)[0] = share * cosine
            at(out, lag, index + 1)[0] = share * (sine - cosine)
            at(out, n_lags + lag, index + 1)[0] = -share * (sine + cosine)


cdef void fill_fourier(Matrix out) noexcept nogil:
    """Fill the matrix of the real discrete Fourier transform, with its rows in the slots' order."""
    cdef Py_ssize_t length = out.rows
    cdef Py_ssize_t frequency, t
    cdef double angle
    for t in range(length):
        at(out, 0, t)[0] = 1
        at(out, 1, t)[0] = -1 if t % 2 else 1
        for frequency in range(1, length // 2):
            angle = 2 * M_PI * (frequency * t % length) / length
            at(out, 2 * frequency, t)[0] = cos(angle)
            at(out, 2 * frequency + 1, t)[0] = sin(angle)


cdef void list_blocks(Series series, Block* blocks) noexcept nogil:
    """Cut every tile into blocks, and write them to `blocks`, which has room for `count_blocks`."""
    cdef Py_ssize_t length = block_length(series)
    cdef Py_ssize_t index, first
    for index in range(series.n_tiles):
        first = 0
        while first < series.tiles[index].n_windows:
            blocks.tile = &series.tiles[index]
            blocks.first = first
            blocks.n_windows = min(length, series.tiles[index].n_windows - first)
            blocks += 1
            first += length


cdef int sum_lags_spectrally(
    Series series, Matrix shift, Matrix gain, int n_parts, int n_threads, Matrix products,
    Matrix sums,
) except -1:
    """Add sum_k z_(k-lag) z_k' to the blocks of `products`, and sum_k z_k to `sums`.

    `n_parts` must not exceed the number of tiles.

    """
    cdef Py_ssize_t n_blocks = count_blocks(series)
    cdef Py_ssize_t index
    cdef Py_ssize_t batches_per_part = (n_blocks - 1) // (n_parts * BATCH) + 1
    cdef Py_ssize_t n_bytes = spectral_part_bytes(series)
    cdef SpectralSums job = SpectralSums(n_parts, n_threads)
    job.stage = b"moments"
    job.p = series.n_channels
    job.order = series.order
    job.length = block_length(series)
    job.n_blocks = n_blocks
    job.shift = shift
    job.gain = gain
    with nogil:
        job.blocks = <Block*>job.work.take(n_blocks * sizeof(Block))
        list_blocks(series, job.blocks)
        job.work.new(&job.fourier, job.length, job.length)
        job.work.new(&job.inverse, 2 * (job.order + 1), job.length)
        fill_fourier(job.fourier)
        fill_inverse(job.fourier, job.inverse)
        job.parts = <Part*>job.work.take(n_parts * sizeof(Part))
        for index in range(n_parts):
            lay_out(series, <double*>job.work.take(n_bytes), &job.parts[index])
        job.run(n_parts * batches_per_part)
        for index in range(n_parts):
            linalg.add(1, job.parts[index].products, products)
            linalg.add(1, job.parts[index].sums, sums)
    return 0
