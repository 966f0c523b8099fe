"""Separable filtering with holes: the loop that every à trous step runs."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from xwave.kernels.jit import flat, jit
from xwave.kernels.window import Range, Span, Window

Taps = tuple[float, ...]


@jit
def _combine(out: np.ndarray, source: np.ndarray, starts: np.ndarray, taps: np.ndarray) -> None:
    """out[i] = Σ taps[k] · source[starts[k] + i], summed in the order of k."""
    a, ta = source[starts[0] :], taps[0]
    if taps.size == 5:
        b, c, d, e = (
            source[starts[1] :],
            source[starts[2] :],
            source[starts[3] :],
            source[starts[4] :],
        )
        tb, tc, td, te = taps[1], taps[2], taps[3], taps[4]
        for i in range(out.size):
            out[i] = ta * a[i] + tb * b[i] + tc * c[i] + td * d[i] + te * e[i]
    elif taps.size == 3:
        b, c, tb, tc = source[starts[1] :], source[starts[2] :], taps[1], taps[2]
        for i in range(out.size):
            out[i] = ta * a[i] + tb * b[i] + tc * c[i]
    else:
        for i in range(out.size):
            out[i] = ta * a[i]
        for k in range(1, taps.size):
            b, tb = source[starts[k] :], taps[k]
            if tb != 0:
                for i in range(out.size):
                    out[i] += tb * b[i]


@jit
def _unfold(out: np.ndarray, line: np.ndarray, runs: np.ndarray) -> None:
    """Lay the runs of `line` end to end."""
    at = 0
    for r in range(runs.shape[0]):
        first, direction, n = runs[r, 0], runs[r, 1], runs[r, 2]
        part = out[at : at + n]
        if direction == 1:
            source = line[first:]
            for i in range(n):
                part[i] = source[i]
        else:
            for i in range(n):
                part[i] = line[first + direction * i]
        at += n


@jit
def _filter_planes(
    out: np.ndarray,
    source: np.ndarray,
    shape: tuple[int, int],
    row_starts: np.ndarray,
    y_taps: np.ndarray,
    x_runs: np.ndarray,
    x_starts: np.ndarray,
    x_taps: np.ndarray,
) -> None:
    """Down the columns and then along the row, a row at a time, so that it stays in cache."""
    height, width = shape
    line = np.empty(width, out.dtype)
    unfolded = np.empty(x_runs[:, 2].sum(), out.dtype)
    in_place = x_runs.shape[0] == 1 and x_runs[0, 1] == 1
    along = line[x_runs[0, 0] :] if in_place else unfolded
    for plane in range(out.shape[0]):
        rows = source[plane * height * width :]
        for y in range(out.shape[1]):
            _combine(line, rows, row_starts[y], y_taps)
            if not in_place:
                _unfold(unfolded, line, x_runs)
            _combine(out[plane, y], along, x_starts, x_taps)


@jit
def _filter_depth(
    out: np.ndarray, source: np.ndarray, starts: np.ndarray, taps: np.ndarray
) -> None:
    each = source.size // out.shape[0]
    for cube in range(out.shape[0]):
        for z in range(out.shape[1]):
            _combine(out[cube, z], source[cube * each :], starts[z], taps)


def footprint(start: int, count: int, taps: int, step: int) -> list[Range]:
    """The positions read for `count` outputs: one range, or one per tap if they do not touch."""
    reach = taps // 2 * step
    if step <= count:
        return [(start - reach, start + count + reach)]
    return [(start + shift, start + shift + count) for shift in range(-reach, reach + 1, step)]


@lru_cache(maxsize=4096)
def _layout(have: Span, want: Span, taps: int, step: int) -> tuple[np.ndarray, np.ndarray]:
    """The runs of the block to lay end to end, and where in them each tap starts."""
    runs = have.local_runs(footprint(want.held[0][0], want.length, taps, step))
    joined = [list(runs[0])]
    for first, direction, n in runs[1:]:
        if direction == joined[-1][1] == 1 and first == joined[-1][0] + joined[-1][2]:
            joined[-1][2] += n
        else:
            joined.append([first, direction, n])
    return np.array(joined, np.int64), np.arange(taps, dtype=np.int64) * min(step, want.length)


@lru_cache(maxsize=256)
def _table(have: Span, want: Span, taps: int, step: int) -> np.ndarray:
    """For each output, the index that each tap reads."""
    runs, starts = _layout(have, want, taps, step)
    unfolded = np.concatenate([first + direction * np.arange(n) for first, direction, n in runs])
    return unfolded[np.arange(want.length)[:, None] + starts]


def correlate(
    block: np.ndarray, have: Window, want: Window, taps: Sequence[Taps], step: int
) -> np.ndarray:
    """Filter `block`, which holds `have`, at the samples of `want`; `taps` per axis, `step` apart.

    A sample's value never depends on the windows, to the last bit.
    """
    shape = block.shape[: -len(have)] + tuple(span.length for span in want)
    weights = [np.array(t, block.dtype) for t in taps]
    axes = [(h, w, len(t), step) for h, w, t in zip(have, want, taps)]
    if len(have) == 1:
        axes.insert(0, (Span.of(1, "wrap"), Span.of(1, "wrap"), 1, 1))
        weights.insert(0, np.ones(1, block.dtype))
    height, width = axes[-2][0].length, axes[-1][0].length
    if len(have) == 3:
        cubes = np.empty((math.prod(shape[:-3]), shape[-3], height * width), block.dtype)
        _filter_depth(cubes, flat(block), _table(*axes[0]) * (height * width), weights[0])
        block = cubes
    out = np.empty(shape, block.dtype)
    _filter_planes(
        out.reshape(-1, axes[-2][1].length, shape[-1]),
        flat(block),
        (height, width),
        _table(*axes[-2]) * width,
        weights[-2],
        *_layout(*axes[-1]),
        weights[-1],
    )
    return out
