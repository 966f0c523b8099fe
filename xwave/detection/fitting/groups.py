"""Which seeds are fitted together."""

from collections.abc import Sequence

import numpy as np

from xwave.detection import settings
from xwave.detection.finding.bank import Filter
from xwave.detection.gaussians import blurred_at, size_of
from xwave.detection.pairs import pairs
from xwave.detection.records import Seeds


def _near(seeds: Seeds, bank: Sequence[Filter], reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Pairs, both ways round. They are sought by filter, so that small ones are not sought far."""
    count, links = max(len(seeds.at), 1), [np.empty(0, int)]
    for number in np.unique(seeds.filter):
        own, no_wider = (
            np.flatnonzero(seeds.filter == number),
            np.flatnonzero(seeds.filter <= number),
        )
        within = min(settings.NEIGHBOUR_REACH * bank[number].size, reach)
        a, b = pairs(seeds.at[own], seeds.at[no_wider], within)
        links += [own[a] * count + no_wider[b], no_wider[b] * count + own[a]]
    return np.divmod(np.unique(np.concatenate(links)), count)


def groups(
    seeds: Seeds, which: np.ndarray, bank: Sequence[Filter], reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each of `which` and the neighbours that matter most to it; and whether any touches it."""
    ndim, (i, j) = bank[0].ndim, _near(seeds, bank, reach)
    wanted = (i != j) & np.isin(i, which)
    i, j, sizes = i[wanted], j[wanted], size_of(seeds.shape, ndim)
    apart = seeds.at[i] - seeds.at[j]
    gap = np.linalg.norm(apart, axis=1) / (sizes[i] + sizes[j])
    blur = (2 * sizes[i]) ** 2  # which stands for the stamp
    light = blurred_at(seeds.shape[j], apart, blur, ndim)
    light /= blurred_at(seeds.shape[i], 0 * apart, blur, ndim)
    matters = (light > settings.NEIGHBOUR_LIGHT) & (gap < settings.NEAR)
    matters &= sizes[j] < settings.SKY_LIKE * sizes[i]
    order = np.flatnonzero(matters)[np.lexsort((-light[matters], i[matters]))]
    rank = np.arange(len(order)) - np.searchsorted(i[order], i[order])
    order, rank = order[rank < settings.NEIGHBOURS], rank[rank < settings.NEIGHBOURS]
    found = np.full((len(which), 1 + settings.NEIGHBOURS), -1)
    found[:, 0] = which
    found[np.searchsorted(which, i[order]), 1 + rank] = j[order]
    return found, np.isin(which, i[gap < settings.TOUCHING])
