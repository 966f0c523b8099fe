"""AR(1) noise as a CWT sees it: Torrence & Compo, BAMS 79 (1998), sections 4a and 4b.

It is fitted to the planes' mean power by Whittle's likelihood, so the series itself is not needed.
Over all scales that gives the series' variance and its correlation at lag 1.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy

from xwave.transforms.cwt import wavelets

# Dense towards 1, where the spectrum changes fastest, and with white noise among them.
_LAG1 = np.tanh(np.arange(-120, 400) / 80)
_OUTLYING = 4.0  # σ of a plane's mean power


@lru_cache(maxsize=2048)
def _expected(order: int, scale: float) -> np.ndarray:
    """For each of `_LAG1`, the mean |W|² of noise of variance 1."""
    kernel = wavelets.line_kernel(order, scale)
    size = scipy.fft.next_fast_len(max(4 * kernel.size, 256))
    gains, omega = np.abs(scipy.fft.fft(kernel, size)) ** 2, 2 * np.pi * scipy.fft.fftfreq(size)
    used = np.flatnonzero(gains > 1e-9 * gains.max())[:, None]
    spectra = (1 - _LAG1**2) / ((1 - _LAG1) ** 2 + 4 * _LAG1 * np.sin(omega[used] / 2) ** 2)
    return (gains[used] * spectra).sum(0) / size


def fitted(
    means: np.ndarray, order: int, scales: Sequence[float], size: int, robust: bool = False
) -> np.ndarray:
    """From the planes' mean |W|² along the last axis, those of the noise that fits best.

    If `robust`, planes that stand far above the fit hold a signal, and are left out.
    """
    shapes, logs = np.array([_expected(order, scale) for scale in scales]), np.log(scales)
    ranks, bands = np.argsort(logs), np.ones(len(logs))
    bands[ranks] = np.minimum(np.gradient(logs[ranks]), 0.7) if len(logs) > 1 else 1
    periods = np.maximum(np.array(scales) * wavelets.period(order), 2)
    rows = np.nan_to_num(means.reshape(-1, len(logs)))
    weights = np.broadcast_to(bands / periods, rows.shape)
    for _ in range(6 if robust else 1):
        weights = weights / weights.sum(1, keepdims=True)
        variances = (weights * rows) @ (1 / shapes)
        best = (np.log(np.maximum(variances, 1e-300)) + weights @ np.log(shapes)).argmin(1)
        fit = variances[np.arange(len(rows)), best, None] * shapes.T[best]
        weights = bands / periods * (rows <= fit * (1.1 + _OUTLYING * np.sqrt(2 * periods / size)))
    return fit.reshape(means.shape)


def real_share(order: int, scale: float) -> float:
    """Of a complex plane: twice the power of its real part, over its own. Else 1."""
    kernel = wavelets.line_kernel(order, scale)
    return (
        2 * np.sum(kernel.real**2) / np.sum(np.abs(kernel) ** 2) if order == wavelets.MORLET else 1
    )


@lru_cache(maxsize=2048)
def threshold(order: int, scale: float, confidence: float) -> float:
    """|W|² over its mean stays below this with that probability.

    It is χ² of two degrees if W is complex, and of one if it is real. Near the Nyquist frequency a
    complex wavelet lies in between.
    """
    kernel = wavelets.line_kernel(order, scale)
    realness = abs(np.sum(kernel * kernel)) / np.sum(np.abs(kernel) ** 2)
    spreads = 1 + realness * np.cos(math.pi * (np.arange(2000) + 0.5) / 2000)
    return scipy.optimize.brentq(lambda t: np.exp(-t / spreads).mean() - 1 + confidence, 0, 200)
