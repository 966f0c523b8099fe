"""Windows from neighbouring dask blocks, by `map_overlap`.

Its boundary is "none", since the kernel treats the true edges, or "periodic" where an axis wraps.
It needs every chunk to be as long as the halo, so a short one is merged with its neighbour first.
Where that would make blocks large, or an argument is on another grid, dask's slicing lays the
windows out instead.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from xwave.chunked.graph import Chunks, Index, Places, chunked_as, edges, is_lazy, meta, name_for
from xwave.chunked.tiling import (
    Argument,
    OwnWindow,
    Present,
    Tiling,
    Whole,
    array_of,
    assemble,
    compacted,
)
from xwave.kernels.window import Span

SMALL_BLOCK = 2**20  # samples: chunks may be merged up to this, however small they were


def _spans(tiling: Tiling, argument: Present, axis: int) -> list[Span]:
    sizes = tiling.chunks[tiling.batch + axis]
    return [tiling.span(tiling.use_of(argument), axis, slice(*edge)) for edge in edges(sizes)]


def _depth(spans: Sequence[Span]) -> int:
    """How far any window reaches beyond its core; round the back, where the axis wraps."""

    def beyond(span: Span, low: int, high: int) -> int:
        if span.mode == "wrap" and high - low == span.size:
            return -(-(span.size - (span.stop - span.start)) // 2)
        shifts = (0, -span.size, span.size) if span.mode == "wrap" else (0,)
        return min(max(span.start - low - shift, high + shift - span.stop, 0) for shift in shifts)

    if len(spans) == 1:
        return 0
    return max(beyond(span, *held) for span in spans for held in span.held)


def _merged(sizes: Sequence[int], least: int) -> tuple[int, ...]:
    merged: list[int] = []
    for size in sizes:
        if merged and merged[-1] < least:
            merged[-1] += size
        else:
            merged.append(size)
    if len(merged) > 1 and merged[-1] < least:
        merged[-2:] = [sum(merged[-2:])]
    return tuple(merged)


def _for_overlap(tiling: Tiling, argument: Present) -> Tiling | None:
    """`tiling` with no chunk shorter than its halo, unless its blocks would grow too much."""
    batch, ndim = tiling.chunks[: tiling.batch], len(tiling.modes)
    limit = max(2**ndim * math.prod(map(max, tiling.chunks)), SMALL_BLOCK)
    while math.prod(map(max, tiling.chunks)) <= limit:
        own = tiling.chunks[tiling.batch :]
        merged = tuple(_merged(own[a], _depth(_spans(tiling, argument, a))) for a in range(ndim))
        if merged == own:
            return tiling
        tiling = replace(tiling, chunks=(*batch, *merged))
    return None


def _laid_out(array: da.Array, tiling: Tiling, argument: Present) -> da.Array:
    """The array whose blocks are the windows."""
    for axis in range(tiling.batch, array.ndim):
        spans = _spans(tiling, argument, axis - tiling.batch)
        if array.shape[axis] > 1:
            parts = [array[(*[slice(None)] * axis, slice(*h))] for s in spans for h in s.held]
            lengths = tuple(span.length for span in spans)
            array = da.concatenate(parts, axis).rechunk({axis: lengths}, method="tasks")
    return array


class _Detaching(np.ndarray):
    """A block whose slices are copies. `map_overlap`'s views would keep whole neighbours alive."""

    def __getitem__(self, key: Any) -> Any:
        return np.array(np.asarray(self)[key])


def _detaching(block: np.ndarray) -> np.ndarray:
    return block.view(_Detaching) if type(block) is np.ndarray else block


@dataclass(frozen=True)
class _Call:
    """A task: trim each block from `map_overlap` to its window, and call the function."""

    function: Callable[..., object]
    tiling: Tiling
    places: Places
    # For each argument: None if it is absent, else its halo on each windowed axis, which is None
    # where its blocks come just as they are needed.
    depths: tuple[tuple[int | None, ...] | None, ...]

    def __call__(self, *blocks: np.ndarray, block_id: Index) -> object:
        window, given = self.tiling.window(self.places[block_id]), iter(blocks)
        trimmed = [None if d is None else _trimmed(next(given), window, d) for d in self.depths]
        return compacted(self.function(window, *trimmed))


def _trimmed(block: np.ndarray, window: Sequence[Span], depths: Sequence[int | None]) -> np.ndarray:
    pieces = [[slice(None)] for _ in block.shape]
    for axis, (span, depth) in enumerate(zip(window, depths), block.ndim - len(window)):
        if depth is not None:
            first = span.start - depth if span.mode == "wrap" else max(span.start - depth, 0)
            pieces[axis] = []
            for low, high in span.held:
                start = (low - first) % span.size
                over = (
                    max(start + high - low - block.shape[axis], 0)
                    and start + high - low - span.size
                )
                pieces[axis] += [
                    slice(start, start + high - low - over),
                    *[slice(over)] * (over > 0),
                ]
    return assemble(block.__getitem__, pieces)


def exchanged(
    function: Callable[..., object], arguments: Sequence[Argument], tiling: Tiling, dtype: DTypeLike
) -> da.Array:
    """`function(window, *blocks)` for each block of `tiling`, or of merged ones."""
    ndim = len(tiling.modes)
    on_grid = [each for each in arguments if not isinstance(each, Whole | OwnWindow | None)]
    widest = max(on_grid, key=lambda array: math.prod(array.shape[-ndim:]), default=None)
    merged = None if widest is None else _for_overlap(tiling, widest)
    tiling = merged or tiling
    arrays: list[da.Array] = []
    depths: list[tuple[int | None, ...] | None] = []
    for argument in arguments:
        if argument is None:
            depths.append(None)
            continue
        array = array_of(argument)
        depth: tuple[int | None, ...] = (None,) * ndim
        own: Chunks = array.chunks if is_lazy(array) else tiling.chunks
        if isinstance(argument, Whole):
            array = chunked_as(
                array, tiling.chunks[:-ndim] + tuple((n,) for n in array.shape[-ndim:])
            )
        elif merged and not isinstance(argument, OwnWindow):
            array = chunked_as(array, tiling.chunks)
            sizes = enumerate(array.shape[-ndim:])
            depth = tuple(_depth(_spans(tiling, argument, a)) if n > 1 else None for a, n in sizes)
            rims = sum(2 * (d or 0) / n for d, n in zip(depth, array.chunksize[-ndim:]))
            array = array.map_blocks(_detaching, meta=array._meta) if 0 < rims < 0.5 else array
        else:
            array = _laid_out(
                chunked_as(array, tiling.chunks[:-ndim] + own[-ndim:]), tiling, argument
            )
        arrays.append(array)
        depths.append(depth)
    if not any(
        array.numblocks[-ndim:] == tuple(map(len, tiling.chunks[-ndim:])) for array in arrays
    ):
        arrays.append(da.empty(tiling.shape, chunks=tiling.chunks, dtype=bool))  # gives the grid
    overlaps = [dict(enumerate((d or 0 for d in each), tiling.batch)) for each in depths if each]
    rules = ("periodic" if mode == "wrap" else "none" for mode in tiling.modes)
    return da.map_overlap(
        _Call(function, tiling, Places(tiling.chunks), tuple(depths)),
        *arrays,
        depth=[*overlaps, {}][: len(arrays)],
        boundary=dict(enumerate(rules, tiling.batch)),
        trim=False,
        align_arrays=False,
        allow_rechunk=False,
        chunks=tiling.chunks,
        meta=meta(len(tiling.chunks), dtype),
        name=name_for(function, tiling, depths, [array.name for array in arrays], str(dtype)),
    )
