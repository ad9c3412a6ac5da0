"""The saved fields of an estimator: its arguments, its channels, its model and its stream.

The estimators belong to a later layer, so the reader gives plain `Values`.
`predvar._estimators.loading` builds the estimator from them.
"""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from types import NoneType
from typing import Any

import numpy as np

from predvar._model.model import Model
from predvar._storage.archive import damaged, newer
from predvar._storage.channels import ChannelNames
from predvar._storage.checks import Check, Rule, one_of
from predvar._storage.fields import ANY_KIND, Count, HeaderField, Part, Value
from predvar._storage.model import MODEL
from predvar._storage.schema import Reader, Schema, Values, Writer
from predvar._storage.stream import StreamField, lag_of

_METHODS = ("PredVAR", "LaVAR", "DiCCA", "BoxTiao", "OneShot")


def own_class_name(instance: Any) -> str:
    """Return the name of an object's class, and refuse a class that is not predvar's."""
    name = type(instance).__name__
    if not type(instance).__module__.startswith("predvar."):
        raise TypeError(
            f"Cannot save a {name}: a file holds no code, so `load` could not rebuild a class "
            "that is not predvar's own. Use pickle for it."
        )
    return name


def _known_method(name: str) -> str:
    if name not in _METHODS:
        raise newer(f"a {name!r:.40}")
    return name


@dataclass(frozen=True)
class _Arguments(HeaderField):
    """A dict of the constructor's arguments, whatever they are called.

    An array is stored as an entry in `folder`, and the header has {"array": <its entry>}. Values
    are not checked here: `set_params` accepts anything, and `fit` checks them.
    """

    _: KW_ONLY
    folder: str

    def store(self, value: Any, writer: Writer, values: Values) -> None:
        stored = {name: self._store_one(name, each, writer) for name, each in value.items()}
        super().store(stored, writer, values)

    def _store_one(self, name: str, value: Any, writer: Writer) -> Any:
        """Return what the header has for one argument."""
        if value is None or isinstance(value, str):
            return value
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if isinstance(value, Integral):
            return int(value)
        if isinstance(value, Real):
            return float(value)
        entry = f"{self.folder}/{name}"
        try:
            writer.arrays[entry] = np.asarray(value, np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"Cannot save {name}={value!r:.60}: a file holds only numbers, "
                "text and arrays of numbers. Change it with set_params."
            ) from error
        return {"array": entry}

    def fetch(self, reader: Reader, values: Values) -> dict[str, Any]:
        stored = self.fetch_json(reader, dict)
        return {name: self._fetch_one(name, each, reader) for name, each in stored.items()}

    def _fetch_one(self, name: str, stored: Any, reader: Reader) -> Any:
        if not isinstance(stored, list | dict):
            return stored
        entry = f"{self.folder}/{name}"
        if stored == {"array": entry}:
            array = reader.archive.entry(entry)
            if array.dtype == np.float64:
                return array
        raise damaged(f"the argument {name!r:.40} must be a number, text or an array of numbers")


def _output_container(estimator: Any) -> str | None:
    return getattr(estimator, "_sklearn_output_config", {}).get("transform")


def _settings_fields(folder: str) -> list[HeaderField]:
    """Return the fields of an unfitted estimator, with its array arguments in this folder."""
    return [
        Value("method", [str], key="class", source=own_class_name, decode=_known_method),
        # Defaults are written too, so that a later change of one does not change a saved model.
        _Arguments(
            "params",
            folder=folder,
            source=lambda estimator: estimator.get_params(),
            checks=[
                Check(
                    lambda params: np.ndim(params.get("shrink_to")) <= 1,
                    "have a shrink_to that is a name or a vector",
                ),
            ],
        ),
        Value(
            "output",
            [str, NoneType],
            source=_output_container,
            checks=[one_of(None, "default", "pandas", "polars")],
        ),
    ]


def _model_to_save(estimator: Any) -> Model | None:
    """An unsolved stream is saved as it is, so that a checkpoint cannot fail for want of rows."""
    if estimator._stream is None:
        return estimator._model()
    return estimator._solved


def _has_known_missing(estimator: Values) -> bool:
    """`missing` is the one argument that changes the results of a model that is already fitted."""
    missing = estimator.params.get("missing")
    return isinstance(missing, str) and missing in ("raise", "drop", "fill")


def _model_and_stream_share_lag(estimator: Values) -> bool:
    """The argument `lag` may differ from both, since `set_params` may have followed the fit."""
    if estimator.model is None or estimator.stream is None:
        return True
    return estimator.model.lag == lag_of(estimator.stream)


ESTIMATOR = Schema(
    fields=[
        *_settings_fields("params"),
        Count("n_channels", source="n_features_in_", least=1),
        ChannelNames("names", source="_names", count="n_channels", folder="grid"),
        # `restore_columns` passes over a description that does not give the names.
        Value("columns", ANY_KIND, source="_columns", default=None),
        Value(
            "time_step",
            [float],
            source="_time_step",
            default=None,
            omit_default=True,
            checks=[Check(lambda seconds: 0 < seconds < math.inf, "be positive and finite")],
        ),
        Part("model", MODEL, key="fit", source=_model_to_save, nullable=True),
        StreamField("stream", source="_stream"),
    ],
    rules=[
        Rule(_has_known_missing, "the argument 'missing' must be 'raise', 'drop' or 'fill'"),
        Rule(
            lambda estimator: estimator.model is not None or estimator.stream is not None,
            "it must hold a model or a stream, but holds neither",
        ),
        Rule(_model_and_stream_share_lag, "its model and its stream must have the same lag"),
    ],
)

ESTIMATOR_FILE = Schema(
    fields=[Part("estimator", ESTIMATOR, key="estimator", source=lambda estimator: estimator)]
)


def _has_lag_of_its_model(estimator: Values) -> bool:
    lag = estimator.params.get("lag", 1)
    return type(lag) is int and lag == estimator.model.lag


def _can_fill_at_its_lag(estimator: Values) -> bool:
    return estimator.params["missing"] != "fill" or estimator.model.lag == 1


# The files of a monitor and of a forecaster both begin with these two fields. Their writer is given
# the `SavedParts` of `predvar._estimators.meta`.
META_ESTIMATOR_FIELDS = [
    # The fitted copy is private, so no `set_params` can have changed it since the fit.
    Part(
        "estimator",
        ESTIMATOR,
        key="estimator",
        source="state.estimator",
        checks=[
            Check(lambda estimator: estimator.model is not None, "hold a fitted model"),
            Check(_has_lag_of_its_model, "have the same lag in its arguments and in its model"),
            Check(_can_fill_at_its_lag, "have a lag of 1 if it fills gaps"),
        ],
    ),
    # This is the unfitted estimator that the user passed, or None.
    Part("template", Schema(fields=_settings_fields("template")), key="template", nullable=True),
]

# The names by which their shapes refer to the sizes of the model.
N_CHANNELS = "estimator.n_channels"
N_COMPONENTS = "estimator.model.n_components"
ORDER = "estimator.model.order"
