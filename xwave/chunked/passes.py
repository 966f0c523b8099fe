"""Statistics of a whole array, and how they feed a second pass without pinning it in memory."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from xwave.chunked import halos
from xwave.chunked.exchange import lazy_windows
from xwave.chunked.graph import Array, Chunks, Index, build, is_lazy, label_of, tiles
from xwave.chunked.plans import plan

FAN_IN = 16
_KEPT = "kept-"  # marks the results that later passes use without computing them again


def _merge_task(merge: Callable[..., Any], name: str, grid: Index, index: Index) -> tuple[Any, ...]:
    group = range(index[-1] * FAN_IN, min((index[-1] + 1) * FAN_IN, math.prod(grid)))
    places = (map(int, np.unravel_index(i, grid)) for i in group)
    return (merge, *(TaskRef((name, *index[:-1], *place)) for place in places))


def _finish_task(
    finish: Callable[..., Any], name: str, chunks: Chunks, ndim: int, index: Index
) -> tuple[Any, ...]:
    shape = tuple(sizes[i] for sizes, i in zip(chunks, index))
    return partial(_finish, finish, shape), TaskRef((name, *index[:-ndim], 0))


def _finish(finish: Callable[..., Any], shape: Index, summary: Any) -> np.ndarray:
    return np.asarray(finish(summary), np.float64).reshape(shape)


def reduce_windows(
    summarise: Callable[..., Any],
    merge: Callable[..., Any],
    finish: Callable[[Any], np.ndarray],
    arrays: Sequence[Array],
    modes: Sequence[str],
    depth: int,
    size: int,
    lead: int = 0,
) -> Array:
    """`size` numbers for each batch element, shaped (*batch, 1, ..., size) to broadcast.

    `summarise(window, *blocks)` describes a block's core, `merge(*summaries)` joins blocks of the
    same batch elements, and `finish(summary)` gives their numbers.
    """
    ndim = len(modes)
    chunks = halos.chunks_of(arrays, ndim, depth, lead)
    spans = plan(chunks, modes, depth)
    batch = chunks[:-ndim]
    result = (*batch, *[(1,)] * (ndim - 1), (size,))
    if not halos.any_lazy(arrays):
        summaries = halos.each_tile(summarise, arrays, spans, chunks)
        each = math.prod(map(len, spans))
        out = np.empty([sum(sizes) for sizes in result])
        for i, (_, place) in enumerate(tiles(result)):
            out[place] = _finish(
                finish, out[place].shape, merge(*summaries[i * each : (i + 1) * each])
            )
        return out
    level = lazy_windows(summarise, arrays, spans, chunks, object)
    grid = level.numblocks[-ndim:]
    while grid != (1,):
        groups = -(-math.prod(grid) // FAN_IN)
        make = partial(_merge_task, merge, level.name, grid)
        level, grid = build("merge", make, (*batch, (1,) * groups), object, [level]), (groups,)
    last = partial(_finish_task, finish, level.name, result, ndim)
    return build(_KEPT + label_of(finish), last, result, np.float64, [level])


def total(*summaries: np.ndarray) -> np.ndarray:
    """The `merge` of summaries that are sums."""
    return np.sum(summaries, axis=0)


def _boxed(value: Any) -> np.ndarray:
    box = np.empty(1, object)
    box[0] = value
    return box


def _box_task(name: str, grid: Index, index: Index) -> tuple[Any, ...]:
    return _boxed, TaskRef((name, *map(int, np.unravel_index(index[0], grid))))


def list_windows(
    function: Callable[..., Any], arrays: Sequence[Array], modes: Sequence[str], depth: int
) -> Array:
    """A vector of whatever `function(window, *blocks)` returns for each block."""
    chunks = halos.chunks_of(arrays, len(modes), depth)
    spans = plan(chunks, modes, depth)
    if not halos.any_lazy(arrays):
        return np.concatenate(
            [_boxed(each) for each in halos.each_tile(function, arrays, spans, chunks)]
        )
    found = lazy_windows(function, arrays, spans, chunks, object)
    return build(
        "list",
        partial(_box_task, found.name, found.numblocks),
        ((1,) * found.npartitions,),
        object,
        [found],
    )


def _first(value: Any, *_: Any) -> Any:
    return value


class Rerun(Mapping[Any, Any]):
    """The tasks of `arrays` under new names, the first of them waiting for `gate`.

    `dask.graph_manipulation.bind` has this job, but leaves the references inside `Task` objects
    as they were, so that any sliced or rechunked input would stay pinned after all.
    """

    def __init__(self, name: str, arrays: Sequence[Array], gate: Any) -> None:
        self.name, self.arrays, self.gate = name, arrays, gate

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.tasks,)

    @cached_property
    def tasks(self) -> dict[Any, Any]:
        graph = HighLevelGraph.merge(*(array.__dask_graph__() for array in self.arrays))
        outputs = list(flatten([array.__dask_keys__() for array in self.arrays]))
        kept = {
            key for name in graph.layers if name.startswith(_KEPT) for key in graph.layers[name]
        }
        with dask.config.set({"optimization.fuse.active": None}):
            everything = da.optimize(graph, [*outputs, *kept])
        old, pending = {}, list(outputs)
        while pending:
            if (key := pending.pop()) in everything and key not in old and key not in kept:
                old[key] = everything[key]
                pending.extend(getattr(old[key], "dependencies", ()))
        # Blocks that are kept, or that a cluster holds, are only waited for.
        old |= {key: TaskRef(key) for key in outputs if key not in old}
        new = {key: _renamed(key, self.name) for key in old}
        tasks = {}
        for key, node in old.items():
            inner = {d: new[d] for d in getattr(node, "dependencies", ()) if d in new and d != key}
            if inner:
                tasks[new[key]] = node.substitute(inner, key=new[key])
            else:
                node = node if hasattr(node, "key") else DataNode(None, node)
                tasks[new[key]] = Task(new[key], _first, node, TaskRef(self.gate))
        return tasks

    def __len__(self) -> int:
        return len(self.tasks)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tasks)

    def __getitem__(self, key: Any) -> Any:
        return self.tasks[key]


def _renamed(key: Any, suffix: str) -> Any:
    return (f"{key[0]}-{suffix}", *key[1:]) if isinstance(key, tuple) else f"{key}-{suffix}"


def _gate_task(keys: Sequence[Any], index: Index) -> tuple[Any, ...]:
    return (_first, None, *map(TaskRef, keys))


def _alias_task(name: str, index: Index) -> tuple[Any, ...]:
    return _first, TaskRef((name, *index))


def keep(array: Array) -> Array:
    """Mark a small result of a whole pass as a statistic."""
    if not is_lazy(array):
        return array
    return build(
        f"{_KEPT}array", partial(_alias_task, array.name), array.chunks, array.dtype, [array]
    )


def again(arrays: Sequence[Array], after: Sequence[Array]) -> list[Array]:
    """`arrays`, to be computed anew once the statistics `after` are known.

    Sharing the first pass's blocks would keep every one of them in memory until then.
    """
    lazy = [array for array in arrays if is_lazy(array)]
    after = [statistic for statistic in after if is_lazy(statistic)]
    if not lazy or not after:
        return list(arrays)
    keys = list(flatten([statistic.__dask_keys__() for statistic in after]))
    gate = build(f"{_KEPT}gate", partial(_gate_task, keys), ((1,),), object, after)
    token = tokenize([array.name for array in lazy], gate.name)
    tasks = Rerun(token, lazy, (gate.name, 0))
    graph = HighLevelGraph.from_collections(f"again-{token}", tasks, dependencies=[gate, *lazy])
    holder = da.Array(graph, f"again-{token}", ((1,),), dtype=object)
    return [
        build("again", partial(_alias_task, _renamed(a.name, token)), a.chunks, a.dtype, [holder])
        if is_lazy(a)
        else a
        for a in arrays
    ]
