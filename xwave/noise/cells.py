"""The noise is measured in cells: a fixed grid, counted from the image's origin.

So the chunks cannot change the model, and a corner of a mosaic needs only the cells under it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xwave.chunked.graph import Array
from xwave.chunked.halos import chunks_of, map_values
from xwave.chunked.reductions import tabulate
from xwave.chunked.tiling import Tiling, halo
from xwave.kernels.cells import CellGrid, first_in_each_chunk, sizes_between
from xwave.kernels.window import Window, as_float, cut, grown
from xwave.noise import settings
from xwave.noise.estimation import cell
from xwave.noise.records import Cell, Model, Stated


def grid_of(shape: Sequence[int]) -> CellGrid:
    return CellGrid.of(shape, settings.CELL_SAMPLES)


def _measure_block(grid: CellGrid, stated: Stated, window: Window, block: np.ndarray) -> np.ndarray:
    cores = [grid.split(axis, span) for axis, span in enumerate(window)]
    batch = block.shape[: -len(window)]
    cells = np.empty((*batch, *map(len, cores)), object)
    for index in np.ndindex(cells.shape):
        core = tuple(spans[i] for spans, i in zip(cores, index[len(batch) :]))
        held = grown(core, settings.CELL_MARGIN[len(window)])
        pixels = as_float(cut(block[index[: len(batch)]], window, held))
        cells[index] = cell.measure(pixels, tuple(span.held[0][0] for span in held), stated)
    return cells


def measure(image: Array, grid: CellGrid, stated: Stated) -> Array:
    """A `Cell` for each batch element and place on the grid. A task takes those of one chunk."""
    ndim = len(grid.shape)
    chunks, counts, sizes = chunks_of(image, ndim), [], []
    for axis, own in enumerate(chunks[-ndim:]):
        starts = grid.starts(axis)
        firsts = first_in_each_chunk(starts, own)
        counts.append(sizes_between(firsts, len(starts)))
        sizes.append(sizes_between([starts[first] for first in firsts], grid.shape[axis]))
    batch = chunks[:-ndim]
    tiling = Tiling((*batch, *sizes), ("mirror",) * ndim, halo(settings.CELL_MARGIN[ndim]))
    return tabulate(partial(_measure_block, grid, stated), [image], tiling, (*batch, *counts))


def _revised(change: Callable[[Model], Model], cells: np.ndarray) -> np.ndarray:
    def of(own: Cell) -> Cell:
        return replace(own, models=tuple(map(change, own.models)))

    return np.vectorize(of, [object])(cells)


def revised(cells: Array, change: Callable[[Model], Model]) -> Array:
    return map_values(partial(_revised, change), [cells], object)
