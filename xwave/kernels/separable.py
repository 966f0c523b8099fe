"""Separable filtering with holes, from one window to another."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from xwave.kernels import loops
from xwave.kernels.jit import flat
from xwave.kernels.window import Range, Span, Window

Taps = tuple[float, ...]


def cascaded(filters: Sequence[Sequence[float] | np.ndarray]) -> np.ndarray:
    """The one filter that equals `filters` in turn, each with its taps twice as far apart."""
    response = np.ones(1)
    for j, taps in enumerate(filters):
        finer, response = response, np.zeros(response.size + (len(taps) - 1) * 2**j)
        for k, tap in enumerate(taps):
            response[k * 2**j :][: finer.size] += tap * finer
    return response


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
def tap_table(have: Span, want: Span, taps: int, step: int) -> np.ndarray:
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
        loops.filter_depth(cubes, flat(block), tap_table(*axes[0]) * (height * width), weights[0])
        block = cubes
    out = np.empty(shape, block.dtype)
    loops.filter_planes(
        out.reshape(-1, axes[-2][1].length, shape[-1]),
        flat(block),
        (height, width),
        tap_table(*axes[-2]) * width,
        weights[-2],
        *_layout(*axes[-1]),
        weights[-1],
    )
    return out


def correlate_planes(
    cube: np.ndarray, window: Window, taps: Taps, step: int, planes: Iterable[int], out: np.ndarray
) -> Iterator[int]:
    """`correlate` of a whole cube, into some `planes` of `out`. Each is yielded while in cache."""
    deep, rows, columns = ((span, span, len(taps), step) for span in window)
    weights, between = np.array(taps, cube.dtype), np.empty((1, 1, cube[0].size), cube.dtype)
    source, starts = flat(cube), tap_table(*deep) * between.size
    rest = flat(between), cube.shape[1:], tap_table(*rows) * cube.shape[2], weights
    for z in planes:
        loops.filter_depth(between, source, starts[z : z + 1], weights)
        loops.filter_planes(out[z : z + 1], *rest, *_layout(*columns), weights)
        yield z
