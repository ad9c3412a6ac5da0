"""The Dask graph of one pass over the data: functions of chunks, and sums of their results.

`chunks` and `blocks` build it. The functions run where the chunks lie, and only the sums come back.
"""

import pickle
import sys
from collections.abc import Callable, Hashable, Iterable
from contextlib import ExitStack
from functools import partial
from operator import add
from typing import Any
from uuid import uuid4

from predvar._runtime.progress import is_listening, report
from predvar._runtime.threads import as_worker

# A sum is a tree whose nodes each add up this many terms in turn, so that few are held at once.
_TERMS_PER_NODE = 8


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
    """Run one task with a single-threaded BLAS, because Dask's workers fill the cores."""
    values = [each.value if isinstance(each, _Operand) else each for each in arguments]
    with as_worker():
        return function(*values)


def _with_own_keys(graph: Any, kept: Iterable[Hashable]) -> Any:
    """Return the graph with new keys for the tasks that make the chunks: all but the `kept` ones.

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
    """Tasks that are added one by one, and then computed together by `sums`.

    They form one plain layer, because a Delayed for each chunk would copy the whole graph each
    time. No task keeps any state, so a cluster can repeat those of a worker that it has lost.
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
        """Return the key of a value that tasks can share."""
        return self._add(_Operand(value))

    def call(self, function: Callable, *keys: Hashable) -> Hashable:
        """Return the key of the function's result, given the keys of its arguments."""
        return self._add((partial(_on_worker, function), *keys))

    def add_term(self, label: Hashable, key: Hashable) -> None:
        """Count a task's result in the sum that has this label."""
        self._terms.setdefault(label, []).append(key)

    def _tree_sum(self, keys: list[Hashable]) -> Hashable:
        """Return the key of the sum of these results."""
        while len(keys) > 1:
            firsts = range(0, len(keys), _TERMS_PER_NODE)
            keys = [self._running_sum(keys[first : first + _TERMS_PER_NODE]) for first in firsts]
        return keys[0]

    def _running_sum(self, keys: list[Hashable]) -> Hashable:
        total = keys[0]
        for key in keys[1:]:
            total = self._add((add, total, key))
        return total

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
            # An operand can have as many columns as the data, so a large graph is no mistake.
            threshold = {"distributed.admin.large-graph-warning-threshold": "1PB"}
            stack.enter_context(dask.config.set(threshold))
            if is_listening():
                stack.enter_context(self._progress(stage))
            results = compute(graph, keys)
        return dict(zip(self._terms, results, strict=True))

    def _progress(self, stage: str) -> Any:
        """Return a context that reports each finished term. On a cluster only the stage shows."""
        from dask.callbacks import Callback

        waiting = {key for terms in self._terms.values() for key in terms}
        total = len(waiting)

        def count(key: Hashable, *_: object) -> None:
            if key in waiting:
                waiting.remove(key)
                report(stage, total - len(waiting), total)

        report(stage, 0, total)
        return Callback(posttask=count)
