"""Skinny products: a matrix `few` of a few rows, times a matrix `large`.

BLAS spends most of such a product on packing the large matrix, so these use the C kernels of
vector_products.c, in the widest vectors that this processor has. "Dots" are few @ large.T, and
"combinations" are few @ large.
"""

from libc.string cimport memset

from predvar._core.linalg cimport fill
from predvar._core.workspace cimport Matrix, at, check, matrix


cdef extern from "vector_products.h" nogil:
    ctypedef void (*skinny_kernel)(
        const void* a, Py_ssize_t lda, Py_ssize_t m, Py_ssize_t n, const void* x, Py_ssize_t ldx,
        Py_ssize_t k, void* out, Py_ssize_t ldo,
    ) noexcept nogil

    ctypedef struct kernel_set:
        const char* name
        skinny_kernel dots[3]
        skinny_kernel combine[3]

    const kernel_set* supported_kernels(int index)


cdef enum:
    ALL_FLOAT32 = 2  # The kernels at 0 are all float64, and those at 1 read a float32 `large`.

cdef const kernel_set* kernels = supported_kernels(0)


cdef void add_dots(Matrix few, Matrix large, Matrix out, bint single=False) noexcept nogil:
    """out += few @ large.T; with `single`, `large` points at float32 values."""
    check(few.columns == large.columns and out.rows == few.rows and out.columns == large.rows)
    kernels.dots[single](
        large.data, large.step, large.rows, large.columns,
        few.data, few.step, few.rows, out.data, out.step,
    )


cdef void add_combinations(Matrix few, Matrix large, Matrix out, bint single=False) noexcept nogil:
    """out += few @ large; with `single`, `large` points at float32 values."""
    check(few.columns == large.rows and out.rows == few.rows and out.columns == large.columns)
    kernels.combine[single](
        large.data, large.step, large.rows, large.columns,
        few.data, few.step, few.rows, out.data, out.step,
    )


cdef void add_single_product(Matrix few, Matrix large, bint transposed, Matrix out) noexcept nogil:
    """out += few @ (large.T if transposed else large), where all three point at float32 values."""
    cdef skinny_kernel kernel = kernels.combine[<int>ALL_FLOAT32]
    if transposed:
        kernel = kernels.dots[<int>ALL_FLOAT32]
    check(few.rows == out.rows and few.columns == (large.columns if transposed else large.rows))
    check(out.columns == (large.rows if transposed else large.columns))
    kernel(
        large.data, large.step, large.rows, large.columns,
        few.data, few.step, few.rows, out.data, out.step,
    )


cdef void add_rough_product(
    Matrix few, Matrix large, bint transposed, Matrix out, Matrix scratch
) noexcept nogil:
    """out += few @ (large.T if transposed else large), computed in float32.

    Only `large` points at float32 values. `scratch` takes float32 copies of the other two.
    """
    cdef Py_ssize_t k = few.rows
    cdef Py_ssize_t i, j
    cdef float* narrow = <float*>scratch.data
    cdef float* sums = narrow + k * few.columns
    check(k == out.rows and k * (few.columns + out.columns) <= 2 * scratch.columns)
    for i in range(k):
        for j in range(few.columns):
            narrow[i * few.columns + j] = <float>at(few, i, j)[0]
    memset(sums, 0, k * out.columns * sizeof(float))
    cdef Matrix narrow_few = matrix(<double*>narrow, k, few.columns)
    cdef Matrix narrow_out = matrix(<double*>sums, k, out.columns)
    add_single_product(narrow_few, large, transposed, narrow_out)
    for i in range(k):
        for j in range(out.columns):
            at(out, i, j)[0] += sums[i * out.columns + j]


cdef void dots(Matrix few, Matrix large, Matrix out) noexcept nogil:
    """out = few @ large.T"""
    fill(out, 0)
    add_dots(few, large, out)


cdef void combinations(Matrix few, Matrix large, Matrix out) noexcept nogil:
    """out = few @ large"""
    fill(out, 0)
    add_combinations(few, large, out)


def kernel_names():
    """Return the kernel sets that this processor can run, fastest first."""
    names = []
    while supported_kernels(len(names)) != NULL:
        names.append(supported_kernels(len(names)).name.decode())
    return names


def use_kernels(name):
    """Switch the whole process to one kernel set; for tests and benchmarks."""
    global kernels
    kernels = supported_kernels(kernel_names().index(name))
