"""`denoise`: from the user's arguments to a method's work on the bare image."""

import xarray as xr
from numpy.typing import ArrayLike

from xwave.chunked.graph import Array
from xwave.chunked.halos import chunks_of, fits_in_block
from xwave.denoising import filtering
from xwave.denoising.blocks import Job
from xwave.denoising.methods import Method, Settings
from xwave.noise.counts import Counts
from xwave.noise.image import noise_of
from xwave.noise.levels import Noise
from xwave.noise.options import NoiseOptions
from xwave.transforms.atrous.transform import Atrous, Kernel
from xwave.transforms.base import Boundary
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.labels import Dims, Labels, unwrap


def clean(
    array: Array, labels: Labels, transform: Atrous, noise: Noise, settings: Settings
) -> Array:
    """The denoised bare array."""
    method, ndim = settings.method, len(transform.dims)
    depth = method.reach(transform, settings)
    if method.needs_image or fits_in_block(chunks_of(array, ndim, depth), ndim, depth):
        return method.on_image(Job(array, transform, noise, settings))
    return method.on_planes(Decomposition.of(array, labels, transform), noise, settings).rebuild()


def denoise(
    image: xr.DataArray,
    method: Method,
    options: NoiseOptions,
    *,
    dims: Dims,
    scales: int,
    kernel: Kernel,
    boundary: Boundary,
    k: ArrayLike,
    iterations: int,
    positive: bool,
) -> xr.DataArray:
    array, labels = unwrap(image, dims)
    transform = Atrous(labels.dims, boundary, scales, kernel)
    counts, every = Counts.of(options, labels, array.shape), transform.scale_labels
    settings = Settings(
        method, filtering.thresholds(k, every, every), iterations, positive and not counts
    )
    noise = noise_of(array, labels, transform, NoiseOptions(1.0) if counts else options)
    transform.check(array.shape, labels.coords)
    if counts:
        array = counts.stabilise(array)
    array = clean(array, labels, transform, noise, settings)
    if counts:
        array = counts.restore(array)
    return labels.image(filtering.clipped(array) if positive else array)
