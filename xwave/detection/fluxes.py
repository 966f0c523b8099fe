"""Each row's flux, from its fit, its curve of growth, and what the other rows show."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from xwave.detection.photometry import BLENDED, BRIGHT, HINT, Table
from xwave.detection.shapes import FLUX, size_of

_ALIKE = 0.2  # in log σ: how far a star's width may be from that of the others
_LEAST_STARS, _CLEAR = 5, 40  # so many of such significance show the wings well
_GALAXIES = 0.7  # with a greater share in their wings, like sources are no stars
_PHASE = 0.003  # of the wings, what a star's place in its pixel changes


def _knots(table: Table, periods: Sequence[float]) -> np.ndarray:
    """The rows whose curve of growth is mostly the light of a host, which has a row of its own."""
    core, ndim = table["shape"][:, FLUX], len(periods)
    claims = table["total"] - core
    rows = np.flatnonzero(claims > core)
    reach = table["extent"][rows] * size_of(table["shape"][rows], ndim)
    # Batch elements lie out of each other's reach, along one more axis.
    apart = table["element"][rows] * (reach.max(initial=0) + 1)
    places = np.column_stack([table["seed"][rows, -ndim:], apart])
    tree, knots = KDTree(places, boxsize=[*periods, 0]), np.zeros(len(core), bool)
    for row, near in zip(rows, tree.query_ball_point(places, reach)):
        others = rows[near]
        higher = table["peak"][others] > table["peak"][row]
        knots[row] = (higher & (claims[others] > claims[row] / 2)).any()
    return knots


def with_light_counted_once(table: Table, periods: Sequence[float]) -> Table:
    """A knot keeps only what stands above its host. `periods` are 0 for axes that do not wrap."""
    knots = _knots(table, periods)
    return table | {
        "total": np.where(knots, np.nan, table["total"]),
        "winged": table["winged"] & ~knots,
        "peak": table["peak"] - knots * table["pedestal"],
        "background": table["background"] + knots * table["pedestal"],
        "flags": table["flags"] | BLENDED * knots,
    }


def _best_stars(table: Table, sizes: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The brighter half of the bright rows that have the commonest small size."""
    significance = table["significance"]
    usable = usable & (table["flags"] & ~BLENDED == 0)
    # Fainter ones serve only in an image that has none brighter.
    least = np.sort(significance[usable])[-_LEAST_STARS:].min(initial=np.inf) / 2
    rows = np.flatnonzero(usable & (significance > np.clip(least, BRIGHT, _CLEAR)))
    if len(rows):
        rows = rows[np.abs(sizes[rows] - np.quantile(sizes[rows], 0.35)) < _ALIKE]
    return rows[np.argsort(-significance[rows])][: max(len(rows) // 2, _LEAST_STARS)]


def _wings_of_stars(table: Table, ndim: int) -> np.ndarray:
    """For each row of one image, what a star has beyond its Gaussian, as a share; and its doubt.

    A faint star has the wings of the bright ones, though it cannot show them. Other rows get 0.
    """
    sizes, core = np.log(size_of(table["shape"], ndim)), table["shape"][:, FLUX]
    excess = np.where(table["winged"] | (table["wings"] > HINT), table["total"] / core - 1, 0)
    stars, significance = _best_stars(table, sizes, np.isfinite(excess)), table["significance"]
    if len(stars) < _LEAST_STARS:
        return np.zeros((2, len(core)))
    typical = np.median(excess[stars])
    spread = 1.48 * np.median(np.abs(excess[stars] - typical))
    by_chance = np.median(np.nan_to_num(table["total_error"] / core)[stars])
    error = 1.25 * max(spread, by_chance) / np.sqrt(len(stars) - 1)
    if typical < max(3 * error, 0.01):
        return np.zeros((2, len(core)))
    doubt = np.sqrt(error**2 + max(spread**2 - (1.5 * by_chance) ** 2, (_PHASE * typical) ** 2))
    alike = np.abs(sizes - np.median(sizes[stars])) < _ALIKE + 3 / significance
    expected = significance * np.median((table["wings"] / significance)[stars])
    # A source that should show such wings, and does not, has none.
    alike &= table["wings"] > np.minimum(expected - 3.5, HINT)
    return np.outer([typical, doubt], alike)


def fluxes(table: Table, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The fit's, unless the curve of growth shows it to be wrong or is about as precise."""
    starts = np.flatnonzero(np.diff(table["element"])) + 1
    images = zip(*(np.split(column, starts) for column in table.values()))
    wings, spread = np.hstack([_wings_of_stars(dict(zip(table, each)), ndim) for each in images])
    core, total, total_error = table["shape"][:, FLUX], table["total"], table["total_error"]
    # A Gaussian that fits less well varies more with the noise.
    restless = (1 + wings) * (1 + np.minimum(wings, 0.4))
    flux, error = core * (1 + wings), np.hypot(table["flux_error"] * restless, spread * core)
    differs = np.abs(total - flux) > 4 * np.hypot(total_error, error)
    better = (total > 0) & (differs | (total_error < 1.2 * error))
    grown = np.where(wings > 0, better | (table["winged"] & (wings > _GALAXIES)), table["winged"])
    return np.where(grown, total, flux), np.where(grown, total_error, error)
