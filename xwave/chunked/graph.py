"""Arrays whose tasks are made on demand, and the little that other layers need of dask."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

Array = Any  # a numpy or a dask array
Chunks = tuple[tuple[int, ...], ...]
Index = tuple[int, ...]
TaskMaker = Callable[[Index], tuple[Any, ...]]  # a block's index -> (function, *arguments)


def is_lazy(*arrays: Any) -> bool:
    return any(dask.is_dask_collection(array) for array in arrays)


class _Tasks(Mapping[Any, Task]):
    """One task per block, made when first asked for, so that a call on a mosaic returns at once."""

    def __init__(self, name: str, grid: Index, make: TaskMaker) -> None:
        self.name, self.grid, self.make = name, grid, make
        self.made: dict[Any, Task] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Tasks, (self.name, self.grid, self.make)

    def __len__(self) -> int:
        return math.prod(self.grid)

    def __iter__(self) -> Iterator[Any]:
        return itertools.product([self.name], *map(range, self.grid))

    def __contains__(self, key: object) -> bool:
        return isinstance(key, tuple) and len(key) == len(self.grid) + 1 and key[0] == self.name

    def __getitem__(self, key: Any) -> Task:
        if key not in self.made:
            if key not in self:
                raise KeyError(key)
            self.made[key] = Task(key, *self.make(key[1:]))
        return self.made[key]


def build(
    label: str, make: TaskMaker, chunks: Chunks, dtype: Any, inputs: Sequence[Array]
) -> Array:
    """The dask array whose block `index` is computed by `make(index)` from blocks of `inputs`."""
    return named(f"{label}-{tokenize(make, chunks, str(dtype))}", make, chunks, dtype, inputs)


def named(name: str, make: TaskMaker, chunks: Chunks, dtype: Any, inputs: Sequence[Array]) -> Array:
    """`build`, under a name that the caller has made unique."""
    tasks = _Tasks(name, tuple(map(len, chunks)), make)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=list(inputs))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def label_of(function: Callable[..., Any]) -> str:
    return getattr(function, "func", function).__name__.strip("_")


def edges(sizes: Sequence[int]) -> list[tuple[int, int]]:
    """The start and stop of each chunk along an axis."""
    return list(itertools.pairwise([0, *itertools.accumulate(sizes)]))


def tiles(chunks: Chunks) -> Iterable[tuple[Index, tuple[slice, ...]]]:
    """Each block's index, and its place in the array."""
    places = itertools.product(*([slice(*e) for e in edges(sizes)] for sizes in chunks))
    return zip(np.ndindex(*map(len, chunks)), places)


def in_step(lists: Sequence[Sequence[Any]]) -> list[Any]:
    """The items of all the lists, merged so that they start together and end together."""
    placed = [(i / len(items), item) for items in lists for i, item in enumerate(items)]
    return [item for _, item in sorted(placed, key=lambda pair: pair[0])]


def regular(size: int, chunk: int) -> tuple[int, ...]:
    return (chunk,) * (size // chunk) + (size % chunk,) * bool(size % chunk)


def without_empty_chunks(array: Array) -> Array:
    """Slicing and masking can leave chunks of length 0, which have no place in a window."""
    if is_lazy(array) and any(0 in sizes for sizes in array.chunks):
        return array.rechunk(tuple(tuple(filter(None, sizes)) for sizes in array.chunks))
    return array


def stack(arrays: Any) -> Array:
    """Join planes along a new first axis, a chunk each. Planes that are one array stay so."""
    return arrays if isinstance(arrays, np.ndarray) else np.stack(list(arrays))


def chunked_as(array: Array, chunks: Chunks) -> Array:
    """`array` as a dask array in `chunks`, along the axes where the lengths agree."""
    chunks = tuple(c if sum(c) == n else (n,) for n, c in zip(array.shape, chunks))
    return array.rechunk(chunks) if is_lazy(array) else da.from_array(array, chunks)


def _generated(
    function: Callable[..., Any], bounds: Sequence[Any], index: Index
) -> tuple[Any, ...]:
    return (partial(function, tuple(slice(*axis[i]) for axis, i in zip(bounds, index))),)


def generate(function: Callable[..., np.ndarray], chunks: Chunks, dtype: Any) -> Array:
    """The dask array whose block at `place`, a tuple of slices, is `function(place)`."""
    make = partial(_generated, function, [edges(sizes) for sizes in chunks])
    return build(label_of(function), make, chunks, dtype, [])


def normalise(chunks: Any, shape: Sequence[int], dtype: Any) -> Chunks:
    return da.core.normalize_chunks(chunks, tuple(shape), dtype=dtype)


def placeholder(array: Array) -> Array:
    """An array of the same layout and no history."""
    return da.empty(array.shape, chunks=array.chunks, dtype=array.dtype.newbyteorder("="))


def map_values(function: Callable[[np.ndarray], np.ndarray], array: Array, dtype: Any) -> Array:
    """A function of each sample alone."""
    if not is_lazy(array):
        return function(array)
    return array.map_blocks(function, dtype=dtype, meta=np.empty((0,) * array.ndim, dtype))
