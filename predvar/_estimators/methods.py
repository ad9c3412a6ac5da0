"""The five methods. They differ only in how they find the weights.

As scikit-learn's protocol asks, a constructor only stores its arguments, and `fit` checks them.
"""

import inspect
import re
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self, TypeVar

from predvar._data.settings import Settings, check_init, read_settings
from predvar._estimators.estimator import Estimator
from predvar._estimators.protocol import clone
from predvar._runtime.arguments import check_choice, check_count


@dataclass(eq=False, repr=False)
class PredVAR(Estimator):
    """The few predictable latent variables of a many-channel series, and their VAR.

    The model is y_k - mean = P v_k + static noise, where v_k = R'(y_k - mean) follows
    v_k = B_1 v_(k-1) + ... + B_s v_(k-s) + eps_k. The latent variables have unit variance and
    come in order of predictability.

    Parameters
    ----------
    n_components : int or "auto", default "auto"
        l, the number of latent variables. "auto" may find 0: no dynamics.
    order : int or "auto", default "auto"
        s, the number of lags.
    solver : {"ml", "em"}, default "ml"
        "ml" maximises the likelihood. "em" is the paper's Algorithm 1, which often cycles on
        real data.
    init : {"auto", "box-tiao"} or array of shape (n_channels, n_components), default "auto"
        Where the solver starts. "box-tiao" is the paper's start, and "auto" uses it where it is
        cheap. An array is weights like `weights_`.
    tol : float or None, default None
        Stop when a step moves the latent subspace by a D-distance under this. None is 1e-3
        where a shrinkage was chosen, and otherwise 1e-6, or 1e-4 for float32 data.
    max_iter : int, default 1000
        The most iterations; a fit that needs more warns.
    shrinkage : float or "auto", default "auto"
        How much white noise each channel is taken to carry while the weights are chosen, as a
        multiple of `shrink_to`. 0 gives the paper. "auto" is 0 from 10 windows a channel on, and
        below that is chosen on held-out rows.
    max_rank : int or None, default None
        Look for the weights only among this many leading principal axes.
    missing : {"raise", "drop", "fill"}, default "raise"
        Refuse NaN; leave out the windows that touch one; or fit from all the observed cells.
    criterion : str, default "auto"
        What chooses an "auto" size: one of those of `select_size`. "auto" is Hannan-Quinn, or
        held-out error below 10 windows a channel, and keeps no variable unless held-out blocks
        confirm some dynamics. "factors" counts the predictable factors that channels share.
    progress : bool, default False
        Show a progress bar; needs tqdm.
    half_life : float or None, default None
        Forget: a row counts half as much after this many more rows, in `fit` and `partial_fit`.
    shrink_to : {"auto", "variance", "noise"} or array of shape (n_channels,), default "auto"
        The variance of that noise at a shrinkage of 1: each channel's whole variance, the part
        that its own past does not predict, or these numbers, in the channels' squared units.
        "auto" is "noise" where the shrinkage is automatic, and "variance" where it is a number.
    lag : int, default 1
        h: the lags are h, 2h, ..., sh rows, for data that is sampled faster than it changes. Every
        row is used, and results stay in the caller's rows. The model predicts h rows ahead.

    References
    ----------
    Y. Mo and S. J. Qin (2024). Probabilistic Reduced-Dimensional Vector Autoregressive Modeling
    with Oblique Projections. arXiv:2401.07206.

    Examples
    --------
    >>> from predvar import PredVAR, datasets, metrics
    >>> Y, true_loadings = datasets.planted(3000, 20, 3, 2, seed=0)
    >>> model = PredVAR().fit(Y)
    >>> model.n_components_, model.order_
    (3, 2)
    >>> metrics.d_distance(model.loadings_, true_loadings) < 0.05
    True
    """

    n_components: int | str = "auto"
    order: int | str = "auto"
    _: KW_ONLY
    solver: str = "ml"
    init: Any = "auto"
    tol: float | None = None
    max_iter: int = 1000
    shrinkage: float | str = "auto"
    max_rank: int | None = None
    missing: str = "raise"
    criterion: str = "auto"
    progress: bool = False
    half_life: float | None = None
    shrink_to: Any = "auto"
    lag: int = 1

    def _settings(self) -> Settings:
        solver = check_choice("solver", self.solver, ("ml", "em"))
        return read_settings(self, solver, check_init(self.init), self.tol, self.max_iter)


Method = TypeVar("Method", bound=type)


def _with_parameters_of_predvar(method: Method) -> Method:
    """Replace {parameters} in a docstring by PredVAR's entries for the method's own arguments."""
    if method.__doc__ and PredVAR.__doc__:  # Python's option -OO removes docstrings.
        text = inspect.cleandoc(PredVAR.__doc__)
        entries = re.findall(r"^((\w+) : .*(?:\n    .*)+)", text, re.MULTILINE)
        own = [entry for entry, name in entries if hasattr(method, name)]
        method.__doc__ = inspect.cleandoc(method.__doc__).replace("{parameters}", "\n".join(own))
    return method


@_with_parameters_of_predvar
@dataclass(eq=False, repr=False)
class LaVAR(Estimator):
    """LaVAR-CCA: Algorithm 1, but projecting on all latent lags rather than on the prediction.

    At order 1 it equals `PredVAR(solver="em")`. It is Qin's method, as Mo and Qin (2024) state it.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> from predvar import LaVAR, datasets
    >>> Y, _ = datasets.planted(3000, 10, 3, 2, seed=0)
    >>> LaVAR(3, 2).fit(Y).converged_
    True
    """

    n_components: int | str = "auto"
    order: int | str = "auto"
    _: KW_ONLY
    init: Any = "auto"
    tol: float | None = None
    max_iter: int = 1000
    shrinkage: float | str = "auto"
    max_rank: int | None = None
    missing: str = "raise"
    criterion: str = "auto"
    progress: bool = False
    half_life: float | None = None
    shrink_to: Any = "auto"
    lag: int = 1

    def _settings(self) -> Settings:
        return read_settings(self, "lavar", check_init(self.init), self.tol, self.max_iter)


@_with_parameters_of_predvar
@dataclass(eq=False, repr=False)
class DiCCA(Estimator):
    """Dynamic-inner CCA: one latent variable at a time, each with an AR model of its own.

    Every B_j is diagonal, the innovations are correlated, and the variables come in the order in
    which they were found. `max_iter` counts the iterations of each variable. The method is that of
    Dong, Liu and Qin (2020).

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> from predvar import DiCCA, datasets
    >>> Y, _ = datasets.planted(3000, 10, 3, 2, seed=0)
    >>> DiCCA(3, 2).fit(Y).nested(2).coefs_.shape
    (2, 2, 2)
    """

    n_components: int | str = "auto"
    order: int | str = "auto"
    _: KW_ONLY
    tol: float | None = None
    max_iter: int = 1000
    shrinkage: float | str = "auto"
    max_rank: int | None = None
    missing: str = "raise"
    criterion: str = "auto"
    progress: bool = False
    half_life: float | None = None
    shrink_to: Any = "auto"
    lag: int = 1

    def _settings(self) -> Settings:
        return read_settings(self, "dicca", "none", self.tol, self.max_iter)

    def nested(self, n_components: int) -> Self:
        """Return the fitted model of the first `n_components` latent variables, without a refit.

        It has no held-out figures, because those belong to the whole model.

        Parameters
        ----------
        n_components : int
            At most `n_components_`.

        Returns
        -------
        DiCCA
            A fitted estimator. This one is left as it is.
        """
        model = self._model()
        k = check_count("n_components", n_components)
        if k > model.n_components:
            raise ValueError(
                f"n_components is {k}, but this model has only {model.n_components}. "
                "Fit a larger one."
            )
        smaller = clone(self, n_components=k, order=model.order)
        smaller._solved = model.leading(k)
        smaller._stream = self._stream
        smaller._names = self._names
        smaller._columns = self._columns
        smaller._n_channels = self._n_channels
        smaller._time_step = self._time_step
        return smaller


@dataclass(eq=False, repr=False)
class _Direct(Estimator):
    """A method whose start is its answer."""

    _start: ClassVar[str]

    n_components: int | str = "auto"
    order: int | str = "auto"
    _: KW_ONLY
    shrinkage: float | str = "auto"
    max_rank: int | None = None
    missing: str = "raise"
    criterion: str = "auto"
    progress: bool = False
    half_life: float | None = None
    shrink_to: Any = "auto"
    lag: int = 1

    def _settings(self) -> Settings:
        return read_settings(self, "none", self._start)


@_with_parameters_of_predvar
class BoxTiao(_Direct):
    """The directions that a full VAR predicts best (the paper's start), then a VAR among them.

    This is the canonical analysis of Box and Tiao (1977). It needs no iteration.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> from predvar import BoxTiao, datasets
    >>> Y, _ = datasets.planted(3000, 10, 3, 2, seed=0)
    >>> BoxTiao(3, 2).fit(Y).loadings_.shape
    (10, 3)
    """

    _start = "box-tiao"


@_with_parameters_of_predvar
class OneShot(_Direct):
    """Gao and Tsay's two eigendecompositions of the autocovariances, then a VAR.

    This is the one-shot method as Mo and Qin (2024) state it. It needs no iteration.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> from predvar import OneShot, datasets
    >>> Y, _ = datasets.planted(3000, 10, 3, 2, seed=0)
    >>> OneShot(3, 2).fit(Y).loadings_.shape
    (10, 3)
    """

    _start = "one-shot"


def check_estimator(estimator: Any, *, optional: bool = False) -> Estimator:
    """Return the estimator, if it is one of ours. If it is `optional`, None gives `PredVAR()`."""
    if optional and estimator is None:
        return PredVAR()
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"estimator must be one of predvar's, such as PredVAR(3, 2), but is {estimator!r:.60}."
        )
    return estimator
