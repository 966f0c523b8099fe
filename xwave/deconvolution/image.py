"""Deconvolution: Starck & Bijaoui (1994), section 4, and regularised Richardson-Lucy."""

from dataclasses import replace

import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.chunked.reductions import reduce_windows, total
from xwave.chunked.tiling import Whole
from xwave.deconvolution.blur import trimmed
from xwave.deconvolution.methods import Method
from xwave.deconvolution.sharpness import Survey
from xwave.deconvolution.solver import Solver
from xwave.denoising import filtering
from xwave.denoising import methods as filters
from xwave.denoising.image import clean
from xwave.denoising.methods import Settings
from xwave.kernels.window import float_type
from xwave.noise import cells
from xwave.noise.api import noisy
from xwave.noise.options import NoiseOptions
from xwave.noise.propagation.measured import Measured
from xwave.noise.propagation.noise import Needs, Noise
from xwave.noise.records import Model
from xwave.psf.given import Psf, centred, from_widths
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.axes import Dims
from xwave.transforms.base import Boundary
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.fourier.transform import Fourier
from xwave.transforms.labels import Labels, unwrap
from xwave.transforms.psf import checked_psf

MAX_ITERATIONS = 10_000
_LEAST_SHARE = 0.75  # of the finest plane's σ: the least that white noise has, under a PSF


def _under_psf(model: Model) -> Model:
    """No blurred source is so sharp as to raise the finest plane much. What does is noise."""
    too_low = model.is_white and model.is_even and model.sigma < _LEAST_SHARE * model.clipped
    return replace(model, sigma=model.clipped) if too_low else model


def _on_psf_wavelets(
    array: Array, labels: Labels, transform: Fourier, noise: Noise, settings: Settings
) -> Array:
    """Section 4.3."""
    planes = Decomposition.of(array, labels, transform)
    return settings.method.on_planes(planes, noise, settings).rebuild()


def deconvolve(
    image: xr.DataArray,
    psf: Psf,
    method: Method,
    options: NoiseOptions,
    *,
    iterations: int | None,
    filter: str | None,
    wavelets: str,
    recentre: bool,
    scales: int,
    k: ArrayLike,
    dims: Dims,
    boundary: Boundary,
) -> xr.DataArray:
    array, labels = unwrap(image, dims)
    transform = Atrous(labels.dims, boundary, scales)
    psf = trimmed(centred(checked_psf(from_widths(psf, labels.dims), labels.dims), recentre))
    _checks.choice("wavelets", wavelets, ("atrous", "psf"))
    keep_raw = filter == "auto" and method.needs_traits
    filter = method.filter_for(filter, wavelets)
    first = None if filter is None else filters.named(filter, "filter")
    iterations = method.iterations if iterations is None else iterations
    iterations = _checks.whole("iterations", iterations, 0, MAX_ITERATIONS)
    ks = filtering.thresholds(k, transform.scale_labels, transform.scale_labels)
    seen = noisy(array, labels, transform, options)
    array, noise = seen.array, seen.noise
    if isinstance(noise, Measured):
        noise = replace(noise, cells=cells.revised(noise.cells, _under_psf))
    raw, statistics, modes = array if keep_raw else None, [], transform.modes
    if method.needs_traits:
        survey = Survey(psf)
        statistics = [
            reduce_windows(survey.summarise, total, survey.traits, [array], modes, survey.depth, 2)
        ]

    if first and wavelets == "psf":
        fourier = Fourier(labels.dims, boundary, scales, psf=psf)
        array = _on_psf_wavelets(array, labels, fourier, noise, Settings(first, ks))
    elif first:
        array = clean(array, labels, transform, noise, Settings(first, ks))
    solver = Solver(method, psf, iterations, transform, ks)
    arguments, dtype = [array, raw, *map(Whole, statistics)], float_type(array.dtype)
    needs = Needs(one_map=True)
    result = noise.map_windows(solver.deconvolve, arguments, modes, solver.depth, dtype, needs)
    return labels.image(seen.restored(result))
