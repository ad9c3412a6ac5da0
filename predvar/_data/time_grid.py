"""Rows on their regular time grid: a jump in time becomes rows of NaN."""

from dataclasses import replace
from typing import Any

import numpy as np

from predvar._data.labels import UNLABELLED
from predvar._data.rows import Rows

MEMORY = 256  # rows, beyond which the past is taken to say nothing more of the present


def on_grid(rows: Rows) -> tuple[Rows, list]:
    """Put rows of NaN in the jumps in time, and also return where each run's own rows now lie.

    A longer jump than `MEMORY` stays a break, as do the longest if they would quadruple the run.
    """
    runs = list(rows.runs)
    labels = list[Any](rows.labels)
    places = list[Any]([slice(None)] * len(runs))
    jumping = {index for index, run in enumerate(runs) if _has_jumps(run, labels[index])}
    spans = [span for span in rows.spans if span[0] not in jumping]
    for index in jumping:
        run = runs[index]
        skipped = np.diff(labels[index].positions(), prepend=-1) - 1
        sizes = np.sort(skipped)
        skipped *= skipped <= min(sizes[sizes.cumsum() <= 3 * len(run) + MEMORY][-1], MEMORY)
        place = places[index] = np.cumsum(1 + skipped) - 1
        runs[index] = np.full((place[-1] + 1, run.shape[1]), np.nan)
        labels[index] = UNLABELLED
        runs[index][place] = run
        end = -1
        for _, start, stop in (span for span in rows.spans if span[0] == index):
            first = spans.pop()[1] if start == end and skipped[start] else int(place[start])
            spans.append((index, first, int(place[stop - 1]) + 1))
            end = stop
    return replace(rows, runs=runs, spans=sorted(spans), labels=labels), places


def _has_jumps(run: Any, labels: Any) -> bool:
    return isinstance(run, np.ndarray) and labels.positions() is not None
