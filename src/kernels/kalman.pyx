"""The Kalman filter (Kalman, 1960) of the latent VAR, on rows of which some cells are missing.

A standardised row z of p channels has l latent variables v = R'z, and the static index z'Mz. A
whole row gives v exactly. In a row whose cells m are missing, those cells are set to the values
that minimise the static index. That gives a measurement of v whose error has the covariance
R[m].T @ inv(M[m, m]) @ R[m]. So the filter works in l dimensions, however many channels there are.

Its input and output are described in _model/state_space.py, and its attributes in kalman.pxd.
"""

import numpy as np

from libc.math cimport NAN, isnan
from libc.string cimport memmove

from predvar._core.linalg cimport (
    add,
    add_to_diagonal,
    cholesky,
    copy,
    fill,
    inner,
    lapack_failed,
    mirror_lower,
    multiply,
    multiply_nt,
    solve_lower,
    transpose,
)
from predvar._core.observed cimport MarginalPrecision
from predvar._core.skinny cimport combinations, dots
from predvar._core.workspace cimport Matrix, Workspace, at, block, column_block, row_block, view

# Standardised cells are clipped here, so that a sentinel such as 1e308 alarms and does not
# overflow to NaN.
cdef double MAX_CELL = 1e100
# The state is reset when a latent variable, whose variance is 1, becomes this uncertain. Otherwise
# an unstable model would overflow in a long outage.
cdef double MAX_STATE_VARIANCE = 1e4
# This share of its trace is added to the measurement's covariance, to cover rounding errors.
cdef double JITTER = 1e-14


cdef Matrix output_view(object array, Py_ssize_t n_rows, Py_ssize_t n_columns) except *:
    """View an array that the filter will fill, after checking its shape."""
    cdef Matrix result = view(array)
    if result.rows != n_rows or result.columns != n_columns:
        raise ValueError("The output arrays do not match the rows and the model.")
    return result


cdef class Kalman:
    """The filter of one series, whose state it keeps between calls. `space` is a `StateSpace`."""

    def __init__(self, space):
        cdef Py_ssize_t n_latent, state_size
        self.space = space
        self.centre = view(space.centre)
        self.inverse_scale = view(space.inverse_scale)
        self.weights = view(space.weights)
        self.coefs = view(space.coefs)
        self.innovation_cov = view(space.innovation_cov)
        self.lag_cov = view(space.lag_cov)
        self.static_diagonal = view(space.static_diagonal)
        self.static_factors = view(space.static_factors)
        self.step_cov = view(space.step_cov)
        self.level_weights = view(space.level_weights)
        self.relation_gradients = view(space.relation_gradients)
        self.n_varying = space.n_varying
        self.fills_gaps = space.fills_gaps

        n_latent = self.weights.rows
        state_size = self.coefs.columns
        self.n_latent = n_latent
        self.n_channels = self.weights.columns
        self.order = state_size // max(n_latent, 1)
        self.marginal = MarginalPrecision(self.n_channels, space.definite_precision)
        self.mean = np.empty(state_size)
        self.covariance = np.empty((state_size, state_size))
        self.state = view(self.mean)
        self.state_cov = view(self.covariance)

        self.work = Workspace()
        self.work.new(&self.measurement_cov, n_latent, n_latent)
        self.work.new(&self.innovation_root, n_latent, n_latent)
        self.work.new(&self.index_root, n_latent, n_latent)
        self.work.new(&self.gain, state_size, n_latent)
        self.work.new(&self.prediction, 1, n_latent)
        self.work.new(&self.whitened_innovation, 1, n_latent)
        self.work.new(&self.dynamic_terms, 1, n_latent + self.level_weights.columns)
        self.work.new(&self.coefs_times_cov, n_latent, state_size)
        self.begin_series()

    def __reduce__(self):
        state = (self.mean, self.covariance, self.n_rows_seen, self.n_whole_rows)
        return Kalman, (self.space,), state

    def __setstate__(self, state):
        self.mean[:], self.covariance[:], self.n_rows_seen, self.n_whole_rows = state

    def run(self, values, out, const unsigned char[::1] begins_series=None):
        """Filter the next rows.

        Parameters
        ----------
        values : float64 array of shape (n, p) in C order
            The rows, with NaN for a gap.
        out : KalmanOutput
            Arrays for n rows, which receive the results.
        begins_series : bool array of shape (n,), optional
            True at each row before which the past is to be forgotten.
        """
        cdef Matrix rows = view(values)
        cdef bint has_breaks = begins_series is not None
        cdef Py_ssize_t mark = self.work.n_blocks
        cdef Py_ssize_t k
        cdef Batch batch
        if rows.columns != self.n_channels or (has_breaks and begins_series.shape[0] != rows.rows):
            raise ValueError("The arrays do not match the model.")
        self.attach_output(&batch, out, rows.rows)
        with nogil:
            self.project(rows, &batch)
            for k in range(rows.rows):
                if has_breaks and begins_series[k]:
                    self.begin_series()
                self.step(&batch, k)
            self.work.release(mark)

    cdef int attach_output(self, Batch* batch, object out, Py_ssize_t n_rows) except -1:
        indices = out.indices
        batch.dynamic_index = output_view(indices.dynamic, 1, n_rows).data
        batch.static_index = output_view(indices.static, 1, n_rows).data
        batch.dynamic_lost = output_view(indices.dynamic_lost, 1, n_rows).data
        batch.static_lost = output_view(indices.static_lost, 1, n_rows).data
        batch.latent = output_view(out.latent, n_rows, self.n_latent)
        batch.predicted = output_view(out.predicted, n_rows, self.n_latent)
        return 0

    cdef int project(self, Matrix rows, Batch* batch) except -1 nogil:
        """Do for all the rows at once the products that do not depend on the state."""
        cdef Py_ssize_t n_rows = rows.rows
        cdef bint has_gaps
        batch.missing = <unsigned char*>self.work.take(n_rows * self.n_channels)
        self.work.new(&batch.standardised, n_rows, self.n_channels)
        self.work.new(&batch.projected, n_rows, self.static_factors.columns)
        self.work.new(&batch.gradients, n_rows, self.n_channels)
        has_gaps = self.standardise(rows, batch)
        if n_rows == 1:  # BLAS would spend its time packing the matrices
            dots(batch.standardised, self.weights, batch.latent)
            combinations(batch.standardised, self.static_factors, batch.projected)
        else:
            multiply_nt(batch.standardised, self.weights, batch.latent)
            multiply(batch.standardised, self.static_factors, batch.projected)
        if self.needs_gradients(has_gaps):
            self.compute_gradients(batch)
        return 0

    cdef bint standardise(self, Matrix rows, Batch* batch) noexcept nogil:
        """Set `batch.standardised` and `batch.missing`, and tell whether there is any gap."""
        cdef Py_ssize_t k, j, cell
        cdef double value, inverse_scale
        cdef double* out = batch.standardised.data
        cdef unsigned char* missing = batch.missing
        cdef bint has_gaps = False
        for k in range(rows.rows):
            for j in range(self.n_channels):
                cell = k * self.n_channels + j
                value = rows.data[cell]
                inverse_scale = self.inverse_scale.data[j]
                # A filter that fills gaps loses nothing by one in a constant channel.
                missing[cell] = isnan(value) and (inverse_scale != 0 or not self.fills_gaps)
                has_gaps |= missing[cell]
                value = (value - self.centre.data[j]) * inverse_scale
                out[cell] = 0 if isnan(value) else max(min(value, MAX_CELL), -MAX_CELL)
        return has_gaps

    cdef bint needs_gradients(self, bint has_gaps) noexcept nogil:
        return has_gaps and self.fills_gaps

    cdef void compute_gradients(self, Batch* batch) noexcept nogil:
        """gradients = standardised @ M"""
        cdef Py_ssize_t k, j
        cdef double* diagonal = self.static_diagonal.data
        cdef double sign = -1 if self.static_diagonal.columns else 1
        fill(batch.gradients, 0)
        for k in range(batch.gradients.rows):
            for j in range(self.static_diagonal.columns):
                at(batch.gradients, k, j)[0] = diagonal[j] * at(batch.standardised, k, j)[0]
        multiply_nt(batch.projected, self.static_factors, batch.gradients, alpha=sign, beta=1)

    cdef double static_index(self, Batch* batch, Py_ssize_t k) noexcept nogil:
        """Return z'Mz for row k, where M is diag(d) - W W', or W W' if there is no d."""
        cdef Matrix standardised = row_block(batch.standardised, k, 1)
        cdef Matrix projected = row_block(batch.projected, k, 1)
        cdef double total = 0
        cdef Py_ssize_t j
        if not self.static_diagonal.columns:
            return inner(projected, projected)
        for j in range(self.n_channels):
            total += self.static_diagonal.data[j] * standardised.data[j] ** 2
        return max(total - inner(projected, projected), 0)

    cdef void begin_series(self) noexcept nogil:
        self.n_rows_seen = 0
        self.reset_state()

    cdef void reset_state(self) noexcept nogil:
        """Give the state the distribution that it had over the training rows."""
        fill(self.state, 0)
        copy(self.lag_cov, self.state_cov)
        self.n_whole_rows = 0
        self.is_steady = False

    cdef int step(self, Batch* batch, Py_ssize_t k) except -1 nogil:
        """Predict row k, update the state with it, and write its results."""
        cdef const unsigned char* missing = batch.missing + k * self.n_channels
        cdef Matrix latent = row_block(batch.latent, k, 1)
        cdef Matrix predicted = row_block(batch.predicted, k, 1)
        cdef Py_ssize_t j, dynamic_lost
        cdef Py_ssize_t n_gaps = 0
        cdef bint past_is_known
        cdef double static_index

        batch.dynamic_index[k] = NAN
        batch.static_index[k] = NAN
        batch.dynamic_lost[k] = NAN
        batch.static_lost[k] = NAN
        fill(predicted, NAN)
        for j in range(self.n_channels):
            n_gaps += missing[j]
        if n_gaps and not self.fills_gaps:
            self.begin_series()
            fill(latent, NAN)
            return 0

        # After `order` whole rows the state is known exactly, and its covariance stays 0.
        past_is_known = n_gaps == 0 and self.n_whole_rows >= self.order
        self.predict_mean()
        if not past_is_known:
            self.predict_covariance()
        self.n_rows_seen += 1
        self.n_whole_rows = 0 if n_gaps else self.n_whole_rows + 1
        if self.n_rows_seen > self.order:
            copy(self.prediction, predicted)
        if n_gaps and n_gaps >= self.n_varying:  # nothing was observed
            self.is_steady = False
            copy(self.prediction, latent)
            return 0

        if not self.marginal.has_same_gaps(missing):
            self.set_gaps(missing)
        static_index = self.static_index(batch, k)
        if n_gaps:
            static_index = self.minimise_over_gaps(
                static_index, row_block(batch.gradients, k, 1), latent
            )
        if not (past_is_known and self.is_steady):
            self.factorise(past_is_known)
        self.is_steady = past_is_known
        self.update(latent, past_is_known, is_whole=n_gaps == 0)

        # The first l observed cells go to measure v. Only further ones test the static relations.
        dynamic_lost = self.n_latent - min(self.n_latent, self.n_varying - n_gaps)
        batch.dynamic_lost[k] = dynamic_lost
        batch.static_lost[k] = self.lost_freedom - dynamic_lost
        batch.static_index[k] = static_index
        if self.n_rows_seen > self.order:
            batch.dynamic_index[k] = inner(self.dynamic_terms, self.dynamic_terms)
        return 0

    cdef void predict_mean(self) noexcept nogil:
        """Shift the state back by a row, and put the VAR's prediction in front."""
        cdef Py_ssize_t i
        cdef Py_ssize_t n_older = self.state.columns - self.n_latent
        for i in range(self.n_latent):
            if at(self.state_cov, i, i)[0] > MAX_STATE_VARIANCE:
                self.reset_state()
        multiply_nt(self.state, self.coefs, self.prediction)
        memmove(self.state.data + self.n_latent, self.state.data, n_older * sizeof(double))
        copy(self.prediction, column_block(self.state, 0, self.n_latent))

    cdef void predict_covariance(self) noexcept nogil:
        """state_cov = F @ state_cov @ F.T + Q, for the VAR's companion matrix F."""
        cdef Py_ssize_t i
        cdef Py_ssize_t n_latent = self.n_latent
        cdef Py_ssize_t n_older = self.state.columns - n_latent
        cdef Matrix cov = self.state_cov
        cdef Matrix newest = block(cov, 0, 0, n_latent, n_latent)
        cdef Matrix newest_with_older = column_block(self.coefs_times_cov, 0, n_older)
        if not n_latent:
            return
        multiply(self.coefs, cov, self.coefs_times_cov)
        for i in reversed(range(n_older)):
            copy(block(cov, i, 0, 1, n_older), block(cov, i + n_latent, n_latent, 1, n_older))
        copy(newest_with_older, block(cov, 0, n_latent, n_latent, n_older))
        transpose(newest_with_older, block(cov, n_latent, 0, n_older, n_latent))
        copy(self.innovation_cov, newest)
        multiply_nt(self.coefs_times_cov, self.coefs, newest, alpha=1, beta=1)
        mirror_lower(cov)  # an asymmetric rounding error would grow, as no update damps it

    cdef int set_gaps(self, const unsigned char* missing) except -1 nogil:
        """Compute what depends only on the pattern of gaps."""
        cdef Matrix relations
        cdef Py_ssize_t width
        cdef double trace
        self.marginal.set_gaps(missing)
        width = self.marginal.width
        self.marginal.work.new(&self.whitened_weights, self.n_latent, width)
        self.marginal.work.new(&self.whitened_gradient, 1, width)
        self.marginal.work.new(&relations, self.relation_gradients.rows, width)

        # A missing cell that an exact relation gives back costs no degree of freedom.
        self.marginal.whiten(self.relation_gradients, relations)
        self.lost_freedom = self.marginal.n_gaps - inner(relations, relations)

        self.marginal.whiten(self.weights, self.whitened_weights)
        multiply_nt(self.whitened_weights, self.whitened_weights, self.measurement_cov)
        trace = inner(self.whitened_weights, self.whitened_weights)
        add_to_diagonal(self.measurement_cov, JITTER * trace)
        return 0

    cdef double minimise_over_gaps(
        self, double static_index, Matrix gradient, Matrix latent
    ) noexcept nogil:
        """Return the least static index over the missing cells, and move `latent` to that row's.

        The arguments are those of the row with zeros in its gaps.
        """
        self.marginal.whiten(gradient, self.whitened_gradient)
        multiply_nt(self.whitened_gradient, self.whitened_weights, latent, alpha=-1, beta=1)
        return max(static_index - inner(self.whitened_gradient, self.whitened_gradient), 0)

    cdef int factorise(self, bint past_is_known) except -1 nogil:
        """Set `innovation_root`, `index_root` and, unless the past is known, `gain`."""
        if past_is_known:
            copy(self.innovation_cov, self.innovation_root)
        else:
            copy(block(self.state_cov, 0, 0, self.n_latent, self.n_latent), self.innovation_root)
        add(1, self.measurement_cov, self.innovation_root)
        copy(self.innovation_root, self.index_root)
        add(1, self.step_cov, self.index_root)
        if not (cholesky(self.innovation_root) and cholesky(self.index_root)):
            lapack_failed(b"filter through gaps", 1)
        if not past_is_known:
            copy(column_block(self.state_cov, 0, self.n_latent), self.gain)
            solve_lower(self.innovation_root, self.gain, transposed=True)
        return 0

    cdef void update(self, Matrix latent, bint past_is_known, bint is_whole) noexcept nogil:
        """Take in the measurement `latent`, replace it by the estimate, and set `dynamic_terms`."""
        cdef Py_ssize_t n_latent = self.n_latent
        cdef Matrix newest = column_block(self.state, 0, n_latent)
        cdef Matrix innovation = column_block(self.dynamic_terms, 0, n_latent)
        cdef Matrix levels = column_block(self.dynamic_terms, n_latent, self.level_weights.columns)
        copy(latent, innovation)
        add(-1, newest, innovation)
        if not past_is_known:
            copy(innovation, self.whitened_innovation)
            solve_lower(self.innovation_root, self.whitened_innovation, transposed=True)
            multiply_nt(self.whitened_innovation, self.gain, self.state, alpha=1, beta=1)
            multiply_nt(self.gain, self.gain, self.state_cov, alpha=-1, beta=1)
        if is_whole:
            # The update gives this only up to rounding errors, in which a wild value would linger.
            copy(latent, newest)
            if not past_is_known:
                fill(row_block(self.state_cov, 0, n_latent), 0)
                fill(column_block(self.state_cov, 0, n_latent), 0)
        else:
            copy(newest, latent)
        solve_lower(self.index_root, innovation, transposed=True)
        multiply(latent, self.level_weights, levels)
