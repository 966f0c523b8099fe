"""Chunks, and the little that other layers need of dask."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, overload

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from numpy.typing import DTypeLike

if TYPE_CHECKING:
    from typing_extensions import TypeIs

LazyArray = da.Array
Array = np.ndarray | LazyArray
Chunks = tuple[tuple[int, ...], ...]
Index = tuple[int, ...]
Place = tuple[slice, ...]  # with a start, a stop and no step

fingerprint = tokenize


def refuse_expressions() -> None:
    if da.array_expr_enabled():
        raise ValueError(
            "xwave does not work with dask's array.query-planning. Turn it off before dask.array "
            "is imported: unset DASK_ARRAY__QUERY_PLANNING, or set it to False in dask's config."
        )


def is_lazy(array: object) -> "TypeIs[da.Array]":
    return dask.is_dask_collection(array)


def name_for(function: Callable[..., object], *parts: object) -> str:
    """A dask name that is the same whenever the work is."""
    label = getattr(function, "func", function).__name__.strip("_")
    return f"{label}-{tokenize(function, *parts)}"


def meta(ndim: int, dtype: DTypeLike) -> np.ndarray:
    """Without it dask would call a function on empty arrays, to see what it returns."""
    return np.empty((0,) * ndim, dtype)


def from_tasks(
    name: str,
    tasks: Mapping[Key, object],
    chunks: Chunks,
    dtype: DTypeLike,
    inputs: Sequence[da.Array],
) -> da.Array:
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=inputs)  # type: ignore[arg-type]
    return da.Array(graph, name, chunks, meta=meta(len(chunks), dtype))


class LateTasks(Mapping[Key, object]):
    """A layer's tasks, made when dask first asks for them."""

    def tasks(self) -> Mapping[Key, object]:
        raise NotImplementedError

    @cached_property
    def _made(self) -> Mapping[Key, object]:
        return self.tasks()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_made"}

    def __len__(self) -> int:
        return len(self._made)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._made)

    def __getitem__(self, key: Key) -> object:
        return self._made[key]


def upstream(graph: HighLevelGraph, names: Iterable[str]) -> HighLevelGraph:
    """The layers `names`, and all that they depend on."""
    found, pending = set(), list(names)
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += graph.dependencies[name]
    layers = {name: layer for name, layer in graph.layers.items() if name in found}
    return HighLevelGraph(layers, {name: graph.dependencies[name] for name in layers})


def edges(sizes: Sequence[int]) -> list[tuple[int, int]]:
    """The start and stop of each chunk along an axis."""
    return list(itertools.pairwise([0, *itertools.accumulate(sizes)]))


def tiles(chunks: Chunks) -> Iterable[tuple[Index, Place]]:
    """Each block's index, and its place in the array."""
    places = itertools.product(*([slice(*e) for e in edges(sizes)] for sizes in chunks))
    return zip(np.ndindex(*map(len, chunks)), places)


class Places:
    """The place of a block, by its index."""

    def __init__(self, chunks: Chunks) -> None:
        self._starts = [np.cumsum([0, *sizes]) for sizes in chunks]

    def __getitem__(self, index: Index) -> Place:
        return tuple(slice(int(at[i]), int(at[i + 1])) for at, i in zip(self._starts, index))


def regular(size: int, chunk: int) -> tuple[int, ...]:
    return (chunk,) * (size // chunk) + (size % chunk,) * bool(size % chunk)


@overload
def plain(array: da.Array) -> da.Array: ...
@overload
def plain(array: Array) -> Array: ...
def plain(array: Array) -> Array:
    """A lazy array as dask's own kind, without the chunks of length 0 that slicing can leave."""
    if not is_lazy(array):
        return array
    refuse_expressions()
    if not issubclass(type(array), da.Array):  # such as one of the dask-array package
        array = from_tasks(array.name, dict(array.__dask_graph__()), array.chunks, array.dtype, [])
    if any(0 in sizes for sizes in array.chunks):
        return array.rechunk(tuple(tuple(filter(None, sizes)) for sizes in array.chunks))
    return array


def chunked_as(array: Array, chunks: Chunks) -> da.Array:
    """`array` as a dask array in `chunks`, along the axes where the lengths agree."""
    refuse_expressions()
    chunks = tuple(c if sum(c) == n else (n,) for n, c in zip(array.shape, chunks))
    if not is_lazy(array):
        return da.from_array(array, chunks)
    return plain(array).rechunk(chunks, method="tasks")


def normalise(chunks: object, shape: Sequence[int], dtype: DTypeLike) -> Chunks:
    return da.core.normalize_chunks(chunks, tuple(shape), dtype=dtype)


def placeholder(array: Array) -> da.Array:
    """An array of the same shape and type, with no history and one block."""
    return da.empty(array.shape, chunks=-1, dtype=array.dtype.newbyteorder("="))
