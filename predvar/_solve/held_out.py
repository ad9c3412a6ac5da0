"""One-step errors on blocks of rows that a fit did not see."""

from typing import NamedTuple

import numpy as np

from predvar._input.settings import Settings
from predvar._model.reports import HeldOut
from predvar._scaling import reciprocal
from predvar._solve.problem import Problem, Solution
from predvar._statistics.projections import channel_means, covariances
from predvar._statistics.sources import Rows
from predvar._threads import map_threads, n_threads

N_FOLDS = 5


class Predictor(NamedTuple):
    """The one-step prediction of a fold's fit, in the units of its source."""

    mean: np.ndarray  # (p,)
    weights: np.ndarray  # (l, p)
    loadings: np.ndarray  # (l, p)
    coefs: np.ndarray  # (s, l, l)

    def mix(self, order: int) -> np.ndarray:
        """Return M, with v-hat_k = M @ [v_k, ..., v_(k-order)]."""
        k = len(self.weights)
        mix = np.zeros((k, (order + 1) * k))
        mix[:, k : k + len(self.coefs) * k] = np.hstack(list(self.coefs))
        return mix


class Fold(NamedTuple):
    number: int
    problem: Problem  # of the other blocks
    held_out: Rows
    scale: np.ndarray

    @property
    def n_windows(self) -> int:
        return self.held_out.n_windows(self.problem.shape.order)

    def predictor(self, solution: Solution) -> Predictor:
        found, mean = solution.parameters, self.problem.route.channels.mean
        return Predictor(mean, found.weights.T, found.loadings.T, found.coefs)

    def squared_deviations(self) -> float:
        """Return the sum of squared errors of predicting the training mean."""
        order, mean = self.problem.shape.order, self.problem.route.channels.mean
        return self.n_windows * channel_means(self.held_out, order, mean, self.scale)[1].sum()

    def gain(self, predictor: Predictor) -> float:
        """Return how much less than that the predictor's squared errors sum to."""
        order = self.problem.shape.order
        return self.n_windows * _explained(self.held_out, order, self.scale, predictor)[0].sum()


def largest_size(rows: Rows, order: int) -> int:
    """Return the most latent variables that every fold has the windows for; 0 if none can test."""
    counts = [(a.n_windows(order), b.n_windows(order)) for a, b in rows.folds(N_FOLDS)]
    return max(0, min(((a - 1) // (order + 1) for a, b in counts if b > 0), default=0))


def make_folds(
    rows: Rows, settings: Settings, size: tuple[int, int], scale: np.ndarray, n_solves: int
) -> list[Fold]:
    def make(numbered: tuple[int, tuple[Rows, Rows]]) -> Fold:
        number, (training, held_out) = numbered
        return Fold(number, Problem(training, settings, size, scale, n_solves), held_out, scale)

    pairs = [pair for pair in enumerate(rows.folds(N_FOLDS)) if pair[1][1].n_windows(size[1])]
    return map_threads(make, pairs, "folds", fold_threads(rows))


def fold_threads(rows: Rows) -> int:
    """Dask has threads of its own, and a small fold is mostly Python."""
    return n_threads() if rows.in_memory and rows.n_channels > 32 else 1


def _explained(
    rows: Rows, order: int, scale: np.ndarray, predictor: Predictor
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of z^2 - (z - z-hat)^2 for each channel, and the latent gamma."""
    mix, loadings = predictor.mix(order), predictor.loadings * reciprocal(scale)
    gamma, cross = covariances(rows, order, predictor.mean, scale, predictor.weights * scale, mix)
    return np.sum(loadings * (2 * cross - mix @ gamma @ mix.T @ loadings), axis=0), gamma


def summarise(
    rows: Rows, scale: np.ndarray, predictors: dict[int, Predictor], weights: np.ndarray
) -> HeldOut:
    """Pool the folds' errors; the latent ones in the basis nearest that of the final weights."""
    k, blocks = len(weights), [held_out for _, held_out in rows.folds(N_FOLDS)]

    def sums_of(number: int) -> tuple:
        predictor, held_out = predictors[number], blocks[number]
        order = len(predictor.coefs)
        n = held_out.n_windows(order)
        explained, gamma = _explained(held_out, order, scale, predictor)
        squares = channel_means(held_out, order, predictor.mean, scale)[1]
        left, _, right = np.linalg.svd(weights @ predictor.loadings.T)
        turn = left @ right
        residual_filter = turn @ (np.eye(k, len(gamma)) - predictor.mix(order))
        return (
            n,
            n * squares,
            n * np.maximum(squares - explained, 0),
            n * turn @ gamma[:k, :k] @ turn.T,
            n * residual_filter @ gamma @ residual_filter.T,
        )

    by_fold = map_threads(sums_of, sorted(predictors), "held-out errors", fold_threads(rows))
    totals = (np.sum(parts, axis=0) for parts in zip(*by_fold, strict=True))
    n_windows, deviations, errors, latent_cov, innovation_cov = totals
    return HeldOut(
        float(1 - errors.sum() / deviations.sum()),
        1 - np.diagonal(innovation_cov) * reciprocal(np.diagonal(latent_cov)),
        errors / n_windows,
        (innovation_cov + innovation_cov.T) / (2 * n_windows),
    )
