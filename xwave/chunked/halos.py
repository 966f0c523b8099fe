"""Run a function on every block of an array, with a halo from its neighbours.

This is the exchange of dask's `map_overlap(boundary="none")`, with three differences: a halo may
be wider than a chunk or than the array without any rechunking; one task copies all of a block's
edges, where `map_overlap` makes a task and a view for each, which keeps the whole block alive;
and the function learns where its block lies. Numpy arrays are cut into tiles for a thread pool.
"""

import bisect
import itertools
import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from xwave.chunked.graph import (
    Array,
    Chunks,
    Index,
    build,
    chunked_as,
    edges,
    is_lazy,
    label_of,
    regular,
    tiles,
)
from xwave.kernels.window import Span, Window, cut, trailing, whole

Plan = tuple[tuple[Span, ...], ...]  # for each windowed axis, the span of each output block
Piece = tuple[int, int, int]  # a chunk along an axis, and a range within it
Rim = tuple[tuple[np.ndarray, np.ndarray] | None, ...]

TILE = 2**20  # samples in a tile of a numpy array: a few such buffers fit in cache
SMALL_WINDOW = 2**17  # below this, tasks cost more than arithmetic
ROW = 4096  # rows up to this long stay whole


class Apart(NamedTuple):
    """An argument on a grid of its own, with its window for each output block.

    Without `spans`, each block gets all that its batch elements have, as of a statistic.
    """

    array: Array
    spans: Plan | None = None


def _with_spans(argument: Any, spans: Plan) -> tuple[Array, Plan]:
    """An argument's array and its windows. Axes of length 1 broadcast."""
    array, own = argument if isinstance(argument, Apart) else (argument, spans)
    return array, tuple(
        own[axis] if own and n > 1 else (Span.of(n, "wrap"),) * len(spans[axis])
        for axis, n in enumerate(array.shape[-len(spans) :])
    )


def any_lazy(arrays: Sequence[Array]) -> bool:
    return is_lazy(*(a.array if isinstance(a, Apart) else a for a in arrays))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    items = list(items)
    if len(items) == 1:
        return [function(items[0])]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))


def chunks_of(arrays: Sequence[Array], ndim: int, depth: int = 0) -> Chunks:
    """The blocks to work in: the first array's own, or tiles that are wide beside `depth`."""
    if is_lazy(arrays[0]):
        return arrays[0].chunks
    shape = arrays[0].shape
    counts, last = [1] * len(shape), len(shape) - 1
    least = [1] * (len(shape) - ndim) + [max(4 * depth, 32)] * ndim
    while math.prod(shape) > TILE * math.prod(counts):
        sizes = [n / count for n, count in zip(shape, counts)]
        # Batch axes cost no halo, and long rows stream best.
        order = sorted(
            range(len(shape)),
            key=lambda a: (least[a] == 1, sizes[a] / (16 if a == last else 1)),
            reverse=True,
        )
        few = math.prod(counts) < cores()
        free = [a for a in order if sizes[a] >= 2 * least[a]]
        if not few and free == [last] and sizes[last] <= ROW:
            break
        # Even with a deep halo, halves keep more than one core busy.
        free = free or [a for a in order if few and sizes[a] >= max(2 * depth, 2)]
        if not free:
            break
        axis = free[0]
        counts[axis] *= 2
    return tuple(regular(n, -(-n // count)) for n, count in zip(shape, counts))


def fits_in_block(chunks: Chunks, ndim: int, depth: int, growth: float = 4) -> bool:
    """Whether one halo of `depth` is better than several exchanges of shallower ones."""
    block = math.prod(max(sizes) for sizes in chunks[-ndim:])
    window = math.prod(min(max(sizes) + 2 * depth, sum(sizes)) for sizes in chunks[-ndim:])
    return window <= max(growth * block, SMALL_WINDOW)


def plan(chunks: Chunks, modes: Sequence[str], depth: int | Sequence[int] = 0) -> Plan:
    depths = [depth] * len(modes) if isinstance(depth, int) else depth
    return tuple(
        tuple(Span.of(sum(sizes), mode, start, stop).grown(d) for start, stop in edges(sizes))
        for sizes, mode, d in zip(chunks[-len(modes) :], modes, depths)
    )


def window_at(spans: Plan, index: Index) -> Window:
    return tuple(axis[i] for axis, i in zip(spans, index[-len(spans) :]))


def _pieces(span: Span, starts: Sequence[int]) -> tuple[Piece, ...]:
    pieces = []
    for low, high in span.held:
        while low < high:
            chunk = bisect.bisect_right(starts, low) - 1
            stop = min(high, starts[chunk + 1])
            pieces.append((chunk, low - starts[chunk], stop - starts[chunk]))
            low = stop
    return tuple(pieces)


def _copy_rim(block: np.ndarray, widths: Index) -> Rim:
    """Copies of both ends of each axis: all that neighbours need, and no hold on the block."""
    return tuple(
        (
            block[(slice(None),) * axis + (slice(width),)].copy(),
            block[(slice(None),) * axis + (slice(-width, None),)].copy(),
        )
        if width
        else None
        for axis, width in enumerate(widths, block.ndim - len(widths))
    )


@dataclass(frozen=True)
class _Part:
    """Which samples of a block, or of one end of its rim, go where in a window."""

    end: tuple[int, int] | None
    source: tuple[slice, ...]
    target: tuple[slice, ...]


@dataclass(frozen=True)
class _Source:
    """How the windows of one dask array are put together from its blocks and their rims."""

    name: str
    rims: str
    grid: Index
    sizes: Chunks
    widths: Index
    pieces: tuple[tuple[tuple[Piece, ...], ...], ...]

    def parts(self, index: Index) -> tuple[list[TaskRef], tuple[_Part, ...]]:
        ndim = len(self.pieces)
        index = tuple(
            i if n > 1 or a >= len(index) - ndim else 0
            for a, (i, n) in enumerate(zip(index, self.grid))
        )
        along = [
            zip(axis[i], edges([high - low for _, low, high in axis[i]]))
            for axis, i in zip(self.pieces, index[-ndim:])
        ]
        refs, parts = [], []
        for combination in itertools.product(*along):
            pieces = [piece for piece, _ in combination]
            source, end = [slice(low, high) for _, low, high in pieces], None
            for axis, (chunk, low, high) in enumerate(pieces):
                tail = self.sizes[axis][chunk] - self.widths[axis]
                if tail > 0 and (high <= self.widths[axis] or low >= tail):
                    end = (axis, int(low >= tail))
                    source[axis] = slice(low - tail * end[1], high - tail * end[1])
                    break
            key: Any = (self.rims if end else self.name, *index[:-ndim], *(p[0] for p in pieces))
            refs.append(TaskRef(key))
            parts.append(_Part(end, tuple(source), tuple(slice(*to) for _, to in combination)))
        return refs, tuple(parts)


def _assemble(parts: Sequence[_Part], values: Sequence[Any]) -> np.ndarray:
    views = [
        (value if part.end is None else value[part.end[0]][part.end[1]])[trailing(part.source)]
        for part, value in zip(parts, values)
    ]
    if len(views) == 1:
        return views[0]
    shape = views[0].shape[: -len(parts[0].target)] + tuple(s.stop for s in parts[-1].target)
    masked = any(np.ma.isMaskedArray(view) for view in views)
    block = (np.ma.empty if masked else np.empty)(shape, np.result_type(*{v.dtype for v in views}))
    for part, view in zip(parts, views):
        block[trailing(part.target)] = view
    return block


@dataclass(frozen=True)
class _Call:
    """A task's work: assemble each argument's window, then call the function."""

    function: Callable[..., Any]
    window: Window
    arguments: tuple[tuple[_Part, ...] | None, ...]

    def __call__(self, *values: Any) -> Any:
        rest = iter(values)
        blocks = [
            parts and _assemble(parts, list(itertools.islice(rest, len(parts))))
            for parts in self.arguments
        ]
        result = self.function(self.window, *blocks)
        # A view would keep the whole window alive.
        base = getattr(result, "base", None)
        return (
            result.copy()
            if getattr(base, "nbytes", 0) > 1.2 * getattr(result, "nbytes", 0)
            else result
        )


def _window_task(
    function: Callable[..., Any], spans: Plan, sources: Sequence[_Source | None], index: Index
) -> tuple[Any, ...]:
    found = [source.parts(index) if source else ([], None) for source in sources]
    call = _Call(function, window_at(spans, index), tuple(parts for _, parts in found))
    return (call, *(ref for refs, _ in found for ref in refs))


def _rim_task(name: str, widths: Index, index: Index) -> tuple[Any, ...]:
    return _copy_rim, TaskRef((name, *index)), widths


def _source(array: Array, spans: Plan) -> tuple[_Source, list[Array]]:
    sizes = array.chunks[-len(spans) :]
    pieces, widths = [], []
    for chunks, axis in zip(sizes, spans):
        starts = [0, *itertools.accumulate(chunks)]
        found = tuple(_pieces(span, starts) for span in axis)
        pieces.append(found)
        # A rim pays only while it is much smaller than its block.
        depths = (min(high, chunks[c] - low) for each in found for c, low, high in each)
        widths.append(max((d for d in depths if 4 * d <= max(chunks)), default=0))
    rims = array
    if any(widths):
        rims = build(
            "rim", partial(_rim_task, array.name, tuple(widths)), array.chunks, object, [array]
        )
    source = _Source(array.name, rims.name, array.numblocks, sizes, tuple(widths), tuple(pieces))
    return source, [array, rims]


def lazy_windows(
    function: Callable[..., Any], arrays: Sequence[Array], spans: Plan, chunks: Chunks, dtype: Any
) -> Array:
    """The dask array of `function(window, *blocks)`, whose blocks have the sizes `chunks`."""
    batch = len(chunks) - len(spans)
    sources: list[_Source | None] = []
    inputs: list[Array] = []
    for array in arrays:
        if array is None:
            sources.append(None)
            continue
        array, windows = _with_spans(array, spans)
        own = array.chunks if is_lazy(array) else chunks
        array = chunked_as(array, chunks[:batch] + own[batch:])
        source, needs = _source(array, windows)
        sources.append(source)
        inputs += needs
    make = partial(_window_task, function, spans, tuple(sources))
    return build(label_of(function), make, chunks, dtype, inputs)


def take_window(
    array: Array, window: Window, place: tuple[slice, ...], shape: Sequence[int]
) -> np.ndarray:
    """A numpy array's block for the tile at `place` in a result of `shape`."""
    batch = array.shape[: -len(window)]
    array = array[tuple(s if n == m else slice(None) for s, n, m in zip(place, batch, shape))]
    return cut(array, whole(array.shape, [span.mode for span in window]), window)


def each_tile(
    function: Callable[..., Any],
    arrays: Sequence[Array],
    spans: Plan,
    chunks: Chunks,
    out: Array = None,
) -> list[Any]:
    """`function` on every tile of numpy arrays: its results in order, unless they go to `out`."""

    shape = [sum(sizes) for sizes in chunks]
    sources = [None if array is None else _with_spans(array, spans) for array in arrays]

    def work(tile: tuple[Index, tuple[slice, ...]]) -> Any:
        index, place = tile
        blocks = (s and take_window(s[0], window_at(s[1], index), place, shape) for s in sources)
        result = function(window_at(spans, index), *blocks)
        if out is None:
            return result
        out[tile[1]] = result

    return in_threads(work, tiles(chunks))


def map_spans(
    function: Callable[..., Any], arrays: Sequence[Array], spans: Plan, chunks: Chunks, dtype: Any
) -> Array:
    """`function(window, *blocks)` for each window of `spans`, as blocks of sizes `chunks`.

    The arrays have one rank. Axes of length 1, and batch axes whose length is not the result's,
    are passed whole; None is passed as it is.
    """
    if any_lazy(arrays):
        return lazy_windows(function, arrays, spans, chunks, dtype)
    out = np.empty([sum(sizes) for sizes in chunks], dtype)
    each_tile(function, arrays, spans, chunks, out)
    return out


def map_windows(
    function: Callable[..., np.ndarray],
    arrays: Sequence[Array],
    modes: Sequence[str],
    depth: int | Sequence[int],
    dtype: Any,
) -> Array:
    """`map_spans` on the first array's blocks, each with a halo; `function` returns the core."""
    chunks = chunks_of(arrays, len(modes), int(np.max(depth)))
    return map_spans(function, arrays, plan(chunks, modes, depth), chunks, dtype)
