"""Computing: first the statistics, pass by pass, and then the blocks to write or to collect."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import dask
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode

from xwave.chunked import halos
from xwave.chunked.batches import Batch, Call, sweep
from xwave.chunked.graph import Array, LazyArray
from xwave.chunked.layers import Listed, cullable, same
from xwave.chunked.reductions import LINK, Reduction, Table, summaries
from xwave.chunked.tiling import Argument, Tiling
from xwave.kernels import threads
from xwave.kernels.grid import Index, Places, fits_in_block

Item = TypeVar("Item")
Blocks = dict[Index, np.ndarray]

LARGEST_TABLE = 1024  # objects that are kept from pass to pass

compute = dask.compute


class Memory(Protocol):
    """The statistics that are known already, by name."""

    def get(self, name: str, /) -> Blocks | None: ...
    def __setitem__(self, name: str, blocks: Blocks, /) -> None: ...


def _measure(wanted: Sequence[Reduction], batches: Iterable[Batch]) -> list[Blocks]:
    """Summaries are merged where they are made, a link at a time, and the links here."""
    totals: list[dict[Index, object]] = [{} for _ in wanted]
    for batch in batches:
        calls, owners = [], []
        by_owner = itertools.groupby(batch.blocks, lambda b: (b[0], wanted[b[0]].owner(b[1])))
        for (which, index), group in by_owner:
            keys = list(itertools.starmap(batch.key, group))
            for start in range(0, len(keys), LINK):
                calls.append(Call(wanted[which].merge, keys[start : start + LINK]))
                owners.append((which, index))
        for (which, index), summary in zip(owners, batch.run(calls)):
            totals[which][index] = wanted[which].merge(totals[which].get(index), summary)
    return [
        {index: each.finisher(index)(summary) for index, summary in own.items()}
        for each, own in zip(wanted, totals)
    ]


def _with_values(graph: HighLevelGraph, statistic: Reduction, blocks: Blocks) -> HighLevelGraph:
    name = statistic.name
    layer = Listed({(name, *index): DataNode((name, *index), b) for index, b in blocks.items()})
    return HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: set()})


def _reductions(graph: HighLevelGraph, names: Sequence[str]) -> dict[str, Reduction]:
    layers = sorted(graph.cull_layers(names).layers.items())
    return {name: layer for name, layer in layers if isinstance(layer, Reduction)}


def _in_passes(
    graph: HighLevelGraph, names: Sequence[str], everywhere: bool
) -> Iterator[list[Reduction]]:
    """The statistics, each after those that it rests on.

    A table is made where it is needed; but only once, if a statistic needs all of it too. If the
    result is wanted `everywhere`, another table does so as well.
    """
    pending = _reductions(graph, names)
    whole = [r.source for r in pending.values() if everywhere or not isinstance(r, Table)]
    shared = _reductions(graph, whole)
    for name, each in list(pending.items()):
        if isinstance(each, Table) and (name not in shared or each.size > LARGEST_TABLE):
            del pending[name]
    while pending:
        ready = [
            n for n, r in pending.items() if not pending.keys() & _reductions(graph, [r.source])
        ]
        yield [pending.pop(name) for name in ready]


def in_batches(
    arrays: Sequence[LazyArray],
    label: str,
    progress: bool | None,
    memory: Memory | None = None,
    wide_halo: bool = False,
    everywhere: bool = False,
) -> Iterator[Batch]:
    """The blocks of `arrays`, once their statistics are measured and stand in the graph.

    `everywhere` says that they are of the whole image, and not of a corner.
    """
    arrays, memory = list(map(cullable, arrays)), {} if memory is None else memory
    graph, names = graph_of(arrays), [a.name for a in arrays]
    for name, each in _reductions(graph, names).items():
        graph = _with_values(graph, each, known) if (known := memory.get(name)) else graph
    passes = list(_in_passes(graph, names, everywhere))
    count = len(passes) + 1
    for number, wanted in enumerate(passes, 1):
        grids, title = [(r.source, r.grid) for r in wanted], f"pass {number} of {count}, measuring"
        found = _measure(wanted, sweep(graph, grids, title, progress, wide_halo))
        for each, blocks in zip(wanted, found):
            if not isinstance(each, Table):
                memory[each.name] = blocks
            graph = _with_values(graph, each, blocks)
    grids = [(array.name, array.numblocks) for array in arrays]
    yield from sweep(graph, grids, f"pass {count} of {count}, {label}", progress, wide_halo)


def _blocks_of(batches: Iterable[Batch]) -> Iterator[tuple[Index, Any]]:
    for batch in batches:
        found = batch.run([Call(same, [batch.key(*block)]) for block in batch.blocks])
        yield from zip((index for _, index in batch.blocks), found)


def statistics(array: LazyArray) -> np.ndarray:
    """The values of a small array, measured pass by pass."""
    out, places = np.empty(array.shape, array.dtype), Places(array.chunks)
    for index, block in _blocks_of(in_batches([array], "finishing", None)):
        out[places[index]] = block
    return out


def collect(
    function: Callable[..., Item],
    arguments: Sequence[Argument],
    tiling: Tiling,
    depth: int,
    label: str,
    progress: bool | None,
) -> list[Item]:
    """Whatever `function(window, *blocks)` returns for each block, in no set order."""
    if not halos.any_lazy(arguments):
        return halos.each_tile(function, arguments, tiling)
    blocks = summaries(function, arguments, tiling)
    wide = not fits_in_block(tiling.chunks, len(tiling.modes), depth, growth=2)
    batches = in_batches([blocks], label, progress, wide_halo=wide, everywhere=True)
    return [item for _, item in _blocks_of(batches)]


def graph_of(arrays: Sequence[LazyArray]) -> HighLevelGraph:
    return HighLevelGraph.merge(*(cullable(array).dask for array in arrays))


def computed_unless(stale: Callable[[], bool], *arrays: Array) -> tuple[np.ndarray, ...]:
    """Their values. On local threads, the work stops before its next task once it is `stale`."""

    def check(*_: object) -> None:
        if stale():
            raise InterruptedError("the result is no longer wanted")

    # dask would keep threads for each thread that calls it, and each of those keeps memory.
    return dask.compute(*arrays, pool=threads.pool(), callbacks=[(None, None, check, None, None)])
