"""Each filter's noise as the image shows it: with unproven correlation, an uneven sky, confusion.

It is read where the sky is calmest, and from the tail that has no sources, so that bright ones
elsewhere hide nothing.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from xwave.detection import settings
from xwave.detection.finding import bank, sky
from xwave.detection.records import Frame, NoiseFactors
from xwave.kernels.window import Window

# The bins, in σ: of a sample's height above its sky, and of that sky's range.
_EDGES = np.sinh(np.linspace(-9, 9, 301))
_RANGES = np.geomspace(2, 2e4, 25)


def lattice(window: Window, own: bank.Filter) -> np.ndarray:
    """Places in the core that are tied to the whole image's origin."""
    apart = (math.prod(span.size for span in window) / settings.CLUTTER_SAMPLES) ** (
        1 / len(window)
    )
    stride = int(max(min(apart, settings.WIDEST_STRIDE), own.size)) | 1  # odd, to meet no pattern
    lines = [np.zeros(1, int)] * (3 - len(window))
    for span in window:
        phase = min(stride, span.size) // 2
        lines.append(np.arange(span.start + (phase - span.start) % stride, span.stop, stride))
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3)


def histograms(
    frame: Frame, filters: Sequence[bank.Filter], noise: NoiseFactors, lattices: list[np.ndarray]
) -> np.ndarray:
    """By filter, of the sky's range and of how far samples lie above it, in modelled σ."""
    counts, views = [], bank.smoothed(frame.image, frame.image, filters)
    for own, view, factor, places in zip(filters, views, noise.modelled, lattices):
        at = tuple(places.T)
        found = sky.contrasts(view.plane, frame.rms, own.norm * factor, places, own.probe)
        heights, ranges = (each * np.sqrt(view.cover[at]) for each in found)
        valid = np.isfinite(heights + frame.image[at]) & (heights != 0)
        heights, ranges = heights[valid], ranges[valid]
        bins = np.searchsorted(_RANGES, ranges), np.searchsorted(_EDGES[1:-1], heights)
        counts.append(np.zeros((len(_RANGES) + 1, len(_EDGES) - 1), np.int64))
        np.add.at(counts[-1], bins, 1)
    return np.array(counts)


def _spread(counts: np.ndarray) -> float:
    sizes = counts.sum(axis=1)
    if sizes.sum() < settings.FEWEST_CLUTTER_SAMPLES:
        return 0
    room = settings.CALM_SHARE * sizes.sum() - (np.cumsum(sizes) - sizes)
    counts = np.clip(room / np.maximum(sizes, 1), 0, 1) @ counts
    shares = np.r_[0, np.cumsum(counts)] / counts.sum()
    widths = (
        np.ptp(np.interp(tail, shares, _EDGES))
        for tail in (settings.CLUTTER_TAIL, 1 - settings.CLUTTER_TAIL)
    )
    return min(widths) / np.ptp(ndtri(settings.CLUTTER_TAIL))


def factors(counts: np.ndarray) -> np.ndarray:
    """Each filter's noise over that of the model; 0 where the image is too small to tell."""
    found = np.vectorize(_spread, otypes=[float], signature="(r,h)->()")(counts)
    for i in range(1, found.shape[-1]):
        found[..., i] = np.where(found[..., i] > 0, found[..., i], found[..., i - 1])
    return found
