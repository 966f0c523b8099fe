"""Running work on whichever scheduler is active, a bounded batch of blocks at a time."""

import itertools
import math
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask
import dask.array as da
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from xwave._extras import require
from xwave.chunked import reading
from xwave.chunked.graph import Index, name_for, upstream

PLACES_A_THREAD = 64  # in a batch: enough that the wait for its last task is a small part
LEAST_PLACES = 256

BlockKey = tuple[str | int, ...]  # an array's name, and a block's index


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


def progress_bar(label: str, chunks: int, progress: bool | None) -> Any:
    if progress is None:
        shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
        progress = hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # it falls back to text
        from tqdm.auto import tqdm
    return tqdm(desc=label, total=chunks, unit="chunk", disable=not progress, smoothing=0.05)


class Call(NamedTuple):
    """`function` of the blocks with these keys."""

    function: Callable[..., object]
    keys: Sequence[BlockKey] = ()


def execute(
    calls: Sequence[Call], graph: HighLevelGraph | None, tick: Callable[[int], object]
) -> list[Any]:
    """The results of `calls`, whose blocks `graph` makes. `tick` is told of the blocks used."""
    if not calls:
        return []
    # Never the same tasks twice: a cluster would remember them as done.
    name = name_for(calls[0].function, uuid.uuid4().hex)
    tasks: dict[Key, Task] = {
        (name, i): Task((name, i), call.function, *map(TaskRef, call.keys))
        for i, call in enumerate(calls)
    }
    inputs = {str(key[0]) for call in calls for key in call.keys}
    needed = upstream(graph or HighLevelGraph({}, {}), inputs)
    whole = HighLevelGraph({**needed.layers, name: tasks}, {**needed.dependencies, name: inputs})
    culled = dict(da.optimize(whole, list(tasks)))
    weights = {key: len(call.keys) for key, call in zip(tasks, calls)}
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


def _is_local(graph: HighLevelGraph, keys: Sequence[BlockKey]) -> bool:
    """Whether blocks do without a whole pass, such as a mean, that each batch would repeat."""
    needed = upstream(graph, {str(key[0]) for key in keys})
    culled = needed.cull(keys)
    return all(len(layer) <= reading.LARGE_GRID for layer in culled.layers.values())


def batches(
    graph: HighLevelGraph, grids: Sequence[tuple[str, Index]], wide_halo: bool = False
) -> Iterator[list[tuple[int, Index]]]:
    """The blocks of the arrays with these names and grids, as (which array, index).

    Arrays are swept together, patch by patch of their last axes, since they mostly share work.
    With a `wide_halo` many chunks wait for each other, so the patches are small and square.
    """
    rank = min(len(grid) for _, grid in grids)
    common = [max(grid[axis] for _, grid in grids) for axis in range(-rank, 0)]
    firsts: list[BlockKey] = [(name, *[0] * len(grid)) for name, grid in grids]
    client = _client()
    threads = sum(client.nthreads().values()) if client else dask.config.get("num_workers", None)
    room = max(PLACES_A_THREAD * (threads or dask.system.CPU_COUNT), LEAST_PLACES)
    room //= 10 if wide_halo else 1
    if math.prod(common) <= (room if wide_halo else reading.LARGE_GRID) or not _is_local(
        graph, firsts
    ):
        room = math.prod(common)
    # A few rows deep, so that few neighbours lie in other patches.
    patch = [1] * rank
    rows = max(math.isqrt(room if wide_halo else room // 4), room // common[-1])
    patch[-2:-1] = [min(n, rows) for n in common[-2:-1]]
    for axis in (rank - 1, *reversed(range(rank - 2))):
        patch[axis] = max(min(common[axis], room // math.prod(patch)), 1)
    for corner in itertools.product(*(range(0, n, step) for n, step in zip(common, patch))):
        batch = []
        for which, (_, grid) in enumerate(grids):
            ranges = [
                range(-(-first * n // most), -(-min(first + step, most) * n // most))
                for first, step, n, most in zip(corner, patch, grid[-rank:], common)
            ]
            batch += [(which, i) for i in itertools.product(*map(range, grid[:-rank]), *ranges)]
        yield batch
