"""The arithmetic of photon noise, down to a hundredth of a count a sample.

Counts are their own variance. So the noise of any weighted sum is known without bias from the
*samples*: each pixel's variance as its own counts give it, kept as a signed square root. A *step*
is the value of one count.

Coefficients are judged by the multiscale variance-stabilising transform of Zhang, Fadili & Starck,
IEEE Trans. Image Processing 17 (2008), written as a noise level for each of them.
"""

import itertools
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from xwave.kernels.atrous import B3, reach, smoothings
from xwave.kernels.separable import Taps, cascaded
from xwave.kernels.window import Window, compact, cut, grown, whole

# By rank: the B3 steps that find a source, and the fewest and the most that measure the background.
_STEPS = {1: (2, 4, 8), 2: (2, 3, 5), 3: (1, 2, 3)}
_ENOUGH = (300, 1200)  # counts under a smoothing: from no trust in it to full trust
_SOURCE = 3.0  # σ


@lru_cache
def power_sum(taps: Taps, steps: int, ndim: int, power: int) -> float:
    """Of the weights that make the smoothing after `steps`."""
    return float(np.sum(cascaded([taps] * steps) ** power)) ** ndim


def root(variance: np.ndarray) -> np.ndarray:
    """Read noise can make a sample's variance negative, and clipping that would bias the sums."""
    return np.copysign(np.sqrt(np.abs(variance)), variance)


def samples(data: np.ndarray, step: np.ndarray, offset: np.ndarray | float) -> np.ndarray:
    """Of data that is step · counts + offset."""
    return root((data - offset) / step) * np.abs(step)


def unit_of(step: np.ndarray, ndim: int) -> np.ndarray:
    """For each batch element, a power of 2 near its step. Squares in that unit fit a float32."""
    largest = np.fmax.reduce(np.abs(compact(step)), tuple(range(-ndim, 0)), keepdims=True)
    return np.ldexp(np.ones_like(largest), np.frexp(largest)[1] - 1)


def variance_of(samples: np.ndarray, image: np.ndarray) -> np.ndarray:
    """With the image's shape and gaps."""
    return np.where(np.isfinite(image), samples * np.abs(samples), np.nan).astype(image.dtype)


def spread(
    finer: np.ndarray, coarser: np.ndarray, step: np.ndarray, taps: Taps, j: int, ndim: int
) -> np.ndarray:
    """The σ of the white noise that plane j + 1 is to be held against, from smoothed variances.

    c − c' over this is 2·(√(c + C) − √(c' + C)), in counts, with the paper's C for the finer one.
    That overrates dips, which are weighed as the likelihood ratio would instead.
    """
    squares, cubes = (power_sum(taps, j, ndim, power) for power in (2, 3))
    floor = (7 * squares / 8 - cubes / (2 * squares)) * step * step
    near, around = (np.sqrt(np.maximum(each, 0) + floor) for each in (finer, coarser))
    return np.maximum((near + around) / 2, (near + 2 * around) / 3)


def spreads(
    variance: np.ndarray, step: np.ndarray, window: Window, taps: Taps, scales: int, margin: int
) -> Iterator[np.ndarray]:
    """`spread` of each plane, on the core plus `margin`."""
    own = cut(np.broadcast_to(step, variance.shape), window, grown(window, margin))
    pairs = itertools.pairwise(smoothings(variance, window, taps, range(scales), margin))
    return (spread(*pair, own, taps, j, len(window)) for j, pair in enumerate(pairs))


def smoothed(block: np.ndarray, window: Window, steps: int) -> list[np.ndarray]:
    """All of a block after 0 to `steps` B3 steps. By its rim, only true edges come out right."""
    local = whole(block.shape, [span.mode for span in window])
    return list(smoothings(block, local, B3, range(steps)))


def background_depth(ndim: int) -> int:
    finding, _, most = _STEPS[ndim]
    return 2 * reach(B3, most) + reach(B3, finding)


def _rates(counts: np.ndarray, exposures: list[np.ndarray], window: Window) -> np.ndarray:
    """Smoothed by no more than it takes to gather enough counts."""
    ndim, (_, fewest, most) = len(window), _STEPS[len(window)]
    totals = smoothed(counts, window, most)
    rate = np.maximum(totals[most], power_sum(B3, most, ndim, 2) / 2) / exposures[most]
    for steps in range(most - 1, fewest - 1, -1):
        gathered = rate * exposures[steps] / power_sum(B3, steps, ndim, 2)
        trust = np.clip((gathered - _ENOUGH[0]) / (_ENOUGH[1] - _ENOUGH[0]), 0, 0.99)
        rate += trust * (np.maximum(totals[steps], 0) / exposures[steps] - rate)
    return rate


def background_rms(variance: np.ndarray, step: np.ndarray, window: Window) -> np.ndarray:
    """On the core, the noise of the counts that faint sources stand on."""
    ndim, (finding, _, most) = len(window), _STEPS[len(window)]
    exposure = np.where(np.isnan(variance), np.nan, 1 / step).astype(variance.dtype)
    counts, exposures = variance * exposure**2, smoothed(exposure, window, most)
    first = _rates(counts, exposures, window)
    seen, expected = smoothed(counts, window, finding)[-1], first * exposures[finding]
    excess = 2 * (np.sqrt(np.maximum(seen, 0)) - np.sqrt(expected))
    source = excess > _SOURCE * power_sum(B3, finding, ndim, 2) ** 0.5
    rate = _rates(np.where(source, first * exposure, counts), exposures, window)
    return cut(np.sqrt(rate / exposure), window)
