"""What all grids share: a table of scores by size, and the questions that a search asks of it."""

import math
from typing import NamedTuple, Self

import numpy as np

from predvar._data.settings import INFORMATION_CRITERIA
from predvar._model.reports import SizeSelection
from predvar._runtime.threads import map_threads

# A closed-form grid looks within this many directions. On real data the held-out error goes on
# falling with more latent variables, but slowly past this.
SEARCH_AXES = 64
# Beyond this many latent variables, a closed-form grid tries only one order past the best so far.
# More variables seldom want more lags, and those sizes cost the most.
_MOST_COMPONENTS_AT_ALL_ORDERS = 12

# The scores of one size, by the name of the criterion.
Scores = dict[str, float]


class Size(NamedTuple):
    """The number of latent variables, and the order of their VAR."""

    n_components: int
    order: int


NO_DYNAMICS = Size(n_components=0, order=0)


class ScoredSize(NamedTuple):
    """A size, and its score by the grid's criterion."""

    score: float
    size: Size


class Grid:
    """The scores of the sizes tried so far. The orders are fixed, but `add` takes more variables.

    A subclass sets `most_components` and defines `_score`. This class itself is the empty grid, in
    which no size is feasible.

    Attributes
    ----------
    orders, components : list of int
        The columns and the rows of the table, ascending.
    criterion : str
        The one that picks the winner.
    most_components : dict of int to int
        For each order, the most latent variables that the data supports.
    cells : dict of Size to Scores
        The sizes that have been scored.
    null_score : float
        The score of the model with no dynamics.
    chance_margin : float
        By how much white noise can beat that score by chance.
    is_closed_form : bool
        Whether sizes are scored at the closed form, and not at the estimator's own fit.
    n_unconverged : int
        The number of fits that stopped at `max_iter`.
    """

    null_score = 0.0
    chance_margin = 0.0
    is_closed_form = False
    n_unconverged = 0

    def __init__(self, orders: list[int], criterion: str, *, threads: int = 1) -> None:
        self.orders = orders
        self.components: list[int] = []
        self.criterion = criterion
        self.most_components = dict.fromkeys(orders, 0)
        self.cells: dict[Size, Scores] = {}
        self._threads = threads
        if criterion not in INFORMATION_CRITERIA:
            self.null_score = 1.0  # The other criteria are errors, as shares of that of the mean.

    def _score(self, order: int, components: list[int]) -> dict[int, Scores]:
        """Return the scores at one order, for each number of variables that could be fitted."""
        raise NotImplementedError

    def add(self, components: list[int]) -> Self:
        """Score these numbers of latent variables at each order that supports them."""
        self.components = sorted({*self.components, *components})
        highest_order = math.inf
        if self.is_closed_form and components[0] > _MOST_COMPONENTS_AT_ALL_ORDERS:
            highest_order = self.best().size.order + 1

        wanted = {}
        for order in reversed(self.orders):  # The slowest go first, so that threads end together.
            supported = [count for count in components if count <= self.most_components[order]]
            if supported and order <= highest_order:
                wanted[order] = supported

        def score_order(order: int) -> dict[int, Scores]:
            return self._score(order, wanted[order])

        columns = map_threads(score_order, list(wanted), "sizes", self._threads)
        for order, column in zip(wanted, columns, strict=True):
            for n_components, scores in column.items():
                self.cells[Size(n_components, order)] = scores
        return self

    def best(
        self, *, most_components: float = math.inf, most_order: float = math.inf
    ) -> ScoredSize:
        """Return the lowest-scoring size within these bounds, or a score of inf if none is."""
        criterion = self.criterion
        candidates = [
            (scores[criterion], size)
            for size, scores in self.cells.items()
            if size.n_components <= most_components and size.order <= most_order
        ]
        score, size = min(candidates, default=(math.inf, NO_DYNAMICS))
        return ScoredSize(score, size)

    def winner(self, *, allow_no_dynamics: bool) -> Size:
        """Return the best size.

        With `allow_no_dynamics`, return (0, 0) unless that size beats it by `chance_margin`.
        """
        best = self.best()
        if allow_no_dynamics and best.score >= self.null_score - self.chance_margin:
            return NO_DYNAMICS
        return best.size

    def more_components_helped(self, *, beyond: int) -> bool:
        """Return whether the sizes with more latent variables than this were worth trying."""
        return self._improves_on(self.best(most_components=beyond))

    def higher_orders_helped(self, *, beyond: int) -> bool:
        """Return whether the sizes with a higher order than this were worth trying."""
        return self._improves_on(self.best(most_order=beyond))

    def _improves_on(self, smaller: ScoredSize) -> bool:
        if smaller.score == math.inf:
            return True
        return self._is_worthwhile_gain(before=smaller.score, after=self.best().score)

    def _is_worthwhile_gain(self, *, before: float, after: float) -> bool:
        """Return whether a fall in the best score is reason enough for the search to go on.

        Real data rewards a larger size for ever, so the grids that can go far ask for a least gain.
        """
        return True

    def selection(self, *, allow_no_dynamics: bool) -> SizeSelection:
        """Return the public report: the winner, and a table for each criterion."""
        names = [self.criterion]
        if self.criterion in INFORMATION_CRITERIA:
            names = list(INFORMATION_CRITERIA)
        tables = np.full((len(names), len(self.components), len(self.orders)), np.nan)
        for size, scores in self.cells.items():
            row = self.components.index(size.n_components)
            column = self.orders.index(size.order)
            tables[:, row, column] = [scores[name] for name in names]

        winner = self.winner(allow_no_dynamics=allow_no_dynamics)
        return SizeSelection(
            n_components=winner.n_components,
            order=winner.order,
            criterion=self.criterion,
            component_grid=np.array(self.components),
            order_grid=np.array(self.orders),
            scores=dict(zip(names, tables, strict=True)),
            baseline=self.null_score,
        )


def most_components_for(n_windows: int, order: int) -> int:
    """Return the largest l with more windows than (order + 1) l, as a VAR's fit needs."""
    return (n_windows - 1) // (order + 1)
