"""The halo exchange between dask blocks.

It is that of dask's `map_overlap(boundary="none")`, with three differences: a halo may be wider
than a chunk or than the array without any rechunking; one task copies all of a block's edges,
where `map_overlap` makes a task and a view for each, which keeps the whole block alive; and the
function learns where its block lies.
"""

import bisect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from xwave.chunked.graph import Array, Chunks, Index, build, chunked_as, edges, is_lazy, label_of
from xwave.chunked.plans import Plan, window_at, with_spans
from xwave.kernels.window import Span, Window, trailing

Piece = tuple[int, int, int]  # a chunk along an axis, and a range within it
Rim = tuple[tuple[np.ndarray, np.ndarray] | None, ...]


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
        array, windows = with_spans(array, spans)
        own = array.chunks if is_lazy(array) else chunks
        array = chunked_as(array, chunks[:batch] + own[batch:])
        source, needs = _source(array, windows)
        sources.append(source)
        inputs += needs
    make = partial(_window_task, function, spans, tuple(sources))
    return build(label_of(function), make, chunks, dtype, inputs)
