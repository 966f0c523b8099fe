"""`deconvolve`: the noise, any denoising, the patches, and their blending."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import ndimage

from xwave import _checks
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import chunks_of, element_numbers, map_tiling, map_windows
from xwave.chunked.tiling import Argument, OwnWindow, Tiling, Whole, halo
from xwave.deconvolution import patches
from xwave.deconvolution.methods import Method
from xwave.deconvolution.solver import Solver
from xwave.denoising import filtering, rules
from xwave.denoising import methods as filters
from xwave.denoising.image import clean
from xwave.denoising.methods import Settings
from xwave.kernels import atrous
from xwave.kernels.empty import keeping_gaps
from xwave.kernels.window import Window, as_float, core_of, cut, float_type, padded, trailing
from xwave.noise.api import noisy
from xwave.noise.options import NoiseOptions
from xwave.noise.propagation.levels import BlockNoise
from xwave.noise.propagation.noise import Needs, Noise
from xwave.noise.records import Model
from xwave.psf import shape
from xwave.psf.given import Psf, Widths, psf_grid, sigmas
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.axes import Dims
from xwave.transforms.base import Boundary
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.fourier.transform import Fourier
from xwave.transforms.labels import Labels, unwrap

MAX_ITERATIONS = 10_000
MAX_RESOLUTION = 100  # px, as a σ
_CLEARLY = 1.5  # times k: what chance alone almost never reaches
_LEAST_SHARE = 0.75  # of the finest plane's σ: the least that white noise has, under a PSF


@dataclass(frozen=True)
class Request:
    method: Method
    noise: NoiseOptions
    resolution: Widths | None
    iterations: int | None
    filter: str | None
    wavelets: str
    recentre: bool
    scales: int
    k: ArrayLike
    dims: Dims
    boundary: Boundary


def _under_psf(model: Model) -> Model:
    """No blurred source is so sharp as to raise the finest plane much. What does is noise."""
    too_low = model.is_white and model.is_even and model.sigma < _LEAST_SHARE * model.clipped
    return replace(model, sigma=model.clipped) if too_low else model


def _sigma(
    transform: Atrous, width: float, window: Window, block: np.ndarray, noise: BlockNoise
) -> np.ndarray:
    """Each pixel's. Of correlated noise, the gradient sees the level at the PSF's `width`."""
    noise = noise.with_own_photons(as_float(block))
    factor = noise.factor(transform, max(round(np.log2(width)) + 2, 1))
    sigma = np.nan_to_num(np.abs(core_of(noise.sigma, window)) * factor)
    return np.broadcast_to(sigma, cut(block, window).shape)


def _support(
    transform: Atrous, k: Sequence[float], window: Window, block: np.ndarray, noise: BlockNoise
) -> np.ndarray:
    """A bit for each à trous plane, set where that is significant, and some plane clearly so."""
    block = as_float(block)
    details, _ = atrous.planes(block, window, transform.taps, transform.scales)
    levels = noise.with_own_photons(block).levels(window, block, transform)
    bits, clear = np.zeros(details[0].shape, np.uint16), np.zeros(details[0].shape, bool)
    for bit, (plane, level, own) in enumerate(zip(details, levels, k)):
        bits |= rules.significant(rules.Plane(plane, level, own)).astype(np.uint16) << bit
        clear |= rules.significant(rules.Plane(plane, level, _CLEARLY * own))
    return bits * clear


def _solved(solver: Solver, arrays: Sequence[Array | None], modes: tuple[str, ...]) -> Array:
    """`arrays` are those that the solver takes; see `patches`."""
    first, ndim = arrays[0], len(modes)
    assert first is not None
    chunks, dtype = chunks_of(first, ndim), float_type(first.dtype)
    long = [
        c.chunks(own if is_lazy(first) else None) for c, own in zip(solver.cuts, chunks[-ndim:])
    ]
    tiling = Tiling((*chunks[:-ndim], *long), modes, partial(patches.in_image, solver.cuts))
    arguments: list[Argument] = [a if a is None else OwnWindow(a, tiling.need) for a in arrays]
    arguments.append(Whole(element_numbers(first.shape, ndim)))
    apart = map_tiling(keeping_gaps(solver.of_block), arguments, tiling, dtype)
    parts = OwnWindow(apart, partial(patches.in_long_array, solver.cuts))
    blend = partial(patches.blended, solver.cuts)
    return map_tiling(blend, [parts], Tiling(chunks, modes, halo(0)), dtype)


def _restored(widths: np.ndarray, depth: int, window: Window, block: np.ndarray) -> np.ndarray:
    """Under a Gaussian of those σ, as a mean of the valid samples."""
    wide = padded(block, window, depth)
    total, weight = (
        ndimage.gaussian_filter(part, widths, axes=range(-len(window), 0))
        for part in atrous.split(wide)
    )
    core = trailing([slice(depth, -depth)] * len(window))
    return np.where(np.isfinite(wide), total / np.maximum(weight, 1e-30), np.nan)[core]


def _resolution(request: Request, dims: Sequence[Hashable]) -> np.ndarray | None:
    if request.resolution is None:
        return None
    widths = sigmas(request.resolution, dims, "resolution")
    if widths.max() > MAX_RESOLUTION:
        raise ValueError(f"resolution is a FWHM in pixels, up to 235; got {request.resolution}")
    return widths


def _denoised(
    array: Array, labels: Labels, noise: Noise, transform: Atrous | Fourier, settings: Settings
) -> Array:
    if isinstance(transform, Fourier):  # section 4.3
        planes = Decomposition.of(array, labels, transform)
        return settings.method.on_planes(planes, noise, settings).rebuild()
    return clean(array, labels, transform, noise, settings)


def deconvolve(image: xr.DataArray, psf: Psf, request: Request) -> xr.DataArray:
    array, labels = unwrap(image, request.dims)
    method, transform = request.method, Atrous(labels.dims, request.boundary, request.scales)
    psfs, widths = psf_grid(psf, image, labels, request.recentre), _resolution(request, labels.dims)
    _checks.choice("wavelets", request.wavelets, ("atrous", "psf"))
    name = method.filter_for(request.filter, request.wavelets)
    first = None if name is None else filters.named(name, "filter")
    iterations = method.iterations if request.iterations is None else request.iterations
    iterations = _checks.whole("iterations", iterations, 0, MAX_ITERATIONS)
    k = filtering.thresholds(request.k, transform.scale_labels, transform.scale_labels)

    seen = noisy(array, labels, transform, request.noise)
    raw, noise, modes = seen.array, seen.noise.revised(_under_psf), transform.modes
    data, dtype, needs = raw, float_type(raw.dtype), Needs(one_map=True)
    if first:
        own: Atrous | Fourier = transform
        if request.wavelets == "psf":
            own = Fourier(labels.dims, modes, transform.scales, psf=shape.trimmed(psfs.typical))
        data = _denoised(raw, labels, noise, own, Settings(first, k))
    level = partial(_sigma, transform, shape.width(psfs.typical))
    sigma, support = noise.map_windows(level, [data], modes, 0, dtype, needs), None
    if method.needs_support:
        significant, depth = (
            partial(_support, transform, k),
            transform.noise_reach(transform.scales),
        )
        support = noise.map_windows(significant, [data], modes, depth, np.uint16, needs)

    cuts = patches.cuts_for(raw.shape[-len(modes) :], modes, psfs)
    solver = Solver(method, psfs, cuts, iterations, transform.scales, request.filter == "auto")
    result = _solved(solver, [data, raw, sigma, support], modes)
    if widths is not None:
        depth = int(4 * widths.max()) + 1
        smooth = keeping_gaps(partial(_restored, widths, depth))
        result = map_windows(smooth, [result], modes, depth, dtype)
    return labels.image(seen.restored(result))
