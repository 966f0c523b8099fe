"""For transforms that cannot step round gaps, and for those whose planes shrink."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from xwave import _checks
from xwave.chunked import halos
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.tiling import Argument, OwnWindow, Tiling, halo
from xwave.kernels import atrous, threads
from xwave.kernels.empty import Skipping, window_is_gaps
from xwave.kernels.fill import fill, steps_to_cover
from xwave.kernels.grid import Chunks, regular
from xwave.kernels.window import Span, Window, as_float, float_type

# By rank.
MAX_HALO = {1: 4096, 2: 512, 3: 96}
_LEAST_CHUNK = {1: 2**16, 2: 256, 3: 64}


def _fill(window: Window, block: np.ndarray, steps: int) -> np.ndarray:
    return fill(as_float(block), window, steps)


def may_have_gaps(array: Array) -> bool:
    if array.dtype.kind != "f" or is_lazy(array):
        return array.dtype.kind == "f"
    parts = np.array_split(as_float(array), min(threads.cores(), len(array)))
    return any(threads.in_threads(atrous.has_gaps, parts))


def filled(array: Array, modes: Sequence[str], distance: int) -> Array:
    """`array` with smooth values in its gaps, as deep as `distance` or the largest halo."""
    if not may_have_gaps(array):
        return array
    steps = steps_to_cover(min(distance, MAX_HALO[len(modes)] - 64))
    depth = atrous.reach(atrous.B3, steps)
    function = Skipping(partial(_fill, steps=steps), window_is_gaps, np.float64(0))
    return halos.map_windows(function, [array], modes, depth, float_type(array.dtype))


def narrowed(squares: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """In `dtype`, with a warning if that cannot hold them."""
    top, limits = np.fmax.reduce(np.abs(squares), None, initial=0), np.finfo(dtype)
    if top > limits.max or 0 < top < limits.tiny / limits.eps:
        _checks.warn(
            f"the squares of such values do not fit in {dtype}; use .astype('float64') first"
        )
    with np.errstate(over="ignore"):
        return squares.astype(dtype)


def shrunk_chunks(
    array: Array, sizes: Sequence[int], factor: int, least: int | None = None
) -> Chunks:
    """Regular chunks for a decimated `array`: smaller by `factor`, but not below `least`."""
    if not is_lazy(array):
        return tuple((n,) for n in (*array.shape[: -len(sizes)], *sizes))
    least = least or _LEAST_CHUNK[len(sizes)]
    own = [max(chunks) for chunks in array.chunks[-len(sizes) :]]
    new = (regular(n, max(-(-c // factor), min(c, least))) for n, c in zip(sizes, own))
    return (*array.chunks[: -len(sizes)], *new)


def _under(indices: Sequence[np.ndarray], axis: int, core: Span) -> Span:
    own = indices[axis]
    return Span.of(int(own[-1]) + 1, "nearest", int(own[core.start]), int(own[core.stop - 1]) + 1)


def _taken(window: Window, block: np.ndarray, *indices: np.ndarray) -> np.ndarray:
    for axis, own in enumerate(indices, -len(window)):
        block = block.take(own.ravel() - own.min(), axis)
    return block


def taken(array: Array, indices: Sequence[np.ndarray]) -> Array:
    """The samples at `indices`, which never fall, along each of the last axes."""
    ndim = len(indices)
    factor = max(round(n / len(own)) for n, own in zip(array.shape[-ndim:], indices))
    chunks = shrunk_chunks(array, [len(own) for own in indices], max(factor, 1))
    lines = [line[(None,) * (array.ndim - ndim)] for line in np.ix_(*indices)]
    arguments: list[Argument] = [OwnWindow(array, partial(_under, indices)), *lines]
    tiling = Tiling(chunks, ("nearest",) * ndim, halo(0))
    return halos.map_tiling(_taken, arguments, tiling, array.dtype)
