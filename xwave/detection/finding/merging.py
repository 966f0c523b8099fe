"""One source, one seed: the seeds of each filter are weighed against those of the finer ones."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.finding.bank import Filter
from xwave.detection.gaussians import CENTRE, LOGS, blurred_at, size_of
from xwave.detection.pairs import lengths, pairs
from xwave.detection.records import Seeds, joined, only

_DOUBLE = 2  # px
_MIRRORED = 2 * settings.FELT  # sizes from an edge


def depth(bank: Sequence[Filter]) -> int:
    """How far from a seed other seeds matter to whether it is kept."""
    steps = (math.ceil(each.size * r) for each in bank[1:] for r in (settings.FELT, settings.UNDER))
    return _DOUBLE + sum(steps)


class _Links(NamedTuple):
    """Each new seed with each known one that it feels."""

    new: np.ndarray  # the number of the one
    known: np.ndarray  # and of the other
    light: np.ndarray  # what the known one adds to the new one's height
    under: np.ndarray  # whether it lies under it
    same: np.ndarray  # and at its very centre
    seeds: int  # the number of new ones

    def summed(self, values: np.ndarray) -> np.ndarray:
        """For each new seed."""
        return np.bincount(self.new, values, self.seeds)


def _links(new: Seeds, known: Seeds, own: Filter, ends: np.ndarray) -> _Links:
    j, i = pairs(new.at, known.at, settings.FELT * own.size)
    apart, theirs = new.at.take(j, 0) - known.at.take(i, 0), known.shape.take(i, 0)
    distance = lengths(apart + new.shape[:, CENTRE].take(j, 0) - theirs[:, CENTRE])
    under = lengths(apart) <= settings.UNDER * own.size
    stray = 2 * own.size / new.significance[j]  # how far noise may move the new one
    same = under & (distance < np.hypot(np.maximum(size_of(known.shape, own.ndim)[i], 1), stray))
    light = blurred_at(theirs, apart, own.variance, own.ndim)
    for axis, end in itertools.product(range(3 - own.ndim, 3), ends):  # their mirror images
        (near,) = np.nonzero(np.abs(new.at[:, axis] - end[axis])[j] < _MIRRORED * own.size)
        ours, others = new.at[j[near], axis] - end[axis], known.at[i[near], axis] - end[axis]
        variance = own.variance + np.exp(2 * theirs[near, LOGS[axis]])
        light[near] *= 1 + np.exp(-2 * ours * others / variance)
    return _Links(j, i, light, under, same, len(new.at))


def _matches(
    new: Seeds, known: Seeds, links: _Links, beyond: np.ndarray, bank: Sequence[Filter]
) -> np.ndarray:
    """The links of one source with itself under a filter that is nearer its size.

    Where the noise is correlated a fine filter shows a source best, but misjudges its shape.
    """
    j, i, norms = links.new, links.known, np.array([each.norm for each in bank])
    alone = links.same & (links.summed(links.under)[j] == 1)
    suits = beyond[j] / norms[new.filter[j]] > known.height[i] / norms[known.filter[i]]
    return alone & suits & (new.significance[j] > settings.MATCHING * known.significance[i])


def _credited(seeds: Seeds, which: np.ndarray, others: Seeds) -> Seeds:
    """With the significance of `others` at `which`, where that is the higher."""
    significance, best = seeds.significance.copy(), seeds.best.copy()
    higher = others.significance > significance[which]
    significance[which[higher]] = others.significance[higher]
    best[which[higher]] = others.best[higher]
    return seeds._replace(significance=significance, best=best)


def without_doubles(seeds: Seeds) -> Seeds:
    """Of one filter. On a ridge, two hints may climb to one peak, or nearly."""
    (on_ridge,) = np.nonzero(np.isfinite(seeds.ridge))
    j, i = pairs(seeds.at[on_ridge], seeds.at, _DOUBLE)
    j, kept = on_ridge[j], np.ones(len(seeds.at), bool)
    kept[j[(i < j) | np.isnan(seeds.ridge[i])]] = False
    return only(seeds, kept)


def _on_ground_of(seeds: Seeds, which: np.ndarray, others: Seeds, theirs: np.ndarray) -> Seeds:
    """With the curved skies and the ridges of `others`, where they have none of their own."""
    curved, ridge = seeds.curved.copy(), seeds.ridge.copy()
    curved[which[others.curved[theirs]]] = True
    lacking = np.isnan(ridge[which]) & np.isfinite(others.ridge[theirs])
    ridge[which[lacking]] = others.ridge[theirs[lacking]]
    return seeds._replace(curved=curved, ridge=ridge)


def merged(known: Seeds, new: Seeds, bank: Sequence[Filter], k: float, ends: np.ndarray) -> Seeds:
    """`new` are of one filter, coarser than all the `known`. The image is mirrored at its `ends`.

    A new seed that explains more of the image than the known ones under it replaces the one at its
    centre. Any other is kept only for what they leave unexplained.
    """
    if not len(new.at):
        return known
    own, bar = bank[new.filter[0]], k * new.local_level
    links = _links(new, known, own, ends)
    j, i = links.new, links.known
    beyond = new.height - links.summed(links.light * ~links.under)  # with those under it
    left = new.height - links.summed(links.light)  # and without
    rivals = np.sqrt(links.summed(links.under * known.significance[i] ** 2))
    matches = _matches(new, known, links, beyond, bank)

    wins = (beyond / new.level > rivals) | (links.summed(matches) > 0)
    wins &= (beyond > bar) & ((left > bar) | (links.summed(links.under) <= 1))
    stands = left > np.maximum(bar, settings.OWN_SOURCE * new.height)
    added = np.where(rivals > 0, wins | (stands & (links.summed(links.same) == 0)), stands)

    kept, envelope = np.ones(len(known.at), bool), known.envelope.copy()
    kept[i[links.same & (wins & added)[j]]] = False
    centred = np.flatnonzero(links.same & (stands & ~added)[j])
    centred = centred[np.argsort(-links.light[centred], kind="stable")]
    envelope[i[centred[np.unique(j[centred], return_index=True)[1]]]] = own.size  # of the brightest
    # Of two rings round one source, only one may follow the ridge or the glow that it lies on.
    alike = size_of(new.shape, own.ndim)[j] < settings.SKY_LIKE * size_of(known.shape, own.ndim)[i]
    twice = links.same & alike
    near = twice & (new.filter[j] - known.filter[i] <= settings.NEXT_FILTERS)
    known, new = (
        _on_ground_of(known, i[near], new, j[near]),
        _on_ground_of(new, j[twice], known, i[twice]),
    )
    new = _credited(new, j[matches], only(known, i[matches]))
    return joined([only(known._replace(envelope=envelope), kept), only(new, added)])
