"""The sky round a peak of a smoothed block: its slope, and the median of a ring of samples.

Unlike a wavelet's negative lobe, a median ignores a neighbour, be that a bright star or a hole. All
is relative to the peak, so where the block begins changes no bit.
"""

import math
from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.finding.bank import RING, SWAPS, Probe
from xwave.detection.samples import Point, Vector, point, value_at
from xwave.kernels.jit import jit, leaf

_TENTH_TO_TWO_FIFTHS = 1.03  # σ between those quantiles of a Gaussian


class Sky(NamedTuple):
    median: float
    sigma: float  # as its dark side shows it
    range: float


@leaf
def _along(plane: np.ndarray, at: Point, axis: int, step: int) -> float:
    z, y, x = at
    return value_at(plane, z + step * (axis == 0), y + step * (axis == 1), x + step * (axis == 2))


@leaf
def _slope(plane: np.ndarray, at: Point, axis: int, near: int, far: int, level: float) -> float:
    """As much as both sides and the way across agree on. So the rim of a plateau has none."""
    before, after = _along(plane, at, axis, -near), _along(plane, at, axis, near)
    low, high = np.inf, -np.inf
    for slope in (
        (before - _along(plane, at, axis, -far)) / (far - near),
        (after - before) / (2 * near),
        (_along(plane, at, axis, far) - after) / (far - near),
    ):
        if not np.isnan(slope):
            low, high = min(low, slope), max(high, slope)
    agreed = max(low, 0.0) + min(high, 0.0) if low <= high else 0.0
    return agreed if abs(agreed) * far > level else 0.0


@leaf
def tilt_at(plane: np.ndarray, at: Point, near: int, far: int, level: float) -> Vector:
    return (
        _slope(plane, at, 0, near, far, level),
        _slope(plane, at, 1, near, far, level),
        _slope(plane, at, 2, near, far, level),
    )


@leaf
def levelled(plane: np.ndarray, at: Point, tilt: Vector, z: int, y: int, x: int) -> float:
    """The sample at an offset from `at`, without the sky's slope."""
    return value_at(plane, at[0] + z, at[1] + y, at[2] + x) - (
        z * tilt[0] + y * tilt[1] + x * tilt[2]
    )


@leaf
def ring_sky(
    plane: np.ndarray, at: Point, tilt: Vector, ring: np.ndarray, ranked: np.ndarray
) -> Sky:
    """`ranked` is room for the ring's samples."""
    count = 0
    for i in range(RING):
        value = levelled(plane, at, tilt, ring[i, 0], ring[i, 1], ring[i, 2])
        ranked[i] = np.inf if np.isnan(value) else value
        count += not np.isnan(value)
    if count < settings.FEWEST_ON_RING:
        return Sky(np.nan, np.nan, np.nan)
    for i in range(len(SWAPS)):  # unlike a sort, it has no branches to mispredict
        first, second = SWAPS[i, 0], SWAPS[i, 1]
        a, b = ranked[first], ranked[second]
        ranked[first], ranked[second] = min(a, b), max(a, b)
    last = count - 1
    median = (ranked[last // 2] + ranked[count // 2]) / 2
    sigma = (ranked[2 * count // 5] - ranked[count // 10]) / _TENTH_TO_TWO_FIFTHS
    return Sky(median, sigma, ranked[last] - ranked[0])


class CurvedSky(NamedTuple):
    centre: float
    sigma: float  # of the ring about it
    is_ridge: bool  # or a slope. A dome may be the source's own light.


@leaf
def curved_sky(
    plane: np.ndarray, at: Point, ring: Sky, probe: Probe, means: np.ndarray
) -> CurvedSky:
    """A quadratic through the `means` of opposite samples of the ring, which have no odd terms."""
    half, top = RING // 2, np.float64(plane[at])
    for i in range(half):
        y, x = probe.ring[i, 1], probe.ring[i, 2]
        one, other = (
            value_at(plane, at[0], at[1] + y, at[2] + x),
            value_at(plane, at[0], at[1] - y, at[2] - x),
        )
        means[i] = (one + other) / 2 - top
    centre = yy = xy = xx = squares = 0.0
    for i in range(half):
        centre, yy = (
            centre + probe.quadratic[0, i] * means[i],
            yy + probe.quadratic[1, i] * means[i],
        )
        xy, xx = xy + probe.quadratic[2, i] * means[i], xx + probe.quadratic[3, i] * means[i]
    for i in range(half):
        fitted = centre + yy * probe.terms[i, 1] + xy * probe.terms[i, 2] + xx * probe.terms[i, 3]
        squares += (means[i] - fitted) ** 2
    sigma = math.sqrt(2 * squares / (half - 4))
    mean, apart = abs(xx + yy) / 2, math.hypot(xx - yy, xy) / 2
    along, across = abs(mean - apart), max(mean + apart, 2 * ring.sigma)
    return CurvedSky(top + centre, sigma, along < settings.RIDGE * across)


@jit
def contrasts(
    plane: np.ndarray, rms: np.ndarray, unit: float, places: np.ndarray, probe: Probe
) -> tuple[np.ndarray, np.ndarray]:
    """How far each of `places` lies above its sky, and that sky's range, in `unit` times `rms`."""
    heights, ranges, room = np.empty(len(places)), np.empty(len(places)), np.empty(RING)
    for i in range(len(places)):
        at = point(places, i)
        level = unit * rms[at]
        tilt = tilt_at(plane, at, probe.near, probe.far, level)
        sky = ring_sky(plane, at, tilt, probe.ring, room)
        heights[i], ranges[i] = (plane[at] - sky.median) / level, sky.range / level
    return heights, ranges


@leaf
def mostly_below(plane: np.ndarray, at: Point, tilt: Vector, ring: np.ndarray, bar: float) -> bool:
    """Whether the ring's median may be."""
    above = 0
    for i in range(len(ring)):
        above += levelled(plane, at, tilt, ring[i, 0], ring[i, 1], ring[i, 2]) > bar
        if 2 * above > len(ring):
            return False
    return True
