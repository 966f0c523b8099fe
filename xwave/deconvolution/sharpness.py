"""How sharp the object behind a blurred image is, read from the image's power spectrum.

Stars of width s, strewn at random, give the spectrum  noise + strength · |P̂|² · exp(−4π²s²ν²).
Fitted to the high frequencies, s is the width of the finest structure that there is. If the
model fits them all, and the image is skewed as light on a dark sky is, it is a star field. If s² is
negative, the data is sharper than the PSF allows, and all that stands near a star would ring.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from xwave.deconvolution import constants
from xwave.deconvolution.background import ramp
from xwave.deconvolution.blur import smoothed, transfer
from xwave.deconvolution.problem import Problem, Traits
from xwave.kernels.window import outer
from xwave.psf.mending import resampled
from xwave.psf.shape import trimmed, width

_MAX_CELL = {1: 4096, 2: 256, 3: 32}
_MOST_GAPS = 0.2  # of a cell that still counts
_LOUDEST = 1000  # times the median cell's power: one bright star is not to speak for all
# Those tried, in widths of the PSF. A negative one is what the PSF itself has too much, in squares.
_WIDTHS = np.arange(-24, 46) / 30
_EXCESS = 0.3  # widths: less of that does no harm
_STRENGTHS = np.geomspace(1e-2, 1e7, 200)  # over the noise
_SLOPES = (3, 1.5)  # its third quarter over its last: under correlated noise, and white
_LOW, _HIGH = 0.9, 0.15  # the two fits start where |P̂|² has fallen to these


def narrowed(psf: np.ndarray, excess: float) -> np.ndarray:
    """Shrunk, so that it would take a Gaussian of so many of its widths to restore it."""
    return trimmed(resampled(psf, [(1 - excess**2) ** -0.5] * psf.ndim)) if excess else psf


@dataclass(frozen=True, eq=False)
class Survey:
    """Welch's periodogram, on cells that overlap by half."""

    psf: np.ndarray

    @cached_property
    def _cell(self) -> tuple[int, ...]:
        side = 2 ** math.ceil(math.log2(max(20 * width(self.psf), 32)))
        return (min(side, _MAX_CELL[self.psf.ndim]),) * self.psf.ndim

    @cached_property
    def _rings(self) -> np.ndarray:
        """The ring of each frequency."""
        n, ndim = self._cell[0], len(self._cell)
        axes = [np.fft.fftfreq(n, 1 / n)] * (ndim - 1) + [np.arange(n // 2 + 1)]
        return np.rint(np.sqrt(sum(np.ix_(*(k**2 for k in axes))))).astype(int).ravel()

    def _power_of(self, psf: np.ndarray) -> np.ndarray:
        return np.abs(transfer(psf, self._cell, np.dtype(float))) ** 2

    @cached_property
    def _power(self) -> np.ndarray:
        return self._power_of(self.psf)

    @cached_property
    def _taper(self) -> np.ndarray:
        return outer([np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in self._cell])

    def _in_rings(self, power: np.ndarray) -> np.ndarray:
        return np.bincount(self._rings, power.ravel()) / np.bincount(self._rings)

    def _sums(self, cells: np.ndarray) -> np.ndarray:
        """Of the power in each ring; then of 1, and of a band's squares and cubes."""
        axes, taper = tuple(range(1, cells.ndim)), self._taper
        cells = cells - (cells * taper).sum(axes, keepdims=True) / taper.sum()
        powers = (cells * cells).sum(axes, keepdims=True)
        if most := _LOUDEST * np.median(powers):
            cells *= np.sqrt(most / np.maximum(powers, most))
        spectra = scipy.fft.rfftn(cells * taper, axes=axes)
        band = spectra * np.sqrt(self._power) * (1 - self._power) ** 2
        band = scipy.fft.irfftn(band, self._cell, axes)
        squares = band * band
        moments = [len(cells), squares.sum() / np.sum(taper**2)]
        moments.append((squares * band).sum() / np.sum(taper**3))
        return np.append(self._in_rings((np.abs(spectra) ** 2).sum(0)), moments)

    @cached_property
    def _models(self) -> np.ndarray:
        """The power in each ring, for stars of each width, as the taper smears it."""
        n, models = self._cell[0], []
        overlap = scipy.fft.irfftn(np.abs(scipy.fft.rfftn(self._taper)) ** 2, self._cell)
        for s in _WIDTHS:
            star = ndimage.gaussian_filter1d(
                np.eye(1, n)[0], max(s * width(self.psf), 1e-3), mode="wrap"
            )
            line = np.abs(np.fft.fft(star)) ** 2
            lines = [line] * (len(self._cell) - 1) + [line[: n // 2 + 1]]
            power = self._power if s >= 0 else self._power_of(narrowed(self.psf, -s))
            lags = scipy.fft.irfftn(power * outer(lines), self._cell)
            smeared = scipy.fft.rfftn(lags * overlap / overlap.flat[0]).real
            models.append(self._in_rings(np.maximum(smeared, 0)))
        return np.array(models)

    def _fit(self, power: np.ndarray, cells: float, first: int) -> tuple[float, float]:
        """The width, and the rms of the rings' relative misfit, from ring `first` on."""
        counts, models = np.bincount(self._rings)[first:], self._models[:, first:]
        weights = counts / counts.sum()
        expected = 1 + _STRENGTHS[:, None, None] * models / np.maximum(models[:, :1], 1e-30)
        ratios = power[first:] / expected
        noise = ratios @ weights
        whittle = np.log(noise) + np.log(expected) @ weights
        best = np.unravel_index(whittle.argmin(), whittle.shape)
        # Chance explains about 2 / modes. Less is allowed, so that little data proves nothing.
        excess = np.mean(np.log(ratios[best] / noise[best]) ** 2 - 1.6 / (counts * cells))
        return float(_WIDTHS[best[1]]) * width(self.psf), math.sqrt(max(excess, 0))

    def _traits(self, sums: np.ndarray) -> Traits:
        power, (cells, squares, cubes) = sums[:-3], sums[-3:]
        # The taper smears the mean over the first two rings.
        of_points = self._models[_WIDTHS.searchsorted(0)]
        low, high = (max(int(np.argmax(of_points < t)), 2) for t in (_LOW, _HIGH))
        blurs = of_points[:-4].min() < _HIGH
        if not (blurs and np.isfinite(sums).all() and power.min() > 0 and squares > 0):
            return Traits()
        (broad, misfit), (fine, _) = (self._fit(power, cells, at) for at in (low, high))
        skew = cubes / squares * math.sqrt(cells / squares)
        fitted, finest = constants.FITTED, max(min(broad, fine), 0)
        excess = -max(broad, fine) / width(self.psf)
        skewed = ramp(skew, fitted.skew_of_others, fitted.skew_of_stars)
        alike = ramp(misfit, fitted.misfit_of_others, fitted.misfit_of_stars)
        # Points among wider sources fit no one width, and any smoothing would hold them back.
        sharp = ramp(finest / width(self.psf), fitted.width_of_others, fitted.width_of_mixtures)
        # Correlated noise spoils the fit too, but leaves the spectrum's end sloping.
        _, _, before, end = (part.mean() for part in np.array_split(power, 4))
        mixture = skewed * (1 - alike) * sharp * ramp(before / end, *_SLOPES)
        starry = skewed * alike + mixture * fitted.starriness_of_mixtures
        return Traits(
            float(finest * (1 - mixture)), float(starry), excess if excess > _EXCESS else 0
        )

    def traits(self, image: np.ndarray, valid: np.ndarray) -> Traits:
        """Its gaps are filled. It has no mirrored parts, with which its stars would interfere."""
        if any(np.less(image.shape, self._cell)):
            return Traits()
        hops = (slice(None, None, self._cell[0] // 2),) * image.ndim
        cells, known = (sliding_window_view(each, self._cell)[hops] for each in (image, valid))
        usable = known.mean(tuple(range(-image.ndim, 0))) >= 1 - _MOST_GAPS
        return self._traits(self._sums(cells[usable].astype(float))) if usable.any() else Traits()


@lru_cache(maxsize=8)
def _kept(values: bytes, shape: tuple[int, ...]) -> Survey:
    return Survey(np.frombuffer(values).reshape(shape))


def survey_for(psf: np.ndarray) -> Survey:
    """Its models are worked out once for all the patches that share a PSF."""
    return _kept(psf.astype(float).tobytes(), psf.shape)


def like_stars(problem: Problem, crowding: float) -> np.ndarray:
    """From 0 to 1: how far the light round each pixel is as concentrated as the finest there is.

    In a crowd, most stars are blends. Elsewhere, what is wider than a star is likelier a galaxy.
    """
    width = problem.blur.width

    def powers(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fine, middle, coarse = (smoothed(image, share * width) for share in (0.5, 1, 2))
        return (fine - middle) ** 2, (middle - coarse) ** 2

    of_star = [
        own.sum() for own in powers(smoothed(problem.blur.of_point(), problem.traits.finest))
    ]
    fine, coarse = (smoothed(own, 1.5 * width) for own in powers(problem.data))
    ratio = fine / (coarse + np.finfo(fine.dtype).tiny ** 0.5) * (of_star[1] / of_star[0])
    ends = zip(constants.CONCENTRATED_ALONE, constants.CONCENTRATED_IN_CROWD)
    return ramp(
        np.sqrt(ratio), *(np.interp(crowding, constants.CROWDED, end).item() for end in ends)
    )
