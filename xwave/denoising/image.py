"""`denoise`: from the user's arguments to a method's work on the bare image."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xwave.chunked.graph import Array
from xwave.chunked.halos import chunks_of, map_windows
from xwave.chunked.tiling import Whole
from xwave.denoising import filtering
from xwave.denoising.blocks import Job
from xwave.denoising.methods import Method, Settings
from xwave.kernels.empty import keeping_gaps
from xwave.kernels.grid import fits_in_block
from xwave.kernels.window import Window
from xwave.noise.counts import Counts
from xwave.noise.image import noise_of
from xwave.noise.levels import Noise
from xwave.noise.options import NoiseOptions
from xwave.transforms.atrous.transform import Atrous, Kernel, Starlet, of_generation
from xwave.transforms.axes import Dims
from xwave.transforms.base import Boundary
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.labels import Labels, unwrap


def clean(
    array: Array, labels: Labels, transform: Starlet, noise: Noise, settings: Settings
) -> Array:
    """The denoised bare array."""
    method, ndim = settings.method, len(transform.dims)
    if isinstance(transform, Atrous):
        depth = method.reach(transform, settings)
        if method.needs_image or fits_in_block(chunks_of(array, ndim, depth), ndim, depth):
            return method.on_image(Job(array, transform, noise, settings))
    return method.on_planes(Decomposition.of(array, labels, transform), noise, settings).rebuild()


def _no_negative_counts(window: Window, block: np.ndarray, step: np.ndarray) -> np.ndarray:
    return np.where(step > 0, np.maximum(block, 0), block) if step.any() else block


def denoised(
    array: Array, labels: Labels, transform: Starlet, options: NoiseOptions, settings: Settings
) -> Array:
    """The same, with the noise still to be found."""
    if counts := Counts.of(options, labels, array.shape):
        noise, own = counts.noise(array, transform.modes), replace(settings, positive=False)
        return counts.data(array, clean(counts.rate(array), labels, transform, noise, own))
    noise = noise_of(array, labels, transform, options)
    array = clean(array, labels, transform, noise, settings)
    if noise.step is None:
        return array
    arguments = [array, Whole(noise.step)]
    return map_windows(
        keeping_gaps(_no_negative_counts), arguments, transform.modes, 0, array.dtype
    )


def denoise(
    image: xr.DataArray,
    method: Method,
    options: NoiseOptions,
    *,
    dims: Dims,
    scales: int,
    kernel: Kernel,
    boundary: Boundary,
    generation: int,
    k: ArrayLike,
    iterations: int,
    positive: bool,
) -> xr.DataArray:
    array, labels = unwrap(image, dims)
    transform = of_generation(generation)(labels.dims, boundary, scales, kernel)
    every = transform.scale_labels
    settings = Settings(method, filtering.thresholds(k, every, every), iterations, positive)
    transform.check(array.shape, labels.coords)
    array = denoised(array, labels, transform, options, settings)
    return labels.image(filtering.clipped(array) if positive else array)
