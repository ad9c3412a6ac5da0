"""scikit-learn's estimator protocol, followed without importing scikit-learn."""

import inspect
import sys
from copy import deepcopy
from functools import cache
from typing import Any, Self, TypeVar

import numpy as np

T = TypeVar("T", bound="Parameters")

CONTAINERS = "default", "pandas", "polars"


@cache
def _class_defaults(cls: Any) -> dict[str, Any]:
    return {name: each.default for name, each in inspect.signature(cls).parameters.items()}


def clone(estimator: T, **changes: Any) -> T:
    """Return an unfitted copy, with those of the changes that its class has arguments for."""
    params = deepcopy(estimator.get_params(deep=False))
    return type(estimator)(**{name: changes.get(name, value) for name, value in params.items()})


def output_container(estimator: object) -> str:
    """Return what `transform` should give: by `set_output`, else by scikit-learn's setting."""
    chosen = getattr(estimator, "_sklearn_output_config", {}).get("transform")
    get_config = getattr(sys.modules.get("sklearn"), "get_config", None)
    if chosen is None and get_config is not None:
        chosen = get_config().get("transform_output")
    return chosen or "default"


def _with_nested(params: dict[str, Any]) -> dict[str, Any]:
    found = dict(params)
    for name, value in params.items():
        if isinstance(value, Parameters):
            found |= {f"{name}__{key}": inner for key, inner in value.get_params().items()}
    return found


class Parameters:
    """Parameters and printing for a class that stores its arguments under their names."""

    def _defaults(self: Any) -> dict[str, Any]:
        return _class_defaults(self.__class__)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments by name.

        Parameters
        ----------
        deep : bool, default True
            Also return the arguments of an inner estimator, under names such as "estimator__order".

        Returns
        -------
        dict
        """
        params = {name: getattr(self, name) for name in self._defaults()}
        return _with_nested(params) if deep else params

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments. The next `fit` checks their values.

        Parameters
        ----------
        **params
            The new values, under the names that `get_params` gives.

        Returns
        -------
        self
            The same object.
        """
        # A nested name is checked against the estimator that it will be set on.
        outer = self.get_params(deep=False)
        outer |= {name: params[name] for name in outer if name in params}
        known = _with_nested(outer)
        for name in params:
            if name not in known:
                raise ValueError(
                    f"Invalid parameter {name!r} for {type(self).__name__}. Its parameters are "
                    f"{', '.join(known)}."
                )
        for name in sorted(params):  # so "estimator" comes before "estimator__order"
            owner, _, inner = name.partition("__")
            if inner:
                getattr(self, owner).set_params(**{inner: params[name]})
            else:
                setattr(self, name, params[name])
        return self

    def __repr__(self) -> str:
        changed = []
        for name, default in self._defaults().items():
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                changed.append(f"{name}=<array of shape {value.shape}>")
            elif repr(value) != repr(default):
                changed.append(f"{name}={value!r:.200}")
        return f"{type(self).__name__}({', '.join(changed)})"
