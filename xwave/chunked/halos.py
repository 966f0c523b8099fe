"""Run a function on every block with its halo: in dask tasks, or on tiles of a numpy array."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from xwave.chunked.exchange import exchanged
from xwave.chunked.graph import Array, Chunks, Index, Place, chunked_as, is_lazy, regular, tiles
from xwave.chunked.passes import keep
from xwave.chunked.reading import read_by_windows
from xwave.chunked.tiling import Argument, Present, Tiling, Whole, array_of, assemble, halo
from xwave.kernels.window import Window

TILE = 2**20  # samples in a tile of a numpy array: a few such buffers fit in cache
SMALL_WINDOW = 2**17  # below this, tasks cost more than arithmetic
ROW = 4096  # rows up to this long stay whole

_HUGE_PAGE = 2**21

Item = TypeVar("Item")
Result = TypeVar("Result")


def any_lazy(arguments: Sequence[Argument]) -> bool:
    return any(each is not None and is_lazy(array_of(each)) for each in arguments)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@lru_cache(maxsize=1)
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Kept, since new threads must also fault in new buffers; but not by a forked child."""
    return ThreadPoolExecutor(threads, "xwave")


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` may not call this in turn: it would wait for its own thread."""
    listed = list(items)
    if len(listed) == 1:
        return [function(listed[0])]
    return list(_pool(os.getpid(), cores()).map(function, listed))


def allocate(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """`np.empty`; if large, starting on a huge page, so that no part faults in small ones."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < 16 * _HUGE_PAGE:
        return np.empty(shape, dtype)
    room = np.empty(size + _HUGE_PAGE, np.uint8)
    return room[-room.ctypes.data % _HUGE_PAGE :][:size].view(dtype).reshape(shape)


def chunks_of(array: Array, ndim: int, depth: int = 0, lead: int = 0) -> Chunks:
    """The blocks to work in: the array's own, or tiles that are wide beside `depth`.

    The first `lead` axes stay whole.
    """
    whole, shape = tuple((n,) for n in array.shape[:lead]), array.shape[lead:]
    if is_lazy(array):
        return whole + array.chunks[lead:]
    counts, last = [1] * len(shape), len(shape) - 1
    least = [1] * (len(shape) - ndim) + [max(4 * depth, 32)] * ndim
    most = min(TILE, max(-(-math.prod(shape) // cores()), TILE // 8))  # work for every core
    while math.prod(shape) > most * math.prod(counts):
        sizes = [n / count for n, count in zip(shape, counts)]
        # Batch axes cost no halo, and long rows stream best.
        order = sorted(
            range(len(shape)),
            key=lambda a: (least[a] == 1, sizes[a] / (16 if a == last else 1)),
            reverse=True,
        )
        few = math.prod(counts) < cores()
        free = [a for a in order if sizes[a] >= 2 * least[a]]
        if not few and free == [last] and sizes[last] <= ROW:
            break
        # Even with a deep halo, halves keep more than one core busy.
        free = free or [a for a in order if few and sizes[a] >= max(2 * depth, 2)]
        if not free:
            break
        axis = free[0]
        counts[axis] *= 2
    return whole + tuple(regular(n, -(-n // count)) for n, count in zip(shape, counts))


def fits_in_block(chunks: Chunks, ndim: int, depth: int, growth: float = 4) -> bool:
    """Whether one halo of `depth` is better than several exchanges of shallower ones."""
    block = math.prod(max(sizes) for sizes in chunks[-ndim:])
    window = math.prod(min(max(sizes) + 2 * depth, sum(sizes)) for sizes in chunks[-ndim:])
    return window <= max(growth * block, SMALL_WINDOW)


def take(argument: Present, tiling: Tiling, place: Place) -> np.ndarray:
    """The window of a numpy array for the tile at `place`."""
    return assemble(array_of(argument).__getitem__, tiling.pieces(tiling.use_of(argument), place))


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
    are passed whole; None is passed as it is.
    """
    if not any_lazy(arguments):
        out = allocate(tiling.shape, dtype)

        def fill(tile: tuple[Index, Place]) -> None:
            out[tile[1]] = _on_tile(function, arguments, tiling, tile[1])

        in_threads(fill, tiles(tiling.chunks))
        return out
    arguments = with_statistics_kept(arguments)
    if (direct := read_by_windows(function, arguments, tiling, dtype)) is not None:
        return direct
    return chunked_as(exchanged(function, arguments, tiling, dtype), tiling.chunks)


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


def _of_values(
    function: Callable[..., np.ndarray], window: Window, *blocks: np.ndarray
) -> np.ndarray:
    return function(*blocks)


def map_values(
    function: Callable[..., np.ndarray], arrays: Sequence[Array], dtype: DTypeLike
) -> Array:
    """A function of each sample alone. Unlike dask's arithmetic, it keeps the arrays' recipes."""
    if not any_lazy(arrays):
        return function(*arrays)
    return map_windows(partial(_of_values, function), arrays, ["mirror"], 0, dtype)
