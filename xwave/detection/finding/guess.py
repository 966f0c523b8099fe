"""A seed's first Gaussian: the one whose logarithm curves as the smoothed peak's does."""

import math
from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.finding.bank import Probe
from xwave.detection.finding.sky import levelled
from xwave.detection.gaussians import CENTRE_ALONG, FLUX, LOG_ALONG, LOG_X, LOG_Y, RHO
from xwave.detection.samples import Point, Vector
from xwave.kernels.jit import leaf


class Peak(NamedTuple):
    at: Point
    tilt: Vector  # of the sky
    sky: float
    height: float
    noise: float  # of its curvature


@leaf
def _clipped(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@leaf
def _log_share(plane: np.ndarray, peak: Peak, z: int, y: int, x: int) -> float:
    share = (levelled(plane, peak.at, peak.tilt, z, y, x) - peak.sky) / peak.height
    return np.nan if np.isnan(share) else math.log(max(share, settings.LEAST_SHARE))


@leaf
def _parabola(
    plane: np.ndarray, peak: Peak, axis: int, step: int, blur: float
) -> tuple[float, float]:
    """Its curvature and slope along an axis. If they are unknown, it matches the filter."""
    z, y, x = step * (axis == 0), step * (axis == 1), step * (axis == 2)
    before, after = _log_share(plane, peak, -z, -y, -x), _log_share(plane, peak, z, y, x)
    before, after = (after if np.isnan(before) else before), (before if np.isnan(after) else after)
    curvature = (2 * _log_share(plane, peak, 0, 0, 0) - before - after) / step**2
    if np.isnan(curvature):
        return 0.5 / blur, 0.0
    least, most = settings.GUESS_CURVATURES
    return min(max(curvature, least / blur), most / blur), (after - before) / (2 * step)


@leaf
def _correlation(plane: np.ndarray, peak: Peak, step: int, blur: float) -> float:
    twist = 0.0
    for y, x in ((step, step), (step, -step), (-step, step), (-step, -step)):
        twist += np.sign(y * x) * _log_share(plane, peak, 0, y, x) / (4 * step**2)
    down, across = (
        _parabola(plane, peak, 1, step, blur)[0],
        _parabola(plane, peak, 2, step, blur)[0],
    )
    rho = twist / math.sqrt(down * across)
    return 0.0 if np.isnan(rho) else _clipped(rho, settings.MOST_SMOOTHED_RHO)


@leaf
def guess(plane: np.ndarray, peak: Peak, probe: Probe, least: np.ndarray, out: np.ndarray) -> None:
    """Into the shape `out`. A faint peak gets the filter's own; none is narrower than `least`."""
    blur, step = probe.variance, max(round(math.sqrt(2 * probe.variance)), 1)
    trust = 1 / (1 + (settings.GUESS_TRUST * peak.noise / peak.height) ** 2)
    rho, flux, area = trust * _correlation(plane, peak, step, blur), peak.height, 1.0
    for axis in range(3 - probe.ndim, 3):
        curvature, slope = _parabola(plane, peak, axis, step, blur)
        offset = _clipped(slope / curvature, 0.5 * step)
        if curvature < settings.FLAT_CURVATURE / blur:  # a flat top may still have steep flanks
            curvature = max(curvature, _parabola(plane, peak, axis, 2 * step, blur)[0])
        variance = 1 / curvature / (1 - rho * rho * (axis > 0))  # of the smoothed source
        variance = max(variance**trust * (2 * blur) ** (1 - trust), least[axis])
        flux *= math.sqrt(2 * math.pi * variance) * math.exp(offset**2 / variance / 2)
        area *= variance if axis else 1
        out[CENTRE_ALONG[axis]] = offset
        out[LOG_ALONG[axis]] = math.log(max(variance - blur, settings.LEAST_VARIANCE)) / 2
    out[FLUX] = flux * math.sqrt(1 - rho * rho)
    rho *= math.sqrt(area) / math.exp(out[LOG_Y] + out[LOG_X])
    out[RHO] = _clipped(rho, settings.MOST_GUESSED_RHO)
