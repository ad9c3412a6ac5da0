"""The indices of the training rows, each under a model that was fitted without that row's block.

A model fits its own training rows too well, so limits from those would be too low.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from predvar._data.rows import Rows
from predvar._model.model import Model
from predvar._model.state_space import Indices
from predvar._monitor.corrections import MaskedTotals, score_with_masked_cells
from predvar._monitor.degenerate import exact_relations
from predvar._monitor.resolution import round_to
from predvar._monitor.scorer import Scorer
from predvar._monitor.segments import join_segments
from predvar._monitor.stepwise import with_stepwise_variables
from predvar._runtime.errors import warn
from predvar._runtime.warnings import FailedFoldsWarning
from predvar._statistics.folds import N_FOLDS, held_out_blocks

# A copy or sum may hold in all the rows but one block. It must not count against that block, so
# the fold's relations get this tolerance, in standard deviations, which hides any departure.
_IGNORING_TOLERANCE = 30.0
# A variance needs two values, and each block should be able to give one.
_MIN_VALUES = 2
_MIN_WINDOWS = _MIN_VALUES * N_FOLDS


class HeldOutIndices(NamedTuple):
    """What cross-validation found."""

    indices: list[Indices]  # for each scorer; of the rows whose index is known, in time order
    masked: list[MaskedTotals]  # for each fold, by the last scorer; empty unless it fills gaps


def cross_validate(
    scorers: list[Scorer], rows: Rows, fold_models: Iterable[Model | ValueError]
) -> HeldOutIndices:
    """Score each block of the rows in the manner of each scorer, but by the block's own model.

    The scorers share one model, and differ only in their stepwise variables. `fold_models` yields
    for each block a model like theirs that was fitted without it, or the error of that fit.
    """
    final = scorers[0]
    order = final.model.order
    blocks = held_out_blocks(rows)
    if sum(block.n_windows(order) for block in blocks) < _MIN_WINDOWS:
        raise _too_few_rows(rows, order)

    parts_by_scorer: list[list[Indices]] = [[] for _ in scorers]
    masked = []
    failures = []
    for block, model in zip(blocks, fold_models, strict=True):
        if isinstance(model, ValueError):
            failures.append(model)
            continue
        segments = block.segments(order)
        if not segments:
            continue
        fold_scorers = [_scorer_for_fold(scorer, model, rows) for scorer in scorers]
        # A channel that only this block has is, to the fold's model, missing throughout.
        n_unseen = len(model.unobserved) - len(final.model.unobserved)
        for parts, fold_scorer in zip(parts_by_scorer, fold_scorers, strict=True):
            indices = _score_block(fold_scorer, block, segments, order)
            parts.append(indices._replace(static_lost=indices.static_lost + n_unseen))
        if final.fills_gaps:
            longest = round_to(max(segments, key=len), final.resolution)
            masked.append(score_with_masked_cells(fold_scorers[-1], longest))

    by_scorer = [Indices.concatenate(parts) for parts in parts_by_scorer]
    is_known = ~np.isnan(by_scorer[0].dynamic)
    n_known = int(is_known.sum())
    if failures:
        _report_failures(failures, n_known)
    elif n_known < _MIN_WINDOWS:
        raise _too_few_rows(rows, order)
    return HeldOutIndices([indices.take(is_known) for indices in by_scorer], masked)


def _scorer_for_fold(scorer: Scorer, model: Model, rows: Rows) -> Scorer:
    """Return a scorer like this one, around a fold's model.

    Its stepwise variables are found on all the rows, just as the model's size was chosen on them.
    """
    tolerance = scorer.relation_tolerance
    if exact_relations(model).shape[1] > exact_relations(scorer.model).shape[1]:
        tolerance = _IGNORING_TOLERANCE
    # Likewise, a channel may be constant in all the rows but this block.
    for_fold = replace(scorer, model=model, relation_tolerance=tolerance, watches_constants=False)
    if scorer.has_stepwise_variables:
        return with_stepwise_variables(for_fold, rows)
    return for_fold


def _score_block(scorer: Scorer, block: Rows, segments: list, order: int) -> Indices:
    """Return the indices of a block's segments, rounded as new rows will be, in time order."""
    parts = [
        scorer.indices(round_to(batch.values, scorer.resolution), batch.breaks)
        for batch in join_segments(segments)
    ]
    indices = Indices.concatenate(parts)
    if not block.interleaving:
        return indices
    # With a lag the segments are subseries, but an EWMA's limit depends on consecutive rows.
    spans = [(run, start, stop) for run, start, stop in block.spans if stop - start > order]
    times = replace(block, spans=spans).times()
    return indices.take(np.argsort(times))


def _report_failures(failures: list[ValueError], n_known: int) -> None:
    """Warn of the folds whose fit failed, or raise if too little is left to set limits."""
    problem = (
        f"Limits come from refitting without each of {N_FOLDS} blocks of rows in turn, and "
        f"{len(failures)} of those fits failed"
    )
    cure = f"Train on more rows, or use a smaller model. The first failure: {failures[0]}"
    if len(failures) > N_FOLDS // 2 or n_known < _MIN_VALUES:
        raise ValueError(f"{problem}. {cure}") from failures[0]
    warn(f"{problem}, so the limits rest on the other blocks. {cure}", FailedFoldsWarning)


def _too_few_rows(rows: Rows, order: int) -> ValueError:
    return ValueError(
        f"Too few rows to set limits: {rows.n_rows} usable rows cannot be split into "
        f"{N_FOLDS} blocks for cross-validation at order {order}. Train on more rows."
    )
