"""Straight ridges, such as a filament or the Galactic plane, that a peak may stand on.

A ridge's height is read to either side along it, so its profile across may be any.
"""

import math
from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.samples import Point, point, value_at
from xwave.kernels.jit import leaf

NOWHERE = (0, 0, 0)


class Ridge(NamedTuple):
    along: Point  # the step from the peak to its ring; `NOWHERE` if there is no ridge
    level: float


@leaf
def highest(
    plane: np.ndarray, at: Point, rays: np.ndarray, sky: float, least: float, noise: float
) -> Ridge:
    """Of the lines through `at` that lie above `least`, and whose four samples agree.

    They may differ by noise, and by a share of their height above the `sky`.
    """
    found, (z, y, x) = Ridge(NOWHERE, least), at
    for ray in rays:
        b = value_at(plane, z, y + ray[1, 1], x + ray[1, 2])
        c = value_at(plane, z, y + ray[2, 1], x + ray[2, 2])
        if not (b + c) / 2 > least - settings.EVEN_RIDGE * noise:  # which settles most
            continue
        a = value_at(plane, z, y + ray[0, 1], x + ray[0, 2])
        d = value_at(plane, z, y + ray[3, 1], x + ray[3, 2])
        a, d = (d if np.isnan(a) else a), (a if np.isnan(d) else d)  # near an edge
        level, bend, slope = (a + b + c + d) / 4, (b + c - a - d) / 2, (c + d - a - b) / 2
        allowed = settings.EVEN_RIDGE * noise + settings.RIDGE_VARIES * max(level - sky, 0)
        if math.hypot(bend, slope) < allowed and level > found.level:
            # A chain of sources may agree by chance, but seldom goes on.
            down, across = ray[2, 1] + ray[3, 1], ray[2, 2] + ray[3, 2]
            before, after = (
                value_at(plane, z, y - down, x - across),
                value_at(plane, z, y + down, x + across),
            )
            if not (before < level - 2 * allowed or after < level - 2 * allowed):
                found = Ridge(point(ray, 2), level)
    return found


@leaf
def height_at(plane: np.ndarray, at: Point, along: Point, down: int, across: int) -> float:
    """The ridge's, at an offset from `at`."""
    z, y, x = at[0], at[1] + down, at[2] + across
    before = value_at(plane, z, y - along[1], x - along[2])
    return (before + value_at(plane, z, y + along[1], x + along[2])) / 2


@leaf
def is_smooth(plane: np.ndarray, at: Point, along: Point, size: float, height: float) -> bool:
    """Whether it bends less across than a peak does. A sharp edge has steps of a pixel along it."""
    shrink = size / math.hypot(along[1], along[2])
    down, across = round(shrink * along[2]), -round(shrink * along[1])
    before = middle = np.nan
    for i in range(-2, 3):
        after = height_at(plane, at, along, i * down, i * across)
        if abs(before + after - 2 * middle) > height:
            return False
        before, middle = middle, after
    return True


@leaf
def climbed(plane: np.ndarray, at: Point, along: Point) -> Point:
    """Of `at` and its neighbours, the highest above the ridge, which draws a peak aside."""
    best, top = at, -np.inf
    for y in range(-1, 2):
        for x in range(-1, 2):
            place = at[0], at[1] + y, at[2] + x
            value = value_at(plane, *place) - height_at(plane, at, along, y, x)
            if value > top:
                best, top = place, value
    return best
