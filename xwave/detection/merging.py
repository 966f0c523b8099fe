"""One source, one seed: the seeds of each filter are weighed against those of the finer ones."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from xwave.detection import constants, seeds
from xwave.detection.bank import Filter
from xwave.detection.shapes import CENTRE, LOGS, blurred_at, size_of
from xwave.kernels.jit import jit

# In σ of the smoothed source: what lies under a seed, and what may add to its height.
_UNDER, _FELT = 2.0, 3.5


class Seeds(NamedTuple):
    at: np.ndarray  # (z, y, x) in the block
    shape: np.ndarray  # a first guess at the Gaussian, centred relative to `at`
    height: np.ndarray  # above the sky, under its filter
    level: np.ndarray  # the noise of that
    doubt: np.ndarray  # the same, raised where the sky round it is restless
    sky: np.ndarray
    filter: np.ndarray  # its place in the bank
    significance: np.ndarray  # under the filter that showed it best
    best: np.ndarray  # the place of that
    halo: np.ndarray  # the size of the widest filter that showed more than its Gaussian, or 0

    @classmethod
    def of(cls, rows: np.ndarray, number: int) -> "Seeds":
        height, level, doubt, sky = rows[:, seeds.HEIGHT :].T
        at, shape = rows[:, :3].astype(np.int64), rows[:, 3 : seeds.HEIGHT]
        own = np.full(len(rows), number)
        return cls(at, shape, height, level, doubt, sky, own, height / level, own, 0 * height)

    def only(self, chosen: np.ndarray) -> "Seeds":
        return Seeds(*(each[chosen] for each in self))

    def credited(self, which: np.ndarray, others: "Seeds") -> "Seeds":
        """With the significance of `others` at `which`, where that is the higher."""
        significance, best = self.significance.copy(), self.best.copy()
        higher = others.significance > significance[which]
        significance[which[higher]] = others.significance[higher]
        best[which[higher]] = others.best[higher]
        return self._replace(significance=significance, best=best)

    def within(self, box: np.ndarray, margin: int = 0) -> np.ndarray:
        return ((box[0] - margin <= self.at) & (self.at < box[1] + margin)).all(axis=1)


@jit
def _close(first: np.ndarray, second: np.ndarray, bands: np.ndarray, reach: float) -> np.ndarray:
    """Flat indices of the close pairs. Each of `first` is tried with its band of `second`."""
    found = [0]
    for j in range(len(first)):
        z, y, x = first[j, 0], first[j, 1], first[j, 2]
        for i in range(bands[0, j], bands[1, j]):
            dz, dy, dx = second[i, 0] - z, second[i, 1] - y, second[i, 2] - x
            if dz * dz + dy * dy + dx * dx <= reach**2:
                found.append(j * len(second) + second[i, 3])
    return np.array(found)[1:]


def pairs(first: np.ndarray, second: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the places within `reach` of each other, in order."""
    order = np.argsort(second[:, 1], kind="stable")
    bands = np.searchsorted(
        second[order, 1], first[:, 1] + np.array([[-int(reach)], [int(reach) + 1]])
    )
    found = _close(np.ascontiguousarray(first), np.c_[second[order], order], bands, float(reach))
    return np.divmod(np.sort(found), max(len(second), 1))


def depth(bank: list[Filter]) -> int:
    """How far from a seed the image matters to whether it is kept."""
    total = 0
    for each in bank:
        added = max(each.depth, total + math.ceil(_FELT * each.size) if total else 0)
        total = added + math.ceil(_UNDER * each.size)
    return total


def merged(
    known: Seeds, new: Seeds, bank: list[Filter], k: np.ndarray, size: tuple[int, ...]
) -> Seeds:
    """`new` are of one filter, coarser than all the `known`. `k` has a threshold for each filter.

    A new seed that explains more of the image than the known ones under it replaces the one at
    its centre. Any other is kept only for what they leave unexplained.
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
    stray = 2 * own.size / new.significance[j]  # how far noise may move the new one
    same = under & (distance < np.hypot(np.maximum(size_of(theirs, own.ndim), 1), stray))
    shares = blurred_at(theirs, apart, own.variance, own.ndim)
    for axis, end in itertools.product(range(3 - own.ndim, 3), (0, 1)):  # their mirror images
        ours, others = (each[:, axis] - end * (size[axis] - 1) for each in (new.at[j], known.at[i]))
        shares *= 1 + np.exp(
            -2 * ours * others / (own.variance + np.exp(2 * theirs[:, LOGS[axis]]))
        )
    beyond, left = (new.height - for_each_new(each) for each in (shares * ~under, shares))
    rivals = np.sqrt(for_each_new(under * known.significance[i] ** 2))
    # Where the noise is correlated a fine filter shows a source best, but misjudges its shape.
    norms = np.array([each.norm for each in bank])[known.filter[i]]
    matches = same & (for_each_new(under)[j] == 1)
    matches &= beyond[j] / own.norm > known.height[i] / norms
    matches &= new.significance[j] > limits.matching * known.significance[i]
    wins = (beyond / new.level > rivals) | (for_each_new(matches) > 0)
    bar = k[new.filter] * new.doubt
    wins &= (beyond > bar) & ((left > bar) | (for_each_new(under) <= 1))
    stands = left > np.maximum(bar, limits.own_source * new.height)
    added = np.where(rivals > 0, wins | (stands & (for_each_new(same) == 0)), stands)

    kept = np.ones(len(known.at), bool)
    kept[i[(wins & added)[j] & same]] = False
    halo = known.halo.copy()
    halo[i[same & (stands & ~added)[j]]] = own.size
    known = known._replace(halo=halo)
    new = new.credited(j[matches], known.only(i[matches]))
    return Seeds(*map(np.concatenate, zip(known.only(kept), new.only(added))))
