"""Ordinary dask calls, made for one patch of the grid at a time, and only if it is wanted.

dask builds every task of an overlap, a stack or a rechunk before it culls any. On a patch that is
quick, however large the mosaic.
"""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
from dask.task_spec import Alias
from dask.typing import Key
from numpy.typing import DTypeLike

from xwave.chunked.graph import LazyArray, fingerprint, library, meta
from xwave.chunked.layers import (
    Blocks,
    GraphArray,
    Listed,
    Tasks,
    can_defer,
    cullable,
    without_aliases,
)
from xwave.kernels.grid import Chunks, Layout, lengths, patch_shape
from xwave.kernels.window import Range

PATCH = 64  # blocks

Patch = Sequence[range]  # along each axis, the numbers of some blocks


class StandIn:
    """A lazy array, without its graph."""

    def __init__(self, array: LazyArray) -> None:
        self.name, self.chunks, self.dtype = array.name, array.chunks, array.dtype
        self._starts = [[0, *itertools.accumulate(sizes)] for sizes in array.chunks]

    def part_under(self, layouts: Sequence[Layout]) -> tuple[LazyArray, list[Layout]]:
        """An array of just the blocks that the ranges touch, and the same ranges in that array."""
        numbers, moved = zip(*map(_touched, self._starts, layouts))
        name = f"patch-{fingerprint(self.name, repr(numbers))}"
        places = zip(np.ndindex(*map(len, numbers)), itertools.product(*numbers))
        links = {(name, *ours): Alias((name, *ours), (self.name, *at)) for ours, at in places}
        chunks = [tuple(sizes[i] for i in own) for sizes, own in zip(self.chunks, numbers)]
        return GraphArray(links, name, chunks, meta=meta(len(chunks), self.dtype)), list(moved)


def _touched(starts: Sequence[int], layout: Layout) -> tuple[list[int], Layout]:
    def block_at(position: int) -> int:
        return bisect.bisect_right(starts, position) - 1

    ranges = list(itertools.chain(*layout))
    numbers = sorted(
        {i for low, high in ranges for i in range(block_at(low), block_at(high - 1) + 1)}
    )
    new_starts = itertools.accumulate((starts[i + 1] - starts[i] for i in numbers), initial=0)
    shifts = {i: new - starts[i] for i, new in zip(numbers, new_starts)}

    def moved(low: int, high: int) -> Range:
        return low + shifts[block_at(low)], high + shifts[block_at(low)]

    return numbers, [[moved(*each) for each in block] for block in layout]


Source = LazyArray | StandIn
Work = Callable[..., LazyArray]  # from a patch and the sources, to the array of that patch


def _joined(ranges: Iterable[Range]) -> list[Range]:
    joined: list[Range] = []
    for low, high in ranges:
        start = joined.pop()[0] if joined and joined[-1][1] == low else low
        joined.append((start, high))
    return joined


def laid_out(source: Source, layouts: Sequence[Layout]) -> LazyArray:
    """The array whose blocks are these ranges of `source`."""
    array, layouts = (
        source.part_under(layouts) if isinstance(source, StandIn) else (source, layouts)
    )
    for axis, layout in enumerate(layouts):
        before = [slice(None)] * axis
        parts = [array[(*before, slice(*each))] for each in _joined(itertools.chain(*layout))]
        array = parts[0] if len(parts) == 1 else library(array).concatenate(parts, axis)
        if array.chunks[axis] != lengths(layout):
            array = array.rechunk({axis: lengths(layout)}, method="tasks")
    return array


class _Patches(Blocks):
    """Patches are fixed, so a block's tasks are the same whatever is asked for beside it."""

    def __init__(self, name: str, chunks: Chunks, work: Work, sources: Sequence[LazyArray]) -> None:
        super().__init__(name, chunks)
        self.work, self.sources = work, [StandIn(source) for source in sources]
        self.shape = patch_shape(tuple(map(len, chunks)), PATCH)

    def tasks(self, keys: Collection[Key]) -> Tasks:
        by_corner = defaultdict(list)
        for index in self.wanted(keys):
            by_corner[tuple(i - i % n for i, n in zip(index, self.shape))].append(index)
        tasks: Tasks = {}
        for corner, indices in by_corner.items():
            ends = zip(corner, self.shape, self.chunks)
            made = self.work([range(i, min(i + n, len(c))) for i, n, c in ends], *self.sources)
            answers: dict[Key, Key] = {
                (self.name, *index): (made.name, *(i - first for i, first in zip(index, corner)))
                for index in indices
            }
            links = {key: Alias(key, answer) for key, answer in answers.items()}
            tasks |= without_aliases(Listed({**made.dask, **links}).task_of, answers)
        return tasks


def by_patch(
    work: Work, sources: Sequence[LazyArray], name: str, chunks: Chunks, dtype: DTypeLike
) -> LazyArray:
    """The array of which `work(patch, *sources)` gives any patch. It reads by `laid_out`."""
    if not can_defer(*sources):
        return work([range(len(sizes)) for sizes in chunks], *sources)
    return _Patches(name, chunks, work, sources).array(dtype, list(map(cullable, sources)))
