"""A tile is part of one batch element, as (z, y, x), unrolled where an axis wraps."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xwave.detection.records import Frame, spread_over
from xwave.kernels.window import Range, Trailing, Window, as_float, read, subdivided
from xwave.noise.estimation import outliers
from xwave.noise.propagation.levels import BlockNoise

_NOWHERE = 2**30  # px: where the ends of an axis that wraps are taken to lie


class Tile(NamedTuple):
    element: tuple[int, ...]  # in the block
    window: Window
    place: Trailing  # of its core, in the block's
    ranges: list[Sequence[Range]]
    shape: tuple[int, ...]  # of the block

    @property
    def origin(self) -> np.ndarray:
        """In the whole image."""
        return np.array([0] * (3 - len(self.window)) + [each[0][0] for each in self.ranges])

    def _from_origin(self, ranges: list[Range]) -> np.ndarray:
        return np.transpose([(0, 1)] * (3 - len(ranges)) + ranges) - self.origin

    def core(self, margin: int = 0) -> np.ndarray:
        """The first place, and the last plus one."""
        return self._from_origin([(s.start - margin, s.stop + margin) for s in self.window])

    @property
    def ends(self) -> np.ndarray:
        """The whole image's first place and its last."""
        return self._from_origin(
            [(-_NOWHERE, _NOWHERE) if s.mode == "wrap" else (0, s.size - 1) for s in self.window]
        )

    def repeats(self, margin: int) -> list[np.ndarray]:
        """The offsets of the image, and of its copies along axes that wrap, that reach the core."""
        along = [
            range((s.start - margin) // s.size * s.size, s.stop + margin, s.size)
            if s.mode == "wrap"
            else range(1)
            for s in self.window
        ]
        return [np.array(each) for each in itertools.product(*[[0]] * (3 - len(along)), *along)]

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


def tiles(window: Window, shape: tuple[int, ...], depth: int, most: int) -> Iterator[Tile]:
    """Of a block of that `shape`: with a halo of `depth`, and cores no longer than `most`."""
    elements, parts = np.ndindex(shape[: -len(window)]), subdivided(window, [most] * len(window))
    for element, (tile, place) in itertools.product(elements, parts):
        ranges: list[Sequence[Range]] = [
            [(s.start - depth, s.stop + depth)] if s.mode == "wrap" else s.grown(depth).held
            for s in tile
        ]
        yield Tile(element, tile, place, ranges, shape)
