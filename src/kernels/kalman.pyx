"""The Kalman filter of the latent VAR, on rows of which some cells are missing.

For standardised rows z the static index is z'Mz, and v = R'z. The missing cells that minimise the
static index give a reading of v, with an error of covariance R[m].T @ inv(M[m, m]) @ R[m].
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
    multiply_tn,
    solve_lower,
    transpose,
)
from predvar._core.observed cimport Observed
from predvar._core.skinny cimport combinations, dots
from predvar._core.workspace cimport Matrix, Workspace, at, block, column_block, row_block, view

# Rows are clipped here, so that a sentinel such as 1e308 alarms and does not overflow to NaN.
cdef double FARTHEST = 1e100
# A latent variable has variance 1. An unstable model would overflow in a long outage.
cdef double MOST_VARIANCE = 1e4
cdef double ROUNDING = 1e-14  # of a sum of squares, relative to its trace


cdef class Kalman:
    """Filters one series, whose state it keeps. `system` is a `StateSpace`."""

    cdef readonly object system, mean, covariance  # of the last `order` latent rows, newest first
    cdef readonly Py_ssize_t age  # rows since the series began
    cdef Py_ssize_t n_complete  # the latest rows that had no gap
    cdef Py_ssize_t p, size, order, n_varying
    cdef bint fills, settled, aimed, reduced
    cdef double lost
    cdef Workspace work
    cdef Observed observed
    cdef Matrix weights, coefs, innovation_cov, lag_cov, jump_cov, levels, idle, diagonal
    cdef Matrix centre, gains, own, whitener
    cdef Matrix state, spread, ahead, product, gain, root, score_root, noise, white, terms
    cdef Matrix white_weights, white_gradient
    cdef Matrix free_weights, free_diagonal, taps, mix, directions, lengths, along

    def __init__(self, system):
        cdef Py_ssize_t size, p, width
        self.system, self.work = system, Workspace()
        self.weights, self.coefs = view(system.weights), view(system.coefs)
        self.innovation_cov, self.lag_cov = view(system.innovation_cov), view(system.lag_cov)
        self.jump_cov, self.levels = view(system.jump_cov), view(system.levels)
        self.idle, self.diagonal = view(system.idle), view(system.diagonal)
        self.centre, self.gains = view(system.centre), view(system.gains)
        self.own, self.whitener = view(system.static_form[0]), view(system.static_form[1])
        size, p, width = self.weights.rows, self.weights.columns, self.coefs.columns
        self.size, self.p, self.order = size, p, width // max(size, 1)
        self.n_varying, self.fills = system.n_varying, system.fills
        self.observed = Observed(p, *system.precision)
        self.mean, self.covariance = np.empty(width), np.empty((width, width))
        self.state, self.spread = view(self.mean), view(self.covariance)
        self.work.new(&self.ahead, 1, size)
        self.work.new(&self.product, size, width)
        self.work.new(&self.gain, width, size)
        self.work.new(&self.root, size, size)
        self.work.new(&self.score_root, size, size)
        self.work.new(&self.noise, size, size)
        self.work.new(&self.white, 1, size)
        self.work.new(&self.terms, 1, size + self.levels.columns)
        self.begin()

    def __reduce__(self):
        return Kalman, (self.system,), (self.mean, self.covariance, self.age, self.n_complete)

    def __setstate__(self, state):
        self.mean[:], self.covariance[:], self.age, self.n_complete = state

    def run(self, values, const unsigned char[::1] begins=None, str blame=None):
        """Filter the next rows.

        Parameters
        ----------
        values : (n, p) float64 in C order, with NaN for a gap
        begins : (n,), whether the row is the first of a series
        blame : "dynamic", "static" or "combined", the index to which contributions are wanted

        Returns
        -------
        found : (n, 4 + 3 l)
            The dynamic and the static index; the degrees of freedom that each lost; the mean of v,
            given the cells so far; the innovation; and the prediction of v. NaN where unknown.
        contributions : (n, p), or None
        """
        cdef Matrix rows = view(values), out, standard, white, slopes, latent
        cdef Py_ssize_t k, n = rows.rows, size = self.size, mark = self.work.n_blocks
        cdef bint blames = blame is not None, has_begins = begins is not None
        cdef bint of_static = blame != "dynamic", of_dynamic = blame != "static"
        cdef bint needs_slopes
        cdef unsigned char* missing
        if rows.columns != self.p or (has_begins and begins.shape[0] != n):
            raise ValueError("The arrays do not match the model.")
        found = np.empty((n, 4 + 3 * size))
        falls = np.empty((n, self.p)) if blames else None
        out = view(found)
        latent = column_block(out, 4, size)
        if blames:
            slopes, self.aimed = view(falls), False
        else:
            self.work.new(&slopes, n, self.p)
        with nogil:
            fill(out, NAN)
            self.work.new(&standard, n, self.p)
            self.work.new(&white, n, self.whitener.columns)
            missing = <unsigned char*>self.work.take(n * self.p)
            needs_slopes = self.standardise(rows, standard, missing) and self.fills or blames
            if n == 1:  # BLAS would spend its time packing the matrices
                dots(standard, self.weights, latent)
                combinations(standard, self.whitener, white)
            else:
                multiply_nt(standard, self.weights, latent)
                multiply(standard, self.whitener, white)
            if needs_slopes:
                self.differentiate(standard, white, slopes)
            for k in range(n):
                if has_begins and begins[k]:
                    self.begin()
                self.step(
                    missing + k * self.p,
                    self.static_index(row_block(standard, k, 1), row_block(white, k, 1)),
                    row_block(latent, k, 1), row_block(slopes, k, 1),
                    at(out, k, 0), block(out, k, 4 + size, 1, 2 * size),
                )
                if blames and at(out, k, 0 if of_dynamic else 1)[0] >= 0:
                    self.contribute(row_block(slopes, k, 1), of_static, of_dynamic)
                elif blames:
                    fill(row_block(slopes, k, 1), NAN)
            self.work.release(mark)
        return found, falls

    cdef bint standardise(self, Matrix rows, Matrix out, unsigned char* missing) noexcept nogil:
        """Put 0 in the gaps, and tell whether there are any."""
        cdef Py_ssize_t k, j, cell
        cdef double value, gain
        cdef bint has_gaps = False
        for k in range(rows.rows):
            for j in range(self.p):
                cell, gain = k * self.p + j, self.gains.data[j]
                # Without `fills` any gap spoils the row. With it, a constant channel's does not.
                missing[cell] = isnan(rows.data[cell]) and (gain != 0 or not self.fills)
                has_gaps |= missing[cell]
                value = (rows.data[cell] - self.centre.data[j]) * gain
                out.data[cell] = 0 if isnan(value) else max(min(value, FARTHEST), -FARTHEST)
        return has_gaps

    cdef double static_index(self, Matrix standard, Matrix white) noexcept nogil:
        """M is W W' for the whitener W; or with `own` precisions d, it is diag(d) - W W'."""
        cdef Py_ssize_t j
        cdef double total = 0
        if not self.own.columns:
            return inner(white, white)
        for j in range(self.p):
            total += self.own.data[j] * standard.data[j] ** 2
        return max(total - inner(white, white), 0)

    cdef void differentiate(self, Matrix standard, Matrix white, Matrix out) noexcept nogil:
        """out = standard @ M"""
        cdef Py_ssize_t k, j
        fill(out, 0)
        for k in range(out.rows):
            for j in range(self.own.columns):
                at(out, k, j)[0] = self.own.data[j] * at(standard, k, j)[0]
        multiply_nt(white, self.whitener, out, -1 if self.own.columns else 1, 1)

    cdef void begin(self) noexcept nogil:
        self.age = 0
        self.forget()

    cdef void forget(self) noexcept nogil:
        fill(self.state, 0)
        copy(self.lag_cov, self.spread)
        self.n_complete, self.settled = 0, False

    cdef int step(
        self, const unsigned char* missing, double static, Matrix latent, Matrix gradient,
        double* out, Matrix steps,
    ) except -1 nogil:
        cdef Py_ssize_t j, n_gaps = 0, seen
        cdef Matrix innovation = column_block(steps, 0, self.size)
        for j in range(self.p):
            n_gaps += missing[j]
        if n_gaps and not self.fills:
            self.begin()
            fill(latent, NAN)
            return 0
        # After `order` whole rows the past is known, and the covariances stay as they are.
        cdef bint known = n_gaps == 0 and self.n_complete >= self.order
        self.predict(known)
        self.age += 1
        if self.age > self.order:
            copy(self.ahead, column_block(steps, self.size, self.size))
        self.n_complete = 0 if n_gaps else self.n_complete + 1
        if n_gaps and n_gaps >= self.n_varying:
            self.settled = False
            copy(column_block(self.state, 0, self.size), latent)
            return 0
        if not self.observed.has_gaps(missing):
            self.eliminate(missing)
        if n_gaps:
            self.observed.whiten(gradient, self.white_gradient)
            static = max(static - inner(self.white_gradient, self.white_gradient), 0)
            multiply_nt(self.white_gradient, self.white_weights, latent, -1, 1)
        if not (known and self.settled):
            self.factor(known)
        self.settled = known
        self.update(latent, known, n_gaps == 0)
        seen = min(self.size, self.n_varying - n_gaps)
        out[1], out[2], out[3] = static, self.size - seen, self.lost - (self.size - seen)
        if self.age > self.order:
            out[0] = inner(self.terms, self.terms)
            copy(latent, innovation)
            add(-1, self.ahead, innovation)
        return 0

    cdef void predict(self, bint known) noexcept nogil:
        """Move the state on by a row."""
        cdef Py_ssize_t i, size = self.size, older = self.state.columns - size
        for i in range(size):
            if at(self.spread, i, i)[0] > MOST_VARIANCE:
                self.forget()
        multiply_nt(self.state, self.coefs, self.ahead)
        memmove(self.state.data + size, self.state.data, older * sizeof(double))
        copy(self.ahead, column_block(self.state, 0, size))
        if known or not size:
            return
        multiply(self.coefs, self.spread, self.product)
        for i in reversed(range(older)):
            copy(block(self.spread, i, 0, 1, older), block(self.spread, i + size, size, 1, older))
        copy(column_block(self.product, 0, older), block(self.spread, 0, size, size, older))
        transpose(column_block(self.product, 0, older), block(self.spread, size, 0, older, size))
        copy(self.innovation_cov, block(self.spread, 0, 0, size, size))
        multiply_nt(self.product, self.coefs, block(self.spread, 0, 0, size, size), 1, 1)
        mirror_lower(self.spread)  # no update damps an asymmetric rounding error

    cdef int eliminate(self, const unsigned char* missing) except -1 nogil:
        """Prepare for rows that have these gaps."""
        cdef Matrix white_idle
        self.observed.set_gaps(missing)
        self.reduced = False
        self.observed.work.new(&self.white_weights, self.size, self.observed.width)
        self.observed.work.new(&self.white_gradient, 1, self.observed.width)
        self.observed.work.new(&white_idle, self.idle.rows, self.observed.width)
        self.observed.whiten(self.weights, self.white_weights)
        self.observed.whiten(self.idle, white_idle)
        # A cell that an exact relation gives back costs no degree of freedom.
        self.lost = self.observed.n_gaps - inner(white_idle, white_idle)
        multiply_nt(self.white_weights, self.white_weights, self.noise)
        add_to_diagonal(self.noise, ROUNDING * inner(self.white_weights, self.white_weights))
        return 0

    cdef int factor(self, bint known) except -1 nogil:
        """Factor the covariance of the reading's miss: as it is, and with room for a step."""
        copy(
            self.innovation_cov if known else block(self.spread, 0, 0, self.size, self.size),
            self.root,
        )
        add(1, self.noise, self.root)
        copy(self.root, self.score_root)
        add(1, self.jump_cov, self.score_root)
        if not (cholesky(self.root) and cholesky(self.score_root)):
            lapack_failed(b"filter through gaps", 1)
        if not known:
            copy(column_block(self.spread, 0, self.size), self.gain)
            solve_lower(self.root, self.gain, True)
        self.aimed = False
        return 0

    cdef void update(self, Matrix latent, bint known, bint complete) noexcept nogil:
        """Take in the reading `latent`, replace it by the estimate, and set the dynamic terms."""
        cdef Py_ssize_t size = self.size
        cdef Matrix newest = column_block(self.state, 0, size)
        cdef Matrix scored = column_block(self.terms, 0, size)
        copy(latent, scored)
        add(-1, newest, scored)
        if not known:
            copy(scored, self.white)
            solve_lower(self.root, self.white, True)
            multiply_nt(self.white, self.gain, self.state, 1, 1)
            multiply_nt(self.gain, self.gain, self.spread, -1, 1)
        if not complete:
            copy(newest, latent)
        else:  # exactly so, or a wild value would linger in the rounding errors
            copy(latent, newest)
            fill(row_block(self.spread, 0, 0 if known else size), 0)
            fill(column_block(self.spread, 0, 0 if known else size), 0)
        solve_lower(self.score_root, scored, True)
        multiply(latent, self.levels, column_block(self.terms, size, self.levels.columns))

    cdef int aim(self, bint of_static, bint of_dynamic) except -1 nogil:
        """Find how a unit offset in each channel moves the dynamic terms, for each age of it."""
        cdef Py_ssize_t i, j, age, p = self.p, size = self.size, width = self.terms.columns
        cdef Matrix direction, scored, leveled
        cdef double length
        if not self.reduced:
            self.observed.work.new(&self.free_weights, size, p)
            self.observed.work.new(&self.free_diagonal, 1, p)
            self.observed.work.new(&self.taps, size, size)
            self.observed.work.new(&self.mix, size, width + size)
            self.observed.work.new(&self.directions, (self.order + 1) * width, p)
            self.observed.work.new(&self.lengths, self.order + 1, p)
            self.observed.work.new(&self.along, 1, p)
            copy(self.weights, self.free_weights)
            copy(self.diagonal, self.free_diagonal)
            if self.observed.n_gaps:
                self.observed.reduce_diagonal(self.free_diagonal.data)
                self.observed.reduce_rows(self.white_weights, self.free_weights)
            self.reduced = True
        scored, leveled = column_block(self.mix, 0, size), column_block(self.mix, width, size)
        fill(self.taps, 0)
        add_to_diagonal(self.taps, 1)
        # The estimate follows the reading by the gain I - inv(root @ root.T) @ noise.
        copy(self.noise, leveled)
        solve_lower(self.root, leveled, True)
        solve_lower(self.root, leveled, False)
        copy(self.levels, column_block(self.mix, size, width - size))
        multiply_tn(leveled, self.levels, column_block(self.mix, size, width - size), -1, 1)
        for age in range(self.order + 1 if of_dynamic else 1):
            # An offset that began before this row has also spoilt the prediction.
            for i in range(size if age else 0):
                for j in range(size):
                    at(self.taps, i, j)[0] -= at(self.coefs, j, (age - 1) * size + i)[0]
            copy(self.taps, scored)
            solve_lower(self.score_root, scored, True)
            direction = row_block(self.directions, age * width, width)
            multiply_tn(column_block(self.mix, 0, width), self.free_weights, direction, of_dynamic)
            for j in range(p):
                # The floor keeps rounding from blaming a channel that the static part cannot see.
                length = of_static * max(self.free_diagonal.data[j], 1e-12 * self.diagonal.data[j])
                for i in range(width):
                    length += at(direction, i, j)[0] ** 2
                at(self.lengths, age, j)[0] = 1 / length if length > 0 else 0
        self.aimed = True
        return 0

    cdef int contribute(self, Matrix gradient, bint of_static, bint of_dynamic) except -1 nogil:
        """A correction in the direction d lowers x'Mx by at most (d'Mx)^2 / d'Md."""
        cdef Py_ssize_t j, age, width = self.terms.columns
        cdef Matrix best, direction
        cdef double fall
        if not (self.aimed and self.reduced):
            self.aim(of_static, of_dynamic)
        if not of_static:
            fill(gradient, 0)
        elif self.observed.n_gaps:
            self.observed.reduce_rows(self.white_gradient, gradient)
        cdef Py_ssize_t mark = self.work.n_blocks
        self.work.new(&best, 1, self.p)
        fill(best, 0)
        for age in range(self.order + 1 if of_dynamic else 1):
            copy(gradient, self.along)
            if of_dynamic:
                direction = row_block(self.directions, age * width, width)
                multiply(self.terms, direction, self.along, 1, 1)
            for j in range(self.p):
                fall = self.along.data[j] ** 2 * at(self.lengths, age, j)[0]
                best.data[j] = max(best.data[j], fall)
        copy(best, gradient)
        self.work.release(mark)
        return 0
