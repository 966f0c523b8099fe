"""The work on one block of a batch: measuring its clutter, listing its sources, labelling them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xwave.detection import clutter, defects, growth
from xwave.detection.photometry import Table
from xwave.detection.shapes import FLUX
from xwave.detection.sources import Frame, Search
from xwave.kernels.window import Range, Trailing, Window, as_float, cut, read, subdivided
from xwave.noise.counts import BlockCounts
from xwave.noise.propagation.levels import BlockNoise

_TILE = {2: (2100, 2100), 3: (260, 260, 260)}  # larger blocks are cut, to bound the memory


class _Tile(NamedTuple):
    """Part of one batch element, as (z, y, x), unrolled where an axis wraps."""

    element: tuple[int, ...]
    window: Window
    place: Trailing  # of its core, in the block's
    ranges: list[Sequence[Range]]
    shape: tuple[int, ...]  # of the block

    @property
    def origin(self) -> np.ndarray:
        return np.array([0] * (3 - len(self.window)) + [each[0][0] for each in self.ranges])

    def core(self, margin: int = 0) -> np.ndarray:
        ends = [(0, 1)] * (3 - len(self.window))
        ends += [(span.start - margin, span.stop + margin) for span in self.window]
        return np.transpose(ends) - self.origin

    def of(self, block: np.ndarray) -> np.ndarray:
        """Its part of an array that broadcasts against the block; or the one number of it."""
        own = np.broadcast_to(block, self.shape)[self.element]
        if not any(own.strides):
            return own.flat[0]
        own = read(own, self.window, self.ranges)
        return own.reshape(-1, *own.shape[-2:])

    def frame(self, block: np.ndarray, noise: BlockNoise) -> Frame:
        shape = [1] * (3 - len(self.window)) + [high - low for ((low, high),) in self.ranges]
        step = 0 if noise.step is None else noise.step
        lump = step if noise.tail is None else step * noise.tail
        maps = (np.abs(as_float(np.asarray(a), block.dtype)) for a in (noise.sigma, step, lump))
        image = np.broadcast_to(self.of(block), shape)
        return Frame(image, *(_spread_over(self.of(each), shape) for each in maps))


def _tiles(window: Window, shape: tuple[int, ...], depth: int) -> Iterator[_Tile]:
    for element, (tile, place) in itertools.product(
        np.ndindex(shape[: -len(window)]), subdivided(window, _TILE[len(window)])
    ):
        ranges: list[Sequence[Range]] = [
            [(s.start - depth, s.stop + depth)] if s.mode == "wrap" else s.grown(depth).held
            for s in tile
        ]
        yield _Tile(element, tile, place, ranges, shape)


def _in_units_of_data(table: Table, tile: _Tile, counts: BlockCounts) -> None:
    """What was searched is a count rate."""
    at = tuple(table["seed"].T)
    unit, zero = (
        own[at] if np.ndim(own) else own for own in map(tile.of, (counts.unit, counts.zero))
    )
    table["shape"][:, FLUX] *= unit
    scaled = {"flux_error", "total", "total_error", "peak", "background", "pedestal", "aperture"}
    for name in scaled & {*table}:
        table[name] = (table[name].T * unit).T
    table["background"] += zero


def _spread_over(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Read-only and not contiguous, so that one compiled version serves a number and a map."""
    if np.ndim(values):
        values = np.pad(values, [(0, 0), (0, 0), (0, 1)])[..., :-1]
    return np.broadcast_to(values, shape)


@dataclass(frozen=True)
class Detector:
    search: Search

    @property
    def clutter_depth(self) -> int:
        return defects.DEPTH + self.search.filters[-1].depth

    @property
    def label_depth(self) -> int:
        return self.search.depth + self.search.wing_reach

    def histograms(self, window: Window, block: np.ndarray, noise: BlockNoise) -> np.ndarray:
        block, search = as_float(block), self.search
        found: dict[tuple[int, ...], np.ndarray] = {}
        for tile in _tiles(window, block.shape, self.clutter_depth):
            image, rms, *_ = search.cleaned(tile.frame(block, noise))
            counts = clutter.histograms(image, rms, search.filters, tile.window, tile.origin)
            found[tile.element] = counts + found.get(tile.element, 0)
        return np.array(list(found.values()))

    def _tables(
        self,
        margin: int,
        window: Window,
        block: np.ndarray,
        shown: np.ndarray,
        numbers: np.ndarray,
        *counts: np.ndarray,
        noise: BlockNoise,
    ) -> Iterator[tuple[_Tile, Table]]:
        """`shown` is the clutter, `numbers` counts the batch elements, and `counts` are stated."""
        block, search, ndim = as_float(block), self.search, len(window)
        each = np.ones(block.shape[:-ndim] + (1,) * ndim)
        smoothed = [noise.band_factor(f.scale - 1, [f.taps] * ndim) for f in search.filters]
        modelled = [
            noise.contrast_factor(f.scale - 1, f.taps, f.probe.ring[:, -ndim:])
            for f in search.filters
        ]
        grain = noise.band_factor(0, [np.ones(1)] * (ndim - 2) + [np.array([1, -1])] * 2)
        factors = [
            np.concatenate([each * part for part in parts], axis=-1)
            for parts in (smoothed, modelled, [shown], [grain])
        ]
        sizes = (1,) * (3 - ndim) + tuple(span.size for span in window)
        for tile in _tiles(window, block.shape, search.depth + margin):
            colours = clutter.Colours.of(*(own[tile.element].ravel() for own in factors))
            table = search.sources(tile.frame(block, noise), colours, tile.core(margin))
            if counts:
                _in_units_of_data(table, tile, BlockCounts.of(counts, block.dtype))
            table["seed"] = table["seed"] + tile.origin
            number = numbers[tile.element].item()
            place = np.ravel_multi_index(tuple(table["seed"].T), sizes, "wrap")
            table["id"] = 1 + number * np.prod(sizes) + place
            table["element"] = np.full(len(place), number)
            yield tile, table

    def tables(self, window: Window, *blocks: np.ndarray, noise: BlockNoise) -> list[Table]:
        found = self._tables(0, window, *blocks, noise=noise)
        if noise.owned is None:
            return [table for _, table in found]
        shape = (*blocks[0].shape[: -len(window)], *noise.owned.shape[-len(window) :])
        owned, first = np.broadcast_to(noise.owned, shape), [span.start for span in window]
        tables = []
        for tile, table in found:
            rows = owned[tile.element][tuple((table["seed"][:, -len(window) :] - first).T)]
            tables.append({name: column[rows] for name, column in table.items()})
        return tables

    def labels(
        self, dtype: np.dtype, window: Window, *blocks: np.ndarray, noise: BlockNoise
    ) -> np.ndarray:
        reach, valid = self.search.wing_reach, np.isfinite(as_float(cut(blocks[0], window)))
        out = np.zeros(valid.shape, dtype)
        for tile, table in self._tables(reach, window, *blocks, noise=noise):
            first, last = tile.core()
            own = np.zeros(last - first, dtype)
            growth.paint(
                own, table["seed"] - tile.origin - first, table["shape"], table["extent"],
                table["id"], len(window), reach,
            )  # fmt: skip
            out[tile.element][tile.place] = own.reshape(own.shape[-len(window) :])
        return out * valid
