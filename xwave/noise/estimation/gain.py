"""Photon noise of many photons: the line along which the variance rises with the signal."""

import math
from typing import NamedTuple

import numpy as np

from xwave.kernels.sorting import quantiles
from xwave.noise import settings
from xwave.noise.estimation.level import Field


class Line(NamedTuple):
    """variance = gain · (signal − offset)."""

    gain: float
    offset: float

    @classmethod
    def through(cls, signal: float, variance: float, gain: float) -> "Line":
        return cls(gain, signal - variance / gain)


class Groups(NamedTuple):
    """Patches, grouped by their brightness."""

    signal: np.ndarray
    variance: np.ndarray
    error: np.ndarray  # of the variance, as a share
    mixing: np.ndarray  # the variance of the louder patches, over that of the quieter
    patches: np.ndarray


def by_brightness(means: np.ndarray, unit: float) -> list[np.ndarray]:
    """The indices of each group: in steps of a share of `unit` at first, and then of a ratio."""
    above = np.arcsinh((means - quantiles(means, settings.DARKEST)) / unit)
    numbers = np.rint(settings.GROUPS_AN_E_FOLD * above).astype(np.int16)
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def clean_groups(field: Field, sigma: float) -> Groups | None:
    """Those whose quieter half shows little but noise."""
    means, lows, highs = (each[field.valid] for each in (field.means, field.low, field.high))
    rows = []
    for own in by_brightness(means, 2 * sigma):
        if (samples := own.size * field.freedom / 2) < settings.FEWEST_IN_GROUP:
            continue
        low, high = lows[own], highs[own]
        middle, loud = np.sort(low)[[own.size // 2, int(settings.LOUDER * own.size)]]
        variance = high[low <= middle].mean()
        if settings.CLEAN[0] < middle / variance < settings.CLEAN[1]:
            mixing = high[(low >= middle) & (low <= loud)].mean() / variance
            error = math.sqrt(2 / samples + settings.GROUP_ERROR**2)
            rows.append((means[own].mean(), variance, error, mixing, own.size))
    return Groups(*np.transpose(rows)) if rows else None


class Fit(NamedTuple):
    line: Line
    significance: float  # the gain over its error
    growth: float  # the highest variance over the lowest
    miss: float  # of the typical group, in its errors


def fit_line(signal: np.ndarray, variance: np.ndarray, error: np.ndarray) -> Fit:
    """Groups that lie far from the line count for little."""
    origin, span, unit = signal.min(), np.ptp(signal), variance.min()
    design = np.stack([np.ones_like(signal), (signal - origin) / span], axis=1)
    variance = variance / unit
    fitted, weights = variance, np.ones_like(variance)
    for _ in range(settings.REWEIGHTINGS):
        rows = weights / (error * fitted)
        inverse = np.linalg.pinv(design * rows[:, None])
        base, slope = inverse @ (variance * rows)
        fitted = np.maximum(base + slope * design[:, 1], settings.LEAST_FITTED)
        misses = (variance / fitted - 1) / error
        weights = 1 / np.sqrt(1 + (misses / 2) ** 2)
    return Fit(
        Line.through(origin, base * unit, slope * unit / span),
        slope / np.linalg.norm(inverse[1]),
        fitted.max() / fitted.min(),
        float(np.median(np.abs(misses))),
    )


def photon_line(groups: Groups) -> Line | None:
    """None unless the variance follows the signal, and nothing else, along a rising line."""
    if len(groups.signal) < settings.FEWEST_GROUPS:
        return None
    fit = fit_line(groups.signal, groups.variance, groups.error)
    rises = fit.significance > settings.RISE_IN_ERRORS and fit.growth > settings.GROWTH
    mixing = math.exp(np.average(np.log(groups.mixing), weights=groups.patches))
    return fit.line if rises and mixing <= settings.MIXING and fit.miss <= settings.MISS else None


def with_gain(groups: Groups, gain: float) -> Line:
    """Of a stated gain: the line through the commonest brightness."""
    common = groups.patches.argmax()
    return Line.through(groups.signal[common], groups.variance[common], gain)
