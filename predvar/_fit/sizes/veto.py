"""Test on held-out blocks whether there are any dynamics, before an automatic size is believed.

An information criterion takes heavy tails and clustered volatility for dynamics, but rows that the
fit has not seen do not. So the closed form of a few small sizes predicts each block of time from
the others. The data passes if one of those sizes does reliably better than the mean.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from predvar._core.held_out import FoldFit
from predvar._core.whitening import Channels
from predvar._data.rows import Rows
from predvar._fit.sizes.grid import most_components_for
from predvar._fit.validation import total_sum_of_squares
from predvar._model.reports import HeldOutCheck, SizeSelection
from predvar._runtime.errors import warn
from predvar._runtime.memory import NEGLIGIBLE_BYTES
from predvar._runtime.numerics import RIDGE
from predvar._runtime.warnings import VetoedSizeWarning
from predvar._statistics.folds import held_out_blocks
from predvar._statistics.moments import Moments
from predvar._statistics.shape import Shape
from predvar._statistics.sums import moments_of

# The mean gain must exceed 0 by this many standard errors over the blocks. At 2, noise passed one
# time in twenty. That was measured with five blocks, and depends on their number.
_STANDARD_ERRORS = 2.5
# It must also exceed CHANCE_GAIN * share / N, where `share` is the latent variables' share of the
# variance. The gain on white noise has a standard deviation of about half that.
CHANCE_GAIN = 5
# Every further look is a further chance for noise, so it must pass by this many standard errors.
_STANDARD_ERRORS_BEYOND_DOUBT = 5
# A standard error needs at least this many blocks.
_FEWEST_BLOCKS = 3

# Any dynamics show in this many leading variables, and at this many lags or at the chosen order.
_MOST_COMPONENTS = 6
_MOST_ORDER = 4
# Real dynamics nearly always show in this many channels, at a small part of the cost of them all.
_FIRST_LOOK_CHANNELS = 24
# With moments larger than this, the test would outweigh the fit, and is not made.
_MOST_BYTES = 8 * NEGLIGIBLE_BYTES


def check_rows(rows: Rows, chosen_order: int) -> HeldOutCheck | None:
    """Return the test of long data, or None if it cannot be made. It takes up to three looks."""
    # First, a few channels at order 1, which settles most data.
    if rows.in_memory:
        first_look = _check_few_channels(rows)
        if first_look is not None and _is_beyond_doubt(first_look):
            return first_look

    # Second, all the channels. This is the test proper.
    shape = Shape(rows.n_rows, rows.n_channels, n_components=1, order=chosen_order)
    if shape.moment_bytes > _MOST_BYTES:
        return None
    blocks = _standardised_blocks(rows, chosen_order)
    orders = orders_to_check(chosen_order)
    check = check_blocks(blocks, orders, shrinkage=rows.n_channels / rows.n_rows)
    if check is None or check.passed:
        return check

    # Third, faint directions, such as the difference of two like channels. Their dynamics explain
    # none of the channels' variance, and the shrinkage hid them.
    faint = check_blocks(blocks, orders, shrinkage=RIDGE, of_latent=True)
    if faint is not None and _is_beyond_doubt(faint):
        return faint
    return check


def orders_to_check(chosen_order: int) -> list[int]:
    """Return the first few orders, and the one that the search chose."""
    return sorted({*range(1, min(chosen_order, _MOST_ORDER) + 1), chosen_order})


def check_blocks(
    blocks: list[Moments],
    orders: Iterable[int],
    *,
    shrinkage: float,
    residual_variance: float = 0.0,
    of_latent: bool = False,
) -> HeldOutCheck | None:
    """Test small sizes in turn. Return the first that passes beyond doubt, or else the best.

    The blocks' moments are about the mean of them all, and `residual_variance` is what their
    coordinates leave out. The gain is a share of the channels' variance, or with `of_latent` of
    the latent variables' own. None means that the blocks are too few or too short.
    """
    if len(blocks) < _FEWEST_BLOCKS:
        return None
    block_squares = np.array([total_sum_of_squares([each], residual_variance) for each in blocks])
    if not block_squares.all():
        return None
    total_products = reduce(add, (block.products for block in blocks))
    n_windows = sum(block.n_windows for block in blocks)
    fewest_training = n_windows - max(block.n_windows for block in blocks)
    n_axes = len(blocks[0].unit)

    best = None
    for order in orders:
        most = min(_MOST_COMPONENTS, n_axes, most_components_for(int(fewest_training), order))
        if most < 1:
            break
        folds = [
            FoldFit(
                total_products,
                block.products,
                n_training=n_windows - block.n_windows,
                shrinkage=shrinkage,
                n_axes=n_axes,
                order=order,
                n_components=most,
            )
            for block in blocks
        ]
        for n_components in range(1, most + 1):
            scores = [fold.scores(n_components) for fold in folds]
            if of_latent:  # An information of I nats is an R^2 of 1 - exp(-2 I).
                gains = -np.expm1(-2 * np.array([score.information for score in scores]))
                variance_share = 1.0
            else:
                gains = np.array([score.explained for score in scores]) / block_squares
                latent_variance = np.sum(folds[0].loadings[:n_components] ** 2)
                variance_share = latent_variance * n_windows / block_squares.sum()
            chance = CHANCE_GAIN * variance_share / n_windows
            check = _judge(gains, chance, n_components=n_components, order=order)
            if _is_beyond_doubt(check):
                return check
            if best is None or (check.passed, check.gain) > (best.passed, best.gain):
                best = check
    return best


def _judge(gains: np.ndarray, chance: float, *, n_components: int, order: int) -> HeldOutCheck:
    """Return whether one size's gains on the blocks exceed both their own scatter and chance."""
    gain = float(gains.mean())
    std_error = float(gains.std(ddof=1)) / len(gains) ** 0.5
    passed = bool(gain > max(_STANDARD_ERRORS * std_error, chance))
    return HeldOutCheck(
        passed=passed, gain=gain, std_error=std_error, n_components=n_components, order=order
    )


def _is_beyond_doubt(check: HeldOutCheck) -> bool:
    return check.passed and check.gain > _STANDARD_ERRORS_BEYOND_DOUBT * check.std_error


def _check_few_channels(rows: Rows) -> HeldOutCheck | None:
    """Return the test at order 1 on a few evenly spaced channels."""
    step = math.ceil(rows.n_channels / _FIRST_LOOK_CHANNELS)
    few = replace(rows, runs=[run[:, ::step] for run in rows.runs], names=None, labels=())
    blocks = _standardised_blocks(few, order=1)
    return check_blocks(blocks, orders=[1], shrinkage=few.n_channels / rows.n_rows)


def _standardised_blocks(rows: Rows, order: int) -> list[Moments]:
    """Return the moments of each block that has a window, in the mean and scale of them all."""
    blocks = [moments_of(part, order) for part in held_out_blocks(rows) if part.n_windows(order)]
    if not blocks:
        return []
    channels = Channels(reduce(add, (block.shortened(0) for block in blocks)))
    unit = np.where(channels.scale > 0, channels.scale, np.inf)  # A constant channel becomes 0.
    return [block.about(channels.mean, unit) for block in blocks]


def report_veto(check: HeldOutCheck, selection: SizeSelection) -> None:
    """Warn that the test failed, and say what the criterion had chosen."""
    warn(
        f"No dynamics were kept. The criterion {selection.criterion!r} chose "
        f"n_components={selection.n_components} and order={selection.order}, but on held-out "
        "blocks no size predicted reliably better than the mean "
        f"(at best {check.gain:+.2%} of the variance, with a standard error of "
        f"{check.std_error:.2%}). Heavy tails and changing volatility can mislead the criterion in "
        "this way. If the dynamics are confined to one stretch of the rows, fit that stretch, or "
        "give the size.",
        VetoedSizeWarning,
    )
