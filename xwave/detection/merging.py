"""One source, one seed: the seeds of each filter are weighed against those of the finer ones."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xwave.detection import constants, seeds
from xwave.detection.bank import Filter
from xwave.detection.gaussians import CENTRE, blurred_at, size_of

# In σ of the smoothed source: what lies under a seed, and what may add to its height.
_UNDER, _FELT = 2.0, 3.5


class Seeds(NamedTuple):
    at: np.ndarray  # (z, y, x) in the block
    shape: np.ndarray  # a first guess at the Gaussian, centred relative to `at`
    height: np.ndarray  # above the sky, under its filter
    level: np.ndarray  # the noise of that
    sky: np.ndarray
    filter: np.ndarray  # its place in the bank

    @classmethod
    def of(cls, rows: np.ndarray, number: int) -> "Seeds":
        columns = (rows[:, i] for i in (seeds.HEIGHT, seeds.LEVEL, seeds.SKY))
        at = rows[:, :3].astype(np.int64)
        return cls(at, rows[:, 3 : seeds.HEIGHT], *columns, np.full(len(rows), number))

    def only(self, chosen: np.ndarray) -> "Seeds":
        return Seeds(*(each[chosen] for each in self))

    @property
    def significance(self) -> np.ndarray:
        return self.height / self.level


def pairs(first: np.ndarray, second: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the points within `reach` of each other, in order."""
    trees = (KDTree(each, balanced_tree=False, compact_nodes=False) for each in (first, second))
    found = next(trees).sparse_distance_matrix(next(trees), reach, output_type="ndarray")
    return np.divmod(np.sort(found["i"] * len(second) + found["j"]), max(len(second), 1))


def depth(bank: list[Filter]) -> int:
    """How far from a seed the image matters to whether it is kept."""
    total = 0
    for each in bank:
        added = max(each.depth, total + math.ceil(_FELT * each.size) if total else 0)
        total = added + math.ceil(_UNDER * each.size)
    return total


def merged(known: Seeds, new: Seeds, bank: list[Filter], k: np.ndarray) -> Seeds:
    """`new` are of one filter, coarser than all the `known`. `k` has a threshold for each filter.

    A new seed that explains more of the image than the known ones under it replaces them, but for
    those that still stand out on it. Any other is kept only for what they leave unexplained.
    """
    if not len(new.at):
        return known
    limits, own = constants.FITTED, bank[new.filter[0]]
    j, i = pairs(new.at, known.at, _FELT * own.size)
    apart, theirs = new.at[j] - known.at[i], known.shape[i]

    def for_each_new(values: np.ndarray) -> np.ndarray:
        return np.bincount(j, values, len(new.at))

    distance = np.linalg.norm(apart + new.shape[j][:, CENTRE] - theirs[:, CENTRE], axis=1)
    under = np.linalg.norm(apart, axis=1) <= _UNDER * own.size
    same = under & (distance < np.maximum(size_of(theirs, own.ndim), 1))
    shares = blurred_at(theirs, apart, own.variance, own.ndim)
    beyond, left = (new.height - for_each_new(each) for each in (shares * ~under, shares))
    rivals = np.sqrt(for_each_new(under * known.significance[i] ** 2))
    wins = beyond / new.level > np.maximum(rivals, k[new.filter])
    wins &= (left > 0) | (for_each_new(under) <= 1)
    stands = left > np.maximum(k[new.filter] * new.level, limits.own_source * new.height)
    added = np.where(rivals > 0, wins | (stands & (for_each_new(same) == 0)), stands)

    blur = np.array([each.variance for each in bank])[known.filter[i]]
    ring = np.array([np.mean(each.probe.ring**2) * 3 / own.ndim for each in bank])[known.filter[i]]
    peak, sky = (blurred_at(new.shape[j], -apart, v, own.ndim) for v in (blur, blur + ring))
    faded = known.height[i] - (peak - sky) < limits.kept * k[known.filter[i]] * known.level[i]
    kept = np.ones(len(known.at), bool)
    kept[i[under & (wins & added)[j] & (same | faded)]] = False
    return Seeds(*map(np.concatenate, zip(known.only(kept), new.only(added))))
