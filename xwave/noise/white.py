"""White noise of one level, or of one for each scale, measured by clipping."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from xwave.chunked.graph import Array
from xwave.chunked.reductions import reduce_windows, side_by_side
from xwave.kernels import atrous
from xwave.kernels.window import Window, as_float, grown
from xwave.noise.clipping import (
    Histogram,
    clipped_sigma,
    flat_reach,
    histogram,
    merge_histograms,
)
from xwave.noise.levels import Noise
from xwave.transforms.atrous import noise_levels
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.base import Transform


def _lattice(transform: Transform, scale: float) -> float:
    """The factor that makes a plane of an integer image whole numbers; 0 if there is none."""
    named = isinstance(transform, Atrous) and isinstance(transform.kernel, str) and scale == 1
    return transform.taps[0] ** -len(transform.dims) if named else 0.0  # type: ignore[attr-defined]


def image_histograms(
    window: Window, block: np.ndarray, transform: Atrous, scales: int
) -> list[Histogram]:
    block, margin, numbers = as_float(block), flat_reach(len(window)), range(1, scales + 1)
    planes, _ = atrous.planes(block, window, transform.taps, scales, margin)
    levels = noise_levels.levels(block, np.ones((1,) * block.ndim), window, transform.taps, numbers)
    return [
        histogram(plane, grown(window, margin), level, _lattice(transform, scale))
        for scale, plane, level in zip(numbers, planes, levels)
    ]


def _plane_histogram(
    window: Window, plane: np.ndarray, transform: Transform, scale: float
) -> list[Histogram]:
    plane = as_float(plane)
    level = transform.noise_level(scale, window, plane, np.ones((1,) * plane.ndim))
    return [histogram(plane, window, level.astype(plane.dtype), _lattice(transform, scale))]


def _merged(*parts: Sequence[Histogram]) -> list[Histogram]:
    return [merge_histograms(*same) for same in zip(*parts)]


def _sigma(histograms: Sequence[Histogram]) -> np.ndarray:
    return np.stack([clipped_sigma(each) for each in histograms], axis=-1)


def depth(transform: Atrous, scales: int) -> int:
    return atrous.reach(transform.taps, scales) + flat_reach(len(transform.dims))


def measure_image(array: Array, transform: Atrous, per_scale: bool = False) -> Noise:
    scales = transform.scales if per_scale else 1
    summarise = partial(image_histograms, transform=transform, scales=scales)
    sigma = reduce_windows(
        summarise, _merged, _sigma, [array], transform.modes, depth(transform, scales), scales
    )
    return Noise(sigma)


def measure_planes(planes: dict[float, Array], transform: Transform) -> Noise:
    found = []
    for scale, plane in planes.items():
        reach = max(transform.noise_reach(scale), flat_reach(len(transform.dims)))
        summarise = partial(_plane_histogram, transform=transform, scale=scale)
        lead = np.ndim(transform.noise_norm(scale))  # bands whose levels differ
        found.append(
            reduce_windows(summarise, _merged, _sigma, [plane], transform.modes, reach, 1, lead)
        )
    return Noise(side_by_side(found))
