"""Defects of a block (z, y, x), mended plane by plane: hot and cold pixels, and masked cores."""

import numpy as np

from xwave.kernels.jit import jit

_WIDEST_MASK = 24
DEPTH = 2 + _WIDEST_MASK + 1
_LOUD = 4.5  # σ
# Of its peak, half of what a source of FWHM 1.3 pixels puts in each neighbour.
_SPILL = 0.095


@jit
def _around(plane: np.ndarray, y: int, x: int, step: int, corners: bool, out: np.ndarray) -> int:
    """The valid samples `step` away, into `out`; and how many they are."""
    count = 0
    for row in range(y - step, y + step + 1, step):
        for column in range(x - step, x + step + 1, step):
            inside = 0 <= row < plane.shape[0] and 0 <= column < plane.shape[1]
            wanted = (row == y) != (column == x) or (corners and row != y)
            if inside and wanted and np.isfinite(plane[row, column]):
                out[count] = plane[row, column]
                count += 1
    return count


@jit
def remove_spikes(image: np.ndarray, rms: np.ndarray, out: np.ndarray) -> None:
    """In `out`, a copy, a pixel that stands out while its four neighbours do not gets their mean."""
    samples, last = np.empty(8), image.shape[2] - 1
    for z in range(image.shape[0]):
        plane = image[z]
        for y in range(image.shape[1]):
            for x in range(last + 1):
                value, sigma = plane[y, x], rms[z, y, x]
                left, right = plane[y, max(x - 1, 0)], plane[y, min(x + 1, last)]
                if max(abs(value - left), abs(value - right)) <= (_LOUD - 1) * sigma:
                    continue
                close = _around(plane, y, x, 1, False, samples)
                if close < 2:
                    continue
                beside = samples[:close].sum() / close
                # A quick look, which spares the median on the flanks of every source.
                if abs(value - beside) <= 0.4 * (samples[:close].max() - samples[:close].min()):
                    continue
                count = _around(plane, y, x, 2, True, samples)
                sky = np.median(samples[:count]) if count else beside
                height, spill = abs(value - sky), (beside - sky) * np.sign(value - sky)
                if height > _LOUD * sigma and spill < max(_SPILL * height, 2 * sigma / close**0.5):
                    out[z, y, x] = beside


@jit
def _rim(plane: np.ndarray, y: int, x: int, down: int, across: int) -> tuple[int, float, float]:
    """The steps to the first valid sample, its value, and how far it lies above the next."""
    for steps in range(1, _WIDEST_MASK + 1):
        y, x = y + down, x + across
        if not (0 <= y + down < plane.shape[0] and 0 <= x + across < plane.shape[1]):
            break
        if not np.isnan(plane[y, x]):
            return steps, np.float64(plane[y, x]), plane[y, x] - plane[y + down, x + across]
    return 0, np.nan, np.nan


@jit
def fill_cores(image: np.ndarray, rms: np.ndarray, out: np.ndarray) -> None:
    """In `out`, a copy, a gap towards which the image clearly rises from all sides gets a dome."""
    for z, y, x in np.ndindex(image.shape):
        if not np.isnan(image[z, y, x]):
            continue
        total, rise, lines = 0.0, 0.0, 0
        for down, across in ((0, 1), (1, 0), (1, 1), (1, -1)):
            a, first, first_rise = _rim(image[z], y, x, down, across)
            if not a:
                break
            b, second, second_rise = _rim(image[z], y, x, -down, -across)
            if not b:
                break
            if first_rise + second_rise > 0:  # the parabola through both ends
                total += (b * first + a * second + a * b * (first_rise + second_rise) / 2) / (a + b)
                rise, lines = rise + first_rise + second_rise, lines + 1
        if lines >= 3 and rise > _LOUD * 2 * lines**0.5 * rms[z, y, x]:
            out[z, y, x] = total / lines
