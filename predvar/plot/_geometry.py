"""The oblique projection, in a plane through one dynamic and one static direction."""

from typing import Any

import numpy as np

from predvar._model.model import Model
from predvar.plot._axes import PLAIN, channel_labels, choose, model_of, new_axes, read_run

_MOST_POINTS = 2000  # more would hide the ellipses


def projection(
    model: Any, Y: Any = None, *, component: Any = 0, whitened: bool = False, ax: Any = None
) -> Any:
    """Draw the ellipses of the data and of the one-step errors, with the projection between.

    The ellipses touch in the static direction, where prediction gains nothing. A point is
    projected onto the dynamic direction P along that one, which is at right angles to R, not to
    P. For two channels the plane is theirs, standardised. For more, it holds the loading of one
    latent variable, and the static noise that an orthogonal projection onto it would let in.

    Parameters
    ----------
    model : fitted estimator
        The model to draw.
    Y : array or frame of shape (n, n_channels), optional
        Rows to scatter; at most 2000 are drawn.
    component : name ("v1") or position, default 0
        The latent variable whose plane is drawn.
    whitened : bool, default False
        Draw the plane after whitening, where the projection is orthogonal.
    ax : Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> from predvar import PredVAR, plot
    >>> noise = np.random.default_rng(0).standard_normal((500, 2))
    >>> Y = np.column_stack([np.sin(np.arange(500) / 5) + 0.3 * noise[:, 0], noise[:, 1]])
    >>> Y = Y @ [[1, 0.2], [0.5, 1]]
    >>> plot.projection(PredVAR(1, 2).fit(Y), Y, whitened=True).get_xlabel()
    'v1'
    """
    fitted = model_of(model)
    names = model._latent_names()
    [j] = choose("component", [component], names, ())
    if fitted.covariance.rank == fitted.n_components:
        raise ValueError(
            "The latent variables span all the data, so there is no static direction to project "
            "along. Fit fewer components."
        )
    directions, weights = _plane(fitted, j)
    # `to_page` takes the coordinates (latent, static), both of unit variance, to those drawn.
    if whitened:
        to_page = np.eye(2)
        labels = [names[j], "static noise"]
    elif fitted.n_channels == 2:
        to_page = directions
        labels = [f"{name} (standardised)" for name in channel_labels(model, range(2))]
    else:
        to_page = np.asarray(np.linalg.qr(directions, mode="r"))
        to_page *= np.sign(np.diagonal(to_page))[:, None]
        labels = [f"along the loading of {names[j]}", "across it"]
    rows = None if Y is None else read_run(model, Y).runs[0]

    ax = new_axes(ax, (), (7.5, 5))
    if rows is not None:
        rows = (rows[:: -(-len(rows) // _MOST_POINTS)] - fitted.mean) * fitted.inverse_scale
        ax.plot(*to_page @ (rows @ weights).T, ".", color="0.8", markersize=2, zorder=0)
    angles = np.linspace(0, 2 * np.pi, 201)
    circle = 2 * np.array([np.cos(angles), np.sin(angles)])
    error_size = np.sqrt(fitted.innovation_cov[j, j])
    ax.plot(*to_page @ circle, color="C0", label="data (2 sd)")
    ax.plot(*(to_page * [error_size, 1]) @ circle, color="C1", label="one-step errors (2 sd)")
    ax.plot(*np.outer(to_page[:, 0], [-3, 3]), color="C2", label="dynamic direction P")
    ax.plot(*np.outer(to_page[:, 1], [-3, 3]), color="C4", label="static direction")
    normal = np.linalg.inv(to_page)[0]
    normal *= 2.5 * np.linalg.norm(to_page, axis=0).min() / np.linalg.norm(normal)
    ax.plot(*np.outer(normal, [0, 1]), "--", color="C3", label="weights R")
    path = to_page @ [[1.2, 1.2], [1.6, 0]]
    ax.plot(*path, ":o", color="0.1", markersize=4, label="a point, projected")
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_xlabel(labels[0], **PLAIN)
    ax.set_ylabel(labels[1], **PLAIN)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def _plane(model: Model, j: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (p, 2) loadings and weights of latent variable j and of one static variable."""
    loadings = model.standard_loadings
    weights = model.standard_weights
    # If the projection is orthogonal already, the loading lets nothing in, and the nudge decides.
    nudge = 1e-4 * np.random.default_rng(0).standard_normal(model.n_channels)
    probe = loadings[:, j] + nudge * np.abs(loadings[:, j]).max()
    weight = probe - weights @ (loadings.T @ probe)
    loading = model.covariance.multiply(weight)
    loading -= loadings @ (weights.T @ loading)
    size = np.sqrt(weight @ loading)
    return np.c_[loadings[:, j], loading / size], np.c_[weights[:, j], weight / size]
