"""Gaussians on the samples of a block: their values and derivatives, their sum, their labels."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from xwave.detection import gaussians, settings
from xwave.detection.gaussians import FLUX, LOG_X, LOG_Y, LOG_Z, RHO, X, Y, Z
from xwave.detection.records import Sources
from xwave.detection.samples import inside
from xwave.kernels.jit import jit, leaf

_CENTRAL = 1000  # taken off the cost of a source's own central sample, which it always gets


class Cut(NamedTuple):
    """How far from a Gaussian its samples go."""

    widths: float
    rim: float  # px more
    reach: int  # px from the seed, at most


@leaf
def ellipsoid(
    size: tuple[int, ...], at: np.ndarray, shape: np.ndarray, cut: Cut, out: np.ndarray
) -> int:
    """Into `out`, the offsets from `at` of a block's samples round a Gaussian; and how many."""
    radius, rim, reach = cut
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
            middle = shape[X] + wide * rho * u
            half = wide * math.sqrt((1 - rho**2) * (left - u * u))
            last = min(math.floor(middle + half), size[2] - 1 - at[2], reach)
            for x in range(max(math.ceil(middle - half), -at[2], -reach), last + 1):
                out[0, count], out[1, count], out[2, count] = z, y, x
                count += 1
    return count


@partial(leaf, forceinline=True)
def _bell(q: float) -> float:
    """exp(−q/2), to 1e-9 of its peak. Unlike the library's, it vectorises."""
    t = q * (-0.5 / 32)
    value = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720))))))
    for _ in range(5):
        value *= value
    return value if q < settings.TAIL else 0.0


@leaf
def evaluate(
    shape: np.ndarray, places: np.ndarray, count: int, ndim: int, slopes: np.ndarray, every: bool
) -> None:
    """Into `slopes`, the derivatives by the parameters; unless `every`, by the flux alone."""
    dz, dy, dx = math.exp(-shape[LOG_Z]), math.exp(-shape[LOG_Y]), math.exp(-shape[LOG_X])
    rho, flux, height = shape[RHO], shape[FLUX], 1 / gaussians.volume(shape, ndim)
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
    cut = Cut(math.sqrt(settings.TAIL), 0.0, reach)
    for s in range(len(at)):
        count = ellipsoid(out.shape, at[s], shapes[s], cut, places)
        evaluate(shapes[s], places, count, ndim, values, False)
        for i in range(count):
            z, y, x = int(places[0, i]), int(places[1, i]), int(places[2, i])
            out[at[s, 0] + z, at[s, 1] + y, at[s, 2] + x] += shapes[s, FLUX] * values[0, i]


@jit
def paint(out: np.ndarray, sources: Sources, ndim: int, reach: int) -> None:
    """Give each sample the id of the likeliest source in reach, were all equally bright."""
    best, at = np.full(out.shape, np.inf, np.float32), sources.at
    for s in range(len(at)):
        shape, extent = sources.shape[s], sources.extent[s]
        own, breadth = gaussians.outline(shape), 2 * math.log(gaussians.volume(shape, ndim))
        deep, high, wide = gaussians.box(shape, extent, ndim, reach)
        for z in range(-deep, deep + 1):
            for y in range(-high, high + 1):
                for x in range(-wide, wide + 1):
                    q = gaussians.squared_distance(own, z, y, x)
                    central = max(abs(z - own.z), abs(y - own.y), abs(x - own.x)) <= 0.5
                    place = at[s, 0] + z, at[s, 1] + y, at[s, 2] + x
                    cost = np.float32(q + breadth - _CENTRAL * central)
                    if (central or q <= extent**2) and inside(out, *place) and cost < best[place]:
                        best[place], out[place] = cost, sources.id[s]
