"""Graph layers that make their tasks only once dask says which are wanted.

All that xwave assumes of dask beyond its documented interfaces is in this module. Where the
assumptions fail, `can_defer` is False, and the other modules make plain dask calls instead.
"""

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.array import wrap
from dask.array.core import Array as GraphArray
from dask.array.core import store
from dask.array.optimization import optimize
from dask.blockwise import Blockwise, BlockwiseDep
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Alias, DataNode, GraphNode, Task
from dask.typing import Key
from numpy.typing import DTypeLike

from xwave.chunked.graph import LazyArray, is_lazy, library, meta
from xwave.kernels.grid import Chunks, Index

try:
    from dask._task_spec import convert_legacy_graph

    DEFERRING = hasattr(Layer, "has_legacy_tasks")
except ImportError:
    DEFERRING = False

Tasks = dict[Key, GraphNode]
Lookup = Callable[[Any], GraphNode | None]  # the task of a key, if it knows one


def can_defer(*arrays: object) -> bool:
    """Whether the lazy ones are graphs of layers. With query planning they are expressions."""
    return DEFERRING and all(isinstance(array, GraphArray) for array in filter(is_lazy, arrays))


def needed(keys: Iterable[Key], task_of: Lookup) -> Tasks:
    """The tasks of `keys` and all that they rest on, as far as `task_of` knows them."""
    found, pending = {}, list(keys)
    while pending:
        if (key := pending.pop()) not in found and (task := task_of(key)) is not None:
            found[key] = task
            pending += task.dependencies
    return found


def rewired(task: GraphNode, key: Key, renamed: Callable[[Key], Key]) -> GraphNode:
    """The task as `key`, with its inputs renamed."""
    if isinstance(task, Alias):  # its `substitute` would keep the old key
        return Alias(key, renamed(task.target))
    return task.substitute({each: renamed(each) for each in task.dependencies}, key=key)


class OnDemand(Layer):
    """A subclass gives `tasks` and `get_output_keys`."""

    has_legacy_tasks = False  # or dask would list every key of every layer before culling

    def __init__(self, annotations: Mapping[str, Any] | None = None) -> None:
        super().__init__(annotations)
        # dask builds every task of a blockwise layer whose inputs are all roots, unless their
        # annotations differ from its own, which are None.
        self.annotations = self.annotations or {}

    def tasks(self, keys: Collection[Key]) -> Tasks:
        """What this layer must do for those of `keys` that are its own."""
        raise NotImplementedError

    def cull(self, keys: set[Key], all_hlg_keys: object) -> tuple[Layer, dict[Key, set[Key]]]:
        tasks = self.tasks(keys)
        # Once no key is left wanted, dask keeps all further layers whole. So one always is.
        needs = {key: {*task.dependencies, ("unmade",)} for key, task in tasks.items()}
        return MaterializedLayer(tasks, self.annotations), needs

    def is_materialized(self) -> bool:
        return False

    @cached_property
    def _whole(self) -> Tasks:
        return self.tasks(self.get_output_keys())

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_whole"}

    def __len__(self) -> int:
        return len(self.get_output_keys())  # dask takes this for an estimate

    def __iter__(self) -> Iterator[Key]:
        return iter(self._whole)

    def __getitem__(self, key: Key) -> GraphNode:
        return self._whole[key]


class Blocks(OnDemand):
    """The layer of an array."""

    def __init__(self, name: str, chunks: Chunks) -> None:
        super().__init__()
        self.name, self.chunks = name, chunks

    def get_output_keys(self) -> set[Key]:
        return set(itertools.product([self.name], *(range(len(c)) for c in self.chunks)))

    def wanted(self, keys: Collection[Key]) -> list[Index]:
        own: list[Any] = [key for key in keys if isinstance(key, tuple) and key[0] == self.name]
        return sorted(key[1:] for key in own)

    def array(self, dtype: DTypeLike, inputs: Sequence[LazyArray]) -> LazyArray:
        graph = HighLevelGraph.from_collections(self.name, self, inputs)  # type: ignore[arg-type]
        return GraphArray(graph, self.name, self.chunks, meta=meta(len(self.chunks), dtype))


class Listed(OnDemand):
    """Tasks that are made already. dask would go through them all to cull them; this looks up."""

    def __init__(self, layer: Mapping[Key, object], inputs: Sequence[Layer] = ()) -> None:
        super().__init__(getattr(layer, "annotations", None))
        self.layer, self._keys = layer, Keys([layer, *inputs])

    def get_output_keys(self) -> set[Key]:
        return set(self.layer)

    def tasks(self, keys: Collection[Key]) -> Tasks:
        return needed(keys, self.task_of)

    def task_of(self, key: Key) -> GraphNode | None:
        if key not in self.layer:
            return None
        if isinstance(task := self.layer[key], GraphNode):
            return task
        # A cluster's future, which has the same key, is left out of the result.
        return convert_legacy_graph({key: task}, self._keys).get(key, Alias(key))


class Keys:
    """The keys of some layers, never listed. In dask's older tasks they look like plain values."""

    def __init__(self, layers: Sequence[Mapping[Key, object]]) -> None:
        self.arrays, self.tables = set(), []
        for layer in layers:
            if isinstance(layer, Blockwise | Blocks):
                self.arrays.add(layer.output if isinstance(layer, Blockwise) else layer.name)
            else:
                self.tables.append(layer.layer if isinstance(layer, Listed) else layer)

    def __contains__(self, key: Any) -> bool:
        of_array = isinstance(key, tuple) and len(key) > 0 and key[0] in self.arrays
        return of_array or any(key in table for table in self.tables)


def cullable(array: Any) -> LazyArray:
    """The same array, as a graph that dask culls at a cost that follows what is wanted."""
    if isinstance(array, GraphArray):
        graph, name = array.dask, array.name
    else:
        name = next(flatten(array.__dask_keys__()))[0]
        graph = HighLevelGraph({name: dict(array.__dask_graph__())}, {name: set()})
    layers = dict(graph.layers)
    for each, layer in graph.layers.items():
        if DEFERRING and not isinstance(layer, Blockwise | OnDemand):
            layers[each] = Listed(layer, [graph.layers[n] for n in graph.dependencies[each]])
    graph = HighLevelGraph(layers, graph.dependencies)
    return GraphArray(graph, name, array.chunks, meta=meta(array.ndim, array.dtype))


def is_shuffled(name: str) -> bool:
    """Whether a layer is a cluster's peer-to-peer rechunk, whose tasks cannot be renamed."""
    return name.startswith("rechunk-p2p")


def same(block: Any, *_: object) -> Any:
    return block


def of_kind(model: Any, array: LazyArray) -> LazyArray:
    """The way back from `cullable`, if `model` is an expression."""
    if isinstance(model, GraphArray):
        return array
    blank = library(model).empty(array.shape, chunks=array.chunks, dtype=array.dtype)
    blank = blank.map_blocks(same, array.name, meta=meta(array.ndim, array.dtype))  # a new name
    links = {key: Alias(key, (array.name, *key[1:])) for key in flatten(blank.__dask_keys__())}
    rebuild, arguments = blank.__dask_postpersist__()
    return rebuild({**array.dask, **links}, *arguments)


def without_aliases(task_of: Lookup, keys: Iterable[Key]) -> Tasks:
    """The tasks that `keys` need. A scheduler would spend as long on an alias as on any other."""
    task_of = cache(task_of)

    def target(key: Key) -> Key:
        task = task_of(key)
        return target(task.target) if isinstance(task, Alias) and task.target != key else key

    def direct(key: Key) -> GraphNode | None:
        task = task_of(target(key)) or task_of(key)
        return None if task is None else rewired(task, key, target)

    return needed(keys, direct)


def ready_to_run(graph: HighLevelGraph, keys: list[Key]) -> Tasks:
    """The tasks of `keys`, fused."""
    tasks = dict(optimize(graph, keys))
    return without_aliases(tasks.get, keys) if DEFERRING else tasks


def placeholder(shape: Index, dtype: np.dtype) -> LazyArray:
    """An array with no history, for xarray to describe in a file, while `describing`."""
    return wrap.empty(shape, chunks=-1, dtype=dtype.newbyteorder("="))


@contextmanager
def describing() -> Iterator[None]:
    """xarray calls `da.store` even if it is to compute nothing, and query planning has none."""
    own, da.store = da.store, store
    try:
        yield
    finally:
        da.store = own


def essence(item: Any) -> object:
    """Of a task or a layer: what decides its results, without its caches. Else `item` itself."""
    if isinstance(item, Task | DataNode):
        return (item.func, item.args, item.kwargs) if isinstance(item, Task) else (item.value,)
    if isinstance(item, Layer | BlockwiseDep):
        state = getattr(item, "layer", getattr(item, "mapping", None))
        own = {k: v for k, v in vars(item).items() if not re.match("_|has_|.*annotations", k)}
        return own if state is None else essence(state)
    return item


class Detaching(np.ndarray):
    """A block whose slices are copies. `map_overlap`'s views would keep whole neighbours alive."""

    def __getitem__(self, key: Any) -> Any:
        return np.array(np.asarray(self)[key])


def detaching(block: np.ndarray) -> np.ndarray:
    """A broadcast block holds little memory, and distributed could not send it as a subclass."""
    return block.view(Detaching) if type(block) is np.ndarray and all(block.strides) else block
