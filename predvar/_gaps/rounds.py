"""Stochastic EM (Celeux and Diebolt, 1985): fit the filled rows, draw the gaps anew, and repeat.

The gaps get a random draw and not their conditional mean, because the mean is too smooth and would
inflate the predictability. A draw has a danger of its own: it repeats whatever pattern its model
has, and the next fit finds that pattern again. So the models of the rounds are kept modest.
`fitting.py` makes the final fit to the last draw.
"""

from typing import NamedTuple

import numpy as np

from predvar._core.solver import ROUGH_TOL
from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._fit.fitting import fit_rows
from predvar._fit.refit import as_fitted
from predvar._gaps.estimation import OWN_LAGS, estimate, independent_channels
from predvar._gaps.smoother import Smoother
from predvar._gaps.sparse import hold_sparse_channels
from predvar._gaps.table import RowsToFill, stack_spans
from predvar._model.model import Model
from predvar._runtime.errors import collected_warnings
from predvar._runtime.progress import report

# This many first rounds fill in the mean. Their models count the errors of the first guess as
# noise, and so would draw too much of it.
_MEAN_ROUNDS = 2
# The rounds stop once no predictability changes by this much. The next would move a third as far.
_SETTLED_CHANGE = 0.015
# There are no more rounds than this. Each costs a fit and a draw, and later ones gain little.
_MOST_ROUNDS = 10
# The rounds shrink by at least this times p / n. With less, a model overfits, and its draws
# confirm it.
_LEAST_SHRINKAGE = 0.2
# A draw takes this many conjugate-gradient steps, starting from the last one. Four were no better.
_STEPS_PER_DRAW = 2
# The solver takes at most this many steps in a round, since the next round goes on from there.
_MOST_SOLVER_STEPS = 20


class Draw(NamedTuple):
    """The result of the rounds."""

    table: RowsToFill  # with the last draw in its missing cells
    antithetic: np.ndarray | None  # the table's values with that draw's noise negated, if asked for
    predictability: float  # the highest of the last model that was drawn from
    missing_share: float  # of the cells, counting those that the rounds drew
    is_white: bool = False  # whether each row was drawn from its own cells alone


def table_for(rows: Rows, order: int | None) -> RowsToFill:
    """Lay out the rows, with enough unknown rows between spans that no lag reaches across.

    An order that is chosen later may be higher, and then reaches a little across.
    """
    return stack_spans(rows, max(order or 0, OWN_LAGS))


def filled_rows(rows: Rows, table: RowsToFill, antithetic: np.ndarray | None = None) -> Rows:
    """Return the table's values as rows to fit, with the antithetic values as a second run."""
    first_row, _ = table.spans[0]
    runs = [table.values[first_row:]]
    if antithetic is not None:
        runs.append(antithetic[first_row:])
    spans = [
        (run, start - first_row, stop - first_row)
        for run in range(len(runs))
        for start, stop in table.spans
    ]
    return Rows(runs, spans, rows.precision, names=rows.names)


def continuing(settings: Settings, model: Model) -> Settings:
    """Return settings that keep a fit's choices and, where the solver allows, start from it."""
    start = model.weights if settings.iteration == "ml" else settings.start
    return as_fitted(settings, model, start=start)


def without_dynamics(settings: Settings) -> Settings:
    """Return the settings of a model that has no latent variables."""
    return settings._replace(n_components=0, order=1)


def draw_gaps(rows: Rows, settings: Settings, *, antithetic: bool = False) -> Draw:
    """Run the rounds until they settle, and return the last draw."""
    whole = table_for(rows, settings.order)
    Smoother(whole, independent_channels(whole), np.float32).fill_independently(whole.values)
    held = hold_sparse_channels(whole)
    table = held.table  # It shares its values with `whole`, but lists fewer cells as missing.
    missing_shares = 1 - table.n_observed[table.n_observed > 0] / rows.n_rows
    missing_share = missing_shares.mean()

    settings = settings._replace(tol=ROUGH_TOL, max_iter=min(settings.max_iter, _MOST_SOLVER_STEPS))
    previous = np.empty(0)
    for number in range(1, _MOST_ROUNDS + 1):
        report("gaps", number - 1, _MOST_ROUNDS)
        with collected_warnings():
            model, settings = _modest_fit(filled_rows(rows, table), settings, missing_share)
        gap_model = estimate(table, model, is_first_guess=number == 1)
        smoother = Smoother(table, gap_model, np.float32)
        if number <= _MEAN_ROUNDS:
            smoother.fill(table.values, steps=1)
        else:
            smoother.fill(table.values, steps=_STEPS_PER_DRAW, noise=1)
            # The first guess's error fades by a channel's share of missing cells in each round.
            remaining_error = missing_shares.max() ** number
            change = _largest_change(previous, model.predictability)
            if max(change, remaining_error) < _SETTLED_CHANGE:
                break
        previous = model.predictability

    opposite = None
    if antithetic:
        # It starts from the draw, twice as far away as the mean, so it takes one more step.
        opposite = table.values.copy()
        smoother.fill(opposite, steps=_STEPS_PER_DRAW + 1, noise=-1)
        opposite[held.cells] = held.antithetic
    return Draw(
        whole,
        antithetic=opposite,
        predictability=float(model.predictability.max(initial=0)),
        missing_share=missing_share,
    )


def _largest_change(before: np.ndarray, after: np.ndarray) -> float:
    """Return the largest change in predictability, among the latent variables of both rounds."""
    n_shared = min(len(before), len(after))
    return float(np.abs(after[:n_shared] - before[:n_shared]).max(initial=0))


def _modest_fit(rows: Rows, settings: Settings, missing_share: float) -> tuple[Model, Settings]:
    """Return a model to draw from, and the settings of the next round."""
    model = fit_rows(rows, settings)
    if model.selection is None:
        least = _LEAST_SHRINKAGE * rows.n_channels / rows.n_rows
        return model, continuing(settings, model)._replace(shrinkage=max(model.shrinkage, least))

    # The size is chosen anew in each round, so use the stricter criterion from now on.
    if model.selection.criterion == "hq":
        settings = settings._replace(criterion="bic")
    # Filling alone can give noise a predictability of about the missing share.
    n_strong = max(int(np.sum(model.predictability > missing_share)), 1)
    if settings.n_components is None and n_strong < model.n_components:
        model = fit_rows(rows, as_fitted(settings, model)._replace(n_components=n_strong))
    return model, settings


def draw_white(rows: Rows, settings: Settings) -> RowsToFill:
    """Return a table in which each missing cell is drawn from the cells of its own row alone."""
    table = table_for(rows, settings.order)
    for number in range(1, _MOST_ROUNDS + 1):
        with collected_warnings():
            model = fit_rows(filled_rows(rows, table), without_dynamics(settings))
        gap_model = estimate(table, model, is_first_guess=number == 1, own_lags=False)
        Smoother(table, gap_model, np.float32).fill(table.values, steps=_STEPS_PER_DRAW, noise=1)
    return table
