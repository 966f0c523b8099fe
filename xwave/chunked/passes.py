"""A statistic takes a pass of its own over the data.

If it shared its blocks with whatever comes next, every one of them would wait in memory until the
statistic was known. So it works on a copy of its input's tasks, under other names.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
from dask.core import keys_in_tasks, subs
from dask.graph_manipulation import wait_on
from dask.highlevelgraph import HighLevelGraph, Layer
from dask.task_spec import DataNode, GraphNode
from dask.typing import Key

from xwave.chunked.graph import Array, LateTasks, fingerprint, is_lazy, plain, upstream
from xwave.chunked.tiling import Block

KEPT = "kept-"  # starts the name of a pass's result, which later passes share and never copy


class _Copy(LateTasks):
    """A layer's tasks under new names.

    `dask.graph_manipulation.clone` has this job, but leaves the references inside `Task` objects as
    they were, which breaks the graph of any sliced or rechunked array.
    """

    def __init__(self, layer: Layer, inputs: Sequence[Layer], suffix: str) -> None:
        self.layer, self.inputs, self.suffix = layer, inputs, suffix

    def tasks(self) -> dict[Key, object]:
        new = {
            key: _renamed(key, self.suffix) for each in (self.layer, *self.inputs) for key in each
        }
        return {new[key]: _rewired(task, new[key], new) for key, task in self.layer.items()}


def _renamed(key: Any, suffix: str) -> Any:
    return (f"{key[0]}-{suffix}", *key[1:]) if isinstance(key, tuple) else f"{key}-{suffix}"


def _rewired(task: object, key: Key, new: Mapping[Key, Key]) -> object:
    if isinstance(task, DataNode):
        return DataNode(key, task.value)
    if isinstance(task, GraphNode):
        return task.substitute({old: new[old] for old in task.dependencies if old in new}, key=key)
    for old in keys_in_tasks(new, [task]):  # a task in dask's older form, or a plain value
        task = subs(task, old, new[old])
    return task


def for_own_pass(array: Array, owner: str) -> Array:
    """`array`, computed anew for the statistic named `owner`."""
    if not is_lazy(array) or array.name.startswith(KEPT):
        return array
    return _copied(plain(array), owner)


def _copied(array: da.Array, owner: str) -> da.Array:
    graph, suffix = array.dask, fingerprint(owner)
    layers: dict[str, Mapping[Key, object]] = dict(graph.layers)
    needs, pending = dict(graph.dependencies), [array.name]
    while pending:
        if (copy := _renamed(name := pending.pop(), suffix)) not in layers:
            inputs = [each for each in needs[name] if not each.startswith(KEPT)]
            layers[copy] = _Copy(graph.layers[name], [graph.layers[n] for n in inputs], suffix)
            needs[copy] = {_renamed(n, suffix) if n in inputs else n for n in needs[name]}
            pending += inputs
    name = _renamed(array.name, suffix)
    copied = upstream(HighLevelGraph(layers, needs), [name])
    return da.Array(copied, name, array.chunks, meta=array._meta)


def _same(block: Block) -> Block:
    return block


def _kept(own: da.Array) -> da.Array:
    return own.map_blocks(_same, meta=own._meta, name=f"{KEPT}{own.name}")


def keep(array: Array) -> Array:
    """Make a small array the result of a pass, however it is computed."""
    if not is_lazy(array) or array.name.startswith(KEPT):
        return array
    return _kept(_copied(plain(array), array.name))


def keep_together(arrays: Sequence[Array]) -> list[Array]:
    """`keep` for lazy arrays that share one pass. None is ready before all are.

    Otherwise the work after one could start, and hold its blocks for the work after another.
    """
    if len(arrays) < 2:
        return [keep(array) for array in arrays]
    lazy = [plain(array) for array in arrays if is_lazy(array)]
    assert len(lazy) == len(arrays)
    owner = fingerprint([array.name for array in lazy])
    copies = wait_on(*(_copied(array, owner) for array in lazy))
    return [_kept(own) for own in copies]
