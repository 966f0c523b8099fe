"""Fitting a source: an elliptical Gaussian on a sloping sky, together with its neighbours."""

import math

import numpy as np

from xwave.detection import gaussians, settings
from xwave.detection.fitting import errors
from xwave.detection.fitting.groups import Groups
from xwave.detection.fitting.least_squares import optimise
from xwave.detection.fitting.stamps import Model, Stamp, gather, guesses
from xwave.detection.gaussians import FLUX, LOG_X, LOG_Y, LOG_Z, PARAMETERS, X, Y
from xwave.detection.records import Fits, Scene
from xwave.detection.samples import point
from xwave.kernels.jit import jit, leaf


@leaf
def _settled(before: np.ndarray, after: np.ndarray, ndim: int) -> bool:
    """Whether a fit's widths changed too little for its stamp to matter, given its S/N."""
    high, wide = after[LOG_Y] - before[LOG_Y], after[LOG_X] - before[LOG_X]
    snr = after[FLUX] / math.sqrt(2 * gaussians.volume(after, ndim))
    if not max(high, wide, after[LOG_Z] - before[LOG_Z]) < settings.SETTLED_GROWTH:
        return False
    return abs(high + wide) < max(settings.SETTLED_SNR / snr, settings.SETTLED_CHANGE)


@leaf
def _without_twins(shapes: np.ndarray, start: np.ndarray) -> int:
    """How many Gaussians are left once those that came to lie on the first are part of it.

    They go to the end of `start`, so that their guesses still count as the group's.
    """
    count = len(shapes)
    for g in range(count - 1, 0, -1):
        ours = (shapes[0, LOG_Y] + shapes[0, LOG_X]) / 2
        theirs = (shapes[g, LOG_Y] + shapes[g, LOG_X]) / 2
        apart = math.hypot(shapes[g, Y] - shapes[0, Y], shapes[g, X] - shapes[0, X])
        if apart < math.exp(min(ours, theirs)) and abs(ours - theirs) < settings.TWIN:
            shapes[0, FLUX] += shapes[g, FLUX]
            count -= 1
            for p in range(PARAMETERS):
                shapes[g, p] = shapes[count, p]
                start[g, p], start[count, p] = start[count, p], start[g, p]
    return count


@leaf
def _report(scene: Scene, s: int, model: Model, out: Fits, row: int) -> None:
    """The first Gaussian and the sky, in the data's units."""
    for p in range(PARAMETERS):
        out.shape[row, p] = model.shapes[0, p]
    out.shape[row, FLUX] *= scene.noise[s]
    out.flux_error[row] *= scene.noise[s]
    out.sky[row] = scene.sky[s] + model.sky[0] * scene.noise[s]


@jit
def _fit(
    scene: Scene,
    groups: Groups,
    ceilings: np.ndarray,
    rows: np.ndarray,
    stamp: Stamp,
    out: Fits,
) -> None:
    ndim = scene.ndim
    for row in rows:
        members, hosts, count = groups.members[row], groups.hosts[row], 0
        s, size = members[0], _members(members)
        # The hosts' guesses are not taken away: the sky stands for them.
        start, priors = np.zeros((size + _members(hosts), PARAMETERS)), np.zeros(size)
        guesses(scene, s, members, start[:size])
        guesses(scene, s, hosts, start[size:])
        model = Model(np.zeros(stamp.terms), start[:size].copy(), start, priors)
        own, step = model.shapes[0], scene.step[s] / scene.noise[s]
        # The fit's unit of noise leaves out the source's own counts, so the prior makes up for it.
        priors[:] = settings.SHAPE_PRIOR * (1 + 2 * step * own[FLUX] / gaussians.volume(own, ndim))
        # Anew, until the stamp suits the source: what a Gaussian takes of wings depends on that.
        for _ in range(settings.MOST_STAMPS):
            before = own.copy()
            count = gather(scene, s, before, start, ceilings[row], stamp)
            optimise(stamp, count, model)
            left = _without_twins(model.shapes, start) if ndim == 2 else size
            if left == len(model.shapes) and _settled(before, own, ndim):
                break
            model = Model(model.sky, model.shapes[:left], start, priors)
        priors[:] = settings.SHAPE_PRIOR
        errors.judge(stamp, count, model, out, row)
        floor = (scene.rms[point(scene.at, s)] / scene.noise[s]) ** 2
        if step * own[FLUX] / gaussians.volume(own, ndim) > settings.OWN_PHOTONS * floor:
            own[FLUX], out.flux_error[row] = errors.by_likelihood(
                stamp, count, model.shapes, step, floor
            )
        _report(scene, s, model, out, row)


@leaf
def _members(group: np.ndarray) -> int:
    count = 0
    for seed in group:
        count += seed >= 0
    return count


def fit(scene: Scene, groups: Groups, ceilings: np.ndarray) -> Fits:
    """Of the first seed of each group. Samples from its ceiling up are saturated, and left out."""
    out = Fits.blank(len(ceilings))
    for kind in np.unique(groups.curved).tolist():
        stamp = Stamp.room_for(scene, groups.members.shape[1], kind)
        _fit(scene, groups, ceilings, np.flatnonzero(groups.curved == kind), stamp, out)
    return out


@jit
def _fit_parts(
    scene: Scene, groups: np.ndarray, wholes: np.ndarray, parts: np.ndarray, stamp: Stamp, out: Fits
) -> np.ndarray:
    n, gains = parts.shape[1], np.zeros(len(groups))
    for r in range(len(groups)):
        s, size = groups[r, 0], _members(groups[r]) + n - 1
        start, priors = np.zeros((size, PARAMETERS)), np.zeros(size)
        priors[:] = settings.SHAPE_PRIOR
        guesses(scene, s, groups[r], start[n - 1 :])
        count = gather(scene, s, wholes[r], start[n - 1 :], np.inf, stamp)
        sky, shapes = np.zeros(stamp.terms), start.copy()
        as_one = Model(sky, shapes[n - 1 :], start[n - 1 :], priors[n - 1 :])
        gains[r] = optimise(stamp, count, as_one)
        for g in range(n):
            priors[g] = settings.PART_PRIOR
            for p in range(PARAMETERS):
                start[g, p] = shapes[g, p] = parts[r, g, p] / (scene.noise[s] if p == FLUX else 1)
        model = Model(sky, shapes, start, priors)
        gains[r] -= optimise(stamp, count, model)
        for g in range(n):  # each comes first in turn
            for p in range(PARAMETERS):
                shapes[0, p], shapes[g, p] = shapes[g, p], shapes[0, p]
            errors.judge(stamp, count, model, out, r * n + g)
            _report(scene, s, model, out, r * n + g)
    return gains


def fit_parts(
    scene: Scene, groups: np.ndarray, wholes: np.ndarray, parts: np.ndarray
) -> tuple[Fits, np.ndarray]:
    """Of each source's `parts` in turn; and how much less χ² those leave than one Gaussian."""
    stamp = Stamp.room_for(scene, groups.shape[1] + parts.shape[1] - 1)
    out = Fits.blank(parts.shape[0] * parts.shape[1])
    return out, _fit_parts(scene, groups, wholes, parts, stamp, out)
