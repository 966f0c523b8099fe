"""`inpaint`, `despike` and `destripe`: their arguments, and the tiles that each works on."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.fixed import Tiles, map_tiles
from xwave.kernels.atrous import B3, reach
from xwave.kernels.window import Window, as_float, core_of, cut, float_type
from xwave.noise.api import noisy
from xwave.noise.options import NoiseOptions, Sigma
from xwave.noise.propagation.levels import BlockNoise
from xwave.noise.propagation.noise import Needs
from xwave.repair import gaps, spikes, stripes
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.axes import Dims, choose_dims, dims_to_transform
from xwave.transforms.base import Boundary, boundary_modes
from xwave.transforms.labels import unwrap

_SIDE = {1: 2**17, 2: 512, 3: 128}  # of a tile, by rank
_MOST_FILL_SCALES = {1: 12, 2: 8, 3: 5}
_STRIPE_TILE, _STRIPE_MARGIN = 1024, 128
_MOST_STRIPE_SCALES = 8


def inpaint(image: xr.DataArray, scales: int, dims: Dims, boundary: Boundary) -> xr.DataArray:
    array, labels = unwrap(image, dims)
    ndim, modes = len(labels.dims), boundary_modes(boundary, labels.dims)
    distance = reach(B3, _checks.whole("scales", scales, 1, _MOST_FILL_SCALES[ndim]))
    margin = max(distance + 2, gaps.LEAST_MARGIN)
    tiles = Tiles((max(_SIDE[ndim], 2 * margin),) * ndim, (margin,) * ndim, modes)
    fill = partial(gaps.filled_within, distance)
    return labels.image(map_tiles(fill, [array], tiles, float_type(array.dtype)))


def _pixel_noise(window: Window, block: np.ndarray, noise: BlockNoise) -> np.ndarray:
    """What a pixel must exceed several times, to be more than noise or a few counts."""
    noise, own = noise.with_own_photons(as_float(block)), noise
    sigma = np.abs(core_of(noise.sigma, window))
    sigma = sigma if own.step is None else sigma + core_of(own.step, window)
    return np.broadcast_to(sigma, cut(block, window).shape)


def _outliers(window: Window, block: np.ndarray, noise: BlockNoise) -> np.ndarray:
    marked = False if noise.outliers is None else core_of(noise.outliers, window)
    return np.broadcast_to(marked, cut(block, window).shape)


def despike(image: xr.DataArray, k: float, sigma: Sigma, mask: bool, dims: Dims) -> xr.DataArray:
    # A spike is a fault of one exposure, so a cube goes plane by plane.
    array, labels = unwrap(image, dims_to_transform(image, dims)[-2:])
    ndim, dtype, k = (
        len(labels.dims),
        float_type(array.dtype),
        _checks.number("k", k, positive=True),
    )
    if isinstance(sigma, str):
        raise ValueError(f"sigma must be a number or a map, or None to measure it, got {sigma!r}")
    transform = Atrous(labels.dims, "mirror", 1)
    with warnings.catch_warnings():  # whoever calls this has said what lone pixels are
        warnings.filterwarnings("ignore", ".*lone pixels may be")
        seen = noisy(array, labels, transform, NoiseOptions(sigma))
    maps = [
        seen.noise.map_windows(
            of_block, [seen.array], transform.modes, 0, kind, Needs(outliers=True)
        )
        for of_block, kind in ((_pixel_noise, dtype), (_outliers, np.dtype(bool)))
    ]
    tiles = Tiles((_SIDE[ndim],) * ndim, (spikes.MARGIN,) * ndim, transform.modes)
    if mask:
        found = map_tiles(partial(spikes.found, k), [seen.array, *maps], tiles, bool)
        return replace(labels.without_units(), name="spikes").image(found)
    result = map_tiles(partial(spikes.removed, k), [seen.array, *maps], tiles, dtype)
    return labels.image(seen.restored(result))


def stripe_dims(image: xr.DataArray, dim: Hashable, dims: Dims) -> tuple[Hashable, Hashable]:
    """Along the stripes, and across them."""
    if dim not in image.dims:
        raise ValueError(
            f"dim must be the one that the stripes run along, of {image.dims}; got {dim!r}"
        )
    chosen = choose_dims(image, dims)
    across = [other for other in chosen if other != dim]
    if dims is not None and (len(chosen), len(across)) != (2, 1):
        raise ValueError(f"dims must be {dim!r} and the one across the stripes, got {chosen}")
    across = across or [other for other in image.dims if other != dim]
    if not across:
        raise ValueError(f"stripes need a dimension across them, but there is only {dim!r}")
    return dim, across[-1]


def destripe(image: xr.DataArray, dim: Hashable, scales: int, dims: Dims) -> xr.DataArray:
    pair = stripe_dims(image, dim, dims)
    array, labels = unwrap(image, pair)
    scales = _checks.whole("scales", scales, 1, _MOST_STRIPE_SCALES)
    if image.sizes[dim] < stripes.SHORTEST:
        raise ValueError(
            f"stripes must be at least {stripes.SHORTEST} samples long to be told from the image, "
            f"but {dim!r} has {image.sizes[dim]}"
        )
    tiles = Tiles((_STRIPE_TILE,) * 2, (_STRIPE_MARGIN,) * 2, ("mirror",) * 2)
    remove = partial(stripes.removed, labels.dims.index(dim), scales)
    return labels.image(map_tiles(remove, [array], tiles, float_type(array.dtype)))
