"""The warning that new rows alarm only because they have fewer digits than the training rows.

Where channels nearly determine each other, rounding alone breaks their relation. The step is
estimated from the values themselves, and the cure is the argument `resolution`.
"""

import numpy as np

from predvar._monitor.degenerate import CONSTANT_UNIT
from predvar._monitor.resolution import rounding_variance
from predvar._monitor.state import State
from predvar._runtime.errors import warn
from predvar._runtime.warnings import RoundedRowsWarning

# So many rows are sampled. Among them, two are likely to be just one step apart.
_N_SAMPLED_ROWS = 256
# The digits of so many of a channel's distinct values are read.
_N_VALUES_READ = 32
# A channel shows a step of its own only with this many distinct values. Fewer can lie on a coarse
# grid by chance: a sensor that is stuck at 100 is not rounded to hundreds.
_MIN_DISTINCT_VALUES = 6
# Values lie on a grid if each difference is within this share of a step from a multiple of it.
_GRID_TOLERANCE = 0.01
# New rows count as rounded if their step is this many times the known one. Two estimates of the
# same step may differ by a factor of two.
_MIN_COARSENING = 3
# Rounding matters if it takes the index this share of the way from its usual value to the limit,
# which about doubles the false alarms.
_HARMFUL_SHARE = 1 / 8
# That way is taken to be at least this share of the limit, which can lie below the usual value.
_MIN_HEADROOM = 0.01

_FLOAT32_ERROR = 2.0**-24  # the relative error of a number that was stored as float32
_FLOAT64_ERROR = 2.0**-51  # and of a float64, after a few operations
_FLOAT64_BITS = 53
_MAX_DECIMAL_DIGITS = 12


def sample_positions(n_rows: int) -> np.ndarray:
    """Return the positions of evenly spaced rows, enough to estimate a resolution from."""
    return np.linspace(0, n_rows - 1, min(n_rows, _N_SAMPLED_ROWS)).astype(int)


def warn_if_rounded(state: State, alarmed: np.ndarray) -> bool:
    """Warn if rounding would explain why these (n, p) rows alarmed, and tell whether it does."""
    steps = estimate_resolution(alarmed)
    added = _index_added_by_rounding(state, alarmed, steps)
    limit = state.chart.limits.combined
    headroom = max(limit - state.scorer.freedom.combined, _MIN_HEADROOM * limit)
    if not added.sum() > _HARMFUL_SHARE * headroom:
        return False
    worst = int(added.argmax())
    names = state.estimator._names
    name = names[worst] if names else worst
    warn(
        "The new rows have fewer digits than the training rows, as an export or float32 leaves "
        f"them, and that rounding alone would raise alarms. Column {name!r} matters most, and "
        f"comes in steps of about {steps[worst]:.2g}. Pass unrounded rows, or fit with "
        f"Monitor(resolution={steps[worst]:.2g}), or with a resolution for each channel.",
        RoundedRowsWarning,
    )
    return True


def _index_added_by_rounding(state: State, sample: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return (p,) what each channel's unexpected rounding adds to the combined index."""
    scorer = state.scorer
    model = scorer.model
    with np.errstate(over="ignore", invalid="ignore"):
        added = rounding_variance(steps * model.inverse_scale) * scorer.noise_sensitivity()
        if scorer.constants is not None:
            # A constant channel alarms in every row if rounding has moved its value.
            columns = scorer.constants.columns
            value = scorer.constants.value
            moved = np.fmax.reduce(np.abs(sample[:, columns] - value), axis=0)
            tolerated = scorer.constants.resolution + CONSTANT_UNIT * np.abs(value)
            moved_by_rounding = (tolerated < moved) & (moved <= steps[columns] / 2)
            added[columns[moved_by_rounding]] = np.inf
    known_steps = np.maximum(state.training_resolution, scorer.resolution / 2)
    added[steps <= _MIN_COARSENING * known_steps] = 0
    return added


def estimate_resolution(sample: np.ndarray) -> np.ndarray:
    """Return the (p,) step to which each channel of (n, p) rows seems to be rounded."""
    with np.errstate(all="ignore"):
        distinct = _distinct_values(sample)
        n_distinct = np.sum(~np.isnan(distinct), axis=0)
        digit_steps = _step_from_digits(distinct, n_distinct)
        grid_steps = _step_from_differences(distinct)
    own_steps = np.where(np.isnan(grid_steps), digit_steps, grid_steps)
    # A channel with too few values is taken to be rounded no more than the median channel.
    cautious_steps = np.fmin(digit_steps, _low_median(digit_steps[:, None]))
    steps = np.where(n_distinct < _MIN_DISTINCT_VALUES, cautious_steps, own_steps)
    return np.nan_to_num(steps, posinf=0)


def _distinct_values(sample: np.ndarray) -> np.ndarray:
    """Return each column's distinct values in ascending order, padded with NaN.

    So a sensor that rests at the end of its range counts only once.
    """
    values = np.sort(sample, axis=0)
    is_repeat = values[1:] == values[:-1]
    values[1:][is_repeat] = np.nan
    return np.sort(values, axis=0)


def _step_from_digits(distinct: np.ndarray, n_distinct: np.ndarray) -> np.ndarray:
    """Return (p,) the typical place value of the last digit of each channel's values."""
    positions = np.arange(_N_VALUES_READ)[:, None] * n_distinct // _N_VALUES_READ
    values = np.take_along_axis(distinct, positions, axis=0)
    return _low_median(_last_digit_place(values))


def _step_from_differences(distinct: np.ndarray) -> np.ndarray:
    """Return (p,) each channel's least difference if all others are its multiples, or else NaN.

    This finds the step of an analogue-to-digital converter, which is neither decimal nor binary.
    """
    differences = np.diff(distinct, axis=0)
    least = np.fmin.reduce(differences, axis=0, initial=np.inf)
    multiples = differences / least
    misfit = np.fmax.reduce(np.abs(multiples - np.rint(multiples)), axis=0, initial=0)
    return np.where(misfit < _GRID_TOLERANCE, least, np.nan)


def _last_digit_place(values: np.ndarray) -> np.ndarray:
    """Return the place value of each number's last digit, binary or decimal; NaN for 0."""
    size = np.where(values != 0, np.abs(values), np.nan)
    fraction, exponent = np.frexp(size)
    mantissa = np.ldexp(fraction, _FLOAT64_BITS).astype(np.int64)
    lowest_bit = mantissa & -mantissa
    place = np.where(size > 0, np.ldexp(lowest_bit, exponent - _FLOAT64_BITS), np.nan)

    # A decimal is stored with an error, so its digits are read only to well above that error.
    is_float32 = place > size * _FLOAT32_ERROR
    error = size * np.where(is_float32, _FLOAT32_ERROR, _FLOAT64_ERROR)
    decimal_place = 10 ** np.floor(np.log10(size))
    for _ in range(_MAX_DECIMAL_DIGITS):
        is_multiple = np.abs(size - np.rint(size / decimal_place) * decimal_place) <= error
        is_readable = decimal_place / 10 > error
        place = np.where(is_multiple & is_readable, np.maximum(place, decimal_place), place)
        decimal_place /= 10
    return place


def _low_median(values: np.ndarray) -> np.ndarray:
    """Return the median of each column without its NaN; of two middle values, the lower."""
    n_known = np.sum(~np.isnan(values), axis=0)
    middle = np.maximum(n_known - 1, 0) // 2
    return np.sort(values, axis=0)[middle, np.arange(values.shape[1])]
