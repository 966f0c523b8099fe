"""Gaussians as vectors of parameters, and what follows from those alone.

A Gaussian's `shape` has its flux, its centre relative to its seed, the logarithm of its width along
each axis, and ρ, the correlation of y and x. It is a vector since the fit steps through it. In an
image, the last two are 0 and unused.
"""

import math
from typing import NamedTuple

import numpy as np

from xwave.kernels.jit import leaf

PARAMETERS = 8
FLUX, Y, X, LOG_Y, LOG_X, RHO, Z, LOG_Z = range(PARAMETERS)
CENTRE, LOGS = [Z, Y, X], [LOG_Z, LOG_Y, LOG_X]
CENTRE_ALONG, LOG_ALONG = tuple(CENTRE), tuple(LOGS)  # by axis, for compiled code


def size_of(shapes: np.ndarray, ndim: int) -> np.ndarray:
    """The geometric mean of σ along the axes."""
    logs = shapes[:, LOGS].sum(1) + np.log(1 - shapes[:, RHO] ** 2) / 2
    return np.exp(logs / ndim)


def covariances(shapes: np.ndarray) -> np.ndarray:
    """Of y and x."""
    high, wide = np.exp(shapes[..., LOG_Y]), np.exp(shapes[..., LOG_X])
    both = shapes[..., RHO] * high * wide
    return np.stack([high**2, both, both, wide**2], axis=-1).reshape(*high.shape, 2, 2)


def axes_of(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In y and x: the greatest σ, the least, and the angle of the first from x, in radians."""
    (yy, xy), (_, xx) = covariances(shapes).T
    mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    return np.sqrt(mean + spread), np.sqrt(mean - spread), np.arctan2(2 * xy, xx - yy) / 2


def blurred_at(
    shapes: np.ndarray, offsets: np.ndarray, variance: np.ndarray | float, ndim: int
) -> np.ndarray:
    """Each Gaussian at an offset from its seed, once blurred by a round one of that variance."""
    (z, y, x), widths = (offsets - shapes[:, CENTRE]).T, np.exp(shapes[:, LOGS]).T
    (zz, yy, xx), xy = widths**2 + variance, shapes[:, RHO] * widths[1] * widths[2]
    area = yy * xx - xy * xy
    q = (xx * y * y - 2 * xy * y * x + yy * x * x) / area + z * z / zz
    volume = np.sqrt(area * zz ** (ndim - 2) * (2 * math.pi) ** ndim)
    return shapes[:, FLUX] * np.exp(-q / 2) / volume


def peaks_of(shapes: np.ndarray, ndim: int) -> np.ndarray:
    return blurred_at(shapes, shapes[:, CENTRE], 0, ndim)


@leaf
def volume(shape: np.ndarray, ndim: int) -> float:
    """One Gaussian's flux over its peak."""
    spread = math.exp(shape[LOG_Y] + shape[LOG_X] + shape[LOG_Z]) * math.sqrt(1 - shape[RHO] ** 2)
    return spread * (2 * math.pi) ** (ndim / 2)


@leaf
def widest(shape: np.ndarray) -> float:
    return math.exp(max(shape[LOG_Y], shape[LOG_X], shape[LOG_Z]))


class Outline(NamedTuple):
    """A Gaussian's centre, and the factor of each term in the squared distance from it."""

    z: float
    y: float
    x: float
    zz: float
    yy: float
    xx: float
    xy: float


@leaf
def outline(shape: np.ndarray) -> Outline:
    dz, dy, dx = math.exp(-shape[LOG_Z]), math.exp(-shape[LOG_Y]), math.exp(-shape[LOG_X])
    squeeze = 1 / (1 - shape[RHO] ** 2)
    yy, xx, xy = dy * dy * squeeze, dx * dx * squeeze, -2 * shape[RHO] * dy * dx * squeeze
    return Outline(shape[Z], shape[Y], shape[X], dz * dz, yy, xx, xy)


@leaf
def squared_distance(of: Outline, z: float, y: float, x: float) -> float:
    """In widths, of an offset from the seed."""
    z, y, x = z - of.z, y - of.y, x - of.x
    return of.zz * z * z + of.yy * y * y + (of.xx * x + of.xy * y) * x


@leaf
def box(shape: np.ndarray, radius: float, ndim: int, reach: int) -> tuple[int, int, int]:
    """How far from the seed `radius` widths reach along each axis."""
    return (
        min(int(abs(shape[Z]) + radius * math.exp(shape[LOG_Z])), reach) * (ndim == 3),
        min(int(abs(shape[Y]) + radius * math.exp(shape[LOG_Y])), reach),
        min(int(abs(shape[X]) + radius * math.exp(shape[LOG_X])), reach),
    )
