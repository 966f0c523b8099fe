"""Small jobs that between them call every compiled loop, so that numba caches them all."""

import itertools
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr
from scipy import ndimage

from xwave.kernels.jit import notice
from xwave.transforms.cwt.events import cwt_events

_SHAPES = {1: (4096,), 2: (200, 200), 3: (24, 48, 48)}


def _scenes(dtype: str, ndim: int) -> Iterator[xr.DataArray]:
    """A crowd of stars beside a galaxy: as it is; with gaps and unlike frames; and as counts."""
    rng, shape = np.random.default_rng(0), _SHAPES[ndim]
    points = (rng.random(shape) < 0.05 / 4 ** (ndim - 1)) * 10 ** rng.uniform(2, 3.5, shape)
    points[..., shape[-1] // 2 :] = 0
    galaxy = 300 * np.exp(-np.linalg.norm(np.indices(shape).T / shape - 0.75, axis=-1).T * 40)
    light, noise = ndimage.gaussian_filter(points, 1.3) + galaxy, rng.normal(size=shape)
    faulty = light + noise * np.where(np.arange(shape[-1]) < shape[-1] // 2, 1, 3)
    faulty[..., 10:13], faulty.flat[777] = np.nan, 1000
    for values in (light + noise, faulty, rng.poisson(0.3 + light)):
        yield xr.DataArray(values.astype(dtype), dims=["z", "y", "x"][-ndim:])


def _transforms(image: xr.DataArray) -> None:
    for name in ("atrous", "median", "swt", "fourier", "pyramid", "dwt", "lifting"):
        planes = getattr(image.wavelet, name)(2, dims=image.dims)
        planes.wavelet.filter("hard").wavelet.reconstruct()
        planes.wavelet.variance()
    cwt_events(np.arange(9.0), [1, 2])
    cwt_events(np.arange(9.0), [1, 2], wavelet="morlet")


def _restorations(image: xr.DataArray) -> None:
    methods, dims = image.wavelet, image.dims
    for own in (methods, image.chunk().wavelet):
        for method in ("local_wiener", "hard", "hierarchical_wiener"):
            own.denoise(method, scales=3, dims=dims).compute()
    methods.denoise(noise="gaussian", scales=3, dims=dims)
    methods.enhance(3, edge_aware=True, dims=dims)
    methods.deconvolve(3, iterations=2, scales=2, dims=dims)
    methods.inpaint(dims=dims)
    methods.despike(dims=dims)
    if image.ndim > 1:
        methods.destripe("y")


def _sources(image: xr.DataArray) -> None:
    if image.ndim == 1:
        return
    methods, dims = image.wavelet, image.dims
    for psf in (None, 3):
        found = methods.detect(aperture=3, psf=psf, dims=dims, progress=False)
        methods.measure(found, aperture=3, psf=psf, dims=dims, progress=False)
        methods.model(found, psf=psf, dims=dims)
    methods.segment(dims=dims)
    methods.background(8, dims=dims)


_STAGES = {"transforms": _transforms, "restoration": _restorations, "sources": _sources}


def compile_all(say: Callable[[str], None]) -> None:
    notice.due = False
    with warnings.catch_warnings(action="ignore"):
        for (name, stage), dtype in itertools.product(_STAGES.items(), ("float32", "float64")):
            say(f"Compiling {name} for {dtype}")
            for image in (scene for ndim in _SHAPES for scene in _scenes(dtype, ndim)):
                stage(image)
