"""Hot and cold pixels: those that stand out while their four neighbours do not."""

import numpy as np

from xwave.kernels.jit import jit

DEPTH = 2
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
def remove(image: np.ndarray, rms: np.ndarray, out: np.ndarray) -> None:
    """In `out`, a copy of the block (z, y, x), each gets the mean of its neighbours."""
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
