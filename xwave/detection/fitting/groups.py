"""Which seeds are fitted together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.finding.bank import Filter
from xwave.detection.gaussians import blurred_at, peaks_of, size_of
from xwave.detection.pairs import pairs
from xwave.detection.records import Seeds


class Groups(NamedTuple):
    """By source. Seeds go by their numbers, and −1 fills a row up."""

    members: np.ndarray  # itself, and the neighbours that matter most to it
    hosts: np.ndarray  # much wider seeds that it lies on: their light is its sky
    curved: np.ndarray  # whether that sky needs a quadratic
    touching: np.ndarray


def _strongest(
    which: np.ndarray, i: np.ndarray, j: np.ndarray, light: np.ndarray, most: int
) -> np.ndarray:
    """For each of `which`, those j that are paired with it as i and have the most light."""
    order = np.lexsort((-light, i))
    rank = np.arange(len(order)) - np.searchsorted(i[order], i[order])
    order, found = order[rank < most], np.full((len(which), most), -1)
    found[np.searchsorted(which, i[order]), rank[rank < most]] = j[order]
    return found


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


def groups(seeds: Seeds, which: np.ndarray, bank: Sequence[Filter], reach: int) -> Groups:
    ndim, (i, j) = bank[0].ndim, _near(seeds, bank, reach)
    wanted = (i != j) & np.isin(i, which)
    i, j, sizes = i[wanted], j[wanted], size_of(seeds.shape, ndim)
    apart = seeds.at[i] - seeds.at[j]
    gap = np.linalg.norm(apart, axis=1) / (sizes[i] + sizes[j])
    blur = (2 * sizes[i]) ** 2  # which stands for the stamp
    light = blurred_at(seeds.shape[j], apart, blur, ndim)
    light /= blurred_at(seeds.shape[i], 0 * apart, blur, ndim)
    wide = sizes[j] >= settings.SKY_LIKE * sizes[i]
    near = (light > settings.NEIGHBOUR_LIGHT) & (gap < settings.NEAR) & ~wide
    neighbours = _strongest(which, i[near], j[near], light[near], settings.NEIGHBOURS)
    touching = np.isin(which, i[gap < settings.TOUCHING])

    i, j, apart = i[wide], j[wide], apart[wide]
    light = blurred_at(seeds.shape[j], apart, 0, ndim) / peaks_of(seeds.shape[i], ndim)
    # Its guess may hold the source's own light. A sky that curves anyway does better than that.
    under = light > np.where(seeds.curved[i], settings.NEIGHBOUR_LIGHT, settings.HOST_LIGHT)
    hosts = _strongest(which, i[under], j[under], light[under], settings.HOSTS)
    # A source that the wider filters saw as well may be a ridge itself, as an edge-on galaxy is.
    on_ridge = seeds.curved[which] & (seeds.envelope[which] == 0)
    return Groups(np.c_[which, neighbours], hosts, on_ridge | (hosts[:, 0] >= 0), touching)
