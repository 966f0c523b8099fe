"""The samples round a seed that one fit works on. Values are in units of the seed's noise."""

import math
from typing import NamedTuple

import numpy as np

from xwave.detection import gaussians, settings
from xwave.detection.fitting.algebra import dot
from xwave.detection.gaussians import CENTRE_ALONG, FLUX, PARAMETERS
from xwave.detection.records import Scene
from xwave.detection.rendering import Cut, ellipsoid, evaluate
from xwave.kernels.jit import leaf

_LEAST_NOISE = 1e-6


class Stamp(NamedTuple):
    """Room for one fit. Each array is longer than the `count` of samples that it holds."""

    places: np.ndarray  # z, y and x of each, relative to the seed
    values: np.ndarray
    noise: np.ndarray
    rows: np.ndarray  # the derivatives by the sky's terms and each Gaussian's; and three spare
    ndim: int
    terms: int  # of the sky
    each: int  # the parameters of a Gaussian

    @classmethod
    def room_for(cls, scene: Scene, sources: int, curved: bool = False) -> "Stamp":
        """The sky has a level and slopes; if it is `curved`, three terms more."""
        ndim, room = scene.ndim, min((2 * scene.reach + 1) ** scene.ndim, scene.image.size)
        terms, each = ndim + 1 + 3 * curved, 2 * ndim + 2
        rows = np.empty((terms + each * sources + 3, room))
        return cls(np.empty((3, room)), np.empty(room), np.empty(room), rows, ndim, terms, each)


class Model(NamedTuple):
    """What is fitted to a stamp. The first Gaussian is the source, and the rest its neighbours."""

    sky: np.ndarray
    shapes: np.ndarray
    start: np.ndarray  # the shapes that it began with
    priors: np.ndarray  # how firmly each is held to that


@leaf
def guesses(scene: Scene, s: int, group: np.ndarray, out: np.ndarray) -> None:
    """Of the seeds in a group, relative to seed s and in units of its noise."""
    for g in range(len(out)):
        for p in range(PARAMETERS):
            out[g, p] = scene.shapes[group[g], p]
        out[g, FLUX] /= scene.noise[s]
        for axis in range(3):
            out[g, CENTRE_ALONG[axis]] += scene.at[group[g], axis] - scene.at[s, axis]


@leaf
def _sky_terms(stamp: Stamp, count: int, ridge: float) -> None:
    """A curved sky is a quadratic; but on a straight `ridge`, a quartic across that.

    A curve along the ridge too would be much like the source, and raise its error.
    """
    places, rows, first = stamp.places, stamp.rows, stamp.ndim + 1
    for i in range(count):
        rows[0, i] = 1
    for axis in range(stamp.ndim):
        for i in range(count):
            rows[1 + axis, i] = places[2 - axis, i]
    if stamp.terms == first:
        return
    down, across = math.cos(ridge), -math.sin(ridge)
    for i in range(count):
        y, x = places[1, i], places[2, i]
        u = down * y + across * x
        terms = (y * y, x * y, x * x) if np.isnan(ridge) else (u * u, u * u * u, u * u * u * u)
        rows[first, i], rows[first + 1, i], rows[first + 2, i] = terms


@leaf
def gather(
    scene: Scene, s: int, shape: np.ndarray, group: np.ndarray, ceiling: float, stamp: Stamp
) -> int:
    """Fill the stamp round seed s, less all but the `group`'s guesses; and count its samples."""
    at, unit, (places, values, noise, rows) = scene.at[s], scene.noise[s], stamp[:4]
    cut = Cut(settings.STAMP, settings.STAMP_RIM, scene.reach)
    total = ellipsoid(scene.image.shape, at, shape, cut, places)
    for i in range(total):
        values[i] = 0
    for g in range(len(group)):
        evaluate(group[g], places, total, scene.ndim, rows, False)
        for i in range(total):
            values[i] += group[g, FLUX] * rows[0, i]
    # A first guess is too rough to take away what far outshines the source, unless that is even.
    peak, least = group[0, FLUX] / gaussians.volume(group[0], scene.ndim), np.inf
    for i in range(total):
        place = at[0] + int(places[0, i]), at[1] + int(places[1, i]), at[2] + int(places[2, i])
        least = min(least, scene.model[place] / unit - values[i])
    count, outshone = 0, least + max(settings.LEAST_OUTSHONE, settings.OUTSHONE * peak)
    for i in range(total):
        z, y, x = places[0, i], places[1, i], places[2, i]
        place = at[0] + int(z), at[1] + int(y), at[2] + int(x)
        others, above = scene.model[place] / unit - values[i], scene.image[place] - scene.sky[s]
        if scene.image[place] < ceiling and (others < outshone or i == total // 2):
            variance = np.float64(scene.rms[place] * scene.noise_factor[s]) ** 2
            variance += scene.step[s] * above
            values[count] = above / unit - others
            noise[count] = max(math.sqrt(max(variance, 0)) / unit, _LEAST_NOISE)
            places[0, count], places[1, count], places[2, count] = z, y, x
            count += 1
    _sky_terms(stamp, count, scene.ridge[s])
    return count


@leaf
def residual(stamp: Stamp, count: int, sky: np.ndarray, shapes: np.ndarray) -> float:
    """χ². The stamp's rows get the derivatives, and the next one the residual."""
    rows, last = stamp.rows, stamp.terms + stamp.each * len(shapes)
    for i in range(count):
        rows[last, i] = stamp.values[i]
    for a in range(stamp.terms):
        for i in range(count):
            rows[last, i] -= sky[a] * rows[a, i]
    for g in range(len(shapes)):
        row, flux = stamp.terms + stamp.each * g, shapes[g, FLUX]
        evaluate(shapes[g], stamp.places, count, stamp.ndim, rows[row:], True)
        for i in range(count):
            rows[last, i] -= flux * rows[row, i]
    return dot(rows, last, last, count)
