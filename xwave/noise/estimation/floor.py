"""A sky that was cut off at its lowest value, as stacking programs cut it at zero."""

import numpy as np
from scipy import special

from xwave.noise import settings
from xwave.noise.estimation import patches
from xwave.noise.estimation.few_photons import Blocks
from xwave.noise.records import Coarse
from xwave.noise.settings import BLOCK_SIDE, PATCH_SIDE


def _moments(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean above the floor, and the variance, of unit noise of which this share was cut off."""
    level = -special.ndtri(share)
    density = np.exp(-level * level / 2) / np.sqrt(2 * np.pi)
    mean = level * (1 - share) + density
    return mean, (level * level + 1) * (1 - share) + level * density - mean * mean


def restored(image: np.ndarray, blocks: Blocks, floor: float, whole: bool) -> np.ndarray | None:
    """With Gaussian noise drawn anew below the floor; None if that is not what was cut off.

    What the cut leaves is less noisy, but it has the full tail of bright samples. So the noise
    before the cut is the one to hold a source against.
    """
    side, cut_off = BLOCK_SIDE[image.ndim] * PATCH_SIDE[image.ndim], image == floor
    shares = patches.summed(cut_off * np.float32(1), side) / side**image.ndim
    telling = blocks.clean & (shares > settings.CUT_SHARES[0]) & (shares < settings.CUT_SHARES[1])
    if telling.sum() < max(settings.FEWEST_BLOCKS, settings.CUT_BLOCKS * blocks.clean.sum()):
        return None
    mean, variance = _moments(shares[telling])
    sigma = np.sqrt(np.median(blocks.variance[telling] / variance))
    by_mean = np.median((blocks.signal[telling] - floor) / mean)
    if abs(by_mean / sigma - 1) > settings.CUT_TOLERANCE or (whole and sigma < 1):
        return None
    samples = [np.arange(n) for n in image.shape]
    share = Coarse.of(shares, side).interpolated(samples, image.dtype)[cut_off]
    share = np.where(share < settings.CUT_SHARES[1], share.clip(1 / side**image.ndim), np.nan)
    chances = share * (1 - np.random.default_rng(0).random(image.shape)[cut_off])
    drawn = image.copy()
    drawn[cut_off] = floor + sigma * (special.ndtri(chances) - special.ndtri(share))
    return drawn
