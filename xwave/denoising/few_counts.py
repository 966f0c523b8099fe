"""What the default denoiser does besides for counts: their variance, and their conservation."""

import numpy as np

from xwave.kernels import photons
from xwave.kernels.atrous import B3, reach
from xwave.kernels.window import Window
from xwave.transforms.atrous.noise_levels import norm

# By rank, in B3 steps: for the variance; for a source's flux, in turn; and for the total.
_VARIANCE_STEPS = {1: (2, 4), 2: (1, 3), 3: (1, 2)}
_SOURCE_STEPS = {1: (3, 2, 2), 2: (3, 2, 2), 3: (1, 1)}
_TOTAL_STEPS = {1: 7, 2: 4, 3: 2}
_LEAST_VARIANCE = 5e-4  # in counts²
_SOURCE = 3.5  # σ
_WIDENING = 8  # a source's region ends where its significant core has 1 / this of the weight


def margin(ndim: int) -> int:
    """On which `conserved` needs the denoised image."""
    return sum(reach(B3, steps) for steps in (*_SOURCE_STEPS[ndim], *[_TOTAL_STEPS[ndim]] * 2))


def variance_reach(ndim: int) -> int:
    return reach(B3, _VARIANCE_STEPS[ndim][1])


def rms(variance: np.ndarray, step: np.ndarray, window: Window) -> np.ndarray:
    """Taken so near each sample that a lone count cannot stand out from it."""
    fine, coarse = _VARIANCE_STEPS[len(window)]
    means = photons.smoothed(variance, window, coarse)
    return np.sqrt(np.maximum(means[fine] + means[coarse], 0) / 2 + _LEAST_VARIANCE * step * step)


def _regions(
    image: np.ndarray, variance: np.ndarray, step: np.ndarray, window: Window
) -> dict[int, np.ndarray]:
    """By smoothing: 1 on the sources that are significant at that size, and 0 far from them."""
    ndim, sizes, found = len(window), _SOURCE_STEPS[len(window)], {}
    means, variances = (
        photons.smoothed(each, window, max(sizes) + 1) for each in (image, variance)
    )
    for j in set(sizes):
        level = photons.spread(variances[j], variances[j + 1], step, B3, j, ndim)
        level *= norm(B3, j + 1, ndim)
        core = np.clip((means[j] - means[j + 1]) * np.sign(step) / level - (_SOURCE - 0.5), 0, 1)
        found[j] = np.minimum(_WIDENING * photons.smoothed(core, window, j)[-1], 1)
    return found


def conserved(
    window: Window, clean: np.ndarray, image: np.ndarray, variance: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """`clean` with no negative counts, with each source's own, and with their total unchanged.

    All are on the core and a margin, whose rim this spoils.
    """

    def smooth(values: np.ndarray, steps: int) -> np.ndarray:
        return photons.smoothed(values, window, steps)[-1]

    counts, regions = variance / (step * step), _regions(image, variance, step, window)
    shrunk = counts + (clean - image) / step
    found = np.maximum(shrunk, 0) + 1e-5
    for j in _SOURCE_STEPS[len(window)]:
        found *= np.maximum(1 + regions[j] * smooth(counts - found, j) / smooth(found, j), 0.01)
    # The smoothing is symmetric, so this step keeps the sum.
    steps = _TOTAL_STEPS[len(window)]
    found *= np.maximum(1 + smooth((shrunk - found) / smooth(found, steps), steps), 0)
    return image + (found - counts) * step
