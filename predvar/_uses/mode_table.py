"""The modes as the cells of a table, and the notes below it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from predvar._data.field_grid import Grid
from predvar._uses.durations import duration_text, number_text
from predvar._uses.eigenmodes import Eigenmodes

NO_MODES = "No dynamics were found, so there are no modes."
_OVERLAP_NOTE = (
    "* Its root is close to another, and their parts cancel or mix: read those modes together."
)


class ModeTable(NamedTuple):
    cells: list[list[str]]  # the heading, and a row for each mode
    notes: list[str]


def mode_table(
    found: Eigenmodes,
    strengths: np.ndarray,
    names: Sequence | None,
    time_step: float | None,
    top: int,
) -> ModeTable:
    """`strengths` is (k, p): the standardised amplitudes of the first k modes, which are listed."""
    count = len(strengths)
    heading = "strongest cell" if isinstance(names, Grid) else "strongest channels"
    periods = found.period
    decay_times = found.decay_time
    overlaps = found.overlaps

    cells = [["mode", "period (rows)", "decay time (rows)", "share", heading]]
    for j in range(count):
        endless = "grows" if abs(found.roots[j]) > 1 else "never"
        cells.append(
            [
                f"{j}{'*' if overlaps[j] else ''}",
                _time_text(periods[j], time_step, endless="no cycle"),
                _time_text(decay_times[j], time_step, endless=endless),
                f"{found.variance_share[j]:z6.1%}",
                ", ".join(named_leaders(strengths[j], names, top).values()),
            ]
        )
    return ModeTable(cells, [_OVERLAP_NOTE] if overlaps[:count].any() else [])


def named_leaders(strength: np.ndarray, names: Sequence | None, top: int) -> dict[int, str]:
    """Map the positions of the `top` strongest channels to their names, the strongest first."""
    # On a grid, the runners-up would only be the neighbours of the strongest cell.
    positions = strongest_channels(strength, 1 if isinstance(names, Grid) else top).tolist()
    return {j: f"y{j}" if names is None else str(names[j]) for j in positions}


def strongest_channels(strength: np.ndarray, top: int) -> np.ndarray:
    """Return the positions of the `top` largest values above 0, without sorting the others."""
    others = max(len(strength) - top, 0)
    leading = np.sort(np.argpartition(strength, others)[others:])
    leading = leading[np.argsort(-strength[leading], kind="stable")]
    return leading[strength[leading] > 0]


def _time_text(rows: float, time_step: float | None, *, endless: str) -> str:
    if np.isinf(rows):
        return endless
    if time_step is None:
        return number_text(rows)
    return f"{number_text(rows)} ({duration_text(rows, time_step)})"
