"""A statistic takes a pass of its own over the data.

If it shared its blocks with whatever comes next, every one of them would wait in memory until the
statistic was known. So it works on a copy of its input's tasks, under other names.
"""

from collections.abc import Collection, Sequence
from typing import Any

from dask.graph_manipulation import wait_on
from dask.highlevelgraph import HighLevelGraph, Layer
from dask.task_spec import Alias, GraphNode
from dask.typing import Key

from xwave.chunked import layers
from xwave.chunked.graph import Array, LazyArray, fingerprint, is_lazy, meta
from xwave.chunked.layers import OnDemand, Tasks

KEPT = "kept-"  # starts the name of a pass's result, which later passes share and never copy


def _name_of(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _is_shared(name: str) -> bool:
    return name.startswith(KEPT) or layers.is_shuffled(name)


def _named(key: Any, name: str) -> Any:
    return (name, *key[1:]) if isinstance(key, tuple) else name


class Copy(OnDemand):
    """A layer's tasks under new names.

    `dask.graph_manipulation.clone` has this job, but builds every task, and leaves the references
    inside `Task` objects as they were.
    """

    def __init__(self, layer: Layer, inputs: Sequence[Layer], suffix: str) -> None:
        super().__init__(layer.annotations)
        self.layer, self.inputs, self.suffix = layer, layers.Keys(inputs), suffix

    def _new(self, key: Key) -> Key:
        return _named(key, _name_of(key) + self.suffix)

    def _old(self, key: Key) -> Key:
        return _named(key, _name_of(key).removesuffix(self.suffix))

    def get_output_keys(self) -> set[Key]:
        return set(map(self._new, self.layer.get_output_keys()))

    def tasks(self, keys: Collection[Key]) -> Tasks:
        own = [key for key in keys if _name_of(key).endswith(self.suffix)]
        culled, needs = self.layer.cull(set(map(self._old, own)), ())
        originals = dict(culled) if needs else {}

        def renamed(key: Key) -> Key:
            ours = (key in originals or key in self.inputs) and not _is_shared(_name_of(key))
            return self._new(key) if ours else key

        def task_of(key: Key) -> GraphNode | None:
            task = originals.get(old := self._old(key))
            if task is None or old == key:
                return task
            persisted = old in task.dependencies
            return Alias(key, old) if persisted else layers.rewired(task, key, renamed)

        return layers.needed(own, task_of)


def copied(array: LazyArray, owner: str) -> LazyArray:
    """`array` as a graph of layers, computed anew for the statistic named `owner`."""
    array, suffix = layers.cullable(array), f"-{fingerprint(owner)}"
    if _is_shared(array.name) or not layers.DEFERRING:
        return array
    every, needs = dict(array.dask.layers), dict(array.dask.dependencies)
    pending = [array.name]
    while pending:
        if (name := pending.pop()) + suffix not in every:
            inputs = [each for each in needs[name] if not _is_shared(each)]
            every[name + suffix] = Copy(every[name], [every[each] for each in inputs], suffix)
            needs[name + suffix] = {each + suffix * (each in inputs) for each in needs[name]}
            pending += inputs
    graph = HighLevelGraph(every, needs).cull_layers([array.name + suffix])
    kind = meta(array.ndim, array.dtype)
    return layers.GraphArray(graph, array.name + suffix, array.chunks, meta=kind)


def _kept(own: LazyArray) -> LazyArray:
    return own.map_blocks(layers.same, meta=meta(own.ndim, own.dtype), name=KEPT + own.name)


def keep(array: Array) -> Array:
    """Make a small array the result of a pass, however it is computed."""
    if not is_lazy(array) or array.name.startswith(KEPT) or not layers.can_defer(array):
        return array
    return _kept(copied(array, array.name))


def keep_together(arrays: Sequence[Array]) -> list[Array]:
    """`keep` for lazy arrays that share one pass. None is ready before all are.

    Otherwise the work after one could start, and hold its blocks for the work after another.
    """
    lazy = list(filter(is_lazy, arrays))
    if len(lazy) < 2 or not layers.can_defer(*lazy):
        return [keep(array) for array in arrays]
    owner = fingerprint([array.name for array in lazy])
    return [_kept(own) for own in wait_on(*(copied(array, owner) for array in lazy))]
