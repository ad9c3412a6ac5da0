"""scikit-learn's estimator protocol, followed without importing scikit-learn."""

import inspect
import sys
from functools import cache
from typing import Any, Self

import numpy as np

_CONTAINERS = ("default", "pandas", "polars")


def _defaults(estimator: Any) -> dict[str, Any]:
    return _class_defaults(estimator.__class__)


@cache
def _class_defaults(cls: Any) -> dict[str, Any]:
    parameters = inspect.signature(cls).parameters
    return {name: parameter.default for name, parameter in parameters.items()}


def output_container(estimator: object) -> str:
    """Return what `transform` should give: by `set_output`, else by scikit-learn's setting."""
    chosen = getattr(estimator, "_sklearn_output_config", {}).get("transform")
    if chosen is None and (get_config := getattr(sys.modules.get("sklearn"), "get_config", None)):
        chosen = get_config().get("transform_output")
    return chosen or "default"


class Parameters:
    """Parameters and printing for a class that stores its arguments under their names."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments by name; with `deep`, also "estimator__order" etc."""
        params = {name: getattr(self, name) for name in _defaults(self)}
        for name, value in list(params.items()):
            if deep and isinstance(value, Parameters):
                params |= {f"{name}__{key}": inner for key, inner in value.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments, and return self. `fit` checks them."""
        known = self.get_params()
        for name in params:
            if name not in known:
                raise ValueError(
                    f"Invalid parameter {name!r} for {type(self).__name__}. Its parameters are "
                    f"{', '.join(known)}."
                )
        for name in sorted(params):  # so "estimator" comes before "estimator__order"
            outer, _, inner = name.partition("__")
            if inner:
                getattr(self, outer).set_params(**{inner: params[name]})
            else:
                setattr(self, name, params[name])
        return self

    def __repr__(self) -> str:
        changed = []
        for name, default in _defaults(self).items():
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                changed.append(f"{name}=<array of shape {value.shape}>")
            elif repr(value) != repr(default):
                changed.append(f"{name}={value!r:.200}")
        return f"{type(self).__name__}({', '.join(changed)})"


class SklearnProtocol(Parameters):
    """What scikit-learn asks of a transformer."""

    missing: str
    _n_channels: int | None = None

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what `transform` and `fit_transform` return, and return self.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"} or None
            "default" gives the kind that was passed in. The others give a frame of that library
            whose only columns are `get_feature_names_out()`. None changes nothing.
        """
        if transform is not None:
            if transform not in _CONTAINERS:
                raise ValueError(f"transform must be one of {_CONTAINERS}, but is {transform!r}.")
            self._sklearn_output_config = {"transform": transform}  # clone copies this name
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._n_channels is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(),
            input_tags=InputTags(allow_nan=self.missing != "raise"),
        )
