"""The forecaster's side of saving. Its fields are declared in `predvar._storage.forecaster`."""

import numpy as np

from predvar._estimators.estimator import Estimator
from predvar._forecaster.ensemble import Ensemble
from predvar._forecaster.members import Members, View
from predvar._forecaster.state import State
from predvar._storage.schema import Values, construct


def build_forecaster_state(saved: Values, estimator: Estimator) -> State:
    """Return the state of a forecaster from its saved values and its fitted estimator."""
    model = estimator._model()
    members = construct(
        Members,
        saved.ensemble.members,
        latent_weights=model.standard_weights,
        views=[construct(View, view) for view in saved.ensemble.members.views],
    )
    ensemble = construct(
        Ensemble,
        saved.ensemble,
        members=members,
        filler=model if estimator.missing == "fill" else None,
    )
    return construct(
        State,
        saved,
        estimator=estimator,
        ensemble=ensemble,
        input_names=saved.input_names or None,
        mean=np.concatenate([model.mean, saved.inputs.mean]),
        scale=np.concatenate([model.scale, saved.inputs.scale]),
    )
