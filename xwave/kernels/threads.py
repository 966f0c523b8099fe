"""Threads and buffers, for work on arrays in memory."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from xwave.kernels.grid import Chunks, regular

TILE = 2**20  # samples: a few such buffers fit in cache
ROW = 4096  # rows up to this long stay whole
_HUGE_PAGE = 2**21

Item = TypeVar("Item")
Result = TypeVar("Result")

_threads_are_idle = ContextVar("threads_are_idle", default=False)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@lru_cache(maxsize=1)
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Kept, since new threads must also fault in new buffers; but not by a forked child."""
    return ThreadPoolExecutor(threads, "xwave")


def pool() -> ThreadPoolExecutor:
    return _pool(os.getpid(), cores())


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` may not call this in turn: it would wait for its own thread."""
    listed = list(items)
    if len(listed) != 1:
        return list(pool().map(function, listed))
    token = _threads_are_idle.set(True)
    try:
        return [function(listed[0])]
    finally:
        _threads_are_idle.reset(token)


def submit(function: Callable[..., Result], *arguments: object) -> Future[Result]:
    """To another thread, within the only item of an `in_threads`. Elsewhere it runs here."""
    if _threads_are_idle.get():
        return pool().submit(function, *arguments)
    done: Future[Result] = Future()
    done.set_result(function(*arguments))
    return done


def allocate(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """`np.empty`; if large, starting on a huge page, so that no part faults in small ones."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < 16 * _HUGE_PAGE:
        return np.empty(shape, dtype)
    room = np.empty(size + _HUGE_PAGE, np.uint8)
    return room[-room.ctypes.data % _HUGE_PAGE :][:size].view(dtype).reshape(shape)


def separate(count: int, shape: Sequence[int], dtype: DTypeLike) -> list[np.ndarray]:
    """`np.empty` planes, each of which can be freed without the others."""
    # glibc keeps freed memory up to the largest block that it has seen freed, and faults in the
    # rest anew each time. So it is shown one of the size of them all.
    np.empty((count, *shape), dtype)
    return [np.empty(shape, dtype) for _ in range(count)]


def tiles_for(shape: Sequence[int], ndim: int, depth: int) -> Chunks:
    """Tiles that fit in cache, keep every core busy, and are wide beside a halo of `depth`."""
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
