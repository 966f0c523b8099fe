"""Running graphs, with a progress bar, on threads or on a cluster."""

import io
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import dask
import numpy as np
from dask.base import get_scheduler, tokenize
from dask.callbacks import Callback
from dask.task_spec import TaskRef

from xwave._extras import require
from xwave.chunked.graph import Array, Index, is_lazy, named, tiles
from xwave.chunked.passes import Rerun

Place = tuple[slice, ...]

Item = TypeVar("Item")

_ITEMS_A_TASK = 16

fingerprint = tokenize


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
    distributed = require("distributed", "distributed")
    with distributed.Client(address, timeout=10):
        yield


def _bar(label: str, unit: str, progress: bool | None, **counts: int) -> Any:
    if progress is None:
        shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
        progress = hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # it falls back to text
        from tqdm.auto import tqdm
    return tqdm(desc=label, unit=unit, disable=not progress, smoothing=0.05, **counts)


def _wait(array: Array, label: str, progress: bool | None, done: int = 0) -> Array:
    """`array`, persisted. `done` blocks count as finished already."""
    if (client := _client()) is None:
        with _bar(label, "task", progress) as bar:

            def start(graph: Any, state: Any) -> None:
                bar.reset(len(state["ready"]) + len(state["waiting"]))

            with Callback(start_state=start, posttask=lambda *_: bar.update()):
                return array.persist()
    import distributed

    array = client.persist(array)
    futures = distributed.futures_of(array)
    try:
        with _bar(label, "chunk", progress, total=done + len(futures), initial=done) as bar:
            for future in distributed.as_completed(futures):
                if future.status != "finished":
                    future.result()
                bar.update()
    except BaseException:
        client.cancel(futures)
        raise
    return array


def gather(array: Array, label: str, progress: bool | None) -> np.ndarray:
    """A small result of much work, as a numpy array."""
    return _wait(array, label, progress).compute() if is_lazy(array) else array


def compute(*arrays: Array) -> tuple[np.ndarray, ...]:
    return dask.compute(*arrays)


class Sink(NamedTuple):
    """An array to write: `write(place, block)` gets each block, but for those that are `done`.

    It may return a checksum of what it wrote.
    """

    array: Array
    write: Callable[[Place, np.ndarray], int | None]
    done: Callable[[Index], bool] = lambda index: False


def _write(write: Callable[..., int | None], place: Place, block: np.ndarray) -> np.ndarray:
    return np.array([write(place, block) or 0], np.int64)


def _write_task(sinks: Sequence[Any], todo: Sequence[Any], index: Index) -> tuple[Any, ...]:
    which, block, place = todo[index[0]]
    name, write = sinks[which]
    return partial(_write, write, place), TaskRef((name, *block))


def store(sinks: Sequence[Sink], label: str, progress: bool | None) -> list[int]:
    """Write the blocks that are not done, and return their checksums in order."""
    todo = [
        (which, index, place)
        for which, sink in enumerate(sinks)
        for index, place in tiles(sink.array.chunks)
        if not sink.done(index)
    ]
    if not todo:
        return []
    make = partial(_write_task, [(sink.array.name, sink.write) for sink in sinks], todo)
    # Never the same tasks twice: a cluster would remember them as done.
    name = f"write-{uuid.uuid4().hex}"
    writes = named(name, make, ((1,) * len(todo),), np.int64, [sink.array for sink in sinks])
    done = sum(sink.array.npartitions for sink in sinks) - len(todo)
    return _wait(writes, label, progress, done).compute().tolist()


def _on_each(function: Callable[[Item], int], items: Sequence[Item]) -> np.ndarray:
    return np.array([function(item) for item in items], np.int64)


def map_items(
    function: Callable[[Item], int], items: Sequence[Item], label: str, progress: bool | None
) -> list[int]:
    """`function` of each item, worked out wherever graphs run now."""
    if not items:
        return []
    groups = [items[i : i + _ITEMS_A_TASK] for i in range(0, len(items), _ITEMS_A_TASK)]
    tasks = [(partial(_on_each, function, group),) for group in groups]
    name, chunks = f"{label}-{uuid.uuid4().hex}", (tuple(map(len, groups)),)
    results = named(name, partial(_listed, tasks), chunks, np.int64, [])
    return gather(results, label, progress).tolist()


def _listed(tasks: Sequence[Any], index: Index) -> tuple[Any, ...]:
    return tasks[index[0]]


def walk_graphs(arrays: Sequence[Array], visit: Callable[[object, bool], bool]) -> bool:
    """Show `visit` every object that the tasks of `arrays` hold, such as the files they read.

    It is also told whether those tasks have no input, and says whether to look inside the object.
    The result is False if some such task could not be looked through.
    """
    import cloudpickle

    pending, seen, complete = list(arrays), set(), True

    class Walker(cloudpickle.Pickler):
        at_root = False

        def persistent_id(self, item: object) -> int | None:
            if isinstance(item, Rerun):
                pending.extend(item.arrays)
                return 0
            return None if visit(item, self.at_root) else 0

    while pending:
        graph = pending.pop().__dask_graph__()
        for name, layer in getattr(graph, "layers", {id(graph): graph}).items():
            if name not in seen:
                seen.add(name)
                walker = Walker(io.BytesIO())
                walker.at_root = not getattr(graph, "dependencies", {}).get(name)
                try:
                    walker.dump(layer)
                except Exception:  # a user's task may hold what cannot be pickled, such as a lock
                    complete = complete and not walker.at_root
    return complete
