"""Curves of growth: the wings that a Gaussian misses, followed for as long as they clearly rise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xwave.detection import gaussians, settings
from xwave.detection.finding.bank import Filter
from xwave.detection.gaussians import FLUX, LOG_X, LOG_Y
from xwave.detection.photometry.shells import Shell, Target, shell
from xwave.detection.records import Fitted, NoiseFactors, Scene
from xwave.detection.settings import RADII
from xwave.kernels.jit import allocating, jit, leaf

_ROOM = 1.1  # a shell must begin so far within the reach


class Curves(NamedTuple):
    """By source and shell. The mean is NaN beyond the last."""

    area: np.ndarray
    mean: np.ndarray  # of the residual
    error: np.ndarray
    unfinished: np.ndarray  # by source: whether it still rose where the reach ended


class _Noise(NamedTuple):
    """The width of each filter; and by source and filter, the `NoiseFactors`."""

    width: np.ndarray
    smoothed: np.ndarray
    photometric: np.ndarray


@leaf
def _error(found: Shell, noise: _Noise, r: int, width: float) -> float:
    """The clutter may be elsewhere, or be this very source. Then the quadrants agree."""
    nearest = 0
    for i in range(len(noise.width)):
        if abs(noise.width[i] - width) < abs(noise.width[nearest] - width):
            nearest = i
    shown = max(found.error * noise.smoothed[r, nearest], found.spread / settings.QUADRANT_RANGE)
    return min(shown, found.error * noise.photometric[r, nearest])


@leaf
def _gain(out: Curves, r: int, i: int) -> tuple[float, float]:
    """What taking shell i for the sky adds to the flux, over taking the one before; its error."""
    within, error = out.area[r, :i].sum(), math.hypot(out.error[r, i - 1], out.error[r, i])
    return within * (out.mean[r, i - 1] - out.mean[r, i]), within * error


@allocating
def _follow(scene: Scene, target: Target, known: float, noise: _Noise, out: Curves, r: int) -> None:
    """Into row r. Out to the radius `known`, in px, it goes on regardless."""
    shape, last, outer, levelling = target.shape, 0, 0.0, False
    size = math.exp((shape[LOG_Y] + shape[LOG_X]) / 2)
    for i in range(len(RADII)):
        inner, outer = outer, RADII[i]
        if _ROOM * inner * gaussians.widest(shape) > target.reach:
            out.unfinished[r] = last == i - 1
            return
        found = shell(scene, target, shape, inner, outer)
        if np.isnan(found.mean):
            return
        out.area[r, i], out.mean[r, i] = found.area, found.mean
        out.error[r, i] = _error(found, noise, r, size * outer / 3)
        if i <= settings.FEWEST_SHELLS:
            last = i
            continue
        (gain, error), (before, error_before) = _gain(out, r, i), _gain(out, r, i - 1)
        fall, chance, seen = (
            out.mean[r, i - 1] - found.mean,
            settings.RISING * error,
            inner * size < known,
        )
        # Light that is higher to one side than it falls outwards is a host's or a neighbour's.
        lopsided = found.tilt - settings.LOPSIDED * out.error[r, i] > abs(fall)
        # So is a curve's that levels off and steepens again; unless centred, as a bulge's disc.
        steepens = levelling and not seen and gain > before + chance
        centred = found.tilt < fall / 2 and gain > settings.STEEPENS * error
        if lopsided or (steepens and not centred):
            out.mean[r, i] = np.nan
            return
        levelling = levelling or gain < settings.LEVELLING * before - chance
        if seen or gain > max(chance, settings.LEAST_RISE * shape[FLUX]):
            last = i
        elif last < i - 1 or gain < error or before < settings.RISING * error_before:
            return


@jit
def _grow(
    scene: Scene, rows: Fitted, known: np.ndarray, noise: _Noise, reach: int, out: Curves
) -> None:
    for r in range(len(known)):
        if not np.isnan(known[r]):
            target = Target(
                rows.group[r, 0], rows.fit.shape[r], rows.fit.sky[r], rows.ceiling[r], reach
            )
            _follow(scene, target, known[r], noise, out, r)


def curves(
    scene: Scene,
    rows: Fitted,
    known: np.ndarray,
    bank: Sequence[Filter],
    noise: NoiseFactors,
    reach: int,
) -> Curves:
    """`known` is how far each source is known to reach, in px; NaN if it is not to be followed."""
    area, mean, error = np.full((3, len(known), len(RADII)), np.nan)
    out = Curves(area, mean, error, unfinished=np.zeros(len(known), bool))
    widths = np.sqrt([each.variance for each in bank])
    _grow(scene, rows, known, _Noise(widths, noise.smoothed, noise.photometric), reach, out)
    return out
