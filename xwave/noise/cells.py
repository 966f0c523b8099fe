"""The noise is measured in cells: a fixed grid, counted from the image's origin.

So the chunks cannot change the model, and a corner of a mosaic needs only the cells under it.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xwave.chunked.graph import Array
from xwave.chunked.halos import chunks_of, map_values
from xwave.chunked.reductions import tabulate
from xwave.chunked.tiling import Tiling, halo
from xwave.kernels.grid import edges
from xwave.kernels.window import Span, Window, as_float, cut, grown
from xwave.noise import settings
from xwave.noise.estimation import cell
from xwave.noise.records import Cell, Model, Stated


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]  # of the image
    side: int  # of a cell. The last along each axis takes what is left: ½ to 1½ times this.

    @classmethod
    def of(cls, shape: Sequence[int]) -> "Grid":
        """Where one axis is short, the cells are longer along the others."""
        side = 1
        while side < max(shape):
            if math.prod(min(n, side) for n in shape) > settings.CELL_SAMPLES // 2:
                break
            side *= 2
        return cls(tuple(shape), side)

    def count(self, axis: int) -> int:
        return max((self.shape[axis] + self.side // 2) // self.side, 1)

    def _cell_at(self, axis: int, position: int) -> int:
        return min(position // self.side, self.count(axis) - 1)

    def starts(self, axis: int) -> range:
        return range(0, self.count(axis) * self.side, self.side)

    def under(self, depth: int, axis: int, core: Span) -> Span:
        """Along an axis of the cells: those under a core and its halo."""
        at = partial(self._cell_at, axis)
        ranges = [(at(low), at(high - 1) + 1) for low, high in core.grown(depth).held]
        return Span.of(self.count(axis), "nearest").holding(ranges)

    def split(self, axis: int, core: Span) -> list[Span]:
        """The core, cut where it passes from one cell to the next."""
        first, last = (self._cell_at(axis, each) for each in (core.start, core.stop - 1))
        ends = [core.start, *self.starts(axis)[first + 1 : last + 1], core.stop]
        return [core._replace(start=start, stop=stop) for start, stop in itertools.pairwise(ends)]


def _measure_block(grid: Grid, stated: Stated, window: Window, block: np.ndarray) -> np.ndarray:
    cores = [grid.split(axis, span) for axis, span in enumerate(window)]
    batch = block.shape[: -len(window)]
    cells = np.empty((*batch, *map(len, cores)), object)
    for index in np.ndindex(cells.shape):
        core = tuple(spans[i] for spans, i in zip(cores, index[len(batch) :]))
        held = grown(core, settings.CELL_MARGIN[len(window)])
        pixels = as_float(cut(block[index[: len(batch)]], window, held))
        cells[index] = cell.measure(pixels, tuple(span.held[0][0] for span in held), stated)
    return cells


def _cells_in_blocks(grid: Grid, axis: int, chunks: Sequence[int]) -> tuple[int, ...]:
    """How many cells each task measures: those that start in one chunk."""
    starts = grid.starts(axis)
    counts = (
        bisect.bisect_left(starts, b) - bisect.bisect_left(starts, a) for a, b in edges(chunks)
    )
    return tuple(filter(None, counts))


def measure(image: Array, grid: Grid, stated: Stated) -> Array:
    """A `Cell` for each batch element and place on the grid."""
    ndim = len(grid.shape)
    chunks, counts, sizes = chunks_of(image, ndim), [], []
    for axis, (n, own) in enumerate(zip(grid.shape, chunks[-ndim:])):
        counts.append(_cells_in_blocks(grid, axis, own))
        before_last = [grid.side * count for count in counts[-1][:-1]]
        sizes.append((*before_last, n - sum(before_last)))
    batch = chunks[:-ndim]
    tiling = Tiling((*batch, *sizes), ("mirror",) * ndim, halo(settings.CELL_MARGIN[ndim]))
    return tabulate(partial(_measure_block, grid, stated), image, tiling, (*batch, *counts))


def _revised(change: Callable[[Model], Model], cells: np.ndarray) -> np.ndarray:
    def of(own: Cell) -> Cell:
        return replace(own, models=tuple(map(change, own.models)))

    return np.vectorize(of, [object])(cells)


def revised(cells: Array, change: Callable[[Model], Model]) -> Array:
    return map_values(partial(_revised, change), [cells], object)
