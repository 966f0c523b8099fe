"""Defects of a block, mended plane by plane: hot and cold pixels, and masked cores."""

import numpy as np

from xwave.detection import settings
from xwave.detection.records import Frame, spread_over
from xwave.kernels.atrous import has_gaps
from xwave.kernels.fill import fill
from xwave.kernels.jit import flat, jit, leaf
from xwave.kernels.window import whole

DEPTH = settings.WIDEST_ZEROS + settings.WIDEST_MASK + 1


def cleaned(frame: Frame, keep_spikes: bool) -> Frame:
    """With a copy of the image, whose gaps are NaN and include where the noise is unknown."""
    image, rms = frame.image, frame.rms
    unknown = not np.isfinite(rms if any(rms.strides) else rms.flat[0]).all()
    if unknown or has_gaps(image):
        image = np.where(np.isfinite(image) & np.isfinite(rms), image, np.nan)
    if unknown:  # a source whose core is masked must still be held against something
        filled = fill(np.array(rms), whole(rms.shape, ["mirror"] * 2), settings.RMS_FILL_STEPS)
        frame = frame._replace(rms=spread_over(np.where(filled > 0, filled, rms), rms.shape))
    image = flat(image).reshape(image.shape)
    out = image.copy()
    if not keep_spikes:
        _remove_spikes(image, frame.pixel_noise(), out)
    _mask_zeros(image, frame.pixel_noise(), out)
    return frame._replace(image=out)


def bridged(frame: Frame) -> np.ndarray:
    """The image with a dome in each masked core, so that its source has one peak."""
    if not has_gaps(frame.image):
        return frame.image
    out = frame.image.copy()
    _fill_cores(frame.image, frame.pixel_noise(), out)
    return out


@leaf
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


@leaf
def _mended(plane: np.ndarray, y: int, x: int, sigma: float, samples: np.ndarray) -> float:
    value, close = np.float64(plane[y, x]), _around(plane, y, x, 1, False, samples)
    total, low, high = 0.0, np.inf, -np.inf
    for i in range(close):
        total, low, high = total + samples[i], min(low, samples[i]), max(high, samples[i])
    beside = total / close
    if close < 2 or not abs(value - beside) > settings.SPIKE_ON_FLANK * (high - low):
        return value
    count = _around(plane, y, x, 2, True, samples)
    for i in range(count):
        for j in range(i):
            if samples[j] > samples[i]:
                samples[i], samples[j] = samples[j], samples[i]
    sky = (samples[(count - 1) // 2] + samples[count // 2]) / 2 if count else beside
    height, spill = abs(value - sky), (beside - sky) * np.sign(value - sky)
    alone = spill < max(settings.SPIKE_SPILL * height, 2 * sigma / close**0.5)
    return beside if height > settings.SPIKE * sigma and alone else value


@jit
def _remove_spikes(image: np.ndarray, rms: np.ndarray, out: np.ndarray) -> None:
    """In `out`, a copy, a pixel that stands out alone gets its four neighbours' mean."""
    samples, (depth, rows, width) = np.empty(8), image.shape
    bar, marks = np.empty(width, image.dtype), np.ones(width, np.bool_)
    for z, y in np.ndindex(depth, rows):
        plane = image[z]
        up, line, down = plane[max(y - 1, 0)], plane[y], plane[min(y + 1, rows - 1)]
        for x in range(width * (y == 0 or rms.strides[1] != 0)):
            bar[x] = 4 * settings.SPIKE_HINT * rms[z, y, x]
        own, right, above, below = line[1:], line[2:], up[1:], down[1:]
        limit, marked = bar[1:], marks[1:]
        for x in range(width - 2):  # a quick look, which vectorises
            excess = (
                (own[x] - line[x]) + (own[x] - right[x]) + (own[x] - above[x]) + (own[x] - below[x])
            )
            marked[x] = not abs(excess) <= limit[x]
        for x in range(width):
            if marks[x]:
                out[z, y, x] = _mended(plane, y, x, rms[z, y, x], samples)


@leaf
def _zeros_to(plane: np.ndarray, y: int, x: int, down: int, across: int, bar: float) -> int:
    """The steps over zeros to a sample above `bar`; 0 if they end otherwise, or not soon."""
    for steps in range(1, settings.WIDEST_ZEROS + 1):
        y, x = y + down, x + across
        if not (0 <= y < plane.shape[0] and 0 <= x < plane.shape[1]):
            break
        if plane[y, x] != 0:
            return steps if plane[y, x] > bar else 0
    return 0


@jit
def _mask_zeros(image: np.ndarray, rms: np.ndarray, out: np.ndarray) -> None:
    """In `out`, a copy, zeros amid bright light become gaps: many pipelines so mark saturation."""
    for z, y in np.ndindex(image.shape[:2]):
        plane = image[z]
        zeros = 0
        for x in range(plane.shape[1]):  # a quick look, which vectorises
            zeros += plane[y, x] == 0
        for x in range(plane.shape[1] - 1 if zeros else 0):
            if plane[y, x + 1] != 0 or not plane[y, x] > settings.FAR_FROM_ZERO * rms[z, y, x]:
                continue
            bar = settings.FAR_FROM_ZERO * rms[z, y, x]
            for at in range(x + 1, x + _zeros_to(plane, y, x, 0, 1, bar)):
                if _zeros_to(plane, y, at, 1, 0, bar) and _zeros_to(plane, y, at, -1, 0, bar):
                    out[z, y, at] = np.nan


@leaf
def _rim(plane: np.ndarray, y: int, x: int, down: int, across: int) -> tuple[int, float, float]:
    """The steps to the first valid sample, its value, and how far it lies above the next."""
    for steps in range(1, settings.WIDEST_MASK + 1):
        y, x = y + down, x + across
        if not (0 <= y + down < plane.shape[0] and 0 <= x + across < plane.shape[1]):
            break
        if not np.isnan(plane[y, x]):
            return steps, np.float64(plane[y, x]), plane[y, x] - plane[y + down, x + across]
    return 0, np.nan, np.nan


@jit
def _fill_cores(image: np.ndarray, rms: np.ndarray, out: np.ndarray) -> None:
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
        if lines >= 3 and rise > settings.SPIKE * 2 * lines**0.5 * rms[z, y, x]:
            out[z, y, x] = total / lines
