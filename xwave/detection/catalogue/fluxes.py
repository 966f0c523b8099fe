"""Each row's flux, from its fit, its curve of growth, and the wings that the stars share."""

import math

import numpy as np

from xwave.detection import settings
from xwave.detection.flags import Flag
from xwave.detection.gaussians import FLUX, size_of
from xwave.detection.records import Sources, only

_MEDIAN_TO_SIGMA, _ERROR_OF_MEDIAN = 1.48, 1.25


def _best_stars(found: Sources, sizes: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The brighter half of the bright rows that have the commonest small size."""
    significance, fewest = found.significance, settings.FEWEST_STARS
    usable = usable & (found.flags & ~Flag.BLENDED.value == 0)
    # Fainter ones serve only in an image that has none brighter.
    least = np.sort(significance[usable])[-fewest:].min(initial=np.inf) / 2
    least = np.clip(least, settings.BRIGHT, settings.CLEAR_STAR)
    if len(rows := np.flatnonzero(usable & (significance > least))):
        usual = np.quantile(sizes[rows], settings.STAR_QUANTILE)
        rows = rows[np.abs(sizes[rows] - usual) < settings.STAR_ALIKE]
    return rows[np.argsort(-significance[rows])][: max(len(rows) // 2, fewest)]


def _wings_of_stars(found: Sources, ndim: int) -> np.ndarray:
    """For each row of one image, what a star has beyond its Gaussian, as a share; and its error.

    A faint star has the wings of the bright ones, though it cannot show them. Other rows get 0.
    """
    sizes, core = np.log(size_of(found.shape, ndim)), found.shape[:, FLUX]
    excess = np.where(found.winged | (found.wings > settings.WINGS_HINT), found.total / core - 1, 0)
    if len(stars := _best_stars(found, sizes, np.isfinite(excess))) < settings.FEWEST_STARS:
        return np.zeros((2, len(core)))
    typical = np.median(excess[stars])
    spread = _MEDIAN_TO_SIGMA * np.median(np.abs(excess[stars] - typical))
    by_chance = np.median(np.nan_to_num(found.total_error / core)[stars])
    error = _ERROR_OF_MEDIAN * max(spread, by_chance) / math.sqrt(len(stars) - 1)
    if typical < max(settings.WINGED * error, settings.LEAST_WINGS):
        return np.zeros((2, len(core)))
    among_stars = spread**2 - (settings.SPREAD_BY_CHANCE * by_chance) ** 2
    error = math.sqrt(error**2 + max(among_stars, (settings.PIXEL_PHASE * typical) ** 2))
    tolerance = settings.STAR_ALIKE + settings.SIZE_BY_CHANCE / found.significance
    alike = np.abs(sizes - np.median(sizes[stars])) < tolerance
    # A source that should show such wings, and does not, has none.
    expected = found.significance * np.median((found.wings / found.significance)[stars])
    alike &= found.wings > np.minimum(expected - settings.WINGLESS, settings.WINGS_HINT)
    return np.outer([typical, error], alike)


def fluxes(found: Sources, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The fit's, unless the curve of growth shows it to be wrong or is about as precise."""
    images = np.split(np.arange(len(found.id)), np.flatnonzero(np.diff(found.element)) + 1)
    wings, wings_error = np.hstack([_wings_of_stars(only(found, rows), ndim) for rows in images])
    core, total, total_error = found.shape[:, FLUX], found.total, found.total_error
    # A Gaussian that fits less well varies more with the noise.
    scatter = (1 + wings) * (1 + np.minimum(wings, settings.MOST_EXTRA_SCATTER))
    flux, error = core * (1 + wings), np.hypot(found.flux_error * scatter, wings_error * core)
    differs = np.abs(total - flux) > settings.GROWTH_DIFFERS * np.hypot(total_error, error)
    better = (total > 0) & (differs | (total_error < settings.GROWTH_AS_GOOD * error))
    no_stars = found.winged & (wings > settings.GALAXY_WINGS)
    grown = np.where(wings > 0, better | no_stars, found.winged)
    return np.where(grown, total, flux), np.where(grown, total_error, error)
