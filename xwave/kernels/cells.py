"""Fixed grids, counted from an image's origin. What is worked out on one cannot show the chunks."""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from xwave.kernels.grid import Chunks, edges
from xwave.kernels.window import Span


def fixed_starts(size: int, side: int) -> range:
    """Of the parts of an axis. The last takes what is left: ½ to 1½ times the side."""
    return range(0, max((size + side // 2) // side, 1) * side, side)


def first_in_each_chunk(starts: Sequence[int], chunks: Sequence[int]) -> list[int]:
    """The numbers of the parts that are the first to start in a chunk."""
    return sorted({bisect.bisect_left(starts, start) for start, _ in edges(chunks)} - {len(starts)})


def sizes_between(starts: Sequence[int], end: int) -> tuple[int, ...]:
    return tuple(stop - start for start, stop in itertools.pairwise([*starts, end]))


@dataclass(frozen=True)
class CellGrid:
    shape: tuple[int, ...]  # of the image
    side: int  # of a cell; see `fixed_starts`

    @classmethod
    def of(cls, shape: Sequence[int], samples: int) -> "CellGrid":
        """With about so many samples a cell. Where one axis is short, the others are longer."""
        side = 1
        while side < max(shape) and math.prod(min(n, side) for n in shape) <= samples // 2:
            side *= 2
        return cls(tuple(shape), side)

    def starts(self, axis: int) -> range:
        return fixed_starts(self.shape[axis], self.side)

    def count(self, axis: int) -> int:
        return len(self.starts(axis))

    @property
    def chunks(self) -> Chunks:
        """With one cell in each."""
        return tuple(sizes_between(self.starts(axis), n) for axis, n in enumerate(self.shape))

    def _cell_at(self, axis: int, position: int) -> int:
        return min(position // self.side, self.count(axis) - 1)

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
