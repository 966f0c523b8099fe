"""Peaks that are no sources: those on a ridge, on a flank, or in a strip of louder noise."""

import math

import numpy as np

from xwave.detection import settings
from xwave.detection.finding.bank import LINES, Probe
from xwave.detection.finding.sky import levelled
from xwave.detection.samples import Point, Vector, value_at
from xwave.kernels.filter_noise import MEDIAN_TO_SIGMA
from xwave.kernels.jit import leaf

_MEDIAN_ABSOLUTE = 1 / MEDIAN_TO_SIGMA  # σ
_FOUR_WAYS = ((0.0, 1.0), (1.0, 0.0), (0.7, 0.7), (0.7, -0.7))


@leaf
def on_ridge(plane: np.ndarray, at: Point, tilt: Vector, rays: np.ndarray, bar: float) -> bool:
    """Whether some line through `at` stays above `bar`: a spike, a bad column or an edge."""
    for i in range(len(rays)):
        count = 0
        for j in range(rays.shape[1]):
            value = levelled(plane, at, tilt, rays[i, j, 0], rays[i, j, 1], rays[i, j, 2])
            if value <= bar:
                break
            count += not np.isnan(value)
        else:
            if count > 2:
                return True
    return False


@leaf
def drop(plane: np.ndarray, at: Point, probe: Probe) -> float:
    """The least by which the plane falls close by, in any direction. On a flank it is little."""
    least, step = np.inf, settings.POINTED_STEP * math.sqrt(2 * probe.variance)
    for down, across in _FOUR_WAYS:
        y, x = round(step * down), round(step * across)
        sides = value_at(plane, at[0], at[1] + y, at[2] + x) + value_at(
            plane, at[0], at[1] - y, at[2] - x
        )
        if not np.isnan(sides):
            least = min(least, plane[at] - sides / 2)
    return least


@leaf
def _vote(image: np.ndarray, z: int, y: int, x: int, sigma: float) -> int:
    """1 if four pixels there differ more than they mostly do in white noise; else −1."""
    twist = value_at(image, z, y, x) + value_at(image, z, y + 1, x + 1)
    twist = abs(twist - value_at(image, z, y + 1, x) - value_at(image, z, y, x + 1)) / 2
    return int(twist > _MEDIAN_ABSOLUTE * sigma) - int(
        twist <= _MEDIAN_ABSOLUTE * sigma
    )  # 0 in a gap


@leaf
def in_noisy_strip(image: np.ndarray, at: Point, sky: float, sigma: float, finest: float) -> bool:
    """Whether some line through `at` is noisier than `sigma`, as a rim too thin for the map is.

    A line of stars is rough too, but only noise also falls below the sky. For `finest`, see
    `ModelledNoise`.
    """
    z, votes = at[0], 0
    for y in range(at[1] - 2, at[1] + 2):
        for x in range(at[2] - 2, at[2] + 2):
            votes += _vote(image, z, y, x, finest * sigma)
    if votes < settings.CALM_VOTES:  # which spares most sources the rest
        return False
    for line in LINES:
        votes, dark = 0, 0
        for i in range(len(line)):
            dark += value_at(image, z, at[1] + line[i, 0], at[2] + line[i, 1]) < sky - sigma
        for i in range(len(line) * (dark > 2)):
            y, x = at[1] + line[i, 0], at[2] + line[i, 1]
            votes += _vote(image, z, y, x, finest * sigma)
            votes += _vote(image, z, y - 1, x - 1, finest * sigma)
        if votes > 0:
            return True
    return False
