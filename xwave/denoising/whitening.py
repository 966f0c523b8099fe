"""The arithmetic of wavelet-optimised whitening: Auchère et al., A&A 670, A66 (2023)."""

import math
from functools import lru_cache, partial, reduce

import numpy as np

from xwave.kernels.atrous import B3, has_gaps, reach, smooth
from xwave.kernels.jit import flat, jit
from xwave.kernels.separable import footprint, tap_table
from xwave.kernels.window import Window, cut, grown, outer, read, whole

_SIMULATED = {1: (2**16, 8), 2: (320, 5), 3: (48, 3)}  # by rank: the side and the steps
_ERF = (1, 0.0705230784, 0.0422820123, 0.0092705272, 0.0001520143, 0.0002765672, 0.0000430638)
_RUN = 512  # samples of a row that are worked on together


@partial(jit, inline="always")
def _decay(x: float, one: float) -> float:
    """exp(−x), to 1e-5 in float32 and in its type. Unlike the library's, it vectorises."""
    t, value = np.minimum(x, np.float32(40)) * np.float32(-1 / 64), one
    for n in range(8, 0, -1):
        value = one + t * value * np.float32(1 / n)
    for _ in range(6):
        value *= value
    return value


@jit
def _bilateral(
    out: np.ndarray, source: np.ndarray, rows: np.ndarray, offsets: np.ndarray, weights: np.ndarray
) -> None:
    """Row r of `out` has its taps at rows[r] + offsets in `source`. Gaps get no weight."""
    mean, power, total = (
        np.empty(_RUN, out.dtype),
        np.empty(_RUN, out.dtype),
        np.empty(_RUN, out.dtype),
    )
    rate, zero, one = np.empty(_RUN, out.dtype), out.dtype.type(0), out.dtype.type(1)
    for r in range(len(rows)):
        for first in range(0, out.shape[1], _RUN):
            result, start = out[r, first : first + _RUN], rows[r] + first
            own = source[start + offsets[len(offsets) // 2] :]
            for i in range(result.size):
                mean[i] = power[i] = total[i] = zero
            # Differences from the centre keep the variance exact on a high background.
            for k in range(len(offsets)):
                tap, weight = source[start + offsets[k] :], weights[k]
                for i in range(result.size):
                    d = tap[i] - own[i]
                    d, share = (d, weight) if d - d == 0 else (zero, zero)
                    mean[i], power[i] = mean[i] + share * d, power[i] + share * d * d
                    total[i] += share
            for i in range(result.size):
                variance = (power[i] - mean[i] * mean[i] / total[i]) / total[i]
                rate[i] = (
                    one / (variance + variance) if variance > 1e-37 * (out.itemsize == 4) else zero
                )
                mean[i] = total[i] = zero
            for k in range(len(offsets)):
                tap, weight = source[start + offsets[k] :], weights[k]
                for i in range(result.size):
                    d = tap[i] - own[i]
                    d, share = (d, weight) if d - d == 0 else (zero, zero)
                    share *= _decay(d * d * rate[i], one)
                    mean[i], total[i] = mean[i] + share * d, total[i] + share
            for i in range(result.size):
                result[i] = own[i] + mean[i] / total[i]


def _squarable(block: np.ndarray) -> np.ndarray:
    """In float64, if its squares may be no float32, as those of a flux in erg are not."""
    some = np.abs(block[(slice(None, None, 7),) * block.ndim])
    top = some.max(initial=0, where=np.isfinite(some))
    return block if 1e-8 < top < 1e12 else block.astype(float)


def bilateral(block: np.ndarray, window: Window, j: int) -> np.ndarray:
    """À trous step j, in which a tap counts less the more it differs, for the local variance."""
    ndim, core = len(window), [span.stop - span.start for span in window]
    ranges = [footprint(s.start, n, len(B3), 2**j) for s, n in zip(window, core)]
    source = np.ascontiguousarray(_squarable(read(block, window, ranges)))
    out = np.empty((*block.shape[:-ndim], *core), source.dtype)
    strides = [math.prod(source.shape[axis + 1 :]) for axis in range(source.ndim)]
    starts = [np.arange(n) * stride for n, stride in zip(out.shape[:-1], strides)]
    taps = [np.arange(len(B3)) * min(2**j, n) * s for n, s in zip(core, strides[-ndim:])]
    rows, offsets = (
        reduce(np.add.outer, [np.zeros(1, int), *each]).ravel() for each in (starts, taps)
    )
    weights = outer([np.array(B3, source.dtype)] * ndim).ravel()
    _bilateral(out.reshape(-1, core[-1]), flat(source), rows, offsets, weights)
    return out.astype(block.dtype, copy=False)


@lru_cache
def bilateral_factors(ndim: int) -> list[float]:
    """Each plane's noise over that of the linear transform. It has no closed form."""
    side, steps = _SIMULATED[ndim]
    ours = linear = np.random.default_rng(0).normal(size=(side,) * ndim).astype(np.float32)
    window, factors = whole(ours.shape, ["wrap"] * ndim), []
    for j in range(steps):
        coarser = bilateral(ours, window, j), smooth(linear, window, window, B3, j)
        factors.append(float(np.std(ours - coarser[0]) / np.std(linear - coarser[1])))
        ours, linear = coarser
    return factors


@jit
def _softened(w: np.ndarray, levels: np.ndarray, out: np.ndarray, terms: np.ndarray) -> None:
    one, a, b, c, d, e, f = terms
    for i in range(w.size):
        x = min(abs(w[i]) / levels[i], np.float32(5))
        rest = one / (one + x * (a + x * (b + x * (c + x * (d + x * (e + x * f))))))
        for _ in range(4):
            rest *= rest
        out[i] = w[i] * (one - rest) if levels[i] > 0 else w[i]


def softened(w: np.ndarray, level: np.ndarray) -> np.ndarray:
    """w · erf(|w| / level), by formula 7.1.28 of Abramowitz & Stegun, which vectorises."""
    out, levels = np.empty(w.shape, w.dtype), np.broadcast_to(level.astype(w.dtype), w.shape)
    _softened(flat(w), flat(levels), out.reshape(-1), np.array(_ERF, w.dtype))
    return out


@jit
def _add_over_root(total: np.ndarray, values: np.ndarray, power: np.ndarray, weight: float) -> None:
    for i in range(total.size):
        total[i] += values[i] * weight / np.sqrt(power[i]) if power[i] != 0 else power[i]


@jit
def _add_whitened(
    total: np.ndarray, kept: np.ndarray, w: np.ndarray, rows: np.ndarray, columns: np.ndarray,
    step: int, taps: np.ndarray, weight: float,
) -> None:  # fmt: skip
    """A row at a time, so that no plane of squares is made. `rows` and `columns` are those read."""
    line, unfolded = np.empty(w.shape[1], w.dtype), np.empty(len(columns), w.dtype)
    power, (ta, tb, tc, _, _) = np.empty(total.shape[1], w.dtype), taps
    for y in range(len(total)):
        a, b, c, d, e = w[rows[y, 0]], w[rows[y, 1]], w[rows[y, 2]], w[rows[y, 3]], w[rows[y, 4]]
        for i in range(line.size):
            line[i] = (
                ta * (a[i] * a[i] + e[i] * e[i])
                + tb * (b[i] * b[i] + d[i] * d[i])
                + tc * c[i] * c[i]
            )
        for i in range(unfolded.size):
            unfolded[i] = line[columns[i]]
        b, c, d, e = (
            unfolded[step:],
            unfolded[2 * step :],
            unfolded[3 * step :],
            unfolded[4 * step :],
        )
        for i in range(power.size):
            power[i] = ta * (unfolded[i] + e[i]) + tb * (b[i] + d[i]) + tc * c[i]
        _add_over_root(total[y], kept[y], power, weight)


def add_whitened(
    total: np.ndarray, kept: np.ndarray, w: np.ndarray, window: Window, j: int, weight: float
) -> None:
    """Add what is `kept` of the core of plane j + 1, over the plane's local rms."""
    core, near, factor = grown(window, 0), grown(window, reach(B3, j + 1, j)), w.dtype.type(weight)
    w, width = np.ascontiguousarray(_squarable(cut(w, window, near))), total.shape[-1]
    if w.dtype == total.dtype and w.ndim == len(window) == 2 and 2**j <= width and not has_gaps(w):
        rows, columns = (tap_table(*spans, len(B3), 2**j) for spans in zip(near, core))
        columns = np.concatenate([*columns[: 2**j, :4].T, columns[:, 4]]).astype(np.uint32)
        taps = np.array(B3, w.dtype)
        _add_whitened(total, np.ascontiguousarray(kept), w, rows, columns, 2**j, taps, factor)
    else:
        _add_over_root(
            total.reshape(-1), flat(kept), flat(smooth(w * w, near, core, B3, j)), factor
        )
