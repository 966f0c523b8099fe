"""The last stage: a peak stays only if the data shows it. The light of the others is spread out.

However it is damped, an iteration answers an error of the PSF with rings and speckles. A peak's
light stays whole where the data has a peak too, or where it is a sizeable part of a blend. So does
all that falls away from those. Elsewhere, narrow structure may be only so much stronger than the
data's own. Widths are in those of the PSF.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xwave.deconvolution import speckle
from xwave.deconvolution.background import ramp
from xwave.deconvolution.blur import smoothed
from xwave.deconvolution.problem import Problem

# Pairs are the ends of a ramp from dropped to kept.
_SHOWN = (3.5, 4.5)  # σ of a peak in the data
_HINTED = (1, 3)  # σ of a ridge or a bump there
_NOTICED = (2, 4)  # σ: what smoothing one part of a blend would change in the data
_SIZEABLE = (0.04, 0.08)  # of the brightest part's flux: less, a wrong PSF could explain
_OUTSHONE = (0.02, 0.05)  # of the highest peak nearby, whose own the band there would be
_SPECKLED = 2  # σ more that a bump needs among speckles, which were not denoised

_BAND = (0.6, 0.96)  # widths: two Gaussians, whose difference shows the data's peaks
_NARROW, _SPREAD = 2.5, 1.5  # widths: the side of what is narrow; the σ that spreads its light
_NEAR, _ALONE, _BLEND = 1, 1.5, 3  # widths: to the data's peak, a higher one, a blend's far side


class _Round(NamedTuple):
    size: float  # widths
    gain: float  # over the data's band, that any narrow structure may have
    slope: float  # the most that a flank keeps of its height from one pixel to the next


_ROUNDS = (_Round(1, 5, 0.85), _Round(2, 3, 0.95))


def _highest(image: np.ndarray, reach: float) -> np.ndarray:
    return ndimage.maximum_filter(image, 2 * max(round(reach), 1) + 1, mode="wrap")


def _band(image: np.ndarray, width: float) -> np.ndarray:
    return smoothed(image, _BAND[0] * width) - smoothed(image, _BAND[1] * width)


def _significance(problem: Problem, width: float) -> np.ndarray:
    impulse = np.zeros_like(problem.raw)
    impulse.flat[0] = 1
    height = _band(problem.raw, width) / np.linalg.norm(_band(impulse, width))
    return (height - _SPECKLED * problem.speckle) / problem.noise


def _parts_of_blends(narrow: np.ndarray, problem: Problem, shown: np.ndarray) -> np.ndarray:
    width, point = problem.blur.width, problem.blur.of_point()
    flux = ndimage.uniform_filter(narrow, 3, mode="wrap") * 3**narrow.ndim
    noticed = flux * np.linalg.norm(point - smoothed(point, width)) / problem.noise
    share = flux / (_highest(flux, _BLEND * width) + 1e-3 * problem.noise)
    return _highest(shown, _ALONE * width) * ramp(noticed, *_NOTICED) * ramp(share, *_SIZEABLE)


def _with_flanks(kept: np.ndarray, narrow: np.ndarray, slope: float, reach: int) -> np.ndarray:
    """Morphological reconstruction: all of `narrow` that a path downhill from `kept` leads to."""
    for _ in range(reach):
        higher = kept
        for axis in range(kept.ndim):
            beside = np.maximum(np.roll(higher, 1, axis), np.roll(higher, -1, axis))
            higher = np.maximum(higher, beside)
        kept = np.maximum(kept, np.minimum(narrow, slope * higher))
    return kept


def _at_peaks(
    estimate: np.ndarray, band: np.ndarray, shown: np.ndarray, width: float
) -> np.ndarray:
    """The highest samples that lie near a peak of the data."""
    peaks = _highest(shown * (band >= _highest(band, 1)), _NEAR * width)
    return peaks * (estimate >= _highest(estimate, _ALONE * width))


def pruned(estimate: np.ndarray, problem: Problem) -> np.ndarray:
    """First for speckles and tight rings, and then for wider ones. The flux stays."""
    widths = [own.size * max(problem.blur.width, 1) for own in _ROUNDS]
    views = [(_band(problem.data, width), _significance(problem, width)) for width in widths]
    # A faint star shows only in the wider band, and must outlast the first round for that.
    trusted = _at_peaks(estimate, views[-1][0], ramp(views[-1][1], *_SHOWN), widths[-1])
    for (size, gain, slope), width, (band, significance) in zip(_ROUNDS, widths, views):
        side, shown = int(_NARROW * width) | 1, ramp(significance, *_SHOWN)
        wide = ndimage.grey_opening(estimate, (side,) * estimate.ndim, mode="wrap")
        narrow = estimate - wide
        trusted = np.maximum(trusted, _at_peaks(estimate, band, shown, width))
        if size == 1:
            trusted = np.maximum(trusted, _parts_of_blends(narrow, problem, shown))
        share = narrow / (_highest(narrow, _BLEND * width) + 1e-3 * problem.noise)
        mild = np.clip(gain * band * ramp(significance, *_HINTED), 0, narrow) * ramp(
            share, *_OUTSHONE
        )
        kept = _with_flanks(np.maximum(trusted * narrow, mild), narrow, slope, side)
        estimate = wide + kept + smoothed(narrow - kept, _SPREAD * width)
    return kept + speckle.removed(estimate - kept, problem.speckle, problem.blur.width)
