"""Sources that lie on others."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from xwave.detection.flags import Flag
from xwave.detection.gaussians import FLUX, size_of
from xwave.detection.records import Sources


def _knots(found: Sources, periods: Sequence[float]) -> np.ndarray:
    """The rows whose curve of growth is mostly the light of a host, which has a row of its own."""
    core, ndim = found.shape[:, FLUX], len(periods)
    claims = found.total - core
    rows = np.flatnonzero(claims > core)
    reach = found.extent[rows] * size_of(found.shape[rows], ndim)
    # Batch elements lie out of each other's reach, along one more axis.
    apart = found.element[rows] * (reach.max(initial=0) + 1)
    places = np.column_stack([found.at[rows, -ndim:], apart])
    tree, knots = KDTree(places, boxsize=[*periods, 0]), np.zeros(len(core), bool)
    for row, near in zip(rows, tree.query_ball_point(places, reach)):
        others = rows[near]
        higher = found.peak[others] > found.peak[row]
        knots[row] = (higher & (claims[others] > claims[row] / 2)).any()
    return knots


def with_light_counted_once(found: Sources, periods: Sequence[float]) -> Sources:
    """A knot keeps only what stands above its host. `periods` are 0 for axes that do not wrap."""
    knots = _knots(found, periods)
    return found._replace(
        total=np.where(knots, np.nan, found.total),
        winged=found.winged & ~knots,
        peak=found.peak - knots * found.pedestal,
        background=found.background + knots * found.pedestal,
        flags=found.flags | Flag.BLENDED.value * knots,
    )
