"""The work on one block of a batch: measuring its clutter, listing its sources, labelling them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xwave.detection import cleaning, pipeline, rendering, settings
from xwave.detection.finding import clutter
from xwave.detection.gaussians import FLUX
from xwave.detection.records import Frame, NoiseFactors, Sources, only, spread_over
from xwave.detection.search import Search
from xwave.kernels.window import Range, Trailing, Window, as_float, cut, read, subdivided
from xwave.noise.counts import BlockCounts
from xwave.noise.estimation import outliers
from xwave.noise.propagation.levels import BlockNoise
from xwave.transforms.base import Level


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
        photon = step if noise.tail is None else step * noise.tail
        maps = (np.abs(as_float(np.asarray(a), block.dtype)) for a in (noise.sigma, step, photon))
        image = np.broadcast_to(self.of(block), shape)
        if noise.outliers is not None:
            marked = np.broadcast_to(self.of(noise.outliers), shape)
            image = outliers.replaced(image, np.argwhere(marked).T)
        return Frame(image, *(spread_over(self.of(each), shape) for each in maps))


def _tiles(window: Window, shape: tuple[int, ...], depth: int) -> Iterator[_Tile]:
    for element, (tile, place) in itertools.product(
        np.ndindex(shape[: -len(window)]),
        subdivided(window, [settings.TILE[len(window)]] * len(window)),
    ):
        ranges: list[Sequence[Range]] = [
            [(s.start - depth, s.stop + depth)] if s.mode == "wrap" else s.grown(depth).held
            for s in tile
        ]
        yield _Tile(element, tile, place, ranges, shape)


def _in_units_of_data(found: Sources, tile: _Tile, counts: BlockCounts) -> Sources:
    """What was searched is a count rate."""
    at, shape = tuple(found.at.T), found.shape.copy()
    unit, zero = (
        own[at] if np.ndim(own) else own for own in map(tile.of, (counts.unit, counts.zero))
    )
    shape[:, FLUX] *= unit
    names = ["flux_error", "peak", "pedestal"]
    names += [name + end for name in ("total", "psf_flux", "aperture") for end in ("", "_error")]
    scaled = {name: getattr(found, name) * unit for name in names}
    return found._replace(**scaled, shape=shape, background=found.background * unit + zero)


def _owned(noise: BlockNoise, window: Window, tile: _Tile, at: np.ndarray) -> np.ndarray:
    """Whether these places of the whole image have the correlation that `noise` is for."""
    if noise.owned is None:
        return np.ones(len(at), bool)
    ndim, first = len(window), [span.start for span in window]
    owned = np.broadcast_to(noise.owned, (*tile.shape[:-ndim], *noise.owned.shape[-ndim:]))
    return owned[tile.element][tuple((at[:, -ndim:] - first).T)]


def _numbered(found: Sources, tile: _Tile, element: int) -> Sources:
    """With their places in the whole image, and the ids that those give."""
    sizes = (1,) * (3 - len(tile.window)) + tuple(span.size for span in tile.window)
    at = found.at + tile.origin
    ids = 1 + element * np.prod(sizes) + np.ravel_multi_index(tuple(at.T), sizes, "wrap")
    return found._replace(at=at, id=ids, element=np.full(len(at), element))


@dataclass(frozen=True)
class Detector:
    search: Search

    @property
    def clutter_depth(self) -> int:
        return cleaning.DEPTH + self.search.filters[-1].depth

    @property
    def label_depth(self) -> int:
        return self.search.depth + self.search.wing_reach

    def histograms(self, window: Window, block: np.ndarray, noise: BlockNoise) -> np.ndarray:
        block, search = as_float(block), self.search
        found: dict[tuple[int, ...], np.ndarray] = {}
        for tile in _tiles(window, block.shape, self.clutter_depth):
            frame = cleaning.cleaned(tile.frame(block, noise), search.hot_pixels)
            factors = self._noise_factors(noise, np.zeros(1), tile)
            lattices = [clutter.lattice(tile.window, each) for each in search.filters]
            places = [at[_owned(noise, window, tile, at)] - tile.origin for at in lattices]
            counts = clutter.histograms(frame, search.filters, factors, places)
            found[tile.element] = counts + found.get(tile.element, 0)
        return np.array(list(found.values()))

    def _noise_factors(self, noise: BlockNoise, shown: np.ndarray, tile: _Tile) -> NoiseFactors:
        filters, ndim = self.search.filters, self.search.ndim

        def own(*factors: Level) -> np.ndarray:
            each = np.ones(tile.shape[:-ndim] + (1,) * ndim)
            return np.concatenate([(each * factor)[tile.element].ravel() for factor in factors])

        rings = [each.probe.ring[:, -ndim:] for each in filters]
        return NoiseFactors.of(
            smoothed=own(*(noise.band_factor(f.scale - 1, [f.taps] * ndim) for f in filters)),
            modelled=own(
                *(noise.contrast_factor(f.scale - 1, f.taps, r) for f, r in zip(filters, rings))
            ),
            clutter=own(shown),
            finest=own(noise.band_factor(0, [np.ones(1)] * (ndim - 2) + [np.array([1, -1])] * 2)),
        )

    def _by_tile(
        self,
        margin: int,
        window: Window,
        block: np.ndarray,
        shown: np.ndarray,
        elements: np.ndarray,
        *counts: np.ndarray,
        noise: BlockNoise,
    ) -> Iterator[tuple[_Tile, Sources]]:
        """`shown` is the clutter, `elements` numbers the batch, and `counts` are as stated."""
        block = as_float(block)
        for tile in _tiles(window, block.shape, self.search.depth + margin):
            frame, factors = tile.frame(block, noise), self._noise_factors(noise, shown, tile)
            element, psf = elements[tile.element].item(), self.search.psf
            stars = psf.seen_from(element, tile.origin) if psf else None
            found = pipeline.sources(frame, factors, self.search, tile.core(margin), stars)
            if counts:
                found = _in_units_of_data(found, tile, BlockCounts.of(counts, block.dtype))
            yield tile, _numbered(found, tile, element)

    def sources(self, window: Window, *blocks: np.ndarray, noise: BlockNoise) -> list[Sources]:
        found = self._by_tile(0, window, *blocks, noise=noise)
        return [only(own, _owned(noise, window, tile, own.at)) for tile, own in found]

    def labels(
        self, dtype: np.dtype, window: Window, *blocks: np.ndarray, noise: BlockNoise
    ) -> np.ndarray:
        reach, valid = self.search.wing_reach, np.isfinite(as_float(cut(blocks[0], window)))
        out = np.zeros(valid.shape, dtype)
        for tile, found in self._by_tile(reach, window, *blocks, noise=noise):
            first, last = tile.core()
            own = np.zeros(last - first, dtype)
            rendering.paint(
                own, found._replace(at=found.at - tile.origin - first), len(window), reach
            )
            out[tile.element][tile.place] = own.reshape(own.shape[-len(window) :])
        return out * valid
