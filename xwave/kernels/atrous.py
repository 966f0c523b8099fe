"""The à trous smoothing and its planes, on one block."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from xwave.kernels import loops
from xwave.kernels.jit import flat
from xwave.kernels.separable import Taps, correlate, tap_table
from xwave.kernels.window import Range, Span, Window, cut, grown, read, whole

B3: Taps = (1 / 16, 1 / 4, 3 / 8, 1 / 4, 1 / 16)
LINEAR: Taps = (1 / 4, 1 / 2, 1 / 4)

# Beyond this the rows in flight no longer fit in cache, and whole planes do as well.
MAX_STREAM_REACH = 256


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


@lru_cache(maxsize=256)
def _schedule(
    rows: Span, columns: Span, core: Range, taps: int, steps: range
) -> tuple[np.ndarray, ...]:
    """For `loops.stream`: the rows that each step reads and makes, and its edge columns."""
    table = np.stack([tap_table(rows, rows, taps, 2**j) for j in steps])
    made = [core]
    for reads in table[::-1]:
        needed = reads[slice(*made[0])]
        made.insert(0, (needed.min(), needed.max() + 1))
    offsets = [t[slice(*m)] - np.arange(*m)[:, None] for t, m in zip(table, made[1:])]
    lags = np.cumsum([0, *(offset.max() for offset in offsets)])
    rings = np.array([np.ptp(offset) + 1 for offset in offsets] + [1])
    pad = taps // 2 * 2 ** steps[-1]
    edges = read(
        np.arange(columns.size), (columns,), [[(-pad, 0), (columns.size, columns.size + pad)]]
    )
    return table, np.array(made), lags, rings, edges


def transform(
    block: np.ndarray,
    window: Window,
    taps: Taps,
    steps: range,
    details: np.ndarray,
    last: np.ndarray,
    corner: tuple[int, ...],
    margin: int = 0,
) -> None:
    """Write the planes of the core plus `margin` into `details` and `last`, from `corner` on.

    All arrays have one batch axis, and the outputs are contiguous.
    """
    target = grown(window, margin)
    first = [have.locate(want.held[0][0]) for have, want in zip(window, target)]
    shape = [want.length for want in target]
    inside = all(f + n <= have.length for f, n, have in zip(first, shape, window))
    # A lone deep step's window may be in pieces, of which streaming knows nothing.
    joined = len(steps) > 1 or (steps.start == 0 and all(len(span.held) == 1 for span in window))
    if len(window) == 2 and inside and joined and reach(taps, steps.stop) <= MAX_STREAM_REACH:
        local = whole(block.shape, [span.mode for span in window])
        schedule = _schedule(*local, (first[0], first[0] + shape[0]), len(taps), steps)
        weights, full = np.array(taps, block.dtype), _full_weight(taps, 2, block.dtype)
        source = flat(block).reshape(block.shape)
        columns = (first[1], shape[1])
        loops.stream(details, last, corner, source, columns, weights, full, steps.start, *schedule)
        return
    place = tuple(slice(c, c + n) for c, n in zip(corner, (len(block), *shape)))
    levels = smoothings(block, window, taps, steps, margin)
    finer = next(levels)
    for detail, coarser in zip(details, levels):
        np.subtract(finer, coarser, out=detail[place])
        finer = coarser
    last[place] = finer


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
