"""Iterative deconvolution of one padded tile: the classic methods, and what all methods share.

Landweber is section 4.1 of Starck & Bijaoui (1994). Richardson-Lucy fits only the significant part
of the residual, so that noise grows slowly.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from xwave.deconvolution.blur import Blur, width
from xwave.kernels import atrous
from xwave.kernels.window import whole

FLOOR_REACH = 100

_FLOOR_BOX = 81
_FLUX_BOX = 31


def depth(psf: np.ndarray, iterations: int) -> int:
    """The halo beyond which the iterations feel next to nothing.

    Each one reaches twice the PSF's size, but what it adds there shrinks so fast that the sum
    spreads only by some widths of the PSF's core.
    """
    return max(psf.shape) + math.ceil(32 * width(psf) * math.sqrt(max(iterations, 50) / 100))


def ramp(value: np.ndarray | float, zero: float, one: float) -> np.ndarray:
    """0 at `zero` and 1 at `one`, straight in between, and level beyond."""
    return np.clip((value - zero) / (one - zero), 0, 1)


def envelope(image: np.ndarray, box: int, modes: str | Sequence[str] = "wrap") -> np.ndarray:
    """A smooth surface that touches `image` from below."""
    return ndimage.uniform_filter(ndimage.minimum_filter(image, box, mode=modes), box, mode=modes)


def floor(image: np.ndarray, sigma: np.ndarray, modes: Sequence[str]) -> np.ndarray:
    """What the object cannot lie below: the local background, and 0 unless the sky is negative.

    Counting from the background makes positivity as sharp on a bright sky as on a dark one.
    """

    def mean(values: np.ndarray, size: int = _FLOOR_BOX) -> np.ndarray:
        return ndimage.uniform_filter(values, size, mode=modes)

    lowest = envelope(image, _FLOOR_BOX, modes)
    # Dark features are deeper than they look, so leave them room.
    level = lowest - np.maximum(mean(np.minimum(image, mean(image))) - lowest, 0)
    # Single pixels may be negative by chance. The sky is if means of some hundreds are, or,
    # between crowded stars, if means of some tens are by more.
    wide, narrow = (
        -envelope(mean(image, round(count ** (1 / max(image.ndim, least))) | 1), _FLOOR_BOX, modes)
        / sigma
        for count, least in ((700, 2), (25, 1))
    )
    negative = np.maximum(ramp(wide, 0.15, 0.25), ramp(narrow, 0.9, 1.2))
    return np.maximum(level, 0) + negative * np.minimum(level, 0)


def landweber(data: np.ndarray, blur: Blur, base: np.ndarray, iterations: int) -> np.ndarray:
    """Eq. 55 with ω = 1, and positivity."""
    target, estimate = blur.back(data), np.maximum(data, base)
    for _ in range(iterations):
        estimate += target - blur.there_and_back(estimate)
        np.maximum(estimate, base, out=estimate)
    return estimate


def richardson_lucy(
    data: np.ndarray,
    blur: Blur,
    base: np.ndarray,
    support: np.ndarray,
    noise: np.ndarray,
    iterations: int,
) -> np.ndarray:
    """O ← O · Pᵀ(1 + R / P∗O), where R is the residual within the multiresolution `support`."""
    window = whole(data.shape, ["wrap"] * data.ndim)
    base = base - 0.01 * noise  # so that exact zeros can be divided by
    signal, cover = data - blur(base), blur.back(np.ones_like(data))
    estimate = np.maximum(atrous.planes(signal, window, atrous.B3, len(support))[1], 0.01 * noise)
    for _ in range(iterations):
        model = np.maximum(blur(estimate), 0.001 * noise)
        details, residual = atrous.planes(signal - model, window, atrous.B3, len(support))
        for plane, mask in zip(details, support):
            residual += plane * mask
        estimate *= np.maximum(blur.back(1 + residual / model) / cover, 0.1)
    return base + np.maximum(estimate, 0.01 * noise)


def with_flux_of(
    data: np.ndarray, estimate: np.ndarray, blur: Blur, base: np.ndarray
) -> np.ndarray:
    """Rescale, region by region, the flux that positivity adds to an empty sky."""

    def regional(values: np.ndarray) -> np.ndarray:
        for _ in range(2):
            values = ndimage.uniform_filter(values, _FLUX_BOX, mode="wrap")
        return values

    found = regional(blur.there_and_back(estimate - base))
    wanted = regional(blur.back(data - blur(base)))
    return base + (estimate - base) * np.clip((wanted + 1e-6) / (np.abs(found) + 1e-6), 0, 1.1)
