"""The default denoiser's second stage: a Wiener filter, with the first result as its guide.

In another frame, of short filters that suit sharp stars, each noisy coefficient keeps the share

    gain = g² / (g² + μσ²)

where g is the guide's coefficient. This is the empirical Wiener filter of Ghael, Sayeed & Baraniuk
(1997). The guide's smooth part is set aside first, or a mere slope would let the noise back in.
"""

import itertools

import numpy as np

from xwave.denoising.constants import Design
from xwave.denoising.framelets import Grid, frame
from xwave.kernels.jit import jit

ORDER = 2


def depth(design: Design) -> int:
    """There and back."""
    return 2 * (2**design.guided_levels - 1) + design.smooth_reach


@jit
def _surplus(noisy: np.ndarray, guide: np.ndarray, sigma: np.ndarray, scales: np.ndarray) -> None:
    """Replace `guide` by how far it exceeds the filtered `noisy`. All have a row an element.

    `sigma` has one value a row, or one a sample.
    """
    one, most = guide.dtype.type(1), guide.dtype.type(1e12)
    for row in range(len(guide)):
        values, own, levels = noisy[row], guide[row], sigma[row]
        if levels.size == 1:
            levels = np.full(own.size, levels[0])
        for i in range(own.size):
            ratio = own[i] / (levels[i] * scales[row])
            square = ratio * ratio if ratio * ratio < most else most
            own[i] -= values[i] * (square / (square + one))


def noise_in(
    image: np.ndarray, removed: np.ndarray, sigma: np.ndarray, factors: np.ndarray, design: Design
) -> np.ndarray:
    """`removed`, the first stage's noise, corrected and without its margin of `depth`.

    The arrays have one batch axis. `factors` are those of `Levels.band_factors`.
    """
    ndim, taps, margin, rows = image.ndim - 1, frame(ORDER), depth(design), (len(image), -1)
    core = tuple(n - 2 * margin for n in image.shape[1:])
    pixels, inner, guide = Grid(core, 1), margin - design.smooth_reach, image - removed
    smooth = pixels.filter(guide, [frame(2 * design.smooth_reach)[0]] * ndim, inner)
    noisy, guide = (pixels.trim(each, inner) - smooth for each in (image, guide))
    surpluses = []
    for j in range(factors.shape[1]):
        grid, result = Grid(core, 2**j), 2**j - 1
        own = result + 2**j
        level = grid.trim(sigma, own) if sigma.shape[1:] == image.shape[1:] else sigma
        level = np.ascontiguousarray(level, image.dtype).reshape(rows)
        total = np.zeros((len(image), *(n + 2 * result for n in core)), image.dtype)
        for b, band in itertools.islice(enumerate(np.ndindex((ORDER + 1,) * ndim)), 1, None):
            filters = [taps[k] for k in band]
            values, surplus = (grid.filter(each, filters, own) for each in (noisy, guide))
            scales = (factors[:, j, b] * design.caution**0.5).astype(image.dtype)
            _surplus(values.reshape(rows), surplus.reshape(rows), level, scales)
            total += grid.filter(surplus, [each[::-1] for each in filters], result)
        surpluses.append(total)
        if j + 1 < factors.shape[1]:
            inner = grid.margin(noisy) - 2**j
            noisy, guide = (grid.filter(each, [taps[0]] * ndim, inner) for each in (noisy, guide))
    for j in reversed(range(1, len(surpluses))):
        surpluses[j - 1] += Grid(core, 2 ** (j - 1)).filter(
            surpluses[j], [taps[0]] * ndim, 2 ** (j - 1) - 1
        )
    return pixels.trim(removed, 0) + image.dtype.type(design.trust) * surpluses[0]
