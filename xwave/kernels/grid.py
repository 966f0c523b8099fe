"""The arithmetic of a grid of chunks."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from xwave.kernels.window import Range

Chunks = tuple[tuple[int, ...], ...]
Index = tuple[int, ...]
Place = tuple[slice, ...]  # with a start, a stop and no step
Layout = Sequence[Sequence[Range]]  # along one axis: for each block, the ranges to lay end to end

SMALL_WINDOW = 2**17  # samples: below this, tasks cost more than arithmetic


def edges(sizes: Sequence[int]) -> list[Range]:
    """The start and stop of each chunk along an axis."""
    return list(itertools.pairwise([0, *itertools.accumulate(sizes)]))


def tiles(chunks: Chunks) -> Iterable[tuple[Index, Place]]:
    """Each block's index, and its place in the array."""
    places = itertools.product(*([slice(*e) for e in edges(sizes)] for sizes in chunks))
    return zip(np.ndindex(*map(len, chunks)), places)


class Places:
    """The place of a block, by its index."""

    def __init__(self, chunks: Chunks) -> None:
        self._starts = [np.cumsum([0, *sizes]) for sizes in chunks]

    def __getitem__(self, index: Index) -> Place:
        return tuple(slice(int(at[i]), int(at[i + 1])) for at, i in zip(self._starts, index))


def regular(size: int, chunk: int) -> tuple[int, ...]:
    return (chunk,) * (size // chunk) + (size % chunk,) * bool(size % chunk)


def by_key(keys: np.ndarray) -> list[np.ndarray]:
    """The numbers of the rows that have each key, which is one number or several; in order."""
    keys = keys if keys.ndim == 2 else keys[:, None]
    order = np.lexsort(keys.T)
    return np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1)


def own_blocks(sizes: Sequence[int]) -> Layout:
    return [[each] for each in edges(sizes)]


def lengths(layout: Layout) -> tuple[int, ...]:
    return tuple(sum(high - low for low, high in block) for block in layout)


def no_shorter(sizes: Sequence[int], least: int) -> tuple[int, ...]:
    """The chunks, with those shorter than `least` merged into their neighbours."""
    merged: list[int] = []
    for size in sizes:
        if merged and merged[-1] < least:
            merged[-1] += size
        else:
            merged.append(size)
    if len(merged) > 1 and merged[-1] < least:
        merged[-2:] = [sum(merged[-2:])]
    return tuple(merged)


def patch_shape(grid: Index, size: int) -> Index:
    """About `size` blocks, as square as the grid allows. The last axes are served first."""
    shape = [1] * len(grid)
    while math.prod(shape) < size and (free := [a for a, n in enumerate(grid) if shape[a] < n]):
        axis = min(reversed(free[-2:]), key=shape.__getitem__)
        shape[axis] += 1
    return tuple(shape)


def fits_in_block(chunks: Chunks, ndim: int, depth: int, growth: float = 4) -> bool:
    """Whether one halo of `depth` is better than several exchanges of shallower ones."""
    block = math.prod(max(sizes) for sizes in chunks[-ndim:])
    window = math.prod(min(max(sizes) + 2 * depth, sum(sizes)) for sizes in chunks[-ndim:])
    return window <= max(growth * block, SMALL_WINDOW)
