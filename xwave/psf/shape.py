"""What follows from a centred PSF alone: its size, its noise, its core and its separable parts."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from xwave.kernels.filter_noise import MEDIAN_TO_SIGMA

_ROUNDS = 30
_LEAST_VARIANCE = 0.1  # px²: a narrower weight would see one sample alone
_LEFT_OUT = 1e-3  # of a kernel's energy, by its separable parts


def width(psf: np.ndarray) -> float:
    """The σ of the Gaussian that passes as much noise."""
    return float(np.sum(psf**2) ** (-1 / psf.ndim) / math.sqrt(4 * math.pi))


def reach(psf: np.ndarray, axis: int, left_out: float) -> int:
    """How far from its middle all of it lies but that share. Negative samples count too."""
    light = np.abs(np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(axis=1))
    outside = np.cumsum(light + light[::-1])[: len(light) // 2]
    return len(light) // 2 - int((outside < left_out).sum())


def trimmed(psf: np.ndarray) -> np.ndarray:
    """Without the outer samples that hold under a millionth of it."""
    halves = [reach(np.abs(psf), axis, 1e-6) for axis in range(psf.ndim)]
    psf = psf[tuple(slice(n // 2 - half, n // 2 + half + 1) for n, half in zip(psf.shape, halves))]
    return psf / psf.sum()


def way_out(sizes: Sequence[int]) -> np.ndarray:
    """For each sample: from 0 in the middle to 1 on the edge."""
    return functools.reduce(np.maximum, np.ix_(*(np.abs(np.linspace(-1, 1, n)) for n in sizes)))


def noise(psf: np.ndarray) -> float:
    """The σ of a sample of its outer half, where it is smooth but for that. Zeros are padding."""
    rough = psf - ndimage.uniform_filter(psf, 3, mode="mirror")
    rough = rough[(way_out(psf.shape) > 0.5) & (psf != 0)]
    # Wings curve one way. Noise goes both ways.
    is_noisy = rough.size and np.mean(rough > 0) > 0.3
    return float(np.median(np.abs(rough))) * MEDIAN_TO_SIGMA if is_noisy else 0.0


def offsets(psf: np.ndarray) -> np.ndarray:
    """(axis, sample): from its middle."""
    return np.indices(psf.shape).reshape(psf.ndim, -1) - np.c_[[n // 2 for n in psf.shape]]


def covariance(psf: np.ndarray) -> np.ndarray:
    """Of the Gaussian that fits it best, which weighs the samples as it is being found."""
    at, light = offsets(psf), np.maximum(psf.ravel(), 0)
    found = np.eye(psf.ndim) * max(half_light_radius(psf) ** 2, 1)
    for _ in range(_ROUNDS):
        weights = light * np.exp(-(at * np.linalg.solve(found, at)).sum(axis=0) / 2)
        variances, axes = np.linalg.eigh(2 * (weights * at) @ at.T / weights.sum())
        found = (axes * np.maximum(variances, _LEAST_VARIANCE)) @ axes.T
    return found


def half_light_radius(psf: np.ndarray) -> float:
    """Each sample's light is spread over a ring one sample wide."""
    distances = np.linalg.norm(offsets(psf), axis=0)
    radii = np.linspace(0, distances.max() + 0.5, 256)
    within = [psf.ravel() @ np.clip(radius - distances + 0.5, 0, 1) for radius in radii]
    return float(np.interp(psf.sum() / 2, np.maximum.accumulate(within), radii))


def core(psf: np.ndarray, half: int) -> np.ndarray:
    """Within `half` samples of its middle, without negative samples, and with a sum of 1."""
    own = np.maximum(np.pad(psf, half), 0)
    own = own[tuple(slice(n // 2 - half, n // 2 + half + 1) for n in own.shape)]
    return own / own.sum()


def separable_parts(kernel: np.ndarray) -> list[list[np.ndarray]]:
    """Taps along each axis, whose outer products add up to nearly `kernel`."""
    if kernel.ndim == 1:
        return [[kernel]]
    first, values, rest = np.linalg.svd(kernel.reshape(len(kernel), -1), full_matrices=False)
    left = np.cumsum(values[::-1] ** 2)[::-1]
    return [
        [values[i] * first[:, i], *others]
        for i in np.flatnonzero(left > _LEFT_OUT * left[0])
        for others in separable_parts(rest[i].reshape(kernel.shape[1:]))
    ]
