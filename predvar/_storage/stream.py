"""The saved fields of a stream, from which `partial_fit` goes on.

They all lie in entries of the folder "stream", and the header only lists those. `_STREAM` is the
schema of a plain stream. An interleaved stream holds one of those for each subseries.
"""

from dataclasses import dataclass
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from predvar._data.row_counts import RowCounts
from predvar._statistics.interleaved_stream import InterleavedStream
from predvar._statistics.moments import Moments
from predvar._statistics.stream import Piece, Stream
from predvar._storage.archive import damaged
from predvar._storage.checks import NON_NEGATIVE, POSITIVE, Check, Rule
from predvar._storage.fields import Array, Defines, HeaderField, Part, Repeated, Stack
from predvar._storage.schema import Field, Reader, Schema, Values, Writer, construct, read, write

_FOLDER = "stream"
# Sums of the same weights, added in another order, may differ by this factor.
_ROUNDING = 1 + 1e-6


def _has_sums(stream: Values) -> bool:
    return stream.summed is not None


def _keeps_times(stream: Values) -> bool:
    """Tell whether it matters when each piece of rows came."""
    return stream.forgets or stream.is_subseries


class _JoinedPieces(NamedTuple):
    """Pieces of rows, laid end to end."""

    rows: np.ndarray  # (sum of the lengths, p)
    lengths: list[int]
    ends: list[int]


def _join(pieces: Any, n_channels: int) -> _JoinedPieces | None:
    if pieces is None:
        return None
    blocks = [piece.rows for piece in pieces]
    return _JoinedPieces(
        rows=np.concatenate([np.empty((0, n_channels)), *blocks]),
        lengths=[len(block) for block in blocks],
        ends=[piece.end for piece in pieces],
    )


def _split(joined: Values) -> tuple[Piece, ...]:
    pieces = []
    start = 0
    for length, end in zip(joined.lengths, joined.ends, strict=True):
        pieces.append(Piece(joined.rows[start : start + length], end))
        start += length
    return tuple(pieces)


def _pieces_schema(entry: str) -> Schema:
    """Return the schema of `_JoinedPieces` whose rows lie in this entry."""
    return Schema(
        fields=[
            Array("rows", entry, shape=(None, "n_channels"), decode=np.ascontiguousarray),
            Array(
                "lengths",
                f"{entry}_lengths",
                shape=(Defines("n_pieces"),),
                dtype=np.int64,
                checks=[NON_NEGATIVE],
                decode=np.ndarray.tolist,
            ),
            Array(
                "ends",
                f"{entry}_ends",
                shape=("n_pieces",),
                dtype=np.int64,
                when=_keeps_times,
                default=lambda joined: [0] * joined.n_pieces,
                checks=[NON_NEGATIVE],
                decode=np.ndarray.tolist,
            ),
        ],
        rules=[
            Rule(
                lambda joined: sum(joined.lengths) == len(joined.rows),
                "the lengths of the segments that a stream keeps must add up to its rows",
            ),
            Rule(
                lambda joined: max(joined.ends, default=0) <= joined.counts.n_rows,
                "the rows that a stream keeps must be among those that it has seen",
            ),
        ],
        build=_split,
    )


def _window_width(stream: Values) -> int:
    return (stream.counts.order + 1) * stream.n_channels


# The arrays of `Moments`. Its totals are in "summed_counts" and "weights", below.
_SUMS = Schema(
    fields=[
        Array("shift", "shift", shape=("n_channels",)),
        Array("unit", "unit", shape=("n_channels",), checks=[POSITIVE]),
        Array("row_sums", "row_sums", shape=("n_channels",)),
        Array("sums", "sums", shape=(_window_width,)),
        Array(
            "products",
            "products",
            shape=(_window_width, _window_width),
            decode=np.ascontiguousarray,
        ),
    ]
)


def _n_rows_summed(stream: Any) -> int:
    """Return the rows in the sums; with forgetting, all the rows that had been seen by then."""
    if stream.half_life is None:
        return round(stream.summed.n_rows)
    return stream.summed_end


def _unit_weights(stream: Values) -> Values | None:
    """Return the total weights where nothing is forgotten, so that each is a plain count."""
    if not _has_sums(stream):
        return None
    counts = stream.summed_counts
    return Values(rows=counts.n_rows, windows=counts.n_windows, squared=counts.n_windows)


def _summed_counts_agree(stream: Values) -> bool:
    if not _has_sums(stream):
        return True
    summed = stream.summed_counts
    return summed.n_windows < summed.n_rows <= stream.counts.n_rows


def _weights_agree(stream: Values) -> bool:
    """No weight is above 1, and the rows weigh at least as much as their windows."""
    if not _has_sums(stream):
        return True
    weights = stream.weights
    most = min(weights.rows, stream.summed_counts.n_windows)
    return weights.squared <= weights.windows * _ROUNDING and weights.windows <= most * _ROUNDING


def _waiting_rows_are_in_order(stream: Values) -> bool:
    if not _keeps_times(stream):
        return True
    previous_end = 0
    for piece in stream.waiting:
        if piece.end - len(piece.rows) < previous_end:
            return False
        previous_end = piece.end
    return True


def _open_piece_is_newest(stream: Values) -> bool:
    if _keeps_times(stream) and stream.counts.is_open and stream.waiting:
        return stream.waiting[-1].end == stream.counts.n_rows
    return True


def _continued_rows_are_there(stream: Values) -> bool:
    if not stream.counts.continued:
        return True
    if not _has_sums(stream) or not stream.waiting:
        return False
    return len(stream.waiting[0].rows) >= stream.counts.order


def _build_stream(saved: Values) -> Stream:
    counts = saved.counts
    stream = Stream(
        n_channels=saved.n_channels,
        order=counts.order,
        hold=counts.hold,
        heads=saved.heads,
        half_life=saved.half_life,
        precision=saved.amounts.precision,
        shrinkage=saved.amounts.shrinkage,
        row_counts=RowCounts(n_rows=counts.n_rows, n_runs=counts.n_runs, gaps=saved.gaps),
        shrinks_to_variance=saved.shrinks_to_variance,
        unobserved=saved.unobserved,
    )
    stream.wait_on(saved.waiting, is_open=bool(counts.is_open), continued=bool(counts.continued))
    if _has_sums(saved):
        stream.summed = construct(
            Moments,
            saved.summed,
            n_rows=saved.weights.rows,
            n_windows=saved.weights.windows,
            squared_weights=saved.weights.squared,
            count=saved.summed_counts.n_windows,
            order=counts.order,
            precision=saved.amounts.precision,
        )
        if saved.forgets:
            stream.summed_end = saved.summed_counts.n_rows
    return stream


_STREAM = Schema(
    fields=[
        Stack(
            "counts",
            "counts",
            dtype=np.int64,
            items=[
                Field("order", checks=[POSITIVE]),
                Field("hold", checks=[NON_NEGATIVE]),
                Field("n_rows", source="row_counts.n_rows", checks=[NON_NEGATIVE]),
                Field("n_runs", source="row_counts.n_runs", checks=[NON_NEGATIVE]),
                Field("is_open", source=lambda stream: stream.n_open > 0, checks=[NON_NEGATIVE]),
                Field("continued", checks=[NON_NEGATIVE]),
            ],
        ),
        Stack(
            "amounts",
            "amounts",
            items=[
                Field("precision", checks=[NON_NEGATIVE]),
                Field("shrinkage", checks=[NON_NEGATIVE]),
            ],
        ),
        Array(
            "shrinks_to_variance",
            "shrinks_to_variance",
            shape=(),
            dtype=np.int64,
            default=False,
            omit_default=True,
            decode=bool,
        ),
        Array(
            "unobserved",
            "unobserved",
            shape=(None,),
            dtype=np.int64,
            default=(),
            omit_default=True,
            checks=[NON_NEGATIVE],
            decode=lambda channels: tuple(channels.tolist()),
        ),
        Array(
            "gaps",
            "gaps",
            source="row_counts.gaps",
            shape=("n_channels",),
            dtype=np.int64,
            default=None,
            omit_default=True,
            checks=[NON_NEGATIVE],
        ),
        # The rows that it keeps.
        Part(
            "waiting",
            _pieces_schema("waiting"),
            source=lambda stream: _join(stream.segments(), stream.n_channels),
            decode=lambda pieces: [piece for piece in pieces if len(piece.rows)],
        ),
        Part(
            "heads",
            _pieces_schema("heads"),
            source=lambda stream: _join(stream.heads, stream.n_channels),
            default=None,
            omit_default=True,
        ),
        # The rows that it has summed.
        Part("summed", _SUMS, default=None, omit_default=True),
        Stack(
            "summed_counts",
            "summed_counts",
            dtype=np.int64,
            when=_has_sums,
            items=[
                Field("n_rows", source=_n_rows_summed),
                Field("n_windows", source="summed.count", checks=[POSITIVE]),
            ],
        ),
        Stack(
            "weights",
            "weights",
            when=lambda stream: _has_sums(stream) and stream.forgets,
            default=_unit_weights,
            items=[
                Field("rows", source="summed.n_rows"),
                Field("windows", source="summed.n_windows"),
                Field("squared", source="summed.squared_weights", checks=[NON_NEGATIVE]),
            ],
        ),
        Array(
            "half_life",
            "half_life",
            shape=(),
            when=lambda stream: stream.forgets,
            checks=[Check(lambda half_life: half_life >= 1, "be at least 1")],
        ),
    ],
    rules=[
        Rule(
            lambda stream: all(channel < stream.n_channels for channel in stream.unobserved),
            "the unobserved channels of a stream must be among its channels",
        ),
        Rule(
            _summed_counts_agree,
            "a stream must have summed more rows than windows, and no more rows than it has seen",
        ),
        Rule(_weights_agree, "the total weights of a stream must agree with its counts"),
        Rule(_waiting_rows_are_in_order, "the rows that a stream keeps must be in order of time"),
        Rule(_open_piece_is_newest, "the open segment of a stream must end with its newest row"),
        Rule(
            _continued_rows_are_there,
            "a stream that continues a summed segment must keep the last rows of that segment",
        ),
    ],
    build=_build_stream,
)


def _subseries_agree(interleaved: Values) -> bool:
    settings = {
        (stream.order, stream.hold, stream.half_life, stream.heads is None)
        for stream in interleaved.streams
    }
    return len(settings) == 1


_LAG_AND_HOLD = Stack(
    "sizes",
    "lag_and_hold",
    dtype=np.int64,
    items=[
        Field("lag", checks=[Check(lambda lag: lag > 1, "be above 1")]),
        Field("hold", checks=[NON_NEGATIVE]),
    ],
)

_INTERLEAVED_STREAM = Schema(
    fields=[_LAG_AND_HOLD, Repeated("streams", _STREAM, folder="{number}", count="sizes.lag")],
    rules=[Rule(_subseries_agree, "the subseries of a stream must all have the same settings")],
    build=lambda saved: InterleavedStream(streams=saved.streams, hold=saved.sizes.hold),
)


@dataclass(frozen=True)
class StreamField(HeaderField):
    """A stream of either kind, or None. The header has the names of its entries, or null.

    It chooses the schema, and gives it two values on which the presence of entries depends:
    `is_subseries` and `forgets`.
    """

    def store(self, value: Any, writer: Writer, values: Values) -> None:
        if value is None:
            super().store(None, writer, values)
            return
        is_interleaved = isinstance(value, InterleavedStream)
        schema = _INTERLEAVED_STREAM if is_interleaved else _STREAM
        plain = value.streams[0] if is_interleaved else value
        outer = Values(values, is_subseries=is_interleaved, forgets=plain.half_life is not None)
        # Summing what can be summed first leaves as few training rows as possible in the file.
        write(schema, value.settled(), writer.in_folder(_FOLDER), outer)
        prefix = f"{_FOLDER}/"
        names = [name.removeprefix(prefix) for name in writer.arrays if name.startswith(prefix)]
        super().store(names, writer, values)

    def fetch(self, reader: Reader, values: Values) -> Any:
        listed = self.fetch_json(reader, list, NoneType)
        if listed is None:
            return None
        # Many entries are optional, so only the list can show that one was lost.
        names = reader.archive.names_in(_FOLDER)
        if sorted(map(str, listed)) != sorted(names):
            raise damaged("the entries of its stream must be those that the header lists")
        inner = reader.in_folder(_FOLDER)
        is_interleaved = _LAG_AND_HOLD.is_stored(inner)
        schema = _INTERLEAVED_STREAM if is_interleaved else _STREAM
        forgets = any(name.endswith("half_life") for name in names)
        return read(schema, inner, Values(values, is_subseries=is_interleaved, forgets=forgets))


def lag_of(stream: Stream | InterleavedStream) -> int:
    return stream.lag if isinstance(stream, InterleavedStream) else 1
