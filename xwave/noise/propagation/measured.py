"""Measured noise. Each task makes its own maps from the cells under it, so none is exchanged."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import map_windows
from xwave.chunked.tiling import OwnWindow
from xwave.kernels.cells import CellGrid
from xwave.kernels.window import Window, as_float, assemble, by_piece, cut, float_type, grown
from xwave.noise import typical
from xwave.noise.cells import revised
from xwave.noise.propagation import maps
from xwave.noise.propagation.levels import BlockNoise
from xwave.noise.propagation.noise import Arrays, Needs, Noise, Supply
from xwave.noise.propagation.pieces import Piece, by_correlation
from xwave.noise.records import Cell, Model

OfCell = Callable[[Cell, np.ndarray, Window], np.ndarray]  # from an element's block to a core's map


def _of_models(of_model: maps.OfModel) -> OfCell:
    return partial(maps.of_cell, of_model)


def _spread(values: np.ndarray, window: Window) -> np.ndarray:
    core = [span.stop - span.start for span in window]
    return np.broadcast_to(values, (*values.shape[: -len(window)], *core))


@dataclass(frozen=True)
class _Block:
    """A block of the image, and the cells under it."""

    window: Window
    image: np.ndarray
    cells: np.ndarray
    grid: CellGrid
    held: Window  # which cells those are

    def only(self, core: Window) -> "_Block":
        """With just the cell that `core` lies in, which then answers for the halo too."""
        held = tuple(self.grid.under(0, axis, span) for axis, span in enumerate(core))
        return replace(self, cells=cut(self.cells, self.held, held), held=held)

    def _in_one_cell(self, of_cell: OfCell, cells: np.ndarray, core: Window) -> np.ndarray:
        batch = self.image.shape[: -len(core)]
        images = (self.image[element] for element in np.ndindex(batch))
        found = [of_cell(cell, image, core) for cell, image in zip(cells.flat, images)]
        stacked = np.stack(np.broadcast_arrays(*found)) if found[1:] else found[0][None]
        return stacked.reshape(*batch, *stacked.shape[1:])

    def _on_core(self, of_cell: OfCell, core: Window) -> np.ndarray:
        if all(span.length == 1 for span in self.held):
            return self._in_one_cell(of_cell, self.cells, core)
        parts = [self.grid.split(axis, span) for axis, span in enumerate(core)]
        found = {
            own: self._in_one_cell(of_cell, self.only(own).cells, own)
            for own in itertools.product(*parts)
        }
        first = next(iter(found.values()))
        even = first.shape[-len(core) :] == (1,) * len(core)
        if even and all(np.array_equal(each, first) for each in found.values()):
            return first
        return assemble(lambda own: _spread(found[own], own), parts)

    def map(self, of_cell: OfCell, target: Window) -> np.ndarray:
        """On all that `target` holds, or in a shape that broadcasts against that."""
        if any(len(span.held) > 1 for span in target):
            return by_piece(lambda c: _spread(self._on_core(of_cell, c), c), self.window, target)
        ends = (span.held[0] for span in target)
        core = (s._replace(start=start, stop=stop) for s, (start, stop) in zip(self.window, ends))
        return self._on_core(of_cell, tuple(core))

    def pieces(self, core: Window, depth: int, needs: Needs) -> Iterator[Piece]:
        window, models = grown(core, depth), [m for cell in self.cells.flat for m in cell.models]
        counts = any(model.counts for model in models)
        sigma = self.map(_of_models(maps.samples if needs.samples else maps.rms), window)
        spiky = needs.outliers and any(cell.outliers is not None for cell in self.cells.flat)
        noise = BlockNoise(
            sigma,
            is_map=sigma.shape[-len(core) :] != (1,) * len(core),
            step=self.map(_of_models(maps.step), window) if counts else None,
            offset=self.map(_of_models(maps.offset), window) if counts else None,
            sampled=needs.samples and counts,
            outliers=self.map(maps.outliers, window) if spiky else None,
            tail=self.map(_of_models(maps.tail), window) if counts else None,
        )
        if not needs.correlation or all(model.is_white for model in models):
            return iter([Piece(window, noise)])
        codes = self.map(_of_models(maps.correlation_code), grown(core, 0))
        return by_correlation(Piece(window, noise), codes, depth)


def _block(
    grid: CellGrid, reach: int, window: Window, image: np.ndarray, cells: np.ndarray
) -> _Block:
    held = tuple(grid.under(reach, axis, span) for axis, span in enumerate(window))
    return _Block(window, as_float(image), cells, grid, held)


def _pieces(
    grid: CellGrid, depth: int, needs: Needs, window: Window, image: np.ndarray, cells: np.ndarray
) -> Iterator[Piece]:
    block = _block(grid, depth * needs.one_map, window, image, cells)
    if needs.one_map:
        yield from block.pieces(window, depth, needs)
        return
    # Cell by cell, even noise stays one number, which the filters take much faster than a map.
    for core in itertools.product(*(grid.split(axis, span) for axis, span in enumerate(window))):
        yield from block.only(core).pieces(core, depth, needs)


def _map(
    of_cell: OfCell, grid: CellGrid, window: Window, image: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    values = _block(grid, 0, window, image, cells).map(of_cell, grown(window, 0))
    return _spread(values, window)


@dataclass(frozen=True)
class Measured(Noise):
    image: Array
    modes: tuple[str, ...]
    grid: CellGrid
    cells: Array  # a `Cell` for each batch element and place on the grid

    def supply(self, depth: int, needs: Needs) -> Supply:
        cells = OwnWindow(self.cells, partial(self.grid.under, depth * needs.one_map))
        pieces = partial(_pieces, self.grid, depth, needs)
        return Supply(pieces, [self.image, cells], depth + maps.REACH)

    def revised(self, change: Callable[[Model], Model]) -> "Measured":
        return replace(self, cells=revised(self.cells, change))

    def _may_have(self, test: Callable[[Model], bool]) -> bool:
        return is_lazy(self.cells) or any(test(m) for c in self.cells.flat for m in c.models)

    def _map(self, of_cell: OfCell, dtype: DTypeLike, depth: int = 0) -> Array:
        arguments = [self.image, OwnWindow(self.cells, partial(self.grid.under, 0))]
        return map_windows(partial(_map, of_cell, self.grid), arguments, self.modes, depth, dtype)

    def map(self, of_model: maps.OfModel, dtype: DTypeLike | None = None) -> Array:
        """What a function of `propagation.maps` gives for the whole image."""
        depth = maps.REACH if of_model in (maps.rms, maps.samples) else 0
        return self._map(_of_models(of_model), dtype or float_type(self.image.dtype), depth)

    def outliers(self) -> Array:
        return self._map(maps.outliers, bool)

    def as_arrays(self) -> Arrays:
        noise = Arrays(self.map(maps.rms), is_map=True)
        if self._may_have(lambda model: not model.is_white):
            noise = replace(noise, codes=self.map(maps.correlation_code, np.int32))
        if counts := self.counts():
            noise = replace(noise, step=counts[0], samples=self.map(maps.samples))
        return noise

    def typical(self, modes: Sequence[str]) -> Array:
        return typical.values(self.cells, len(modes))["sigma"]

    @property
    def may_be_counts(self) -> bool:
        return self._may_have(lambda model: model.counts)

    def counts(self) -> tuple[Array, Array] | None:
        return (self.map(maps.step), self.map(maps.offset)) if self.may_be_counts else None
