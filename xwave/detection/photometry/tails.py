"""A source's total flux: its shells, and the tail beyond them that the likely profiles have.

The profiles are Sérsic's, from nearly a Gaussian to the power law that is their limit, with a core
that seeing has rounded. So Moffat's are among them. Each counts by how well it fits the shells.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.gaussians import FLUX, size_of
from xwave.detection.photometry.growth import Curves
from xwave.detection.settings import RADII
from xwave.kernels.jit import jit, leaf

_UNLIKELY = 20  # in χ², above the likeliest profile's


class Totals(NamedTuple):
    """NaN for a source with too few shells."""

    flux: np.ndarray
    error: np.ndarray
    sky: np.ndarray  # above the fit's
    extrapolated: np.ndarray  # the flux beyond the shells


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
    slopes = settings.STEEPEST_SLOPE / settings.SLOPE_STEP ** np.arange(100)
    kinds = np.array([*itertools.product(settings.SERSIC_POWERS, slopes, settings.SEEING_CORES)])
    power, slope, core = kinds.T[..., None, None]
    # The shallowest, such as a disc round its nucleus, still fall off within 50 widths.
    falls = (slope * 20**power > 1.8).ravel()
    power, slope, core = power[falls], slope[falls], core[falls]
    rounded = np.hypot(r, core) / np.hypot(RADII[0], core)
    means = (np.exp(slope * (1 - rounded**power) / power) * weights).sum(axis=-1).T.copy()
    fluxes = means * np.diff(edges**ndim)[:, None] * np.pi * (ndim + 1) / 3
    bell = (np.exp(-r * r / 2) * weights).sum(axis=-1) / (2 * np.pi) ** (ndim / 2)
    return _Profiles(bell, means, fluxes.sum(axis=0) - np.cumsum(fluxes, axis=0))


class _Shells(NamedTuple):
    """Room for one source's."""

    area: np.ndarray
    error: np.ndarray
    light: np.ndarray  # above their weighted mean
    weight: np.ndarray
    direct: np.ndarray  # the area that counts as measured: all, if that is better than a profile
    slope: np.ndarray  # how the total moves with its light


class _Lines(NamedTuple):
    """Room for each profile's straight line through the shells' light against its own."""

    middle: np.ndarray  # its weighted mean
    spread: np.ndarray  # and sum of squares about that
    height: np.ndarray
    lever: np.ndarray  # the flux that is not measured directly, for each unit of its height
    tail: np.ndarray
    chi2: np.ndarray
    odds: np.ndarray


@leaf
def _weigh(own: _Shells, n: int) -> float:
    """From the area, error and light of n shells. It gives the mean that it takes off the light."""
    level, total = 0.0, 0.0
    for i in range(n):
        # A bulge or a ring says little of the tail.
        share = settings.SHELL_MISMATCH if i else settings.CORE_MISMATCH
        share *= 2.0 ** max(n - settings.OUTER_SHELLS - i, 0)
        mismatch = (share * (own.light[i] - own.light[n - 1])) ** 2
        own.weight[i] = 1 / (own.error[i] ** 2 + mismatch)
        own.direct[i] = own.area[i] * own.weight[i] * mismatch
        level, total = level + own.weight[i] * own.light[i], total + own.weight[i]
    for i in range(n):
        own.light[i] -= level / total
    return level / total


@leaf
def _regress(own: _Shells, n: int, profiles: _Profiles, volume: float, out: _Lines) -> None:
    middle, spread, height, lever = out.middle, out.spread, out.height, out.lever
    for p in range(len(middle)):
        middle[p] = spread[p] = height[p] = lever[p] = 0
    total, direct, squares = 0.0, 0.0, 0.0
    for i in range(n):
        weight, light, rest = own.weight[i], own.light[i], own.area[i] - own.direct[i]
        total, direct = total + weight, direct + own.direct[i]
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
        out.tail[p] = height[p] * volume * profiles.beyond[n - 1, p]
        out.chi2[p] = squares - height[p] ** 2 * spread[p]


@leaf
def _weigh_profiles(lines: _Lines, n: int, measured: float) -> float:
    """Fill in their odds; and give the factor by which even the best one's χ² is high."""
    odds, best, likeliest, total = lines.odds, np.inf, np.inf, 0.0
    for chi2 in lines.chi2:
        best = min(best, chi2)
    excess = max(best / max(n - 3, 1), 1)
    for p in range(len(odds)):
        held = measured + lines.height[p] * lines.lever[p] - lines.tail[p]
        odds[p] = lines.chi2[p] / excess + (lines.tail[p] / held / settings.USUAL_TAIL) ** 2
        likeliest = min(likeliest, odds[p])
    for p in range(len(odds)):
        odds[p] = math.exp((likeliest - odds[p]) / 2) if odds[p] < likeliest + _UNLIKELY else 0.0
        total += odds[p]
    for p in range(len(odds)):
        odds[p] /= total
    return excess


@leaf
def _variance(
    own: _Shells, n: int, lines: _Lines, means: np.ndarray, modelled: float, excess: float
) -> float:
    """From how the total moves with each shell: under each profile, and through their odds."""
    total, direct, variance = 0.0, 0.0, 0.0
    for i in range(n):
        total, direct = total + own.weight[i], direct + own.direct[i]
        own.slope[i] = 0
    for p in range(len(lines.odds)):
        if lines.odds[p]:
            height, lever = lines.height[p], lines.lever[p]
            pull = lever / lines.spread[p] + (height * lever - modelled) * height / excess
            for i in range(n):
                own.slope[i] += lines.odds[p] * pull * (means[i, p] - lines.middle[p])
    for i in range(n):
        slope = own.direct[i] + own.weight[i] * (own.slope[i] - direct / total)
        variance += (slope * own.error[i]) ** 2
    return variance


class _Gaussians(NamedTuple):
    """Those that the curves leave out."""

    flux: np.ndarray
    volume: np.ndarray  # in px, of one width along each axis
    shells: np.ndarray  # how many each has


@jit
def _totals(
    curves: Curves, cores: _Gaussians, profiles: _Profiles, own: _Shells, lines: _Lines, out: Totals
) -> None:
    for r in range(len(cores.flux)):
        n, height = cores.shells[r], cores.flux[r] / cores.volume[r]
        if n < 3:
            continue
        for i in range(n):
            own.area[i], own.error[i] = curves.area[r, i], curves.error[r, i]
            own.light[i] = curves.mean[r, i] + height * profiles.bell[i]
        sky, measured, modelled, tail = _weigh(own, n), cores.flux[r], 0.0, 0.0
        for i in range(n):  # the Gaussian's light gives way to what was seen
            measured += own.direct[i] * own.light[i] - own.area[i] * height * profiles.bell[i]
        _regress(own, n, profiles, cores.volume[r], lines)
        excess = _weigh_profiles(lines, n, measured)
        for p in range(len(lines.odds)):
            modelled += lines.odds[p] * lines.height[p] * lines.lever[p]
            sky -= lines.odds[p] * lines.height[p] * lines.middle[p]
            tail += lines.odds[p] * lines.tail[p]
        variance = _variance(own, n, lines, profiles.means, modelled, excess)
        out.flux[r], out.sky[r], out.extrapolated[r] = measured + modelled, sky, tail
        out.error[r] = math.sqrt(variance + (settings.TAIL_ERROR * tail) ** 2)


def _above_first_shell(curves: Curves, cores: _Gaussians, profiles: _Profiles) -> Totals:
    """A flat-topped source has no tail, and all its light lies in the core."""
    light = curves.mean[:, :2] + (cores.flux / cores.volume)[:, None] * profiles.bell[:2]
    (core, sky), area = light.T, curves.area[:, 0]
    return Totals(area * (core - sky), area * np.hypot(*curves.error[:, :2].T), sky, 0 * sky)


def totals(curves: Curves, shapes: np.ndarray, flat_topped: np.ndarray, ndim: int) -> Totals:
    """Of the sources that have these curves and Gaussians."""
    shells, profiles = np.isfinite(curves.mean).sum(axis=1), _profiles(ndim)
    cores = _Gaussians(shapes[:, FLUX].copy(), size_of(shapes, ndim) ** ndim, shells)
    own = _Shells(*np.empty((len(_Shells._fields), len(RADII))))
    lines = _Lines(*np.empty((len(_Lines._fields), profiles.means.shape[1])))
    out = Totals(*np.full((len(Totals._fields), len(shapes)), np.nan))
    _totals(curves, cores, profiles, own, lines, out)
    tailless = _above_first_shell(curves, cores, profiles)
    return Totals(*np.where(flat_topped, tailless, out))
