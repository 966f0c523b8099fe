"""Gaussians as rows of numbers, and what follows from those alone.

A Gaussian is (flux, y, x, log σ_y, log σ_x, ρ, z, log σ_z), with ρ the correlation of y and x and
the centre relative to its seed. In an image the last two are 0, and unused.
"""

import math

import numpy as np

FLUX, Y, X, LOG_Y, LOG_X, RHO, Z, LOG_Z = range(8)
CENTRE, LOGS = [Z, Y, X], [LOG_Z, LOG_Y, LOG_X]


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
