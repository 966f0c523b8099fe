"""Peaks of a smoothed block (z, y, x) that stand above the sky round them.

The sky is the median of a ring of samples. Unlike a wavelet's negative lobe it ignores a neighbour,
whether that is a bright star or a hole. All is relative to the peak, so where the block begins
changes no bit.
"""

import math
from typing import NamedTuple

import numpy as np

from xwave.detection.bank import GAP_REACH, LINES, RING, SWAPS, Probe
from xwave.detection.constants import Constants
from xwave.kernels.jit import jit, leaf

Point = tuple[int, int, int]
Vector = tuple[float, float, float]

# A row of the result: the seed's place (3), its Gaussian (8, see `shapes`), and these.
HEIGHT, LEVEL, DOUBT, SKY, WIDTH = range(11, 16)
_LEAST_SAMPLES = 8
_NONE: tuple[float, ...] = (0.0,) * 7
_NARROW = 12  # samples: a summit of so few may hang together by their corners


@leaf
def _inside(plane: np.ndarray, z: int, y: int, x: int) -> bool:
    return 0 <= z < plane.shape[0] and 0 <= y < plane.shape[1] and 0 <= x < plane.shape[2]


@leaf
def _at(plane: np.ndarray, z: int, y: int, x: int) -> float:
    return np.float64(plane[z, y, x]) if _inside(plane, z, y, x) else np.nan


@leaf
def _along(plane: np.ndarray, at: Point, axis: int, step: int) -> float:
    z, y, x = at
    return _at(plane, z + step * (axis == 0), y + step * (axis == 1), x + step * (axis == 2))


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
def _tilt(plane: np.ndarray, at: Point, near: int, far: int, level: float) -> Vector:
    return (
        _slope(plane, at, 0, near, far, level),
        _slope(plane, at, 1, near, far, level),
        _slope(plane, at, 2, near, far, level),
    )


@leaf
def _levelled(plane: np.ndarray, at: Point, tilt: Vector, z: int, y: int, x: int) -> float:
    """The sample at an offset from `at`, without the sky's slope."""
    return _at(plane, at[0] + z, at[1] + y, at[2] + x) - (z * tilt[0] + y * tilt[1] + x * tilt[2])


@leaf
def _sky(
    plane: np.ndarray, at: Point, tilt: Vector, ring: np.ndarray, ranked: np.ndarray
) -> tuple[float, float, float]:
    """The ring's median, its σ as the dark side shows it, and its range."""
    count = 0
    for i in range(RING):
        value = _levelled(plane, at, tilt, ring[i, 0], ring[i, 1], ring[i, 2])
        ranked[i] = np.inf if np.isnan(value) else value
        count += not np.isnan(value)
    if count < _LEAST_SAMPLES:
        return np.nan, np.nan, np.nan
    for i in range(len(SWAPS)):  # unlike a sort, it has no branches to mispredict
        first, second = SWAPS[i, 0], SWAPS[i, 1]
        a, b = ranked[first], ranked[second]
        ranked[first], ranked[second] = min(a, b), max(a, b)
    last = count - 1
    median = (ranked[last // 2] + ranked[count // 2]) / 2
    return median, (ranked[2 * count // 5] - ranked[count // 10]) / 1.03, ranked[last] - ranked[0]


@jit
def contrasts(
    plane: np.ndarray, rms: np.ndarray, unit: float, places: np.ndarray, probe: Probe
) -> np.ndarray:
    """How far each of `places` lies above its sky, and that sky's range, in `unit` times `rms`."""
    out, room = np.empty((2, len(places))), np.empty(RING)
    for i in range(len(places)):
        at = places[i, 0], places[i, 1], places[i, 2]
        level = unit * rms[at]
        tilt = _tilt(plane, at, probe.near, probe.far, level)
        sky, _, unrest = _sky(plane, at, tilt, probe.ring, room)
        out[0, i], out[1, i] = (plane[at] - sky) / level, unrest / level
    return out


@leaf
def _on_ridge(plane: np.ndarray, at: Point, tilt: Vector, rays: np.ndarray, bar: float) -> bool:
    """Whether some line through `at` stays above `bar`: a spike, a bad column or an edge."""
    for i in range(len(rays)):
        count = 0
        for j in range(rays.shape[1]):
            value = _levelled(plane, at, tilt, rays[i, j, 0], rays[i, j, 1], rays[i, j, 2])
            if value <= bar:
                break
            count += not np.isnan(value)
        else:
            if count > 2:
                return True
    return False


@leaf
def _drop(plane: np.ndarray, at: Point, probe: Probe) -> float:
    """The least by which the plane falls close by, in any direction. On a flank it is little."""
    least, step = np.inf, 1.5 * math.sqrt(2 * probe.variance)
    for down, across in ((0.0, 1.0), (1.0, 0.0), (0.7, 0.7), (0.7, -0.7)):
        y, x = round(step * down), round(step * across)
        sides = _at(plane, at[0], at[1] + y, at[2] + x) + _at(plane, at[0], at[1] - y, at[2] - x)
        if not np.isnan(sides):
            least = min(least, plane[at] - sides / 2)
    return least


@leaf
def _added(sums: tuple[float, ...], weight: float, z: int, y: int, x: int) -> tuple[float, ...]:
    """The sums of the weight, and of that times each offset and each offset's square."""
    return (
        sums[0] + weight,
        sums[1] + weight * z, sums[2] + weight * y, sums[3] + weight * x,
        sums[4] + weight * z * z, sums[5] + weight * y * y, sums[6] + weight * x * x,
    )  # fmt: skip


class _Flood(NamedTuple):
    """Room for the search round one peak. Offsets from it are (z, y, x)."""

    seen: np.ndarray  # by offset, flat: the last peak that came there
    queue: np.ndarray
    moments: np.ndarray  # the centre, and the variances


@jit
def _flood(probe: Probe) -> _Flood:
    size = (2 * max(probe.far, GAP_REACH) + 1) ** probe.ndim
    seen, queue = np.zeros(size, np.int32), np.empty((size, 3), np.int64)
    return _Flood(seen, queue, np.empty((2, 3)))


@leaf
def _summit(
    plane: np.ndarray,
    image: np.ndarray,
    whole: np.ndarray,
    at: Point,
    tilt: Vector,
    dip: float,
    probe: Probe,
    flood: _Flood,
) -> bool:
    """Whether all that joins `at` within `dip` of it is lower, and ends within the ring.

    Gaps join, so that a masked core has one summit. The flood gets its moments.
    """
    steps, (seen, queue, moments) = probe.steps, flood
    top, middle = np.float64(plane[at]), max(probe.far, GAP_REACH)
    side, own = 2 * middle + 1, len(seen) // 2
    seen[own] += 1
    turn, count, done, closed, gaps, extent = seen[own], 1, 0, True, False, 0
    queue[0, 0] = queue[0, 1] = queue[0, 2] = 0
    total, area = _NONE, _NONE  # the sums over the data, and over the gaps
    while done < count:
        z0, y0, x0 = queue[done, 0], queue[done, 1], queue[done, 2]
        done += 1
        # Further out, the faces lead to the same samples sooner.
        for i in range(len(steps) if done < _NARROW else 2 * probe.ndim):
            z, y, x = z0 + steps[i, 0], y0 + steps[i, 1], x0 + steps[i, 2]
            index = own + (z * side + y) * side + x
            if seen[index] == turn:
                continue
            seen[index] = turn
            place = at[0] + z, at[1] + y, at[2] + x
            if not _inside(plane, *place):
                continue
            value = plane[place] - (z * tilt[0] + y * tilt[1] + x * tilt[2])
            gap = np.isnan(image[place])
            if not (gap or value > top - dip):
                continue
            if (value > top or (value == top and place < at)) and not np.isnan(whole[place]):
                return False
            distance = max(abs(z), abs(y), abs(x))
            if distance >= middle:
                closed = False
                continue
            queue[count, 0], queue[count, 1], queue[count, 2] = z, y, x
            count += 1
            if gap:
                area, gaps = _added(area, 1.0, z, y, x), True
            else:
                total = _added(total, 1 + (value - top) / dip, z, y, x)
                extent = max(extent, distance)
    gaps |= np.isnan(image[at])
    weight = total[0] + closed * area[0] + (closed or not np.isnan(image[at]))
    for axis in range(3):
        centre = (total[1 + axis] + closed * area[1 + axis]) / weight
        square = (total[4 + axis] + closed * area[4 + axis]) / weight
        moments[0, axis], moments[1, axis] = centre, square - centre**2
    return weight > 0 and (gaps or extent < probe.far - 1)


@leaf
def _log_share(
    plane: np.ndarray, at: Point, tilt: Vector, z: int, y: int, x: int, row: np.ndarray
) -> float:
    share = (_levelled(plane, at, tilt, z, y, x) - row[SKY]) / row[HEIGHT]
    return np.nan if np.isnan(share) else math.log(max(share, 0.02))


@jit
def _guess(
    plane: np.ndarray,
    at: Point,
    tilt: Vector,
    probe: Probe,
    least: np.ndarray,
    noise: float,
    row: np.ndarray,
) -> None:
    """The Gaussian whose logarithm curves as the peak's does; if faint, the filter's own."""
    blur, step = probe.variance, max(round(math.sqrt(2 * probe.variance)), 1)
    trust = 1 / (1 + (10 * noise / row[HEIGHT]) ** 2)
    centre, flux = _log_share(plane, at, tilt, 0, 0, 0, row), row[HEIGHT]
    twist = 0.0
    for y, x in ((step, step), (step, -step), (-step, step), (-step, -step)):
        twist += np.sign(y * x) * _log_share(plane, at, tilt, 0, y, x, row) / (4 * step**2)
    # By axis: the curvature and the slope, and then the smoothed source's variance.
    shape = np.zeros((3, 3))
    for axis in range(3 - probe.ndim, 3):
        z, y, x = step * (axis == 0), step * (axis == 1), step * (axis == 2)
        before = _log_share(plane, at, tilt, -z, -y, -x, row)
        after = _log_share(plane, at, tilt, z, y, x, row)
        before, after = (
            (after if np.isnan(before) else before),
            (before if np.isnan(after) else after),
        )
        curvature = (2 * centre - before - after) / step**2
        known = not np.isnan(curvature)
        shape[0, axis] = min(max(curvature, 0.1 / blur), 0.85 / blur) if known else 0.5 / blur
        shape[1, axis] = (after - before) / (2 * step) if known else 0.0
    rho = twist / math.sqrt(shape[0, 1] * shape[0, 2])
    rho = 0.0 if np.isnan(rho) else trust * min(max(rho, -0.8), 0.8)
    for axis in range(3 - probe.ndim, 3):
        offset = min(max(shape[1, axis] / shape[0, axis], -0.5 * step), 0.5 * step)
        variance = 1 / shape[0, axis] / (1 - rho * rho * (axis > 0))
        shape[2, axis] = variance = max(variance**trust * (2 * blur) ** (1 - trust), least[axis])
        flux *= math.sqrt(2 * math.pi * variance) * math.exp(offset**2 / variance / 2)
        row[3 + (6, 1, 2)[axis]] = offset
        row[3 + (7, 3, 4)[axis]] = math.log(max(variance - blur, 0.2)) / 2
    row[3] = flux * math.sqrt(1 - rho * rho)
    rho *= math.sqrt(shape[2, 1] * shape[2, 2]) / math.exp(row[3 + 3] + row[3 + 4])
    row[3 + 5] = min(max(rho, -0.85), 0.85)


@leaf
def _level(
    rms: np.ndarray,
    cover: np.ndarray,
    at: Point,
    tilt: Vector,
    probe: Probe,
    counted: bool,
    room: np.ndarray,
) -> float:
    """A pixel's noise, raised by as much as edges and gaps leave the filter fewer samples."""
    sigma, variance = np.float64(rms[at]), 1 / cover[at]
    if rms.strides[1] or rms.strides[2]:
        # A map may follow the photons of the source itself; that of counts, only a little.
        around = _sky(rms, at, (0.0, 0.0, 0.0), probe.ring, room)[0]
        if around > 0 and not (counted and sigma > 1.15 * around):
            sigma = max(0.8 * sigma, around)
    for axis in range(3 - probe.ndim, 3):
        for distance in (at[axis], rms.shape[axis] - 1 - at[axis]):
            if distance < probe.near:
                variance *= 1 + math.exp(-(distance**2) / probe.variance)
                variance *= 2 if tilt[axis] else 1  # the sky is extrapolated from one side
    return sigma * math.sqrt(variance)


@leaf
def _skew(height: float, level: float, lump: float) -> float:
    """By how much counts overrate a peak: its Gaussian significance over the likelihood ratio's."""
    x = height * lump / level**2  # the excess over the expected counts
    return x / math.sqrt(2 * ((1 + x) * math.log1p(x) - x)) if x > 1e-4 else 1.0


@leaf
def _vote(image: np.ndarray, z: int, y: int, x: int, sigma: float) -> int:
    """1 if four pixels there differ more than they mostly do in white noise; else −1."""
    twist = _at(image, z, y, x) + _at(image, z, y + 1, x + 1)
    twist = abs(twist - _at(image, z, y + 1, x) - _at(image, z, y, x + 1)) / 2
    return int(twist > 0.6745 * sigma) - int(twist <= 0.6745 * sigma)  # 0 in a gap


@leaf
def _in_noisy_strip(image: np.ndarray, at: Point, sky: float, sigma: float, grain: float) -> bool:
    """Whether some line through `at` is noisier than `sigma`, as a rim too thin for the map is.

    A line of stars is rough too, but only noise also falls below the sky.
    """
    z, votes = at[0], 0
    for y in range(at[1] - 2, at[1] + 2):
        for x in range(at[2] - 2, at[2] + 2):
            votes += _vote(image, z, y, x, grain * sigma)
    if votes < -12:  # which spares most sources the rest
        return False
    for line in LINES:
        votes, dark = 0, 0
        for i in range(len(line)):
            dark += _at(image, z, at[1] + line[i, 0], at[2] + line[i, 1]) < sky - sigma
        for i in range(len(line) * (dark > 2)):
            y, x = at[1] + line[i, 0], at[2] + line[i, 1]
            votes += _vote(image, z, y, x, grain * sigma)
            votes += _vote(image, z, y - 1, x - 1, grain * sigma)
        if votes > 0:
            return True
    return False


@leaf
def _folded(index: int, size: int) -> int:
    return max(min(abs(index), 2 * size - 2 - abs(index)), 0)


@jit
def _hints(plane: np.ndarray, rms: np.ndarray, factor: float, near: int) -> list[Point]:
    """The few samples worth a look: above two others in line, and a peak on their slope."""
    found, (depth, height, width), real = [(0, 0, 0)], plane.shape, plane.dtype.type
    padded, bar = np.empty(width + 2 * near, plane.dtype), np.empty(width, plane.dtype)
    left, before, after, right = padded, padded[near - 1 :], padded[near + 1 :], padded[2 * near :]
    marks, per_step, zero = np.zeros(width + -width % 8, np.uint8), real(0.5 / near), real(0)
    eights = marks.view(np.uint64)
    for z, y in np.ndindex(depth, height):
        line, inner = plane[z, y], padded[near:]
        up, down = plane[z, _folded(y - near, height)], plane[z, _folded(y + near, height)]
        above, below = plane[z, _folded(y - 1, height)], plane[z, _folded(y + 1, height)]
        for x in range(width):
            inner[x] = line[x]
        for x in range(near):
            padded[x] = line[_folded(x - near, width)]
            inner[width + x] = line[_folded(width + x, width)]
        if y == 0 or rms.strides[1]:
            for x in range(width):
                bar[x] = 2 * factor * rms[z, y, x]
        for x in range(width):  # without branches, so that it vectorises
            value, across, along = line[x], down[x] - up[x], right[x] - left[x]
            across, along = across * per_step, along * per_step
            high = (value + value - (left[x] + right[x]) > bar[x]) | (
                value + value - (up[x] + down[x]) > bar[x]
            )
            marks[x] = high & ~(
                (after[x] - value > (along if along > 0 else zero))
                | (before[x] - value > (-along if along < 0 else zero))
                | (below[x] - value > (across if across > 0 else zero))
                | (above[x] - value > (-across if across < 0 else zero))
            )
        for i in range(len(eights)):
            for x in range(8 * i, 8 * i + 8 * (eights[i] > 0)):
                if marks[x]:
                    found.append((z, y, x))
    return found[1:]


@leaf
def _mostly_below(plane: np.ndarray, at: Point, tilt: Vector, ring: np.ndarray, bar: float) -> bool:
    """Whether the ring's median may be. Most hints fail this, which is quicker than sorting."""
    above = 0
    for i in range(len(ring)):
        above += _levelled(plane, at, tilt, ring[i, 0], ring[i, 1], ring[i, 2]) > bar
        if 2 * above > len(ring):
            return False
    return True


@jit
def find(
    raw: np.ndarray,
    image: np.ndarray,
    whole: np.ndarray,
    plane: np.ndarray,
    cover: np.ndarray,
    rms: np.ndarray,
    step: np.ndarray,
    unit: float,
    modelled: float,
    grain: float,
    k: float,
    probe: Probe,
    trusted: bool,
    rounding: float,
    limits: Constants,
) -> np.ndarray:
    """A row for each seed. The plane's noise is `unit` times `rms`.

    Unless that is `trusted`, a sky that varies more raises it. Without the clutter, `unit` would
    be `modelled`; for `grain`, see `clutter.Colours`. The `raw` image still has its hot pixels.
    `whole` is what was smoothed: the image with its masked cores filled.
    """
    hints = _hints(plane, rms, limits.hint * k * unit, probe.near)
    rows, count = np.zeros((len(hints), WIDTH)), 0
    stray = max(math.sqrt(2 * probe.variance), GAP_REACH)
    room, flood = np.empty(RING), _flood(probe)
    moments = flood.moments
    for at in hints:
        top = np.float64(plane[at])
        floor = rounding * abs(top)  # is no source, even where there is no noise
        own = max(unit * rms[at], floor)
        tilt = _tilt(plane, at, probe.near, probe.far, own)
        if not _mostly_below(plane, at, tilt, probe.ring, top - 0.8 * k * own):
            continue
        sky, spread, _ = _sky(plane, at, tilt, probe.ring, room)
        level, lump = (
            max(unit * _level(rms, cover, at, tilt, probe, step[at] > 0, room), floor),
            probe.lump * step[at],
        )
        if lump:  # the median of a few counts lies below their mean
            sky += min(own * own / lump, lump / 6)
        height = top - sky
        level *= _skew(height, level, lump / cover[at])
        doubt = level if trusted else max(level, spread / limits.restless)
        if not height > k * doubt:
            continue
        sloping = tilt != (0.0, 0.0, 0.0)
        if sloping and _drop(plane, at, probe) < limits.pointed * height - level:
            continue
        dip = min(max(limits.dip * max(level, own), limits.least_dip * height), height / 2)
        if _on_ridge(plane, at, tilt, probe.rays, top - max(limits.above_ridge * k * doubt, dip)):
            continue
        if not _summit(plane, image, whole, at, tilt, dip, probe, flood):
            continue
        if np.abs(moments[0]).max() >= stray:
            continue
        # The noise at which it would be no source; but no less than chance may feign.
        bearable = rms[at] * max(
            limits.rough * height / (k * level) * unit / modelled, limits.strip
        )
        if not (trusted or lump) and _in_noisy_strip(raw, at, sky, bearable, grain):
            continue
        row = rows[count]
        row[HEIGHT], row[LEVEL], row[DOUBT], row[SKY] = height, level, doubt, sky
        centre = (
            at[0] + round(moments[0, 0]),
            at[1] + round(moments[0, 1]),
            at[2] + round(moments[0, 2]),
        )
        row[0], row[1], row[2] = centre
        fine = doubt * modelled / unit  # clutter raises a peak, but hardly bends it
        _guess(plane, centre, tilt, probe, moments[1], math.sqrt(fine**2 + lump * height), row)
        count += 1
    return rows[:count]
