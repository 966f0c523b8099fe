"""From a block's fitted sources to its table: errors, total fluxes and flags."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xwave.detection import gaussians, growth, scatter, tails
from xwave.detection.bank import Filter
from xwave.detection.clutter import Colours
from xwave.detection.gaussians import Scene
from xwave.detection.merging import Seeds
from xwave.detection.rows import Rows
from xwave.detection.shapes import CENTRE, FLUX, axes_of, blurred_at, size_of

EDGE, GAP, BLENDED, SATURATED, POOR_FIT = 1, 2, 4, 8, 16
BRIGHT = 15  # from this significance on, the wings are measured at the fit's slightest hint
HINT, _WINGED = 1, 3  # σ
_HALO = 2  # of a filter's size, how far the light that it showed is followed
_POOR = 0.15  # of a source, what its Gaussian may miss
_COLOURED = 1.1  # a filter's noise, over that of white noise
# Where a bright star's glare raises the errors so much, a source must be about round, or have a
# flux of so many σ.
_SPECKLED, _STARLIKE, _ABOVE_SPECKLES = 1.6, 1.4, 3

Table = dict[str, np.ndarray]


class Meter(NamedTuple):
    filters: Sequence[Filter]
    reach: int
    aperture: float | None
    saturation: float

    def _totals(
        self, scene: Scene, rows: Rows, halos: np.ndarray, wanted: np.ndarray, colours: Colours
    ) -> tuple[tails.Totals, np.ndarray, np.ndarray]:
        """Also how far the wings exceed the noise, in σ; and whether much lies out of reach."""
        widths, own = np.sqrt([each.variance for each in self.filters]), rows.only(wanted)
        shells = np.full((len(wanted), len(growth.RADII), 3), np.nan)
        unfinished = np.zeros_like(wanted)
        shells[wanted], unfinished[wanted] = growth.grow(
            scene, own.which, own.fits, own.ceilings, _HALO * halos[wanted],
            np.stack([widths, colours.smoothed, colours.photometric]), self.reach,
        )  # fmt: skip
        totals = tails.totals(shells, rows.fits, scene.ndim)
        lit = shells[:, 1:, 1] > (totals.sky + scene.noise[rows.which])[:, None]
        unfinished &= totals.extrapolated > 0.1 * totals.flux
        return totals, (lit * growth.RADII[1:]).max(axis=1), unfinished

    def table(self, scene: Scene, rows: Rows, seeds: Seeds, colours: Colours) -> Table:
        which, fits = rows.which, rows.fits
        shapes, sky = fits[:, :8].copy(), fits[:, gaussians.SKY].copy()
        peak, _, edge, gap = growth.inspect(scene, which, shapes, sky).T
        height = blurred_at(shapes, shapes[:, CENTRE], 0, scene.ndim)

        # Where the noise is plainly white, the fit's errors are exact.
        doubtful = (colours.photometric[seeds.filter] > _COLOURED) | (seeds.doubt > seeds.level)
        doubtful |= rows.glared
        on_flux, on_centre = factors = np.ones((2, len(which)))
        factors[:, doubtful] = scatter.factors(
            scene, rows.only(doubtful), height[doubtful], self.reach
        )
        flux_error = fits[:, gaussians.FLUX_ERROR] * on_flux

        winged = fits[:, gaussians.WINGS] > _WINGED * np.maximum(on_flux, 1)
        # A fit may settle on a nucleus, where the filters saw the disc as well.
        seen, fitted = (size_of(each, scene.ndim) for each in (seeds.shape, shapes))
        halos = np.maximum(seeds.halo, np.sqrt(2) * seen * (seen > 2 * fitted))
        winged |= halos > 0
        hinted = (seeds.significance > BRIGHT) & (fits[:, gaussians.WINGS] > HINT)
        wanted = (winged | hinted) & ~rows.parted
        totals, extent, unfinished = self._totals(scene, rows, halos, wanted, colours)
        winged &= totals.flux > 0
        sky = np.where(winged, sky + totals.sky, sky)
        isophote = np.sqrt(2 * np.log(np.maximum(height / scene.noise[which], math.e**2)))

        poor = (fits[:, gaussians.MISFIT] > _POOR) | (winged & unfinished)
        saturated = (rows.ceilings < self.saturation) | (peak >= self.saturation)
        flags = EDGE * edge + GAP * gap + BLENDED * rows.touching
        shapes[:, CENTRE] -= rows.at - seeds.at
        table = {
            "seed": rows.at,
            "shape": shapes,
            "flux_error": flux_error,
            "position_error": fits[:, gaussians.CENTRE_ERRORS] * on_centre[:, None],
            "total": totals.flux,
            "total_error": np.maximum(totals.error, flux_error),
            "wings": fits[:, gaussians.WINGS],
            "winged": winged,
            "significance": seeds.significance,
            "scale": np.array([each.scale for each in self.filters])[seeds.best],
            "peak": np.where(np.isnan(peak), height, peak - sky),
            "background": sky,
            "pedestal": fits[:, gaussians.SKY] - sky,
            "extent": np.maximum(isophote, extent * winged),
            "flags": (flags + SATURATED * saturated + POOR_FIT * poor).astype(int),
        }
        if self.aperture:
            table["aperture"] = growth.apertures(scene, which, fits, self.aperture, self.reach)
        a, b, _ = axes_of(shapes)
        speckle = rows.glared & (on_flux > _SPECKLED) & (a > _STARLIKE * b)
        speckle &= shapes[:, FLUX] < _ABOVE_SPECKLES * flux_error
        return {name: column[~speckle] for name, column in table.items()}
