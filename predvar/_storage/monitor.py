"""The saved fields of a `Monitor`. Start at `MONITOR_FILE`, at the end.

The schemas follow the monitor's own classes, and each field has the name of their attribute. The
reader gives plain `Values`, from which `predvar._monitor.saving` builds those classes.
"""

from types import NoneType
from typing import Any

import numpy as np

from predvar._storage.checks import NON_NEGATIVE, POSITIVE, Check, Rule
from predvar._storage.estimator import META_ESTIMATOR_FIELDS, N_CHANNELS, N_COMPONENTS
from predvar._storage.fields import Array, Count, Flag, Part, Stack, Value
from predvar._storage.schema import Field, Schema, Values

# These numbers are squared, which must not overflow.
_SAFE_TO_SQUARE = Check(lambda value: np.all(np.abs(value) < 1e100), "be smaller than 1e100")

_N_INDICES = 3  # dynamic, static and combined


def _since_version_2(monitor: Values) -> bool:
    """A file of version 1 has no smoothing, no resolution, no steps and nothing for gaps."""
    return monitor.n_steps is not None


def _zero_for_each_channel(monitor: Values) -> np.ndarray:
    return np.zeros(monitor.estimator.n_channels)


def _encode_resolution(resolution: Any) -> Any:
    """The keys of a JSON object are always text, and the name of a channel may be an integer."""
    if isinstance(resolution, dict):
        return {"names": list(resolution), "steps": list(resolution.values())}
    return resolution


def _has_a_step_for_each_name(stored: Any) -> bool:
    if not isinstance(stored, dict):
        return True
    names = stored.get("names")
    steps = stored.get("steps")
    if not isinstance(names, list) or not isinstance(steps, list):
        return False
    return len(names) == len(steps) and all(type(name) in (str, int) for name in names)


def _decode_resolution(stored: Any) -> Any:
    if isinstance(stored, dict):
        return dict(zip(stored["names"], stored["steps"], strict=True))
    return stored


_ARGUMENTS = Schema(
    fields=[
        Value("alpha", [float]),
        Value("smoothing", [NoneType, int, float], when=_since_version_2),
        Value(
            "resolution",
            [NoneType, float, list, dict],
            when=_since_version_2,
            checks=[Check(_has_a_step_for_each_name, "have one step for each name")],
            encode=_encode_resolution,
            decode=_decode_resolution,
        ),
    ]
)


def _has_ascending_shares(curve: np.ndarray) -> bool:
    shares = curve[0]
    return len(shares) > 0 and bool(np.all(np.diff(shares) > 0))


_CHART = Schema(
    fields=[
        Stack(
            "limits",
            "limits",
            items=[
                Field("dynamic", source="limits.dynamic", checks=[NON_NEGATIVE]),
                Field("static", source="limits.static", checks=[NON_NEGATIVE]),
                Field("combined", source="limits.combined", checks=[NON_NEGATIVE]),
            ],
        ),
        Array(
            "mean",
            "mean",
            shape=(_N_INDICES,),
            when=_since_version_2,
            default=lambda _: np.zeros(_N_INDICES),
            checks=[NON_NEGATIVE],
        ),
        Array(
            "relative_variance",
            "spread",
            shape=(_N_INDICES,),
            when=_since_version_2,
            default=lambda _: np.zeros(_N_INDICES),
            checks=[NON_NEGATIVE],
        ),
        Array(
            "gap_correction",
            "curve",
            shape=(2, None),
            when=_since_version_2,
            default=lambda _: np.ones((2, 1)),
            checks=[POSITIVE, Check(_has_ascending_shares, "begin with a row that ascends")],
        ),
        Array(
            "ewma_weight",
            "weight",
            shape=(),
            when=_since_version_2,
            default=1.0,
            checks=[Check(lambda weight: 0 < weight <= 1, "be above 0 and at most 1")],
        ),
    ]
)


def _no_steps(monitor: Values) -> Values:
    empty = np.empty((monitor.estimator.model.n_components, 0))
    return Values(step_factors=empty, level_weights=empty)


_SCORER = Schema(
    fields=[
        Array("relation_tolerance", "slack", shape=(), checks=[POSITIVE, _SAFE_TO_SQUARE]),
        Array(
            "resolution",
            "resolution",
            shape=(N_CHANNELS,),
            when=_since_version_2,
            default=_zero_for_each_channel,
            checks=[NON_NEGATIVE],
        ),
        Stack(
            "steps",
            "steps",
            shape=(N_COMPONENTS, "n_steps"),
            when=lambda monitor: _since_version_2(monitor) and monitor.n_steps > 0,
            default=_no_steps,
            items=[
                Field("step_factors", checks=[_SAFE_TO_SQUARE]),
                Field("level_weights", checks=[_SAFE_TO_SQUARE]),
            ],
        ),
    ]
)

_STATE = Schema(
    fields=[
        Part("chart", _CHART),
        Part("scorer", _SCORER),
        Array(
            "training_resolution",
            "rounding",
            shape=(N_CHANNELS,),
            when=_since_version_2,
            default=_zero_for_each_channel,
            checks=[NON_NEGATIVE],
        ),
        # Any number of repeats is inf in memory, and 0 in the file.
        Array(
            "allowed_repeats",
            "repeats",
            shape=(N_CHANNELS,),
            when=lambda monitor: monitor.has_repeats,
            default=lambda monitor: np.full(monitor.estimator.n_channels, np.inf),
            checks=[NON_NEGATIVE],
            encode=lambda repeats: np.where(np.isfinite(repeats), repeats, 0),
            decode=lambda stored: np.where(stored > 0, stored, np.inf),
        ),
    ]
)

MONITOR_FILE = Schema(
    fields=[
        *META_ESTIMATOR_FIELDS,
        Count(
            "n_steps", source=lambda saved: saved.state.scorer.step_factors.shape[1], default=None
        ),
        Flag("has_repeats", key="repeats", source=lambda _: True, default=False),
        Part("arguments", _ARGUMENTS),
        Part("state", _STATE, folder="monitor"),
    ],
    rules=[
        Rule(
            lambda saved: (saved.n_steps or 0) <= saved.estimator.model.n_components,
            "a monitor cannot have more steps than latent variables",
        ),
        Rule(
            lambda saved: _since_version_2(saved) or saved.estimator.params["missing"] != "fill",
            "a monitor of format version 1 cannot fill gaps",
        ),
    ],
)
