"""Put a model's latent variables in the order, and with the signs, of another's."""

from dataclasses import replace

import numpy as np

from predvar._model.model import Model

_TIED = 1e-9  # Loadings that differ by less count as equal, so that rounding cannot flip a sign.


def overlap(reference: Model, model: Model) -> np.ndarray:
    """Return each reference variable as a combination of the model's, with rows of length 1.

    These are their correlations on the model's rows, if the reference lies in the model's span.
    """
    covariances = np.einsum("ia,ib->ab", reference.weights, model.loadings)
    return covariances / (np.hypot.reduce(np.abs(covariances), axis=1)[:, None] + 1e-300)


def aligned(model: Model, reference: Model) -> Model:
    """Return the same model; variables that have no match in the reference come last.

    The matching is the linear assignment with the largest sum of squared correlations.
    """
    from scipy.optimize import linear_sum_assignment

    k = model.n_components
    cosines = overlap(reference, model)
    theirs, ours = linear_sum_assignment(cosines**2, maximize=True)
    unmatched = sorted(set(range(k)) - set(ours))
    places = np.array([*ours, *unmatched], dtype=int)
    signs = np.ones(k)
    signs[: len(ours)] = np.where(cosines[theirs, ours] < 0, -1, 1)
    return rearranged(model, places, signs)


def with_usual_signs(model: Model) -> Model:
    """Make the largest standardised loading of each latent variable positive."""
    signs = np.ones(model.n_components)
    for index, loadings in enumerate(model.loadings.T):  # one at a time, as there may be millions
        sizes = np.abs(loadings) * model.inverse_scale
        largest = np.argmax(sizes * (1 + _TIED) >= sizes.max())  # The first of any that tie.
        signs[index] = -1 if loadings[largest] < 0 else 1
    return model if signs.min() > 0 else rearranged(model, np.arange(len(signs)), signs)


def rearranged(model: Model, places: np.ndarray, signs: np.ndarray) -> Model:
    """Return the same model with the latent variables `signs * v[places]`."""
    k = model.n_components

    def turned(square: np.ndarray, places: np.ndarray, signs: np.ndarray) -> np.ndarray:
        return square.take(places, -1).take(places, -2) * (signs * signs[:, None])

    held_out = model.held_out
    lags = (k * np.arange(model.order)[:, None] + places).ravel()
    if held_out is not None:
        held_out = replace(
            held_out,
            predictability=held_out.predictability[places],
            innovation_cov=turned(held_out.innovation_cov, places, signs),
        )
    loadings = model.loadings.take(places, 1)
    loadings *= signs
    weights = model.weights.take(places, 1)
    weights *= signs
    return replace(
        model,
        loadings=loadings,
        weights=weights,
        coefs=turned(model.coefs, places, signs),
        innovation_cov=turned(model.innovation_cov, places, signs),
        lag_cov=turned(model.lag_cov, lags, np.tile(signs, model.order)),
        held_out=held_out,
    )
