"""The work on one block of a batch: measuring its clutter, listing its sources, labelling them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xwave.detection import clutter, defects, growth
from xwave.detection.sources import Search, Table
from xwave.kernels.window import Trailing, Window, as_float, cut, read, subdivided
from xwave.noise.levels import Unpack

_TILE = {2: (2100, 2100), 3: (260, 260, 260)}  # larger blocks are cut, to bound the memory
_SKY_NOISE = 1.03  # what the median of a ring adds to the noise of a peak


class _Tile(NamedTuple):
    """Part of one batch element, as (z, y, x), unrolled where an axis wraps."""

    element: tuple[int, ...]
    window: Window
    place: Trailing  # of its core, in the block's
    origin: np.ndarray
    image: np.ndarray
    rms: np.ndarray

    def core(self, margin: int = 0) -> np.ndarray:
        ends = [(0, 1)] * (3 - len(self.window))
        ends += [(span.start - margin, span.stop + margin) for span in self.window]
        return np.transpose(ends) - self.origin


def _tiles(window: Window, block: np.ndarray, sigma: np.ndarray, depth: int) -> Iterator[_Tile]:
    ndim, block = len(window), as_float(block)
    rms = np.broadcast_to(np.abs(as_float(sigma, block.dtype)), block.shape)
    for element, (tile, place) in itertools.product(
        np.ndindex(block.shape[:-ndim]), subdivided(window, _TILE[ndim])
    ):
        ranges = [
            [(s.start - depth, s.stop + depth)] if s.mode == "wrap" else s.grown(depth).held
            for s in tile
        ]
        image = read(block[element], window, ranges)
        image = image.reshape(-1, *image.shape[-2:])
        even = not any(rms.strides[-ndim:])
        own = (
            rms[element].flat[0]
            if even
            else read(rms[element], window, ranges).reshape(image.shape)
        )
        origin = np.array([0] * (3 - ndim) + [each[0][0] for each in ranges])
        yield _Tile(element, tile, place, origin, image, _spread_over(own, image.shape))


def _spread_over(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Read-only and not contiguous, so that one compiled version serves a number and a map."""
    if np.ndim(values):
        values = np.pad(values, [(0, 0), (0, 0), (0, 1)])[..., :-1]
    return np.broadcast_to(values, shape)


@dataclass(frozen=True)
class Detector:
    search: Search
    unpack: Unpack

    @property
    def clutter_depth(self) -> int:
        return defects.DEPTH + self.search.filters[-1].depth

    @property
    def label_depth(self) -> int:
        return self.search.depth + self.search.wing_reach

    def histograms(
        self, window: Window, block: np.ndarray, sigma: np.ndarray, spectrum: np.ndarray | None
    ) -> np.ndarray:
        noise, search = self.unpack(window, sigma, spectrum), self.search
        found: dict[tuple[int, ...], np.ndarray] = {}
        for tile in _tiles(window, block, noise.sigma, self.clutter_depth):
            image = search.cleaned(tile.image, tile.rms)
            counts = clutter.histograms(image, tile.rms, search.filters, tile.window, tile.origin)
            found[tile.element] = counts + found.get(tile.element, 0)
        return np.array(list(found.values()))

    def _tables(
        self,
        margin: int,
        window: Window,
        block: np.ndarray,
        sigma: np.ndarray,
        spectrum: np.ndarray | None,
        shown: np.ndarray,
        numbers: np.ndarray,
    ) -> Iterator[tuple[_Tile, Table]]:
        """`shown` is the clutter, and `numbers` counts the batch elements."""
        noise, search, ndim = self.unpack(window, sigma, spectrum), self.search, len(window)
        modelled = [noise.band_factor(f.scale - 1, [f.taps] * ndim) for f in search.filters]
        colours = np.concatenate(np.broadcast_arrays(*modelled, shown[..., :1])[:-1], axis=-1)
        colours = np.maximum(_SKY_NOISE * colours, shown)
        colours = np.broadcast_to(colours, block.shape[:-ndim] + colours.shape[-ndim:])
        sizes = (1,) * (3 - ndim) + tuple(span.size for span in window)
        for tile in _tiles(window, block, noise.sigma, search.depth + margin):
            own = colours[tile.element].ravel().copy()
            table = search.sources(tile.image, tile.rms, own, tile.core(margin))
            table["seed"] = table["seed"] + tile.origin
            number = numbers[tile.element].item()
            place = np.ravel_multi_index(tuple(table["seed"].T), sizes, "wrap")
            table["id"] = 1 + number * np.prod(sizes) + place
            table["element"] = np.full(len(place), number)
            yield tile, table

    def tables(self, window: Window, *blocks: np.ndarray) -> list[Table]:
        return [table for _, table in self._tables(0, window, *blocks)]

    def labels(self, dtype: np.dtype, window: Window, *blocks: np.ndarray) -> np.ndarray:
        reach, valid = self.search.wing_reach, np.isfinite(as_float(cut(blocks[0], window)))
        out = np.zeros(valid.shape, dtype)
        for tile, table in self._tables(reach, window, *blocks):
            first, last = tile.core()
            own = np.zeros(last - first, dtype)
            growth.paint(
                own, table["seed"] - tile.origin - first, table["shape"], table["extent"],
                table["id"], len(window), reach,
            )  # fmt: skip
            out[tile.element][tile.place] = own.reshape(own.shape[-len(window) :])
        return out * valid
