"""Unbroken stretches of the user's arrays, cut into tiles that the passes share out."""

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.float cimport DBL_MIN
from libc.math cimport fabs

from predvar._core.skinny cimport KERNEL_ROWS
from predvar._core.workspace cimport Matrix, Workspace, check


cdef extern from "staging.h" nogil:
    ctypedef struct staged:
        void* data
        Py_ssize_t row_step, column_step
        double* squares

    void stage(
        const cells* source, Py_ssize_t rows, Py_ssize_t columns, const double* shift,
        const double* gain, const staged* out, double* sums,
    )


cdef Py_ssize_t TILE_WINDOWS = 504  # long enough for BLAS
cdef Py_ssize_t FEWEST_TILES = 4  # of a segment, unless they would be shorter than the next
cdef Py_ssize_t SHORTEST_TILE = 96  # windows; a shorter one is mostly its neighbour's history

cdef enum:
    SURVEY_ROWS = 32  # enough to guess a centre and a spread


cdef cells describe(object array, Py_ssize_t n_channels, Py_ssize_t* n_rows) except *:
    cdef Py_buffer buffer
    cdef cells source
    dtype = array.dtype
    source.kind = ord("u" if dtype.kind == "b" else dtype.kind)
    source.size, source.swapped = dtype.itemsize, not dtype.isnative
    if dtype.kind not in "biuf" or source.size > 8 or (source.kind == b"f" and source.size < 4):
        raise TypeError(f"Cannot read values of type {dtype}.")
    PyObject_GetBuffer(array, &buffer, PyBUF_STRIDES)
    try:
        if buffer.ndim != 2 or buffer.shape[1] != n_channels:
            raise ValueError("Every array must be 2-D, with the same channels.")
        source.data = <const char*>buffer.buf
        source.row_step, source.column_step = buffer.strides[0], buffer.strides[1]
        n_rows[0] = buffer.shape[0]
    finally:
        PyBuffer_Release(&buffer)
    return source


cdef Py_ssize_t tile_length(Py_ssize_t n_windows) noexcept:
    """Cut a segment into an even number of nearly equal tiles, so that threads end together."""
    cdef Py_ssize_t count = 2 * ((n_windows - 1) // (2 * TILE_WINDOWS) + 1)
    if n_windows < 2 * SHORTEST_TILE:
        return n_windows
    count = max(count, min(FEWEST_TILES, n_windows // (2 * SHORTEST_TILE) * 2))
    return ((n_windows - 1) // (count * KERNEL_ROWS) + 1) * KERNEL_ROWS


cdef class Series:
    """The windows of `order + 1` rows that lie within any one of the given 2-D arrays.

    Tiles have `tile_windows` windows if that is given, and otherwise a length that suits threads.
    """

    def __init__(self, segments, Py_ssize_t order, Py_ssize_t tile_windows=0):
        cdef Py_ssize_t n_rows, n_windows, length, count, index, first, capacity = 0
        cdef cells source
        cdef Tile* tile
        self.arrays = tuple(segments)
        self.n_channels, self.order = self.arrays[0].shape[1], order
        self.n_segments = len(self.arrays)
        for array in self.arrays:
            capacity += len(array) // (tile_windows or TILE_WINDOWS) + FEWEST_TILES
        self.memory = Workspace()
        self.tiles = <Tile*>self.memory.take(capacity * sizeof(Tile))
        for array in self.arrays:
            source = describe(array, self.n_channels, &n_rows)
            n_windows = n_rows - order
            if n_windows < 1 or order < 0 or self.n_channels < 1:
                raise ValueError("Every array must hold at least one window.")
            length = tile_windows or tile_length(n_windows)
            count = (n_windows + length - 1) // length
            for index in range(count):
                first = index * length
                tile = &self.tiles[self.n_tiles + index]
                tile.source = source
                tile.source.data += first * source.row_step
                tile.n_windows = min(length, n_windows - first)
                tile.opens, tile.closes = index == 0, index == count - 1
                self.tile_rows = max(self.tile_rows, tile.n_windows + order)
            self.n_tiles += count
            self.n_windows += n_windows

    cdef void survey(self, double* shift, double* unit, double least) noexcept nogil:
        """Guess each channel's centre and spread from a few rows; if they show none, `least`.

        Sums taken about this centre and in this unit do not cancel, and overflow only if the
        guess missed a vast outlier.
        """
        cdef Py_ssize_t i, j, n = min(<Py_ssize_t>SURVEY_ROWS, self.n_windows)
        cdef Tile* tile
        cdef double origin, gap
        cdef const cells* sources[SURVEY_ROWS]
        cdef Py_ssize_t rows[SURVEY_ROWS]
        for i in range(n):
            tile = &self.tiles[i * self.n_tiles // n]
            sources[i], rows[i] = &tile.source, self.order + i * 157 % tile.n_windows
        for j in range(self.n_channels):
            origin = read_cell(&self.tiles[0].source, 0, j)
            shift[j] = unit[j] = 0
            for i in range(n):
                gap = read_cell(sources[i], rows[i], j) - origin
                shift[j] += gap / n
                unit[j] = max(unit[j], fabs(gap))
            shift[j] += origin
            if unit[j] == 0:
                unit[j] = fabs(origin) if origin != 0 else least
            unit[j] = max(unit[j], DBL_MIN)  # whose reciprocal is finite

    cdef int widen(self, const double* shift, double* unit, Workspace work) except -1 nogil:
        """Raise each unit to the channel's largest distance from its shift."""
        cdef Py_ssize_t i, j, row
        cdef double value
        for i in range(self.n_tiles):
            work.poll(b"outliers", i, self.n_tiles)
            for row in range(self.tiles[i].n_windows + self.order):
                for j in range(self.n_channels):
                    value = read_cell(&self.tiles[i].source, row, j)
                    unit[j] = max(unit[j], fabs(value - shift[j]))
        return 0


cdef bint runs_down_columns(const Tile* tile) noexcept nogil:
    """Whether a channel's values lie closer in memory than a row's, as in Fortran order."""
    return fabs(tile.source.row_step) < fabs(tile.source.column_step)


cdef void stage_rows(
    const Tile* tile, Py_ssize_t first, const double* shift, const double* gain,
    Matrix out, bint transposed, double* sums, double* squares=NULL,
) noexcept nogil:
    """Fill `out`, or its transpose, with (rows - shift) * gain; add the column totals to `sums`.

    With `squares`, `out` points at float32 values, and their squares are totalled before rounding.
    """
    cdef cells source = tile.source
    cdef staged target
    check(first >= 0)
    source.data += first * source.row_step
    target.data, target.squares = out.data, squares
    if transposed:
        target.row_step, target.column_step = 1, out.step
        stage(&source, out.columns, out.rows, shift, gain, &target, sums)
    else:
        target.row_step, target.column_step = out.step, 1
        stage(&source, out.rows, out.columns, shift, gain, &target, sums)
