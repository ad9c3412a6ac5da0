"""What the searches found, beside the parameters."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One-step errors on rows that the fit did not see."""

    score: float  # R^2 over standardised channels
    predictability: np.ndarray  # (l,) R^2 of each latent variable
    error_variance: np.ndarray  # (p,) of the standardised channels
    innovation_cov: np.ndarray  # (l, l)


@dataclass(frozen=True)
class HeldOutCheck:
    """Whether a small model predicted held-out blocks better than their mean does.

    Attributes
    ----------
    passed : bool
        Whether one did, by more than chance and by 2.5 standard errors over the blocks.
    gain, std_error : float
        The share of the variance that it saved, and the standard error of that. Where the
        dynamics are too faint to show in the channels, it is the latent variables' variance.
    n_components, order : int
        Its size: the first that passed clearly, or else the best.
    """

    passed: bool
    gain: float
    std_error: float
    n_components: int
    order: int


@dataclass(frozen=True, eq=False)
class SizeSelection:
    """Scores of a grid of sizes, and the winner. Lower is better.

    NaN marks a size that is infeasible, or that an automatic search passed over.

    Attributes
    ----------
    n_components, order : int
        The best size. Both are 0 if no size beat the model with no dynamics.
    criterion : str
        The criterion that chose it.
    component_grid, order_grid : ndarray of int
        The sizes tried, ascending.
    scores : dict of str to ndarray of shape (len(component_grid), len(order_grid))
        One table for each criterion that was computed.
    baseline : float
        The score of the model with no dynamics, by `criterion`.
    check : HeldOutCheck or None
        The test of an estimator's default search on held-out blocks; None if it made none.
    """

    n_components: int
    order: int
    criterion: str
    component_grid: np.ndarray
    order_grid: np.ndarray
    scores: dict[str, np.ndarray]
    baseline: float
    check: HeldOutCheck | None = None

    @property
    def table(self) -> np.ndarray:
        """The scores by `criterion`: a row for each n_components, a column for each order."""
        return self.scores[self.criterion]

    @property
    def feasible(self) -> np.ndarray:
        """Which cells of `table` have a score."""
        return ~np.isnan(self.table)
