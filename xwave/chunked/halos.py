"""Run a function on every block with its halo: in dask tasks, or on tiles of a numpy array."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from xwave.chunked.exchange import exchanged
from xwave.chunked.graph import Array, LazyArray, is_lazy, meta
from xwave.chunked.passes import keep
from xwave.chunked.planes import chunked_as
from xwave.chunked.tiling import Argument, Present, Tiling, Whole, array_of, halo
from xwave.kernels.grid import Chunks, Index, Place, tiles
from xwave.kernels.threads import allocate, in_threads, tiles_for
from xwave.kernels.window import Window, assemble

Result = TypeVar("Result")


def any_lazy(arguments: Sequence[Argument]) -> bool:
    return any(each is not None and is_lazy(array_of(each)) for each in arguments)


def chunks_of(array: Array, ndim: int, depth: int = 0, lead: int = 0) -> Chunks:
    """The blocks to work in: the array's own, or tiles that are wide beside `depth`.

    The first `lead` axes stay whole.
    """
    whole, shape = tuple((n,) for n in array.shape[:lead]), array.shape[lead:]
    return whole + (array.chunks[lead:] if is_lazy(array) else tiles_for(shape, ndim, depth))


def element_numbers(shape: Sequence[int], ndim: int) -> np.ndarray:
    """Of the batch, in a shape that broadcasts against the array's. A block gets them `Whole`."""
    each = (*shape[:-ndim], *[1] * ndim)
    return np.arange(math.prod(each)).reshape(each)


def take(argument: Present, tiling: Tiling, place: Place) -> np.ndarray:
    """The window of a numpy array for the tile at `place`."""
    use = tiling.use_of(argument)
    ranges = (tiling.ranges(use, axis, (s.start, s.stop)) for axis, s in enumerate(place))
    return assemble(array_of(argument).__getitem__, [[slice(*r) for r in own] for own in ranges])


def _on_tile(
    function: Callable[..., Result], arguments: Sequence[Argument], tiling: Tiling, place: Place
) -> Result:
    blocks = (None if each is None else take(each, tiling, place) for each in arguments)
    return function(tiling.window(place), *blocks)


def each_tile(
    function: Callable[..., Result], arguments: Sequence[Argument], tiling: Tiling
) -> list[Result]:
    """`function` on every tile of numpy arrays, in order."""
    work = partial(_on_tile, function, arguments, tiling)
    return in_threads(work, (place for _, place in tiles(tiling.chunks)))


def with_statistics_kept(arguments: Sequence[Argument]) -> list[Argument]:
    """A lazy σ that the user gave may well come from the very image that it is given with."""
    return [Whole(keep(each.array)) if isinstance(each, Whole) else each for each in arguments]


def map_tiling(
    function: Callable[..., np.ndarray],
    arguments: Sequence[Argument],
    tiling: Tiling,
    dtype: DTypeLike,
) -> Array:
    """The array whose blocks are `function(window, *blocks)`.

    The arguments have one rank. Axes of length 1, and batch axes whose length is not the result's,
    are passed whole; None is passed as it is. A numpy scalar as a result fills its block.
    """
    if not any_lazy(arguments):
        out = allocate(tiling.shape, dtype)

        def fill(tile: tuple[Index, Place]) -> None:
            out[tile[1]] = _on_tile(function, arguments, tiling, tile[1])

        in_threads(fill, tiles(tiling.chunks))
        return out
    arguments = with_statistics_kept(arguments)
    return chunked_as(exchanged(function, arguments, tiling, dtype), tiling.chunks)


def _last(planes: Sequence[np.ndarray]) -> np.ndarray:
    return planes[-1]


def _one_of_stack(planes: Sequence[np.ndarray], block_id: Index) -> np.ndarray:
    return planes[block_id[0]][None]


def map_planes(
    function: Callable[..., Sequence[np.ndarray]],
    array: LazyArray,
    tiling: Tiling,
    count: int,
    dtype: DTypeLike,
) -> tuple[LazyArray, LazyArray]:
    """A stack of `count` planes and one more, whose blocks `function` gives in one list."""
    lists, apart = exchanged(function, [array], tiling, object), (1,) * count
    stacked = lists.map_blocks(
        _one_of_stack, new_axis=0, chunks=(apart, *lists.chunks), meta=meta(array.ndim + 1, dtype)
    )
    last = lists.map_blocks(_last, meta=meta(array.ndim, dtype))
    return chunked_as(stacked, (apart, *tiling.chunks)), chunked_as(last, tiling.chunks)


def with_halo(
    arguments: Sequence[Argument], modes: Sequence[str], depth: int, lead: int = 0
) -> Tiling:
    """The blocks of the first argument."""
    first = next(array_of(each) for each in arguments if each is not None)
    return Tiling(chunks_of(first, len(modes), depth, lead), tuple(modes), halo(depth))


def map_windows(
    function: Callable[..., np.ndarray],
    arguments: Sequence[Argument],
    modes: Sequence[str],
    depth: int,
    dtype: DTypeLike,
    lead: int = 0,
) -> Array:
    """`map_tiling` on the first array's blocks, each with a halo; `function` returns the core."""
    return map_tiling(function, arguments, with_halo(arguments, modes, depth, lead), dtype)


def of_values(function: Callable[..., Result], window: Window, *blocks: np.ndarray) -> Result:
    return function(*blocks)


def map_values(
    function: Callable[..., np.ndarray], arrays: Sequence[Array], dtype: DTypeLike
) -> Array:
    """A function of each sample alone, in the chunks of the first array."""
    if not any_lazy(arrays):
        return function(*arrays)
    return map_windows(partial(of_values, function), arrays, ["mirror"], 0, dtype)
