"""How noise is correlated: a share that is white, and a rest that a Gaussian has smoothed.

That describes resampled mosaics and the beams of radio maps, and since it is separable along the
axes, it gives the level in any filter's output.
A *correlation* is the vector (white share, *widths).
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from xwave.noise.settings import WHITE_SHARES, WIDTHS

_LAGS = np.arange(-48, 49)


def white(ndim: int) -> tuple[float, ...]:
    return (1.0, *[0.0] * ndim)


def autocorrelation(widths: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Of white noise after a Gaussian whose σ is each of `widths`; `lags` gives the last axes."""
    return np.exp(-np.multiply.outer(0.25 / np.maximum(widths, 0.01) ** 2, lags**2.0))


def through(widths: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The variance after a filter along one axis, of smoothed noise whose own variance is 1."""
    padded = np.pad(taps, _LAGS[-1])
    return autocorrelation(widths, _LAGS) @ np.correlate(padded, taps, "valid")


def separable_factor(correlation: np.ndarray, filters: Sequence[np.ndarray]) -> np.ndarray:
    """The σ after a filter for each axis, over that of white noise."""
    shares = (
        through(correlation[..., 1 + a], taps) / (taps @ taps) for a, taps in enumerate(filters)
    )
    return np.sqrt(
        correlation[..., 0] + (1 - correlation[..., 0]) * np.maximum(reduce(np.multiply, shares), 0)
    )


def contrast_factor(correlation: np.ndarray, taps: np.ndarray, ring: np.ndarray) -> np.ndarray:
    """The same after `taps` along each axis, for a sample less the mean of those at `ring`."""
    places = np.vstack([0 * ring[0], ring])
    weights = np.r_[1, np.full(len(ring), -1 / len(ring))]
    lags = np.abs(places[:, None] - places).T
    own = np.pad(np.correlate(taps, taps, "full"), lags.max() + _LAGS[-1])
    shifted = own[len(own) // 2 + np.add.outer(_LAGS, np.arange(lags.max() + 1))]

    def variance(widths: np.ndarray) -> np.ndarray:
        by_lag = autocorrelation(widths, _LAGS) @ shifted
        along = (by_lag[..., axis, each] for axis, each in enumerate(lags))
        return reduce(np.multiply, along) @ weights @ weights

    share = variance(correlation[..., 1:]) / variance(np.zeros(len(lags)))
    return np.sqrt(correlation[..., 0] + (1 - correlation[..., 0]) * np.maximum(share, 0))


def spectral_factor(
    correlation: np.ndarray, power: np.ndarray, frequencies: Sequence[np.ndarray]
) -> np.ndarray:
    """The same for any filter, whose `power` is given on a grid of `frequencies`."""
    letters = "ijk"[: len(frequencies)]
    densities = [
        autocorrelation(correlation[..., 1 + a], _LAGS) @ np.cos(2 * np.pi * np.outer(_LAGS, along))
        for a, along in enumerate(frequencies)
    ]
    formula = f"{letters},{','.join('...' + letter for letter in letters)}->..."
    smoothed = np.einsum(formula, power / power.sum(), *densities, optimize=True)
    return np.sqrt(correlation[..., 0] + (1 - correlation[..., 0]) * np.maximum(smoothed, 0))


def _nearest(values: np.ndarray, choices: np.ndarray) -> np.ndarray:
    return np.searchsorted((choices[1:] + choices[:-1]) / 2, values)


def encode(share: np.ndarray, *widths: np.ndarray) -> np.ndarray:
    """One whole number for the nearest correlation that can be measured. White noise has 0."""
    code = sum(_nearest(width, WIDTHS) * WIDTHS.size**a for a, width in enumerate(widths))
    code = 1 + _nearest(share, WHITE_SHARES) + WHITE_SHARES.size * code
    return np.where(share < (1 + WHITE_SHARES[-1]) / 2, code, 0).astype(np.int32)


def decode(code: np.ndarray, ndim: int) -> np.ndarray:
    """The correlations of `code`, along its last axis, which has length 1."""
    rest, share = np.divmod(code - 1, WHITE_SHARES.size)
    widths = (WIDTHS[rest // WIDTHS.size**a % WIDTHS.size] for a in range(ndim))
    return np.where(code > 0, np.concatenate([WHITE_SHARES[share], *widths], -1), white(ndim))
