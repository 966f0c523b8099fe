"""From a block's fitted sources to their rows: total fluxes, errors and flags."""

import math
from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.flags import Flag
from xwave.detection.gaussians import CENTRE, peaks_of, size_of
from xwave.detection.photometry import cores, growth, sizes, tails
from xwave.detection.photometry.apertures import apertures
from xwave.detection.photometry.scatter import ErrorFactors
from xwave.detection.records import Fitted, NoiseFactors, Scene, Seeds, Sources
from xwave.detection.search import Search


class Wings(NamedTuple):
    """What each source has beyond its Gaussian."""

    totals: tails.Totals
    clear: np.ndarray  # whether it has any beyond doubt
    extent: np.ndarray  # in widths: as far as they exceed the noise
    unfinished: np.ndarray  # whether much lies out of reach
    half_light_radius: np.ndarray


def wings(
    scene: Scene,
    rows: Fitted,
    seeds: Seeds,
    errors: ErrorFactors,
    noise: NoiseFactors,
    search: Search,
) -> Wings:
    """`seeds` and `noise` are the rows' own."""
    # A fit may settle on a nucleus, where the filters saw the disc as well.
    seen, fitted = (size_of(each, scene.ndim) for each in (seeds.shape, rows.fit.shape))
    envelope = np.maximum(seeds.envelope, math.sqrt(2) * seen * (seen > settings.NUCLEUS * fitted))
    clear = (rows.fit.wings > settings.WINGED * np.maximum(errors.flux, 1)) | (envelope > 0)
    # Under a wide filter, the clutter may be such sources themselves. So less is asked of them.
    at = np.arange(len(rows.at)), seeds.filter
    clutter = np.where(fitted > settings.WIDE_TOP, noise.photometric[at] / noise.smoothed[at], 1)
    most = np.minimum(settings.FLAT_TOPPED / clutter, -settings.WINGED)
    flat_topped = rows.fit.wings < most * np.maximum(errors.flux, 1)
    flat_topped &= ~clear & np.isinf(rows.ceiling) & ~rows.touching
    clear |= flat_topped
    hinted = (seeds.significance > settings.BRIGHT) & (rows.fit.wings > settings.WINGS_HINT)
    # A curve of growth would take in the ridge or the glow, or the rest of the blend.
    alone = ~rows.parted & ~rows.curved
    alone &= np.isnan(rows.psf_flux) | (rows.group[:, 1] < 0)  # or a fitted neighbour's wings
    known = np.where((clear | hinted) & alone, settings.ENVELOPE_REACH * envelope, np.nan)
    curves = growth.curves(scene, rows, known, search.filters, noise, search.wing_reach)
    totals = tails.totals(curves, rows.fit.shape, flat_topped, scene.ndim)
    lit = curves.mean[:, 1:] > (totals.sky + scene.noise[rows.seed])[:, None]
    clear &= totals.flux > 0
    unfinished = curves.unfinished & (totals.extrapolated > settings.UNFINISHED * totals.flux)
    return Wings(
        totals,
        clear,
        extent=clear * (lit * settings.RADII[1:]).max(axis=1),
        unfinished=clear & unfinished,
        half_light_radius=sizes.of_curves(curves, totals, rows.fit.shape, scene.ndim),
    )


def _flags(rows: Fitted, core: cores.Cores, outer: Wings, saturation: float) -> np.ndarray:
    applies = {
        Flag.EDGE: core.at_edge,
        Flag.GAP: core.at_gap,
        Flag.BLENDED: rows.touching,
        Flag.SATURATED: (rows.ceiling < saturation) | (core.peak >= saturation),
        Flag.POOR_FIT: (rows.fit.misfit > settings.POOR_FIT) | outer.unfinished,
        Flag.TOO_LARGE: outer.unfinished,
    }
    return np.sum([flag.value * where for flag, where in applies.items()], axis=0)


def sources(
    scene: Scene, rows: Fitted, seeds: Seeds, errors: ErrorFactors, outer: Wings, search: Search
) -> Sources:
    fit, blank = rows.fit, np.full(len(rows.at), np.nan)
    core, height = (
        cores.inspect(scene, rows.seed, fit.shape, fit.sky),
        peaks_of(fit.shape, scene.ndim),
    )
    sky = np.where(outer.clear, fit.sky + outer.totals.sky, fit.sky)
    isophote = np.sqrt(2 * np.log(np.maximum(height / scene.noise[rows.seed], math.e**2)))
    flux_error, shapes = fit.flux_error * errors.flux, fit.shape.copy()
    shapes[:, CENTRE] -= rows.at - seeds.at
    aperture, aperture_error = (
        apertures(scene, rows, search.aperture, search.wing_reach)
        if search.aperture
        else (blank, blank)
    )
    return Sources(
        at=rows.at,
        shape=shapes,
        flux_error=flux_error,
        centre_error=fit.centre_error * errors.centre[:, None],
        confusion=errors.flux,
        total=outer.totals.flux,
        total_error=np.maximum(outer.totals.error, flux_error),
        half_light_radius=outer.half_light_radius,
        psf_flux=rows.psf_flux,
        psf_flux_error=rows.psf_flux_error * errors.flux,
        wings=fit.wings,
        winged=outer.clear,
        significance=rows.significance,
        scale=np.array([each.scale for each in search.filters])[seeds.best],
        peak=np.where(np.isnan(core.peak), height, core.peak - sky),
        background=sky,
        pedestal=fit.sky - sky,
        extent=np.maximum(isophote, outer.extent),
        flags=_flags(rows, core, outer, search.saturation),
        aperture=aperture,
        aperture_error=aperture_error,
        id=np.zeros(len(rows.at), int),
        element=np.zeros(len(rows.at), int),
    )


def with_large_ones_flagged(
    found: Sources, seeds: Seeds, rms: np.ndarray, search: Search
) -> Sources:
    """Those whose light the wings' reach cannot hold; and in an image, those on mounds."""
    large = found.winged & (found.half_light_radius > settings.TOO_LARGE * search.wing_reach)
    if search.ndim == 2:
        large |= sizes.on_mounds(found, seeds.ground, rms[tuple(found.at.T)], search.mound_reach)
    return found._replace(flags=found.flags | Flag.TOO_LARGE.value * large)
