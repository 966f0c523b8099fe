"""Small results of a whole array: statistics, and a summary of each block."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from xwave.chunked import halos, layers
from xwave.chunked.exchange import exchanged
from xwave.chunked.graph import Array, LazyArray, is_lazy, library, meta, name_for
from xwave.chunked.passes import KEPT, copied
from xwave.chunked.tiling import Argument, Tiling
from xwave.kernels.empty import Skipping, core_is_gaps
from xwave.kernels.grid import Chunks, Index, tiles
from xwave.kernels.window import Window

# Summaries are merged in a chain of links this long. Dask follows a chain in order, row by row; a
# tree it visits in patches, whose neighbours all wait in memory.
LINK = 16
TABLE = KEPT + "table-"  # starts the name of one

Summary = TypeVar("Summary")


def summaries(
    function: Callable[..., Any], arguments: Sequence[Argument], tiling: Tiling
) -> LazyArray:
    """An array whose blocks are whatever `function(window, *blocks)` returns."""
    return exchanged(function, halos.with_statistics_kept(arguments), tiling, object)


def _finished(
    finish: Callable[[Summary], np.ndarray], shape: Sequence[int], summary: Summary
) -> np.ndarray:
    return np.asarray(finish(summary), np.float64).reshape(shape)


class Reduction(layers.Blocks, Generic[Summary]):
    """The tasks that merge summaries into a statistic. The first `batch` axes are not merged."""

    def __init__(
        self,
        blocks: LazyArray,
        batch: int,
        merge: Callable[..., Summary],
        finish: Callable[[Summary], np.ndarray],
        chunks: Chunks,
    ) -> None:
        super().__init__(KEPT + name_for(finish, merge, blocks.name), chunks)
        self.source, self.grid, self.batch = blocks.name, blocks.numblocks, batch
        self.merge, self.finish = merge, finish

    def owner(self, index: Index) -> Index:
        """The block of the statistic that this block's summary goes into."""
        return (*index[: self.batch], *[0] * (len(index) - self.batch))

    def finisher(self, index: Index) -> Callable[[Summary], np.ndarray]:
        """What makes the statistic's block `index` of all its summaries, merged."""
        return partial(_finished, self.finish, [sizes[i] for sizes, i in zip(self.chunks, index)])

    def tasks(self, keys: Collection[Key]) -> layers.Tasks:
        tasks = []
        for index in self.wanted(keys):
            batch, blocks = index[: self.batch], np.ndindex(self.grid[self.batch :])
            before: list[Any] = []
            for link in range(-(-math.prod(self.grid[self.batch :]) // LINK)):
                refs = [TaskRef((self.source, *batch, *i)) for i in itertools.islice(blocks, LINK)]
                tasks.append(Task((f"merge-{self.name}", *batch, link), self.merge, *before, *refs))
                before = [tasks[-1].ref()]
            tasks.append(Task((self.name, *index), self.finisher(index), *before))
        return {task.key: task for task in tasks}


class Table(Reduction[np.ndarray]):
    """Blocks of objects, each of them one summary. So a corner needs only those under it."""

    def __init__(self, blocks: LazyArray, chunks: Chunks) -> None:
        super().__init__(blocks, blocks.ndim, partial(_merge_present, layers.same), np.copy, chunks)
        self.name, self.size = TABLE + self.name, math.prod(map(sum, chunks))

    def finisher(self, index: Index) -> Callable[[np.ndarray], np.ndarray]:
        return layers.same


def _adds_nothing(window: Window, block: np.ndarray, *_: object) -> bool:
    """The first block always counts, so that even an array of gaps has a summary."""
    later = any(span.start for span in window)
    return later and block.dtype != object and core_is_gaps(window, block)


def _merge_present(merge: Callable[..., Any], *summaries: object) -> Any:
    present = [summary for summary in summaries if summary is not None]
    return merge(*present) if present else None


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
    same batch elements, and `finish(summary)` gives their numbers. Gaps in the first argument
    must add nothing.
    """
    tiling = halos.with_halo(arguments, modes, depth, lead)
    summarise, merge = Skipping(summarise, _adds_nothing, None), partial(_merge_present, merge)
    chunks = (*tiling.chunks[: tiling.batch], *[(1,)] * (len(modes) - 1), (size,))
    if not halos.any_lazy(arguments):
        found = iter(halos.each_tile(summarise, arguments, tiling))
        each = math.prod(map(len, tiling.chunks[tiling.batch :]))
        out = np.empty([sum(sizes) for sizes in chunks])
        for _, place in tiles(chunks):
            out[place] = np.reshape(finish(merge(*itertools.islice(found, each))), out[place].shape)
        return out
    blocks = summaries(summarise, arguments, tiling)
    own = copied(blocks, blocks.name)
    statistic = Reduction(own, tiling.batch, merge, finish, chunks).array(np.float64, [own])
    return layers.of_kind(blocks, statistic)


def tabulate(
    function: Callable[..., np.ndarray],
    arguments: Sequence[Argument],
    tiling: Tiling,
    chunks: Chunks,
) -> Array:
    """The array of objects, in `chunks`, that has `function(window, *blocks)` for each block."""
    if halos.any_lazy(arguments):
        blocks = summaries(function, arguments, tiling)
        own = copied(blocks, blocks.name)
        return layers.of_kind(blocks, Table(own, chunks).array(object, [own]))
    out = np.empty([sum(sizes) for sizes in chunks], object)
    for (_, place), block in zip(tiles(chunks), halos.each_tile(function, arguments, tiling)):
        out[place] = block
    return out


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


def side_by_side(statistics: Sequence[Array]) -> Array:
    """Joined along their last axis."""
    lazy = any(map(is_lazy, statistics))
    return (library(*statistics) if lazy else np).concatenate(list(statistics), axis=-1)


def by_element(statistic: Array, ndim: int) -> Array:
    """Shaped (*batch, size), without the other axes of length 1."""
    index: Any = (..., *[0] * (ndim - 1), slice(None))
    return statistic[index]
