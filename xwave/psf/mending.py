"""What is wrong with the PSFs that people bring: a pedestal, other pixels, another centre."""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # its parts load on first use, and scipy.interpolate takes long
from scipy import ndimage

from xwave.psf import shape

_LEAST_SIDE = 7  # samples: a smaller PSF has no outskirts to judge by
_RIM, _OUTSKIRTS = 0.85, 0.6  # of the way to its edge: where these two shells begin
_LEVEL = 0.5  # of the rim's value, by which a pedestal may rise inwards; wings rise by far more
_HEAVY = 0.02  # of the PSF's sum: a lighter pedestal does no harm
_BEYOND_CHANCE = 4  # errors
_LOPSIDED = 0.35  # samples from peak to centroid; beyond it, the peak is the centre


def pedestal(psf: np.ndarray) -> float:
    """The level that it sits on, if that matters; else 0."""
    if min(psf.shape) < _LEAST_SIDE:
        return 0
    way = shape.way_out(psf.shape)
    rim, outskirts = psf[way >= _RIM], psf[(way >= _OUTSKIRTS) & (way < _RIM)]
    level = float(np.median(rim))
    error = 1.25 * shape.noise(psf) / math.sqrt(rim.size)
    is_level = abs(np.median(outskirts) - level) < _LEVEL * abs(level)
    above = psf.sum() - level * psf.size
    matters = abs(level) > max(_BEYOND_CHANCE * error, _HEAVY * above / psf.size)
    # A box is level too, but nothing stands on it.
    return level if is_level and matters and above > 1e-6 * abs(psf.sum()) else 0


def resampled(psf: np.ndarray, ratios: Sequence[float]) -> np.ndarray:
    """On pixels that are `ratios` times as long as its own, each with the light that it covers.

    Index n//2 stays the centre. A negative ratio turns its axis round.
    """
    for axis, ratio in enumerate(ratios):
        if ratio == 1:
            continue
        n = psf.shape[axis]
        edges = np.arange(n + 1) - n // 2 - 0.5
        running = np.insert(np.cumsum(psf, axis), 0, 0, axis)
        half = math.ceil(n // 2 / abs(ratio))
        wanted = np.clip((np.arange(-half, half + 2) - 0.5) * ratio, edges[0], edges[-1])
        light = np.diff(scipy.interpolate.CubicSpline(edges, running, axis)(wanted), axis=axis)
        psf = np.maximum(np.sign(ratio) * light, min(psf.min(), 0) * abs(ratio))
    return psf


def centroid(psf: np.ndarray, above: float = 0.05) -> np.ndarray:
    """Of its core, since wings are noisy or cut off."""
    return np.array(ndimage.center_of_mass(np.maximum(psf - above * psf.max(), 0)))


def centre(psf: np.ndarray) -> np.ndarray:
    """Its centroid; or its peak, if it is lopsided."""
    of_all, of_peak = centroid(psf), centroid(psf, 0.5)
    return of_peak if np.abs(of_peak - of_all).max() > _LOPSIDED else of_all


def shifted(psf: np.ndarray, by: np.ndarray) -> np.ndarray:
    """By a part of a sample."""
    if np.abs(by).max() < 1e-3:
        return psf
    moved = ndimage.shift(np.pad(psf, 2), by, order=5, mode="grid-constant")
    return np.maximum(moved, min(psf.min(), 0))  # a spline rings where the PSF is sharp
