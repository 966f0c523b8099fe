"""Photon noise on a dark background, where each photon shows: counted, amplified or in any units.

Such noise is skewed, so the quiet patches are no fair sample of it. But its variance is still a
line in the signal, and plain means over larger blocks find that line without bias.
"""

import math
from typing import NamedTuple

import numpy as np

from xwave.kernels import photons
from xwave.kernels.window import whole
from xwave.noise import settings
from xwave.noise.estimation import gain, patches
from xwave.noise.estimation.gain import Line
from xwave.noise.estimation.level import Field
from xwave.noise.records import Coarse
from xwave.noise.settings import BLOCK_SIDE, PATCH_SIDE


def are_raw_counts(image: np.ndarray) -> bool:
    """Whether whole numbers scatter as photons do, at every brightness.

    Photons are shared out at random among four neighbours, so the χ² of their shares has the mean 1
    however few they are.
    """
    if np.nanmin(image) < 0:
        return False
    sides = {1: (4,), 2: (2, 2), 3: (1, 2, 2)}[image.ndim]
    a, b, c, d = (
        image[tuple(slice(i, n - n % s, s) for i, n, s in zip(at, image.shape, sides))]
        for at in np.ndindex(sides)
    )
    total = a + b + c + d
    lit = total > 0
    chi2 = np.minimum((a - b - c + d)[lit] ** 2 / total[lit], settings.MOST_CHI2)
    octave = np.frexp(total[lit])[1]
    fours, sums = np.bincount(octave), np.bincount(octave, chi2)
    allowed = settings.DISPERSION_TOLERANCE + settings.DISPERSION_IN_ERRORS / np.sqrt(fours)
    fitting = fours[np.abs(sums / fours - 1) < allowed].sum()
    return bool(chi2.size >= settings.FEWEST_LIT and fitting >= settings.RAW_SHARE * chi2.size)


def is_skewed(image: np.ndarray) -> bool:
    """Whether most of the darker half has a tail of bright samples."""
    side = BLOCK_SIDE[image.ndim] * PATCH_SIDE[image.ndim]
    grid = [n // side for n in image.shape]
    split = image[tuple(slice(n * side) for n in grid)].reshape(
        [m for n in grid for m in (n, side)]
    )
    blocks = split.transpose(*range(0, split.ndim, 2), *range(1, split.ndim, 2))
    apart = max(math.ceil((math.prod(grid) / settings.ENOUGH_BLOCKS) ** (1 / image.ndim)), 1)
    blocks = blocks[(slice(None, None, apart),) * image.ndim].reshape(-1, *[side] * image.ndim)
    within = tuple(range(1, blocks.ndim))
    blocks = blocks[np.isfinite(blocks).all(within) & (np.ptp(blocks, axis=within) > 0)]
    if len(blocks) < settings.FEWEST_BLOCKS:
        return False
    means = blocks.mean(within, dtype=float, keepdims=True)
    dark = (blocks - means)[means.ravel() <= np.median(means)]
    squares = dark * dark
    skew = np.median((squares * dark).mean(within) / squares.mean(within) ** 1.5)
    chance = settings.SKEW_IN_ERRORS * math.sqrt(6 / dark.size)
    return bool(skew > settings.PHOTON_SKEW + chance)


class Blocks(NamedTuple):
    """The means over each block of patches. They are NaN where it has gaps or is constant."""

    signal: np.ndarray
    variance: np.ndarray
    low: np.ndarray  # the same from the low coefficients, which sources raise more

    @property
    def clean(self) -> np.ndarray:
        """Whether it shows little but noise."""
        return self.low <= settings.CLEAN_BLOCK * self.variance

    @classmethod
    def of(cls, field: Field, floor: float | None) -> "Blocks":
        side = BLOCK_SIDE[field.ndim]
        # A block of few counts may well be empty, but only at their floor.
        counted = field.valid | (field.present & (field.means == floor))
        counted |= field.present & (patches.smoothed(field.valid * 1.0, 1) > settings.AMID_NOISE)
        number = patches.summed(counted * 1.0, side)
        number[number < side**field.ndim / 2] = np.nan
        signal, high, low = (
            patches.summed(np.where(counted, each, 0), side) / number
            for each in (field.means, field.high, field.low)
        )
        return cls(signal, high, low)


def floor_of(image: np.ndarray) -> float | None:
    """The lowest value, if so many samples have it that the data must have been cut off there."""
    lowest = np.nanmin(image)
    share = (image == lowest).sum() / np.isfinite(image).sum()
    return float(lowest) if share > settings.FLOOR_SAMPLES else None


def _groups(blocks: Blocks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of blocks of like brightness: the signal, the variance, and its error as a share."""
    signal, variance = blocks.signal[blocks.clean], blocks.variance[blocks.clean]
    rows = [
        (signal[own].mean(), variance[own].mean(), own.size)
        for own in gain.by_brightness(signal, math.sqrt(variance.mean()) * settings.BLOCK_STEP)
        if own.size >= settings.FEWEST_BLOCKS_IN_GROUP and variance[own].any()
    ]
    signal, variance, number = np.reshape(rows, (-1, 3)).T
    return signal, variance, np.sqrt(settings.BLOCK_ERROR**2 / number + settings.GROUP_ERROR**2)


def with_gain(blocks: Blocks, stated: float) -> Line | None:
    """Of a stated gain: the line through the darker half."""
    known = blocks.clean if blocks.clean.any() else np.isfinite(blocks.signal)
    if not known.any():
        return None
    dark = known & (blocks.signal <= np.median(blocks.signal[known]))
    return Line.through(blocks.signal[dark].mean(), blocks.variance[dark].mean(), stated)


def _grows_white(blocks: Blocks) -> bool:
    """Photons add as much to low coefficients as to high ones. A crowd of faint stars does not."""
    dark, middle, bright = np.nanquantile(blocks.signal, settings.GROWTH_QUANTILES)
    darker, brighter = blocks.signal <= dark, (blocks.signal >= middle) & (blocks.signal <= bright)
    low, high = (
        np.median(e[brighter]) - np.median(e[darker]) for e in (blocks.low, blocks.variance)
    )
    return bool(low <= settings.GROWS_WHITE * high)


def _fitted(blocks: Blocks) -> Line | None:
    signal, variance, error = _groups(blocks)
    if len(signal) < 2:
        return None
    fit = gain.fit_line(signal, variance, error)
    if not (fit.significance > settings.RISE_IN_ERRORS and fit.miss <= settings.MISS):
        return None
    expected = np.maximum(fit.line.gain * (blocks.signal - fit.line.offset), variance.min())
    near = (blocks.variance <= settings.ABOVE_LINE * expected)[blocks.clean]
    return fit.line if near.mean() > settings.MOST_BLOCKS and _grows_white(blocks) else None


def _from_floor(blocks: Blocks, floor: float) -> Line | None:
    """Without read noise, every block that has a photon shows the gain."""
    lit = blocks.clean & (blocks.variance > 0)
    variance, above = blocks.variance[lit], blocks.signal[lit] - floor
    low, middle, high = np.quantile(variance / above, (0.25, 0.5, 0.75))
    if high > settings.GAIN_SPREAD * low:
        return None
    usual = variance < settings.GAIN_SPREAD * middle * above  # the rest hold sharp sources
    return Line(np.sum(variance[usual]) / np.sum(above[usual]), floor)


def photon_line(blocks: Blocks, floor: float | None) -> Line | None:
    """None unless the variance follows it, and the darker places have few photons."""
    if (blocks.clean & (blocks.variance > 0)).sum() < settings.FEWEST_BLOCKS:
        return None
    line = (None if floor is None else _from_floor(blocks, floor)) or _fitted(blocks)
    if not line:
        return None
    dark = np.nanquantile(blocks.signal, settings.DARK_SHARE)
    return line if dark - line.offset < settings.FEW_PHOTONS * line.gain else None


def holds_on_sources(field: Field, line: Line) -> bool:
    """Hot pixels and a clipped sky are skewed too. But their noise does not grow on a source."""
    around = patches.local_mean(field.means, field.present * 1.0, 1)
    lowest = np.minimum(field.means, 2 * around - field.means)  # a lone pixel raises just its own
    expected = line.gain * (field.means - line.offset)
    dark = np.median(expected[field.present])
    bright = field.present & (line.gain * (lowest - line.offset) > settings.BRIGHT * dark)
    bright &= field.valid & (expected > 0)
    if bright.sum() < settings.FEWEST_BRIGHT:
        return True
    return bool(np.median(field.high[bright] / expected[bright]) > settings.HOLDS)


def are_counted(image: np.ndarray, line: Line) -> bool:
    """Then no sample holds a part of a photon. Otherwise each may have been amplified by chance."""
    above = np.abs(image - line.offset) / line.gain
    return not ((above > settings.LATTICE_TOLERANCE) & (above < settings.LEAST_PHOTON)).any()


def gain_map(blocks: Blocks, line: Line) -> Coarse | None:
    """If the value of a photon varies, as it does in counts over an exposure map."""
    ndim, weights = blocks.signal.ndim, blocks.clean * 1.0
    variance, above = (
        patches.local_mean(each, weights, settings.GAIN_STEPS)
        for each in (blocks.variance, blocks.signal - line.offset)
    )
    gains = np.where(above > 0, variance / above, np.nan)
    if not np.isfinite(gains[blocks.clean]).any():
        return None
    low, high = np.nanquantile(gains[blocks.clean], settings.GAIN_QUANTILES)
    if high < settings.UNEVEN_GAIN * low:
        return None
    side = BLOCK_SIDE[ndim] * PATCH_SIDE[ndim]
    limits = low / settings.UNEVEN_GAIN, high * settings.UNEVEN_GAIN
    return Coarse.of(np.clip(np.nan_to_num(gains, nan=line.gain), *limits), side)


def background_rms(image: np.ndarray, line: Line, gains: Coarse | None) -> Coarse:
    """The noise of the photons that faint sources stand on, as a map."""
    samples, side = [np.arange(n) for n in image.shape], PATCH_SIDE[image.ndim]
    step = gains.interpolated(samples, image.dtype) if gains else image.dtype.type(line.gain)
    variance = (step * (image - line.offset)).astype(image.dtype)
    rms = photons.background_rms(variance, step, whole(image.shape, ["mirror"] * image.ndim))
    known = np.isfinite(rms)
    rms = patches.summed(np.where(known, rms, 0), side) / patches.summed(known * 1.0, side)
    return Coarse.of(np.nan_to_num(rms, nan=np.nanmedian(rms)), side)
