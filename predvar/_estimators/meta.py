"""What Monitor and Forecaster share: each fits a copy of an estimator, and more around it."""

import os
from copy import copy
from types import SimpleNamespace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from predvar._estimators.estimator import Estimator
from predvar._estimators.protocol import Parameters
from predvar._runtime.errors import NotFittedError
from predvar._storage.estimator import own_class_name
from predvar._storage.files import write_file


class FittedState(Protocol):
    """All that `fit` learns, which includes the fitted copy of the estimator."""

    @property
    def estimator(self) -> Estimator: ...


State = TypeVar("State", bound=FittedState)


class SavedParts(NamedTuple):
    """What the schema of a monitor or a forecaster is written from."""

    state: FittedState
    template: Estimator | None  # the estimator that the user passed
    arguments: SimpleNamespace  # the constructor's other arguments


class MetaEstimator(Parameters, Generic[State]):
    """A class whose `fit` stores all that it learns in `_state`, in one step."""

    estimator: Estimator | None
    _state: State | None = None

    @property
    def estimator_(self) -> Estimator:
        """A copy of the fitted estimator; changing it changes nothing here."""
        return copy(self._fitted().estimator)

    def save(self, path: str | os.PathLike) -> None:
        """Write the arguments and all that was fitted to one file, which `predvar.load` reads.

        The file is an .npz without pickles, and later releases can open it. It holds no training
        rows. If saving fails, a file that was already at `path` is left as it was.

        Parameters
        ----------
        path : str or path-like
            The name of the file. It is used as given: ".npz" is not added.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        TypeError
            If this object or its estimator is of a class of your own. Use pickle for those.
        ValueError
            If an argument has been set to an invalid value since the fit.
        OSError
            If the file cannot be written.

        See Also
        --------
        predvar.load : Read the file.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import predvar
        >>> Y, _ = predvar.datasets.planted(1000, 6, 2, 2)
        >>> monitor = predvar.Monitor(predvar.PredVAR(2, 2)).fit(Y)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "monitor.npz")
        ...     monitor.save(path)
        ...     predvar.load(path).limits_ == monitor.limits_
        True
        """
        kind = own_class_name(self).lower()
        parts = SavedParts(
            state=self._fitted(),
            template=self.estimator,
            arguments=SimpleNamespace(**self._arguments_to_save()),
        )
        write_file(path, parts, kind=kind)

    def _arguments_to_save(self) -> dict[str, Any]:
        """Return the constructor's arguments but `estimator`, checked and as plain Python types."""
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
        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            input_tags=InputTags(allow_nan=allow_nan),
        )
