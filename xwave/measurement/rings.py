"""The sky and its noise round a place: a plane through a ring of samples, clipped of sources."""

import math
from typing import NamedTuple

import numpy as np

from xwave.detection.fitting.algebra import dot, factorise, solve
from xwave.detection.samples import Point, point, value_at
from xwave.kernels.filter_noise import MEDIAN_TO_SIGMA
from xwave.kernels.jit import jit, leaf
from xwave.measurement import settings


class Rings(NamedTuple):
    """By row; NaN where a ring has too few samples."""

    level: np.ndarray  # at its centre
    slope: np.ndarray  # along z, y and x
    sigma: np.ndarray
    correlation: np.ndarray  # between neighbours along x
    samples: np.ndarray


def outer_radius(inner: np.ndarray, ndim: int) -> np.ndarray:
    return inner * (1 + settings.RING_GROWTH) + settings.RING_THICKNESS[ndim]


@leaf
def _gather(
    image: np.ndarray, at: Point, radii: tuple[float, float], ndim: int, out: np.ndarray
) -> int:
    """Into the rows of `out`: each sample's z, y, x and value; and how many there are."""
    (inner, outer), count = radii, 0
    reach, deep = int(outer), int(outer) * (ndim == 3)
    for z in range(-deep, deep + 1):
        for y in range(-reach, reach + 1):
            for x in range(-reach, reach + 1):
                if inner**2 <= z * z + y * y + x * x < outer**2:
                    value = value_at(image, at[0] + z, at[1] + y, at[2] + x)
                    out[0, count], out[1, count], out[2, count], out[3, count] = z, y, x, value
                    count += np.isfinite(value)
    return count


@jit
def _start(values: np.ndarray) -> tuple[float, float]:
    """A level and a σ that sources cannot spoil. Few counts have no median deviation."""
    few = values[:: max(len(values) // settings.FIRST_SAMPLES, 1)].copy()
    level = np.median(few)
    sigma = MEDIAN_TO_SIGMA * np.median(np.abs(few - level))
    return level, sigma if sigma else np.inf


@jit
def _refit(
    samples: np.ndarray, count: int, limit: float, plane: np.ndarray, room: np.ndarray
) -> tuple[float, float, int]:
    """Improve `plane` on the samples within `limit` of it: their σ, correlation and number.

    `samples` has their z, y, x and value, and five more rows of room.
    """
    z, y, x, values = samples[0], samples[1], samples[2], samples[3]
    level, by_z, by_y, by_x = plane[0], plane[1], plane[2], plane[3]
    # The terms of the plane, and what it leaves: all are 0 for a sample that is clipped.
    terms, pairs, products = samples[4:], 0, 0.0
    near, left = terms[0], terms[4]
    for i in range(count):
        own = values[i] - level - by_z * z[i] - by_y * y[i] - by_x * x[i]
        near[i] = abs(own) <= limit
        left[i] = near[i] * own
    for axis in range(3):
        for i in range(count):
            terms[1 + axis, i] = near[i] * samples[axis, i]
    for i in range(1, count):
        beside = (x[i] == x[i - 1] + 1) * near[i] * near[i - 1]
        pairs, products = pairs + int(beside), products + beside * left[i] * left[i - 1]
    step, squares = room[4], dot(terms, 4, 4, count)
    for a in range(4):
        step[a] = dot(terms, a, 4, count)
        for b in range(a + 1):
            room[a, b] = dot(terms, a, b, count)
    kept = int(room[0, 0])
    factorise(room, 4)
    solve(room, step, 4)
    for a in range(4):
        plane[a] += step[a]
    return math.sqrt(squares / max(kept - 3, 1)), products / pairs * kept / squares, kept


@jit
def _measure(
    image: np.ndarray, at: np.ndarray, inner: np.ndarray, outer: np.ndarray, ndim: int, out: Rings
) -> None:
    samples = np.empty((9, (2 * int(outer.max()) + 1) ** ndim))
    plane, room = np.empty(4), np.empty((5, 4))
    for r in range(len(at)):
        count = _gather(image, point(at, r), (inner[r], outer[r]), ndim, samples)
        if count < settings.FEWEST_ON_RING:
            continue
        plane[:] = 0
        plane[0], sigma = _start(samples[3, :count])
        clipped = np.isfinite(sigma)
        for _ in range(settings.CLIPPINGS):
            limit = settings.CLIP * sigma if clipped else np.inf
            sigma, out.correlation[r], out.samples[r] = _refit(samples, count, limit, plane, room)
            sigma /= math.sqrt(settings.CLIPPED_VARIANCE) if clipped else 1
        out.level[r], out.sigma[r] = plane[0], sigma
        for axis in range(3):
            out.slope[r, axis] = plane[1 + axis]


def rings(image: np.ndarray, at: np.ndarray, inner: np.ndarray, ndim: int) -> Rings:
    """Round each place, from its `inner` radius outwards."""
    level, sigma, correlation, samples = np.full((4, len(at)), np.nan)
    out = Rings(level, np.zeros((len(at), 3)), sigma, correlation, samples)
    _measure(image, at, inner, outer_radius(inner, ndim), ndim, out)
    return out
