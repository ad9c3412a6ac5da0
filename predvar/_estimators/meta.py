"""What Monitor and Forecaster share: each fits a copy of an estimator, and more around it."""

import os
from copy import copy
from typing import Any, Generic, Self, TypeVar

from predvar._estimators.estimator import Estimator
from predvar._estimators.loading import read_estimator, read_settings
from predvar._estimators.protocol import Parameters
from predvar._estimators.saving import own_class, write_estimator, write_settings
from predvar._runtime.errors import NotFittedError
from predvar._storage.archive import Archive, Arrays, field, require, write_archive

State = TypeVar("State", bound=tuple)  # all that `fit` learns, the fitted estimator first


class MetaEstimator(Parameters, Generic[State]):
    estimator: Estimator | None
    _state: State | None = None

    @property
    def estimator_(self) -> Estimator:
        """A copy of the fitted estimator; changing it changes nothing here."""
        return copy(self._fitted()[0])

    def save(self, path: str | os.PathLike) -> None:
        """Write all that was fitted to one .npz file, which `predvar.load` reads."""
        arrays: Arrays = {}
        header = {"kind": own_class(self).lower(), **self._write(arrays)}
        header["estimator"] = write_estimator(self._fitted()[0], arrays)
        header["template"] = self.estimator and write_settings(self.estimator, "template", arrays)
        write_archive(path, header, arrays)

    @classmethod
    def _load(cls, archive: Archive, record: Any) -> Self:
        loaded = cls()
        fitted = read_estimator(archive, field(record, "estimator", dict))
        require(fitted._solved is not None, f"the {record['kind']} has no model")
        if (template := field(record, "template", dict, None)) is not None:
            loaded.estimator = read_settings(archive, template)
        loaded._state, params = cls._read(archive, record, fitted)
        return loaded.set_params(**params)

    def _write(self, arrays: Arrays) -> dict[str, Any]:
        """Add the arrays of the rest of the state, and return its part of the header."""
        raise NotImplementedError

    @staticmethod
    def _read(archive: Archive, record: Any, fitted: Estimator) -> tuple[State, dict[str, Any]]:
        """Undo `_write`: return the state, and the constructor's other arguments."""
        raise NotImplementedError

    def _fitted(self) -> State:
        if self._state is None:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._state

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        allow_nan = getattr(self.estimator, "missing", "raise") != "raise"
        return Tags(None, TargetTags(required=False), input_tags=InputTags(allow_nan=allow_nan))
