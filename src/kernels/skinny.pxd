from predvar._core.workspace cimport Matrix


cdef enum:
    # Rows are staged this many at a time: a multiple of every side of the kernels' register tiles.
    KERNEL_ROWS = 24
    # Once `few` has this many rows, BLAS repays the time that it spends on packing.
    BLAS_ROWS = 24
    # A block of this many cells stays in the second-level cache while other data streams past.
    CACHED_CELLS = 1 << 14


cdef void add_dots(Matrix few, Matrix large, Matrix out, bint single=*) noexcept nogil
cdef void add_combinations(Matrix few, Matrix large, Matrix out, bint single=*) noexcept nogil
cdef void add_single_product(Matrix few, Matrix large, bint transposed, Matrix out) noexcept nogil
cdef void add_rough_product(
    Matrix few, Matrix large, bint transposed, Matrix out, Matrix scratch
) noexcept nogil
cdef void dots(Matrix few, Matrix large, Matrix out) noexcept nogil
cdef void combinations(Matrix few, Matrix large, Matrix out) noexcept nogil
