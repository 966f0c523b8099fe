"""Work on fixed tiles, counted from the image's origin, so that the chunks cannot show.

It suits what must see a whole neighbourhood at once: a fit, a histogram, or sweeps in order.
"""

import bisect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import chunks_of, map_tiling
from xwave.chunked.planes import chunked_as
from xwave.chunked.tiling import OwnWindow, Tiling
from xwave.kernels.cells import first_in_each_chunk, fixed_starts, sizes_between
from xwave.kernels.empty import Skipping, window_is_gaps
from xwave.kernels.window import Range, Span, Window, read, trailing


@dataclass(frozen=True)
class Tiles:
    """The last along each axis takes what is left: ½ to 1½ times the side."""

    sides: tuple[int, ...]
    margins: tuple[int, ...]  # they stop at the image's edges, unless it wraps
    modes: tuple[str, ...]

    def chunks(self, axis: int, size: int, own: Sequence[int] | None) -> tuple[int, ...]:
        """Of the tiles that start in each of the image's `own` chunks; or of each tile."""
        starts: Sequence[int] = fixed_starts(size, self.sides[axis])
        if own:
            starts = [starts[first] for first in first_in_each_chunk(starts, own)]
        return sizes_between(starts, size)

    def need(self, axis: int, core: Span) -> Span:
        return core.grown(self.margins[axis])

    def within(self, axis: int, core: Span) -> list[tuple[Range, Range]]:
        """Each tile of a core that is made of whole ones; and the same with its margins."""
        starts, margin = fixed_starts(core.size, self.sides[axis]), self.margins[axis]
        own = starts[bisect.bisect_left(starts, core.start) : bisect.bisect_left(starts, core.stop)]
        low, high = (-margin, core.size + margin) if core.mode == "wrap" else (0, core.size)
        return [
            ((start, stop), (max(start - margin, low), min(stop + margin, high)))
            for start, stop in itertools.pairwise([*own, core.stop])
        ]


def _on_block(
    function: Callable[..., np.ndarray],
    tiles: Tiles,
    dtype: DTypeLike,
    window: Window,
    *blocks: np.ndarray,
) -> np.ndarray:
    batch = blocks[0].shape[: -len(window)]
    out = np.empty((*batch, *(span.stop - span.start for span in window)), dtype)
    along = [tiles.within(axis, span) for axis, span in enumerate(window)]
    for element, tile in itertools.product(np.ndindex(batch), itertools.product(*along)):
        parts = (read(block[element], window, [[wide] for _, wide in tile]) for block in blocks)
        inner = tuple(slice(a - low, b - low) for (a, b), (low, _) in tile)
        place = trailing(slice(a - s.start, b - s.start) for ((a, b), _), s in zip(tile, window))
        out[element][place] = function(*parts)[inner]
    return out


def map_tiles(
    function: Callable[..., np.ndarray], arrays: Sequence[Array], tiles: Tiles, dtype: DTypeLike
) -> Array:
    """`function` takes one tile of each array with its margins, and returns as much.

    The arrays have one shape, and the result has the chunks of the first. Where that is all gaps,
    the result is NaN or False.
    """
    first, ndim = arrays[0], len(tiles.sides)
    own, lazy = chunks_of(first, ndim), is_lazy(first)
    aligned = (tiles.chunks(a, sum(c), c if lazy else None) for a, c in enumerate(own[-ndim:]))
    tiling = Tiling((*own[:-ndim], *aligned), tiles.modes, tiles.need)
    blank = np.float64(np.nan if np.issubdtype(dtype, np.inexact) else 0)
    work = Skipping(partial(_on_block, function, tiles, dtype), window_is_gaps, blank)
    result = map_tiling(work, [OwnWindow(array, tiles.need) for array in arrays], tiling, dtype)
    return chunked_as(result, own) if lazy else result
