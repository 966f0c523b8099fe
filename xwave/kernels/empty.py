"""Blocks that hold nothing, and so need no arithmetic. Most of a survey's grid is like that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xwave.kernels.window import Window, as_float, compact, cut


def _all_gaps(block: np.ndarray) -> bool:
    # A look at one sample spares most blocks the search.
    first = block[(slice(1),) * block.ndim]
    return not any(np.isfinite(as_float(part)).any() for part in (first, compact(block)))


def core_is_gaps(window: Window, block: np.ndarray, *_: object) -> bool:
    return _all_gaps(cut(block, window))


def window_is_gaps(window: Window, block: np.ndarray, *_: object) -> bool:
    return _all_gaps(block)


def all_zero(window: Window, *blocks: np.ndarray | None) -> bool:
    """What gaps become, far from data, for a transform that fills them."""
    present = [block for block in blocks if block is not None]
    return not any(block.flat[0] or compact(block).any() for block in present)


@dataclass(frozen=True)
class Skipping:
    """A function of a window and its blocks, which gives just `blank` where they are `empty`."""

    func: Callable[..., Any]
    empty: Callable[..., bool]
    blank: object

    def __call__(self, window: Window, *blocks: np.ndarray | None) -> Any:
        return self.blank if self.empty(window, *blocks) else self.func(window, *blocks)


def keeping_gaps(function: Callable[..., np.ndarray], blank: float = np.nan) -> Skipping:
    """For a function whose result is `blank` wherever its first block has a gap."""
    return Skipping(function, core_is_gaps, np.float64(blank))


def linear(function: Callable[..., np.ndarray]) -> Skipping:
    return Skipping(function, all_zero, np.float64(0))
