"""A stream as arrays. Every name here is part of the file format, for good."""

from collections import defaultdict

import numpy as np

from predvar._data.row_counts import RowCounts
from predvar._statistics.interleaved_stream import AnyStream, InterleavedStream
from predvar._statistics.moments import ARRAYS, Moments
from predvar._statistics.stream import Piece, Stream
from predvar._storage.archive import Archive, Arrays, require

_ROUNDING = 1 + 1e-6  # by which sums of the same weights, added in another order, may differ


def write_stream(stream: AnyStream) -> Arrays:
    if isinstance(stream, Stream):
        return _write_plain(stream, with_ends=stream.half_life is not None)
    arrays = {"lag_and_hold": np.array([stream.lag, stream.hold], dtype=np.int64)}
    for offset, subseries in enumerate(stream.streams):
        for name, array in _write_plain(subseries, with_ends=True).items():
            arrays[f"{offset}/{name}"] = array
    return arrays


def read_stream(archive: Archive, entries: list, p: int) -> AnyStream:
    """Undo `write_stream`; `entries` are the names that it wrote."""
    if "lag_and_hold" not in entries:
        return _read_plain(archive, entries, p)
    lag, hold = archive.integers("lag_and_hold", (2,)).tolist()
    require(1 < lag <= len(entries) and hold >= 0, "its stream has an impossible lag")
    by_folder = defaultdict(list)
    for entry in entries:
        folder, _, name = str(entry).partition("/")
        by_folder[folder].append(name)
    folders = map(str, range(lag))
    streams = [_read_plain(archive.within(each), by_folder[each], p) for each in folders]
    kinds = {(each.order, each.hold, each.half_life, each.heads is None) for each in streams}
    require(len(kinds) == 1, "the subseries of its stream contradict each other")
    return InterleavedStream(streams, hold)


def _write_plain(stream: Stream, *, with_ends: bool) -> Arrays:
    stream, forgets = stream.settled(), stream.half_life is not None
    n_rows, n_runs, gaps, *_ = stream.row_counts
    counts = stream.order, stream.hold, n_rows, n_runs, stream.n_open > 0, stream.continued
    arrays = {"counts": np.array(counts, dtype=np.int64)}
    arrays["amounts"] = np.array([stream.precision, stream.shrinkage])
    if stream.shrinks_to_variance:
        arrays["shrinks_to_variance"] = np.array(1, dtype=np.int64)
    if stream.unobserved:
        arrays["unobserved"] = np.array(stream.unobserved, dtype=np.int64)
    if gaps is not None:
        arrays["gaps"] = gaps
    for name, pieces in ("waiting", stream.segments()), ("heads", stream.heads):
        if pieces is not None:
            rows = [piece.rows for piece in pieces]
            arrays[name] = np.concatenate([np.empty((0, stream.n_channels)), *rows])
            arrays[f"{name}_lengths"] = np.array([*map(len, rows)], dtype=np.int64)
            if with_ends:
                arrays[f"{name}_ends"] = np.array([piece.end for piece in pieces], dtype=np.int64)
    if (summed := stream.summed) is not None:
        arrays |= {name: getattr(summed, name) for name in ARRAYS}
        totals = stream.summed_end if forgets else round(summed.n_rows), summed.count
        arrays["summed_counts"] = np.array(totals, dtype=np.int64)
        if forgets:
            arrays["weights"] = np.array([summed.n_rows, summed.n_windows, summed.squared_weights])
    if forgets:
        arrays["half_life"] = np.array(stream.half_life)
    return arrays


def _read_plain(archive: Archive, entries: list, p: int) -> Stream:
    def counted(name: str, *shape: int | None) -> np.ndarray:
        array = archive.integers(name, shape)
        require((array >= 0).all(), f"the stream's {name} is negative")
        return array

    def pieces(name: str) -> list[Piece]:
        lengths = counted(f"{name}_lengths", None).tolist()
        rows = np.array(archive.floats(name, (sum(lengths), p)), order="C")
        ends = [0] * len(lengths)
        if half_life or f"{name}_ends" in entries:
            ends = counted(f"{name}_ends", len(lengths)).tolist()
        require(max(ends, default=0) <= n_rows, "the stream has rows from the future")
        return list(map(Piece, np.split(rows, np.cumsum(lengths, dtype=int)), ends))

    order, hold, n_rows, n_runs, is_open, continued = counted("counts", 6).tolist()
    half_life = float(archive.floats("half_life", ())) if "half_life" in entries else None
    precision, shrinkage = archive.floats("amounts", (2,)).tolist()
    sound = order >= 1 and min(precision, shrinkage) >= 0 and (half_life is None or half_life >= 1)
    row_counts = RowCounts(n_rows, n_runs, counted("gaps", p) if "gaps" in entries else None)
    heads = tuple(pieces("heads")) if "heads" in entries else None
    stream = Stream(p, order, hold, heads, half_life, precision, shrinkage, row_counts)
    stream.shrinks_to_variance = "shrinks_to_variance" in entries
    if "unobserved" in entries:
        stream.unobserved = tuple(counted("unobserved", None).tolist())
        sound &= all(j < p for j in stream.unobserved)
    stream.wait_on(pieces("waiting"), bool(is_open), bool(continued))
    if "products" in entries:
        shapes = [(p,)] * 3 + [((order + 1) * p,), ((order + 1) * p,) * 2]
        shift, unit, row_sums, sums, products = (
            np.array(array, order="C") for array in map(archive.floats, ARRAYS, shapes)
        )
        rows, count = counted("summed_counts", 2).tolist()
        weights = archive.floats("weights", (3,)).tolist() if half_life else [rows, count, count]
        totals = weights[0], weights[1], order, precision, count, weights[2]
        stream.summed = Moments(shift, unit, row_sums, sums, products, *totals)
        stream.summed_end = rows if half_life else 0
        sound &= 0 < count < rows and stream.summed_end <= n_rows and unit.min() > 0
        # No weight is above 1, and the rows weigh at least as much as their windows.
        most = min(weights[0], count) * _ROUNDING
        sound &= 0 <= weights[2] <= weights[1] * _ROUNDING and weights[1] <= most
    if half_life and stream.n_open:
        sound &= stream.waiting[-1].end == n_rows
    if continued:
        sound &= stream.summed is not None and stream.n_waiting > 0
        sound = sound and len(stream.waiting[0].rows) >= order
    require(sound, "its stream is inconsistent: the counts contradict each other")
    return stream
