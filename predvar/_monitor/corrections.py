"""Two corrections for the errors of an estimated model, which raise the indices of new rows.

Those errors weigh differently in a row with fewer sensors, which the `GapCorrection` allows for.
They are also smaller in the final model than in the folds' models, which saw fewer rows.
"""

from typing import NamedTuple

import numpy as np

from predvar._data.rows import Rows
from predvar._model.covariance import DenseCovariance
from predvar._model.model import Model
from predvar._model.state_space import Indices
from predvar._monitor.chart import Chart, GapCorrection, no_gap_correction
from predvar._monitor.scorer import Scorer
from predvar._monitor.segments import join_segments
from predvar._statistics.folds import N_FOLDS

# The share of the rows that a fold's model is fitted to.
_FOLD_SHARE = 1 - 1 / N_FOLDS
# Held-out rows are scored with these shares of their cells, to learn what gaps do to the index.
_KEPT_SHARES = (0.25, 0.6, 1)
# So many cells of each block are scored, which measures that to about half a percent.
_SAMPLE_CELLS = 20_000
# The rows that hold those cells are kept within these bounds, for very many or very few channels.
_MIN_SAMPLE_ROWS = 20
_MAX_SAMPLE_ROWS = 400
# The points of a `GapCorrection` are at least this far apart, so that its shares ascend strictly.
_MIN_SHARE_SPACING = 0.01
# The bias of a sample covariance is capped here. A fold's bias is then below 1, where the
# formula in `_covariance_bias` has its pole.
_MAX_COVARIANCE_BIAS = 0.6


class MaskedTotals(NamedTuple):
    """Sums over held-out rows with cells masked at random. Each has a value for each kept share."""

    n_rows: np.ndarray
    combined: np.ndarray  # of the combined index
    freedom: np.ndarray  # of its degrees of freedom


def score_with_masked_cells(scorer: Scorer, segment: np.ndarray) -> MaskedTotals:
    """Score the middle of a held-out segment several times, with ever fewer of its cells masked."""
    n_rows, n_channels = segment.shape
    n_scored = int(np.clip(_SAMPLE_CELLS // n_channels, _MIN_SAMPLE_ROWS, _MAX_SAMPLE_ROWS))
    length = scorer.model.order + n_scored
    start = max(n_rows - length, 0) // 2
    sample = np.array(segment[start:][:length], float)
    draws = np.random.default_rng(n_rows).random(sample.shape)

    totals = MaskedTotals._make(np.zeros(len(_KEPT_SHARES)) for _ in MaskedTotals._fields)
    for i, share in enumerate(_KEPT_SHARES):
        indices = scorer.indices(np.where(draws < share, sample, np.nan))
        known = indices.take(~np.isnan(indices.dynamic))
        totals.n_rows[i] = len(known.dynamic)
        totals.combined[i] = known.combined.sum()
        totals.freedom[i] = np.sum(scorer.freedom.combined - known.combined_lost)
    return totals


def estimate_gap_correction(scorer: Scorer, by_fold: list[MaskedTotals]) -> GapCorrection:
    """Return the gap correction of the folds' models.

    It is measured up to the share of the cells that the training rows had. From there to a whole
    row, it follows the formula for a sample covariance.

    Let m(q) be the measured mean index per degree of freedom where a row keeps the share q of them,
    and u the share that it keeps with no cell masked. With a sample covariance, m(q) is
    proportional to 1 / (1 - b q), for the b of `_covariance_bias`. So the factor at q is

        m(q) / m(1) = m(q) / m(u) * (1 - b) / (1 - b u).
    """
    if not by_fold:
        return no_gap_correction()
    totals = MaskedTotals._make(np.sum(by_fold, axis=0))
    if not all((total > 0).all() for total in totals):
        return no_gap_correction()
    shares = totals.freedom / totals.n_rows / scorer.freedom.combined
    mean_per_freedom = totals.combined / totals.freedom

    bias = _covariance_bias(scorer.model) / _FOLD_SHARE
    unmasked_share = shares[-1]
    unmasked_mean = mean_per_freedom[-1]
    unmasked_factor = (1 - bias) / (1 - bias * unmasked_share)
    factors = mean_per_freedom * (unmasked_factor / unmasked_mean)

    # A whole row is the last point. A point is kept only if it is clearly left of all later ones.
    shares = np.append(shares, 1)
    factors = np.append(factors, 1)
    is_kept = np.ones(len(shares), bool)
    for i in range(len(shares) - 1):
        is_kept[i] = shares[i] < shares[i + 1 :].min() - _MIN_SHARE_SPACING
    return GapCorrection(shares[is_kept], factors[is_kept])


def final_to_fold_ratios(scorer: Scorer, rows: Rows, chart: Chart) -> np.ndarray:
    """Return the mean index of new rows under the final model, over that under the folds' models.

    There is a ratio for each share of the chart's gap correction, so the last is for whole rows.
    A fold has the share f of the rows, and a model's error of estimation falls as 1 / rows. So the
    ratio is (1 - b / f) / (1 - b) for a sample covariance, and 1 - (1 - f) optimism for factors.
    """
    model = scorer.model
    correction = chart.gap_correction
    if isinstance(model.covariance, DenseCovariance):
        bias = _covariance_bias(model) * correction.shares
        return (1 - bias / _FOLD_SHARE) / (1 - bias)

    # A factor model has no such formula. Its optimism, the share by which the index of its own
    # training rows is too low, is measured instead, and taken to fall as 1 / rows.
    batches = join_segments(rows.segments(model.order))
    in_sample = Indices.concatenate([scorer.indices(each.values, each.breaks) for each in batches])
    dynamic, static = chart.rescale(scorer, in_sample)
    optimism = 1 - np.nanmean(dynamic + static) / chart.mean.combined / correction.factors

    # Held-out rows also drift, which more rows would not cure. So the optimism is at most what
    # factors of pure noise would explain, by the largest eigenvalue of Marchenko and Pastur (1967).
    n_channels, n_factors = model.covariance.factors.shape
    n_fold_rows = _FOLD_SHARE * model.n_windows
    explained_by_noise = n_factors * (n_fold_rows**-0.5 + n_channels**-0.5) ** 2
    return 1 - (1 - _FOLD_SHARE) * np.clip(optimism, 0, explained_by_noise)


def _covariance_bias(model: Model) -> float:
    """Return b such that estimating the covariance raises the index of new rows by 1 / (1 - b).

    For a sample covariance of n rows and rank r, the mean of an inverse Wishart gives the factor
    (n + 1) / (n - r - 2). For any other covariance, 0 is returned.
    """
    if not isinstance(model.covariance, DenseCovariance):
        return 0.0
    n_rows = model.n_effective or model.n_windows
    return min((model.covariance.rank + 3) / (n_rows + 1), _MAX_COVARIANCE_BIAS)
