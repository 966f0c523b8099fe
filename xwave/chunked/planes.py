"""Stacking, picking and transposing that keep an array cullable, and keep its recipe."""

from collections.abc import Sequence
from typing import overload

import dask.array as da
import numpy as np
from dask.layers import ArrayBlockIdDep

from xwave.chunked.graph import Array, fingerprint, is_lazy, meta
from xwave.chunked.reading import carrying, followed, is_large, recipe_of
from xwave.chunked.recipes import Stack, View
from xwave.chunked.tiling import compacted


def _viewing(
    result: Array, source: Array, key: int | slice | None, order: Sequence[int] = ()
) -> Array:
    if (recipe := recipe_of(source)) is None or not is_lazy(result):
        return result
    axes = tuple(order or range(result.ndim))
    return carrying(result, View(result.name, result.shape, recipe, key, axes))


def transposed(array: Array, order: Sequence[int]) -> Array:
    if list(order) == sorted(order):
        return array
    return _viewing(array.transpose(order), array, slice(None), order)


def _with_axis(block: np.ndarray) -> np.ndarray:
    return block[None]


def with_axis(array: Array) -> Array:
    """`array[None]`."""
    if not is_lazy(array):
        return array[None]
    result = array.map_blocks(_with_axis, new_axis=0, meta=meta(array.ndim + 1, array.dtype))
    return _viewing(result, array, None)


def _picked(blocks: Sequence[np.ndarray], key: int | slice | tuple[int]) -> np.ndarray:
    key = slice(key[0], key[0] + 1) if isinstance(key, tuple) else key
    return compacted(blocks[0][key])


def pick(array: Array, key: int | slice, apart: bool = False) -> Array:
    """`array[key]`; with `apart`, a chunk for each of the first so many planes."""
    if not is_lazy(array):
        return array[key]
    if array.numblocks[0] > 1:
        recipe = recipe_of(array)
        if recipe is None or not is_large(recipe) or isinstance(key, slice):
            return array[key]
        name, order = f"plane-{fingerprint(array.name, key)}", tuple(range(array.ndim - 1))
        view = View(name, array.shape[1:], recipe, key, order)
        return followed(view, array.chunks[1:], array.dtype, [array])
    # All the planes are in one task. Its axis is dropped as a list, so that dask fuses no copy of
    # that task into each of these.
    axes, lead = tuple(range(array.ndim)), (array.ndim,) if isinstance(key, slice) else ()
    chosen = range(len(array))[key]
    which: tuple[object, object]
    new: dict[int, object]
    if apart and isinstance(chosen, range):
        which, new = (ArrayBlockIdDep(((1,) * len(chosen),)), lead), {}
    else:
        which, new = (key, None), {array.ndim: len(chosen)} if isinstance(chosen, range) else {}
    result = da.blockwise(
        _picked, (*lead, *axes[1:]), array, axes, *which,
        new_axes=new, align_arrays=False, meta=meta(len(lead) + array.ndim - 1, array.dtype),
    )  # fmt: skip
    return _viewing(result, array, key)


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


def stack(planes: Sequence[Array]) -> Array:
    """Join planes along a new first axis, a chunk each."""
    if isinstance(planes, Unstacked):
        return planes.array
    lazy = [plane for plane in planes if is_lazy(plane)]
    found = tuple(recipe for plane in lazy if (recipe := recipe_of(plane)))
    alike = len(found) == len(planes) and len({(p.chunks, p.dtype) for p in lazy}) == 1
    if not (alike and is_large(found[0])):
        return np.stack(list(planes))
    first, name = lazy[0], f"stack-{fingerprint([plane.name for plane in lazy])}"
    recipe = Stack(name, (len(planes), *first.shape), found)
    return followed(recipe, ((1,) * len(planes), *first.chunks), first.dtype, planes)
