"""Sources that lie on others."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from xwave.detection import settings
from xwave.detection.catalogue.fluxes import Fluxes
from xwave.detection.flags import Flag
from xwave.detection.gaussians import CENTRE, FLUX, LOGS, RHO, axes_of, size_of
from xwave.detection.records import Sources


def _within(
    found: Sources, rows: np.ndarray, reach: np.ndarray, periods: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of one of `rows` and any source, itself included, within its `reach` in px."""
    # Batch elements lie out of each other's reach, along one more axis.
    apart = found.element * (reach.max(initial=0) + 1)
    places = np.column_stack([found.at[:, -len(periods) :], apart])
    tree = KDTree(places, boxsize=[*periods, 0], balanced_tree=False)
    near = tree.query_ball_point(places[rows], reach)
    others = np.fromiter(itertools.chain.from_iterable(near), int)
    return rows.repeat(np.fromiter(map(len, near), int)), others


def _knots(found: Sources, periods: Sequence[float]) -> np.ndarray:
    """The rows whose curve of growth is mostly the light of a host, which has a row of its own."""
    claims = found.total - found.shape[:, FLUX]
    claiming = claims > found.shape[:, FLUX]
    rows = np.flatnonzero(claiming)
    reach = found.extent[rows] * size_of(found.shape[rows], len(periods))
    own, other = _within(found, rows, reach, periods)
    hosts = claiming[other] & (found.peak[other] > found.peak[own])
    return np.isin(np.arange(len(claims)), own[hosts & (claims[other] > claims[own] / 2)])


def with_one_top_a_mound(found: Sources, reach: int, periods: Sequence[float]) -> Sources:
    """Of the sources on a mound, only the highest is too large, and it reaches over all of it."""
    large, top = found.flags & Flag.TOO_LARGE.value > 0, found.peak + found.background
    own, other = _within(found, np.flatnonzero(large), np.full(large.sum(), reach), periods)
    lower = np.isin(np.arange(len(top)), own[large[other] & (top[other] > top[own])])
    whole = reach / size_of(found.shape, len(periods))
    return found._replace(
        flags=found.flags & ~(Flag.TOO_LARGE.value * lower),
        extent=np.where(large & ~lower, np.maximum(found.extent, whole), found.extent),
    )


def _widths_away(shapes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    (z, y, x), rho = ((offsets - shapes[:, CENTRE]) / np.exp(shapes[:, LOGS])).T, shapes[:, RHO]
    return np.sqrt(z * z + (y * y - 2 * rho * x * y + x * x) / (1 - rho * rho))


def parents(found: Sources, fluxes: Fluxes, periods: Sequence[float]) -> np.ndarray:
    """The id of the larger and brighter source that each lies deepest in, or 0."""
    radius, large = fluxes.half_light_radius, found.flags & Flag.TOO_LARGE.value > 0
    rows = np.flatnonzero(radius > settings.HOST_OVER_GUEST * radius.min(initial=np.inf))
    longest = np.maximum(axes_of(found.shape[rows])[0], np.exp(found.shape[rows][:, LOGS[0]]))
    host, guest = _within(found, rows, found.extent[rows] * longest, periods)
    larger = radius[host] > settings.HOST_OVER_GUEST * radius[guest]
    larger = (larger & (fluxes.flux[host] > fluxes.flux[guest])) | (large[host] & ~large[guest])
    host, guest = host[larger], guest[larger]
    offsets = found.at[guest] - found.at[host] + found.shape[guest][:, CENTRE]
    for along, period in zip(offsets.T[-len(periods) :], periods):
        along -= period * np.round(along / period) if period else 0
    depth = _widths_away(found.shape[host], offsets) / found.extent[host]
    order = np.lexsort((found.id[host], depth))
    order = order[depth[order] < 1]
    guests, first = np.unique(guest[order], return_index=True)
    ids = np.zeros_like(found.id)
    ids[guests] = found.id[host[order[first]]]
    return ids


def with_light_counted_once(found: Sources, periods: Sequence[float]) -> Sources:
    """A knot keeps only what stands above its host. `periods` are 0 for axes that do not wrap."""
    knots = _knots(found, periods)
    return found._replace(
        total=np.where(knots, np.nan, found.total),
        winged=found.winged & ~knots,
        peak=found.peak - knots * found.pedestal,
        background=found.background + knots * found.pedestal,
        flags=np.where(
            knots, found.flags & ~Flag.TOO_LARGE.value | Flag.BLENDED.value, found.flags
        ),
    )
