from predvar._core.series cimport Series
from predvar._core.workspace cimport Matrix


cdef double spectral_cost(Series series) noexcept nogil
cdef Py_ssize_t spectral_part_bytes(Series series) noexcept nogil
cdef int sum_lags_spectrally(
    Series series, Matrix shift, Matrix gain, int n_parts, int n_threads, Matrix products,
    Matrix sums,
) except -1
