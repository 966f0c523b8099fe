"""A filter's noise as the image shows it: with unproven correlation, an uneven sky, confusion.

It is read where the sky is calmest, and from the tail that has no sources, so that bright ones
elsewhere hide nothing.
"""

import numpy as np
from scipy.special import ndtri

from xwave.detection import settings
from xwave.detection.finding import sky
from xwave.detection.finding.bank import Filter, Smoothed
from xwave.detection.records import Region
from xwave.kernels.sorting import quantiles

_GOLDEN_RATIO = (1 + 5**0.5) / 2


def _lattice(region: Region, own: Filter) -> np.ndarray:
    sizes = region.box[1] - region.box[0]
    apart = (sizes.prod() / settings.CLUTTER_SAMPLES) ** (1 / own.ndim)
    stride = int(max(min(apart, settings.WIDEST_STRIDE), own.size)) | 1  # odd, to meet no pattern
    lines = [np.arange(min(stride, n) // 2, n, stride) for n in sizes]
    places = region.box[0] + np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3)
    return places[region.owns(places)]


def _calmest(ranges: np.ndarray) -> np.ndarray:
    """Of skies with these ranges. Like ones are taken evenly, or chance would flatter them."""
    classes = np.searchsorted(settings.SKY_RANGES, ranges)
    ranks = classes + np.arange(len(ranges)) * _GOLDEN_RATIO % 1
    return ranks <= quantiles(ranks, settings.CALM_SHARE)


def _spread(heights: np.ndarray) -> float:
    """The σ that the narrower of their tails gives."""
    tails = quantiles(heights, [settings.CLUTTER_TAIL, 1 - settings.CLUTTER_TAIL])
    return np.ptp(tails, axis=1).min() / np.ptp(ndtri(settings.CLUTTER_TAIL))


def measured(
    view: Smoothed, rms: np.ndarray, own: Filter, modelled: float, region: Region
) -> float:
    """Over the noise of the model; 0 if the region is too small to tell."""
    places = _lattice(region, own)
    at = tuple(places.T)
    found = sky.contrasts(view.plane, rms, own.norm * modelled, places, own.probe)
    heights, ranges = (each * np.sqrt(view.cover[at]) for each in found)
    valid = np.isfinite(heights + view.image[at]) & (heights != 0)
    if valid.sum() < settings.FEWEST_CLUTTER_SAMPLES:
        return 0.0
    return _spread(heights[valid][_calmest(ranges[valid])])
