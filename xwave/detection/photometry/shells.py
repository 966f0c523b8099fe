"""The light that a source's Gaussian leaves in a shell round it."""

import math
from typing import NamedTuple

import numpy as np

from xwave.detection import gaussians, settings
from xwave.detection.gaussians import FLUX
from xwave.detection.records import Scene
from xwave.detection.samples import inside, point
from xwave.kernels.jit import allocating, leaf

_VANISHED = 50  # widths²


class Target(NamedTuple):
    """One fitted source."""

    seed: int
    shape: np.ndarray
    sky: float
    ceiling: float  # from which its samples are saturated
    reach: int  # px from the seed, beyond which none counts


class Shell(NamedTuple):
    area: float
    mean: float
    error: float  # were the noise white
    spread: float  # between its highest and lowest quadrants
    tilt: float  # how far the lowest lies below both the mean and its opposite


@leaf
def _of_quadrants(
    area: float, sums: np.ndarray, counts: np.ndarray, variance: float, is_core: bool
) -> Shell:
    """Beyond the core the mean is that of the middle two, which an unknown neighbour spares."""
    count, total, of_means, low, high, filled, lowest = 0.0, 0.0, 0.0, np.inf, -np.inf, 0, 0
    for quadrant in range(4):
        if counts[quadrant]:
            mean = sums[quadrant] / counts[quadrant]
            count, total = count + counts[quadrant], total + sums[quadrant]
            of_means, filled = of_means + mean, filled + 1
            lowest = quadrant if mean < low else lowest
            low, high = min(low, mean), max(high, mean)
    if is_core or filled < 4:
        return Shell(area, total / count, math.sqrt(variance) / count, np.inf, 0.0)
    middle, opposite = (of_means - low - high) / 2, sums[3 - lowest] / counts[3 - lowest]
    error = settings.MIDDLE_ERROR * math.sqrt(variance) / count
    return Shell(area, middle, error, high - low, min(middle - low, (opposite - low) / 2))


@allocating
def shell(scene: Scene, target: Target, region: np.ndarray, inner: float, outer: float) -> Shell:
    """Between two radii, in the widths of the shape `region`."""
    s, image, ndim = target.seed, scene.image, scene.ndim
    at, guess, around = point(scene.at, s), scene.shapes[s], gaussians.outline(region)
    own, height = (
        gaussians.outline(target.shape),
        target.shape[FLUX] / gaussians.volume(target.shape, ndim),
    )
    first, first_height = gaussians.outline(guess), guess[FLUX] / gaussians.volume(guess, ndim)
    in_noise, of_own, of_peak = settings.SHELL_OTHERS
    deep, high, wide = gaussians.box(region, outer, ndim, target.reach)
    sums, counts, area, variance = np.zeros(4), np.zeros(4), 0.0, 0.0
    for z in range(-deep, deep + 1):
        for y in range(-high, high + 1):
            for x in range(-wide, wide + 1):
                if not inner * inner <= gaussians.squared_distance(around, z, y, x) < outer * outer:
                    continue
                area, place = area + 1, (at[0] + z, at[1] + y, at[2] + x)
                if not (inside(image, *place) and image[place] < target.ceiling):
                    continue
                q = gaussians.squared_distance(own, z, y, x)
                model = height * math.exp(-q / 2) if q < _VANISHED else 0.0
                q, others = gaussians.squared_distance(first, z, y, x), scene.model[place]
                if q < settings.TAIL and max(abs(z), abs(y), abs(x)) <= scene.reach:
                    others -= first_height * math.exp(-q / 2)
                if others < max(in_noise * scene.noise[s], of_own * model, of_peak * height):
                    quadrant = 2 * (y > around.y) + (x > around.x)
                    sums[quadrant] += image[place] - target.sky - others - model
                    counts[quadrant] += 1
                    variance += np.float64(scene.rms[place]) ** 2
                    variance += scene.step[s] * max(model + others, 0)
    return _of_quadrants(area, sums, counts, variance, inner == 0)
