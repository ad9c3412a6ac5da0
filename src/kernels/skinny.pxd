from predvar._core.workspace cimport Matrix


cdef enum:
    KERNEL_ROWS = 24  # a multiple of the heights and widths of all the kernels' tiles
    BLAS_ROWS = 24  # few rows, from which BLAS repays its packing
    CACHED_CELLS = 1 << 14  # of a block that stays in the second cache, beside what streams past


cdef void add_dots(Matrix few, Matrix large, Matrix out, bint single=*) noexcept nogil
cdef void add_combinations(Matrix few, Matrix large, Matrix out, bint single=*) noexcept nogil
cdef void add_single_product(Matrix few, Matrix large, bint turn, Matrix out) noexcept nogil
cdef void add_roughly(
    Matrix few, Matrix large, bint turn, Matrix out, Matrix scratch
) noexcept nogil
cdef void dots(Matrix few, Matrix large, Matrix out) noexcept nogil
cdef void combinations(Matrix few, Matrix large, Matrix out) noexcept nogil
