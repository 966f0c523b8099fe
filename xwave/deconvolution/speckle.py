"""What a measured PSF's own errors do round bright sources."""

import numpy as np
from scipy import ndimage

from xwave.deconvolution.background import envelope
from xwave.deconvolution.blur import smoothed
from xwave.psf import shape

_MEANT = 0.02  # of its peak: a PSF that ends higher, as a box does, is meant to end there
_MOST_MISSING = 0.03  # of its norm: the wings that it may be taken to lack
_HEIGHT = 3  # of speckles, in their own σ


def level(tile: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """The σ that bright sources get from the PSF's noise, and from the wings that it lacks."""
    rim = np.abs(psf[shape.way_out(psf.shape) == 1]).mean()
    if rim > _MEANT * psf.max():
        return np.zeros_like(tile)
    box, norm = np.add(psf.shape, 2 * round(2 * shape.width(psf))), np.linalg.norm(psf)
    error = max(shape.noise(psf) / norm, min(rim / norm, _MOST_MISSING / np.sqrt(box.prod())))
    light = np.maximum(tile - envelope(tile, max(psf.shape)), 0).astype(float)
    energy = ndimage.uniform_filter(light**2, box, mode="wrap") * box.prod()
    return (error * np.sqrt(np.maximum(energy, 0))).astype(tile.dtype)


def removed(tile: np.ndarray, level: np.ndarray, width: float, sizes: int = 3) -> np.ndarray:
    """Smoothed, as far as speckles of that σ could have made it rough.

    They are as wide as the PSF, or twice that, and so on for so many `sizes`.
    """
    limit = _HEIGHT * level
    for size in 2 ** np.arange(sizes):
        tile = tile + np.clip(smoothed(tile, size * width) - tile, -limit, limit)
    return tile
