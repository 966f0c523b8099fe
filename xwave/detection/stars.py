"""A given PSF, as the detector's stages take it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xwave.detection.gaussians import FLUX, LOGS, PARAMETERS, RHO
from xwave.kernels.jit import leaf
from xwave.psf import shape

_PADDING = 3  # samples of 0, over which the spline falls off


class Star(NamedTuple):
    """A point source of unit flux."""

    psf: np.ndarray
    spline: np.ndarray  # (z, y, x): the coefficients of the cubic one through its samples
    shape: np.ndarray  # of the Gaussian that fits it
    half_light_radius: float

    @classmethod
    def of(cls, psf: np.ndarray) -> "Star":
        spline = ndimage.spline_filter(np.pad(psf, _PADDING), mode="grid-constant")
        covariance, gaussian = shape.covariance(psf), np.zeros(PARAMETERS)
        widths = np.sqrt(np.diag(covariance))
        gaussian[FLUX], gaussian[RHO] = 1, covariance[-1, -2] / (widths[-1] * widths[-2])
        gaussian[LOGS[-psf.ndim :]] = np.log(widths)
        cube = spline.reshape(-1, *spline.shape[-2:])
        return cls(psf, cube, gaussian, shape.half_light_radius(psf))


@leaf
def _basis(t: float) -> tuple[float, float, float, float]:
    """The weights of the four coefficients round a place that lies `t` beyond the second."""
    u = 1 - t
    return u**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - u * u * (1 - u / 2), t**3 / 6


@leaf
def _slopes(t: float) -> tuple[float, float, float, float]:
    u = 1 - t
    return -u * u / 2, t * (1.5 * t - 2), u * (2 - 1.5 * u), t * t / 2


@leaf
def star_at(spline: np.ndarray, z: float, y: float, x: float) -> tuple[float, float, float, float]:
    """Its value at an offset from its centre, and its slopes along z, y and x."""
    depth, height, width = spline.shape
    z, y, x = z + depth // 2, y + height // 2, x + width // 2
    value = by_z = by_y = by_x = 0.0
    flat = depth == 1
    if not (1 <= y < height - 2 and 1 <= x < width - 2 and (flat or 1 <= z < depth - 2)):
        return value, by_z, by_y, by_x
    k, j, i = int(z), int(y), int(x)
    deep = (1.0, 0.0, 0.0, 0.0) if flat else _basis(z - k)
    high, wide = _basis(y - j), _basis(x - i)
    deeper, higher, wider = _slopes(z - k), _slopes(y - j), _slopes(x - i)
    for a in range(1 if flat else 4):
        for b in range(4):
            line, slope = 0.0, 0.0
            for c in range(4):
                own = spline[0 if flat else k + a - 1, j + b - 1, i + c - 1]
                line, slope = line + wide[c] * own, slope + wider[c] * own
            value, by_x = value + deep[a] * high[b] * line, by_x + deep[a] * high[b] * slope
            by_y, by_z = by_y + deep[a] * higher[b] * line, by_z + deeper[a] * high[b] * line
    return value, 0.0 if flat else by_z, by_y, by_x
