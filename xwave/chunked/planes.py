"""Picking, stacking and rechunking, of which a corner costs a corner."""

from collections.abc import Sequence
from functools import partial
from typing import overload

import numpy as np

from xwave.chunked.graph import Array, LazyArray, fingerprint, is_lazy, library, meta
from xwave.chunked.patches import Patch, Source, by_patch, laid_out
from xwave.kernels.grid import Chunks, Layout, lengths, own_blocks


def _on(patch: Patch, layouts: Sequence[Layout]) -> list[Layout]:
    return [layout[own.start : own.stop] for layout, own in zip(layouts, patch)]


def _rearranged_patch(layouts: Sequence[Layout], patch: Patch, source: Source) -> LazyArray:
    # An axis that the patch lacks is one of length 1, in front, to be dropped.
    dropped = len(layouts) - len(patch)
    return laid_out(source, _on([range(1)] * dropped + [*patch], layouts))[(0,) * dropped]


def rearranged(array: LazyArray, layouts: Sequence[Layout], drop_first: bool = False) -> LazyArray:
    """The array whose blocks are these ranges of `array`."""
    name = f"rearrange-{fingerprint(array.name, repr(layouts), drop_first)}"
    chunks = tuple(map(lengths, layouts[drop_first:]))
    return by_patch(partial(_rearranged_patch, layouts), [array], name, chunks, array.dtype)


def chunked_as(array: Array, chunks: Chunks, like: object = None) -> LazyArray:
    """`array` in `chunks`, along the axes where the lengths agree; lazy in the way of `like`."""
    chunks = tuple(c if sum(c) == n else (n,) for n, c in zip(array.shape, chunks))
    if not is_lazy(array):
        return library(like).from_array(array, chunks)
    return array if array.chunks == chunks else rearranged(array, [*map(own_blocks, chunks)])


def plain(array: Array) -> Array:
    """Without the chunks of length 0 that slicing can leave."""
    if not is_lazy(array):
        return array
    return chunked_as(array, tuple(tuple(filter(None, sizes)) for sizes in array.chunks))


def _with_axis(block: np.ndarray) -> np.ndarray:
    return block[None]


def with_axis(array: Array) -> Array:
    """`array[None]`."""
    if not is_lazy(array):
        return array[None]
    return array.map_blocks(_with_axis, new_axis=0, meta=meta(array.ndim + 1, array.dtype))


def pick(array: Array, key: int | slice) -> Array:
    """`array[key]`, with one chunk along a first axis that remains."""
    if not is_lazy(array):
        return array[key]
    chosen = range(len(array))[key]
    ends = (chosen, chosen + 1) if isinstance(chosen, int) else (chosen.start, chosen.stop)
    return rearranged(array, [[[ends]], *map(own_blocks, array.chunks[1:])], isinstance(key, int))


class Unstacked(Sequence[Array]):
    """The planes along an array's first axis, which `stack` joins again at no cost."""

    def __init__(self, array: Array) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    @overload
    def __getitem__(self, index: int) -> Array: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Array]: ...
    def __getitem__(self, index: int | slice) -> Array | Sequence[Array]:
        chosen = range(len(self))[index]
        return [self[i] for i in chosen] if isinstance(chosen, range) else pick(self.array, chosen)


def _stacked_patch(layouts: Sequence[Layout], patch: Patch, *planes: Source) -> LazyArray:
    parts = [laid_out(planes[i], _on(patch[1:], layouts)) for i in patch[0]]
    return library(*parts).stack(parts)


def stack(planes: Sequence[Array]) -> Array:
    """Join planes along a new first axis, a chunk each."""
    if isinstance(planes, Unstacked):
        return planes.array
    first = next(filter(is_lazy, planes), None)
    if first is None:
        return np.stack(list(planes))
    lazy = [chunked_as(plane, first.chunks, first) for plane in planes]
    name = f"planes-{fingerprint([plane.name for plane in lazy])}"
    work = partial(_stacked_patch, [*map(own_blocks, first.chunks)])
    dtype = np.result_type(*(plane.dtype for plane in lazy))
    lazy = [plane.astype(dtype) for plane in lazy]
    return by_patch(work, lazy, name, ((1,) * len(lazy), *first.chunks), dtype)
