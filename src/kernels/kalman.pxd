from predvar._core.observed cimport MarginalPrecision
from predvar._core.workspace cimport Matrix, Workspace


# The n rows of one call of `Kalman.run`: what is computed for all at once, and the results.
cdef struct Batch:
    unsigned char* missing  # (n, p) true at a gap
    Matrix standardised  # (n, p) z, with 0 in the gaps
    Matrix projected  # (n, r) z @ static_factors
    Matrix gradients  # (n, p) z @ M, half the gradient of the static index; set only if needed
    Matrix latent  # (n, l) at first z @ weights.T, and after a row's step the estimate of v
    Matrix predicted  # (n, l)
    double* dynamic_index  # (n,), like the other fields of `Indices`
    double* static_index
    double* dynamic_lost
    double* static_lost


cdef class Kalman:
    cdef Workspace work

    # The model. The matrices are views of the fields of `StateSpace` that have these names.
    cdef readonly object space
    cdef Py_ssize_t n_channels, n_latent, order, n_varying
    cdef bint fills_gaps
    cdef Matrix centre, inverse_scale, weights, coefs, innovation_cov, lag_cov
    cdef Matrix static_diagonal, static_factors
    cdef Matrix step_cov, level_weights, relation_gradients

    # The state: the last `order` latent rows, newest first.
    cdef readonly object mean, covariance  # as NumPy arrays
    cdef Matrix state, state_cov  # as views of those
    cdef Py_ssize_t n_rows_seen  # since the series began
    cdef Py_ssize_t n_whole_rows  # how many of the latest rows had no gap

    # What depends only on the pattern of gaps.
    cdef MarginalPrecision marginal
    cdef Matrix whitened_weights  # (l, marginal.width)
    cdef Matrix measurement_cov  # (l, l) of the error in the measurement of v; 0 without gaps
    cdef double lost_freedom  # of the combined index

    # What depends on the state's covariance too.
    cdef bint is_steady  # whether the factors below are those for a past that is known exactly
    cdef Matrix innovation_root  # (l, l) Cholesky factor of Cov(measurement - prediction)
    cdef Matrix index_root  # (l, l) the same with `step_cov` added, for the dynamic index
    cdef Matrix gain  # (s l, l) the Kalman gain, for a whitened innovation

    # The latest row.
    cdef Matrix prediction  # (1, l)
    cdef Matrix whitened_gradient  # (1, marginal.width)
    cdef Matrix whitened_innovation  # (1, l)
    cdef Matrix dynamic_terms  # (1, l + m) whose squares add up to the dynamic index
    cdef Matrix coefs_times_cov  # (l, s l) scratch

    cdef int attach_output(self, Batch* batch, object out, Py_ssize_t n_rows) except -1
    cdef int project(self, Matrix rows, Batch* batch) except -1 nogil
    cdef bint standardise(self, Matrix rows, Batch* batch) noexcept nogil
    cdef bint needs_gradients(self, bint has_gaps) noexcept nogil
    cdef void compute_gradients(self, Batch* batch) noexcept nogil
    cdef double static_index(self, Batch* batch, Py_ssize_t k) noexcept nogil
    cdef void begin_series(self) noexcept nogil
    cdef void reset_state(self) noexcept nogil
    cdef int step(self, Batch* batch, Py_ssize_t k) except -1 nogil
    cdef void predict_mean(self) noexcept nogil
    cdef void predict_covariance(self) noexcept nogil
    cdef int set_gaps(self, const unsigned char* missing) except -1 nogil
    cdef double minimise_over_gaps(
        self, double static_index, Matrix gradient, Matrix latent
    ) noexcept nogil
    cdef int factorise(self, bint past_is_known) except -1 nogil
    cdef void update(self, Matrix latent, bint past_is_known, bint is_whole) noexcept nogil
