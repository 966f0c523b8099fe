"""Gaussians: drawing them, and fitting one with its neighbours and a sloping sky.

For a Gaussian's numbers, see `shapes`. Blocks are (z, y, x).
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from xwave.detection.shapes import FLUX, LOG_X, LOG_Y, LOG_Z, RHO, X, Y, Z
from xwave.kernels.jit import jit, leaf

NEIGHBOURS = 3  # that are fitted along; the others keep their first guess
TWIN = 0.5  # in log σ: two so alike, and within σ of each other, are one

_SHAPE_PRIOR = 1 / 0.5**2  # weak: it keeps a faint source's shape near its first guess
_PART_PRIOR = 1 / 0.03**2  # firm: part of a blend has the shape of the stars round it
_CONVERGED = 0.3  # in χ²
_MOST_LOG, _MOST_RHO = 1.4, 0.97  # the limits on the change of log σ, and on ρ
_LEAST_WIDTH = 0.4  # pixels; narrower, the samples no longer sum to the flux
_STAMP, _RIM = 4.0, 2.0  # its radius in σ, and the pixels added to that
_OUTSHINES = 5.0  # of the background's counts, that a peak must have to be `_counted`
_TAIL = 30.0  # the squared distance in σ at which a Gaussian is cut


@leaf
def _unit_height(shape: np.ndarray, ndim: int) -> float:
    spread = math.exp(shape[LOG_Y] + shape[LOG_X] + shape[LOG_Z]) * math.sqrt(1 - shape[RHO] ** 2)
    return 1 / (spread * (2 * math.pi) ** (ndim / 2))


@leaf
def _ellipsoid(
    size: tuple[int, ...], at: np.ndarray, shape: np.ndarray, radius: float, rim: float, reach: int,
    out: np.ndarray,
) -> int:  # fmt: skip
    """The offsets from `at` of the block's samples within `radius` σ and `rim`; and how many."""
    deep, high, wide = math.exp(shape[LOG_Z]), math.exp(shape[LOG_Y]), math.exp(shape[LOG_X])
    twist = shape[RHO] * high * wide * radius**2
    deep, high, wide = radius * deep + rim, radius * high + rim, radius * wide + rim
    rho, count = twist / (high * wide), 0
    for z in range(max(-at[0], -reach), min(size[0] - at[0], reach + 1)):
        left = 1 - ((z - shape[Z]) / deep) ** 2
        if left < 0:
            continue
        first = max(math.ceil(shape[Y] - high), -at[1], -reach)
        for y in range(first, min(math.floor(shape[Y] + high), size[1] - 1 - at[1], reach) + 1):
            u = (y - shape[Y]) / high
            if u * u > left:
                continue
            middle, half = (
                shape[X] + wide * rho * u,
                wide * math.sqrt((1 - rho**2) * (left - u * u)),
            )
            last = min(math.floor(middle + half), size[2] - 1 - at[2], reach)
            for x in range(max(math.ceil(middle - half), -at[2], -reach), last + 1):
                out[0, count], out[1, count], out[2, count] = z, y, x
                count += 1
    return count


@partial(jit, inline="always")
def _bell(q: float) -> float:
    """exp(−q/2), to 1e-9 of its peak. Unlike the library's, it vectorises."""
    t = q * (-0.5 / 32)
    value = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720))))))
    for _ in range(5):
        value *= value
    return value if q < _TAIL else 0.0


@leaf
def _evaluate(
    shape: np.ndarray, places: np.ndarray, count: int, ndim: int, slopes: np.ndarray, every: bool
) -> None:
    """Into `slopes`, the derivatives by the parameters; unless `every`, by the flux alone."""
    dz, dy, dx = math.exp(-shape[LOG_Z]), math.exp(-shape[LOG_Y]), math.exp(-shape[LOG_X])
    rho, flux, height = shape[RHO], shape[FLUX], _unit_height(shape, ndim)
    squeeze, z0, y0, x0 = 1 / (1 - rho * rho), shape[Z], shape[Y], shape[X]
    zs, ys, xs, unit = places[0], places[1], places[2], slopes[FLUX]
    for i in range(count):
        w, u, v = (zs[i] - z0) * dz, (ys[i] - y0) * dy, (xs[i] - x0) * dx
        du, dv = (u - rho * v) * squeeze, (v - rho * u) * squeeze
        q = u * du + v * dv
        unit[i] = height * _bell(q + w * w)
    if not every:
        return
    by_y, by_x, by_rho = slopes[Y], slopes[X], slopes[RHO]
    by_high, by_wide = slopes[LOG_Y], slopes[LOG_X]
    for i in range(count):
        u, v, value = (ys[i] - y0) * dy, (xs[i] - x0) * dx, flux * unit[i]
        du, dv = (u - rho * v) * squeeze, (v - rho * u) * squeeze
        by_y[i], by_x[i] = value * du * dy, value * dv * dx
        by_high[i], by_wide[i] = value * (u * du - 1), value * (v * dv - 1)
        by_rho[i] = value * squeeze * (rho + u * v - rho * (u * du + v * dv))
    for i in range(count * (ndim == 3)):
        w, value = (zs[i] - z0) * dz, flux * unit[i]
        slopes[Z, i], slopes[LOG_Z, i] = value * w * dz, value * (w * w - 1)


@jit
def draw(out: np.ndarray, at: np.ndarray, shapes: np.ndarray, ndim: int, reach: int) -> None:
    """Add the Gaussians to a block, each within `reach` of its seed."""
    places, values = np.empty((3, (2 * reach + 1) ** ndim)), np.empty((1, (2 * reach + 1) ** ndim))
    for s in range(len(at)):
        count = _ellipsoid(out.shape, at[s], shapes[s], math.sqrt(_TAIL), 0.0, reach, places)
        _evaluate(shapes[s], places, count, ndim, values, False)
        for i in range(count):
            z, y, x = int(places[0, i]), int(places[1, i]), int(places[2, i])
            out[at[s, 0] + z, at[s, 1] + y, at[s, 2] + x] += shapes[s, FLUX] * values[0, i]


@partial(jit, fastmath={"reassoc"})  # it vectorises; and a stamp is the same in any block
def _dot(rows: np.ndarray, a: int, b: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += rows[a, i] * rows[b, i]
    return total


@leaf
def _factorise(matrix: np.ndarray, n: int) -> None:
    """Cholesky's lower triangle, in place. What the data leaves open gets a stiff diagonal."""
    for i in range(n):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if i > j:
                matrix[i, j] = rest / matrix[j, j]
            else:
                matrix[i, i] = math.sqrt(rest) if rest > 1e-12 * matrix[i, i] > 0 else 1e100


@leaf
def _solve(lower: np.ndarray, x: np.ndarray, n: int) -> None:
    for i in range(n):
        for k in range(i):
            x[i] -= lower[i, k] * x[k]
        x[i] /= lower[i, i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            x[i] -= lower[k, i] * x[k]
        x[i] /= lower[i, i]


class _Stamp(NamedTuple):
    """Room for one fit. Values are in units of the noise."""

    places: np.ndarray  # z, y and x of each sample, relative to the seed
    data: np.ndarray  # the values; and each one's noise
    rows: np.ndarray  # the derivatives by the sky's and the Gaussians' parameters; two spare rows
    ndim: int


@leaf
def _residual(stamp: _Stamp, count: int, sky: np.ndarray, shapes: np.ndarray) -> float:
    """χ². The stamp's rows get the derivatives, and the next one the residual."""
    first, each, rows = stamp.ndim + 1, 2 * stamp.ndim + 2, stamp.rows
    last = first + each * len(shapes)
    for i in range(count):
        rows[last, i] = stamp.data[0, i]
    for a in range(first):
        for i in range(count):
            rows[last, i] -= sky[a] * rows[a, i]
    for g in range(len(shapes)):
        row, flux = first + each * g, shapes[g, FLUX]
        _evaluate(shapes[g], stamp.places, count, stamp.ndim, rows[row:], True)
        for i in range(count):
            rows[last, i] -= flux * rows[row, i]
    return _dot(rows, last, last, count)


@leaf
def _is_shape(parameter: int) -> bool:
    return parameter == LOG_Z or LOG_Y <= parameter <= RHO


@jit
def _normal_matrix(stamp: _Stamp, count: int, n: int, priors: np.ndarray) -> np.ndarray:
    """The lower triangle of the products of the first n rows and the next, with the priors."""
    matrix, first, each = np.zeros((n + 1, n + 1)), stamp.ndim + 1, 2 * stamp.ndim + 2
    for a in range(n + 1):
        for b in range(a + 1):
            matrix[a, b] = _dot(stamp.rows, a, b, count)
        if first <= a < n and _is_shape((a - first) % each):
            matrix[a, a] += priors[(a - first) // each]
    return matrix


@leaf
def _bounds(start: np.ndarray, parameter: int) -> tuple[float, float]:
    value = start[parameter]
    if parameter == FLUX:
        return 0.0, np.inf
    if parameter == RHO:
        return -_MOST_RHO, _MOST_RHO
    if _is_shape(parameter):
        return max(value - _MOST_LOG, math.log(_LEAST_WIDTH)), value + _MOST_LOG
    drift = max(1.5 * math.exp(start[LOG_Z if parameter == Z else parameter + 2]), 2.0)
    return value - drift, value + drift


@leaf
def _accept(trial_sky: np.ndarray, trial: np.ndarray, sky: np.ndarray, shapes: np.ndarray) -> None:
    for a in range(len(sky)):
        sky[a] = trial_sky[a]
    for g in range(len(shapes)):
        for p in range(8):
            shapes[g, p] = trial[g, p]


@jit
def _optimise(
    stamp: _Stamp, count: int, sky: np.ndarray, shapes: np.ndarray, start: np.ndarray,
    priors: np.ndarray,
) -> float:  # fmt: skip
    """χ² after Levenberg-Marquardt, from `sky` and `shapes` and into them.

    `priors` say how firmly each Gaussian is held to its shape in `start`.
    """
    first, each = stamp.ndim + 1, 2 * stamp.ndim + 2
    n = first + each * len(shapes)
    trial_sky, trial = sky.copy(), shapes.copy()
    best, damping, matrix = np.inf, 1e-3, np.zeros((n + 1, n + 1))
    for _ in range(40):
        chi2 = _residual(stamp, count, trial_sky, trial)
        for a in range(n - first):
            g, p = divmod(a, each)
            chi2 += priors[g] * _is_shape(p) * (trial[g, p] - start[g, p]) ** 2
        if chi2 < best:
            best, damping, matrix = chi2, damping / 5, _normal_matrix(stamp, count, n, priors)
            _accept(trial_sky, trial, sky, shapes)
            for a in range(n - first):
                g, p = divmod(a, each)
                matrix[n, first + a] -= priors[g] * _is_shape(p) * (trial[g, p] - start[g, p])
        else:
            damping = max(10 * damping, 0.05)
        damped, step = matrix.copy(), matrix[n].copy()
        for a in range(n - first):
            g, p = divmod(a, each)
            low, high = _bounds(start[g], p)
            held = shapes[g, p] <= low if step[first + a] < 0 else shapes[g, p] >= high
            damped[first + a, first + a] *= 1e12 if held else 1 + damping
        _factorise(damped, n)
        _solve(damped, step, n)
        promised = 0.0
        for a in range(n):
            promised += step[a] * matrix[n, a]
        for a in range(first):
            trial_sky[a] = sky[a] + step[a]
        for a in range(n - first):
            g, p = divmod(a, each)
            low, high = _bounds(start[g], p)
            trial[g, p] = min(max(shapes[g, p] + step[first + a], low), high)
        if not promised > _CONVERGED + 1e-5 * best:
            break
    if 0 < promised < _CONVERGED:  # so small a step needs no check
        _accept(trial_sky, trial, sky, shapes)
        return best - promised
    return best


@jit
def _error(stamp: _Stamp, count: int, lower: np.ndarray, n: int, which: int) -> float:
    """Of one of n parameters. The fit weighs all samples alike, though their noise may differ."""
    weights, spare = np.zeros(n), len(stamp.rows) - 1
    weights[which] = 1
    _solve(lower, weights, n)
    for i in range(count):
        stamp.rows[spare, i] = 0
    for a in range(n):
        for i in range(count):
            stamp.rows[spare, i] += weights[a] * stamp.rows[a, i] * stamp.data[1, i]
    return math.sqrt(_dot(stamp.rows, spare, spare, count))


class Scene(NamedTuple):
    """A block and all its seeds."""

    image: np.ndarray
    model: np.ndarray  # the sum of the first guesses
    rms: np.ndarray
    at: np.ndarray
    shapes: np.ndarray
    sky: np.ndarray
    noise: np.ndarray  # the rms of white noise that would give a seed its significance
    colour: np.ndarray  # that, over the rms of a pixel
    step: np.ndarray  # the value of one count, if `rms` leaves out those of the sources; else 0
    ndim: int
    reach: int  # of a stamp, and of a Gaussian in the model


@leaf
def _gather(
    scene: Scene, s: int, shape: np.ndarray, group: np.ndarray, ceiling: float, stamp: _Stamp
) -> int:
    """Fill the stamp round seed s, less all but the `group`'s guesses; and count its samples."""
    at, unit, rows = scene.at[s], scene.noise[s], stamp.rows
    total = _ellipsoid(scene.image.shape, at, shape, _STAMP, _RIM, scene.reach, stamp.places)
    for i in range(total):
        stamp.data[0, i] = 0
    for g in range(len(group)):
        _evaluate(group[g], stamp.places, total, scene.ndim, rows, False)
        for i in range(total):
            stamp.data[0, i] += group[g, FLUX] * rows[0, i]
    # A first guess is too rough to take away what far outshines the source.
    count, glare = 0, max(5.0, 3 * group[0, FLUX] * _unit_height(group[0], scene.ndim))
    for i in range(total):
        z, y, x = stamp.places[0, i], stamp.places[1, i], stamp.places[2, i]
        place = at[0] + int(z), at[1] + int(y), at[2] + int(x)
        others = scene.model[place] / unit - stamp.data[0, i]
        if scene.image[place] < ceiling and (others < glare or i == total // 2):
            stamp.data[0, count] = (scene.image[place] - scene.sky[s]) / unit - others
            variance = np.float64(scene.rms[place] * scene.colour[s]) ** 2
            variance += scene.step[s] * (scene.image[place] - scene.sky[s])
            stamp.data[1, count] = max(math.sqrt(max(variance, 0)) / unit, 1e-6)
            stamp.places[0, count], stamp.places[1, count], stamp.places[2, count] = z, y, x
            count += 1
    for i in range(count):
        rows[0, i] = 1
        for axis in range(scene.ndim):
            rows[1 + axis, i] = stamp.places[2 - axis, i]
    return count


# What `fit` gives for each source: its Gaussian, and then these.
(
    FLUX_ERROR,
    Z_ERROR,
    Y_ERROR,
    X_ERROR,
    SKY,
    CONFIRMED,  # the flux over its error, were the shapes known
    WINGS,  # the same of a Gaussian twice as wide, fitted as well
    MISFIT,  # what is left beyond noise, as a share of the source
    WIDTH,
) = range(8, 17)
CENTRE_ERRORS = [Z_ERROR, Y_ERROR, X_ERROR]


@jit
def _judge(
    stamp: _Stamp,
    count: int,
    sky: np.ndarray,
    shapes: np.ndarray,
    priors: np.ndarray,
    row: np.ndarray,
) -> None:
    """The errors of a finished fit, and how well it does."""
    first, each, rows = stamp.ndim + 1, 2 * stamp.ndim + 2, stamp.rows
    n = first + each * len(shapes)
    _residual(stamp, count, sky, shapes)
    excess, weight = 0.0, 0.0
    for i in range(count):
        excess += rows[first, i] * (rows[n, i] ** 2 - 4 * stamp.data[1, i] ** 2)
        weight += rows[first, i] * (shapes[0, FLUX] * rows[first, i]) ** 2
        rows[n + 1, i] = rows[n, i]
        rows[n, i] = math.sqrt(math.sqrt(rows[first, i]))
    row[MISFIT] = math.sqrt(max(excess, 0) / weight)
    lower = _normal_matrix(stamp, count, n, priors)
    linear = np.zeros((first + len(shapes), first + len(shapes)))
    for a in range(len(linear)):
        for b in range(a + 1):
            linear[a, b] = lower[
                a + max(a - first, 0) * (each - 1), b + max(b - first, 0) * (each - 1)
            ]
    _factorise(linear, len(linear))
    inverse = np.zeros(len(linear))
    inverse[first] = 1
    _solve(linear, inverse, len(linear))
    row[CONFIRMED] = shapes[0, FLUX] / math.sqrt(inverse[first])
    _factorise(lower, n + 1)
    for column, p in ((FLUX_ERROR, FLUX), (Y_ERROR, Y), (X_ERROR, X), (Z_ERROR, Z)):
        row[column] = _error(stamp, count, lower, n, first + p) if p < each else 0.0
    error = _error(stamp, count, lower, n + 1, n)
    row[WINGS] = _dot(rows, n, n + 1, count) / lower[n, n] ** 2 / error


@jit
def _counted(
    stamp: _Stamp, count: int, shapes: np.ndarray, step: float, floor: float
) -> tuple[float, float]:
    """The flux and its error, of a source whose own counts are most of its noise.

    Least squares would hang on the few in the core. These weights are the likelihood's.
    """
    first, each = stamp.ndim + 1, 2 * stamp.ndim + 2
    _residual(stamp, count, np.zeros(first), shapes)
    left, information, area, below, total = 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(count):
        variance = floor
        for g in range(len(shapes)):
            variance += step * shapes[g, FLUX] * stamp.rows[first + each * g, i]
        unit, residual = stamp.rows[first, i], stamp.rows[first + each * len(shapes), i]
        left, below = left + unit * residual / variance, below + residual / variance
        information, area = information + unit * unit / variance, area + unit / variance
        total += 1 / variance
    information -= area * area / total  # the sky is free as well
    return shapes[0, FLUX] + (left - below * area / total) / information, math.sqrt(1 / information)


@leaf
def _settled(before: np.ndarray, after: np.ndarray, ndim: int) -> bool:
    """Whether a fit's widths changed too little for its stamp to matter, given its S/N."""
    high, wide = after[LOG_Y] - before[LOG_Y], after[LOG_X] - before[LOG_X]
    snr = after[FLUX] * math.sqrt(_unit_height(after, ndim) / 2)
    grown = max(high, wide, after[LOG_Z] - before[LOG_Z])
    return grown < 0.2 and abs(high + wide) < max(30 / snr, 0.03)


@leaf
def _without_twins(shapes: np.ndarray, start: np.ndarray) -> int:
    """How many Gaussians are left once those that came to lie on the first are part of it.

    They go to the end of `start`, so that their guesses still count as the group's.
    """
    count = len(shapes)
    for g in range(count - 1, 0, -1):
        ours, theirs = (
            (shapes[0, LOG_Y] + shapes[0, LOG_X]) / 2,
            (shapes[g, LOG_Y] + shapes[g, LOG_X]) / 2,
        )
        apart = math.hypot(shapes[g, Y] - shapes[0, Y], shapes[g, X] - shapes[0, X])
        if apart < math.exp(min(ours, theirs)) and abs(ours - theirs) < TWIN:
            shapes[0, FLUX] += shapes[g, FLUX]
            count -= 1
            for p in range(8):
                shapes[g, p] = shapes[count, p]
                start[g, p], start[count, p] = start[count, p], start[g, p]
    return count


def _stamp(scene: Scene, gaussians: int) -> _Stamp:
    ndim, room = scene.ndim, min((2 * scene.reach + 1) ** scene.ndim, scene.image.size)
    height = ndim + 1 + (2 * ndim + 2) * gaussians + 3
    return _Stamp(np.empty((3, room)), np.empty((2, room)), np.empty((height, room)), ndim)


@leaf
def _guesses(scene: Scene, group: np.ndarray, out: np.ndarray) -> None:
    """Of the seeds in a group, relative to the first and in units of its noise."""
    s = group[0]
    for g in range(len(out)):
        for p in range(8):
            out[g, p] = scene.shapes[group[g], p]
        out[g, FLUX] /= scene.noise[s]
        for axis, p in enumerate((Z, Y, X)):
            out[g, p] += scene.at[group[g], axis] - scene.at[s, axis]


@leaf
def _report(scene: Scene, s: int, shape: np.ndarray, sky: float, row: np.ndarray) -> None:
    for p in range(8):
        row[p] = shape[p]
    row[FLUX] *= scene.noise[s]
    row[FLUX_ERROR] *= scene.noise[s]
    row[SKY] = scene.sky[s] + sky * scene.noise[s]


@jit
def _fit(
    scene: Scene, groups: np.ndarray, sizes: np.ndarray, ceilings: np.ndarray, stamp: _Stamp
) -> np.ndarray:
    ndim, out = scene.ndim, np.zeros((len(groups), WIDTH))
    for r in range(len(groups)):
        s, start, priors = groups[r, 0], np.zeros((sizes[r], 8)), np.zeros(sizes[r])
        _guesses(scene, groups[r], start)
        shapes, sky, count = start.copy(), np.zeros(ndim + 1), 0
        step = scene.step[s] / scene.noise[s]
        # The fit's unit of noise leaves out the source's own counts, so the prior makes up for it.
        priors[:] = _SHAPE_PRIOR * (1 + 2 * step * start[0, FLUX] * _unit_height(start[0], ndim))
        # Anew, until the stamp suits the source: what a Gaussian takes of wings depends on that.
        for _ in range(4):
            before = shapes[0].copy()
            count = _gather(scene, s, before, start, ceilings[r], stamp)
            _optimise(stamp, count, sky, shapes, start, priors)
            left = _without_twins(shapes, start) if ndim == 2 else len(shapes)
            if left == len(shapes) and _settled(before, shapes[0], ndim):
                break
            shapes = shapes[:left]
        priors[:] = _SHAPE_PRIOR
        _judge(stamp, count, sky, shapes, priors, out[r])
        floor = (scene.rms[scene.at[s, 0], scene.at[s, 1], scene.at[s, 2]] / scene.noise[s]) ** 2
        if step * shapes[0, FLUX] * _unit_height(shapes[0], ndim) > _OUTSHINES * floor:
            shapes[0, FLUX], out[r, FLUX_ERROR] = _counted(stamp, count, shapes, step, floor)
        _report(scene, s, shapes[0], sky[0], out[r])
    return out


def fit(scene: Scene, groups: np.ndarray, ceilings: np.ndarray) -> np.ndarray:
    """A row for each group of seeds, of which the first is the source; -1 fills a short one.

    Samples from its ceiling up are saturated, and left out.
    """
    sizes, stamp = (groups >= 0).sum(axis=1), _stamp(scene, groups.shape[1])
    return _fit(scene, groups, sizes, ceilings, stamp)


@jit
def _fit_parts(
    scene: Scene, groups: np.ndarray, sizes: np.ndarray, wholes: np.ndarray, parts: np.ndarray,
    stamp: _Stamp,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    n = parts.shape[1]
    out, gains = np.zeros((len(groups), n, WIDTH)), np.zeros(len(groups))
    for r in range(len(groups)):
        s, sky = groups[r, 0], np.zeros(scene.ndim + 1)
        start, priors = np.zeros((sizes[r] + n - 1, 8)), np.zeros(sizes[r] + n - 1)
        priors[:] = _SHAPE_PRIOR
        _guesses(scene, groups[r], start[n - 1 :])
        count = _gather(scene, s, wholes[r], start[n - 1 :], np.inf, stamp)
        shapes = start.copy()
        gains[r] = _optimise(stamp, count, sky, shapes[n - 1 :], start[n - 1 :], priors[n - 1 :])
        for g in range(n):
            priors[g] = _PART_PRIOR
            for p in range(8):
                start[g, p] = shapes[g, p] = parts[r, g, p] / (scene.noise[s] if p == FLUX else 1)
        gains[r] -= _optimise(stamp, count, sky, shapes, start, priors)
        for g in range(n):  # each comes first in turn
            for p in range(8):
                shapes[0, p], shapes[g, p] = shapes[g, p], shapes[0, p]
            _judge(stamp, count, sky, shapes, priors, out[r, g])
            _report(scene, s, shapes[0], sky[0], out[r, g])
    return out, gains


def fit_parts(
    scene: Scene, groups: np.ndarray, wholes: np.ndarray, parts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A row for each of a source's `parts`; and how much less χ² they leave than one Gaussian."""
    sizes, stamp = (groups >= 0).sum(axis=1), _stamp(scene, groups.shape[1] + parts.shape[1] - 1)
    return _fit_parts(scene, groups, sizes, np.ascontiguousarray(wholes), parts, stamp)
