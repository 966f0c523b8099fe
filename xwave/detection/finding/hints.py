"""A quick look at every sample of a smoothed block, for the few that may be peaks."""

import numpy as np

from xwave.detection.samples import point
from xwave.kernels.jit import jit, leaf


@leaf
def _folded(index: int, size: int) -> int:
    return max(min(abs(index), 2 * size - 2 - abs(index)), 0)


@jit
def hints(
    plane: np.ndarray, rms: np.ndarray, factor: float, near: int, box: np.ndarray
) -> np.ndarray:
    """The places in `box` that peak on their slope, `factor` times `rms` above two in line."""
    found, (_, height, width), real = [(0, 0, 0)], plane.shape, plane.dtype.type
    (front, top, start), (back, bottom, stop) = point(box, 0), point(box, 1)
    padded, bar = np.empty(width + 2 * near, plane.dtype), np.empty(width, plane.dtype)
    left, before, after, right = padded, padded[near - 1 :], padded[near + 1 :], padded[2 * near :]
    marks, per_step, zero = np.zeros(width + -width % 8, np.uint8), real(0.5 / near), real(0)
    eights = marks.view(np.uint64)
    for row in range((back - front) * (bottom - top)):
        z, y = front + row // (bottom - top), top + row % (bottom - top)
        line, inner = plane[z, y], padded[near:]
        up, down = plane[z, _folded(y - near, height)], plane[z, _folded(y + near, height)]
        above, below = plane[z, _folded(y - 1, height)], plane[z, _folded(y + 1, height)]
        for x in range(width):
            inner[x] = line[x]
        for x in range(near):
            padded[x] = line[_folded(x - near, width)]
            inner[width + x] = line[_folded(width + x, width)]
        if y == top or rms.strides[1]:
            for x in range(width):
                bar[x] = 2 * factor * rms[z, y, x]
        for x in range(width):  # without branches, so that it vectorises
            value, across, along = line[x], down[x] - up[x], right[x] - left[x]
            across, along = across * per_step, along * per_step
            high = (value + value - (left[x] + right[x]) > bar[x]) | (
                value + value - (up[x] + down[x]) > bar[x]
            )
            marks[x] = high & ~(
                (after[x] - value > (along if along > 0 else zero))
                | (before[x] - value > (-along if along < 0 else zero))
                | (below[x] - value > (across if across > 0 else zero))
                | (above[x] - value > (-across if across < 0 else zero))
            )
        for i in range(len(eights)):
            for x in range(8 * i, 8 * i + 8 * (eights[i] > 0)):
                if marks[x] and start <= x < stop:
                    found.append((z, y, x))
    places = np.empty((len(found) - 1, 3), np.int64)
    for i in range(len(places)):
        places[i, 0], places[i, 1], places[i, 2] = found[i + 1]
    return places
