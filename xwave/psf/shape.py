"""What follows from a centred PSF alone: its size, its core, and its separable parts."""

import numpy as np

_ROUNDS = 30
_LEAST_VARIANCE = 0.1  # px²: a narrower weight would see one sample alone
_LEFT_OUT = 1e-3  # of a kernel's energy, by its separable parts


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


def core(psf: np.ndarray, reach: int) -> np.ndarray:
    """Within `reach` of its middle, without negative samples, and with a sum of 1."""
    own = np.maximum(np.pad(psf, reach), 0)
    own = own[tuple(slice(n // 2 - reach, n // 2 + reach + 1) for n in own.shape)]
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
