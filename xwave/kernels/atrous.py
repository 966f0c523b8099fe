"""The à trous smoothing and its planes, on one block."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from xwave.kernels import loops, streaming
from xwave.kernels.jit import flat
from xwave.kernels.separable import Taps, correlate
from xwave.kernels.window import Window, cut, grown

B3: Taps = (1 / 16, 1 / 4, 3 / 8, 1 / 4, 1 / 16)
LINEAR: Taps = (1 / 4, 1 / 2, 1 / 4)

# Streaming pads each row by the reach, so beyond this that may not exceed the row's own length.
_SHORT_REACH = 256


def reach(taps: Taps, stop: int, start: int = 0) -> int:
    """How far steps start..stop-1 reach together."""
    return len(taps) // 2 * (2**stop - 2**start)


def has_gaps(block: np.ndarray) -> bool:
    return loops.any_gap(flat(block))


def split(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values with 0 in the gaps, and the mask m: 1 where valid, 0 in the gaps."""
    known, valid = np.empty(block.shape, block.dtype), np.empty(block.shape, block.dtype)
    loops.split(flat(block), known.reshape(-1), valid.reshape(-1))
    return known, valid


@lru_cache
def _full_weight(taps: Taps, ndim: int, dtype: np.dtype) -> float:
    """Of a smoothing without gaps, rounded as the loops round it."""
    total = dtype.type(1)
    for _ in range(ndim):
        total = np.cumsum(np.array(taps, dtype) * total)[-1]
    return total


def smooth(
    block: np.ndarray, have: Window, want: Window, taps: Taps, j: int, gaps: bool | None = None
) -> np.ndarray:
    """Step j, from 0: h∗(m·c) / h∗m with the taps 2^j apart. Gaps stay NaN."""
    along = [taps] * len(have)
    if not (has_gaps(block) if gaps is None else gaps):
        return correlate(block, have, want, along, 2**j)
    total, weight = (correlate(part, have, want, along, 2**j) for part in split(block))
    full = _full_weight(taps, len(have), block.dtype)
    loops.renormalise(total.reshape(-1), flat(weight), flat(cut(block, have, want)), full)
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


def _streams(window: Window, taps: Taps, steps: range, margin: int = 0) -> bool:
    inside = all(
        have.locate(want.held[0][0]) + want.length <= have.length
        for have, want in zip(window, grown(window, margin))
    )
    # A lone deep step's window may be in pieces, of which streaming knows nothing.
    joined = len(steps) > 1 or (steps.start == 0 and all(len(span.held) == 1 for span in window))
    short = reach(taps, steps.stop) <= max(_SHORT_REACH, window[-1].length)
    return len(window) == 2 and inside and joined and short and len(taps) <= streaming.TAPS


def transform(
    block: np.ndarray,
    window: Window,
    taps: Taps,
    steps: range,
    details: Iterable[np.ndarray],
    last: np.ndarray,
    corner: tuple[int, ...],
    margin: int = 0,
) -> None:
    """Write the planes of the core plus `margin` into `details` and `last`, from `corner` on.

    All arrays have one batch axis, and the outputs are contiguous.
    """
    if _streams(window, taps, steps, margin):
        full = _full_weight(taps, 2, block.dtype)
        return streaming.stream(block, window, taps, full, steps, margin, (details, last, corner))
    differences(smoothings(block, window, taps, steps, margin), details, last, corner)


def differences(
    levels: Iterator[np.ndarray],
    details: Iterable[np.ndarray],
    last: np.ndarray,
    corner: tuple[int, ...],
) -> None:
    """Write each level less the next, and then the last, from `corner` on."""
    finer = next(levels)
    place = tuple(slice(c, c + n) for c, n in zip(corner, finer.shape))
    for detail, coarser in zip(details, levels):
        np.subtract(finer, coarser, out=detail[place])
        finer = coarser
    last[place] = finer


def second_generation(
    block: np.ndarray,
    window: Window,
    taps: Taps,
    steps: range,
    details: Iterable[np.ndarray],
    last: np.ndarray,
    corner: tuple[int, ...],
) -> None:
    """As `transform`, but each smoothing is smoothed again before it is subtracted."""
    margin = reach(taps, steps.stop, steps.stop - 1)
    wide, core = grown(window, margin), grown(window, 0)
    levels = smoothings(block, window, taps, steps, margin)
    finer = cut(next(levels), wide)
    place = tuple(slice(c, c + n) for c, n in zip(corner, finer.shape))
    for j, detail, coarser in zip(steps, details, levels):
        np.subtract(finer, smooth(coarser, wide, core, taps, j), out=detail[place])
        finer = cut(coarser, wide)
    last[place] = finer


def thresholded(
    block: np.ndarray, window: Window, taps: Taps, levels: Sequence[np.ndarray], k: Sequence[float]
) -> np.ndarray:
    """The core without the coefficients within k times their level. No plane is kept."""
    steps, shape = range(len(levels)), cut(block, window).shape
    if not _streams(window, taps, steps):
        total = np.zeros(shape, block.dtype)
        pairs = itertools.pairwise(smoothings(block, window, taps, steps))
        for factor, level, (finer, coarser) in zip(k, levels, pairs):
            detail = finer - coarser
            total += detail * (np.abs(detail) > factor * level)
        return total + coarser
    # Away from edges and gaps, all the rows of a scale share one row of levels.
    limits = np.empty((sum(level[..., 0].size for level in levels), shape[-1]), block.dtype)
    numbers, count = np.empty((len(levels), *shape[:-1]), np.int64), 0
    for own, factor, level in zip(numbers, k, levels):
        rows = level.reshape(-1, level.shape[-1])
        np.multiply(rows, factor, out=limits[count : count + len(rows)])
        own[...] = count + np.arange(len(rows)).reshape(level.shape[:-1])
        count += len(rows)
    images = block.reshape(-1, *block.shape[-2:])
    out = np.empty((len(images), *shape[-2:]), block.dtype)
    lookup = limits, numbers.reshape(len(levels), len(images), -1)
    full = _full_weight(taps, 2, block.dtype)
    streaming.stream(images, window, taps, full, steps, 0, ([out], out, (0, 0, 0)), lookup)
    return out.reshape(shape)


def planes(
    block: np.ndarray, window: Window, taps: Taps, scales: int, margin: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The detail planes and the last smoothing, on the core plus `margin`."""
    batch, shape = block.shape[: -len(window)], [span.length for span in grown(window, margin)]
    block = block.reshape(-1, *block.shape[-len(window) :])
    last = np.empty((len(block), *shape), block.dtype)
    details = np.empty((scales, *last.shape), block.dtype)
    transform(block, window, taps, range(scales), details, last, (0,) * block.ndim, margin)
    return details.reshape(scales, *batch, *shape), last.reshape(*batch, *shape)
