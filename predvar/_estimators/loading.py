"""Build an estimator from the values that `predvar._storage.estimator` declares and checks."""

from predvar._data.channel_names import with_levels
from predvar._estimators import methods
from predvar._estimators.estimator import Estimator
from predvar._storage.archive import newer
from predvar._storage.schema import Values


def build_unfitted(saved: Values) -> Estimator:
    """Return an estimator with the saved arguments. One that is newer keeps its default."""
    estimator = getattr(methods, saved.method)()
    known = estimator.get_params()
    for name, value in saved.params.items():
        if name not in known:
            raise newer(f"the {saved.method} argument {name!r:.40}")
        setattr(estimator, name, value)
    return estimator.set_output(transform=saved.output)


def build_estimator(saved: Values) -> Estimator:
    """Return an estimator with the saved arguments, channels, model and stream."""
    estimator = build_unfitted(saved)
    estimator._n_channels = saved.n_channels
    estimator._names = saved.names
    if isinstance(saved.names, tuple):
        estimator._columns = saved.columns
        estimator._names = with_levels(saved.names, saved.columns)
    estimator._time_step = saved.time_step
    estimator._solved = saved.model
    estimator._stream = saved.stream
    if saved.stream is not None and "shrink_to" not in saved.params:
        # The release that began this stream always shrank towards the variance.
        saved.stream.shrinks_to_variance = True
    return estimator
