"""Run a function on every block with its halo: in dask tasks, or on tiles of a numpy array."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import numpy as np

from xwave.chunked.exchange import lazy_windows
from xwave.chunked.graph import Array, Chunks, Index, is_lazy, regular, tiles
from xwave.chunked.plans import Apart, Plan, plan, window_at, with_spans
from xwave.kernels.window import Window, cut, whole

TILE = 2**20  # samples in a tile of a numpy array: a few such buffers fit in cache
SMALL_WINDOW = 2**17  # below this, tasks cost more than arithmetic
ROW = 4096  # rows up to this long stay whole

_HUGE_PAGE = 2**21


def any_lazy(arrays: Sequence[Array]) -> bool:
    return is_lazy(*(a.array if isinstance(a, Apart) else a for a in arrays))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@lru_cache(maxsize=1)
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Kept, since new threads must also fault in new buffers; but not by a forked child."""
    return ThreadPoolExecutor(threads, "xwave")


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`function` may not call this in turn: it would wait for its own thread."""
    items = list(items)
    if len(items) == 1:
        return [function(items[0])]
    return list(_pool(os.getpid(), cores()).map(function, items))


def allocate(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """`np.empty`; if large, starting on a huge page, so that no part faults in small ones."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < 16 * _HUGE_PAGE:
        return np.empty(shape, dtype)
    room = np.empty(size + _HUGE_PAGE, np.uint8)
    return room[-room.ctypes.data % _HUGE_PAGE :][:size].view(dtype).reshape(shape)


def chunks_of(arrays: Sequence[Array], ndim: int, depth: int = 0, lead: int = 0) -> Chunks:
    """The blocks to work in: the first array's own, or tiles that are wide beside `depth`.

    The first `lead` axes stay whole.
    """
    if lead:
        rest = chunks_of([arrays[0][(0,) * lead]], ndim, depth)
        return (*((n,) for n in arrays[0].shape[:lead]), *rest)
    if is_lazy(arrays[0]):
        return arrays[0].chunks
    shape = arrays[0].shape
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
    return tuple(regular(n, -(-n // count)) for n, count in zip(shape, counts))


def fits_in_block(chunks: Chunks, ndim: int, depth: int, growth: float = 4) -> bool:
    """Whether one halo of `depth` is better than several exchanges of shallower ones."""
    block = math.prod(max(sizes) for sizes in chunks[-ndim:])
    window = math.prod(min(max(sizes) + 2 * depth, sum(sizes)) for sizes in chunks[-ndim:])
    return window <= max(growth * block, SMALL_WINDOW)


def take_window(
    array: Array, window: Window, place: tuple[slice, ...], shape: Sequence[int]
) -> np.ndarray:
    """A numpy array's block for the tile at `place` in a result of `shape`."""
    batch = array.shape[: -len(window)]
    array = array[tuple(s if n == m else slice(None) for s, n, m in zip(place, batch, shape))]
    return cut(array, whole(array.shape, [span.mode for span in window]), window)


def each_tile(
    function: Callable[..., Any],
    arrays: Sequence[Array],
    spans: Plan,
    chunks: Chunks,
    out: Array = None,
) -> list[Any]:
    """`function` on every tile of numpy arrays: its results in order, unless they go to `out`."""

    shape = [sum(sizes) for sizes in chunks]
    sources = [None if array is None else with_spans(array, spans) for array in arrays]

    def work(tile: tuple[Index, tuple[slice, ...]]) -> Any:
        index, place = tile
        blocks = (s and take_window(s[0], window_at(s[1], index), place, shape) for s in sources)
        result = function(window_at(spans, index), *blocks)
        if out is None:
            return result
        out[tile[1]] = result

    return in_threads(work, tiles(chunks))


def map_spans(
    function: Callable[..., Any], arrays: Sequence[Array], spans: Plan, chunks: Chunks, dtype: Any
) -> Array:
    """`function(window, *blocks)` for each window of `spans`, as blocks of sizes `chunks`.

    The arrays have one rank. Axes of length 1, and batch axes whose length is not the result's,
    are passed whole; None is passed as it is.
    """
    if any_lazy(arrays):
        return lazy_windows(function, arrays, spans, chunks, dtype)
    out = allocate([sum(sizes) for sizes in chunks], dtype)
    each_tile(function, arrays, spans, chunks, out)
    return out


def map_windows(
    function: Callable[..., np.ndarray],
    arrays: Sequence[Array],
    modes: Sequence[str],
    depth: int | Sequence[int],
    dtype: Any,
    lead: int = 0,
) -> Array:
    """`map_spans` on the first array's blocks, each with a halo; `function` returns the core."""
    chunks = chunks_of(arrays, len(modes), int(np.max(depth)), lead)
    return map_spans(function, arrays, plan(chunks, modes, depth), chunks, dtype)
