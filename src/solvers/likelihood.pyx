"""The maximum likelihood solver: preconditioned L-BFGS on the Grassmann manifold.

It minimises f = log det Sigma_eps, where Sigma_eps is the innovation covariance of the latent VAR.
Since f depends only on the span of the basis, each step is orthogonal to the basis, and is
followed by a return to orthonormal rows. The preconditioner is in curvature.pyx.

For L-BFGS and Armijo backtracking see Nocedal and Wright (2006), "Numerical Optimization". For the
geometry see Absil, Mahony and Sepulchre (2008), "Optimization Algorithms on Matrix Manifolds".
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from predvar._core cimport curvature as hessian, latent, linalg, symmetric_evd
from predvar._core.curvature cimport Curvature
from predvar._core.latent cimport Outcome
from predvar._core.routes cimport Statistics
from predvar._core.workspace cimport Matrix, Workspace, row_block

cdef enum:
    MEMORY = 16  # L-BFGS keeps this many steps, which is within its usual range of 3 to 20.
    MAX_BACKTRACKS = 25  # The line search tries this many lengths.

# The cheap preconditioner serves at least this many iterations before the full one is computed.
cdef Py_ssize_t CHEAP_ITERATIONS = 8
# The full preconditioner serves at least this many iterations before it is computed again.
cdef Py_ssize_t MIN_REFRESH_INTERVAL = 3
# The cheap preconditioner is computed again once f has fallen by this much.
cdef double STALE_DECREASE = 0.02
# The fit ends after this many steps in a row that gain no more than rounding error.
cdef Py_ssize_t FLAT_ITERATIONS = 40
# The longest step turns the basis by 35 degrees. Past that, the quadratic model means little.
cdef double LONGEST_STEP = 0.7
# After a shorter step than this, a Taylor series orthonormalises the basis to rounding error.
cdef double SHORT_STEP = 3e-3
# This is the constant of Armijo's condition, at its usual value.
cdef double SUFFICIENT_DECREASE = 1e-4
# Each backtrack multiplies the step's length by a factor between these two.
cdef double MIN_BACKTRACK_FACTOR = 0.1
cdef double MAX_BACKTRACK_FACTOR = 0.5
# L-BFGS rescales the preconditioner only by a factor outside this range. Within it the
# preconditioner is about right, and knows the scale better than a single step does.
cdef double MIN_TRUSTED_SCALE = 0.6
cdef double MAX_TRUSTED_SCALE = 1.7
# A step shows positive curvature if its cosine with the change of the gradient is above this.
cdef double MIN_CURVATURE_COSINE = 1e-10


# A basis of k latent variables, and the VAR that belongs to it.
cdef struct Point:
    Matrix basis  # (k, rank)
    Matrix gamma  # ((s + 1) k, (s + 1) k), the lagged covariance of the latent variables
    Matrix residual_filter  # (k, (s + 1) k)
    Matrix root  # (k, k), the Cholesky factor of Sigma_eps
    Matrix weighted  # inv(Sigma_eps) @ residual_filter
    Matrix gradient  # (k, rank)
    double objective


# A ring buffer of the last few steps, and of the change of the gradient over each.
cdef struct History:
    Matrix steps[MEMORY]
    Matrix changes[MEMORY]
    double inner_products[MEMORY]  # of each step with its change
    Py_ssize_t count


cdef int allocate_point(
    Point* point, Matrix basis, Py_ssize_t order, Workspace work
) except -1 nogil:
    """Allocate the matrices of a point, for a basis of the given shape."""
    cdef Py_ssize_t k = basis.rows
    cdef Py_ssize_t size = (order + 1) * k
    work.new(&point.basis, k, basis.columns)
    work.new(&point.gradient, k, basis.columns)
    work.new(&point.gamma, size, size)
    work.new(&point.residual_filter, k, size)
    work.new(&point.weighted, k, size)
    work.new(&point.root, k, k)
    return 0


cdef int allocate_history(History* history, Matrix basis, Workspace work) except -1 nogil:
    """Allocate an empty history, for a basis of the given shape."""
    cdef Py_ssize_t slot
    history.count = 0
    for slot in range(MEMORY):
        work.new(&history.steps[slot], basis.rows, basis.columns)
        work.new(&history.changes[slot], basis.rows, basis.columns)
    return 0


cdef int evaluate(Statistics statistics, Point* point, Workspace work) except -1 nogil:
    """Fit the VAR of the point's basis, and set its objective."""
    statistics.project(point.basis, point.gamma, work)
    point.objective = latent.regress(point.gamma, point.residual_filter, point.root, work)
    return 0


cdef int make_tangent(Matrix basis, Matrix rows, Workspace work) except -1 nogil:
    """Project `rows` on the tangent space at `basis`: rows -= rows @ basis.T @ basis."""
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix overlap
    work.new(&overlap, rows.rows, basis.rows)
    linalg.remove_span(basis, rows, overlap)
    work.release(mark)
    return 0


cdef int differentiate(Statistics statistics, Point* point, Workspace work) except -1 nogil:
    """Set the gradient of the point that was last evaluated.

    It is the tangent part of 2 sum_i A_i' inv(Sigma_eps) cov(eps_k, y_(k-i)), where A_i are the
    blocks of the residual filter.
    """
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix scratch
    work.new(&scratch, point.weighted.columns, point.weighted.rows)
    latent.weigh(point.residual_filter, point.root, point.weighted, scratch)
    statistics.adjoint_product(point.residual_filter, point.weighted, point.gradient, work)
    linalg.rescale(point.gradient, 2)
    work.release(mark)
    return make_tangent(point.basis, point.gradient, work)


cdef int retract(
    Matrix basis, Matrix step, double length, Matrix out, Workspace work
) except -1 nogil:
    """Set `out` to the orthonormal basis nearest basis + length * step (the polar retraction).

    Gram-Schmidt would also rotate the latent variables among themselves, and so spoil the history.
    """
    cdef Py_ssize_t k = basis.rows
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t c
    cdef Matrix moved, gram, values, inverse_root
    work.new(&moved, k, basis.columns)
    work.new(&gram, k, k)
    work.new(&inverse_root, k, k)
    work.new(&values, 1, k)
    # moved = basis + length * step, and gram = moved @ moved.T
    linalg.copy(basis, moved)
    linalg.add(length, step, moved)
    linalg.multiply_nt(moved, moved, gram)
    if length * length * linalg.inner(step, step) < SHORT_STEP**2:
        # With gram = I + E, inverse_root = I - E / 2 + 3 E @ E / 8 to rounding error.
        linalg.add_to_diagonal(gram, -1)
        linalg.multiply(gram, gram, inverse_root, alpha=0.375)
        linalg.add(-0.5, gram, inverse_root)
        linalg.add_to_diagonal(inverse_root, 1)
    else:
        # inverse_root = V.T @ diag(values ** -0.5) @ V, where the eigenvectors V replace gram.
        symmetric_evd.eigen(gram, values.data, work)
        for c in range(k):
            linalg.rescale(row_block(gram, c, 1), 1 / sqrt(sqrt(values.data[c])))
        linalg.multiply_tn(gram, gram, inverse_root)
    # out = inverse_root @ moved
    linalg.multiply(inverse_root, moved, out)
    work.release(mark)
    return 0


cdef int quasi_newton_step(
    Point* point, History* history, Curvature* curvature, Matrix step, Workspace work
) except -1 nogil:
    """Set `step` (k, rank) by the two-loop recursion of L-BFGS (Nocedal, 1980)."""
    cdef Py_ssize_t depth = min(history.count, MEMORY)
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t age, slot
    cdef double alphas[MEMORY]
    cdef double beta, scale
    cdef Matrix preconditioned

    # The first loop runs from the newest step to the oldest.
    linalg.copy(point.gradient, step)
    for age in range(depth):
        slot = (history.count - 1 - age) % MEMORY
        alphas[slot] = linalg.inner(history.steps[slot], step) / history.inner_products[slot]
        linalg.add(-alphas[slot], history.changes[slot], step)

    # The initial inverse Hessian is the preconditioner, scaled to agree with the newest step.
    make_tangent(point.basis, step, work)
    hessian.precondition(curvature, step, work)
    if depth > 0:
        slot = (history.count - 1) % MEMORY
        work.new(&preconditioned, step.rows, step.columns)
        linalg.copy(history.changes[slot], preconditioned)
        hessian.precondition(curvature, preconditioned, work)
        scale = history.inner_products[slot] / linalg.inner(preconditioned, history.changes[slot])
        if not MIN_TRUSTED_SCALE < scale < MAX_TRUSTED_SCALE:
            linalg.rescale(step, scale)

    # The second loop runs from the oldest step to the newest.
    for age in range(depth - 1, -1, -1):
        slot = (history.count - 1 - age) % MEMORY
        beta = linalg.inner(history.changes[slot], step) / history.inner_products[slot]
        linalg.add(alphas[slot] - beta, history.steps[slot], step)
    linalg.rescale(step, -1)
    work.release(mark)
    return make_tangent(point.basis, step, work)


cdef int record_step(History* history, Point* old, Point* new, Workspace work) except -1 nogil:
    """Add a step to the history, or clear the history if the step shows no positive curvature."""
    cdef Py_ssize_t slot = history.count % MEMORY
    cdef Py_ssize_t mark = work.n_blocks
    cdef Matrix step, change
    work.new(&step, old.basis.rows, old.basis.columns)
    work.new(&change, old.basis.rows, old.basis.columns)
    # step = new.basis - old.basis, and change = new.gradient - old.gradient
    linalg.copy(new.basis, step)
    linalg.add(-1, old.basis, step)
    linalg.copy(new.gradient, change)
    linalg.add(-1, old.gradient, change)
    make_tangent(new.basis, step, work)
    make_tangent(new.basis, change, work)
    cdef double inner_product = linalg.inner(step, change)
    cdef double norms = sqrt(linalg.inner(step, step) * linalg.inner(change, change))
    if inner_product > MIN_CURVATURE_COSINE * norms:
        linalg.copy(step, history.steps[slot])
        linalg.copy(change, history.changes[slot])
        history.inner_products[slot] = inner_product
        history.count += 1
    else:
        history.count = 0
    work.release(mark)
    return 0


cdef double rounding_error(Point* point) noexcept nogil:
    """Return how far rounding in gamma can move f. It grows as the prediction nears perfect."""
    return 4 * DBL_EPSILON * linalg.inner(point.residual_filter, point.weighted)


cdef int line_search(
    Statistics statistics, Point* point, Matrix step, Point* trial, Workspace work
) except -1 nogil:
    """Shorten the step until it meets Armijo's condition, and return whether it did.

    On success, `trial` is the new point, with its gradient.
    """
    cdef double slope = linalg.inner(point.gradient, step)
    cdef double rounding = rounding_error(point)
    cdef double length = min(1.0, LONGEST_STEP / sqrt(linalg.inner(step, step)))
    cdef double rise, factor
    cdef Py_ssize_t _attempt
    if not slope < 0:
        return False
    for _attempt in range(MAX_BACKTRACKS):
        work.poll(b"line search", 0, 0)
        retract(point.basis, step, length, trial.basis, work)
        evaluate(statistics, trial, work)
        rise = trial.objective - point.objective
        if rise <= SUFFICIENT_DECREASE * length * slope:
            differentiate(statistics, trial, work)
            return True
        if -length * slope < rounding:
            # Rounding hides what so short a step does to f, but the gradient still shows it.
            differentiate(statistics, trial, work)
            return rise <= rounding and linalg.inner(trial.gradient, step) < -slope
        # Go to the minimum of the parabola that has the slope and the two values of f.
        factor = -length * slope / (2 * (rise - length * slope))
        length *= min(MAX_BACKTRACK_FACTOR, max(MIN_BACKTRACK_FACTOR, factor))
    return False


cdef Py_ssize_t refresh_interval(Statistics statistics, Py_ssize_t k) noexcept nogil:
    """Return about how many iterations cost as much as computing the full preconditioner."""
    cdef double n_lags = statistics.order + 1
    cdef double finding_directions = statistics.rank / <double>k * (0.5 + 6 / (n_lags * n_lags))
    cdef double inverting_blocks = 3.0 * k * k / (statistics.rank * n_lags * n_lags)
    return <Py_ssize_t>(1 + finding_directions + inverting_blocks)


cdef int minimise(
    Statistics statistics, Matrix basis, Matrix gamma, double tol, Py_ssize_t max_iter,
    Outcome* outcome, Workspace work,
) except -1 nogil:
    """Lower f until the next step would change both the basis and f by less than `tol`.

    `basis` (k, rank) holds the start, and receives the result. `gamma` receives the result's
    lagged covariance, which is also the last projection that `statistics` made.
    """
    cdef Py_ssize_t k = basis.rows
    cdef Py_ssize_t n_flat = 0
    cdef Py_ssize_t interval = refresh_interval(statistics, k)
    cdef Py_ssize_t next_refresh = max(CHEAP_ITERATIONS, interval)
    cdef bint has_moments = statistics.moments.data != NULL
    cdef bint moved = True
    cdef Point point, trial
    cdef History history
    cdef Curvature curvature
    cdef Matrix step
    cdef double objective_at_update = INFINITY
    cdef double decrease
    allocate_point(&point, basis, statistics.order, work)
    allocate_point(&trial, basis, statistics.order, work)
    hessian.allocate(&curvature, k, work)
    work.new(&step, k, basis.columns)
    allocate_history(&history, basis, work)

    linalg.copy(basis, point.basis)
    evaluate(statistics, &point, work)
    outcome.converged = k == statistics.rank  # The basis then spans everything.
    if not outcome.converged:
        differentiate(statistics, &point, work)
    while not outcome.converged:
        work.poll(b"iterations", outcome.n_iter, 0)
        if has_moments and outcome.n_iter >= next_refresh:
            hessian.find_directions(&curvature, statistics, point.basis, work)
            hessian.update(&curvature, point.residual_filter, point.weighted, work)
            next_refresh = outcome.n_iter + max(interval, MIN_REFRESH_INTERVAL)
        elif (
            curvature.directions.rows == 0
            and objective_at_update - point.objective > STALE_DECREASE
        ):
            objective_at_update = point.objective
            hessian.update(&curvature, point.residual_filter, point.weighted, work)

        quasi_newton_step(&point, &history, &curvature, step, work)
        decrease = fabs(linalg.inner(point.gradient, step))
        outcome.converged = decrease < tol and linalg.inner(step, step) < k * tol * tol
        if outcome.converged or outcome.n_iter >= max_iter:
            break

        moved = line_search(statistics, &point, step, &trial, work)
        if moved:
            if point.objective - trial.objective < rounding_error(&point):
                n_flat += 1
            else:
                n_flat = 0
            record_step(&history, &point, &trial, work)
            point, trial = trial, point  # The old point's memory serves the next trial.
            outcome.n_iter += 1
            outcome.converged = n_flat >= FLAT_ITERATIONS
        elif history.count > 0:
            history.count = 0  # Try again without the history.
        else:
            # Not even the plain preconditioned step helps: rounding hides what is left.
            outcome.converged = True
    if not moved:  # The last projection was of a rejected trial.
        evaluate(statistics, &point, work)
    linalg.copy(point.basis, basis)
    linalg.copy(point.gamma, gamma)
    return 0
