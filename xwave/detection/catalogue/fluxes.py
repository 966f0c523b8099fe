"""Each row's flux, from its fit, its curve of growth, and the wings that the stars share."""

import math
from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.flags import Flag
from xwave.detection.gaussians import FLUX, size_of
from xwave.detection.photometry.sizes import of_gaussians
from xwave.detection.records import Sources, joined, only
from xwave.detection.stars import Stars
from xwave.kernels.filter_noise import MEDIAN_TO_SIGMA
from xwave.kernels.grid import by_key

_ERROR_OF_MEDIAN = 1.25  # over that of a mean


class Fluxes(NamedTuple):
    flux: np.ndarray
    error: np.ndarray
    half_light_radius: np.ndarray
    biased: np.ndarray  # whether it lacks wings that it must have, and that exceed its error


class _StarWings(NamedTuple):
    """What a star has beyond its Gaussian, as a share of that. A flat-topped one has less."""

    share: np.ndarray
    error: np.ndarray
    is_star: np.ndarray
    is_wider: np.ndarray

    @classmethod
    def none(cls, count: int) -> "_StarWings":
        return cls(np.zeros(count), np.zeros(count), np.zeros(count, bool), np.zeros(count, bool))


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


def _wings_of_stars(found: Sources, ndim: int) -> _StarWings:
    """Of one image. A faint star has the wings of the bright ones, though it cannot show them."""
    sizes, core = np.log(size_of(found.shape, ndim)), found.shape[:, FLUX]
    excess = np.where(found.winged | (found.wings > settings.WINGS_HINT), found.total / core - 1, 0)
    if len(stars := _best_stars(found, sizes, np.isfinite(excess))) < settings.FEWEST_STARS:
        return _StarWings.none(len(core))
    typical = np.median(excess[stars])
    spread = MEDIAN_TO_SIGMA * np.median(np.abs(excess[stars] - typical))
    by_chance = np.median(np.nan_to_num(found.total_error / core)[stars])
    error = _ERROR_OF_MEDIAN * max(spread, by_chance) / math.sqrt(len(stars) - 1)
    if abs(typical) < max(settings.WINGED * error, settings.LEAST_WINGS):
        return _StarWings.none(len(core))
    among_stars = spread**2 - (settings.SPREAD_BY_CHANCE * by_chance) ** 2
    error = math.sqrt(error**2 + max(among_stars, (settings.PIXEL_PHASE * typical) ** 2))
    tolerance = settings.STAR_ALIKE + settings.SIZE_BY_CHANCE / found.significance
    wider = (sizes - np.median(sizes[stars])) / tolerance
    # A source that should show such wings, and does not, has none.
    expected = found.significance * np.median((found.wings / found.significance)[stars])
    least = np.minimum(np.sign(typical) * expected - settings.WINGLESS, settings.WINGS_HINT)
    is_star = (np.abs(wider) < 1) & (np.sign(typical) * found.wings > least)
    return _StarWings(np.full(len(core), typical), np.full(len(core), error), is_star, wider >= 1)


def _differs(found: Sources, flux: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Whether the curve of growth shows that flux to be wrong."""
    limit = settings.GROWTH_DIFFERS * np.hypot(found.total_error, error)
    return (found.total > 0) & (np.abs(found.total - flux) > limit)


def fluxes(found: Sources, ndim: int, points: Stars | None) -> Fluxes:
    """The fit's, unless the curve of growth shows it to be wrong or is about as precise."""
    stars = joined([_wings_of_stars(only(found, rows), ndim) for rows in by_key(found.element)])
    core, wings, wings_error = found.shape[:, FLUX], *(stars.is_star * each for each in stars[:2])
    # A Gaussian that fits less well varies more with the noise.
    scatter = (1 + wings) * (1 + np.minimum(np.abs(wings), settings.MOST_EXTRA_SCATTER))
    flux, error = core * (1 + wings), np.hypot(found.flux_error * scatter, wings_error * core)
    as_good = (found.total > 0) & (found.total_error < settings.GROWTH_AS_GOOD * error)
    no_stars = found.winged & (wings > settings.GALAXY_WINGS)
    grown = np.where(stars.is_star, _differs(found, flux, error) | as_good | no_stars, found.winged)
    result = Fluxes(
        np.where(grown, found.total, flux),
        np.where(grown, found.total_error, error),
        np.where(grown, found.half_light_radius, of_gaussians(found.shape, wings, ndim)),
        biased=~grown & stars.is_wider & (stars.share * core > error),
    )
    return _with_points(result, found, points) if points else result


def _with_points(others: Fluxes, found: Sources, stars: Stars) -> Fluxes:
    """A source with a star's core may still be a galaxy, whose curve then shows much more."""
    flux, error = found.psf_flux, found.psf_flux_error
    more = _differs(found, flux, error) & (found.total > settings.MORE_THAN_POINT * flux)
    more &= found.flags & (Flag.SATURATED | Flag.BLENDED).value == 0
    is_point = np.isfinite(flux) & ~more
    return Fluxes(
        np.where(is_point, flux, others.flux),
        np.where(is_point, error, others.error),
        np.where(is_point, stars.half_light_radius, others.half_light_radius),
        others.biased & ~is_point,
    )
