"""Photometry on the samples themselves: peaks, apertures, and the wings that a Gaussian misses."""

import math
from typing import NamedTuple

import numpy as np

from xwave.detection.gaussians import SKY, Scene
from xwave.detection.shapes import FLUX, LOG_X, LOG_Y, LOG_Z, RHO, X, Y, Z
from xwave.kernels.jit import jit, leaf

RADII = 2.5 * 1.3 ** np.arange(24)  # in σ, where the shells end
_RANGE = 3.8  # of four quadrants, in σ of the mean of the middle two
_LEAST = 3  # shells beyond the core
_FLAT = 0.03  # of its height: within this of the highest sample, a top is flat


@leaf
def _metric(shape: np.ndarray) -> tuple[float, float, float, float]:
    """The factors of z², y², x² and xy in the squared distance in σ."""
    dz, dy, dx = math.exp(-shape[LOG_Z]), math.exp(-shape[LOG_Y]), math.exp(-shape[LOG_X])
    squeeze = 1 / (1 - shape[RHO] ** 2)
    return dz * dz, dy * dy * squeeze, dx * dx * squeeze, -2 * shape[RHO] * dy * dx * squeeze


@leaf
def _squared(metric: tuple[float, float, float, float], z: float, y: float, x: float) -> float:
    return metric[0] * z * z + metric[1] * y * y + (metric[2] * x + metric[3] * y) * x


@leaf
def _height(shape: np.ndarray, ndim: int) -> float:
    spread = math.exp(shape[LOG_Y] + shape[LOG_X] + shape[LOG_Z]) * math.sqrt(1 - shape[RHO] ** 2)
    return shape[FLUX] / (spread * (2 * math.pi) ** (ndim / 2))


@leaf
def _box(shape: np.ndarray, radius: float, ndim: int, reach: int) -> tuple[int, int, int]:
    """How far from the seed `radius` σ reach along each axis."""
    return (
        min(int(abs(shape[Z]) + radius * math.exp(shape[LOG_Z])), reach) * (ndim == 3),
        min(int(abs(shape[Y]) + radius * math.exp(shape[LOG_Y])), reach),
        min(int(abs(shape[X]) + radius * math.exp(shape[LOG_X])), reach),
    )


@leaf
def _inside(image: np.ndarray, z: int, y: int, x: int) -> bool:
    return 0 <= z < image.shape[0] and 0 <= y < image.shape[1] and 0 <= x < image.shape[2]


PEAK, CEILING, AT_EDGE, AT_GAP = range(4)


@jit
def inspect(scene: Scene, which: np.ndarray, shapes: np.ndarray, skies: np.ndarray) -> np.ndarray:
    """The highest sample; where a flat top begins, or inf; and edges and gaps within 3σ."""
    out, image = np.zeros((len(which), 4)), scene.image
    core = np.empty((2 * scene.reach + 1) ** scene.ndim)
    for r in range(len(which)):
        shape, at, count, top = shapes[r], scene.at[which[r]], 0, -np.inf
        metric, (deep, high, wide) = _metric(shape), _box(shape, 3.0, scene.ndim, scene.reach)
        for z in range(-deep, deep + 1):
            for y in range(-high, high + 1):
                for x in range(-wide, wide + 1):
                    q = _squared(metric, z - shape[Z], y - shape[Y], x - shape[X])
                    if q > 9:
                        continue
                    place = at[0] + z, at[1] + y, at[2] + x
                    if not _inside(image, *place):
                        out[r, AT_EDGE] = 1
                    elif np.isnan(image[place]):
                        out[r, AT_GAP] = 1
                    elif q < 2.25 or z == y == x == 0:
                        core[count] = image[place]
                        count, top = count + 1, max(top, core[count])
        height, flat = top - skies[r], 0
        for i in range(count):
            flat += core[i] >= top - _FLAT * height
        # A Gaussian has _FLAT of its effective area so high.
        expected = _FLAT * shape[FLUX] / _height(shape, scene.ndim)
        saturated = flat >= 4.5 + 3 * expected and height > 20 * (
            scene.rms[at[0], at[1], at[2]] + scene.step[which[r]]
        )
        out[r, PEAK] = top if count else np.nan
        out[r, CEILING] = top - _FLAT * height if saturated else np.inf
    return out


class _Shell(NamedTuple):
    area: float
    mean: float
    error: float  # were the noise white
    spread: float  # between its highest and lowest quadrants
    tilt: float  # how far the lowest lies below both the mean and its opposite


@jit
def _shell(
    scene: Scene, s: int, fitted: np.ndarray, ceiling: float, region: np.ndarray,
    inner: float, outer: float, reach: int,
) -> _Shell:  # fmt: skip
    """The residual between two radii of `region`.

    Beyond the core the mean is that of the two middle quadrants, which an unknown neighbour spares.
    """
    at, guess, ndim, image = scene.at[s], scene.shapes[s], scene.ndim, scene.image
    metric, own, first = _metric(region), _metric(fitted), _metric(guess)
    height, first_height = _height(fitted, ndim), _height(guess, ndim)
    (deep, high, wide), sums = _box(region, outer, ndim, reach), np.zeros((2, 4))
    area, variance = 0.0, 0.0
    for z in range(-deep, deep + 1):
        for y in range(-high, high + 1):
            for x in range(-wide, wide + 1):
                q = _squared(metric, z - region[Z], y - region[Y], x - region[X])
                if not inner * inner <= q < outer * outer:
                    continue
                area, place = area + 1, (at[0] + z, at[1] + y, at[2] + x)
                if not (_inside(image, *place) and image[place] < ceiling):
                    continue
                q = _squared(own, z - fitted[Z], y - fitted[Y], x - fitted[X])
                model, others = height * math.exp(-q / 2) if q < 50 else 0.0, scene.model[place]
                q = _squared(first, z - guess[Z], y - guess[Y], x - guess[X])
                if q < 30 and max(abs(z), abs(y), abs(x)) <= scene.reach:
                    others -= first_height * math.exp(-q / 2)
                if others < max(3 * scene.noise[s], 0.2 * model, 1e-4 * height):
                    quadrant = 2 * (y > region[Y]) + (x > region[X])
                    sums[0, quadrant] += image[place] - fitted[SKY] - others - model
                    sums[1, quadrant] += 1
                    variance += np.float64(scene.rms[place]) ** 2
                    variance += scene.step[s] * max(model + others, 0)
    count, total, low, top, filled, lowest = 0.0, 0.0, np.inf, -np.inf, 0, 0
    for quadrant in range(4):
        if sums[1, quadrant]:
            mean = sums[0, quadrant] / sums[1, quadrant]
            count, total, filled = count + sums[1, quadrant], total + mean, filled + 1
            lowest = quadrant if mean < low else lowest
            low, top = min(low, mean), max(top, mean)
    if inner > 0 and filled == 4:
        middle, opposite = (total - low - top) / 2, sums[0, 3 - lowest] / sums[1, 3 - lowest]
        tilt = min(middle - low, (opposite - low) / 2)
        return _Shell(area, middle, 1.09 * math.sqrt(variance) / count, top - low, tilt)
    return _Shell(area, sums[0].sum() / count, math.sqrt(variance) / count, np.inf, 0.0)


@leaf
def _gain(shells: np.ndarray, i: int) -> tuple[float, float]:
    """What taking shell i for the sky adds to the flux, over taking the one before; its error."""
    inside = shells[:i, 0].sum()
    error = math.hypot(shells[i - 1, 2], shells[i, 2])
    return inside * (shells[i - 1, 1] - shells[i, 1]), inside * error


@jit
def grow(
    scene: Scene, which: np.ndarray, fits: np.ndarray, ceilings: np.ndarray, halos: np.ndarray,
    colours: np.ndarray, reach: int,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Follow each curve of growth for as long as it clearly rises; and say if `reach` ended that.

    It goes on regardless to the radius in `halos`. Each shell has its area, mean residual and
    error; the mean is NaN beyond the last. `colours` has the width of each filter, and its noise
    over that of white noise: without the clutter, and with it.
    """
    out, unfinished = np.full((len(which), len(RADII), 3), np.nan), np.zeros(len(which), np.bool_)
    for r in range(len(which)):
        fitted, shells, last, outer, falling = fits[r], out[r], 0, 0.0, False
        widest = math.exp(max(fitted[LOG_Y], fitted[LOG_X], fitted[LOG_Z]))
        size = math.exp((fitted[LOG_Y] + fitted[LOG_X]) / 2)
        for i in range(len(RADII)):
            inner, outer = outer, RADII[i]
            if 1.1 * inner * widest > reach:
                unfinished[r] = last == i - 1
                break
            area, mean, error, spread, tilt = _shell(
                scene, which[r], fitted, ceilings[r], fitted, inner, outer, reach
            )
            if np.isnan(mean):
                break
            nearest = np.abs(colours[0] - size * outer / 3).argmin()
            # The clutter may be elsewhere, or be this very source. Then the quadrants agree.
            error = min(
                max(error * colours[1, nearest], spread / _RANGE), error * colours[2, nearest]
            )
            shells[i, 0], shells[i, 1], shells[i, 2] = area, mean, error
            if i <= _LEAST:
                last = i
                continue
            (gain, error), (before, doubt) = _gain(shells, i), _gain(shells, i - 1)
            # Light that is higher to one side than it falls outwards is a host's or a neighbour's.
            fall = shells[i - 1, 1] - mean
            lopsided = tilt - 4 * shells[i, 2] > abs(fall)
            # So is a curve's that levels off and steepens again; unless centred, as a bulge's disc.
            known = inner * size < halos[r]
            steepens = falling and not known and gain > before + 2 * error
            if lopsided or (steepens and not (tilt < fall / 2 and gain > 4 * error)):
                shells[i, 1] = np.nan
                break
            falling = falling or gain < 0.7 * before - 2 * error
            if known or gain > max(2 * error, 2e-3 * fitted[FLUX]):
                last = i
            elif last < i - 1 or gain < error or before < 2 * doubt:
                break
    return out, unfinished


@jit
def apertures(
    scene: Scene, which: np.ndarray, fits: np.ndarray, radius: float, reach: int
) -> np.ndarray:
    """The sum within `radius` above the sky just outside the source, and its error.

    Neighbours count as they lie. Gaps, and what is beyond an edge, take the source's Gaussian.
    """
    out, ndim, image = np.empty((len(which), 2)), scene.ndim, scene.image
    for r in range(len(which)):
        s, fitted = which[r], fits[r]
        at, circle, own = scene.at[s], np.zeros(8), _metric(fitted)
        circle[Z], circle[Y], circle[X] = fitted[Z], fitted[Y], fitted[X]
        widest = math.exp(max(fitted[LOG_Y], fitted[LOG_X], fitted[LOG_Z]))
        inner = max(radius + 1, min(6 * widest, reach / 2))
        ring = _shell(scene, s, fitted, np.inf, circle, inner, 1.5 * inner + 2, reach)
        sky, doubt = fitted[SKY], 0.0
        if not np.isnan(ring.mean):
            sky, doubt = sky + ring.mean, ring.error
        total, variance, area = 0.0, 0.0, 0.0
        deep, high, wide = _box(circle, radius + 1, ndim, reach)
        for z in range(-deep, deep + 1):
            for y in range(-high, high + 1):
                for x in range(-wide, wide + 1):
                    dz, dy, dx = z - fitted[Z], y - fitted[Y], x - fitted[X]
                    share = _overlap(dz, dy, dx, radius, ndim)
                    place = at[0] + z, at[1] + y, at[2] + x
                    if _inside(image, *place) and not np.isnan(image[place]):
                        total, area = total + share * (image[place] - sky), area + share
                        variance += (share * scene.rms[place]) ** 2
                    else:
                        total += (
                            share * _height(fitted, ndim) * math.exp(-_squared(own, dz, dy, dx) / 2)
                        )
        variance = scene.colour[s] ** 2 * (variance + (area * doubt) ** 2)
        out[r, 0], out[r, 1] = total, math.sqrt(variance + scene.step[s] * max(total, 0))
    return out


@leaf
def _overlap(z: float, y: float, x: float, radius: float, ndim: int) -> float:
    """The share of a sample that lies within `radius`: exact along x, and summed across."""
    distance, parts, total = math.sqrt(z * z + y * y + x * x), 8, 0.0
    if abs(distance - radius) > 0.9:
        return 1.0 * (distance < radius)
    for i in range(parts ** (ndim - 1)):
        deep = (z + (i // parts + 0.5) / parts - 0.5) * (ndim == 3)
        half = math.sqrt(max(radius**2 - deep**2 - (y + (i % parts + 0.5) / parts - 0.5) ** 2, 0))
        total += max(min(x + 0.5, half) - max(x - 0.5, -half), 0)
    return total / parts ** (ndim - 1)


@jit
def paint(
    out: np.ndarray, at: np.ndarray, shapes: np.ndarray, extents: np.ndarray, ids: np.ndarray,
    ndim: int, reach: int,
) -> None:  # fmt: skip
    """Give each sample the id of the likeliest source in reach, were all equally bright."""
    best = np.full(out.shape, np.inf, np.float32)
    for s in range(len(at)):
        shape, metric = shapes[s], _metric(shapes[s])
        breadth = 2 * math.log(shape[FLUX] / _height(shape, ndim))
        deep, high, wide = _box(shape, extents[s], ndim, reach)
        for z in range(-deep, deep + 1):
            for y in range(-high, high + 1):
                for x in range(-wide, wide + 1):
                    dz, dy, dx = z - shape[Z], y - shape[Y], x - shape[X]
                    q, place = (
                        _squared(metric, dz, dy, dx),
                        (at[s, 0] + z, at[s, 1] + y, at[s, 2] + x),
                    )
                    central = max(abs(dz), abs(dy), abs(dx)) <= 0.5
                    cost = np.float32(q + breadth - 1000 * central)
                    if (
                        (central or q <= extents[s] ** 2)
                        and _inside(out, *place)
                        and cost < best[place]
                    ):
                        best[place], out[place] = cost, ids[s]
