"""Each filter's noise as the image shows it: with unproven correlation, an uneven sky, confusion.

It is read where the sky is calmest, and from the tail that has no sources, so that bright ones
elsewhere hide nothing.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xwave.detection import bank, seeds
from xwave.kernels.window import Window

_SAMPLES, _WIDEST_STRIDE = 10000, 33
_EDGES = np.sinh(np.linspace(-9, 9, 301))
_RANGES = np.geomspace(2, 2e4, 25)
_CALM = 0.5  # the share of the samples that count
_TAIL = np.array([0.05, 0.25])
_LEAST_SAMPLES = 50
_CHANCE = 0.05  # of the noise, by which the clutter may seem to exceed it
_LEAST_GRAIN = 0.25  # the fit of smoothed noise says little of its finest differences


class Colours(NamedTuple):
    """An image's noise, over white noise of its rms."""

    smoothed: np.ndarray  # under each filter
    modelled: np.ndarray  # the same, of a sample's height above its sky
    shown: np.ndarray  # that, with the clutter
    grain: float  # in the finest differences

    @classmethod
    def of(
        cls, smoothed: np.ndarray, modelled: np.ndarray, measured: np.ndarray, grain: np.ndarray
    ) -> "Colours":
        shown = np.maximum(modelled, measured - _CHANCE * modelled)
        return cls(smoothed, modelled, shown, max(grain.item(), _LEAST_GRAIN))

    @property
    def photometric(self) -> np.ndarray:
        """For sums, whose sky lies too far out to cancel any correlated noise."""
        return np.maximum(self.smoothed, self.shown)


def _lattice(window: Window, origin: np.ndarray, own: bank.Filter) -> np.ndarray:
    """Places in the core that are tied to the whole image's origin."""
    apart = (math.prod(span.size for span in window) / _SAMPLES) ** (1 / len(window))
    stride = int(max(min(apart, _WIDEST_STRIDE), own.size)) | 1  # odd, to meet no pattern
    lines = [np.zeros(1, int)] * (3 - len(window))
    for span, first in zip(window, origin[-len(window) :]):
        phase = min(stride, span.size) // 2
        lines.append(
            np.arange(span.start + (phase - span.start) % stride, span.stop, stride) - first
        )
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3)


def histograms(
    image: np.ndarray,
    rms: np.ndarray,
    filters: Sequence[bank.Filter],
    window: Window,
    origin: np.ndarray,
) -> np.ndarray:
    """By filter, of the sky's range and of how far samples lie above it, in σ of white noise."""
    counts = []
    for own, plane, cover in bank.smoothed(image, filters):
        places = _lattice(window, origin, own)
        at = tuple(places.T)
        found = seeds.contrasts(plane, rms, own.norm, places, own.probe) * np.sqrt(cover[at])
        heights, ranges = found[:, np.isfinite(found[0] + image[at]) & (found[0] != 0)]
        bins = np.searchsorted(_RANGES, ranges), np.searchsorted(_EDGES[1:-1], heights)
        counts.append(np.zeros((len(_RANGES) + 1, len(_EDGES) - 1), np.int64))
        np.add.at(counts[-1], bins, 1)
    return np.array(counts)


def _spread(counts: np.ndarray) -> float:
    sizes = counts.sum(axis=1)
    if sizes.sum() < _LEAST_SAMPLES:
        return 0
    room = _CALM * sizes.sum() - (np.cumsum(sizes) - sizes)
    counts = np.clip(room / np.maximum(sizes, 1), 0, 1) @ counts
    shares = np.r_[0, np.cumsum(counts)] / counts.sum()
    widths = (np.ptp(np.interp(tail, shares, _EDGES)) for tail in (_TAIL, 1 - _TAIL))
    return min(widths) / np.ptp(ndtri(_TAIL))


def colours(counts: np.ndarray) -> np.ndarray:
    """Each filter's noise over that of white noise; 0 where the image is too small to tell."""
    found = np.vectorize(_spread, otypes=[float], signature="(r,h)->()")(counts)
    for i in range(1, found.shape[-1]):
        found[..., i] = np.where(found[..., i] > 0, found[..., i], found[..., i - 1])
    return found
