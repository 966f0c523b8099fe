"""How the statistics of a whole array feed a second pass, without pinning it in memory."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import dask
import dask.array as da
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from xwave.chunked.graph import Array, Index, build, in_step, is_lazy

# Blocks are merged, and read anew, in a chain of links this long. Dask follows a chain in order,
# row by row; a tree it visits in patches, whose rims all wait in memory.
LINK = 16
KEPT = "kept-"  # marks the results that later passes use without computing them again
_GATE = f"{KEPT}gate"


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
        outputs = in_step([list(flatten(array.__dask_keys__())) for array in self.arrays])
        kept = {key for name in graph.layers if name.startswith(KEPT) for key in graph.layers[name]}
        with dask.config.set({"optimization.fuse.active": None}):
            everything = da.optimize(graph, [*outputs, *kept])
        # Literals, such as the file to read, stay shared: it is the reads that must wait.
        kept |= {key for key, node in everything.items() if isinstance(node, DataNode)}
        old, links = {}, {}
        for count, output in enumerate(outputs):
            pending, link = [output], count // (LINK * len(self.arrays))
            while pending:
                key = pending.pop()
                if key in everything and not (key in old or key in kept or _is_gate(key)):
                    old[key], links[key] = everything[key], link
                    pending.extend(getattr(old[key], "dependencies", ()))
            if output not in old:  # a block that is kept, or that a cluster holds, only waits
                old[output], links[output] = TaskRef(output), link
        new = {key: _renamed(key, self.name) for key in old}
        gates = [self.gate, *((f"{_GATE}-{self.name}", i) for i in range(max(links.values())))]
        tasks = {b: Task(b, _first, TaskRef(a)) for a, b in itertools.pairwise(gates)}
        for key, node in old.items():
            gate, needs = gates[links[key]], getattr(node, "dependencies", ())
            inner = {d: new.get(d, gate) for d in needs if (d in new and d != key) or _is_gate(d)}
            if inner:
                tasks[new[key]] = node.substitute(inner, key=new[key])
            else:
                node = node if hasattr(node, "key") else DataNode(None, node)
                tasks[new[key]] = Task(new[key], _first, node, TaskRef(gate))
        return tasks

    def __len__(self) -> int:
        return len(self.tasks)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tasks)

    def __getitem__(self, key: Any) -> Any:
        return self.tasks[key]


def _is_gate(key: Any) -> bool:
    # The whole name, since that of a task fused with a gate starts alike.
    return isinstance(key, tuple) and bool(re.fullmatch(f"{_GATE}-[0-9a-f]{{32}}", key[0]))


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
        f"{KEPT}array", partial(_alias_task, array.name), array.chunks, array.dtype, [array]
    )


def again(arrays: Sequence[Array], after: Sequence[Array] = ()) -> list[Array]:
    """`arrays`, to be computed anew once the statistics `after`, and all of their own, are known.

    Sharing the first pass's blocks would keep every one of them in memory until then; and an array
    that waited for fewer statistics than the others would run ahead of them, to the same effect.
    """
    lazy = [array for array in arrays if is_lazy(array)]
    after = [statistic for statistic in after if is_lazy(statistic)]
    gates = {frozenset(n for n in array.dask.layers if n.startswith(_GATE)) for array in lazy}
    if not lazy or (not after and len(gates) == 1):
        return list(arrays)
    keys = list(flatten([statistic.__dask_keys__() for statistic in after]))
    keys += [(name, 0) for name in sorted(frozenset().union(*gates))]
    gate = build(_GATE, partial(_gate_task, keys), ((1,),), object, [*after, *lazy])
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
