"""The PSF that is deconvolved: from a width, and about its true centre."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from xwave import _checks
from xwave.kernels.window import outer
from xwave.transforms.psf import MAX_SAMPLES, padded_about

Psf = ArrayLike | Mapping[Hashable, float]

_OFF_CENTRE = 0.1  # samples: a measured PSF's centroid strays about this much by chance
_LOPSIDED = 0.35  # samples from peak to centroid; beyond it, the peak is the centre
_FWHM = math.sqrt(8 * math.log(2))


def from_widths(psf: Psf, dims: Sequence[Hashable]) -> ArrayLike:
    """A Gaussian, if `psf` is a FWHM or one for each dimension; else `psf` as it is."""
    if isinstance(psf, Mapping):
        if set(psf) != set(dims):
            raise ValueError(f"psf needs a FWHM for each of {tuple(dims)}, got {dict(psf)}")
        psf = [psf[dim] for dim in dims]
    elif np.ndim(psf) and (len(dims) == 1 or np.shape(psf) != (len(dims),)):
        return psf
    sigmas = np.broadcast_to(_checks.numbers("psf's FWHM", psf, positive=True), len(dims)) / _FWHM
    if np.prod(10 * sigmas + 1) > MAX_SAMPLES:
        raise ValueError(f"a PSF of FWHM {psf} would have over {MAX_SAMPLES} samples")
    reaches = np.ceil(5 * sigmas)
    return outer(np.exp(-((np.arange(-n, n + 1) / s) ** 2) / 2) for n, s in zip(reaches, sigmas))


def _centroid(psf: np.ndarray, above: float = 0.05) -> np.ndarray:
    """Of its core, since wings are noisy or cut off."""
    return np.array(ndimage.center_of_mass(np.maximum(psf - above * psf.max(), 0)))


def centred(psf: np.ndarray, recentre: bool) -> np.ndarray:
    """Padded to an odd size, about index n//2 or, with `recentre`, about its centroid."""
    centre, centroid = tuple(n // 2 for n in psf.shape), _centroid(psf)
    if not recentre:
        if np.abs(centroid - centre).max() > _OFF_CENTRE:
            peak = tuple(int(i) for i in np.unravel_index(psf.argmax(), psf.shape))
            middle = tuple(centroid.round(2).tolist())
            _checks.warn(
                f"the PSF's peak is at {peak} and its centroid at {middle}, "
                f"not at its centre {centre}, so the result will be shifted. To centre it, use "
                "recentre=True or --recentre."
            )
        return padded_about(psf, centre)
    if np.abs((peak_centre := _centroid(psf, 0.5)) - centroid).max() > _LOPSIDED:
        centroid = peak_centre
    nearest = np.rint(centroid)
    psf = padded_about(psf, nearest.astype(int).tolist())
    if np.abs(nearest - centroid).max() < 1e-3:
        return psf
    shifted = ndimage.shift(np.pad(psf, 2), nearest - centroid, order=5, mode="grid-constant")
    return np.maximum(shifted, min(psf.min(), 0))  # a spline rings where the PSF is sharp
