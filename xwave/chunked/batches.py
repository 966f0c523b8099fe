"""Running work on whichever scheduler is active, a bounded batch of blocks at a time."""

import itertools
import math
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from xwave._extras import require
from xwave._progress import progress_bar
from xwave.chunked.graph import name_for
from xwave.chunked.layers import ready_to_run, same
from xwave.chunked.reductions import TABLE
from xwave.kernels.grid import Index, patch_shape

PLACES_A_THREAD = 64  # in a batch: enough that the wait for its last task is a small part
LEAST_PLACES = 256
# A grid of no more blocks, in all and along a side, is one batch: a few rows of it fit in memory.
SMALL_GRID, SMALL_SIDE = 2048, 32

BlockKey = tuple[str | int, ...]  # an array's name, and a block's index

_watcher: ContextVar[Callable[[np.ndarray], None] | None] = ContextVar("watcher", default=None)


def _client() -> Any:
    """The distributed client that would run a graph now, if any."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


@contextmanager
def using(workers: int | None, address: str | None) -> Iterator[None]:
    """Compute on so many threads, or on the cluster whose scheduler is at `address`."""
    if address is None:
        with dask.config.set(num_workers=workers):
            yield
        return
    with require("distributed", "distributed").Client(address, timeout=10):
        yield


@contextmanager
def watching(watcher: Callable[[np.ndarray], None]) -> Iterator[None]:
    """Have it shown each block of a table that a batch uses."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


class Call(NamedTuple):
    """`function` of the blocks with these keys."""

    function: Callable[..., object]
    keys: Sequence[BlockKey] = ()
    counted: bool = True  # whether they count as done


class Batch(NamedTuple):
    """Some blocks, by the number of their array and their index, and the means to use them."""

    blocks: list[tuple[int, Index]]
    names: Sequence[str]  # of the arrays
    graph: HighLevelGraph
    tick: Callable[[int], object]  # counts blocks as done

    def key(self, which: int, index: Index) -> BlockKey:
        return (self.names[which], *index)

    def run(self, calls: Sequence[Call]) -> list[Any]:
        watcher, keys = _watcher.get(), [key for call in calls for key in call.keys]
        used = _under(self.graph, keys) if watcher and keys else []
        tables = [Call(same, [key], False) for key in used if str(key[0]).startswith(TABLE)]
        results = _execute([*calls, *tables], self.graph, self.tick) if calls else []
        for block in results[len(calls) :]:
            watcher(block)  # type: ignore[misc]
        return results[: len(calls)]


def _under(graph: HighLevelGraph, keys: Sequence[BlockKey]) -> list[BlockKey]:
    """The blocks of arrays that these rest on."""
    tasks = graph.cull_layers({str(key[0]) for key in keys}).cull(keys)
    return [key for key in tasks if isinstance(key, tuple) and key[0] in graph.layers]  # type: ignore[misc]


def _execute(
    calls: Sequence[Call], graph: HighLevelGraph, tick: Callable[[int], object]
) -> list[Any]:
    # Never the same tasks twice: a cluster would remember them as done.
    name = name_for(calls[0].function, uuid.uuid4().hex)
    tasks: dict[Key, Task] = {
        (name, i): Task((name, i), call.function, *map(TaskRef, call.keys))
        for i, call in enumerate(calls)
    }
    inputs = {str(key[0]) for call in calls for key in call.keys}
    needed = graph.cull_layers(inputs)
    whole = HighLevelGraph({**needed.layers, name: tasks}, {**needed.dependencies, name: inputs})
    culled = ready_to_run(whole, list(tasks))
    weights = {key: len(call.keys) * call.counted for key, call in zip(tasks, calls)}
    if (client := _client()) is None:
        get = get_scheduler() or dask.threaded.get
        with Callback(posttask=lambda key, *_: tick(weights.get(key, 0))):
            return list(get(culled, list(tasks)))
    futures, results = client.get(culled, list(tasks), sync=False), {}
    try:
        for finished in require("distributed", "distributed").as_completed(futures).batches():
            for future, result in zip(finished, client.gather(finished)):
                results[future.key] = result
                tick(weights[future.key])
                future.release()  # or the death of its worker would have it done again
    except BaseException:
        client.cancel([future for future in futures if future.key not in results])
        raise
    return [results[key] for key in tasks]


def _needs_a_pass(graph: HighLevelGraph, firsts: Sequence[BlockKey], blocks: int) -> bool:
    """Whether first blocks need much of the array, as for a mean, which each batch would repeat."""
    counts = Counter(key[0] for key in _under(graph, firsts))
    return max(counts.values()) > min(SMALL_GRID, blocks / 2)


def _room() -> int:
    """The number of places in a batch."""
    client = _client()
    threads = sum(client.nthreads().values()) if client else dask.config.get("num_workers", None)
    return max(PLACES_A_THREAD * (threads or dask.system.CPU_COUNT), LEAST_PLACES)


def _in_patches(
    graph: HighLevelGraph, grids: Sequence[tuple[str, Index]], wide_halo: bool
) -> Iterator[list[tuple[int, Index]]]:
    """Arrays are swept together, patch by patch of their last axes, since they share work."""
    rank = min(len(grid) for _, grid in grids)
    common = tuple(max(grid[axis] for _, grid in grids) for axis in range(-rank, 0))
    firsts: list[BlockKey] = [(name, *[0] * len(grid)) for name, grid in grids]
    patch = patch_shape(common, _room() // (10 if wide_halo else 1))
    small = math.prod(common) <= SMALL_GRID and max(common) <= SMALL_SIDE and not wide_halo
    if small or patch == common or _needs_a_pass(graph, firsts, math.prod(common)):
        patch = common
    for corner in itertools.product(*(range(0, n, step) for n, step in zip(common, patch))):
        blocks = []
        for which, (_, grid) in enumerate(grids):
            ranges = [
                range(-(-first * n // most), -(-min(first + step, most) * n // most))
                for first, step, n, most in zip(corner, patch, grid[-rank:], common)
            ]
            blocks += [(which, i) for i in itertools.product(*map(range, grid[:-rank]), *ranges)]
        yield blocks


def sweep(
    graph: HighLevelGraph,
    grids: Sequence[tuple[str, Index]],
    label: str,
    progress: bool | None,
    wide_halo: bool,
) -> Iterator[Batch]:
    """One pass over the arrays with these names and grids.

    With a `wide_halo` many chunks wait for each other, so the batches are small.
    """
    with progress_bar(label, sum(math.prod(grid) for _, grid in grids), progress) as bar:
        for blocks in _in_patches(graph, grids, wide_halo):
            yield Batch(blocks, [name for name, _ in grids], graph, bar.update)
