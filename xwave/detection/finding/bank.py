"""The matched filters: the à trous smoothings, and one more between each and the next."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xwave.detection import settings
from xwave.detection.gaussians import LOGS, size_of
from xwave.detection.stars import Star
from xwave.kernels.atrous import B3, has_gaps, reach, split
from xwave.kernels.ranks import network
from xwave.kernels.separable import Taps, cascaded, correlate
from xwave.kernels.window import outer, whole
from xwave.psf import shape

_HALF_STEP: Taps = (3 / 16, 5 / 8, 3 / 16)
_GOLDEN_ANGLE = 2.39996


class Probe(NamedTuple):
    """Where a peak's surroundings are sampled, as offsets (z, y, x)."""

    ring: np.ndarray
    rays: np.ndarray  # for each direction, four samples in line with the peak
    steps: np.ndarray  # to a sample's neighbours, those across its faces first
    near: int
    far: int
    variance: float  # the filter's
    norm: float
    photon: float  # the step between its values, were they counts of the same skew
    ndim: int
    # From the means of opposite samples of the ring to a quadratic (1, y², xy, x²); and back.
    quadratic: np.ndarray
    terms: np.ndarray


def _circle(count: int, turn: float) -> np.ndarray:
    """Half of it."""
    angles = np.pi * (np.arange(count) + turn) / count
    return np.stack([np.zeros(count), np.sin(angles), np.cos(angles)], axis=1)


# Offsets (y, x) along straight lines through a peak.
_ALONG = np.arange(-settings.STRIP_REACH, settings.STRIP_REACH + 1)
LINES = np.rint(_circle(settings.DIRECTIONS, 0)[:, None, 1:] * _ALONG[:, None]).astype(np.int64)


RING = 2 * sum(settings.RING_CIRCLES)
SWAPS = network(RING)


def _sphere(count: int, turn: float) -> np.ndarray:
    """Half of it, on a golden spiral."""
    heights, angles = (
        (np.arange(count) + 0.5) / count,
        _GOLDEN_ANGLE * np.arange(count) + np.pi * turn,
    )
    across = np.sqrt(1 - heights**2)
    return np.stack([heights, across * np.sin(angles), across * np.cos(angles)], axis=1)


class Filter:
    """Filter 1 is the first à trous smoothing, 3 the second, and so on."""

    def __init__(self, number: int, ndim: int) -> None:
        self.number, self.ndim = number, ndim
        self.steps, self.halved = (number + 1) // 2, number % 2 == 0
        self.scale = self.steps + 1  # the à trous plane that such a source shows in most
        self.taps = cascaded([B3] * self.steps + [_HALF_STEP] * self.halved)
        self.reach = reach(B3, self.steps) + self.halved * 2**self.steps
        self.variance = float(self.taps @ np.arange(-self.reach, self.reach + 1) ** 2)
        self.size = math.sqrt(2 * self.variance)  # σ of a matching source, once smoothed
        self.norm = float(self.taps @ self.taps) ** (ndim / 2)
        self.photon = float(np.sum(self.taps**3)) ** ndim / self.norm**2

    @cached_property
    def probe(self) -> Probe:
        inner, outer = settings.RING_INNER * self.size, settings.RING_OUTER * self.size
        if self.ndim == 3:
            outer = settings.SHELL_OUTER * inner
        half = _circle if self.ndim == 2 else _sphere
        circles = zip(np.linspace(inner, outer, 3), settings.RING_CIRCLES, (0, 0.5, 0.25))
        ring = np.concatenate([radius * half(count, turn) for radius, count, turn in circles])
        near = round(inner)
        far = max(round(outer), near + 2)
        directions = np.concatenate([_circle(settings.DIRECTIONS, 0), np.eye(3)[: self.ndim - 2]])
        rays = directions[:, None] * np.array([-far, -near, near, far])[:, None]
        ring, rays = (np.rint(each).astype(np.int64) for each in (np.r_[ring, -ring], rays))
        steps = np.array(
            list(itertools.product((-1, 0, 1) if self.ndim == 3 else (0,), *[(-1, 0, 1)] * 2))
        )
        steps = steps[np.argsort(np.abs(steps).sum(axis=1), kind="stable")][1:]
        _, y, x = ring[: RING // 2].T / np.sqrt(np.mean(ring**2) * 3)
        terms = np.stack([np.ones_like(y), y * y, x * y, x * x], axis=1)
        own = self.variance, self.norm, self.photon, self.ndim
        return Probe(
            ring, rays, steps, near, far, *own, np.ascontiguousarray(np.linalg.pinv(terms)), terms
        )

    @property
    def depth(self) -> int:
        """How far from a seed the image matters to it."""
        summit = max(self.probe.far, settings.GAP_REACH)
        return self.reach + summit + max(self.probe.near, settings.GAP_REACH)


class PsfFilter(Filter):
    """A given PSF, in the place of the filter that is most like it."""

    def __init__(self, like: Filter, star: Star) -> None:
        super().__init__(like.number, like.ndim)
        self.variance = float(size_of(star.shape[None], self.ndim)[0] ** 2)
        self.size = math.sqrt(2 * self.variance)
        self.reach = math.ceil(settings.PSF_FILTER * np.exp(star.shape[LOGS].max()))
        parts = shape.separable_parts(shape.core(star.psf, self.reach))
        kernel = np.sum([outer(part) for part in parts], axis=0)
        self.parts = [[first / kernel.sum(), *rest] for first, *rest in parts]
        kernel /= kernel.sum()
        self.taps = kernel.reshape(-1, kernel.shape[-1]).sum(axis=0)  # for correlated noise
        self.norm = float(np.linalg.norm(kernel))
        self.photon = float(np.sum(kernel**3)) / self.norm**2

    def applied(self, block: np.ndarray) -> np.ndarray:
        total = np.zeros_like(block)
        for part in self.parts:
            own = block
            for axis, taps in enumerate(part, -self.ndim):
                own = ndimage.correlate1d(own, taps, axis, mode="mirror")
            total += own
        return total


def filters(scales: range, ndim: int, star: Star | None = None) -> list[Filter]:
    every = (Filter(number, ndim) for number in range(2 * scales[-1] - 1))
    bank = [each for each in every if each.scale in scales]
    if star:
        variance = size_of(star.shape[None], ndim)[0] ** 2
        nearest = int(np.argmin([abs(math.log(each.variance / variance)) for each in bank]))
        bank[nearest] = PsfFilter(bank[nearest], star)
    return bank


class Smoothed(NamedTuple):
    """A block under one filter."""

    image: np.ndarray
    bridged: np.ndarray  # what was smoothed: the image with its masked cores filled
    plane: np.ndarray
    cover: np.ndarray  # the share of the filter's weight that is on data


def smoothed(image: np.ndarray, bridged: np.ndarray, bank: Sequence[Filter]) -> Iterator[Smoothed]:
    """Under each filter. Gaps take the mean of the data in reach; the block's ends are mirrored."""
    ndim, gaps, steps = bank[0].ndim, has_gaps(bridged), 0
    window = whole(image.shape, ["mirror"] * ndim)
    parts = raw = list(split(bridged)) if gaps else [bridged]

    def filtered(taps: Taps) -> list[np.ndarray]:
        return [correlate(part, window, window, [taps] * ndim, 2**steps) for part in parts]

    for each in bank:
        while steps < each.steps:
            parts, steps = filtered(B3), steps + 1
        if isinstance(each, PsfFilter):
            total, *cover = map(each.applied, raw)
        else:
            total, *cover = filtered(_HALF_STEP) if each.halved else parts
        if gaps:
            with np.errstate(invalid="ignore", divide="ignore"):
                total = total / cover[0]
        share = np.broadcast_to(cover[0] if gaps else image.dtype.type(1), image.shape)
        yield Smoothed(image, bridged, total, share)
