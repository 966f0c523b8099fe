"""The flux within a circle or a sphere, above the sky just outside the source."""

import math

import numpy as np

from xwave.detection import gaussians, settings
from xwave.detection.gaussians import FLUX, PARAMETERS, X, Y, Z
from xwave.detection.photometry.overlap import overlap
from xwave.detection.photometry.shells import Target, shell
from xwave.detection.records import Fitted, Scene
from xwave.detection.samples import point, value_at
from xwave.kernels.jit import allocating, jit


@allocating
def _within(scene: Scene, target: Target, radius: float) -> tuple[float, float]:
    s, shape, ndim, circle = target.seed, target.shape, scene.ndim, np.zeros(PARAMETERS)
    circle[Z], circle[Y], circle[X] = shape[Z], shape[Y], shape[X]
    inner = max(
        radius + 1, min(settings.SKY_RING_START * gaussians.widest(shape), target.reach / 2)
    )
    ring = shell(scene, target, circle, inner, settings.SKY_RING_RATIO * inner + 2)
    sky, sky_error = (
        (target.sky, 0.0) if np.isnan(ring.mean) else (target.sky + ring.mean, ring.error)
    )
    at, own = point(scene.at, s), gaussians.outline(shape)
    height, total, variance, area = shape[FLUX] / gaussians.volume(shape, ndim), 0.0, 0.0, 0.0
    deep, high, wide = gaussians.box(circle, radius + 1, ndim, target.reach)
    for z in range(-deep, deep + 1):
        for y in range(-high, high + 1):
            for x in range(-wide, wide + 1):
                share = overlap(z - own.z, y - own.y, x - own.x, radius, ndim)
                place = at[0] + z, at[1] + y, at[2] + x
                value = value_at(scene.image, *place)
                if np.isnan(value):
                    total += (
                        share * height * math.exp(-gaussians.squared_distance(own, z, y, x) / 2)
                    )
                else:
                    total, area = total + share * (value - sky), area + share
                    variance += (share * scene.rms[place]) ** 2
    variance = scene.noise_factor[s] ** 2 * (variance + (area * sky_error) ** 2)
    return total, math.sqrt(variance + scene.step[s] * max(total, 0))


@jit
def apertures(
    scene: Scene, rows: Fitted, radius: float, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each one's sum, and its error.

    Neighbours count as they lie. Gaps, and what is beyond an edge, take the source's Gaussian.
    """
    sums, errors = np.empty(len(rows.at)), np.empty(len(rows.at))
    for r in range(len(sums)):
        target = Target(rows.group[r, 0], rows.fit.shape[r], rows.fit.sky[r], np.inf, reach)
        sums[r], errors[r] = _within(scene, target, radius)
    return sums, errors
