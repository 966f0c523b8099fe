"""Small results of a whole array: statistics, and a summary of each block."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import dask.array as da
import numpy as np
from dask.task_spec import Alias, Task, TaskRef
from dask.typing import Key

from xwave.chunked import halos
from xwave.chunked.exchange import exchanged
from xwave.chunked.graph import (
    Array,
    Chunks,
    Index,
    LateTasks,
    from_tasks,
    is_lazy,
    meta,
    name_for,
    tiles,
)
from xwave.chunked.passes import KEPT, for_own_pass
from xwave.chunked.reading import read_by_windows
from xwave.chunked.tiling import Argument, Tiling, array_of, replaced

# Summaries are merged in a chain of links this long. Dask follows a chain in order, row by row; a
# tree it visits in patches, whose neighbours all wait in memory.
LINK = 16

Summary = TypeVar("Summary")


def summaries(
    function: Callable[..., Any], arguments: Sequence[Argument], tiling: Tiling
) -> da.Array:
    """An array whose blocks are whatever `function(window, *blocks)` returns, in its own pass."""
    arguments = halos.with_statistics_kept(arguments)
    if (direct := read_by_windows(function, arguments, tiling, object)) is not None:
        return direct
    arrays = [array_of(each) for each in arguments if each is not None]
    owner = name_for(function, [a.name for a in arrays if is_lazy(a)])
    own = [
        None if each is None else replaced(each, for_own_pass(array_of(each), owner))
        for each in arguments
    ]
    return exchanged(function, own, tiling, object)


@dataclass(frozen=True, eq=False)
class Reduction(LateTasks, Generic[Summary]):
    """The tasks that merge summaries into a statistic."""

    name: str
    chunks: Chunks
    source: str  # the name of the summaries
    grid: Index  # of their blocks, of which the first `batch` axes are not merged
    batch: int
    merge: Callable[..., Summary]
    finish: Callable[[Summary], np.ndarray]

    def finished(self, batch: Index, summary: Summary) -> np.ndarray:
        """The statistic's block, from all the summaries of its batch elements."""
        shape = [sizes[i] for sizes, i in zip(self.chunks, (*batch, *[0] * len(self.chunks)))]
        return np.asarray(self.finish(summary), np.float64).reshape(shape)

    def tasks(self) -> dict[Key, Task]:
        tasks, bare = [], replace(self)  # with no tasks of its own
        for batch in np.ndindex(self.grid[: self.batch]):
            blocks = np.ndindex(self.grid[self.batch :])
            before: list[TaskRef | Alias] = []
            for link in range(-(-math.prod(self.grid[self.batch :]) // LINK)):
                refs = [TaskRef((self.source, *batch, *i)) for i in itertools.islice(blocks, LINK)]
                tasks.append(Task((f"merge-{self.name}", *batch, link), self.merge, *before, *refs))
                before = [tasks[-1].ref()]
            key = (self.name, *batch, *[0] * (len(self.grid) - self.batch))
            tasks.append(Task(key, bare.finished, batch, *before))
        return {task.key: task for task in tasks}


def reduce_windows(
    summarise: Callable[..., Summary],
    merge: Callable[..., Summary],
    finish: Callable[[Summary], np.ndarray],
    arguments: Sequence[Argument],
    modes: Sequence[str],
    depth: int,
    size: int,
    lead: int = 0,
) -> Array:
    """`size` numbers for each batch element, shaped (*batch, 1, ..., size) to broadcast.

    `summarise(window, *blocks)` describes a block's core, `merge(*summaries)` joins blocks of the
    same batch elements, and `finish(summary)` gives their numbers.
    """
    tiling = halos.with_halo(arguments, modes, depth, lead)
    chunks = (*tiling.chunks[: tiling.batch], *[(1,)] * (len(modes) - 1), (size,))
    if not halos.any_lazy(arguments):
        found = iter(halos.each_tile(summarise, arguments, tiling))
        each = math.prod(map(len, tiling.chunks[tiling.batch :]))
        out = np.empty([sum(sizes) for sizes in chunks])
        for _, place in tiles(chunks):
            out[place] = np.reshape(finish(merge(*itertools.islice(found, each))), out[place].shape)
        return out
    blocks = summaries(summarise, arguments, tiling)
    name = KEPT + name_for(finish, merge, blocks.name)
    tasks = Reduction(name, chunks, blocks.name, blocks.numblocks, tiling.batch, merge, finish)
    return from_tasks(name, tasks, chunks, np.float64, [blocks])


def total(*summaries: np.ndarray) -> np.ndarray:
    """The `merge` of summaries that are sums."""
    return np.sum(summaries, axis=0)


def map_statistic(
    function: Callable[[np.ndarray], np.ndarray], statistic: Array, size: int
) -> Array:
    """`size` other numbers for each batch element, from those along a statistic's last axis."""
    if not is_lazy(statistic):
        return function(statistic)
    chunks = (*statistic.chunks[:-1], (size,))
    return statistic.rechunk({-1: -1}).map_blocks(
        function, chunks=chunks, meta=meta(len(chunks), float)
    )
