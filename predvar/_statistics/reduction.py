"""Wide data in fewer coordinates: the scores of its principal axes stand in for the channels."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from predvar._memory import require_memory
from predvar._model.covariance import FactorCovariance
from predvar._progress import report
from predvar._scaling import reciprocal
from predvar._statistics.projections import covariances, is_near_zero, mean_and_scale
from predvar._statistics.sources import Rows, project
from predvar._threads import one_blas_thread

_BLOCK_COLUMNS = 2048
_SPARE_AXES = 10  # beyond those kept, so that the last kept ones converge
_POWER_STEPS = 5
_MOST_FACTORS = 64
_LEAST_REMAINDER = 1e-8  # of a channel's variance; keeps the factor covariance definite


class Reduction(NamedTuple):
    original: Rows
    scores: Rows  # of the standardised channels on orthonormal axes
    mean: np.ndarray
    scale: np.ndarray
    variances: np.ndarray  # along the axes, descending
    lift: Callable[[np.ndarray], np.ndarray]  # rows of coordinates -> rows of channels
    lower: Callable[[np.ndarray], np.ndarray]  # and back, by orthogonal projection
    complete: bool  # whether the axes span all of the data

    def covariance(self) -> FactorCovariance:
        """Keep the axes that stand above the noise, and leave the rest to each channel alone."""
        shape = sorted((self.original.n_rows, self.original.n_channels))
        noise = np.zeros(shape[0])
        noise[: len(self.variances)] = self.variances
        # White noise spreads its eigenvalues up to this edge (Marchenko and Pastur).
        edge = 1.2 * np.median(noise) * (1 + np.sqrt(shape[0] / shape[1])) ** 2
        count = max(min(int(np.sum(self.variances > edge)), _MOST_FACTORS, shape[0] // 10), 1)
        factors = self.lift(np.eye(count, len(self.variances)) * np.sqrt(self.variances))
        remainder = np.maximum(1 - np.einsum("ij,ij->j", factors, factors), _LEAST_REMAINDER)
        return FactorCovariance(factors.T, np.where(self.scale > 0, remainder, 0))


def reduce(rows: Rows, max_rank: int | None) -> Reduction:
    """Keep the whole row space, or only the leading `max_rank` axes."""
    if max_rank is not None and (max_rank < rows.n_rows or not rows.in_memory):
        return _leading_axes(rows, max_rank)
    if not rows.in_memory:
        raise ValueError(
            f"The Dask array has more channels ({rows.n_channels}) than usable rows, so its "
            "moments would outweigh it. Set max_rank, or pass Y.compute()."
        )
    return _row_space(rows)


def _count_real(variances: np.ndarray, rows: Rows, mean: np.ndarray, scale: np.ndarray) -> int:
    """Count the descending variances that rounding, of the data or of our sums, cannot explain."""
    level = (mean * reciprocal(scale)) ** 2
    of_data = rows.precision**2 * max(1 + level.max(), np.sum(1 + level) / rows.n_rows)
    return max(1, int(np.count_nonzero(variances > max(of_data, 1e-13 * variances[0]))))


def _column_blocks(
    rows: Rows, mean: np.ndarray, scale: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield every standardised row, a few columns at a time and in one reused buffer."""
    segments, inverse_scale, p = rows.segments(0), reciprocal(scale), rows.n_channels
    width = min(_BLOCK_COLUMNS, max(p // 16, 256))
    buffer = np.empty((rows.n_rows, min(width, p)))
    for left in range(0, p, width):
        report("row space", left, p)
        columns, block, top = slice(left, left + width), buffer[:, : p - left], 0
        for segment in segments:
            np.subtract(segment[:, columns], mean[columns], out=block[top : top + len(segment)])
            top += len(segment)
        block *= inverse_scale[columns]
        yield columns, block


def _combine_rows(mix: np.ndarray, rows: Rows, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return mix @ (the standardised rows)."""
    first, *others = rows.segments(0)
    blas_reads_it = first.dtype == np.float64 and first.flags.forc and first.flags.aligned
    with one_blas_thread.lifted():
        if blas_reads_it and not others and is_near_zero(mean, scale):
            out = mix @ first
            for row, total in zip(out, mix.sum(axis=1), strict=True):
                row -= total * mean
            out *= reciprocal(scale)
            return out
        out = np.empty((len(mix), len(mean)))
        for columns, block in _column_blocks(rows, mean, scale):
            out[:, columns] = mix @ block
    return out


def _row_space(rows: Rows) -> Reduction:
    n = rows.n_rows
    require_memory(64 * n * n, f"A fit in the space of {n:,} rows", "Set max_rank.")
    mean, scale = mean_and_scale(rows)
    gram = np.zeros((n, n))
    with one_blas_thread.lifted():
        for _, block in _column_blocks(rows, mean, scale):
            gram += block @ block.T
        values, vectors = np.linalg.eigh(gram)
    rank = _count_real(values[::-1] / n, rows, mean, scale)
    roots, vectors = np.sqrt(values[::-1][:rank]), vectors[:, ::-1][:, :rank]
    scores = np.multiply(vectors, roots, order="C")
    ends = np.cumsum([stop - start for _, start, stop in rows.spans]).tolist()
    spans = [(0, start, stop) for start, stop in zip([0, *ends], ends, strict=False)]

    def lift(coordinates: np.ndarray) -> np.ndarray:
        return _combine_rows(coordinates / roots**2 @ scores.T, rows, mean, scale)

    def lower(weights: np.ndarray) -> np.ndarray:
        series = [project(part, mean, weights * reciprocal(scale)) for part in rows.segments(0)]
        return np.concatenate(series).T @ scores / roots**2

    reduced = Rows([scores], spans, rows.precision)
    return Reduction(rows, reduced, mean, scale, roots**2 / n, lift, lower, True)


def _leading_axes(rows: Rows, count: int) -> Reduction:
    """Randomised subspace iteration. It starts from random rows, which ignore channel order."""
    n, p = rows.n_rows, rows.n_channels
    width = min(count + max(_SPARE_AXES, count // 5), n, p)
    held = 8 * width * (6 * p + (2 * n if rows.in_memory else 0))
    require_memory(held, f"Finding {count} principal axes", "Lower max_rank.")
    mean, scale = mean_and_scale(rows)
    chosen = np.sort(np.random.default_rng(0).choice(n, width, replace=False))
    image = (rows.take(chosen) - mean) * reciprocal(scale)
    for step in range(_POWER_STEPS):
        report("principal axes", step, _POWER_STEPS)
        if step < _POWER_STEPS - 1:  # any well-conditioned basis will do, and LU's is the cheapest
            axes = linalg.lu(image.T, permute_l=True, overwrite_a=True, check_finite=False)[0].T
        else:
            axes = linalg.qr(image.T, overwrite_a=True, mode="economic", check_finite=False)[0].T
        within, image = covariances(rows, 0, mean, scale, axes, np.eye(width))
    values, vectors = np.linalg.eigh(within)
    count = min(count, _count_real(values[::-1], rows, mean, scale))
    axes = vectors[:, ::-1][:, :count].T @ axes
    scores = rows.projected(mean, axes * reciprocal(scale))
    variances = values[::-1][:count]
    lift, lower = (lambda coordinates: coordinates @ axes), (lambda weights: weights @ axes.T)
    return Reduction(rows, scores, mean, scale, variances, lift, lower, False)
