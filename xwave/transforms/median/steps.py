"""Medians with holes, on one block. They take the place of the à trous smoothings."""

from collections.abc import Iterator

import numpy as np

from xwave.kernels.atrous import has_gaps, reach
from xwave.kernels.ranks import quantiles
from xwave.kernels.separable import Taps, footprint
from xwave.kernels.window import Window, cut, grown, read


def _median(block: np.ndarray, have: Window, want: Window, side: int, j: int) -> np.ndarray:
    """Step j, from 0: of the valid samples in a box whose own are 2^j apart. Gaps stay NaN."""
    wide = read(block, have, [footprint(s.held[0][0], s.length, side, 2**j) for s in want])
    (found,) = quantiles(wide, [side] * len(want), [0.5], [min(2**j, s.length) for s in want])
    own = cut(block, have, want)
    return np.where(np.isfinite(own), found, np.nan) if has_gaps(own) else found


def medians(block: np.ndarray, window: Window, taps: Taps, steps: range) -> Iterator[np.ndarray]:
    """The core, and then its median after each step. Only the number of `taps` matters."""
    core = grown(window, 0)
    yield cut(block, window, core)
    for j in steps:
        want = grown(window, reach(taps, steps.stop, j + 1))
        block, window = _median(block, window, want, len(taps), j), want
        yield cut(block, window, core)
