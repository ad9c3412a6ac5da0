"""Test on held-out blocks whether there are any dynamics, before an automatic size is believed.

An information criterion takes heavy tails and clustered volatility for dynamics. Rows that the fit
has not seen do not.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from predvar._core.held_out import FoldFit
from predvar._core.whitening import Channels
from predvar._data.rows import Rows
from predvar._fit.shrinkage import squared_deviations
from predvar._model.reports import HeldOutCheck
from predvar._runtime.errors import warn
from predvar._runtime.memory import NEGLIGIBLE_BYTES
from predvar._runtime.numerics import RIDGE
from predvar._runtime.warnings import VetoedSizeWarning
from predvar._statistics.folds import held_out_blocks
from predvar._statistics.moments import Moments
from predvar._statistics.shape import Shape
from predvar._statistics.sums import moments_of

_MOST_COMPONENTS = 6  # any dynamics show in the first few variables
_MOST_ORDER = 4  # and at the first few lags, or else at the order that was chosen
_STANDARD_ERRORS = 2.5  # by which the mean gain must exceed 0; at 2, noise passed 1 in 20
_CHANCE = 5  # over N, times the variance's share: two deviations of what white noise gains
_GLANCE_CHANNELS = 24  # real dynamics nearly always show in so few, at a small part of the cost
_MOST_BYTES = 8 * NEGLIGIBLE_BYTES  # of moments; past that the check would outweigh the fit


def check_blocks(
    blocks: list[Moments],
    orders: Iterable[int],
    shrinkage: float,
    residual_variance: float = 0.0,
    *,
    of_latent: bool = False,
) -> HeldOutCheck | None:
    """Score the closed form of small sizes on each block. Return the first clear pass, or the best.

    The blocks are about the mean of them all. None means that they are too few or too short.
    The gain is a share of the channels' variance, or `of_latent` of the latent variables' own.
    """
    total = reduce(add, (block.products for block in blocks))
    n_windows = sum(block.n_windows for block in blocks)
    width = len(blocks[0].unit)
    squares = np.array([squared_deviations([block], residual_variance) for block in blocks])
    if len(blocks) < 3 or not squares.all():
        return None
    fewest = n_windows - max(block.n_windows for block in blocks)
    best = None
    for order in orders:
        most = int(min(_MOST_COMPONENTS, width, (fewest - 1) // (order + 1)))
        if most < 1:
            break
        folds = [
            FoldFit(total, each.products, n_windows - each.n_windows, shrinkage, width, order, most)
            for each in blocks
        ]
        for k in range(1, most + 1):
            explained, information = np.transpose([fold.scores(k) for fold in folds])
            gains = -np.expm1(-2 * information) if of_latent else explained / squares
            gain = float(gains.mean())
            std_error = float(gains.std(ddof=1)) / len(gains) ** 0.5
            share = np.sum(folds[0].loadings[:k] ** 2) * n_windows / squares.sum()
            share = 1.0 if of_latent else share
            passed = gain > max(_STANDARD_ERRORS * std_error, _CHANCE * share / n_windows)
            found = HeldOutCheck(bool(passed), gain, std_error, k, order)
            if _is_beyond_doubt(found):
                return found
            if best is None or (found.passed, found.gain) > (best.passed, best.gain):
                best = found
    return best


def orders_to_check(chosen_order: int) -> list[int]:
    return sorted({*range(1, min(chosen_order, _MOST_ORDER) + 1), chosen_order})


def check_rows(rows: Rows, chosen_order: int) -> HeldOutCheck | None:
    """Check long rows in all their channels, unless a glance at a few already passes."""
    p = rows.n_channels
    if rows.in_memory:
        step = -(-p // _GLANCE_CHANNELS)
        few = replace(rows, runs=[run[:, ::step] for run in rows.runs], names=None, labels=())
        blocks = _standard_blocks(few, order=1)
        found = check_blocks(blocks, [1], few.n_channels / rows.n_rows) if blocks else None
        if found is not None and _is_beyond_doubt(found):
            return found
    if Shape(rows.n_rows, p, 1, chosen_order).moment_bytes > _MOST_BYTES:
        return None
    blocks = _standard_blocks(rows, chosen_order)
    if not blocks:
        return None
    found = check_blocks(blocks, orders_to_check(chosen_order), p / rows.n_rows)
    if found is None or found.passed:
        return found
    # Dynamics in a faint direction, such as the difference of two like channels, explain nothing.
    faint = check_blocks(blocks, orders_to_check(chosen_order), RIDGE, of_latent=True)
    return faint if faint is not None and _is_beyond_doubt(faint) else found


def _is_beyond_doubt(check: HeldOutCheck) -> bool:
    """A further look is a further chance for noise, so it must pass by twice the margin."""
    return check.passed and check.gain > 2 * _STANDARD_ERRORS * check.std_error


def _standard_blocks(rows: Rows, order: int) -> list[Moments]:
    parts = held_out_blocks(rows)
    blocks = [moments_of(part, order) for part in parts if part.n_windows(order)]
    if not blocks:
        return []
    channels = Channels(reduce(add, (block.shortened(0) for block in blocks)))
    unit = np.where(channels.scale > 0, channels.scale, np.inf)  # a constant channel becomes 0
    return [block.about(channels.mean, unit) for block in blocks]


def report_veto(check: HeldOutCheck, criterion: str, n_components: int, order: int) -> None:
    warn(
        f"No dynamics were kept. The criterion {criterion!r} chose n_components={n_components} and "
        f"order={order}, but on held-out blocks no size predicted reliably better than the mean "
        f"(at best {check.gain:+.2%} of the variance, with a standard error of "
        f"{check.std_error:.2%}). Heavy tails and changing volatility mislead the criterion so. If "
        "the dynamics are confined to one stretch of the rows, fit that stretch, or give the size.",
        VetoedSizeWarning,
    )
