"""Refuse data that gives too few windows, and warn if gaps cost many of them."""

from typing import NamedTuple

import numpy as np

from predvar._data.channel_names import MOST_LISTED
from predvar._runtime.errors import warn
from predvar._runtime.warnings import LostWindowsWarning

# A loss to gaps of more than this share of the windows is reported.
_LARGE_SHARE = 0.1


class RowCounts(NamedTuple):
    """How much data the caller gave, gaps included."""

    n_rows: int
    n_runs: int
    gaps: np.ndarray | None  # (p,) missing cells in each channel; None if none were looked for
    names: tuple | None = None
    lag: int = 1


def check_windows(counts: RowCounts, n_windows: int, n_components: int, order: int) -> None:
    """Refuse too few windows for the size, and name the gaps if they are the cause."""
    needed = (order + 1) * n_components + 1
    if n_windows >= needed:
        return
    size = f"n_components={n_components} and order={order} need at least {needed}"
    if counts.gaps is not None and counts.n_rows - order * counts.n_runs >= needed:
        raise ValueError(
            f"Gaps leave only {n_windows} usable windows of {order + 1} rows, but {size}. "
            + _describe_gaps(counts)
        )
    spacing = f" that lie lag={counts.lag} apart" if counts.lag > 1 else ""
    smaller = "size or lag" if counts.lag > 1 else "size"
    raise ValueError(
        f"Too few rows: {counts.n_rows} sample(s) give {n_windows} windows of {order + 1} rows"
        f"{spacing}, but {size}. Pass a longer series, with time down the rows, or ask for a "
        f"smaller {smaller}."
    )


def report_losses(counts: RowCounts, n_windows: int, order: int) -> None:
    """Say how many windows the gaps cost, if that is a large share."""
    offered = counts.n_rows - order * counts.n_runs
    if counts.gaps is not None and offered - n_windows > _LARGE_SHARE * offered:
        warn(
            f"Left out {offered - n_windows} of {offered} windows ({1 - n_windows / offered:.0%}) "
            f"because they touch a gap. {_describe_gaps(counts)}",
            LostWindowsWarning,
        )


def _describe_gaps(counts: RowCounts) -> str:
    """Return a sentence that says where the gaps are, and what to do."""
    assert counts.gaps is not None
    names = counts.names
    worst = np.argsort(-counts.gaps, kind="stable")[: np.count_nonzero(counts.gaps)].tolist()
    if not worst:
        return "The gaps are jumps in the time axis: resample it, or lower the order."
    listed = ", ".join(
        f"{names[j] if names else j!r} ({counts.gaps[j]} missing)" for j in worst[:MOST_LISTED]
    )
    rest = f" and {len(worst) - MOST_LISTED} more" if len(worst) > MOST_LISTED else ""
    return f"The channels with the most gaps are {listed}{rest}: drop or fill them."
