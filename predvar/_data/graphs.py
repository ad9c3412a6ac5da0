"""Sums over the chunks of Dask arrays, computed where the chunks lie."""

import pickle
import sys
from collections.abc import Callable, Hashable, Iterable
from contextlib import ExitStack
from functools import partial, reduce
from operator import add
from typing import Any
from uuid import uuid4

from predvar._runtime.progress import is_listening, report
from predvar._runtime.threads import as_worker

_CHAIN = (
    8  # terms that are added one after the other; only the sums of such chains are held at once
)


class _Operand:
    """A value that tasks share. Dask does not look inside it, and sends it once to each worker."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple:
        # A cluster delivers arrays unaligned, unless they travel inside a pickle of our own.
        return _unpickled, (pickle.dumps(self.value),)


def _unpickled(pickled: bytes) -> _Operand:
    return _Operand(pickle.loads(pickled))


def _on_worker(function: Callable, *arguments: Any) -> Any:
    values = [each.value if isinstance(each, _Operand) else each for each in arguments]
    with as_worker():
        return function(*values)


def _with_own_keys(graph: Any, kept: Iterable[Hashable]) -> Any:
    """Rename the tasks that make the chunks, which are all but the `kept` ones.

    Dask fuses the tasks of a slice, and of whatever the user computes, under their old keys. A
    cluster that still knows such a key mixes up the fused task with ours.
    """
    from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

    # Dask's public `clone` loses the dependencies of tasks that are not tuples.
    spec = sys.modules.get("dask._task_spec")
    if spec is None or not hasattr(spec.GraphNode, "substitute"):  # a Dask from before 2025
        return graph
    given = dict(graph)
    tasks = spec.convert_legacy_graph(given)  # without the futures, which must keep their keys
    suffix = uuid4().hex
    renamed = {key: _with_suffix(key, suffix) for key in tasks.keys() - kept}
    layers = {}
    for label, layer in graph.layers.items():
        own = {}
        for key in layer:
            new_key = renamed.get(key, key)
            if key in tasks:
                needed = {old: renamed[old] for old in tasks[key].dependencies if old in renamed}
                own[new_key] = tasks[key].substitute(needed, key=new_key)
            else:
                own[new_key] = given[key]
        layers[label] = MaterializedLayer(own, annotations=layer.annotations)
    return HighLevelGraph(layers, graph.dependencies)


def _with_suffix(key: Hashable, suffix: str) -> Hashable:
    if isinstance(key, tuple):
        return f"{key[0]}-{suffix}", *key[1:]
    return f"{key}-{suffix}"


class Graph:
    """One plain layer of tasks; a Delayed for each chunk would copy the whole graph each time.

    No task keeps any state, so a cluster can repeat those of a worker that it has lost.
    """

    def __init__(self) -> None:
        self._name = f"predvar-sum-{uuid4().hex}"
        self._layer: dict[Hashable, Any] = {}
        self._arrays: dict[str, Any] = {}
        self._terms: dict[Hashable, list[Hashable]] = {}

    def _add(self, task: Any) -> Hashable:
        key = self._name, len(self._layer)
        self._layer[key] = task
        return key

    def chunk(self, array: Any, index: tuple[int, ...]) -> Hashable:
        """Return the key of an array's chunk."""
        self._arrays[array.name] = array
        return array.name, *index

    def operand(self, value: Any) -> Hashable:
        return self._add(_Operand(value))

    def call(self, function: Callable, *keys: Hashable) -> Hashable:
        return self._add((partial(_on_worker, function), *keys))

    def add_term(self, label: Hashable, key: Hashable) -> None:
        """Count a task's result in the sum that has this label."""
        self._terms.setdefault(label, []).append(key)

    def _tree_sum(self, keys: list[Hashable]) -> Hashable:
        while len(keys) > 1:
            chains = [keys[first : first + _CHAIN] for first in range(0, len(keys), _CHAIN)]
            keys = [
                reduce(lambda total, key: self._add((add, total, key)), each) for each in chains
            ]
        return keys[0]

    def sums(self, stage: str) -> dict[Any, Any]:
        """Compute each label's sum, on the current client or else on local threads."""
        if not self._terms:
            return {}
        import dask
        from dask.highlevelgraph import HighLevelGraph

        arrays = list(self._arrays.values())
        keys = [self._tree_sum(terms) for terms in self._terms.values()]
        graph = HighLevelGraph.from_collections(self._name, self._layer, arrays).cull(set(keys))
        graph = _with_own_keys(graph, self._layer)
        compute = dask.base.get_scheduler(collections=arrays)
        with ExitStack() as stack:
            # An operand can have as many columns as the data, and that is no mistake to warn of.
            threshold = {"distributed.admin.large-graph-warning-threshold": "1PB"}
            stack.enter_context(dask.config.set(threshold))
            if is_listening():
                stack.enter_context(self._progress(stage))
            results = compute(graph, keys)
        return dict(zip(self._terms, results, strict=True))

    def _progress(self, stage: str) -> Any:
        """Report each chunk that is done. A cluster calls no callback, and shows only the stage."""
        from dask.callbacks import Callback

        waiting = {key for terms in self._terms.values() for key in terms}
        total = len(waiting)

        def count(key: Hashable, *_: object) -> None:
            if key in waiting:
                waiting.remove(key)
                report(stage, total - len(waiting), total)

        report(stage, 0, total)
        return Callback(posttask=count)
