"""A peak's summit: all that joins it above a level. It must be small, and have none higher."""

from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.finding import ridges
from xwave.detection.finding.bank import Probe, Smoothed
from xwave.detection.finding.sky import levelled
from xwave.detection.samples import Point, Vector, inside
from xwave.kernels.jit import leaf


class Summit(NamedTuple):
    """Room for the search round one peak, and its result. Offsets from the peak are (z, y, x)."""

    seen: np.ndarray  # by offset, flat: the last peak that came there
    queue: np.ndarray
    centre: np.ndarray
    variance: np.ndarray

    @classmethod
    def room_for(cls, probe: Probe) -> "Summit":
        size = (2 * max(probe.far, settings.GAP_REACH) + 1) ** probe.ndim
        return cls(np.zeros(size, np.int32), np.empty((size, 3), np.int64), *np.empty((2, 3)))


class Ground(NamedTuple):
    """What a peak stands on: a slope; or a ridge, with the step `along` that."""

    tilt: Vector
    along: Point


@leaf
def _above(plane: np.ndarray, at: Point, ground: Ground, z: int, y: int, x: int) -> float:
    """The sample at an offset from `at`, without the ground."""
    if ground.along == ridges.NOWHERE:
        return levelled(plane, at, ground.tilt, z, y, x)
    return plane[at[0], at[1] + y, at[2] + x] - ridges.height_at(plane, at, ground.along, y, x)


class _Sums(NamedTuple):
    """Of a weight, and of that times each offset and each offset's square."""

    weight: float
    first: Vector
    second: Vector


@leaf
def _added(sums: _Sums, weight: float, z: int, y: int, x: int) -> _Sums:
    (sz, sy, sx), (zz, yy, xx) = sums.first, sums.second
    first = sz + weight * z, sy + weight * y, sx + weight * x
    second = zz + weight * z * z, yy + weight * y * y, xx + weight * x * x
    return _Sums(sums.weight + weight, first, second)


@leaf
def has_own_summit(
    view: Smoothed, at: Point, ground: Ground, dip: float, probe: Probe, summit: Summit
) -> bool:
    """Whether all that joins `at` within `dip` of it is lower, and ends within the ring.

    Gaps join, so that a masked core has one summit. `summit` gets its centre and variance.
    """
    plane, steps, seen, queue = view.plane, probe.steps, summit.seen, summit.queue
    top, reach = _above(plane, at, ground, 0, 0, 0), max(probe.far, settings.GAP_REACH)
    side, own = 2 * reach + 1, len(seen) // 2
    seen[own] += 1
    turn, count, done, closed, extent = seen[own], 1, 0, True, 0
    queue[0, 0] = queue[0, 1] = queue[0, 2] = 0
    data = gaps = _Sums(0.0, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
    while done < count:
        z0, y0, x0 = queue[done, 0], queue[done, 1], queue[done, 2]
        done += 1
        # Further out, the faces lead to the same samples sooner.
        for i in range(len(steps) if done < settings.NARROW_SUMMIT else 2 * probe.ndim):
            z, y, x = z0 + steps[i, 0], y0 + steps[i, 1], x0 + steps[i, 2]
            index, place = own + (z * side + y) * side + x, (at[0] + z, at[1] + y, at[2] + x)
            if seen[index] == turn:
                continue
            seen[index] = turn
            if not inside(plane, *place):
                continue
            value = _above(plane, at, ground, z, y, x)
            gap = np.isnan(view.image[place])
            if not (gap or value > top - dip):
                continue
            higher = value > top or (value == top and place < at)
            if higher and not np.isnan(view.bridged[place]):
                return False
            distance = max(abs(z), abs(y), abs(x))
            if distance >= reach:
                closed = False
                continue
            queue[count, 0], queue[count, 1], queue[count, 2] = z, y, x
            count += 1
            if gap:
                gaps = _added(gaps, 1.0, z, y, x)
            else:
                data = _added(data, 1 + (value - top) / dip, z, y, x)
                extent = max(extent, distance)
    in_gap = np.isnan(view.image[at])
    weight = data.weight + closed * gaps.weight + (closed or not in_gap)
    for axis in range(3):
        centre = (data.first[axis] + closed * gaps.first[axis]) / weight
        square = (data.second[axis] + closed * gaps.second[axis]) / weight
        summit.centre[axis], summit.variance[axis] = centre, square - centre**2
    return weight > 0 and (in_gap or gaps.weight > 0 or extent < probe.far - 1)
