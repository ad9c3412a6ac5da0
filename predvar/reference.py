"""The solvers in plain NumPy: Algorithm 1 of Mo and Qin, and the maximum of its likelihood.

It shares no numerics with the compiled path, which is tested and timed against it. The names are
the paper's, with `_star` for normalised quantities. Algorithm 1 departs from the page thus:

- The rank is decided on the correlation matrix, so that units do not matter.
- The normal equations have a floor of 1e-12, without which smooth series make them singular.
- The last step rotates R, so B is fitted once more at the end, in an ordered and signed basis.
"""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["Result", "fit", "grow"]

_FLOOR = 1e-12  # on unit variances; keeps perfectly predictable series solvable
_MEMORY = 16  # past steps from which L-BFGS learns the curvature
_LONGEST_STEP = 0.7  # in radians, roughly; f is far from quadratic beyond it
_SKETCH_AXES = 40  # beside one for each latent variable; more would only save steps
_LEAST_CURVATURE = 0.02  # keeps flat directions from taking the whole step


@dataclass(frozen=True, eq=False)
class Result:
    """The fitted model, in the data's units, for p channels and l latent variables."""

    mean: np.ndarray  # (p,)
    loadings: np.ndarray  # P (p, l)
    weights: np.ndarray  # R (p, l)
    coefs: np.ndarray  # B_1 to B_s (s, l, l)
    predictability: np.ndarray  # lambda (l,), descending
    innovation_cov: np.ndarray  # Sigma_eps (l, l)
    noise_cov: np.ndarray  # Sigma_e (p, p)
    static_loadings: np.ndarray  # P-bar (p, p - l)
    static_weights: np.ndarray  # R-bar (p, p - l)
    static_cov: np.ndarray  # (p - l, p - l)
    n_iter: int
    converged: bool


def fit(
    Y: ArrayLike,
    n_components: int,
    order: int,
    tol: float = 1e-6,
    max_iter: int = 500,
    *,
    solver: str = "em",
    shrinkage: float = 0.0,
) -> Result:
    """Fit PredVAR from the paper's start, as `PredVAR(init="box-tiao")` does.

    Parameters
    ----------
    Y : array of shape (n, n_channels)
        One series without gaps.
    n_components, order : int
        The paper's l and s.
    tol : float, default 1e-6
        Stop once a step moves the normalised weights by a smaller D-distance.
    max_iter : int, default 500
        Stop after this many steps; 0 gives the start. See `converged` in the result.
    solver : {"em", "ml"}, default "em"
        "em" is Algorithm 1, and matches the compiled solver step for step. "ml" minimises
        log det Sigma_eps; where that has several minima, the two may end in different ones.
    shrinkage : float, default 0
        For "ml": choose the weights as if each standardised channel had white noise of this
        variance. It needs more rows than channels.

    Returns
    -------
    Result
        The parameters, under the names of the estimators' attributes without the underscore.

    Examples
    --------
    >>> from predvar import datasets, metrics, reference
    >>> Y, P = datasets.planted(2000, 8, 2, 2)
    >>> result = reference.fit(Y, n_components=2, order=2)
    >>> result.converged, metrics.d_distance(result.loadings, P) < 0.1
    (True, True)
    >>> likeliest = reference.fit(Y, n_components=2, order=2, solver="ml")
    >>> bool(likeliest.innovation_cov.diagonal().prod() < result.innovation_cov.diagonal().prod())
    True
    """
    Y = _checked(Y, n_components, order, tol, max_iter)
    _check_solver(solver, shrinkage, is_tall=len(Y) - order > Y.shape[1])
    ell = n_components
    s = order
    N = len(Y) - order
    mean = np.where(Y.min(axis=0) == Y.max(axis=0), Y[0], Y.mean(axis=0))
    Y = Y - mean

    # Line 1: normalisation, Y_s' Y_s / N = U D U' and Y* = Y U D^(-1/2).
    Sigma_y = Y[s:].T @ Y[s:] / N
    scale = np.sqrt(np.diagonal(Sigma_y))
    scale = np.where(scale > 0, scale, 1)[:, None]
    D, U = _evd(Sigma_y / scale / scale.T)
    r = np.count_nonzero(D[0] * 10 * len(D) * np.finfo(float).eps < D)
    if ell > r:
        raise ValueError(f"n_components is {ell}, but the data has rank {r}. Ask for at most that.")
    root_D = np.sqrt(D[:r])
    U_tilde = U[:, r:]
    U = U[:, :r]
    to_star = U / root_D / scale
    from_star = U * root_D * scale
    Y_star = Y @ to_star

    if solver == "em":
        W, n_iter, converged = _algorithm_1(Y_star, ell, s, tol, max_iter)
    else:
        # Shrinkage adds white noise, after which Y* times `gain` is normalised again.
        gain = np.sqrt(D[:r] / (D[:r] + shrinkage))
        windows = np.hstack([Y_star[s:], _lags(Y_star, s)]) * np.tile(gain, s + 1)
        Gamma = windows.T @ windows / N + np.diag(np.tile(1 - gain**2 + _FLOOR, s + 1))
        R, n_iter, converged = _maximise_likelihood(Gamma, ell, s, tol, max_iter)
        W = np.linalg.qr(gain[:, None] * R, mode="complete")[0]
    R_star = W[:, :ell]

    # Line 9, in the basis where cov(v-hat) = Lambda and the largest loadings are positive.
    V = Y_star @ R_star
    Lambda, rotation = _evd(_projected_cov(V[s:], _lags(V, s)))
    standard_P = from_star @ R_star @ rotation / scale
    rotation = rotation * np.sign(standard_P[np.abs(standard_P).argmax(axis=0), np.arange(ell)])
    R_star = R_star @ rotation
    V = V @ rotation
    B = _regress(_lags(V, s), V[s:])

    # Lines 10 and 11: de-normalisation, and the static noise model.
    P = from_star @ R_star
    R_bar_star = W[:, ell:]
    return Result(
        mean=mean,
        loadings=P,
        weights=to_star @ R_star,
        coefs=B.reshape(s, ell, ell).transpose(0, 2, 1),
        predictability=Lambda,
        innovation_cov=np.diag(1 - Lambda),
        noise_cov=Sigma_y - (P * Lambda) @ P.T,
        static_loadings=np.hstack([from_star @ R_bar_star, U_tilde * scale]),
        static_weights=np.hstack([to_star @ R_bar_star, U_tilde / scale]),
        static_cov=np.diag(np.repeat([1.0, 0.0], [r - ell, len(D) - r])),
        n_iter=n_iter,
        converged=converged,
    )


def grow(
    Y: ArrayLike,
    n_components: int,
    order: int,
    shrinkage: float,
    tol: float = 1e-6,
    max_iter: int = 500,
) -> np.ndarray:
    """Find the weights of a wide fit by growing a sketch with the gradient (Davidson's method).

    It forms no matrix of all the channels, and standardises them on all the rows.

    Parameters
    ----------
    Y : array of shape (n, n_channels)
        One series without gaps.
    n_components, order : int
        The paper's l and s.
    shrinkage : float
        The variance of the white noise that each standardised channel is given; above 0.
    tol : float, default 1e-6
        Stop once the gradient outside the sketch is shorter than this.
    max_iter : int, default 500
        Stop after this many steps.

    Returns
    -------
    ndarray of shape (n_channels, n_components)
        A basis of the span of `PredVAR(..., shrinkage=shrinkage).fit(Y).weights_`.

    Examples
    --------
    >>> from predvar import PredVAR, datasets, metrics, reference
    >>> Y, _ = datasets.planted(200, 1000, 2, 2)
    >>> weights = reference.grow(Y, 2, 2, shrinkage=10)
    >>> metrics.d_distance(weights, PredVAR(2, 2, shrinkage=10).fit(Y).weights_) < 1e-4
    True
    """
    Y = _checked(Y, n_components, order, tol, max_iter)
    if not (isinstance(shrinkage, Real) and 0 < float(shrinkage) < np.inf):
        raise ValueError(f"shrinkage must be a number above 0, but is {shrinkage!r}.")
    ell = n_components
    s = order
    N = len(Y) - order
    scale = np.where(Y.min(axis=0) == Y.max(axis=0), np.inf, Y.std(axis=0))
    Z = (Y - Y.mean(axis=0)) / scale
    axes = np.linalg.svd(Z, full_matrices=False)[2][: _SKETCH_AXES + ell].T
    W = np.empty((Z.shape[1], 0))
    for step in range(max(max_iter, 1)):
        # Solve within the sketch, normalised together with the noise.
        S = Z @ axes
        D, U = _evd(S[s:].T @ S[s:] / N + shrinkage * np.eye(axes.shape[1]))
        to_star = axes @ U / np.sqrt(D)
        start = (axes @ U * np.sqrt(D)).T @ W if step else None
        R = _maximise_likelihood(_noisy_cov(Z, to_star, s, shrinkage), ell, s, tol, 500, start)[0]
        W = to_star @ R

        # The gradient of log det Sigma_eps - log det cov(v), where cov(v) = I.
        gamma = _noisy_cov(Z, W, s, shrinkage)
        A = np.vstack([np.eye(ell), -np.linalg.solve(gamma[ell:, ell:], gamma[ell:, :ell])])
        V = Z @ W
        weighted_errors = np.hstack([V[s:], _lags(V, s)]) @ A @ np.linalg.inv(A.T @ gamma @ A)
        gradient = -Z[s:].T @ V[s:] / N
        for lag, A_lag in enumerate(np.split(A, s + 1)):
            gradient += Z[s - lag : len(Z) - lag].T @ weighted_errors @ A_lag.T / N
        gradient -= axes @ (axes.T @ gradient)
        if np.linalg.norm(gradient) <= tol:
            break
        axes = np.linalg.qr(np.hstack([axes, gradient]))[0]
    return W / scale[:, None]


def _noisy_cov(Z: np.ndarray, W: np.ndarray, s: int, shrinkage: float) -> np.ndarray:
    """Return the covariance of [v_k ... v_(k-s)], where v = W'(z + white noise)."""
    V = Z @ W
    windows = np.hstack([V[s:], _lags(V, s)])
    return windows.T @ windows / len(windows) + shrinkage * np.kron(np.eye(s + 1), W.T @ W)


def _algorithm_1(
    Y_star: np.ndarray, ell: int, s: int, tol: float, max_iter: int
) -> tuple[np.ndarray, int, bool]:
    """Return [R* R-bar*], the number of steps, and whether the last was short."""
    # Line 2: initialisation, from the projection on all the lagged data.
    _, W = _evd(_projected_cov(Y_star[s:], _lags(Y_star, s)))

    # Line 3.
    n_iter = 0
    converged = False
    while n_iter < max_iter and not converged:
        R_star = W[:, :ell]
        V = Y_star @ R_star  # line 4
        V_lags = _lags(V, s)
        V_hat = V_lags @ _regress(V_lags, V[s:])  # line 5
        J = _projected_cov(Y_star[s:], V_hat)  # line 6
        _, W = _evd(J)  # line 7
        step = np.linalg.norm(W[:, ell:].T @ R_star) / np.sqrt(ell)
        n_iter += 1
        converged = bool(step < tol)
    return W, n_iter, converged


def _maximise_likelihood(
    Gamma: np.ndarray, ell: int, s: int, tol: float, max_iter: int, R: np.ndarray | None = None
) -> tuple[np.ndarray, int, bool]:
    """Minimise f over orthonormal R by L-BFGS; Gamma is the covariance of [y*_k ... y*_(k-s)]."""
    r = len(Gamma) // (s + 1)
    if R is None:
        R = _evd(Gamma[:r, r:] @ np.linalg.solve(Gamma[r:, r:], Gamma[r:, :r]))[1][:, :ell]
    f, gradient, H = _objective(Gamma, R)
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for n_iter in range(max_iter + 1):
        step = _quasi_newton(-gradient, history[-_MEMORY:], H)
        step -= R @ (R.T @ step)
        size = np.linalg.norm(step)
        if size <= tol * np.sqrt(ell):
            break
        if n_iter == max_iter:
            return R, n_iter, False
        for length in min(1.0, _LONGEST_STEP / size) * 0.5 ** np.arange(30):
            left, _, right = np.linalg.svd(R + length * step, full_matrices=False)
            new_R = left @ right  # the nearest orthonormal basis
            new_f, new_gradient, H = _objective(Gamma, new_R)
            if new_f < f + 1e-4 * length * np.vdot(gradient, step):  # Armijo's rule
                break
        else:
            break  # rounding hides whatever descent is left
        moved, change = (X - new_R @ (new_R.T @ X) for X in (new_R - R, new_gradient - gradient))
        history = [*history, (moved, change)] if np.vdot(moved, change) > 0 else []
        R = new_R
        f = new_f
        gradient = new_gradient
    return R, n_iter, True


def _objective(Gamma: np.ndarray, R: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return f = log det Sigma_eps, its gradient, and its Hessian (l, l) if the rest were white."""
    r, ell = R.shape
    n_lags = len(Gamma) // len(R)
    R_lags = np.kron(np.eye(n_lags), R)
    cross = Gamma @ R_lags
    gamma = R_lags.T @ cross
    A = np.vstack([np.eye(ell), -np.linalg.solve(gamma[ell:, ell:], gamma[ell:, :ell])])  # I, -B'
    Sigma_eps = A.T @ gamma @ A
    weighted = np.linalg.solve(Sigma_eps, A.T).T.reshape(n_lags, ell, ell)
    gradient = 2 * np.sum((cross @ A).reshape(n_lags, r, ell) @ weighted.swapaxes(1, 2), axis=0)
    H = 2 * (np.sum(A.reshape(n_lags, ell, ell) @ weighted.swapaxes(1, 2), axis=0) - np.eye(ell))
    H += _LEAST_CURVATURE * np.eye(ell)
    return np.linalg.slogdet(Sigma_eps)[1], gradient - R @ (R.T @ gradient), H


def _quasi_newton(
    X: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]], H: np.ndarray
) -> np.ndarray:
    """Multiply X by the inverse Hessian: that of H, with a BFGS update for each past step."""
    if not history:
        return np.linalg.solve(H, X.T).T
    *earlier, (moved, change) = history
    share = np.vdot(moved, X) / np.vdot(moved, change)
    Z = _quasi_newton(X - share * change, earlier, H)
    return Z + (share - np.vdot(change, Z) / np.vdot(moved, change)) * moved


def _evd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of a symmetric matrix, descending, and its eigenvectors."""
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], np.ascontiguousarray(vectors[:, ::-1])


def _lags(X: np.ndarray, s: int) -> np.ndarray:
    """Return [X_(s-1) ... X_0], where X_i holds the N rows from row i on."""
    return np.hstack([X[i : len(X) - s + i] for i in reversed(range(s))])


def _gram(X: np.ndarray) -> np.ndarray:
    gram = X.T @ X
    gram[np.diag_indices_from(gram)] += _FLOOR * len(X)
    return gram


def _regress(X: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """Return (X'X)^-1 X'Z."""
    return np.linalg.solve(_gram(X), X.T @ Z)


def _projected_cov(Z: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return Z' X (X'X)^-1 X' Z / N."""
    cross = X.T @ Z
    return cross.T @ np.linalg.solve(_gram(X), cross) / len(Z)


def _check_solver(solver: str, shrinkage: float, *, is_tall: bool) -> None:
    if solver not in ("em", "ml"):
        raise ValueError(f"solver must be 'em' or 'ml', but is {solver!r}.")
    if not (isinstance(shrinkage, Real) and 0 <= shrinkage < np.inf):
        raise ValueError(f"shrinkage must be a number of at least 0, but is {shrinkage!r}.")
    if shrinkage and not (solver == "ml" and is_tall):
        raise ValueError(
            "The reference has shrinkage only with solver='ml' and more rows than channels. "
            "Use PredVAR."
        )


def _checked(Y: ArrayLike, n_components: int, order: int, tol: float, max_iter: int) -> np.ndarray:
    counts = ("n_components", n_components, 1), ("order", order, 1), ("max_iter", max_iter, 0)
    for name, value, least in counts:
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}.")
    if not tol >= 0:
        raise ValueError(f"tol must be at least 0, but is {tol!r}.")
    if np.iscomplexobj(Y):
        raise ValueError("The data is complex. Pass its real and imaginary parts as channels.")
    rows: np.ndarray = np.ma.filled(np.ma.asarray(Y, dtype=float), np.nan)
    if rows.ndim != 2 or rows.shape[1] == 0:
        raise ValueError(f"Expected data of shape (rows, channels), but got {rows.shape}.")
    least = order * (n_components + 1)
    if len(rows) <= least:
        raise ValueError(f"These sizes need more than {least} rows, but there are {len(rows)}.")
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(
            f"Row {row}, column {column} is missing or infinite. Fill it, or use "
            "PredVAR(missing='drop')."
        )
    return rows
