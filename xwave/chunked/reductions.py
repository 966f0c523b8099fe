"""Small results of a whole array: statistics, and lists."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xwave.chunked import halos
from xwave.chunked.exchange import lazy_windows
from xwave.chunked.graph import Array, Chunks, Index, build, label_of, named, tiles
from xwave.chunked.passes import KEPT, LINK
from xwave.chunked.plans import plan


def _merge_task(
    merge: Callable[..., Any], name: str, own: str, grid: Index, index: Index
) -> tuple[Any, ...]:
    *batch, link = index
    group = range(link * LINK, min((link + 1) * LINK, math.prod(grid)))
    places = (map(int, np.unravel_index(i, grid)) for i in group)
    before = [TaskRef((own, *batch, link - 1))] if link else []
    return (merge, *before, *(TaskRef((name, *batch, *place)) for place in places))


def _finish_task(
    finish: Callable[..., Any], name: str, link: int, chunks: Chunks, ndim: int, index: Index
) -> tuple[Any, ...]:
    shape = tuple(sizes[i] for sizes, i in zip(chunks, index))
    return partial(_finish, finish, shape), TaskRef((name, *index[:-ndim], link))


def _finish(finish: Callable[..., Any], shape: Index, summary: Any) -> np.ndarray:
    return np.asarray(finish(summary), np.float64).reshape(shape)


def reduce_windows(
    summarise: Callable[..., Any],
    merge: Callable[..., Any],
    finish: Callable[[Any], np.ndarray],
    arrays: Sequence[Array],
    modes: Sequence[str],
    depth: int,
    size: int,
    lead: int = 0,
) -> Array:
    """`size` numbers for each batch element, shaped (*batch, 1, ..., size) to broadcast.

    `summarise(window, *blocks)` describes a block's core, `merge(*summaries)` joins blocks of the
    same batch elements, and `finish(summary)` gives their numbers.
    """
    ndim = len(modes)
    chunks = halos.chunks_of(arrays, ndim, depth, lead)
    spans = plan(chunks, modes, depth)
    batch = chunks[:-ndim]
    result = (*batch, *[(1,)] * (ndim - 1), (size,))
    if not halos.any_lazy(arrays):
        summaries = halos.each_tile(summarise, arrays, spans, chunks)
        each = math.prod(map(len, spans))
        out = np.empty([sum(sizes) for sizes in result])
        for i, (_, place) in enumerate(tiles(result)):
            out[place] = _finish(
                finish, out[place].shape, merge(*summaries[i * each : (i + 1) * each])
            )
        return out
    blocks = lazy_windows(summarise, arrays, spans, chunks, object)
    grid = blocks.numblocks[-ndim:]
    links, name = -(-math.prod(grid) // LINK), f"merge-{tokenize(merge, blocks.name)}"
    make = partial(_merge_task, merge, blocks.name, name, grid)
    chain = named(name, make, (*batch, (1,) * links), object, [blocks])
    last = partial(_finish_task, finish, name, links - 1, result, ndim)
    return build(KEPT + label_of(finish), last, result, np.float64, [chain])


def total(*summaries: np.ndarray) -> np.ndarray:
    """The `merge` of summaries that are sums."""
    return np.sum(summaries, axis=0)


def _boxed(value: Any) -> np.ndarray:
    box = np.empty(1, object)
    box[0] = value
    return box


def _box_task(name: str, grid: Index, index: Index) -> tuple[Any, ...]:
    return _boxed, TaskRef((name, *map(int, np.unravel_index(index[0], grid))))


def list_windows(
    function: Callable[..., Any], arrays: Sequence[Array], modes: Sequence[str], depth: int
) -> Array:
    """A vector of whatever `function(window, *blocks)` returns for each block."""
    chunks = halos.chunks_of(arrays, len(modes), depth)
    spans = plan(chunks, modes, depth)
    if not halos.any_lazy(arrays):
        return np.concatenate(
            [_boxed(each) for each in halos.each_tile(function, arrays, spans, chunks)]
        )
    found = lazy_windows(function, arrays, spans, chunks, object)
    return build(
        "list",
        partial(_box_task, found.name, found.numblocks),
        ((1,) * found.npartitions,),
        object,
        [found],
    )
