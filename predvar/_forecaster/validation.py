"""Rolling-origin validation (Tashman, 2000): forecast from many origins, and sum up the errors.

The members are fitted once, to the early rows, and are not refitted as the origin moves on.
"""

import math
from typing import NamedTuple

import numpy as np

from predvar._core import forecasting as kernel
from predvar._forecaster.members import Members
from predvar._forecaster.regressions import MOST_OWN_LAGS
from predvar._forecaster.runs import StandardisedRuns, has_no_gap
from predvar._model.model import Model

# This share of the rows is fitted, and the rest is forecast. It was chosen on twelve real data sets
# and their halves, where the error hardly depends on it.
TRAINING_SHARE = 0.7
# A step counts as validated if it was forecast from this many origins. The weights of the five or
# more members cannot be estimated from fewer.
_FEWEST_ORIGINS = 8

# The next three bound the cost. The origins are thinned to _MOST_ORIGINS, or further if a member
# would forecast more than _MOST_CELLS values, but never to fewer than _FEWEST_AFTER_THINNING.
_MOST_ORIGINS = 300
_MOST_CELLS = 1 << 21
_FEWEST_AFTER_THINNING = 64
# Multiples of this, the golden ratio less 1, spread over [0, 1) without ever repeating.
_GOLDEN_FRACTION = (math.sqrt(5) - 1) / 2


class Validation(NamedTuple):
    """The members' errors, at the steps that had enough origins."""

    error_products: np.ndarray  # (steps, p, m, m) the mean product of two members' errors
    n_errors: np.ndarray  # (steps, p) how many errors each mean holds
    n_independent: np.ndarray  # (steps, p) about how many of those are independent
    first_step_errors: np.ndarray  # (m, origins, p) with NaN where the truth is unknown

    @property
    def member_variances(self) -> np.ndarray:
        """The (steps, p, m) mean squared error of each member."""
        return self.error_products.diagonal(axis1=2, axis2=3)

    def combined_variance(self, weights: np.ndarray) -> np.ndarray:
        """Return the (steps, p) mean squared error of the members under (steps, p, m) weights."""
        return np.einsum("hpa,hpab,hpb->hp", weights, self.error_products, weights)

    def mean_over_channels(self, variance: np.ndarray) -> np.ndarray:
        """Return the (steps,) means of a (steps, p) variance, with each error counted once."""
        return (variance * self.n_errors).sum(axis=1) / self.n_errors.sum(axis=1)


def early_rows(runs: StandardisedRuns) -> StandardisedRuns:
    """Return the rows that are fitted for validation. Only complete rows count for the share."""
    complete = np.flatnonzero(runs.is_complete())
    return runs.head(complete[int(TRAINING_SHARE * len(complete))])


def most_learnable_lags(early: StandardisedRuns, seasons: tuple[int, ...], *, needed: int) -> int:
    """Return the most lags that leave more windows than lags, after each run's first season.

    Raises a ValueError that gives a sufficient length if the runs are too short for `needed` lags.
    Where there are gaps no length is sure to suffice, so the regressions refuse those runs instead.
    """
    season = max(seasons, default=1)
    n_earlier = early.n_earlier()
    most = 0
    for lags in range(1, max(needed, MOST_OWN_LAGS) + 1):
        if np.count_nonzero(n_earlier >= season + lags) > lags:
            most = lags
    if most < needed and has_no_gap(early.rows).all():
        raise _too_short_error(season, needed)
    return max(most, 1)


def _too_short_error(season: int, lags: int) -> ValueError:
    rows_to_train = (season + 2 * lags + 1) / TRAINING_SHARE
    rows_to_validate = _FEWEST_ORIGINS / (1 - TRAINING_SHARE)
    n_rows = math.ceil(max(rows_to_train, rows_to_validate))
    what = "1 lag" if lags == 1 else f"{lags} lags"
    if season > 1:
        what = f"a season of {season} and {what}"
    return ValueError(
        f"There are too few rows: to learn and validate {what} takes a run of at least {n_rows} "
        "rows. Pass more or longer runs, lower order or input_lags, or leave out long seasons."
    )


def usable_origins(
    runs: StandardisedRuns, members: Members, model: Model, *, missing: str
) -> np.ndarray:
    """Return the ascending rows that can be forecast.

    An origin needs enough earlier rows in its run. Unless gaps are filled, the last of those must
    also be complete, as for a forecast of the estimator itself.
    """
    n_complete_needed = 0 if missing == "fill" else max(model.order, 1)
    n_complete_before = np.r_[0, runs.streaks(runs.is_complete())[:-1]]
    has_history = runs.n_earlier() >= members.least_history
    return np.flatnonzero(has_history & (n_complete_before >= n_complete_needed))


def thin_origins(origins: np.ndarray, *, cells_each: int) -> np.ndarray:
    """Return as many of the origins as are worth their cost, at `cells_each` values for each.

    One is taken from each of equal stretches. Its place there varies, since evenly spaced origins
    could all fall in the same phase of a cycle.
    """
    count = int(np.clip(_MOST_CELLS // cells_each, _FEWEST_AFTER_THINNING, _MOST_ORIGINS))
    if len(origins) <= count:
        return origins
    stretches = np.arange(count)
    offsets = (stretches * _GOLDEN_FRACTION) % 1
    chosen = ((stretches + offsets) * len(origins) / count).astype(int)
    return np.unique(origins[chosen])


def validate(
    members: Members,
    origins: np.ndarray,
    steps: int,
    *,
    history: StandardisedRuns,
    truth: StandardisedRuns,
) -> Validation:
    """Forecast from `history` at the origins, and compare the forecasts with `truth`.

    The two are the same rows, but `history` may have gaps filled. A filled value is never scored.
    """
    p = truth.n_channels
    m = members.n_members
    sums = np.zeros((m, m, steps, p))
    n_errors = np.zeros((steps, p))
    first_step_errors = []
    thinned = thin_origins(origins, cells_each=steps * p)
    for block, ahead in members.forecasts(history, thinned, steps):
        actual = truth.actual_values(block, steps)
        kernel.add_error_products(
            sums.reshape(m, m, steps * p),
            ahead.reshape(m, len(block), steps * p),
            actual.reshape(len(block), steps * p),
        )
        n_errors += np.count_nonzero(~np.isnan(actual), axis=0)
        first_step_errors.append(ahead[:, :, 0] - actual[:, 0])

    steps = _count_validated_steps(n_errors, members.least_history)
    n_errors = n_errors[:steps]
    lower = sums.transpose(2, 3, 0, 1)[:steps] / np.maximum(n_errors, 1)[..., None, None]
    # Forecasts h steps ahead overlap, and so share errors, unless their origins are h rows apart.
    n_without_overlap = len(origins) / np.arange(1, steps + 1)
    return Validation(
        error_products=lower + np.tril(lower, -1).swapaxes(2, 3),
        n_errors=n_errors,
        n_independent=np.minimum(n_errors, n_without_overlap[:, None]),
        first_step_errors=np.concatenate(first_step_errors, axis=1),
    )


def _count_validated_steps(n_errors: np.ndarray, least_history: int) -> int:
    """Return how many first steps have enough errors in some channel, or refuse the data."""
    short_steps = np.flatnonzero(n_errors.max(axis=1) < _FEWEST_ORIGINS)
    steps = int(short_steps[0]) if len(short_steps) else len(n_errors)
    if not steps:
        raise ValueError(
            f"There are too few rows to validate forecasts: that takes {_FEWEST_ORIGINS} among the "
            f"last {1 - TRAINING_SHARE:.0%}, each after {least_history} rows of its run, "
            f"but there are {n_errors[0].max():.0f}. Pass more or longer runs, or leave out long "
            "seasons."
        )
    return steps
