"""Running graphs, with a progress bar, on threads or on a cluster."""

import io
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.base import get_scheduler, tokenize
from dask.callbacks import Callback
from dask.task_spec import TaskRef
from dask.utils import SerializableLock

from xwave._extras import require
from xwave.chunked.graph import Array, Index, is_lazy, named, tiles
from xwave.chunked.passes import Rerun

Place = tuple[slice, ...]

fingerprint = tokenize


def _client() -> Any:
    """The distributed client that would run a graph now, if any."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def lock(name: str) -> Any:
    return require("distributed", "distributed").Lock(name) if _client() else SerializableLock(name)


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
    """An array to write: `write(place, block)` gets each block, but for those that are `done`."""

    array: Array
    write: Callable[[Place, np.ndarray], None]
    done: Callable[[Index], bool] = lambda index: False


def _write(write: Callable[..., None], place: Place, block: np.ndarray) -> np.ndarray:
    write(place, block)
    return np.ones(1, bool)


def _write_task(sinks: Sequence[Any], todo: Sequence[Any], index: Index) -> tuple[Any, ...]:
    which, block, place = todo[index[0]]
    name, write = sinks[which]
    return partial(_write, write, place), TaskRef((name, *block))


def store(sinks: Sequence[Sink], label: str, progress: bool | None) -> None:
    todo = [
        (which, index, place)
        for which, sink in enumerate(sinks)
        for index, place in tiles(sink.array.chunks)
        if not sink.done(index)
    ]
    if todo:
        make = partial(_write_task, [(sink.array.name, sink.write) for sink in sinks], todo)
        # Never the same tasks twice: a cluster would remember them as done.
        name = f"write-{uuid.uuid4().hex}"
        writes = named(name, make, ((1,) * len(todo),), bool, [sink.array for sink in sinks])
        _wait(writes, label, progress, sum(sink.array.npartitions for sink in sinks) - len(todo))


def find_in_graphs(arrays: Sequence[Array], kinds: tuple[type, ...]) -> list[Any]:
    """The objects of `kinds` that the tasks of `arrays` hold, such as the files they read."""
    import cloudpickle

    found: list[Any] = []
    pending, seen = [array for array in arrays if is_lazy(array)], set()

    class Walker(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if isinstance(item, kinds):
                found.append(item)
            elif isinstance(item, Rerun):
                pending.extend(item.arrays)
            elif not isinstance(item, np.ndarray):
                return None
            return 0

    while pending:
        for name, layer in pending.pop().__dask_graph__().layers.items():
            if name not in seen:
                seen.add(name)
                try:
                    Walker(io.BytesIO()).dump(layer)
                except Exception:  # a user's task may hold what cannot be pickled, such as a lock
                    continue
    return found
