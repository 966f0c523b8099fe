"""Convolution with a PSF, on a tile made periodic."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import ndimage

from xwave.kernels.separable import Taps, correlate
from xwave.kernels.window import whole
from xwave.psf.shape import width

_GAP_WEIGHT = 1e-4  # not 0, or the pixels deep in a gap would be 0/0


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


def smoothed(tile: np.ndarray, spread: float) -> np.ndarray:
    """Under a Gaussian of that σ."""
    reach = max(round(3.5 * spread), 1)
    taps = np.exp(-((np.arange(-reach, reach + 1) / max(spread, 1e-3)) ** 2) / 2)
    return filtered(tile, tuple(taps / taps.sum()))


def filtered(tile: np.ndarray, taps: Taps, step: int = 1) -> np.ndarray:
    window = whole(tile.shape, ["wrap"] * tile.ndim)
    return correlate(tile, window, window, [taps] * tile.ndim, step)


class Blur:
    """Convolution with the PSF, P, on a periodic tile whose samples have weights."""

    def __init__(
        self, psf: np.ndarray, valid: np.ndarray | None, shape: Sequence[int], dtype: np.dtype
    ) -> None:
        self.psf, self.shape, self.width = psf, tuple(shape), width(psf)
        self._spectrum = transfer(psf, shape, dtype)
        self._conjugate = self._spectrum.conj()
        self._power = np.abs(self._spectrum) ** 2
        self._weight = None if valid is None else np.maximum(valid, dtype.type(_GAP_WEIGHT))

    def widened(self, spread: float) -> "Blur":
        """P after a Gaussian of σ = `spread`."""
        psf = ndimage.gaussian_filter(np.pad(self.psf, math.ceil(4 * spread)), spread)
        return Blur(psf, self._weight, self.shape, self._power.dtype)

    def of_point(self) -> np.ndarray:
        """The PSF on the tile."""
        return scipy.fft.irfftn(self._spectrum, self.shape)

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
