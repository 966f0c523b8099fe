"""Fluxes of sources whose places and shapes are known: linear least squares, on a sloping sky.

No flux is bounded, and no sample under a source is clipped. So a faint source's flux is unbiased,
and may be negative.
"""

from typing import NamedTuple

import numpy as np

from xwave.detection import gaussians
from xwave.detection import settings as detection
from xwave.detection.fitting.algebra import dot, regress, solve
from xwave.detection.flags import Flag
from xwave.detection.gaussians import CENTRE_ALONG, FLUX, X, Y, Z
from xwave.detection.rendering import Cut, ellipsoid, evaluate
from xwave.detection.samples import inside
from xwave.detection.stars import spline_between, star_at
from xwave.kernels.jit import jit, leaf
from xwave.measurement import settings
from xwave.measurement.profiles import Profiles

_EDGE, _GAP, _SATURATED = Flag.EDGE.value, Flag.GAP.value, Flag.SATURATED.value


class Picture(NamedTuple):
    """A box (z, y, x) of one batch element."""

    image: np.ndarray
    rms: np.ndarray  # as stated; else 1
    saturation: float
    ndim: int


class Splines(NamedTuple):
    """Those at the nodes of a given PSF; and by row, the nodes round it and their weights."""

    of_nodes: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray

    @classmethod
    def none(cls, rows: int) -> "Splines":
        return cls(np.empty((1, 0, 0, 0)), np.zeros((rows, 1), np.int64), np.ones((rows, 1)))


class Amplitudes(NamedTuple):
    """By row; NaN where there is none."""

    flux: np.ndarray
    variance: np.ndarray  # for white noise of the picture's rms
    photons: np.ndarray  # that of the sources' own light, for each unit of gain
    sky: np.ndarray
    scatter: np.ndarray  # the variance of what the fit leaves
    flags: np.ndarray


@jit
def _unit_profile(
    spline: np.ndarray,
    ndim: int,
    known: Profiles,
    row: int,
    at: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Into the first row of `out`: that row's profile at these offsets from `at`. It spoils two."""
    count, values, spare = places.shape[1], out[0], out[1:]
    values[:count] = 0
    for part in (known.core[row], known.wings[row]):
        shape = part.copy()
        for axis in range(3):
            shape[CENTRE_ALONG[axis]] += known.at[row, axis] - at[axis]
        if spline.size:
            for i in range(count):
                z, y, x = places[0, i] - shape[Z], places[1, i] - shape[Y], places[2, i] - shape[X]
                values[i] = star_at(spline, z, y, x)[0]
            return
        if shape[FLUX]:
            evaluate(shape, places, count, ndim, spare, False)
            for i in range(count):
                values[i] += shape[FLUX] * spare[0, i]


@leaf
def _usable(
    picture: Picture, at: np.ndarray, shape: np.ndarray, places: np.ndarray, total: int
) -> tuple[int, int]:
    """Move the places that have data to the front. Their number, and the flags of the core."""
    own, count, flags = gaussians.outline(shape), 0, 0
    reach = gaussians.box(shape, detection.CORE, picture.ndim, 1 << 30)
    for side in (-1, 1):
        corner = at[0] + side * reach[0], at[1] + side * reach[1], at[2] + side * reach[2]
        flags |= _EDGE * (not inside(picture.image, *corner))
    for i in range(total):
        z, y, x = places[0, i], places[1, i], places[2, i]
        value = picture.image[at[0] + int(z), at[1] + int(y), at[2] + int(x)]
        if np.isfinite(value) and value < picture.saturation:
            places[0, count], places[1, count], places[2, count] = z, y, x
            count += 1
        elif gaussians.squared_distance(own, z, y, x) <= detection.CORE**2:
            flags |= _SATURATED if np.isfinite(value) else _GAP
    return count, flags


@jit
def _least_squares(rows: np.ndarray, count: int, lower: np.ndarray, found: np.ndarray) -> None:
    """The last row but one has the data. What the others leave of it goes into the last."""
    n = len(found)
    regress(rows, count, lower, found)
    for i in range(count):
        rows[n + 1, i] = rows[n, i]
        for a in range(n):
            rows[n + 1, i] -= found[a] * rows[a, i]


@jit
def _without_strays(rows: np.ndarray, places: np.ndarray, count: int, own: int) -> int:
    """Drop the samples off the source that lie far from the fit, as unlisted sources do.

    The rest move to the front; this is their number. Among few counts, any count would be a stray.
    """
    data, left, profile = rows[-2, :count], rows[-1, :count], rows[own, :count]
    if np.sum(data == data.min()) > settings.TIED_SHARE * count:
        return count
    limit = settings.STRAY**2 * dot(rows, len(rows) - 1, len(rows) - 1, count) / count
    outskirts, kept = settings.OUTSKIRTS * profile.max(), 0
    for i in range(count):
        if profile[i] > outskirts or left[i] ** 2 <= limit:
            for a in range(len(rows)):
                rows[a, kept] = rows[a, i]
            for axis in range(3):
                places[axis, kept] = places[axis, i]
            kept += 1
    return kept


@jit
def _solve(
    picture: Picture, at: np.ndarray, places: np.ndarray, rows: np.ndarray, out: Amplitudes, r: int
) -> None:
    """`rows` has the sky's terms, each member's profile with the source's first, and two spare."""
    n, count, own = len(rows) - 2, places.shape[1], picture.ndim + 1
    if count <= n:
        return
    lower, found, weights = np.zeros((n, n)), np.empty(n), np.zeros(n)
    for i in range(count):
        z, y, x = int(places[0, i]), int(places[1, i]), int(places[2, i])
        rows[n, i] = picture.image[at[0] + z, at[1] + y, at[2] + x]
    _least_squares(rows, count, lower, found)
    for _ in range(settings.STRAY_ROUNDS):
        before, count = count, _without_strays(rows, places, count, own)
        if count == before:
            break
        _least_squares(rows, count, lower, found)
    if count <= n or lower[own, own] > 1e50:  # the data leaves it open
        return
    weights[own] = 1
    solve(lower, weights, n)
    out.flux[r], out.sky[r] = found[own], found[0]
    # Strays show that fainter ones are left. So each counts as if it lay at the limit.
    crowding = (count + settings.STRAY**2 * (places.shape[1] - count)) / places.shape[1]
    out.scatter[r] = dot(rows, n + 1, n + 1, count) / (count - n) * crowding
    out.variance[r] = out.photons[r] = 0
    for i in range(count):
        weight, light = 0.0, 0.0
        for a in range(n):
            weight += weights[a] * rows[a, i]
            light += found[a] * rows[a, i] * (a >= own)
        z, y, x = int(places[0, i]), int(places[1, i]), int(places[2, i])
        out.variance[r] += (weight * picture.rms[at[0] + z, at[1] + y, at[2] + x]) ** 2
        out.photons[r] += weight**2 * max(light, 0)


@jit
def _fit(
    picture: Picture, known: Profiles, members: np.ndarray, psf: Splines, cut: Cut, out: Amplitudes
) -> None:
    ndim, room = picture.ndim, np.empty((3, (2 * cut.reach + 1) ** picture.ndim))
    for r in range(len(members)):
        group = members[r][members[r] >= 0]
        if not len(group):
            continue
        at, shape = known.at[group[0]], known.core[group[0]]
        total = ellipsoid(picture.image.shape, at, shape, cut, room)
        count, out.flags[r] = _usable(picture, at, shape, room, total)
        places, rows = room[:, :count].copy(), np.ones((ndim + 3 + len(group), count))
        for axis in range(ndim):
            for i in range(count):
                rows[1 + axis, i] = places[2 - axis, i] - shape[CENTRE_ALONG[2 - axis]]
        spline = spline_between(psf.of_nodes, psf.nodes[r], psf.weights[r])
        for g in range(len(group)):
            _unit_profile(spline, ndim, known, group[g], at, places, rows[ndim + 1 + g :])
        _solve(picture, at, places, rows, out, r)


def amplitudes(picture: Picture, known: Profiles, members: np.ndarray, psf: Splines) -> Amplitudes:
    """Of the first in each row of `members`, which numbers those of `known`; −1 fills it up."""
    flux, variance, photons, sky, scatter = np.full((5, len(members)), np.nan)
    out = Amplitudes(flux, variance, photons, sky, scatter, np.zeros(len(members), np.int64))
    if (members >= 0).any():
        cut = Cut(settings.STAMP, settings.STAMP_RIM, settings.WIDEST_STAMP[picture.ndim])
        _fit(picture, known, members, psf, cut, out)
    return out
