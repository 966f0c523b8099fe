"""Computing: first the statistics, pass by pass, and then the blocks to write or to collect."""

import io
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import cloudpickle
import dask
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode
from dask.typing import Key

from xwave.chunked import halos
from xwave.chunked.batches import Call, batches, execute, progress_bar
from xwave.chunked.graph import Index, LazyArray, Place, Places, plain, upstream
from xwave.chunked.passes import KEPT
from xwave.chunked.reductions import LINK, Reduction, summaries
from xwave.chunked.tiling import Argument

Item = TypeVar("Item")
Blocks = dict[Index, np.ndarray]

compute = dask.compute


class Memory(Protocol):
    """The statistics that are known already, by name."""

    def get(self, name: str, /) -> Blocks | None: ...
    def __setitem__(self, name: str, blocks: Blocks, /) -> None: ...


Watcher = Callable[[Reduction[object], np.ndarray], None]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Have it told of each statistic as it becomes known, with a row for each batch element."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def _same(block: Item) -> Item:
    return block


def _measure(
    graph: HighLevelGraph, wanted: Sequence[Reduction], tick: Callable[[int], object], wide: bool
) -> list[Blocks]:
    """Summaries are merged where they are made, a link at a time, and the links here."""
    totals: list[dict[Index, object]] = [{} for _ in wanted]
    for batch in batches(graph, [(each.source, each.grid) for each in wanted], wide):
        calls: list[Call] = []
        owners: list[tuple[int, Index]] = []
        for (which, lead), group in itertools.groupby(
            batch, lambda b: (b[0], b[1][: wanted[b[0]].batch])
        ):
            keys = [(wanted[which].source, *index) for _, index in group]
            calls += [
                Call(wanted[which].merge, keys[i : i + LINK]) for i in range(0, len(keys), LINK)
            ]
            owners += [(which, lead)] * (len(calls) - len(owners))
        for (which, lead), summary in zip(owners, execute(calls, graph, tick)):
            before = [totals[which][lead]] if lead in totals[which] else []
            totals[which][lead] = wanted[which].merge(*before, summary)
    return [
        {
            (*lead, *[0] * (len(each.grid) - each.batch)): each.finished(lead, s)
            for lead, s in own.items()
        }
        for each, own in zip(wanted, totals)
    ]


def _with_values(graph: HighLevelGraph, statistic: Reduction, blocks: Blocks) -> HighLevelGraph:
    name = statistic.name
    if watcher := _watcher.get():
        watcher(statistic, np.concatenate([b.reshape(-1, b.shape[-1]) for b in blocks.values()]))
    layer: dict[Key, DataNode] = {
        (name, *index): DataNode((name, *index), block) for index, block in blocks.items()
    }
    return HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: set()})


def _reductions(graph: HighLevelGraph, names: Sequence[str]) -> dict[str, Reduction]:
    layers = upstream(graph, names).layers
    found = {
        n: getattr(layer, "mapping", None) for n, layer in layers.items() if n.startswith(KEPT)
    }
    return {name: each for name, each in sorted(found.items()) if isinstance(each, Reduction)}


def _settled(
    arrays: Sequence[LazyArray],
    label: str,
    progress: bool | None,
    memory: Memory,
    wide: bool = False,
) -> tuple[HighLevelGraph, str]:
    """The arrays' graph with values in place of its statistics, and the last pass's label.

    Work with a `wide` halo has little memory to spare, so its passes go in small patches too.
    """
    graph, names = HighLevelGraph.merge(*(a.dask for a in arrays)), [a.name for a in arrays]
    for name, each in _reductions(graph, names).items():
        graph = _with_values(graph, each, known) if (known := memory.get(name)) else graph
    passes: list[list[Reduction]] = []
    pending = _reductions(graph, names)
    while pending:
        passes.append(
            [r for r in pending.values() if not {*_reductions(graph, [r.source])} & {*pending}]
        )
        pending = {name: r for name, r in pending.items() if all(r is not p for p in passes[-1])}
    for number, wanted in enumerate(passes, 1):
        count = sum(math.prod(each.grid) for each in wanted)
        with progress_bar(f"pass {number} of {len(passes) + 1}, measuring", count, progress) as bar:
            found = _measure(graph, wanted, bar.update, wide)
        for each, blocks in zip(wanted, found):
            memory[each.name] = blocks
            graph = _with_values(graph, each, blocks)
    return graph, f"pass {len(passes) + 1} of {len(passes) + 1}, {label}"


def statistics(array: LazyArray) -> np.ndarray:
    """The values of a statistic, measured pass by pass."""
    graph, _ = _settled([array], "", None, {})
    return LazyArray(graph, array.name, array.chunks, dtype=array.dtype).compute()


class Sink(NamedTuple):
    """An array to write. `write` and `check` run where the tasks do."""

    array: LazyArray
    write: Callable[[Place, np.ndarray], int | None]
    # Whether a block is whole on the disk, given what `write` returned, if it has just run.
    check: Callable[[Place, int | None], bool]
    present: Callable[[Index], bool] | None = None  # whether an earlier run left a block


def _each(checks: Sequence[Callable[[], bool]]) -> list[bool]:
    return [check() for check in checks]


def _verdicts(checks: Sequence[Callable[[], bool]]) -> list[bool]:
    calls = [Call(partial(_each, checks[i : i + LINK])) for i in range(0, len(checks), LINK)]
    return [verdict for group in execute(calls, None, _same) for verdict in group]


def store(sinks: Sequence[Sink], progress: bool | None, memory: Memory | None = None) -> None:
    """Write each block that is not there yet, and check it."""
    if not sinks:
        return
    arrays = [plain(sink.array) for sink in sinks]
    graph, label = _settled(arrays, "writing", progress, {} if memory is None else memory)
    places = [Places(array.chunks) for array in arrays]
    with progress_bar(label, sum(array.npartitions for array in arrays), progress) as bar:
        for batch in batches(graph, [(array.name, array.numblocks) for array in arrays]):
            found = [(w, i) for w, i in batch if (present := sinks[w].present) and present(i)]
            checks = [partial(sinks[w].check, places[w][i], None) for w, i in found]
            done = set(itertools.compress(found, _verdicts(checks)))
            bar.update(len(done))
            todo = [block for block in batch if block not in done]
            calls = [
                Call(partial(sinks[w].write, places[w][i]), [(arrays[w].name, *i)]) for w, i in todo
            ]
            written = zip(todo, execute(calls, graph, bar.update))
            if broken := _verdicts(
                [partial(sinks[w].check, places[w][i], r) for (w, i), r in written]
            ).count(False):
                raise OSError(
                    f"{broken} chunks do not hold what was written to them: "
                    "is the disk full, or unseen by a worker?"
                )


def collect(
    function: Callable[..., Item],
    arguments: Sequence[Argument],
    modes: Sequence[str],
    depth: int,
    label: str,
    progress: bool | None,
) -> list[Item]:
    """Whatever `function(window, *blocks)` returns for each block, in no set order."""
    tiling = halos.with_halo(arguments, modes, depth)
    if not halos.any_lazy(arguments):
        return halos.each_tile(function, arguments, tiling)
    blocks, found = summaries(function, arguments, tiling), []
    wide = not halos.fits_in_block(tiling.chunks, len(modes), depth, growth=2)
    graph, label = _settled([blocks], label, progress, {}, wide)
    with progress_bar(label, blocks.npartitions, progress) as bar:
        for batch in batches(graph, [(blocks.name, blocks.numblocks)], wide):
            found += execute(
                [Call(_same, [(blocks.name, *i)]) for _, i in batch], graph, bar.update
            )
    return found


def walk_graphs(arrays: Sequence[LazyArray], visit: Callable[[object, bool], bool]) -> bool:
    """Show `visit` every object that the tasks of `arrays` hold, such as the files they read.

    It is also told whether those tasks have no input, and says whether to look inside the object.
    The result is False if some such task could not be looked through.
    """

    class Walker(cloudpickle.Pickler):
        at_root = False

        def persistent_id(self, item: object) -> int | None:
            return None if visit(item, self.at_root) else 0

    graph, complete = HighLevelGraph.merge(*(plain(array).dask for array in arrays)), True
    for name, layer in graph.layers.items():
        walker = Walker(io.BytesIO())
        walker.at_root = not graph.dependencies[name]
        try:
            walker.dump(layer)
        except Exception:  # a user's task may hold what cannot be pickled, such as a lock
            complete = complete and not walker.at_root
    return complete
