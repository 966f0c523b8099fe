"""Convolution with a PSF, on a tile made periodic."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import ndimage

SEAM = 24  # samples at least over which a tile's far edge fades into its near one

_GAP_WEIGHT = 1e-4  # not 0, or the pixels deep in a gap would be 0/0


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


def periodic(tile: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Extend `tile` to `shape` so that it wraps without a step, which would ring."""
    for axis, n in enumerate(shape):
        if n == tile.shape[axis]:
            continue
        tile = np.moveaxis(tile, axis, -1)
        extra, pads = n - tile.shape[-1], [(0, 0)] * (tile.ndim - 1)
        both = np.pad(tile, [*pads, (extra, extra)], "reflect")
        fade = (np.sin(np.linspace(0, np.pi / 2, extra + 2)[1:-1]) ** 2).astype(tile.dtype)
        seam = both[..., -extra:] * (1 - fade) + both[..., :extra] * fade
        tile = np.moveaxis(np.concatenate([tile, seam], axis=-1), -1, axis)
    return np.ascontiguousarray(tile)


def transfer(psf: np.ndarray, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """The half spectrum of a centred PSF on a periodic grid, which may be the smaller."""
    kernel = np.zeros(shape, dtype)
    places = ((np.arange(n) - n // 2) % size for n, size in zip(psf.shape, shape))
    np.add.at(kernel, np.ix_(*places), psf.astype(dtype))
    return scipy.fft.rfftn(kernel)


class Blur:
    """Convolution with the PSF, P, on a periodic tile whose samples have weights."""

    def __init__(
        self, psf: np.ndarray, valid: np.ndarray | None, shape: Sequence[int], dtype: np.dtype
    ) -> None:
        self.psf, self.shape = psf, tuple(shape)
        self._spectrum = transfer(psf, shape, dtype)
        self._conjugate = self._spectrum.conj()
        self._power = np.abs(self._spectrum) ** 2
        self._weight = None if valid is None else np.maximum(valid, dtype.type(_GAP_WEIGHT))

    def widened(self, spread: float) -> "Blur":
        """P after a Gaussian of σ = `spread`."""
        psf = ndimage.gaussian_filter(np.pad(self.psf, math.ceil(4 * spread)), spread)
        return Blur(psf, self._weight, self.shape, self._power.dtype)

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
