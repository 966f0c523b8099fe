"""The work on one block of a batch: finding a cell's seeds; listing sources, or labelling them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from xwave.detection import pipeline, rendering, settings
from xwave.detection.gaussians import FLUX
from xwave.detection.records import ModelledNoise, Region, Seeds, Sightings, Sources, joined, only
from xwave.detection.search import Search
from xwave.detection.tiles import Tile, tiles
from xwave.kernels.empty import window_is_gaps
from xwave.kernels.window import Window, as_float, cut
from xwave.noise.counts import BlockCounts
from xwave.noise.propagation.levels import BlockNoise
from xwave.noise.propagation.pieces import Piece
from xwave.transforms.base import Level

Cell = list[Sightings]  # one for each region that has a correlation of its own


def _modelled_noise(noise: BlockNoise, search: Search, tile: Tile) -> ModelledNoise:
    filters, ndim = search.filters, search.ndim

    def own(*factors: Level) -> np.ndarray:
        each = np.ones(tile.shape[:-ndim] + (1,) * ndim)
        return np.concatenate([(each * factor)[tile.element].ravel() for factor in factors])

    smoothed = (noise.band_factor(f.scale - 1, [f.taps] * ndim) for f in filters)
    contrast = (
        noise.contrast_factor(f.scale - 1, f.taps, f.probe.ring[:, -ndim:]) for f in filters
    )
    finest = noise.band_factor(0, [np.ones(1)] * (ndim - 2) + [np.array([1, -1])] * 2)
    return ModelledNoise(own(*smoothed), own(*contrast), own(finest).item())


def _region(noise: BlockNoise, tile: Tile) -> Region:
    """The part of the core that has the correlation that `noise` is for."""
    box, ndim = tile.core(), len(tile.window)
    if noise.owned is None:
        return Region(box)
    owned = np.broadcast_to(noise.owned, (*tile.shape[:-ndim], *noise.owned.shape[-ndim:]))
    return Region(box, np.broadcast_to(owned[tile.element], box[1] - box[0]))


def cells_of(window: Window, pieces: Iterable[tuple[Piece, np.ndarray]]) -> np.ndarray:
    """One `Cell` for each batch element, from what `Detector.sightings` gives for each piece."""
    return reduce(np.add, (cells for _, cells in pieces))


def _seeds_round(tile: Tile, seen: Sightings, search: Search, margin: int) -> Seeds:
    """Merged, and placed in the tile. They are right as far as the core and a margin need them."""
    depth = search.merging_depth + margin
    # A seed may have strayed over the end of an axis that wraps.
    offsets = tile.repeats(depth + search.finding_depth)
    copies = (seen.moved(offset - tile.origin).seeds for offset in offsets)
    near = [only(seeds, seeds.within(tile.core(depth))) for seeds in copies]
    return pipeline.merged(joined(near), search, tile.ends)


def _in_units_of_data(found: Sources, tile: Tile, counts: BlockCounts) -> Sources:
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


def _numbered(found: Sources, tile: Tile, element: int) -> Sources:
    """With their places in the whole image, and the ids that those give."""
    sizes = (1,) * (3 - len(tile.window)) + tuple(span.size for span in tile.window)
    at = found.at + tile.origin
    ids = 1 + element * np.prod(sizes) + np.ravel_multi_index(tuple(at.T), sizes, "wrap")
    return found._replace(at=at, id=ids, element=np.full(len(at), element))


@dataclass(frozen=True)
class Detector:
    search: Search

    def sightings(self, window: Window, block: np.ndarray, noise: BlockNoise) -> np.ndarray:
        """A `Cell` for each batch element, with the seeds' places in the whole image."""
        block, search, ndim = as_float(block), self.search, len(window)
        cells = np.empty((*block.shape[:-ndim], *[1] * ndim), object)
        for tile in tiles(window, block.shape, search.finding_depth, max(block.shape)):
            cell: Cell = []
            if not window_is_gaps(window, block[tile.element]):
                frame, modelled = tile.frame(block, noise), _modelled_noise(noise, search, tile)
                seen = pipeline.sightings(frame, modelled, search, _region(noise, tile))
                cell.append(seen.moved(tile.origin))
            cells[(*tile.element, *[0] * ndim)] = cell
        return cells

    def _by_tile(
        self,
        margin: int,
        window: Window,
        block: np.ndarray,
        cells: np.ndarray,
        elements: np.ndarray,
        *counts: np.ndarray,
        noise: BlockNoise,
    ) -> Iterator[tuple[Tile, Sources]]:
        """`cells` are those round it, `elements` numbers the batch, and `counts` are as stated."""
        block, search = as_float(block), self.search
        depth, most = search.measuring_depth + margin, settings.TILE[search.ndim]
        for tile in tiles(window, block.shape, depth, most):
            regions = [region for cell in cells[tile.element].flat for region in cell]
            seen, element = (
                Sightings.of_all(regions, len(search.filters)),
                elements[tile.element].item(),
            )
            frame, seeds = tile.frame(block, noise), _seeds_round(tile, seen, search, margin)
            stars = search.psf.seen_from(element, tile.origin) if search.psf else None
            found = pipeline.sources(frame, seeds, seen.noise, search, tile.core(margin), stars)
            if counts:
                found = _in_units_of_data(found, tile, BlockCounts.of(counts, block.dtype))
            yield tile, _numbered(found, tile, element)

    def sources(self, window: Window, *blocks: np.ndarray, noise: BlockNoise) -> list[Sources]:
        return [found for _, found in self._by_tile(0, window, *blocks, noise=noise)]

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
