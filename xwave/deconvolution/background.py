"""The light that an object stands on, and the flux that positivity adds to it."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from xwave.deconvolution.blur import Blur

_FLOOR_BOX = 81  # px
_STRIDE = 8  # px between the samples of that box's median
_FLUX_BOX = 31  # px
_DIP = 6  # widths of the PSF: a wider dark feature shows its whole depth
_DEEPER = 2  # times the depth that a narrower one shows


def ramp(value: np.ndarray | float, zero: float, one: float) -> np.ndarray:
    """0 at `zero` and 1 at `one`, straight in between, and level beyond."""
    return np.clip((value - zero) / (one - zero), 0, 1)


def envelope(image: np.ndarray, box: int, modes: str | Sequence[str] = "wrap") -> np.ndarray:
    """A smooth surface that touches `image` from below."""
    return ndimage.uniform_filter(ndimage.minimum_filter(image, box, mode=modes), box, mode=modes)


def _rough_median(image: np.ndarray) -> np.ndarray:
    few = image[(slice(None, None, _STRIDE),) * image.ndim]
    few = ndimage.median_filter(few, [min(_FLOOR_BOX // _STRIDE | 1, n) for n in few.shape])
    return few[np.ix_(*(np.arange(n) // _STRIDE for n in image.shape))]


def floor(image: np.ndarray, sigma: np.ndarray, width: float, modes: Sequence[str]) -> np.ndarray:
    """What the object cannot lie below: the local background, and 0 unless the sky is negative.

    Counting from the background makes positivity as sharp on a bright sky as on a dark one.
    """

    def mean(values: np.ndarray, size: int = _FLOOR_BOX) -> np.ndarray:
        return ndimage.uniform_filter(values, size, mode=modes)

    lowest = envelope(image, _FLOOR_BOX, modes)
    # Narrow dark features are deeper than they look, so leave them room. Bright wings are none.
    closed = ndimage.grey_closing(image, (int(_DIP * width) | 1,) * image.ndim, mode=modes)
    dips = envelope(closed, _FLOOR_BOX, modes) - lowest
    typical = mean(np.minimum(image, _rough_median(image))) - lowest
    level = lowest - np.maximum(np.minimum(typical, _DEEPER * dips), 0)
    # Single pixels may be negative by chance. The sky is if means of some hundreds are, or,
    # between crowded stars, if means of some tens are by more.
    wide, narrow = (
        -envelope(mean(image, round(count ** (1 / max(image.ndim, least))) | 1), _FLOOR_BOX, modes)
        / sigma
        for count, least in ((700, 2), (25, 1))
    )
    negative = np.maximum(ramp(wide, 0.15, 0.25), ramp(narrow, 0.9, 1.2))
    return np.maximum(level, 0) + negative * np.minimum(level, 0)


def with_flux_of(
    data: np.ndarray, estimate: np.ndarray, blur: Blur, base: np.ndarray
) -> np.ndarray:
    """Rescale, region by region, the flux that positivity adds to an empty sky."""

    def regional(values: np.ndarray) -> np.ndarray:
        for _ in range(2):
            values = ndimage.uniform_filter(values, _FLUX_BOX, mode="wrap")
        return values

    tiny = 10 * np.finfo(data.dtype).eps
    found = regional(blur.there_and_back(estimate - base))
    wanted = regional(blur.back(data - blur(base)))
    return base + (estimate - base) * np.clip((wanted + tiny) / (np.abs(found) + tiny), 0, 1.1)
