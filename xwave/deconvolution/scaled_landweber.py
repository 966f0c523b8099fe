"""The default deconvolution: Landweber's iteration with steps that each pixel sets for itself.

It starts from eq. 55 of Starck & Bijaoui (1994), O ← O + ω·Pᵀ(I − P∗O); see `_iterate` and `solve`.
"""

import numpy as np
from scipy import ndimage

from xwave.deconvolution import constants
from xwave.deconvolution.blur import Blur, width
from xwave.deconvolution.classic import envelope, ramp
from xwave.kernels.jit import flat, jit
from xwave.kernels.separable import correlate
from xwave.kernels.window import whole


@jit
def _misfit(
    target: np.ndarray, model: np.ndarray, ahead: np.ndarray, per_sigma: np.ndarray, out: np.ndarray
) -> None:
    for i in range(out.size):
        gradient = (target[i] - model[i]) * per_sigma[i]
        out[i] = gradient * gradient * ahead[i]


@jit
def _advance(
    estimate: np.ndarray,
    ahead: np.ndarray,
    target: np.ndarray,
    model: np.ndarray,
    misfit: np.ndarray,
    mass: np.ndarray,
    terms: np.ndarray,
) -> None:
    step, enough, momentum, least, one, half = terms
    for i in range(estimate.size):
        energy = misfit[i] / mass[i]
        damping = one - enough / (energy * energy + enough)
        ratio = min(target[i] / max(model[i], least), one / half / half)
        new = max(ahead[i] * max(one + step * damping * (ratio - one), half * half), least)
        growth = min(max(new / estimate[i], half), one / half)
        estimate[i], ahead[i] = new, new * (one + momentum * (growth - one))


def _iterate(
    data: np.ndarray,
    blur: Blur,
    base: np.ndarray,
    noise: np.ndarray,
    iterations: int,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """O ← O + ω·Pᵀ(I − P∗O), with momentum, and with a step ω that differs from pixel to pixel.

    ω = (O − base) / PᵀP(O − base) keeps O above `base` and lets stars sharpen fast. It fades
    where the gradient, averaged round the pixel, falls below its `noise`: so each region stops
    by itself, the smooth ones early and the stars late.
    """
    fitted = constants.FITTED
    window, dtype = whole(data.shape, ["wrap"] * data.ndim), data.dtype
    pedestal = 0.01 * noise  # lets a pixel leave the base again
    target = np.maximum(blur.back(data - blur(base - pedestal)), blur.there_and_back(pedestal))
    if start is None:
        estimate = np.maximum(target / blur.back(np.ones_like(data)), pedestal)
    else:
        estimate = np.maximum(start - base, 0) + pedestal
    ahead, misfit = estimate.copy(), np.empty_like(data)
    per_sigma = flat(1 / (noise * float(np.linalg.norm(blur.psf))))
    spacing = max(round(2 * width(blur.psf)), 1)

    def around(values: np.ndarray) -> np.ndarray:
        for step, taps in ((1, (1 / 5,) * 5), (spacing, (1 / 3,) * 3)):
            values = correlate(values, window, window, [taps] * data.ndim, step)
        return flat(values)

    for n in range(iterations):
        model = flat(blur.there_and_back(ahead))
        _misfit(flat(target), model, flat(ahead), per_sigma, misfit.reshape(-1))
        terms = np.array([fitted.step, fitted.enough**4, n / (n + 3), 1e-12, 1, 0.5], dtype)
        _advance(
            estimate.reshape(-1),
            ahead.reshape(-1),
            flat(target),
            model,
            around(misfit),
            around(ahead),
            terms,
        )
    return base + np.maximum(estimate - pedestal, 0)


def _smoothed(values: np.ndarray, spread: float) -> np.ndarray:
    return ndimage.gaussian_filter(values, spread, mode="wrap")


def _between_stars(sharpened: np.ndarray, core: float) -> np.ndarray:
    """The light that stars stand on. Counted as object, it would break up into false ones."""
    return envelope(_smoothed(sharpened, 0.6 * core), int(7 * core) | 1)


def solve(
    raw: np.ndarray,
    clean: np.ndarray,
    blur: Blur,
    base: np.ndarray,
    noise: np.ndarray,
    iterations: int,
    finest: float,
    starry: float,
) -> np.ndarray:
    """The object, whose traits `finest` and `starry` are those that `sharpness.Survey` found.

    It is sought as a positive image smoothed by nearly its finest width, which keeps resolved
    stars from shrinking to points. So restrained, stars can take the `raw` data and next to no
    damping. The last steps lift the restraint, for whatever is sharper than the rest.
    """
    fitted = constants.FITTED
    data, damped, first, last = clean, noise, 0, iterations // 5
    if starry:
        core, first = width(blur.psf), iterations // 10
        sky = _between_stars(_iterate(clean, blur, base, noise, first), core)
        base = base + starry * np.maximum(sky - base, 0)
        contrast = np.sqrt(_smoothed((clean - _smoothed(clean, 2 * core)) ** 2, core))
        star, left = (
            float(np.interp(finest / core, (0.2, 0.5), ends))
            for ends in (
                (fitted.point_contrast, fitted.resolved_contrast),
                (fitted.point_noise, fitted.resolved_noise),
            )
        )
        at_stars = starry * ramp(contrast / noise, 0.2, star)
        data, damped = clean + at_stars * (raw - clean), noise * (1 - (1 - left) * at_stars)
    spread = finest * float(np.interp(starry, (0, 1), (fitted.core_of_any, fitted.core_of_stars)))
    if spread < 0.3:  # on the grid, that is no smoothing
        return _iterate(data, blur, base, damped, iterations - first)
    points = _iterate(data, blur.widened(spread), base, damped, iterations - first - last)
    return _iterate(data, blur, base, fitted.last_noise * noise, last, _smoothed(points, spread))
