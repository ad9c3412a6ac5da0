"""Channels that have no value at all, such as the land in a map of the sea.

Under missing="fill" they are read as zeros. That makes them constant, so a fit leaves them out.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from predvar._data.arrays import is_dask
from predvar._data.channel_names import list_names, plural
from predvar._data.rows import Rows
from predvar._runtime.errors import warn
from predvar._runtime.warnings import EmptyChannelWarning


@dataclass(frozen=True, eq=False)
class _Zeroed:
    """An array on disk, whose rows are read with zeros in some channels."""

    stored: Any
    is_empty: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape

    @property
    def dtype(self) -> np.dtype:
        return self.stored.dtype

    @property
    def chunks(self) -> Any:
        return getattr(self.stored, "chunks", None)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        columns = key[1] if isinstance(key, tuple) else slice(None)
        return np.where(self.is_empty[columns], 0, self.stored[key])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def training_rows(rows: Rows) -> Rows:
    """Return the rows without their gaps.

    Under missing="fill", if all the gaps lie in empty channels, those are zeroed instead.
    """
    whole = rows.without_gaps()
    if rows.missing != "fill" or whole.gaps is None:
        return whole
    is_empty = whole.gaps == rows.row_counts.n_rows
    if is_empty.all() or not is_empty.any() or whole.gaps[~is_empty].any():
        return whole
    return replace(zeroed(rows, is_empty), gaps=np.zeros_like(whole.gaps))


def zeroed(rows: Rows, is_empty: np.ndarray) -> Rows:
    """Return the rows with zeros where the (p,) mask is true. Nothing is read from disk."""
    in_memory = rows.place == "memory"
    runs = [
        np.where(is_empty, 0, run) if in_memory or is_dask(run) else _Zeroed(run, is_empty)
        for run in rows.runs
    ]
    return replace(rows, runs=runs, unobserved=tuple(np.flatnonzero(is_empty).tolist()))


def report_unobserved(channels: tuple[int, ...], names: tuple | None) -> None:
    """Warn of the channels that had no value, if there are any."""
    if channels:
        listed = list_names([names[j] if names else j for j in channels])
        warn(
            f"No value was observed in the {plural('channel', len(channels))} {listed}, so the "
            "results are NaN there. Drop it, or pass rows that have it.",
            EmptyChannelWarning,
        )
