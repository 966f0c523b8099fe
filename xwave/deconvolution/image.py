"""Deconvolution: Starck & Bijaoui (1994), section 4, and regularised Richardson-Lucy."""

import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.chunked.halos import map_windows
from xwave.chunked.reductions import reduce_windows, total
from xwave.chunked.tiling import Whole
from xwave.deconvolution.blur import trimmed
from xwave.deconvolution.methods import Method
from xwave.deconvolution.psf import Psf, centred, from_widths
from xwave.deconvolution.sharpness import Survey
from xwave.deconvolution.solver import Solver
from xwave.denoising import filtering
from xwave.denoising import methods as filters
from xwave.denoising.image import clean
from xwave.denoising.methods import Settings
from xwave.kernels.empty import keeping_gaps
from xwave.kernels.window import float_type
from xwave.noise.counts import Counts
from xwave.noise.image import noise_of
from xwave.noise.levels import Noise
from xwave.noise.options import NoiseOptions
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.axes import Dims
from xwave.transforms.base import Boundary
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.fourier.transform import Fourier
from xwave.transforms.labels import Labels, unwrap
from xwave.transforms.psf import checked_psf

MAX_ITERATIONS = 10_000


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
    counts = Counts.of(options, labels, array.shape)
    if counts:
        data, noise, array = array, counts.noise(array, transform.modes), counts.rate(array)
    else:
        noise = noise_of(array, labels, transform, options, blurred=True)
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
    result = map_windows(
        keeping_gaps(noise.given_to(solver.deconvolve)),
        [array, raw, *map(Whole, statistics), *noise.arguments()],
        modes,
        solver.depth,
        float_type(array.dtype),
    )
    return labels.image(counts.data(data, result) if counts else result)
