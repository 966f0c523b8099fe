"""How the noise is correlated, from the quiet patches of several sizes.

Coefficients that differ in parity, odd or even along each axis, are independent under any noise
that looks alike in a mirror. So each parity is measured in the patches where the others are quiet.
Sources can only add to that, and a correlation is fitted to it from below. Texture is correlated
too, so the fit counts only if it behaves as noise does: see `_is_noise` and `_is_crowded`.
"""

import math
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from xwave.kernels.sorting import quantiles
from xwave.noise import settings
from xwave.noise.estimation import patches
from xwave.noise.propagation import spectrum
from xwave.noise.settings import PATCH_LEVELS, PATCH_SIDE, QUIET_SHARE, WHITE_SHARES, WIDTHS


class Variances(NamedTuple):
    """One value for each coefficient of the patches of each level."""

    levels: np.ndarray  # how often the image was halved
    degrees: np.ndarray
    quiet: np.ndarray  # its variance in the quiet patches, as the σ² of white noise
    middling: np.ndarray  # and in the middle half
    errors: np.ndarray  # of the logarithm of `quiet`

    def band(self, level: int, high: bool) -> np.ndarray:
        """Which are the high, or the low, coefficients of a level."""
        total = self.degrees.sum(1)
        return (self.levels == level) & ((total > total.max() / 2) == high)

    def patchiness(self, chosen: np.ndarray) -> float:
        """The variance in middling patches over that in quiet ones: 1 in even noise."""
        return math.exp(np.log(self.middling / self.quiet)[chosen].mean())


@lru_cache
def _parities(ndim: int) -> list[np.ndarray]:
    """The coefficients of each parity, but for the slopes."""
    parity = (patches.degrees(ndim) % 2) @ 2 ** np.arange(ndim)
    return [np.flatnonzero((parity == p) & ~patches.is_slope(ndim)) for p in range(2**ndim)]


def _stride(valid: int, ndim: int, level: int) -> int:
    """Coarser patches overlap by half, since they are few. A large frame has some to spare."""
    closest = PATCH_SIDE[ndim] // (2 if level else 1)
    stride = int((valid / settings.ENOUGH_PATCHES) ** (1 / ndim)) >> level
    if stride <= PATCH_SIDE[ndim]:
        return max(closest, stride)
    # Regridded noise repeats every few samples, and the patches must meet all its phases.
    return next(n for n in range(stride, 0, -1) if n % 2 and n % 3)


def _of_level(binned: np.ndarray, level: int, stride: int) -> list[tuple[object, ...]]:
    """The rows of `Variances`."""
    ndim, parities = binned.ndim, _parities(binned.ndim)
    coefficients = patches.project(binned, stride).coefficients
    squares = [np.square(coefficients[own].reshape(len(own), -1)) for own in parities]
    totals, unbinned = [each.sum(axis=0) for each in squares], 2 ** (ndim * level)
    overlap = settings.OVERLAP**ndim if stride < PATCH_SIDE[ndim] else 1
    rows: list[tuple[object, ...]] = []
    for p, own in enumerate(parities):
        others = reduce(np.add, totals[:p] + totals[p + 1 :])
        usable = np.isfinite(others + totals[p]) & (others > settings.FLAT / unbinned)
        if (independent := usable.sum() * QUIET_SHARE / overlap) < settings.FEWEST_PATCHES:
            continue
        low, high = quantiles(others[usable], [QUIET_SHARE, 1 - QUIET_SHARE])
        chosen = (usable & (others <= low), usable & (others >= low) & (others <= high))
        quiet, middling = (unbinned * squares[p].take(np.flatnonzero(c), 1).mean(1) for c in chosen)
        error = math.sqrt(2 / independent + settings.MODEL_ERROR**2)
        rows += [(level, *row, error) for row in zip(patches.degrees(ndim)[own], quiet, middling)]
    return rows


def variances(image: np.ndarray, valid: int) -> Variances | None:
    """None if the frame is too small, or too smooth, to show a spectrum."""
    rows = []
    for level in range(PATCH_LEVELS[image.ndim]):
        rows += _of_level(image, level, _stride(valid, image.ndim, level))
        image = patches.halved(image)
    found = Variances(*map(np.array, zip(*rows))) if rows else None
    if not found or not found.levels.max() or found.levels.min() or found.quiet.min() <= 0:
        return None
    binned = found.quiet * 0.5 ** (image.ndim * found.levels)
    floor = settings.RIPPLE * binned[found.levels <= 1].max()
    return found._replace(quiet=found.quiet + floor, middling=found.middling + floor)


@lru_cache
def _along_one_axis(side: int, levels: int) -> np.ndarray:
    """By (width, level, degree): the variance under smoothed noise, over that under white."""
    filters = [
        [np.repeat(p, 2**j) / 2 ** (j / 2) for p in patches.polynomials(side)]
        for j in range(levels)
    ]
    table = np.array([[spectrum.through(WIDTHS, taps) for taps in own] for own in filters])
    return np.maximum(np.moveaxis(table, -1, 0), 1e-12)


def _expected(found: Variances, widths: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """By (widths, share, coefficient). `widths` has a row of indices for each candidate."""
    ndim = widths.shape[1]
    table = _along_one_axis(PATCH_SIDE[ndim], PATCH_LEVELS[ndim])
    along = [table[:, found.levels, found.degrees[:, a]][widths[:, a]] for a in range(ndim)]
    return shares[:, None] + (1 - shares[:, None]) * np.prod(along, axis=0)[:, None]


def _from_below(excess: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level of each row of logarithms, and its cost. What lies far above it costs little."""
    level = quantiles(excess + errors, [settings.FIRST_GUESS])
    for _ in range(settings.REWEIGHTINGS):
        above = np.maximum(excess - level, 0) / errors
        weights = 1 / (errors**2 * (1 + above**2 / 2))
        level = (weights * excess).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)
    z = (excess - level) / errors
    return level[..., 0], np.where(z < 0, z * z, 2 * np.log1p(z * z / 2)).sum(-1)


class _Fit(NamedTuple):
    share: float
    widths: np.ndarray  # indices into `WIDTHS`
    variance: float
    cost: float  # about a χ²
    excess: np.ndarray  # the logarithm of each measured variance over the fitted one

    @property
    def correlation(self) -> tuple[float, ...]:
        return (self.share, *WIDTHS[self.widths].tolist())


def _best(found: Variances, widths: np.ndarray, shares: np.ndarray) -> _Fit:
    excess = np.log(found.quiet / _expected(found, widths, shares))
    levels, costs = _from_below(excess, found.errors)
    at = np.unravel_index(costs.argmin(), costs.shape)
    share, level = float(shares[at[1]]), levels[at]
    return _Fit(share, widths[at[0]], math.exp(level), costs[at], excess[at] - level)


def _fit(found: Variances, ndim: int) -> _Fit:
    """First with one width for all axes, and then with each in turn."""
    every = np.arange(WIDTHS.size)
    fit = _best(found, np.repeat(every[::2, None], ndim, 1), WHITE_SHARES)
    for axis in list(range(ndim)) * 2:
        candidates = np.tile(fit.widths, (every.size, 1))
        candidates[:, axis] = every
        own = int(np.searchsorted(WHITE_SHARES, fit.share))
        fit = _best(found, candidates, WHITE_SHARES[max(own - 1, 0) :][:3])
    return fit


def _is_patchy(found: Variances) -> bool:
    """Noise is alike in every patch, or at least as uneven in all coefficients. Texture is not."""
    low = found.patchiness(found.band(0, high=False) | found.band(1, high=False))
    return low > settings.PATCHY * max(found.patchiness(found.band(0, high=True)), 1)


def _misfit(fit: _Fit, found: Variances) -> np.ndarray | None:
    """The excess of the strong coefficients, if they do not follow the fit."""
    strong = (found.levels <= 1) & (found.quiet > settings.STRONG * fit.variance)
    strays = strong.any() and fit.excess[strong].std() > settings.MISFIT
    return fit.excess[strong] if strays else None


def _is_enlarged(found: Variances) -> bool:
    """At coarse scales such noise is nearly white, and alike everywhere. No real scene is."""
    high, low = found.band(2, high=True), found.band(2, high=False)
    if not (high.any() and low.any()):
        return False
    rise = math.exp(np.log(found.quiet[low]).mean() - np.log(found.quiet[high]).mean())
    return (
        rise < settings.ENLARGED_RISE
        and found.patchiness(high | low) < settings.ENLARGED_PATCHINESS
    )


def _is_noise(fit: _Fit, found: Variances) -> bool:
    """Whether a correlation is that of noise beyond doubt, and not that of the image's texture."""
    width = WIDTHS[fit.widths].max()
    # An enlarged frame's spectrum has a flatter top than any Gaussian's.
    misfit = _misfit(fit, found) is not None and not _is_enlarged(found)
    # What smooths noise smooths all of it. An even white floor is the noise, under a texture.
    widths, shares = zip(*settings.MOST_WHITE_SHARE.items())
    too_white = fit.share > np.exp(np.interp(width, widths, np.log(shares)))
    even_floor = (
        width > settings.FLOOR_WIDTH
        and fit.share > settings.FLOOR_SHARE
        and found.patchiness(found.band(0, high=True)) < settings.FLOOR_PATCHINESS
    )
    narrow = width < settings.LEAST_WIDTH
    return not (narrow or misfit or too_white or even_floor or _is_patchy(found))


def _is_crowded(fit: _Fit, plane: np.ndarray, valid: int) -> bool:
    """Whether what looks like correlated noise is sources in confusion, which all have one sign.

    A few bright ones only show in the far tails. A crowd skews most of the finest `plane`.
    """
    finest = plane.ravel()[:: plane.size // settings.PLANE_SAMPLES | 1]  # odd, to meet no pattern
    finest = finest[np.isfinite(finest) & (finest != 0)]
    if not finest.size:
        return False
    lowest, low, middle, high, highest = quantiles(finest, (0.002, 0.1, 0.5, 0.9, 0.998))
    lean = (low + high - 2 * middle) * np.sign(lowest + highest - 2 * middle)
    independent = min(finest.size, valid / np.prod(np.maximum(2 * WIDTHS[fit.widths], 1)))
    chance = settings.SKEW_BY_CHANCE / math.sqrt(independent)
    return bool(lean > (settings.SKEW + chance) * (high - low))


def _under_crowd(fit: _Fit, found: Variances) -> float | None:
    """The crowd has the correlation, and the noise is at most the white share of it."""
    floor, finest = fit.share * fit.variance, found.quiet[found.band(0, high=True)].mean()
    hidden = fit.share < settings.CROWD_SHARE and floor < settings.CROWD_FLOOR * finest
    return math.sqrt(floor) if hidden else None


class Verdict(NamedTuple):
    correlation: tuple[float, ...]
    sigma: float | None = None  # the rms that goes with a correlation
    ceiling: float | None = None  # the most that the σ can be, where sources hide it everywhere
    rough: bool = False  # whether the correlation is too inexact to whiten patches by
    unproven: bool = False  # whether the noise may well be correlated after all


def judge(found: Variances, plane: np.ndarray, valid: int, stated: bool) -> Verdict:
    """`plane` is the finest à trous one. It may be `stated` that the noise is correlated."""
    ndim = found.degrees.shape[1]
    fit, white = _fit(found, ndim), spectrum.white(ndim)
    if stated:
        return Verdict(fit.correlation, math.sqrt(fit.variance))
    if _best(found, np.zeros((1, ndim), int), np.ones(1)).cost - fit.cost < settings.EVIDENCE:
        return Verdict(white)
    if _is_crowded(fit, plane, valid):
        return Verdict(white, ceiling=_under_crowd(fit, found))
    if _is_noise(fit, found):
        if (misfit := _misfit(fit, found)) is None:
            return Verdict(fit.correlation, math.sqrt(fit.variance))
        # A poor fit from below would leave much of the noise in.
        variance = fit.variance * math.exp(max(misfit.mean(), 0))
        return Verdict(fit.correlation, math.sqrt(variance), rough=True)
    return Verdict(white, unproven=True)


def may_be_noise(found: Variances) -> bool:
    """Whether even the quiet places are so smooth that a white model leaves much noise in."""
    finest, next_up = (found.quiet[found.band(level, high=True)].mean() for level in (0, 1))
    even = found.patchiness(found.band(1, high=True)) < settings.SUSPECT_PATCHINESS
    return bool(even and next_up > settings.SUSPECT_RISE * finest)
