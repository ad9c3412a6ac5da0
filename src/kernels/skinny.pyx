"""Products of a few rows with a large matrix, by the best vector kernels for this processor."""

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


cdef void add_single_product(Matrix few, Matrix large, bint turn, Matrix out) noexcept nogil:
    """out += few @ (large.T if turn else large), where all three point at float32 values."""
    cdef skinny_kernel kernel = kernels.dots[2] if turn else kernels.combine[2]
    check(few.rows == out.rows and few.columns == (large.columns if turn else large.rows))
    check(out.columns == (large.rows if turn else large.columns))
    kernel(
        large.data, large.step, large.rows, large.columns,
        few.data, few.step, few.rows, out.data, out.step,
    )


cdef void add_roughly(
    Matrix few, Matrix large, bint turn, Matrix out, Matrix scratch
) noexcept nogil:
    """out += few @ (large.T if turn else large), in float32, at which `large` points."""
    cdef Py_ssize_t i, j, k = few.rows
    cdef float* narrow = <float*>scratch.data
    cdef float* sums = narrow + k * few.columns
    check(k == out.rows and k * (few.columns + out.columns) <= 2 * scratch.columns)
    for i in range(k):
        for j in range(few.columns):
            narrow[i * few.columns + j] = <float>at(few, i, j)[0]
    memset(sums, 0, k * out.columns * sizeof(float))
    add_single_product(
        matrix(<double*>narrow, k, few.columns), large, turn, matrix(<double*>sums, k, out.columns)
    )
    for i in range(k):
        for j in range(out.columns):
            at(out, i, j)[0] += sums[i * out.columns + j]


cdef void dots(Matrix few, Matrix large, Matrix out) noexcept nogil:
    fill(out, 0)
    add_dots(few, large, out)


cdef void combinations(Matrix few, Matrix large, Matrix out) noexcept nogil:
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
