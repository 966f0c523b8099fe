"""Iterative deconvolution of one padded tile, with all of its iterations in one go."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import ndimage

from xwave.kernels import atrous
from xwave.kernels.jit import flat, jit
from xwave.kernels.separable import correlate
from xwave.kernels.window import whole

SEAM = 24  # samples at least over which a tile's far edge fades into its near one
FLOOR_REACH = 100

_FLOOR_BOX = 81
_FLUX_BOX = 31
_GAP_WEIGHT = 1e-4  # not 0, or the pixels deep in a gap would be 0/0
# Fitted on photographs, micrographs, clouds and star fields, with several PSFs and noise levels.
_STEP = 1.25
_ENOUGH = 0.3  # the gradient, in its own σ, at which a step is halved


def trimmed(psf: np.ndarray) -> np.ndarray:
    """A centred PSF without outer samples that hold under a millionth of it."""
    for axis in range(psf.ndim):
        weight = np.abs(np.moveaxis(psf, axis, 0)).reshape(psf.shape[axis], -1).sum(1)
        spare = int((np.cumsum(weight + weight[::-1]) < 1e-6).sum())
        psf = psf.take(range(spare, psf.shape[axis] - spare), axis)
    return psf / psf.sum()


def width(psf: np.ndarray) -> float:
    """The σ of the Gaussian that passes as much noise."""
    return float(np.sum(psf**2) ** (-1 / psf.ndim) / math.sqrt(4 * math.pi))


def depth(psf: np.ndarray, iterations: int) -> int:
    """The halo beyond which the iterations feel next to nothing.

    Each one reaches twice the PSF's size, but what it adds there shrinks so fast that the sum
    spreads only by some widths of the PSF's core.
    """
    return max(psf.shape) + math.ceil(32 * width(psf) * math.sqrt(max(iterations, 50) / 100))


def periodic(tile: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Extend `tile` to `shape` so that it wraps without a step, which would ring."""
    for axis, n in enumerate(shape):
        tile = np.moveaxis(tile, axis, -1)
        extra, pads = n - tile.shape[-1], [(0, 0)] * (tile.ndim - 1)
        both = np.pad(tile, [*pads, (extra, extra)], "reflect")
        fade = (np.sin(np.linspace(0, np.pi / 2, extra + 2)[1:-1]) ** 2).astype(tile.dtype)
        seam = both[..., -extra:] * (1 - fade) + both[..., :extra] * fade
        tile = np.moveaxis(np.concatenate([tile, seam], axis=-1), -1, axis)
    return np.ascontiguousarray(tile)


class Blur:
    """Convolution with the PSF, P, on a periodic tile whose samples have weights."""

    def __init__(
        self, psf: np.ndarray, valid: np.ndarray | None, shape: Sequence[int], dtype: np.dtype
    ) -> None:
        self.shape, self.noise_gain = tuple(shape), float(np.linalg.norm(psf))
        kernel = np.zeros(shape, dtype)
        kernel[np.ix_(*((np.arange(n) - n // 2) % size for n, size in zip(psf.shape, shape)))] = psf
        self._spectrum = scipy.fft.rfftn(kernel)
        self._conjugate = self._spectrum.conj()
        self._power = np.abs(self._spectrum) ** 2
        self._weight = None if valid is None else np.maximum(valid, dtype.type(_GAP_WEIGHT))

    def _through(self, image: np.ndarray, gains: np.ndarray) -> np.ndarray:
        # In place along the leading axes: irfftn would copy, at a third of its time.
        leading = range(image.ndim - 1)
        spectrum = scipy.fft.fftn(scipy.fft.rfft(image), axes=leading, overwrite_x=True)
        spectrum *= gains
        spectrum = scipy.fft.ifftn(spectrum, axes=leading, overwrite_x=True)
        return scipy.fft.irfft(spectrum, self.shape[-1])

    def __call__(self, image: np.ndarray) -> np.ndarray:
        return self._through(image, self._spectrum)

    def back(self, image: np.ndarray) -> np.ndarray:
        """Pᵀ, of the weighted image."""
        return self._through(
            image if self._weight is None else image * self._weight, self._conjugate
        )

    def there_and_back(self, image: np.ndarray) -> np.ndarray:
        return self._through(image, self._power) if self._weight is None else self.back(self(image))


def floor(image: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """What the object cannot lie below: the local background, and 0 unless the sky is negative.

    Counting from the background makes positivity as sharp on a bright sky as on a dark one.
    """

    def mean(values: np.ndarray, size: int = _FLOOR_BOX) -> np.ndarray:
        return ndimage.uniform_filter(values, size)

    def lowest(values: np.ndarray) -> np.ndarray:
        return mean(ndimage.minimum_filter(values, _FLOOR_BOX))

    envelope = lowest(image)
    # Dark features are deeper than they look, so leave them room.
    level = envelope - np.maximum(mean(np.minimum(image, mean(image))) - envelope, 0)
    # The sky is negative if means of some hundreds of pixels are: single ones may be by chance.
    sky = lowest(mean(image, round(700 ** (1 / max(image.ndim, 2))) | 1))
    negative = np.clip(-sky / (0.1 * sigma) - 1.5, 0, 1)
    return np.maximum(level, 0) + negative * np.minimum(level, 0)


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
    constants: np.ndarray,
) -> None:
    step, enough, momentum, least, one, half = constants
    for i in range(estimate.size):
        energy = misfit[i] / mass[i]
        damping = one - enough / (energy * energy + enough)
        ratio = min(target[i] / max(model[i], least), one / half / half)
        new = max(ahead[i] * max(one + step * damping * (ratio - one), half * half), least)
        growth = min(max(new / estimate[i], half), one / half)
        estimate[i], ahead[i] = new, new * (one + momentum * (growth - one))


def scaled_landweber(
    data: np.ndarray, blur: Blur, base: np.ndarray, noise: np.ndarray, iterations: int, spacing: int
) -> np.ndarray:
    """O ← O + ω·Pᵀ(I − P∗O), with momentum, and with a step ω that differs from pixel to pixel.

    ω = (O − base) / PᵀP(O − base) keeps O above `base` and lets stars sharpen fast. It fades
    where the gradient, averaged round the pixel, falls below its `noise`: so each region stops
    by itself, the smooth ones early and the stars late.
    """
    window, dtype = whole(data.shape, ["wrap"] * data.ndim), data.dtype
    pedestal = 0.01 * noise  # lets a pixel leave the base again
    target = np.maximum(blur.back(data - blur(base - pedestal)), blur.there_and_back(pedestal))
    estimate = np.maximum(target / blur.back(np.ones_like(data)), pedestal)
    ahead, misfit, per_sigma = (
        estimate.copy(),
        np.empty_like(data),
        flat(1 / (noise * blur.noise_gain)),
    )

    def around(values: np.ndarray) -> np.ndarray:
        for step, taps in ((1, (1 / 5,) * 5), (spacing, (1 / 3,) * 3)):
            values = correlate(values, window, window, [taps] * data.ndim, step)
        return flat(values)

    for n in range(iterations):
        model = flat(blur.there_and_back(ahead))
        _misfit(flat(target), model, flat(ahead), per_sigma, misfit.reshape(-1))
        constants = np.array([_STEP, _ENOUGH**4, n / (n + 3), 1e-12, 1, 0.5], dtype)
        _advance(
            estimate.reshape(-1),
            ahead.reshape(-1),
            flat(target),
            model,
            around(misfit),
            around(ahead),
            constants,
        )
    return base + np.maximum(estimate - pedestal, 0)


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
