"""The saved fields of a `Forecaster`. Start at `FORECASTER_FILE`, at the end.

The schemas follow the forecaster's own classes, and each field has the name of their attribute.
The reader gives plain `Values`, from which `predvar._forecaster.saving` builds those classes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from predvar._storage.channels import ChannelNames
from predvar._storage.checks import NON_NEGATIVE, NOT_EMPTY, POSITIVE, Check, Rule, list_of
from predvar._storage.estimator import META_ESTIMATOR_FIELDS, N_CHANNELS, N_COMPONENTS, ORDER
from predvar._storage.fields import (
    MOST_ROWS,
    Array,
    Count,
    Defines,
    Flag,
    Length,
    Part,
    Stack,
    Value,
)
from predvar._storage.schema import Field, Schema, Values

_N_ERROR_CURVES = 4  # of the ensemble, the same without latent members, the last value, own lags


def _n_views(members: Values) -> int:
    """There is a view for the level, one for the last row, and one for each season."""
    return 2 + len(members.seasons)


def _n_members(ensemble: Values) -> int:
    """The last value is a member. Each view adds one, and a second if there are dynamics."""
    members_per_view = 2 if ensemble.estimator.model.n_components else 1
    return 1 + members_per_view * _n_views(ensemble.members)


def _n_input_terms(members: Values) -> int:
    """The terms are the inputs, their lags and a constant. Without inputs there are none."""
    if members.n_inputs == 0:
        return 0
    return members.n_inputs * (members.input_lags + 1) + 1


def _n_columns(members: Values) -> int:
    return members.estimator.n_channels + members.n_inputs


def _of_each_view(
    name: str, entry: str, *, shape: tuple[Length, ...], checks: Sequence[Check] = ()
) -> Array:
    """Return the field for an attribute that every view has. Its first axis counts the views."""
    return Array(
        name,
        entry,
        source=lambda views: [getattr(view, name) for view in views],
        shape=(_n_views, *shape),
        checks=checks,
        decode=np.ascontiguousarray,
    )


_VIEW_FIELDS = [
    _of_each_view("own_coefs", "own", shape=(Defines("n_own_lags"), N_CHANNELS)),
    _of_each_view("own_effects", "own_effects", shape=(_n_input_terms, N_CHANNELS)),
    _of_each_view("noise_variance", "noise", shape=(N_CHANNELS,), checks=[POSITIVE]),
    _of_each_view("latent_coefs", "latent", shape=(ORDER, N_COMPONENTS, N_COMPONENTS)),
    _of_each_view("latent_effects", "latent_effects", shape=(_n_input_terms, N_COMPONENTS)),
    _of_each_view("loadings", "loadings", shape=(N_COMPONENTS, N_CHANNELS)),
    _of_each_view("static_coefs", "static", shape=("n_own_lags", N_CHANNELS)),
    _of_each_view("static_effects", "static_effects", shape=(_n_input_terms, N_CHANNELS)),
]


def _split_views(stacked: Values) -> list[Values]:
    views = []
    for number in range(_n_views(stacked)):
        arrays = {field.name: getattr(stacked, field.name)[number] for field in _VIEW_FIELDS}
        views.append(Values(**arrays))
    return views


_VIEWS = Schema(
    fields=_VIEW_FIELDS,
    rules=[Rule(lambda views: views.n_own_lags > 0, "each channel must have a lag of its own")],
    build=_split_views,
)

_MEMBERS = Schema(
    fields=[
        Value(
            "seasons",
            [list],
            checks=[
                list_of(int, described="integers"),
                Check(
                    lambda seasons: all(1 < season < MOST_ROWS for season in seasons),
                    f"hold lengths above 1 and below {MOST_ROWS}",
                ),
            ],
            decode=tuple,
        ),
        Count("input_lags", most=MOST_ROWS),
        # In earlier releases the level was the training mean, for which 0 stands.
        Count("level_rows", most=MOST_ROWS, default=0),
        Array("drift", "drift", shape=(_n_columns,)),
        Part("views", _VIEWS),
    ],
    rules=[
        Rule(
            lambda members: members.n_inputs > 0 or members.input_lags == 0,
            "a forecaster without inputs cannot have lags of them",
        ),
    ],
)


def _sum_to_one(weights: np.ndarray) -> bool:
    return np.allclose(weights.sum(axis=2), 1)


_ENSEMBLE = Schema(
    fields=[
        Part("members", _MEMBERS),
        Array(
            "weights",
            "weights",
            shape=(Defines("horizon"), N_CHANNELS, _n_members),
            checks=[NOT_EMPTY, NON_NEGATIVE, Check(_sum_to_one, "sum to 1 over the members")],
            decode=np.ascontiguousarray,
        ),
        Array(
            "variance",
            "variance",
            shape=("horizon", N_CHANNELS),
            checks=[NON_NEGATIVE],
            decode=np.ascontiguousarray,
        ),
        Array("errors", "errors", shape=(_N_ERROR_CURVES, "horizon"), decode=np.ascontiguousarray),
        Flag("by_phase", default=False),
        Flag(
            "has_usual_error",
            source=lambda ensemble: ensemble.usual_error is not None,
            default=False,
        ),
        Array(
            "usual_error",
            "usual_error",
            shape=(N_CHANNELS,),
            when=lambda ensemble: ensemble.has_usual_error,
        ),
    ],
    rules=[
        Rule(
            lambda ensemble: ensemble.members.seasons or not ensemble.by_phase,
            "intervals that follow the phase of a season need a season",
        ),
    ],
)


def _input_means(state: Any) -> np.ndarray:
    return state.mean[state.estimator.n_features_in_ :]


def _input_scales(state: Any) -> np.ndarray:
    return state.scale[state.estimator.n_features_in_ :]


_STATE = Schema(
    fields=[
        # The means and scales of the channels are those of the model, and are not saved again.
        Stack(
            "inputs",
            "forecaster/inputs",
            shape=(Defines("n_inputs"),),
            items=[Field("mean", source=_input_means), Field("scale", source=_input_scales)],
        ),
        ChannelNames("input_names", count="n_inputs", folder="input_grid"),
        Part("ensemble", _ENSEMBLE, key="ensemble", folder="forecaster"),
    ]
)

_ARGUMENTS = Schema(
    fields=[Count("horizon", least=1), Value("seasons", [list], decode=tuple), Count("input_lags")]
)

FORECASTER_FILE = Schema(
    fields=[
        *META_ESTIMATOR_FIELDS,
        Part("arguments", _ARGUMENTS, key="params"),
        Part("state", _STATE),
    ],
    rules=[
        Rule(
            lambda saved: saved.estimator.model.lag == 1,
            "the model of a forecaster must have a lag of 1",
        ),
    ],
)
