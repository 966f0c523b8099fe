"""The à trous smoothing and its planes, on one block."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from xwave.kernels.jit import flat, jit
from xwave.kernels.separable import Taps, correlate
from xwave.kernels.window import Window, cut, grown, whole

B3: Taps = (1 / 16, 1 / 4, 3 / 8, 1 / 4, 1 / 16)
LINEAR: Taps = (1 / 4, 1 / 2, 1 / 4)


def reach(taps: Taps, stop: int, start: int = 0) -> int:
    """How far steps start..stop-1 reach together."""
    return len(taps) // 2 * (2**stop - 2**start)


@jit
def _any_gap(values: np.ndarray) -> bool:
    found = False
    for i in range(values.size):
        found |= values[i] - values[i] != 0  # true of NaN and ±inf, and it vectorises
    return found


def has_gaps(block: np.ndarray) -> bool:
    return _any_gap(flat(block))


@jit
def _split(values: np.ndarray, known: np.ndarray, valid: np.ndarray) -> None:
    for i in range(values.size):
        finite = values[i] - values[i] == 0
        known[i] = values[i] if finite else 0
        valid[i] = 1 if finite else 0


def split(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values with 0 in the gaps, and the mask m: 1 where valid, 0 in the gaps."""
    known, valid = np.empty(block.shape, block.dtype), np.empty(block.shape, block.dtype)
    _split(flat(block), known.reshape(-1), valid.reshape(-1))
    return known, valid


@jit
def _renormalise(total: np.ndarray, weight: np.ndarray, own: np.ndarray, full: float) -> None:
    for row in range(total.shape[0]):
        t, w, c = total[row], weight[row], own[row]
        for i in range(t.size):
            # Dividing by the full weight could round otherwise than a gap-free block does.
            mean = t[i] / w[i] if w[i] != full else t[i]
            t[i] = (mean if w[i] > 0 else c[i]) + (c[i] - c[i])  # NaN where the sample is a gap


@lru_cache
def _full_weight(taps: Taps, ndim: int, dtype: np.dtype) -> float:
    window = whole([1] * ndim, ["wrap"] * ndim)
    return correlate(np.ones([1] * ndim, dtype), window, window, [taps] * ndim, 1).flat[0]


def smooth(
    block: np.ndarray, have: Window, want: Window, taps: Taps, j: int, gaps: bool | None = None
) -> np.ndarray:
    """Step j, from 0: h∗(m·c) / h∗m with the taps 2^j apart. Gaps stay NaN."""
    along = [taps] * len(have)
    if not (has_gaps(block) if gaps is None else gaps):
        return correlate(block, have, want, along, 2**j)
    total, weight = (correlate(part, have, want, along, 2**j) for part in split(block))
    rows = (-1, total.shape[-1])
    own = flat(cut(block, have, want)).reshape(rows)
    full = _full_weight(taps, len(have), block.dtype)
    _renormalise(total.reshape(rows), weight.reshape(rows), own, full)
    return total


def smoothings(
    block: np.ndarray, window: Window, taps: Taps, steps: range, margin: int = 0
) -> Iterator[np.ndarray]:
    """`block` and then its smoothing after each step, all on the core plus `margin`."""
    block = np.ascontiguousarray(block)
    target, gaps = grown(window, margin), has_gaps(block)
    yield cut(block, window, target)
    for j in steps:
        want = grown(window, margin + reach(taps, steps.stop, j + 1))
        block, window = smooth(block, window, want, taps, j, gaps), want
        yield cut(block, window, target)


def planes(
    block: np.ndarray, window: Window, taps: Taps, scales: int, margin: int = 0
) -> tuple[list[np.ndarray], np.ndarray]:
    """The detail planes and the last smoothing, on the core plus `margin`."""
    levels = smoothings(block, window, taps, range(scales), margin)
    details, finer = [], next(levels)
    for coarser in levels:
        details.append(finer - coarser)
        finer = coarser
    return details, finer
