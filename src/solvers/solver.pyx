"""The solvers' entry points for Python.

`solve` finds a start (starts.pyx), iterates from it (likelihood.pyx, fixed_point.pyx or dicca.pyx)
and puts the result in canonical form (canonical.pyx), all without the GIL. The other functions
serve the search for a size.
"""

import numpy as np

from predvar._core cimport dicca, fixed_point, latent, likelihood, linalg, skinny, starts
from predvar._core.canonical cimport Solution
from predvar._core.latent cimport Outcome
from predvar._core.routes cimport Statistics
from predvar._core.workspace cimport Matrix, Workspace, block, lag_block, view


cdef enum Start:
    GIVEN, BOX_TIAO, ONE_SHOT, SUBSPACE


cdef enum Iteration:
    NONE, LIKELIHOOD, EM, LAVAR, DICCA


# This tolerance is for a fit that only starts or feeds another, and so gets a cheaper start too.
ROUGH_TOL = 1e-2

cdef dict STARTS = {"box-tiao": BOX_TIAO, "one-shot": ONE_SHOT, "subspace": SUBSPACE, "none": GIVEN}
cdef dict ITERATIONS = {"none": NONE, "ml": LIKELIHOOD, "em": EM, "lavar": LAVAR, "dicca": DICCA}


cdef int search(
    Statistics statistics, Start start, Iteration iteration, double tol, Py_ssize_t max_iter,
    bint rough_start, Matrix basis, Matrix gamma, Outcome* outcome, Workspace work,
) except -1 nogil:
    """Replace `basis` by the solver's result, and put its lagged covariance in `gamma`."""
    if start == BOX_TIAO:
        starts.box_tiao(statistics.moments, basis, NULL, work)
    elif start == ONE_SHOT:
        starts.one_shot(statistics.moments, basis, work)
    elif start == SUBSPACE:
        starts.subspace_iteration(statistics, basis, rough_start, work)
    outcome.n_iter = 0
    outcome.converged = iteration == NONE
    if iteration == LIKELIHOOD:
        return likelihood.minimise(statistics, basis, gamma, tol, max_iter, outcome, work)
    if iteration == DICCA:
        dicca.extract(statistics, basis, tol, max_iter, outcome, work)
    elif iteration != NONE:
        fixed_point.iterate(
            statistics,
            basis,
            all_lags=iteration == LAVAR,
            tol=tol,
            max_iter=max_iter,
            outcome=outcome,
            work=work,
        )
    return statistics.project(basis, gamma, work)


cdef int finish(
    Statistics statistics, Matrix basis, Matrix scale, Solution solution, Workspace work
) except -1 nogil:
    """Fill the solution from the final basis.

    Shrinkage only chooses the weights. It is taken out of gamma here, so that the scaling, P and B
    come from the real data.
    """
    cdef Py_ssize_t k = basis.rows
    cdef Py_ssize_t lag
    cdef Matrix weights, cross
    work.new(&weights, k, scale.columns)
    work.new(&cross, k, scale.columns)
    statistics.whitening.to_weights(basis, weights, work)
    # cross = weights @ correlation
    skinny.dots(weights, statistics.whitening.channels.correlation_view, cross)
    if statistics.whitening.shrinkage > 0:
        # gamma(i, i) -= shrinkage * weights @ weights.T
        for lag in range(statistics.order + 1):
            linalg.multiply_nt(
                weights,
                weights,
                lag_block(solution.gamma_view, lag, lag, k),
                alpha=-statistics.whitening.shrinkage,
                beta=1,
            )
    return solution.canonicalise(weights, cross, scale, work)


def solve(
    Statistics statistics not None, Py_ssize_t n_components, start, str iteration, double tol,
    Py_ssize_t max_iter,
):
    """Fit `n_components` latent variables, and return the `Solution`.

    `start` is a key of STARTS, or an orthonormal basis (n_components, rank) in white coordinates.
    `iteration` is a key of ITERATIONS.
    """
    cdef bint is_named = isinstance(start, str)
    cdef bint rough_start = tol >= ROUGH_TOL
    cdef Start first = STARTS[start] if is_named else GIVEN
    cdef Iteration method = ITERATIONS[iteration]
    shape = n_components, statistics.rank
    basis = np.empty(shape) if is_named else np.array(start, float, order="C")
    if not 1 <= n_components <= statistics.rank or basis.shape != shape:
        raise ValueError("The size or the start does not match the statistics.")
    cdef bint needs_moments = first in (BOX_TIAO, ONE_SHOT) or method == DICCA
    if statistics.order < 1 or (needs_moments and statistics.moments.data == NULL):
        raise ValueError("This method needs the lagged moments.")

    cdef Matrix rows = view(basis)
    cdef Matrix scale = view(statistics.whitening.scale)
    cdef Solution solution = Solution(
        scale.columns, n_components, statistics.order, method == DICCA
    )
    cdef Matrix gamma = solution.gamma_view
    cdef Workspace work = Workspace()
    cdef Outcome outcome
    with nogil:
        if is_named:
            linalg.identity(rows)  # This is the start "none"; the others overwrite it.
        search(statistics, first, method, tol, max_iter, rough_start, rows, gamma, &outcome, work)
        finish(statistics, rows, scale, solution, work)
    solution.basis = basis
    solution.n_iter = outcome.n_iter
    solution.converged = outcome.converged
    return solution


def ranked_directions(Statistics statistics not None, Py_ssize_t count):
    """Return Box and Tiao's directions (count, rank). The first l rows are the start of size l."""
    cdef bint has_moments = statistics.order != 0 and statistics.moments.data != NULL
    if not (has_moments and 1 <= count <= statistics.rank):
        raise ValueError("This needs the lagged moments, and a count within their rank.")
    basis = np.empty((count, statistics.rank))
    cdef Matrix rows = view(basis)
    cdef Workspace work = Workspace()
    with nogil:
        starts.box_tiao(statistics.moments, rows, NULL, work)
    return basis


def innovation_variances(Statistics statistics not None, basis, sizes):
    """Return an array (k,) for each k in `sizes`, from the VAR of the first k rows of the basis.

    The array holds each latent variable's innovation variance, given the innovations of those
    before it. The logarithms add up to log det Sigma_eps.
    """
    cdef Matrix rows = view(basis)
    cdef Matrix gamma, leading, residual_filter, root
    cdef Py_ssize_t n_rows = rows.rows
    cdef Py_ssize_t n_lags = statistics.order + 1
    cdef Py_ssize_t i, j, k
    cdef Workspace work = Workspace()
    cdef Py_ssize_t mark
    cdef bint sizes_fit = 1 <= min(sizes) <= max(sizes) <= n_rows
    if rows.columns != statistics.rank or n_lags < 2 or not sizes_fit:
        raise ValueError("The basis and the sizes do not match the statistics.")
    with nogil:
        work.new(&gamma, n_lags * n_rows, n_lags * n_rows)
        statistics.project(rows, gamma, work)
    variances = []
    for k in sizes:
        factor = np.empty((k, k))
        root = view(factor)
        with nogil:
            mark = work.n_blocks
            work.new(&leading, n_lags * k, n_lags * k)
            work.new(&residual_filter, k, n_lags * k)
            for i in range(n_lags):
                for j in range(n_lags):
                    linalg.copy(
                        block(gamma, i * n_rows, j * n_rows, k, k), lag_block(leading, i, j, k)
                    )
            latent.regress(leading, residual_filter, root, work)
            work.release(mark)
        variances.append(np.diagonal(factor) ** 2)
    return variances
