"""Each row's flux, from its fit, its curve of growth, and what the other rows show."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from xwave.detection.gaussians import FLUX, size_of
from xwave.detection.sources import BLENDED, BRIGHT, Table

_ALIKE = 0.2  # in log σ: how far a star's width may be from that of the others
_LEAST_STARS = 5
_PHASE = 0.003  # of the wings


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


def _wings_of_stars(table: Table, ndim: int) -> np.ndarray:
    """For each row of one image, the share of a star's flux that its Gaussian misses, or 0.

    A faint star has the wings of the bright ones, though it cannot show them.
    """
    sizes = np.log(size_of(table["shape"], ndim))
    excess = table["total"] / table["shape"][:, FLUX] - 1
    clean = (
        (table["significance"] > BRIGHT) & (table["flags"] & ~BLENDED == 0) & np.isfinite(excess)
    )
    if clean.sum() < _LEAST_STARS:
        return np.zeros(len(sizes))
    unlike = np.abs(sizes - np.quantile(sizes[clean], 0.35))
    stars = np.flatnonzero(clean & (unlike < _ALIKE))
    # The brighter half knows best.
    stars = stars[np.argsort(-table["significance"][stars])][: max(len(stars) // 2, _LEAST_STARS)]
    if len(stars) < _LEAST_STARS:
        return np.zeros(len(sizes))
    typical = np.median(excess[stars])
    error = 1.86 * np.median(np.abs(excess[stars] - typical)) / np.sqrt(len(stars) - 1)
    is_star = unlike < _ALIKE + 3 / table["significance"]
    return is_star * typical * (typical > max(3 * error, 0.01))


def fluxes(table: Table, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The fit's, which is the more precise, unless the curve of growth shows it to be wrong."""
    starts = np.flatnonzero(np.diff(table["element"])) + 1
    images = zip(*(np.split(column, starts) for column in table.values()))
    wings = np.concatenate([_wings_of_stars(dict(zip(table, each)), ndim) for each in images])
    flux = table["shape"][:, FLUX] * (1 + wings)
    # A Gaussian that fits less well varies more: with the noise, and with its place in a pixel.
    error = np.hypot(table["flux_error"] * (1 + wings) ** 1.75, _PHASE * wings * flux)
    differs = np.abs(table["total"] - flux) > 4 * table["total_error"]
    grown = np.where(wings > 0, differs & (table["total"] > 0), table["winged"])
    return np.where(grown, table["total"], flux), np.where(grown, table["total_error"], error)
