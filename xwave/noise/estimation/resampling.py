"""White noise that was resampled, as in a frame that has been rotated or shifted.

Interpolation damps the highest frequencies, by an amount that varies with the fraction of a pixel
that each sample moved: a moiré. No one correlation describes that. But the lower frequencies keep
the level that they had, everywhere, and white noise of that level is a safe model.
"""

import math
from typing import NamedTuple

import numpy as np

from xwave.noise import settings
from xwave.noise.estimation.correlation import Variances, Verdict


class Plateau(NamedTuple):
    sigma: float  # that of the noise before it was resampled
    damping: float  # the share of its variance that the high coefficients of level 1 have


def _variance(found: Variances, band: np.ndarray) -> float:
    return math.exp(np.log(found.quiet[band]).mean())


def _has_moire(found: Variances, rise: float) -> bool:
    """The finest coefficients vary from patch to patch, and the next do not: no texture does so."""
    finest, middle = (found.patchiness(found.band(level, high=True)) for level in (0, 1))
    least, most = settings.MOIRE_RISES
    return least < rise < most and settings.MOIRE * middle < finest < settings.MOST_MOIRE


def plateau(found: Variances, verdict: Verdict) -> Plateau | None:
    """Where the spectrum levels off, if it does so just below the highest frequencies.

    An image's own spectrum goes on rising.
    """
    bands = found.band(0, high=True), found.band(1, high=True), found.band(1, high=False)
    if not all(band.any() for band in bands):
        return None
    finest, middle, lower = (_variance(found, band) for band in bands)
    typical = middle * found.patchiness(bands[1])
    if _has_moire(found, middle / finest):
        variance = middle / settings.LINEAR_DAMPING
        return Plateau(math.sqrt(variance), typical / variance)
    rise, further = math.log(middle / finest), math.log(lower / middle)
    error = math.sqrt(
        (found.errors[bands[1]].mean() ** 2 - settings.MODEL_ERROR**2) / bands[1].sum()
    )
    chance = settings.PLATEAU_IN_ERRORS * error
    rises = rise - chance > math.log(settings.DAMPED)
    levels_off = further + chance < min(settings.PLATEAU_SLOPE * rise, math.log(settings.PLATEAU))
    even = found.patchiness(bands[2]) < settings.PLATEAU_PATCHINESS
    # A Gaussian describes a steep roll-off well, and a gentle one with a flat top badly.
    described = verdict.sigma and not verdict.rough and rise > math.log(settings.DESCRIBED)
    if rises and levels_off and even and not described:
        return Plateau(math.sqrt(lower), typical / lower)
    return None
