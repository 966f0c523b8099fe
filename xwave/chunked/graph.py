"""Chunks, and the little that other packages need of dask."""

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from numpy.typing import DTypeLike

from xwave.kernels.grid import Chunks, Index, Place, Places

if TYPE_CHECKING:
    from typing_extensions import TypeIs

LazyArray = da.Array
Array = np.ndarray | LazyArray

fingerprint = tokenize


def is_lazy(array: object) -> "TypeIs[da.Array]":
    return dask.is_dask_collection(array)


def library(*arrays: object) -> Any:
    """`dask.array`; or the dask-array package, if it made one of these arrays."""
    packages = {type(array).__module__.partition(".")[0] for array in arrays}
    return sys.modules["dask_array"] if "dask_array" in packages else da


def name_for(function: Callable[..., object], *parts: object) -> str:
    """A dask name that is the same whenever the work is."""
    inner: Any = function
    while hasattr(inner, "func"):
        inner = inner.func
    return f"{inner.__name__.strip('_')}-{tokenize(function, *parts)}"


def meta(ndim: int, dtype: DTypeLike) -> np.ndarray:
    """Without it dask would call a function on empty arrays, to see what it returns."""
    return np.empty((0,) * ndim, dtype)


def block_shape(array: LazyArray) -> Index:
    """That of its largest block."""
    return tuple(int(max(sizes)) for sizes in array.chunks)


def normalise(chunks: object, shape: Sequence[int], dtype: DTypeLike) -> Chunks:
    return da.core.normalize_chunks(chunks, tuple(shape), dtype=dtype)


def _at_place(
    _: Array, function: Callable[[Place], Array], places: Places, block_id: Index
) -> Array:
    return function(places[block_id])


def generate(function: Callable[[Place], Array], chunks: Chunks, dtype: DTypeLike) -> LazyArray:
    """The dask array whose block at `place` is `function(place)`."""
    grid = da.empty(tuple(map(sum, chunks)), chunks=chunks, dtype=bool)
    return grid.map_blocks(_at_place, function, Places(chunks), meta=meta(len(chunks), dtype))
