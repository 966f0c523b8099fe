"""The fixed patches that an image is deconvolved in, and how their results are blended.

Each is solved whole, with its own PSF and from its own pixels, so the chunks cannot show.
Neighbours overlap. Their results are first laid end to end, in an array that is longer than the
image by all the overlaps; `Cuts` maps between the two.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from xwave.kernels.cells import first_in_each_chunk, sizes_between
from xwave.kernels.window import Range, Span, Window
from xwave.psf import shape
from xwave.psf.grid import PsfGrid

SEAM = 12  # samples at least over which a tile's far edge fades into its near one

_SIDE = {1: 2**15, 2: 512, 3: 128}  # samples: enough for a spectrum, and few enough for the cache
_WINGS, _CORES = 0.02, 6  # a margin holds all the PSF but this share, and so many widths more
_OVERLAP = 3  # widths, to either side of a cut
_CHANGE = 0.08  # of the PSF's norm, across one patch: about 6% of its width
_AFFORDABLE = 1.9  # the work with the margins, over that without


@dataclass(frozen=True)
class Cuts:
    """The patches along one axis."""

    ends: tuple[int, ...]  # from 0 to its length
    overlap: int  # by which a patch reaches beyond a cut
    margin: int  # the samples beyond that which are solved too
    mode: str

    def __len__(self) -> int:
        return len(self.ends) - 1

    def extent(self, patch: int) -> Range:
        """In the image."""
        start, stop = self.ends[patch : patch + 2]
        return max(start - self.overlap, 0), min(stop + self.overlap, self.ends[-1])

    def place(self, patch: int) -> Range:
        """In the long array."""
        start, stop = self.extent(patch)
        return start + 2 * self.overlap * patch, stop + 2 * self.overlap * patch

    def weights(self, patch: int) -> np.ndarray:
        """Over its extent. Those of all the patches add up to 1."""
        rise = np.sin(np.pi / 4 * (np.arange(2 * self.overlap) + 0.5) / self.overlap) ** 2
        start, stop = self.extent(patch)
        weights = np.ones(stop - start)
        if patch:
            weights[: len(rise)] = rise
        if patch < len(self) - 1:
            weights[-len(rise) :] = rise[::-1]
        return weights

    def over(self, span: Span) -> range:
        """The patches that reach into a core of the image."""
        first = bisect.bisect_right(self.ends, span.start - self.overlap) - 1
        last = bisect.bisect_left(self.ends, span.stop + self.overlap)
        return range(max(first, 0), min(last, len(self)))

    def within(self, span: Span) -> range:
        """Those that lie wholly in one."""
        inside = [p for p in self.over(span) if span.start <= self.extent(p)[0]]
        return range(inside[0], 1 + max(p for p in inside if self.extent(p)[1] <= span.stop))

    def chunks(self, of_image: Sequence[int] | None) -> tuple[int, ...]:
        """Of the long array: for the patches that start in each of the image's; or for each one."""
        firsts = first_in_each_chunk(self.ends[:-1], of_image) if of_image else range(len(self))
        return sizes_between([self.place(p)[0] for p in firsts], self.place(len(self) - 1)[1])


def in_image(cuts: Sequence[Cuts], axis: int, core: Span) -> Span:
    """What a block of the long array is solved from."""
    own = cuts[axis]
    first, after = (
        bisect.bisect_left(range(len(own)), end, key=lambda patch: own.place(patch)[0])
        for end in (core.start, core.stop)
    )
    extent = own.extent(first)[0], own.extent(after - 1)[1]
    return Span.of(own.ends[-1], own.mode, *extent).grown(own.margin)


def in_long_array(cuts: Sequence[Cuts], axis: int, core: Span) -> Span:
    """What a block of the image is blended from."""
    own, patches = cuts[axis], cuts[axis].over(core)
    start, stop = (
        core.start + 2 * own.overlap * patches[0],
        core.stop + 2 * own.overlap * patches[-1],
    )
    return Span.of(own.place(len(own) - 1)[1], "nearest", start, stop)


def blended(cuts: Sequence[Cuts], window: Window, block: np.ndarray) -> np.ndarray:
    """A core of the image, from the weighted patches of `in_long_array`."""
    for axis, (own, span) in enumerate(zip(cuts, window), -len(window)):
        parts, patches = np.moveaxis(block, axis, -1), own.over(span)
        out = np.zeros((*parts.shape[:-1], span.stop - span.start), block.dtype)
        for count, patch in enumerate(patches):
            start, stop = np.clip(own.extent(patch), span.start, span.stop) - span.start
            shift = 2 * own.overlap * count
            out[..., start:stop] += parts[..., start + shift : stop + shift]
        block = np.moveaxis(out, -1, axis)
    return block


def _change_along(grid: PsfGrid, axis: int) -> np.ndarray:
    """How far the PSF has changed at each node since the first, where it changes fastest."""
    # Its noise differs from node to node, but says nothing.
    kernels = ndimage.gaussian_filter(grid.kernels, (0, *[0.7] * len(grid.shape)))
    kernels = np.moveaxis(kernels.reshape(-1, *grid.shape, kernels[0].size), 1 + axis, 0)
    sizes = np.linalg.norm(kernels[1:] + kernels[:-1], axis=-1) / 2
    steps = np.linalg.norm(np.diff(kernels, axis=0), axis=-1) / sizes
    return np.append(0, np.cumsum(steps.max(axis=tuple(range(1, steps.ndim)))))


def _ends(size: int, nodes: np.ndarray, change: np.ndarray, sides: Range) -> tuple[int, ...]:
    """Evenly spaced, where the PSF stays alike over the longest of `sides`; else closer."""
    (least, most), knots = sides, np.unique(np.clip([0, *nodes, size], 0, size))
    needed = np.diff(np.interp(knots, nodes, change)) / _CHANGE
    patches = np.append(
        0, np.cumsum(np.clip(needed, np.diff(knots) / most, np.diff(knots) / least))
    )
    count = max(round(patches[-1]), 1)
    ends = np.interp(np.arange(count + 1) * patches[-1] / count, patches, knots)
    return tuple(np.rint(ends).astype(int).tolist())


def cuts_for(sizes: Sequence[int], modes: Sequence[str], grid: PsfGrid) -> tuple[Cuts, ...]:
    width, ndim = shape.width(grid.typical), len(sizes)
    overlap, changes = math.ceil(_OVERLAP * width), [_change_along(grid, a) for a in range(ndim)]
    varying = max(sum(own[-1] > _CHANGE for own in changes), 1)
    found = []
    for axis, size, mode, change in zip(itertools.count(), sizes, modes, changes):
        margin = shape.reach(grid.typical, axis, _WINGS) + math.ceil(_CORES * width)
        least = math.ceil((2 * (margin + overlap) + SEAM) / (_AFFORDABLE ** (1 / varying) - 1))
        ends = _ends(size, grid.positions[axis], change, (least, max(_SIDE[ndim], 2 * least)))
        # Where patches are long, a wider margin costs little.
        roomy = min(grid.typical.shape[axis], int(min(np.diff(ends))) // 8)
        found.append(Cuts(ends, overlap, max(margin, roomy), mode))
    return tuple(found)
