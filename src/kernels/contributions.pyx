"""Each channel's contribution to a monitoring index, found while the Kalman filter runs.

These are reconstruction-based contributions (Alcala and Qin, 2009). An index is a quadratic form
x'Ax, and the best correction of x in a direction d lowers it by (d'Ax)^2 / d'Ad. Here d is a
constant offset in one channel. An offset that began some rows ago has also spoilt the prediction,
so every age from 0 to the VAR's order is tried, and the largest fall is the contribution.

The symbols are those of kalman.pyx.
"""

import numpy as np

from libc.math cimport NAN, isnan

from predvar._core.kalman cimport Batch, Kalman
from predvar._core.linalg cimport copy, fill, identity, multiply, multiply_tn, solve_lower
from predvar._core.workspace cimport Matrix, at, column_block, row_block, view

# At least this share of a channel's static precision is taken to be left beside gaps. Otherwise a
# ratio of two rounding errors could single out a channel that the static index cannot see.
cdef double MIN_PRECISION_SHARE = 1e-12


cdef class ContributionFilter(Kalman):
    """A Kalman filter that also finds contributions to the index that `index` names."""

    cdef bint with_dynamic, with_static  # the parts that the index has
    cdef Py_ssize_t n_ages
    cdef Matrix precision_diagonal  # (1, p) the diagonal of M
    cdef Matrix contributions  # (n, p) the output of the present call

    # What depends only on the pattern of gaps. The missing cells are marginalised out of both.
    cdef bint has_marginals
    cdef Matrix marginal_weights  # (l, p) how an offset in each channel moves the measurement
    cdef Matrix marginal_diagonal  # (1, p)

    # What depends on the filter's factorisation too. There are t dynamic terms.
    cdef bint has_directions
    cdef Matrix directions  # (n_ages t, p) how an offset in each channel moves those terms
    cdef Matrix inverse_curvatures  # (n_ages, p) 1 / d'Ad

    # Scratch.
    cdef Matrix response  # (l, l) how an offset in v moves the innovation
    cdef Matrix to_terms  # (l, t) how an offset in v moves the dynamic terms
    cdef Matrix ignored_share  # (l, l) of an offset in the measurement, by the estimate of v
    cdef Matrix slopes  # (1, p) d'Ax

    def __init__(self, space, str index):
        cdef Py_ssize_t n_terms
        Kalman.__init__(self, space)
        self.with_dynamic = index != "static"
        self.with_static = index != "dynamic"
        self.n_ages = self.order + 1 if self.with_dynamic else 1
        self.precision_diagonal = view(space.precision_diagonal)
        n_terms = self.dynamic_terms.columns
        self.work.new(&self.marginal_weights, self.n_latent, self.n_channels)
        self.work.new(&self.marginal_diagonal, 1, self.n_channels)
        self.work.new(&self.directions, self.n_ages * n_terms, self.n_channels)
        self.work.new(&self.inverse_curvatures, self.n_ages, self.n_channels)
        self.work.new(&self.response, self.n_latent, self.n_latent)
        self.work.new(&self.to_terms, self.n_latent, n_terms)
        self.work.new(&self.ignored_share, self.n_latent, self.n_latent)
        self.work.new(&self.slopes, 1, self.n_channels)

    def __reduce__(self):
        raise TypeError("A ContributionFilter serves one pass over the rows, and is not pickled.")

    def run(self, values, out, begins_series=None):
        """Do `Kalman.run`, and return the (n, p) contributions; NaN where the index is unknown."""
        contributions = np.empty((len(values), self.n_channels))
        self.contributions = view(contributions)
        Kalman.run(self, values, out, begins_series)
        return contributions

    cdef bint needs_gradients(self, bint has_gaps) noexcept nogil:
        return True

    cdef int set_gaps(self, const unsigned char* missing) except -1 nogil:
        self.has_marginals = False
        self.has_directions = False
        return Kalman.set_gaps(self, missing)

    cdef int factorise(self, bint past_is_known) except -1 nogil:
        self.has_directions = False
        return Kalman.factorise(self, past_is_known)

    cdef int step(self, Batch* batch, Py_ssize_t k) except -1 nogil:
        cdef Matrix out = row_block(self.contributions, k, 1)
        Kalman.step(self, batch, k)
        if isnan(batch.dynamic_index[k] if self.with_dynamic else batch.static_index[k]):
            fill(out, NAN)
            return 0
        if not self.has_marginals:
            self.find_marginals()
        if not self.has_directions:
            self.find_directions()
        return self.find_largest_falls(row_block(batch.gradients, k, 1), out)

    cdef int find_marginals(self) except -1 nogil:
        copy(self.weights, self.marginal_weights)
        copy(self.precision_diagonal, self.marginal_diagonal)
        if self.marginal.n_gaps:
            self.marginal.marginalise_diagonal(self.marginal_diagonal.data)
            self.marginal.marginalise_rows(self.whitened_weights, self.marginal_weights)
        self.has_marginals = True
        return 0

    cdef void find_directions(self) noexcept nogil:
        """Set `directions` and `inverse_curvatures`, for each age of an offset."""
        cdef Py_ssize_t age
        cdef Py_ssize_t n_levels = self.level_weights.columns
        cdef Matrix to_innovation = column_block(self.to_terms, 0, self.n_latent)
        cdef Matrix to_levels = column_block(self.to_terms, self.n_latent, n_levels)

        # The level terms read the estimate of v, which follows its measurement by the gain
        # I - inv(innovation_root @ innovation_root.T) @ measurement_cov.
        copy(self.measurement_cov, self.ignored_share)
        solve_lower(self.innovation_root, self.ignored_share, transposed=True)
        solve_lower(self.innovation_root, self.ignored_share, transposed=False)
        copy(self.level_weights, to_levels)
        multiply_tn(self.ignored_share, self.level_weights, to_levels, alpha=-1, beta=1)

        identity(self.response)
        for age in range(self.n_ages):
            if age:
                self.subtract_coefs(age)
            if self.with_dynamic:
                copy(self.response, to_innovation)
                solve_lower(self.index_root, to_innovation, transposed=True)
                multiply_tn(self.to_terms, self.marginal_weights, self.directions_at(age))
            self.find_curvatures(age)
        self.has_directions = True

    cdef Matrix directions_at(self, Py_ssize_t age) noexcept nogil:
        cdef Py_ssize_t n_terms = self.dynamic_terms.columns
        return row_block(self.directions, age * n_terms, n_terms)

    cdef void subtract_coefs(self, Py_ssize_t lag) noexcept nogil:
        """response -= B_lag.T, since an offset of this age has entered the prediction by B_lag."""
        cdef Py_ssize_t i, j
        cdef Matrix coefs = column_block(self.coefs, (lag - 1) * self.n_latent, self.n_latent)
        for i in range(self.n_latent):
            for j in range(self.n_latent):
                at(self.response, i, j)[0] -= at(coefs, j, i)[0]

    cdef void find_curvatures(self, Py_ssize_t age) noexcept nogil:
        """Set 1 / d'Ad for each channel, or 0 if the index does not depend on the channel."""
        cdef Py_ssize_t i, j
        cdef Matrix directions = self.directions_at(age)
        cdef double curvature, floor
        for j in range(self.n_channels):
            curvature = 0
            if self.with_static:
                floor = MIN_PRECISION_SHARE * self.precision_diagonal.data[j]
                curvature = max(self.marginal_diagonal.data[j], floor)
            if self.with_dynamic:
                for i in range(directions.rows):
                    curvature += at(directions, i, j)[0] ** 2
            at(self.inverse_curvatures, age, j)[0] = 1 / curvature if curvature > 0 else 0

    cdef int find_largest_falls(self, Matrix gradient, Matrix out) except -1 nogil:
        """out = the largest (d'Ax)^2 / d'Ad over the ages. The row's `gradient` is overwritten."""
        cdef Py_ssize_t j, age
        cdef double fall
        if not self.with_static:
            fill(gradient, 0)
        elif self.marginal.n_gaps:
            self.marginal.marginalise_rows(self.whitened_gradient, gradient)
        fill(out, 0)
        for age in range(self.n_ages):
            copy(gradient, self.slopes)
            if self.with_dynamic:
                multiply(self.dynamic_terms, self.directions_at(age), self.slopes, alpha=1, beta=1)
            for j in range(self.n_channels):
                fall = self.slopes.data[j] ** 2 * at(self.inverse_curvatures, age, j)[0]
                out.data[j] = max(out.data[j], fall)
        return 0
