"""Fitting a given PSF to the point sources, together with their neighbours."""

from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.fitting import errors
from xwave.detection.fitting.algebra import regress
from xwave.detection.fitting.stamps import Stamp, gather, guesses
from xwave.detection.gaussians import CENTRE, CENTRE_ALONG, FLUX, LOGS, PARAMETERS, X, Y, Z, size_of
from xwave.detection.records import Fitted, Scene, Seeds, only
from xwave.detection.rendering import evaluate
from xwave.detection.stars import Stars, spline_between, star_at
from xwave.kernels.jit import jit, leaf


class _Members(NamedTuple):
    """By source and member: itself, and then those that are fitted with it."""

    shape: np.ndarray  # relative to its seed; the flux is NaN where there is no member
    is_point: np.ndarray
    star: Stars  # by source; its members lie so near as to share it


class _Results(NamedTuple):
    flux: np.ndarray
    flux_error: np.ndarray
    centre: np.ndarray


def are_points(shapes: np.ndarray, significance: np.ndarray, stars: Stars, ndim: int) -> np.ndarray:
    """Whether these Gaussians are no wider than the PSF's, as far as their noise shows."""
    excess = np.log(size_of(shapes, ndim) / size_of(stars.shape, ndim))
    with np.errstate(divide="ignore"):
        tolerance = settings.POINT_ALIKE + settings.SIZE_BY_CHANCE / significance
    return (excess < tolerance) & (excess > -tolerance - settings.SHARPER)


@leaf
def _template(spline: np.ndarray, shape: np.ndarray, stamp: Stamp, count: int, row: int) -> None:
    """From that row on: a star of unit flux, and its derivatives by x, y and z."""
    for i in range(count):
        z, y, x = stamp.places[0, i], stamp.places[1, i], stamp.places[2, i]
        value, by_z, by_y, by_x = star_at(spline, z - shape[Z], y - shape[Y], x - shape[X])
        stamp.rows[row, i], stamp.rows[row + 1, i], stamp.rows[row + 2, i] = value, -by_x, -by_y
        if stamp.ndim == 3:
            stamp.rows[row + 3, i] = -by_z


@jit
def _step(
    spline: np.ndarray, shapes: np.ndarray, is_point: np.ndarray, stamp: Stamp, count: int
) -> tuple[float, float]:
    """Move the points once, by linear least squares; and give the first one's flux and error."""
    rows, firsts, n = stamp.rows, np.zeros(len(shapes), np.int64), stamp.terms
    for g in range(len(shapes)):
        if is_point[g]:
            _template(spline, shapes[g], stamp, count, n)
        elif not np.isnan(shapes[g, FLUX]):
            evaluate(shapes[g], stamp.places, count, stamp.ndim, rows[n:], True)
        firsts[g] = n
        n += stamp.ndim + 1 if is_point[g] else stamp.each * (not np.isnan(shapes[g, FLUX]))
    for i in range(count):
        rows[n, i] = stamp.values[i]
    lower, found = np.zeros((n, n)), np.empty(n)
    regress(rows, count, lower, found)
    for g in range(len(shapes)):
        for axis in range(stamp.ndim * (is_point[g] and found[firsts[g]] > 0)):
            move = found[firsts[g] + 1 + axis] / found[firsts[g]]
            limit = settings.POINT_STEP
            shapes[g, CENTRE_ALONG[2 - axis]] += min(max(move, -limit), limit)
    return found[stamp.terms], errors.error_of(stamp, count, lower, n, stamp.terms)


@jit
def _fit(
    scene: Scene, rows: Fitted, members: _Members, splines: np.ndarray, stamp: Stamp, out: _Results
) -> None:
    for r in range(len(rows.at)):
        s, shapes = rows.group[r, 0], members.shape[r]
        group = np.zeros(((rows.group[r] >= 0).sum(), PARAMETERS))
        guesses(scene, s, rows.group[r], group)
        count = gather(scene, s, rows.fit.shape[r], group, rows.ceiling[r], stamp)
        spline = spline_between(splines, members.star.nodes[r], members.star.weights[r])
        for _ in range(settings.POINT_STEPS):
            flux, error = _step(spline, shapes, members.is_point[r], stamp, count)
        out.flux[r], out.flux_error[r] = flux * scene.noise[s], error * scene.noise[s]
        for axis in range(3):
            out.centre[r, axis] = shapes[0, CENTRE_ALONG[axis]]


def _members(
    rows: Fitted, chosen: np.ndarray, points: np.ndarray, seeds: Seeds, stars: Stars, ndim: int
) -> _Members:
    """The parts of a blend share a seed, and lie next to each other in `rows`."""
    parts = chosen[:, None] + [0, -2, -1, 1, 2]
    is_part = (parts >= 0) & (parts < len(rows.at))
    parts = parts * is_part
    is_part &= rows.seed[parts] == rows.seed[chosen, None]
    others = rows.group[chosen, 1:]
    theirs = seeds.shape[others]
    theirs[..., CENTRE] += seeds.at[others] - seeds.at[rows.seed[chosen], None]
    shapes = np.concatenate([rows.fit.shape[parts], theirs], axis=1)
    shapes[..., FLUX] = np.where(np.c_[is_part, others >= 0], 1, np.nan)
    # A first guess says less of a width than a fit does.
    trust = np.minimum(seeds.significance, settings.GUESS_TRUST)
    alike = are_points(seeds.shape, trust, stars, ndim)
    is_point = np.c_[is_part & points[parts], alike[others] & (others >= 0)]
    return _Members(shapes, is_point, only(stars, rows.seed[chosen]))


def with_psf_fluxes(
    scene: Scene, rows: Fitted, seeds: Seeds, stars: Stars, splines: np.ndarray
) -> Fitted:
    """And without the rows that prove to be only the wings of the stars under them.

    A saturated source counts as a point, since its wings still show its flux. One on a curved sky
    keeps its Gaussian, whose fit allowed for that. `stars` has a row for each seed.
    """
    points = are_points(rows.fit.shape, rows.significance, only(stars, rows.seed), scene.ndim)
    points |= np.isfinite(rows.ceiling)
    chosen = np.flatnonzero((points | rows.touching) & ~rows.curved)
    own, members = only(rows, chosen), _members(rows, chosen, points, seeds, stars, scene.ndim)
    # The stamp must hold a star.
    own.fit.shape[:, LOGS] = np.maximum(own.fit.shape, members.star.shape)[:, LOGS]
    out = _Results(np.empty(len(chosen)), np.empty(len(chosen)), np.empty((len(chosen), 3)))
    _fit(scene, own, members, splines, Stamp.room_for(scene, members.shape.shape[1]), out)
    explained = out.flux < settings.OWN_SOURCE * own.fit.shape[:, FLUX]
    only_wings = chosen[explained & ~points[chosen] & members.is_point.any(axis=1)]
    good = points[chosen] & (out.flux > 0)
    chosen, out = chosen[good], only(out, good)
    shape, flux, error = rows.fit.shape.copy(), rows.psf_flux.copy(), rows.psf_flux_error.copy()
    shape[chosen[:, None], CENTRE], flux[chosen], error[chosen] = (
        out.centre,
        out.flux,
        out.flux_error,
    )
    rows = rows._replace(fit=rows.fit._replace(shape=shape), psf_flux=flux, psf_flux_error=error)
    return only(rows, ~np.isin(np.arange(len(flux)), only_wings))
