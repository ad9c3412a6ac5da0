"""Start, iterate and finish, in one call without the GIL."""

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


ROUGH_TOL = 1e-2  # for a fit that only starts or feeds another; it is not worth a thorough start

cdef dict STARTS = {"box-tiao": BOX_TIAO, "one-shot": ONE_SHOT, "subspace": SUBSPACE, "none": GIVEN}
cdef dict ITERATIONS = {"none": NONE, "ml": LIKELIHOOD, "em": EM, "lavar": LAVAR, "dicca": DICCA}


cdef int search(
    Statistics statistics, Start start, Iteration iteration, double tol, Py_ssize_t max_iter,
    bint hasty, Matrix basis, Matrix gamma, Outcome* outcome, Workspace work,
) except -1 nogil:
    if start == BOX_TIAO:
        starts.box_tiao(statistics.moments, basis, NULL, work)
    elif start == ONE_SHOT:
        starts.one_shot(statistics.moments, basis, work)
    elif start == SUBSPACE:
        starts.subspace_iteration(statistics, basis, hasty, work)
    outcome.n_iter, outcome.converged = 0, iteration == NONE
    if iteration == LIKELIHOOD:
        return likelihood.minimise(statistics, basis, gamma, tol, max_iter, outcome, work)
    if iteration == DICCA:
        dicca.extract(statistics, basis, tol, max_iter, outcome, work)
    elif iteration != NONE:
        fixed_point.iterate(statistics, basis, iteration == LAVAR, tol, max_iter, outcome, work)
    return statistics.project(basis, gamma, work)


cdef int finish(
    Statistics statistics, Matrix basis, Matrix scale, Solution solution, Workspace work
) except -1 nogil:
    """Shrinkage only chooses the weights: scaling, P and B come from the real data."""
    cdef Py_ssize_t lag, k = basis.rows
    cdef Matrix weights, cross
    work.new(&weights, k, scale.columns)
    work.new(&cross, k, scale.columns)
    statistics.whitening.to_weights(basis, weights, work)
    skinny.dots(weights, statistics.whitening.channels.correlation_view, cross)
    if statistics.whitening.shrinkage > 0:
        for lag in range(statistics.order + 1):
            linalg.multiply_nt(
                weights, weights, lag_block(solution.gamma_view, lag, lag, k),
                -statistics.whitening.shrinkage, 1,
            )
    return solution.settle(weights, cross, scale, work)


def solve(
    Statistics statistics not None, Py_ssize_t n_components, start, str iteration, double tol,
    Py_ssize_t max_iter,
):
    """Return the Solution. `start` is a name or an orthonormal basis."""
    cdef bint named = isinstance(start, str), hasty = tol >= ROUGH_TOL
    cdef Start first = STARTS[start] if named else GIVEN
    cdef Iteration method = ITERATIONS[iteration]
    shape = n_components, statistics.rank
    basis = np.empty(shape) if named else np.array(start, float, order="C")
    if not 1 <= n_components <= statistics.rank or basis.shape != shape:
        raise ValueError("The size or the start does not match the statistics.")
    if statistics.order < 1 or (
        statistics.moments.data == NULL and (first in (BOX_TIAO, ONE_SHOT) or method == DICCA)
    ):
        raise ValueError("This method needs the lagged moments.")

    cdef Matrix rows = view(basis), scale = view(statistics.whitening.scale)
    cdef Solution solution = Solution(
        scale.columns, n_components, statistics.order, method == DICCA
    )
    cdef Matrix gamma = solution.gamma_view
    cdef Workspace work = Workspace()
    cdef Outcome outcome
    with nogil:
        if named:
            linalg.identity(rows)
        search(statistics, first, method, tol, max_iter, hasty, rows, gamma, &outcome, work)
        finish(statistics, rows, scale, solution, work)
    solution.basis, solution.n_iter, solution.converged = basis, outcome.n_iter, outcome.converged
    return solution


def ranked_directions(Statistics statistics not None, Py_ssize_t count):
    """Return the paper's start alone: a basis whose first rows are the start of each size."""
    if not (1 <= count <= statistics.rank and statistics.order and statistics.moments.data != NULL):
        raise ValueError("This needs the lagged moments, and a count within their rank.")
    basis = np.empty((count, statistics.rank))
    cdef Matrix rows = view(basis)
    cdef Workspace work = Workspace()
    with nogil:
        starts.box_tiao(statistics.moments, rows, NULL, work)
    return basis


def innovation_variances(Statistics statistics not None, basis, sizes):
    """Return an array for each size, of the VAR of that many leading rows of the basis.

    It holds each latent variable's innovation variance given those before it. Their logs add up
    to f.
    """
    cdef Matrix rows = view(basis), gamma, leading, residual_filter, root
    cdef Py_ssize_t i, j, k, most = rows.rows, n_lags = statistics.order + 1
    cdef Workspace work = Workspace()
    if rows.columns != statistics.rank or n_lags < 2 or not 1 <= min(sizes) <= max(sizes) <= most:
        raise ValueError("The basis and the sizes do not match the statistics.")
    with nogil:
        work.new(&gamma, n_lags * most, n_lags * most)
        statistics.project(rows, gamma, work)
    found = []
    for k in sizes:
        factor = np.empty((k, k))
        root = view(factor)
        with nogil:
            work.new(&leading, n_lags * k, n_lags * k)
            work.new(&residual_filter, k, n_lags * k)
            for i in range(n_lags):
                for j in range(n_lags):
                    linalg.copy(block(gamma, i * most, j * most, k, k), lag_block(leading, i, j, k))
            latent.regress(leading, residual_filter, root, work)
            work.release(work.n_blocks - 2)
        found.append(np.diagonal(factor) ** 2)
    return found
