"""A source's total flux: its shells, and the tail beyond them that the likely profiles have.

The profiles are Sérsic's, from nearly a Gaussian to the power law that is their limit, with a core
that seeing has rounded. So Moffat's are among them. Each counts by how well it fits the shells.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from xwave.detection.growth import RADII
from xwave.detection.shapes import FLUX, size_of
from xwave.kernels.jit import jit, leaf

_POWERS = (0.001, 0.25, 0.5, 1, 1.5)  # 1 over Sérsic's index
_STEEPEST, _STEP = 12, 1.09  # of log brightness by log radius, at the core's rim
_CORES = (0.7, 1.2, 2)  # σ
_UNLIKE_CORE, _UNLIKE = 0.3, 0.03  # of its light, by which a shell may differ from any profile
_OUTER = 6  # shells; further in, that doubles with each
_USUAL_TAIL = 0.2  # of what the shells hold; much more is unlikely
_TAIL_DOUBT = 0.05  # of the flux that is extrapolated


class _Profiles(NamedTuple):
    """By shell, and then by profile. Lengths are in σ."""

    bell: np.ndarray  # the mean of a Gaussian of unit flux
    means: np.ndarray
    beyond: np.ndarray  # the flux outside the shell


@cache
def _profiles(ndim: int) -> _Profiles:
    edges = np.r_[0, RADII]
    r = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(16) + 0.5) / 16
    weights = r ** (ndim - 1) / np.sum(r ** (ndim - 1), axis=1, keepdims=True)
    kinds = itertools.product(_POWERS, _STEEPEST / _STEP ** np.arange(100), _CORES)
    # The shallowest, such as a disc round its nucleus, still fall off within 50σ.
    power, slope, core = np.transpose([k for k in kinds if k[1] * 20 ** k[0] > 1.8])[
        ..., None, None
    ]
    rounded = np.hypot(r, core) / np.hypot(RADII[0], core)
    means = (np.exp(slope * (1 - rounded**power) / power) * weights).sum(axis=-1).T.copy()
    fluxes = means * np.diff(edges**ndim)[:, None] * np.pi * (ndim + 1) / 3
    bell = (np.exp(-r * r / 2) * weights).sum(axis=-1) / (2 * np.pi) ** (ndim / 2)
    return _Profiles(bell, means, fluxes.sum(axis=0) - np.cumsum(fluxes, axis=0))


# The rows of a source's table by shell; and of that by profile.
_AREA, _ERROR, _LIGHT, _WEIGHT, _DIRECT, _SLOPE = range(6)
_MIDDLE, _SPREAD, _HEIGHT, _LEVER, _TAIL, _CHI2, _ODDS = range(7)


@leaf
def _weigh(shells: np.ndarray, n: int, height: float, bell: np.ndarray, out: np.ndarray) -> float:
    """Fill the table by shell, with the light above its weighted mean; and give that mean."""
    for i in range(n):
        out[_AREA, i], out[_ERROR, i] = shells[i, 0], shells[i, 2]
        out[_LIGHT, i] = shells[i, 1] + height * bell[i]
    level, total = 0.0, 0.0
    for i in range(n):
        # A bulge or a ring says little of the tail.
        share = (_UNLIKE if i else _UNLIKE_CORE) * 2.0 ** max(n - _OUTER - i, 0)
        unlike = (share * (out[_LIGHT, i] - out[_LIGHT, n - 1])) ** 2
        out[_WEIGHT, i] = 1 / (out[_ERROR, i] ** 2 + unlike)
        # So much of its area counts as measured: all, if that is better known than a profile says.
        out[_DIRECT, i] = out[_AREA, i] * out[_WEIGHT, i] * unlike
        level, total = level + out[_WEIGHT, i] * out[_LIGHT, i], total + out[_WEIGHT, i]
    for i in range(n):
        out[_LIGHT, i] -= level / total
    return level / total


@leaf
def _regress(own: np.ndarray, n: int, profiles: _Profiles, volume: float, out: np.ndarray) -> None:
    """Fill the table by profile: the straight line through the shells' light against its own.

    Its lever is the flux that is not measured directly, for each unit of its height.
    """
    middle, spread, height, lever = out[_MIDDLE], out[_SPREAD], out[_HEIGHT], out[_LEVER]
    for p in range(len(middle)):
        middle[p] = spread[p] = height[p] = lever[p] = 0
    total, direct, squares = 0.0, 0.0, 0.0
    for i in range(n):
        weight, light, rest = own[_WEIGHT, i], own[_LIGHT, i], own[_AREA, i] - own[_DIRECT, i]
        total, direct = total + weight, direct + own[_DIRECT, i]
        squares, means = squares + weight * light**2, profiles.means[i]
        for p in range(len(means)):
            middle[p] += weight * means[p]
            spread[p] += weight * means[p] ** 2
        for p in range(len(means)):
            height[p] += weight * light * means[p]
            lever[p] += rest * means[p]
    for p in range(len(middle)):
        middle[p] /= total
        spread[p] -= total * middle[p] ** 2
        height[p] /= spread[p]
        lever[p] += volume * profiles.beyond[n - 1, p] + direct * middle[p]
        out[_TAIL, p] = height[p] * volume * profiles.beyond[n - 1, p]
        out[_CHI2, p] = squares - height[p] ** 2 * spread[p]


@leaf
def _odds(fits: np.ndarray, n: int, measured: float) -> float:
    """Fill in each profile's share; and give the factor by which even the best one's χ² is high."""
    best, likeliest, total = np.inf, np.inf, 0.0
    odds = fits[_ODDS]
    for chi2 in fits[_CHI2]:
        best = min(best, chi2)
    temper = max(best / max(n - 3, 1), 1)
    for p in range(len(odds)):
        held = measured + fits[_HEIGHT, p] * fits[_LEVER, p] - fits[_TAIL, p]
        odds[p] = fits[_CHI2, p] / temper + (fits[_TAIL, p] / held / _USUAL_TAIL) ** 2
        likeliest = min(likeliest, odds[p])
    for p in range(len(odds)):
        odds[p] = math.exp((likeliest - odds[p]) / 2) if odds[p] < likeliest + 20 else 0.0
        total += odds[p]
    for p in range(len(odds)):
        odds[p] /= total
    return temper


@leaf
def _variance(
    own: np.ndarray, n: int, fits: np.ndarray, means: np.ndarray, modelled: float, temper: float
) -> float:
    """From how the total moves with each shell: under each profile, and through their odds."""
    total, direct, variance = 0.0, 0.0, 0.0
    for i in range(n):
        total, direct = total + own[_WEIGHT, i], direct + own[_DIRECT, i]
        own[_SLOPE, i] = 0
    for p in range(fits.shape[1]):
        if fits[_ODDS, p]:
            height, lever = fits[_HEIGHT, p], fits[_LEVER, p]
            pull = lever / fits[_SPREAD, p] + (height * lever - modelled) * height / temper
            for i in range(n):
                own[_SLOPE, i] += fits[_ODDS, p] * pull * (means[i, p] - fits[_MIDDLE, p])
    for i in range(n):
        slope = own[_DIRECT, i] + own[_WEIGHT, i] * (own[_SLOPE, i] - direct / total)
        variance += (slope * own[_ERROR, i]) ** 2
    return variance


@jit
def _totals(
    shells: np.ndarray, counts: np.ndarray, fluxes: np.ndarray, volumes: np.ndarray,
    profiles: _Profiles,
) -> np.ndarray:  # fmt: skip
    out = np.full((len(shells), 4), np.nan)
    own, fits = np.empty((_SLOPE + 1, len(RADII))), np.empty((_ODDS + 1, profiles.means.shape[1]))
    for r in range(len(shells)):
        n = counts[r]
        if n < 3:
            continue
        sky = _weigh(shells[r], n, fluxes[r] / volumes[r], profiles.bell, own)
        measured, modelled, tail = fluxes[r], 0.0, 0.0
        for i in range(n):  # the Gaussian's light gives way to what was seen
            measured += own[_DIRECT, i] * own[_LIGHT, i]
            measured -= own[_AREA, i] * fluxes[r] / volumes[r] * profiles.bell[i]
        _regress(own, n, profiles, volumes[r], fits)
        temper = _odds(fits, n, measured)
        for p in range(fits.shape[1]):
            modelled += fits[_ODDS, p] * fits[_HEIGHT, p] * fits[_LEVER, p]
            sky -= fits[_ODDS, p] * fits[_HEIGHT, p] * fits[_MIDDLE, p]
            tail += fits[_ODDS, p] * fits[_TAIL, p]
        variance = _variance(own, n, fits, profiles.means, modelled, temper)
        out[r, 0], out[r, 1] = measured + modelled, math.sqrt(variance + (_TAIL_DOUBT * tail) ** 2)
        out[r, 2], out[r, 3] = sky, tail
    return out


class Totals(NamedTuple):
    """NaN for a source with too few shells."""

    flux: np.ndarray
    error: np.ndarray
    sky: np.ndarray  # above the fit's
    extrapolated: np.ndarray  # the flux beyond the shells


def totals(shells: np.ndarray, shapes: np.ndarray, ndim: int) -> Totals:
    """From the shells of `growth.grow`, and the Gaussians that those leave out."""
    counts, volumes = np.isfinite(shells[..., 1]).sum(axis=1), size_of(shapes, ndim) ** ndim
    return Totals(*_totals(shells, counts, shapes[:, FLUX].copy(), volumes, _profiles(ndim)).T)
