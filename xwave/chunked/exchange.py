"""Windows from neighbouring dask blocks, by `map_overlap` on the patch that is wanted.

Its boundary is "none", since the kernel treats the true edges. Along an axis where it cannot give
the windows, as round the back of one that wraps or on another grid, they are laid out by slicing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xwave.chunked import layers
from xwave.chunked.graph import LazyArray, fingerprint, is_lazy, library, meta, name_for
from xwave.chunked.patches import Patch, Source, by_patch, laid_out
from xwave.chunked.planes import chunked_as
from xwave.chunked.tiling import Argument, OwnWindow, Tiling, Whole, array_of
from xwave.kernels.grid import Chunks, Index, Layout, edges, no_shorter, own_blocks
from xwave.kernels.window import Range, Span

SMALL_BLOCK = 2**20  # samples: chunks may be merged up to this, however small they were
THIN_RIMS = 1  # block: less is worth copying, so that the block itself need not wait


def _reach(cores: Sequence[Range], layout: Layout) -> int:
    """How far the windows that are in one piece reach beyond their cores."""
    pairs = ((core, held[0]) for core, held in zip(cores, layout) if len(held) == 1)
    return max((max(start - low, high - stop) for (start, stop), (low, high) in pairs), default=0)


def _no_shorter_than_halos(tiling: Tiling) -> Tiling:
    """`map_overlap` needs that, and it spares arithmetic. But blocks may not grow too much."""
    chunks = list(tiling.chunks)
    for axis, spans in enumerate(tiling.spans(), tiling.batch):
        reach = _reach(edges(chunks[axis]), [span.held for span in spans])
        chunks[axis] = no_shorter(chunks[axis], reach)
    before, after = (math.prod(map(max, each)) for each in (tiling.chunks, chunks))
    affordable = after <= max(2 ** len(tiling.modes) * before, SMALL_BLOCK)
    return replace(tiling, chunks=tuple(chunks)) if affordable else tiling


def _overlap(cores: Sequence[Range], layout: Layout, size: int) -> int:
    """The depth with which `map_overlap` gives just these windows; 0 if there is none."""
    depth = _reach(cores, layout)
    halos = [[(max(start - depth, 0), min(stop + depth, size))] for start, stop in cores]
    possible = all(stop - start >= depth for start, stop in cores)
    return depth if possible and halos == [list(held) for held in layout] else 0


def _with_rims_detached(array: LazyArray, layouts: Sequence[Layout], chunks: Chunks) -> LazyArray:
    axes = (each for each in zip(chunks, layouts) if len(each[1]) > 1)
    rims = sum(2 * _reach(edges(sizes), layout) / max(sizes) for sizes, layout in axes)
    if array.shape != tuple(map(sum, chunks)) or not 0 < rims < THIN_RIMS:
        return array
    return array.map_blocks(layers.detaching, meta=meta(array.ndim, array.dtype))


class _Call:
    """A task: the function of one block's window."""

    def __init__(self, step: "_Step", patch: Patch) -> None:
        self.function, self.given, self.dtype = step.function, step.given, step.dtype
        self.chunks = tuple(c[p.start : p.stop] for c, p in zip(step.chunks, patch))
        self.spans = [s[p.start : p.stop] for s, p in zip(step.spans, patch[-len(step.spans) :])]

    def __call__(self, *blocks: np.ndarray, block_id: Index) -> object:
        window = tuple(spans[i] for spans, i in zip(self.spans, block_id[-len(self.spans) :]))
        left = (np.asarray(b) if isinstance(b, layers.Detaching) else b for b in blocks)
        result = self.function(window, *(next(left) if given else None for given in self.given))
        if self.dtype is object:
            return result
        result = result.astype(self.dtype, copy=False)
        if result.ndim == 0:
            return np.broadcast_to(result, [sizes[i] for sizes, i in zip(self.chunks, block_id)])
        # A view would keep its whole window alive.
        return result.copy() if getattr(result.base, "nbytes", 0) > 1.2 * result.nbytes else result


@dataclass(frozen=True, eq=False)
class _Step:
    """A windowed function over a whole grid."""

    name: str
    function: Callable[..., Any]
    given: Sequence[bool]  # for each argument, whether it is there
    chunks: Chunks
    dtype: DTypeLike
    spans: Sequence[Sequence[Span]]  # by windowed axis and block
    layouts: Sequence[Sequence[Layout]]  # by source and axis; of one block, if it goes to all

    def __call__(self, patch: Patch, *sources: Source) -> LazyArray:
        """The blocks of `patch`. The exchange is on those and the ring round them."""
        first = len(patch) - len(self.spans)
        ringed = [*patch[:first]] + [
            range(max(own.start - 1, 0), min(own.stop + 1, len(spans)))
            for own, spans in zip(patch[first:], self.spans)
        ]
        arrays, depths = zip(*(self._input(ringed, *each) for each in zip(sources, self.layouts)))
        result = self.mapped(ringed, arrays, depths)
        inner = zip(map(own_blocks, result.chunks), patch, ringed)
        return laid_out(result, [c[p.start - r.start : p.stop - r.start] for c, p, r in inner])

    def _input(
        self, patch: Patch, source: Source, layouts: Sequence[Layout]
    ) -> tuple[LazyArray, dict[int, int]]:
        """What to give `map_overlap` for one argument, and its depths."""
        own, depths = [], {}
        for axis, (layout, blocks, sizes) in enumerate(zip(layouts, patch, self.chunks)):
            cores = edges(sizes)[blocks.start : blocks.stop]
            layout = layout[blocks.start : blocks.stop] if len(layout) > 1 else layout
            on_grid = len(layout) > 1 and sum(source.chunks[axis]) == sum(sizes)
            depths[axis] = _overlap(cores, layout, sum(sizes)) if on_grid else 0
            own.append([[core] for core in cores] if depths[axis] else layout)
        return laid_out(source, own), depths

    def mapped(
        self, patch: Patch, arrays: Sequence[LazyArray], depths: Sequence[dict[int, int]]
    ) -> LazyArray:
        call = _Call(self, patch)
        return library(*arrays).map_overlap(
            call,
            *arrays,
            depth=list(depths),
            boundary="none",
            trim=False,
            align_arrays=False,
            allow_rechunk=False,
            chunks=call.chunks,
            name=f"{self.name}-{fingerprint(repr(patch))}",
            meta=meta(len(patch), self.dtype),
        )


def exchanged(
    function: Callable[..., object], arguments: Sequence[Argument], tiling: Tiling, dtype: DTypeLike
) -> LazyArray:
    """`function(window, *blocks)` for each block of `tiling`, or of merged ones."""
    present = [each for each in arguments if each is not None]
    if not all(isinstance(each, Whole | OwnWindow) for each in present):
        tiling = _no_shorter_than_halos(tiling)
    uses = [tiling.use_of(each) for each in present]
    arrays = list(map(array_of, present))
    model = next(filter(is_lazy, arrays))
    sources = [a if is_lazy(a) else chunked_as(a, tiling.chunks, model) for a in arrays]
    layouts: list[list[Layout]] = [[*tiling.layouts(use)] for use in uses]
    grid = tuple(map(len, tiling.chunks))
    if any(all(len(own[axis]) < n for own in layouts) for axis, n in enumerate(grid)):
        # dask takes the grid from the arguments, and none of them has it.
        sources.append(library(model).empty(tiling.shape, chunks=tiling.chunks, dtype=bool))
        layouts.append(list(map(own_blocks, tiling.chunks)))
    given = [each is not None for each in arguments]
    name = name_for(function, tiling, given, uses, [each.name for each in sources], str(dtype))
    step = _Step(name, function, given, tiling.chunks, dtype, tiling.spans(), layouts)
    alone = all(own == list(map(own_blocks, s.chunks)) for own, s in zip(layouts, sources))
    if alone and dtype is not object:
        # No block needs another, so dask culls this by itself. It also fuses it into each user,
        # which would repeat a task that has several results.
        sources = list(map(layers.cullable, sources)) if layers.can_defer(*sources) else sources
        return step.mapped(list(map(range, grid)), sources, [{}] * len(sources))
    sources = [_with_rims_detached(*each, tiling.chunks) for each in zip(sources, layouts)]
    return by_patch(step, sources, f"overlap-{name}", tiling.chunks, dtype)
