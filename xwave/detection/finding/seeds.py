"""The seeds under one filter: peaks that stand above the sky round them, and pass the vetoes."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.finding import ridges, vetoes
from xwave.detection.finding.bank import RING, Probe, Smoothed
from xwave.detection.finding.guess import Peak, guess
from xwave.detection.finding.hints import hints
from xwave.detection.finding.sky import CurvedSky, Sky, curved_sky, mostly_below, ring_sky, tilt_at
from xwave.detection.finding.summit import Ground, Summit, has_own_summit
from xwave.detection.records import Frame, Region, Seeds, joined, only
from xwave.detection.samples import Point, Vector, point
from xwave.kernels.jit import jit, leaf

_IN_CACHE = 2**18  # samples


class Threshold(NamedTuple):
    """What a peak under one filter is held against."""

    filter: int  # its place in the bank
    k: float
    unit: float  # the plane's noise, over a pixel's rms
    modelled: float  # the same without the clutter
    finest: float  # see `ModelledNoise`
    trusted: bool  # whether the noise is as stated, however much the sky varies
    rounding: float  # the data's, as a share


class _Room(NamedTuple):
    ring: np.ndarray
    summit: Summit


class _Footing(NamedTuple):
    """The sky under a peak."""

    sky: float
    variation: float  # the noise that its unevenness amounts to
    curved: bool
    along: Point  # see `Ridge`


class _Height(NamedTuple):
    """Of a peak above its sky. See `Seeds`."""

    height: float
    level: float
    local_level: float
    sky: float
    plain_level: float  # by the map alone
    photon: float  # under the filter; 0 unless the noise is that of counts
    curved: bool
    along: Point  # see `Ridge`


@leaf
def _pixel_level(
    rms: np.ndarray, at: Point, counted: bool, probe: Probe, room: np.ndarray
) -> float:
    """A map may follow the photons of the source itself; that of counts, only a little."""
    sigma = np.float64(rms[at])
    if rms.strides[1] or rms.strides[2]:
        around = ring_sky(rms, at, (0.0, 0.0, 0.0), probe.ring, room).median
        if around > 0 and not (counted and sigma > settings.OWN_COUNTS * around):
            return max(settings.OWN_NOISE * sigma, around)
    return sigma


@leaf
def _for_fewer_samples(cover: np.ndarray, at: Point, tilt: Vector, probe: Probe) -> float:
    """The factor by which edges and gaps raise the noise under the filter."""
    variance = 1 / cover[at]
    for axis in range(3 - probe.ndim, 3):
        for distance in (at[axis], cover.shape[axis] - 1 - at[axis]):
            if distance < probe.near:
                variance *= 1 + math.exp(-(distance**2) / probe.variance)
                variance *= 2 if tilt[axis] else 1  # the sky is extrapolated from one side
    return math.sqrt(variance)


@leaf
def _skew(height: float, level: float, photon: float) -> float:
    """By how much counts overrate a peak: its Gaussian significance over the likelihood ratio's."""
    x = height * photon / level**2  # the excess over the expected counts
    return x / math.sqrt(2 * ((1 + x) * math.log1p(x) - x)) if x > 1e-4 else 1.0


@leaf
def _plain_level(plane: np.ndarray, rms: np.ndarray, at: Point, bar: Threshold) -> float:
    return max(bar.unit * rms[at], bar.rounding * abs(np.float64(plane[at])))


@leaf
def _on_uneven_sky(
    plane: np.ndarray,
    at: Point,
    even: _Footing,
    ring: Sky,
    curve: CurvedSky,
    level: float,
    bar: Threshold,
    probe: Probe,
) -> _Footing:
    """A curve or a straight ridge, where that serves better than the `even` sky of the median."""
    top, found = np.float64(plane[at]), even
    height = top - even.sky
    matters = max(settings.HIGH_RIDGE * level, settings.LOW_RIDGE * height)
    on_ridge = curve.is_ridge and curve.centre - even.sky > matters
    needed = on_ridge or (height <= bar.k * even.variation and not bar.trusted)
    clear = top - curve.centre > bar.k * settings.CURVE_NOISE * level

    # A straight ridge counts if it is much of a wide filter's peak, or if it is the curve.
    least = even.sky + max(settings.RIDGE_SHARE * height, bar.k * level)
    least = least if probe.near >= settings.WIDE_RING else np.inf
    if needed and clear and curve.sigma < settings.CURVE_EXPLAINS * ring.sigma:
        found = _Footing(curve.centre, settings.CURVE_NOISE * curve.sigma, True, ridges.NOWHERE)
        least = min(least, curve.centre - settings.EVEN_RIDGE * level)
    ridge = ridges.highest(plane, at, probe.rays, even.sky, least, level * bar.modelled / bar.unit)
    if ridge.along == ridges.NOWHERE:
        return found
    return _Footing(max(found.sky, ridge.level), found.variation, True, ridge.along)


@leaf
def _height(
    view: Smoothed,
    frame: Frame,
    at: Point,
    tilt: Vector,
    bar: Threshold,
    probe: Probe,
    room: np.ndarray,
) -> _Height:
    top, plain = np.float64(view.plane[at]), _plain_level(view.plane, frame.rms, at, bar)
    ring, photon = ring_sky(view.plane, at, tilt, probe.ring, room), probe.photon * frame.photon[at]
    sigma = _pixel_level(frame.rms, at, photon > 0, probe, room)
    sigma *= _for_fewer_samples(view.cover, at, tilt, probe)
    level = max(bar.unit * sigma, bar.rounding * abs(top))
    # The median of a few counts lies below their mean.
    sky = ring.median + (min(plain * plain / photon, photon / 6) if photon else 0)
    footing = _Footing(sky, ring.sigma / settings.SKY_VARIATION, False, ridges.NOWHERE)
    if footing.variation > level and probe.ndim == 2:
        curve = curved_sky(view.plane, at, ring, probe, room)
        footing = _on_uneven_sky(view.plane, at, footing, ring, curve, level, bar, probe)
    height = top - footing.sky
    level *= settings.CURVE_NOISE if footing.curved else 1
    level *= _skew(height, level, photon / view.cover[at])
    local = level if bar.trusted else max(level, footing.variation)
    return _Height(height, level, local, footing.sky, plain, photon, footing.curved, footing.along)


@leaf
def _stands_alone(
    view: Smoothed,
    at: Point,
    ground: Ground,
    found: _Height,
    bar: Threshold,
    probe: Probe,
    summit: Summit,
) -> bool:
    """Whether it is no part of a flank, of a ridge or of a higher peak."""
    plane, height, level, tilt = view.plane, found.height, found.level, ground.tilt
    sloping = tilt != (0.0, 0.0, 0.0)
    if sloping and vetoes.drop(plane, at, probe) < settings.POINTED * height - level:
        return False
    dip = min(
        max(settings.DIP * max(level, found.plain_level), settings.LEAST_DIP * height), height / 2
    )
    above_ridge = max(settings.ABOVE_RIDGE * bar.k * found.local_level, dip)
    if vetoes.on_ridge(plane, at, tilt, probe.rays, np.float64(plane[at]) - above_ridge):
        return False
    if not has_own_summit(view, at, ground, dip, probe, summit):
        return False
    strayed = max(abs(summit.centre[0]), abs(summit.centre[1]), abs(summit.centre[2]))
    return not strayed >= max(math.sqrt(2 * probe.variance), settings.GAP_REACH)


@leaf
def _is_noise_of_strip(frame: Frame, at: Point, found: _Height, bar: Threshold) -> bool:
    if bar.trusted or found.photon:
        return False
    # The noise at which it would be no source; but no less than chance may feign.
    margin = settings.ABOVE_STRIP * found.height / (bar.k * found.level) * bar.unit / bar.modelled
    bearable = frame.rms[at] * max(margin, settings.NOISY_STRIP)
    return vetoes.in_noisy_strip(frame.image, at, found.sky, bearable, bar.finest)


@jit
def _likely(
    plane: np.ndarray, rms: np.ndarray, places: np.ndarray, bar: Threshold, probe: Probe
) -> np.ndarray:
    """Whether each lies well above half its ring. Most do not, and this is quicker than sorting."""
    ring, near, far, out = probe.ring, probe.near, probe.far, np.empty(len(places), np.bool_)
    for i in range(len(places)):
        at = point(places, i)
        plain = _plain_level(plane, rms, at, bar)
        lowest = plane[at] - settings.LIKELY * bar.k * plain
        out[i] = mostly_below(plane, at, tilt_at(plane, at, near, far, plain), ring, lowest)
    return out


@partial(jit, _nrt=False)  # counting the references to so many arrays would double its time
def _judge(
    view: Smoothed, frame: Frame, bar: Threshold, probe: Probe, room: _Room, seeds: Seeds
) -> None:
    """Fill in those of `seeds` that pass. They come with their places."""
    plane, summit = view.plane, room.summit
    for i in range(len(seeds.at)):
        at = point(seeds.at, i)
        tilt = tilt_at(plane, at, probe.near, probe.far, _plain_level(plane, frame.rms, at, bar))
        found = _height(view, frame, at, tilt, bar, probe, room.ring)
        if not found.height > bar.k * found.local_level:
            continue
        ground, size = Ground(tilt, ridges.NOWHERE), math.sqrt(2 * probe.variance)
        on_ridge = found.along != ridges.NOWHERE
        if on_ridge and ridges.is_smooth(plane, at, found.along, size, found.height):
            ground, at = Ground(tilt, found.along), ridges.climbed(plane, at, found.along)
        if not _stands_alone(view, at, ground, found, bar, probe, summit):
            continue
        if _is_noise_of_strip(frame, at, found, bar):
            continue
        for axis in range(3):
            seeds.at[i, axis] = at[axis] + round(summit.centre[axis])
        seeds.height[i], seeds.sky[i], seeds.curved[i] = found.height, found.sky, found.curved
        seeds.level[i], seeds.local_level[i] = found.level, found.local_level
        seeds.ridge[i] = math.atan2(found.along[1], found.along[2]) if on_ridge else np.nan
        seeds.significance[i] = found.height / found.level
        fine = found.local_level * bar.modelled / bar.unit  # clutter hardly bends a peak
        noise = math.sqrt(fine**2 + found.photon * found.height)
        peak = Peak(point(seeds.at, i), tilt, found.sky, found.height, noise)
        guess(plane, peak, probe, summit.variance, seeds.shape[i])


def _bands(box: np.ndarray) -> Iterator[np.ndarray]:
    """Boxes of some rows each, which stay in cache from the first look at them to the last."""
    (front, top, start), (back, bottom, stop) = box
    rows = max(_IN_CACHE // ((back - front) * (stop - start)), 1)
    for y in range(top, bottom, rows):
        yield np.array([[front, y, start], [back, min(y + rows, bottom), stop]])


def find(view: Smoothed, raw: Frame, bar: Threshold, probe: Probe, region: Region) -> Seeds:
    """The `raw` frame still has its hot pixels."""
    found, room = [], _Room(np.empty(RING), Summit.room_for(probe))
    for band in _bands(region.box):
        places = hints(view.plane, raw.rms, settings.HINT * bar.k * bar.unit, probe.near, band)
        places = places[_likely(view.plane, raw.rms, places, bar, probe) & region.owns(places)]
        found.append(Seeds.blank(len(places), bar.filter)._replace(at=places))
        _judge(view, raw, bar, probe, room, found[-1])
    seeds = joined(found)
    return only(seeds, seeds.height > 0)
