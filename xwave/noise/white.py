"""White noise of one level, or of one for each scale, measured by clipping."""

from collections.abc import Callable
from functools import partial

import numpy as np

from xwave.chunked.graph import Array
from xwave.chunked.reductions import reduce_windows, side_by_side
from xwave.kernels import atrous
from xwave.kernels.window import Window, as_float, grown
from xwave.noise.estimation.clipping import (
    Histogram,
    clipped_sigma,
    flat_reach,
    histogram,
    merge_histograms,
)
from xwave.noise.propagation.noise import Arrays
from xwave.transforms.atrous import noise_levels
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.base import Transform


def _lattice(transform: Transform, scale: float) -> float:
    """The factor that makes a plane of an integer image whole numbers; 0 if there is none."""
    named = isinstance(transform, Atrous) and isinstance(transform.kernel, str) and scale == 1
    return transform.taps[0] ** -len(transform.dims) if named else 0.0  # type: ignore[attr-defined]


def _image_histogram(window: Window, block: np.ndarray, transform: Atrous) -> Histogram:
    block, margin = as_float(block), flat_reach(len(window))
    (plane,), _ = atrous.planes(block, window, transform.taps, 1, margin)
    (level,) = noise_levels.levels(block, np.ones((1,) * block.ndim), window, transform.taps, [1])
    return histogram(plane, grown(window, margin), level, _lattice(transform, 1))


def _plane_histogram(
    window: Window, plane: np.ndarray, transform: Transform, scale: float
) -> Histogram:
    plane = as_float(plane)
    level = transform.noise_level(scale, window, plane, np.ones((1,) * plane.ndim))
    return histogram(plane, window, level.astype(plane.dtype), _lattice(transform, scale))


def _clipped(
    summarise: Callable[..., Histogram],
    array: Array,
    transform: Transform,
    depth: int,
    lead: int = 0,
) -> Array:
    modes = transform.modes
    return reduce_windows(
        summarise, merge_histograms, clipped_sigma, [array], modes, depth, 1, lead
    )


def measure_image(array: Array, transform: Atrous) -> Arrays:
    depth = atrous.reach(transform.taps, 1) + flat_reach(len(transform.dims))
    summarise = partial(_image_histogram, transform=transform)
    return Arrays(_clipped(summarise, array, transform, depth))


def measure_planes(planes: dict[float, Array], transform: Transform) -> Arrays:
    found = []
    for scale, plane in planes.items():
        reach = max(transform.noise_reach(scale), flat_reach(len(transform.dims)))
        summarise = partial(_plane_histogram, transform=transform, scale=scale)
        lead = np.ndim(transform.noise_norm(scale))  # bands whose levels differ
        found.append(_clipped(summarise, plane, transform, reach, lead))
    return Arrays(side_by_side(found))
