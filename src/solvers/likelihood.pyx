"""Maximum likelihood: preconditioned L-BFGS on f = log det Sigma_eps over subspaces."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from predvar._core cimport curvature as hessian, latent, linalg, symmetric_evd
from predvar._core.curvature cimport Curvature
from predvar._core.latent cimport Outcome
from predvar._core.routes cimport Statistics
from predvar._core.workspace cimport Matrix, Workspace, row_block

cdef enum:
    MEMORY = 16  # pairs that L-BFGS keeps; within its usual range of 3 to 20

cdef Py_ssize_t WHITE_ITERATIONS = 8  # before the complement's own dynamics are worth resolving
cdef Py_ssize_t FLAT_ITERATIONS = 40  # steps in a row with no gain above rounding that end a fit
cdef double LONGEST_STEP = 0.7  # a turn of 35 degrees, past which the quadratic model means little
cdef double SHORT_STEP = 3e-3  # below it, two terms of a series orthonormalise to rounding
cdef double STALE = 0.02  # a fall in f after which the preconditioner is recomputed
cdef double SUFFICIENT_DECREASE = 1e-4  # Armijo's condition, at its usual value


# A basis, and the VAR that belongs to it.
cdef struct Point:
    Matrix basis, gamma, residual_filter, root, weighted, gradient
    double objective


# The last few steps, and the change of the gradient over each.
cdef struct History:
    Matrix steps[MEMORY]
    Matrix changes[MEMORY]
    double overlaps[MEMORY]
    Py_ssize_t count


cdef int allocate(Point* point, Matrix like, Py_ssize_t order, Workspace work) except -1 nogil:
    cdef Py_ssize_t k = like.rows, size = (order + 1) * k
    work.new(&point.basis, k, like.columns)
    work.new(&point.gradient, k, like.columns)
    work.new(&point.gamma, size, size)
    work.new(&point.residual_filter, k, size)
    work.new(&point.weighted, k, size)
    work.new(&point.root, k, k)
    return 0


cdef int evaluate(Statistics statistics, Point* point, Workspace work) except -1 nogil:
    statistics.project(point.basis, point.gamma, work)
    point.objective = latent.regress(point.gamma, point.residual_filter, point.root, work)
    return 0


cdef int make_tangent(Matrix basis, Matrix rows, Workspace work) except -1 nogil:
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix overlap
    work.new(&overlap, rows.rows, basis.rows)
    linalg.remove_span(basis, rows, overlap)
    work.release(mark)
    return 0


cdef int differentiate(Statistics statistics, Point* point, Workspace work) except -1 nogil:
    """grad f = 2 sum_i A_i' inv(Sigma_eps) cov(eps_k, y_(k-i)), outside the basis."""
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix scratch
    work.new(&scratch, point.weighted.columns, point.weighted.rows)
    latent.weigh(point.residual_filter, point.root, point.weighted, scratch)
    statistics.pull(point.residual_filter, point.weighted, point.gradient, work)
    linalg.rescale(point.gradient, 2)
    work.release(mark)
    return make_tangent(point.basis, point.gradient, work)


cdef int move(Matrix basis, Matrix step, double length, Matrix out, Workspace work) except -1 nogil:
    """Set `out` to the orthonormal basis nearest basis + length * step.

    Gram-Schmidt would also turn the latent variables among themselves, and so spoil the history.
    """
    cdef Py_ssize_t c, k = basis.rows, mark = work.n_blocks
    cdef Matrix moved, axes, values, root
    work.new(&moved, k, basis.columns)
    work.new(&axes, k, k)
    work.new(&root, k, k)
    work.new(&values, 1, k)
    linalg.copy(basis, moved)
    linalg.add(length, step, moved)
    linalg.multiply_nt(moved, moved, axes)
    if length * length * linalg.inner(step, step) < SHORT_STEP**2:
        # (I + E)^(-1/2) = I - E / 2 + 3 E^2 / 8, to rounding
        linalg.add_to_diagonal(axes, -1)
        linalg.multiply(axes, axes, root, 0.375)
        linalg.add(-0.5, axes, root)
        linalg.add_to_diagonal(root, 1)
    else:
        symmetric_evd.eigen(axes, values.data, work)
        for c in range(k):
            linalg.rescale(row_block(axes, c, 1), 1 / sqrt(sqrt(values.data[c])))
        linalg.multiply_tn(axes, axes, root)
    linalg.multiply(root, moved, out)
    work.release(mark)
    return 0


cdef int propose(
    Point* point, History* history, Curvature* curvature, Matrix step, Workspace work
) except -1 nogil:
    """The quasi-Newton step, by the two-loop recursion."""
    cdef Py_ssize_t age, slot, depth = min(history.count, MEMORY), mark = work.n_blocks
    cdef double shares[MEMORY]
    cdef double correction, size
    cdef Matrix probe
    linalg.copy(point.gradient, step)
    for age in range(depth):
        slot = (history.count - 1 - age) % MEMORY
        shares[slot] = linalg.inner(history.steps[slot], step) / history.overlaps[slot]
        linalg.add(-shares[slot], history.changes[slot], step)
    make_tangent(point.basis, step, work)
    hessian.precondition(curvature, step, work)
    if depth > 0:
        slot = (history.count - 1) % MEMORY
        work.new(&probe, step.rows, step.columns)
        linalg.copy(history.changes[slot], probe)
        hessian.precondition(curvature, probe, work)
        size = history.overlaps[slot] / linalg.inner(probe, history.changes[slot])
        # A preconditioner that is about right knows the size better than one step does.
        if not 0.6 < size < 1.7:
            linalg.rescale(step, size)
    for age in range(depth - 1, -1, -1):
        slot = (history.count - 1 - age) % MEMORY
        correction = linalg.inner(history.changes[slot], step) / history.overlaps[slot]
        linalg.add(shares[slot] - correction, history.steps[slot], step)
    linalg.rescale(step, -1)
    work.release(mark)
    return make_tangent(point.basis, step, work)


cdef int remember(History* history, Point* old, Point* new, Workspace work) except -1 nogil:
    """Record a step, or forget the oldest if this one showed no upward curvature."""
    cdef Py_ssize_t slot = history.count % MEMORY, mark = work.n_blocks
    cdef Matrix step, change
    work.new(&step, old.basis.rows, old.basis.columns)
    work.new(&change, old.basis.rows, old.basis.columns)
    linalg.copy(new.basis, step)
    linalg.add(-1, old.basis, step)
    linalg.copy(new.gradient, change)
    linalg.add(-1, old.gradient, change)
    make_tangent(new.basis, step, work)
    make_tangent(new.basis, change, work)
    cdef double overlap = linalg.inner(step, change)
    if overlap > 1e-10 * sqrt(linalg.inner(step, step) * linalg.inner(change, change)):
        linalg.copy(step, history.steps[slot])
        linalg.copy(change, history.changes[slot])
        history.overlaps[slot] = overlap
        history.count += 1
    else:
        history.count = 0
    work.release(mark)
    return 0


cdef double rounding_of(Point* point) noexcept nogil:
    """How far rounding in gamma can move f; the nearer to perfect the prediction, the further."""
    return 4 * DBL_EPSILON * linalg.inner(point.residual_filter, point.weighted)


cdef int search_line(
    Statistics statistics, Point* point, Matrix step, Point* trial, Workspace work
) except -1 nogil:
    """Backtrack until `trial` is lower, and return whether that happened."""
    cdef double slope = linalg.inner(point.gradient, step), rounding = rounding_of(point)
    cdef double length = min(1.0, LONGEST_STEP / sqrt(linalg.inner(step, step))), rise
    cdef Py_ssize_t _attempt
    if not slope < 0:
        return False
    for _attempt in range(25):
        work.poll(b"line search", 0, 0)
        move(point.basis, step, length, trial.basis, work)
        evaluate(statistics, trial, work)
        rise = trial.objective - point.objective
        if rise <= SUFFICIENT_DECREASE * length * slope:
            differentiate(statistics, trial, work)
            return True
        if -length * slope < rounding:
            # f is too coarse to judge so short a step, but its gradient is not.
            differentiate(statistics, trial, work)
            return rise <= rounding and linalg.inner(trial.gradient, step) < -slope
        length *= min(0.5, max(0.1, -length * slope / (2 * (rise - length * slope))))
    return False


cdef Py_ssize_t refresh_interval(Statistics statistics, Py_ssize_t k) noexcept nogil:
    """Iterations that cost about as much as resolving the complement's directions."""
    cdef double n_lags = statistics.order + 1
    cdef double directions = statistics.rank / <double>k * (0.5 + 6 / (n_lags * n_lags))
    cdef double blocks = 3.0 * k * k / (statistics.rank * n_lags * n_lags)  # each is inverted
    return <Py_ssize_t>(1 + directions + blocks)


cdef int minimise(
    Statistics statistics, Matrix basis, Matrix gamma, double tol, Py_ssize_t max_iter,
    Outcome* outcome, Workspace work,
) except -1 nogil:
    """Lower f until the next step would move the basis, and f, by less than `tol`.

    Leaves the final basis and its gamma in the arguments, and as the last projection.
    """
    cdef Py_ssize_t slot, n_flat = 0, k = basis.rows
    cdef Py_ssize_t interval = refresh_interval(statistics, k)
    cdef Py_ssize_t next_refresh = max(WHITE_ITERATIONS, interval)
    cdef bint has_moments = statistics.moments.data != NULL, moved = True
    cdef Point point, trial
    cdef History history
    cdef Curvature curvature
    cdef Matrix step
    cdef double decrease, updated_at = INFINITY
    allocate(&point, basis, statistics.order, work)
    allocate(&trial, basis, statistics.order, work)
    hessian.allocate(&curvature, k, work)
    work.new(&step, k, basis.columns)
    history.count = 0
    for slot in range(MEMORY):
        work.new(&history.steps[slot], k, basis.columns)
        work.new(&history.changes[slot], k, basis.columns)

    linalg.copy(basis, point.basis)
    evaluate(statistics, &point, work)
    outcome.converged = k == statistics.rank
    if not outcome.converged:
        differentiate(statistics, &point, work)
    while not outcome.converged:
        work.poll(b"iterations", outcome.n_iter, 0)
        if has_moments and outcome.n_iter >= next_refresh:
            hessian.resolve_directions(&curvature, statistics, point.basis, work)
            hessian.update(&curvature, point.residual_filter, point.weighted, work)
            next_refresh = outcome.n_iter + max(interval, 3)
        elif curvature.directions.rows == 0 and updated_at - point.objective > STALE:
            updated_at = point.objective
            hessian.update(&curvature, point.residual_filter, point.weighted, work)
        propose(&point, &history, &curvature, step, work)
        decrease = fabs(linalg.inner(point.gradient, step))
        outcome.converged = decrease < tol and linalg.inner(step, step) < k * tol * tol
        if outcome.converged or outcome.n_iter >= max_iter:
            break
        moved = search_line(statistics, &point, step, &trial, work)
        if moved:
            n_flat = n_flat + 1 if point.objective - trial.objective < rounding_of(&point) else 0
            remember(&history, &point, &trial, work)
            point, trial = trial, point
            outcome.n_iter += 1
            outcome.converged = n_flat >= FLAT_ITERATIONS
        elif history.count > 0:
            history.count = 0
        else:
            # Not even the plain preconditioned step helps: rounding hides what is left.
            outcome.converged = True
    if not moved:
        evaluate(statistics, &point, work)
    linalg.copy(point.basis, basis)
    linalg.copy(point.gamma, gamma)
    return 0
