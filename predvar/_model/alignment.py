"""Put a model's latent variables in the order, and with the signs, of another's."""

from dataclasses import replace

import numpy as np

from predvar._model.model import Model


def overlap(reference: Model, model: Model) -> np.ndarray:
    """Return each reference variable as a combination of the model's, with rows of length 1.

    These are their correlations on the model's rows, if the reference lies in the model's span.
    """
    covariances = np.einsum("ia,ib->ab", reference.weights, model.loadings)
    return covariances / (np.hypot.reduce(np.abs(covariances), axis=1)[:, None] + 1e-300)


def aligned(model: Model, reference: Model) -> Model:
    """Return the same model; variables that have no match in the reference come last."""
    from scipy.optimize import linear_sum_assignment

    k, cosines = model.n_components, overlap(reference, model)
    theirs, ours = linear_sum_assignment(cosines**2, maximize=True)
    places, signs = np.array([*ours, *sorted({*range(k)} - {*ours})], dtype=int), np.ones(k)
    signs[: len(ours)] = np.where(cosines[theirs, ours] < 0, -1, 1)
    return rearranged(model, places, signs)


def with_usual_signs(model: Model) -> Model:
    """Make the largest standardised loading of each latent variable positive."""
    places = np.arange(model.n_components)
    sizes = np.abs(model.standard_loadings)
    largest = np.argmax(sizes * (1 + 1e-9) >= sizes.max(axis=0), axis=0)  # of ties, the first
    signs = np.where(model.loadings[largest, places] < 0, -1.0, 1.0)
    return rearranged(model, places, signs)


def rearranged(model: Model, places: np.ndarray, signs: np.ndarray) -> Model:
    """Return the same model with the latent variables `signs * v[places]`."""
    k = model.n_components

    def turned(square: np.ndarray, places: np.ndarray, signs: np.ndarray) -> np.ndarray:
        return square.take(places, -1).take(places, -2) * (signs * signs[:, None])

    held_out, lags = model.held_out, (k * np.arange(model.order)[:, None] + places).ravel()
    if held_out is not None:
        held_out = replace(
            held_out,
            predictability=held_out.predictability[places],
            innovation_cov=turned(held_out.innovation_cov, places, signs),
        )
    return replace(
        model,
        loadings=model.loadings.take(places, 1) * signs,
        weights=model.weights.take(places, 1) * signs,
        coefs=turned(model.coefs, places, signs),
        innovation_cov=turned(model.innovation_cov, places, signs),
        lag_cov=turned(model.lag_cov, lags, np.tile(signs, model.order)),
        held_out=held_out,
    )
