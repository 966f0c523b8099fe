"""How sharp the object behind a blurred image is, read from the image's power spectrum.

Stars of width s, strewn at random, give the spectrum  noise + strength · |P̂|² · exp(−4π²s²ν²).
Fitted to the high frequencies, s is the width of the finest structure that there is. If the
model fits them all, and the image is skewed as light on a dark sky is, it is a star field.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from xwave.deconvolution import constants
from xwave.deconvolution.blur import transfer, width
from xwave.deconvolution.classic import ramp
from xwave.kernels import atrous
from xwave.kernels.fill import fill
from xwave.kernels.window import Window, as_float, cut, grown, outer, read

_MAX_CELL = {1: 4096, 2: 256, 3: 32}
_FILL_STEPS = 3
_MOST_GAPS = 0.2  # of a cell that still counts
_BATCH = 2**18  # samples transformed at once
_WIDTHS = np.linspace(0, 1.5, 46)  # those tried, in widths of the PSF
_STRENGTHS = np.geomspace(1e-2, 1e7, 200)  # over the noise
_SLOPES = (3, 1.5)  # its third quarter over its last: under correlated noise, and white
_LOW, _HIGH = 0.9, 0.15  # the two fits start where |P̂|² has fallen to these


@dataclass(frozen=True, eq=False)
class Survey:
    """Welch's periodogram, on cells tied to the whole array's origin so that chunks cannot show."""

    psf: np.ndarray

    @cached_property
    def _cell(self) -> tuple[int, ...]:
        side = 2 ** math.ceil(math.log2(max(20 * width(self.psf), 32)))
        return (min(side, _MAX_CELL[self.psf.ndim]),) * self.psf.ndim

    @property
    def depth(self) -> int:
        return self._cell[0] // 2 + atrous.reach(atrous.B3, _FILL_STEPS)

    @cached_property
    def _rings(self) -> np.ndarray:
        """The ring of each frequency."""
        n, ndim = self._cell[0], len(self._cell)
        axes = [np.fft.fftfreq(n, 1 / n)] * (ndim - 1) + [np.arange(n // 2 + 1)]
        return np.rint(np.sqrt(sum(np.ix_(*(k**2 for k in axes))))).astype(int).ravel()

    @cached_property
    def _power(self) -> np.ndarray:
        return np.abs(transfer(self.psf, self._cell, np.dtype(float))) ** 2

    @cached_property
    def _taper(self) -> np.ndarray:
        return outer([np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in self._cell])

    def _in_rings(self, power: np.ndarray) -> np.ndarray:
        return np.bincount(self._rings, power.ravel()) / np.bincount(self._rings)

    def _sums(self, cells: np.ndarray) -> np.ndarray:
        """Of the power in each ring; then of 1, and of a band's squares and cubes."""
        axes, taper = tuple(range(1, cells.ndim)), self._taper
        cells = (cells - (cells * taper).sum(axes, keepdims=True) / taper.sum()) * taper
        spectra = scipy.fft.rfftn(cells, axes=axes)
        band = spectra * np.sqrt(self._power) * (1 - self._power) ** 2
        band = scipy.fft.irfftn(band, self._cell, axes)
        squares = band * band
        moments = [len(cells), squares.sum() / np.sum(taper**2)]
        moments.append((squares * band).sum() / np.sum(taper**3))
        return np.append(self._in_rings((np.abs(spectra) ** 2).sum(0)), moments)

    def summarise(self, window: Window, block: np.ndarray) -> np.ndarray:
        """Per batch element, the sums over the cells whose centres lie in the core."""
        ndim, hop = len(window), self._cell[0] // 2
        block, inner = as_float(block), grown(window, hop)
        out = np.zeros((math.prod(block.shape[:-ndim]), self._rings.max() + 4))
        # No cell crosses an edge: stars would interfere with their own mirror images.
        centres = [
            range(max(-(-s.start // hop), 1) * hop, min(s.stop, s.size - hop + 1), hop)
            for s in window
        ]
        if not all(centres):
            return out
        ranges = [[(each[0] - hop, each[-1] + hop)] for each in centres]

        def cells_of(array: np.ndarray) -> np.ndarray:
            array = read(array, inner, ranges)
            array = array.reshape(-1, *array.shape[-ndim:])
            cells = sliding_window_view(array, self._cell, tuple(range(1, ndim + 1)))
            return cells[:, *[slice(None, None, hop)] * ndim]

        values = cells_of(fill(block, window, _FILL_STEPS, hop))
        gaps = cells_of(~np.isfinite(cut(block, window, inner))).mean(tuple(range(-ndim, 0)))
        for total, cells, share in zip(out, values, gaps):
            usable, group = np.argwhere(share <= _MOST_GAPS), _BATCH // self._taper.size
            for first in range(0, len(usable), group):
                with np.errstate(over="ignore", invalid="ignore"):
                    total += self._sums(cells[*usable[first : first + group].T].astype(float))
        return out

    @cached_property
    def _models(self) -> np.ndarray:
        """The power in each ring, for stars of each width, as the taper smears it."""
        n, models = self._cell[0], []
        overlap = scipy.fft.irfftn(np.abs(scipy.fft.rfftn(self._taper)) ** 2, self._cell)
        for s in np.maximum(_WIDTHS * width(self.psf), 1e-3):
            star = ndimage.gaussian_filter1d(np.eye(1, n)[0], s, mode="wrap")
            line = np.abs(np.fft.fft(star)) ** 2
            lines = [line] * (len(self._cell) - 1) + [line[: n // 2 + 1]]
            lags = scipy.fft.irfftn(self._power * outer(lines), self._cell)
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

    def _traits(self, sums: np.ndarray) -> tuple[float, float]:
        power, (cells, squares, cubes) = sums[:-3], sums[-3:]
        # The taper smears the mean over the first two rings.
        low, high = (max(int(np.argmax(self._models[0] < t)), 2) for t in (_LOW, _HIGH))
        blurs = self._models[0, :-4].min() < _HIGH
        if not (blurs and np.isfinite(sums).all() and power.min() > 0 and squares > 0):
            return 0, 0
        (broad, misfit), (fine, _) = (self._fit(power, cells, at) for at in (low, high))
        skew = cubes / squares * math.sqrt(cells / squares)
        fitted, finest = constants.FITTED, min(broad, fine)
        skewed = ramp(skew, fitted.skew_of_others, fitted.skew_of_stars)
        alike = ramp(misfit, fitted.misfit_of_others, fitted.misfit_of_stars)
        # Points among wider sources fit no one width, and any smoothing would hold them back.
        sharp = ramp(finest / width(self.psf), fitted.width_of_others, fitted.width_of_mixtures)
        # Correlated noise spoils the fit too, but leaves the spectrum's end sloping.
        _, _, before, end = (part.mean() for part in np.array_split(power, 4))
        mixture = skewed * (1 - alike) * sharp * ramp(before / end, *_SLOPES)
        starry = skewed * alike + mixture * fitted.starriness_of_mixtures
        return float(finest * (1 - mixture)), float(starry)

    def traits(self, sums: np.ndarray) -> np.ndarray:
        """Per element: the finest width in samples, and from 0 to 1 how like a star field it is.

        Both are 0 where the image is too small, or the PSF too sharp, to tell.
        """
        return np.array([self._traits(each) for each in sums])
