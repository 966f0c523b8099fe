"""The noise's level, and how it varies from place to place.

Patches are whitened for the noise's correlation. Their high coefficients then measure the variance,
and their low ones say how far a source may have spoilt that.
"""

import math
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from xwave.kernels.sorting import quantiles
from xwave.noise import settings
from xwave.noise.estimation import patches
from xwave.noise.propagation import spectrum
from xwave.noise.records import Coarse
from xwave.noise.settings import PATCH_SIDE


def _halvings(correlation: tuple[float, ...]) -> int:
    """Samples are binned until their high coefficients hold a fair share of the noise."""
    share, *widths = correlation
    return int(np.searchsorted(settings.BINNED_WIDTHS, max(widths))) if share < 1 else 0


def _whitening(correlation: tuple[float, ...], factor: int) -> np.ndarray:
    """From a patch's samples, binned by `factor`, to coefficients with the variance of a pixel."""
    share, *widths = correlation
    ndim = len(widths)
    rows, side = patches.basis(ndim), PATCH_SIDE[ndim]
    if share == 1:
        return rows * factor ** (ndim / 2)
    lags = np.subtract.outer(*[np.arange(side * factor)] * 2)
    along = spectrum.autocorrelation(np.array(widths), lags)
    binned = along.reshape(ndim, side, factor, side, factor).mean(axis=(2, 4))
    covariance = share * np.eye(side**ndim) / factor**ndim + (1 - share) * reduce(np.kron, binned)
    return np.linalg.solve(np.linalg.cholesky(rows @ covariance @ rows.T), rows)


class Local(NamedTuple):
    """The noise round each patch."""

    variance: np.ndarray
    trust: np.ndarray  # from 0 to 1: how surely that is of noise alone


class Field:
    """The whitened patches of a frame. Each array has a value for each patch."""

    def __init__(
        self,
        image: np.ndarray,
        correlation: tuple[float, ...] | None = None,
        damping: float | None = None,
    ) -> None:
        """The noise is white, or has a `correlation`, or has been resampled.

        Then `damping` is the share of its variance that is left after binning by 2.
        """
        self.image, self.ndim = image, image.ndim
        self.correlation = correlation or spectrum.white(image.ndim)
        halvings = 1 if damping else _halvings(self.correlation)
        self.binning = 2**halvings
        matrix = _whitening(self.correlation, self.binning) / math.sqrt(damping or 1)
        coefficients, self.means, ties = patches.project(
            patches.halved(image, halvings), PATCH_SIDE[self.ndim] // self.binning, matrix
        )
        high, slope = patches.is_high(self.ndim), patches.is_slope(self.ndim)
        self.high = patches.energy(coefficients, high)
        self.low = patches.energy(coefficients, ~high & ~slope)
        self.loudness = patches.energy(coefficients, ~high)
        self.present = np.isfinite(self.high + self.loudness)
        self.valid = self.present & (self.high > settings.FLAT)
        self.samples = int(self.valid.sum()) * PATCH_SIDE[self.ndim] ** self.ndim
        # Whether the noise is a step of the data or so. The quiet patches are then no fair sample.
        self.is_stepped = not self.samples or ties[self.valid].mean() > settings.STEPPED

    @property
    def overlap(self) -> int:
        """The number of patches that share a sample."""
        return int(self.binning**self.ndim)

    @property
    def freedom(self) -> float:
        """The independent samples of the noise that each patch's `high` adds."""
        return float(patches.is_high(self.ndim).sum() / max(self.overlap / 2, 1))

    def coarse(self, values: np.ndarray) -> Coarse:
        side = PATCH_SIDE[self.ndim]
        return Coarse.of(values, side, side * self.binning)

    @cached_property
    def quietness(self) -> np.ndarray:
        """A weight for each patch: about 0.85 in pure noise, and 0 on a source."""
        steps = settings.SOURCE_STEPS[self.ndim]

        def weights(variance: np.ndarray) -> np.ndarray:
            low = self.low / (settings.LOUD_LOW * variance)
            high = np.square(self.high / (settings.LOUD_HIGH * variance))
            loud = low * low * low + high * high
            return np.where(self.valid & np.isfinite(loud), 1 / (1 + loud), 0)

        logarithm = patches.local_mean(np.log(self.high), self.valid.astype(float), steps)
        first = weights(settings.MEAN_OVER_GEOMETRIC * np.exp(logarithm))
        return weights(patches.local_mean(self.high, first, steps))

    @cached_property
    def local(self) -> Local:
        steps, quiet = settings.MAP_STEPS[self.ndim], self.quietness
        weight, cover = (patches.smoothed(each, steps) for each in (quiet, self.valid * 1.0))
        variance, low = (
            patches.smoothed(np.where(quiet > 0, quiet * each, 0), steps) / weight
            for each in (self.high, self.low)
        )
        # Sources leave few patches quiet, and texture leaves even those louder in `low`. Beside
        # correlated noise it is the other way round: sources are the sharper.
        calm = np.interp(weight / np.maximum(cover, settings.LEAST_COVER), settings.CALM, (0, 1))
        white = np.interp(low / variance, settings.NOISE_LIKE, (0, 1, 1, 0))
        return Local(variance, np.nan_to_num(np.minimum(calm, white)))


class Quiet(NamedTuple):
    rms: float
    error: float  # of its variance, as a share


def quietest(field: Field) -> Quiet | None:
    """From as many of the quietest patches as agree with every smaller share."""
    usable = field.valid & (field.loudness > settings.FLAT)
    loudness, high = field.loudness[usable], field.high[usable]
    ordered, best, ceiling = np.sort(loudness), None, math.inf
    for share in settings.QUIET_SHARES:
        if (samples := share * high.size * field.freedom) >= settings.FEWEST_SAMPLES:
            variance = high[loudness <= ordered[int(share * high.size)]].mean()
            if variance > ceiling:
                break
            best = Quiet(math.sqrt(variance), math.sqrt(2 / samples))
            ceiling = min(ceiling, variance * (1 + settings.QUIET_TOLERANCE + 2 * best.error))
    return best


def even_sigma(field: Field, quiet: Quiet, overall: float) -> float:
    """The `overall` σ rests on more samples, and so is the more exact, unless sources raised it."""
    excess = overall / quiet.rms - 1
    if field.correlation[0] < 1 or field.binning > 1:
        return overall if excess < settings.AGREES_IF_CORRELATED else quiet.rms
    most = settings.AGREES_ABOVE + settings.AGREES_IN_ERRORS * quiet.error
    return overall if -settings.AGREES_BELOW < excess < most else quiet.rms


class Spread(NamedTuple):
    """Of the rms, over the places that show noise alone."""

    typical: float
    uneven: bool


def spread(field: Field, quiet: Quiet) -> Spread | None:
    trusted = field.local.variance[field.valid & (field.local.trust == 1)]
    if trusted.size < settings.FEWEST_TRUSTED * 2**field.ndim:
        return None
    low, middle, high = np.sqrt(quantiles(trusted, settings.SPREAD_QUANTILES))
    limit = settings.UNEVEN * field.overlap**settings.UNEVEN_BY_OVERLAP
    return Spread(float(middle), bool(high > limit * low or middle > limit * quiet.rms))


def rms_map(field: Field, typical: float, quiet: Quiet) -> Coarse:
    """Where sources hide the noise, it is taken to be low."""
    (variance, trust), low = field.local, typical * quiet.rms
    variance = np.where(variance > 0, variance, low)
    blended = variance**trust * np.minimum(variance, low) ** (1 - trust)
    return field.coarse(np.sqrt(blended))
