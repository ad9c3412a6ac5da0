"""From a source to the compiled statistics that the solvers read, by either route."""

import numpy as np

from predvar._core.routes import DataRoute, MomentRoute, Statistics
from predvar._core.whitening import Channels, Whitening
from predvar._memory import require_memory
from predvar._statistics.gram import channels_of
from predvar._statistics.plan import Shape
from predvar._statistics.projections import make_passes
from predvar._statistics.sources import Rows, Source, Stretch, moments_of


class Route:
    """One pass over a source, which then serves any shrinkage and any order up to its own.

    `rows` selects the data route. `scale`, if given, replaces the channels' standard deviations.
    """

    def __init__(
        self, source: Source, shape: Shape, rows: Rows | None, scale: np.ndarray | None
    ) -> None:
        self.shape, self._rows = shape, rows
        self._plain: Whitening | None = None
        require_memory(
            shape.moment_bytes if rows is None else shape.data_bytes,
            f"A fit to {shape.n_channels:,} channels at order {shape.order}",
            "Set max_rank, or lower the order.",
        )
        if rows is None:
            self._moments = moments_of(source, shape.order)
            self.channels = Channels(self._moments, scale)
        else:
            self.channels, self._plain = channels_of(rows, shape.order, scale)

    @property
    def reads_data(self) -> bool:
        return self._rows is not None

    @property
    def rank(self) -> int:
        return self.whitening(0).rank

    def whitening(self, shrinkage: float) -> Whitening:
        if shrinkage > 0:
            return Whitening(self.channels, shrinkage)
        if self._plain is None:
            self._plain = Whitening(self.channels)
        return self._plain

    def statistics(self, shrinkage: float, orders: list[int]) -> list[Statistics]:
        """Return the statistics of each order, all on the same windows."""
        whitening, top = self.whitening(shrinkage), self.shape.order
        if self._rows is None:
            whole = MomentRoute.from_moments(whitening, self._moments)
            return [whole if order == top else whole.at_order(order) for order in orders]
        segments, mean, scale = self._rows.segments(top), self.channels.mean, self.channels.scale
        stretches = [Stretch([rows[top - order :] for rows in segments], order) for order in orders]
        return [
            DataRoute(whitening, make_passes(stretch, mean, scale, self.shape.n_components))
            for stretch in stretches
        ]
