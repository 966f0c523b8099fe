"""Medians and other quantiles of the samples round each pixel, sorted a row of pixels at a time."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from xwave.kernels.jit import flat, jit, leaf

_STRETCH = 256  # pixels that are sorted side by side, within the fastest cache


def _swaps(count: int) -> Iterator[tuple[int, int]]:
    """Batcher's network: ordering these pairs in turn sorts `count` values."""
    for run in 2 ** np.arange((count - 1).bit_length()):
        for apart in run >> np.arange(int(run).bit_length()):
            for first in range(apart % run, count - apart, 2 * apart):
                for i in range(first, min(first + apart, count - apart)):
                    if i // (2 * run) == (i + apart) // (2 * run):
                        yield i, i + apart


@lru_cache
def network(count: int) -> np.ndarray:
    return np.array(list(_swaps(count)), np.uint8).reshape(-1, 2)


@leaf
def _order(low: np.ndarray, high: np.ndarray) -> None:
    for i in range(low.size):
        a, b = low[i], high[i]
        low[i], high[i] = (a if a < b else b), (b if a < b else a)


@leaf
def _gather(line: np.ndarray, source: np.ndarray, counts: np.ndarray) -> None:
    """Gaps become infinite, so that they are sorted last."""
    for i in range(line.size):
        valid = source[i] - source[i] == 0
        line[i] = source[i] if valid else np.float32(np.inf)
        counts[i] += valid


@leaf
def _pick(out: np.ndarray, ordered: np.ndarray, counts: np.ndarray, share: float) -> None:
    for i in range(out.size):
        at = share * max(counts[i] - 1, 0)
        low, high = ordered[int(at), i], ordered[int(np.ceil(at)), i]
        out[i] = (low if low == high else low / 2 + high / 2) if counts[i] else np.nan


@jit
def _quantiles(
    out: np.ndarray,
    source: np.ndarray,
    rows: np.ndarray,
    taps: np.ndarray,
    swaps: np.ndarray,
    shares: np.ndarray,
) -> None:
    lines, counts = np.empty((len(taps), _STRETCH), out.dtype), np.empty(_STRETCH, np.int32)
    for r in range(len(rows)):
        for start in range(0, out.shape[2], _STRETCH):
            n = min(_STRETCH, out.shape[2] - start)
            counts[:] = 0
            for k in range(len(taps)):
                _gather(lines[k, :n], source[rows[r] + taps[k] + start :], counts)
            for s in range(len(swaps)):
                _order(lines[swaps[s, 0], :n], lines[swaps[s, 1], :n])
            for q in range(len(shares)):
                _pick(out[q, r, start : start + n], lines, counts, shares[q])


def quantiles(
    padded: np.ndarray, sides: Sequence[int], shares: Sequence[float], steps: Sequence[int] = ()
) -> np.ndarray:
    """(share, ...): of the valid samples in each box that fits along the last axes.

    A box has `sides` samples, which are `steps` apart. Between two ranks it is their mean.
    """
    lead = padded.ndim - len(sides)
    sides, steps = [1] * lead + [*sides], [1] * lead + [*(steps or [1] * len(sides))]
    shape = [n - (side - 1) * step for n, side, step in zip(padded.shape, sides, steps)]
    strides = np.cumprod([1, *padded.shape[:0:-1]])[::-1]
    taps = (strides * steps) @ np.indices(sides).reshape(padded.ndim, -1)
    rows = strides @ np.indices([*shape[:-1], 1]).reshape(padded.ndim, -1)
    out = np.empty((len(shares), len(rows), shape[-1]), padded.dtype)
    _quantiles(out, flat(padded), rows, taps, network(len(taps)), np.array(shares, float))
    return out.reshape(len(shares), *shape)
