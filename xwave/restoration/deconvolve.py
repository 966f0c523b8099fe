"""Deconvolution: Starck & Bijaoui (1994), section 4, and regularised Richardson-Lucy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.chunked.halos import map_values, map_windows
from xwave.chunked.reductions import reduce_windows, total
from xwave.chunked.tiling import Whole
from xwave.kernels import atrous, deconvolution, scaled_landweber
from xwave.kernels.blur import SEAM, Blur, periodic, trimmed, width
from xwave.kernels.fill import fill, steps_to_cover
from xwave.kernels.sharpness import Survey
from xwave.kernels.window import Window, as_float, cut, float_type, grown, padded, subdivided, whole
from xwave.restoration import denoise, filtering, rules
from xwave.restoration import noise as noises
from xwave.restoration.counts import counts_model
from xwave.restoration.filtering import Settings
from xwave.restoration.noise import Noise
from xwave.transforms.atrous import Atrous
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.fourier import Fourier
from xwave.transforms.labels import Dims, Labels, unwrap
from xwave.transforms.psf import centred, checked_psf

MAX_ITERATIONS = 10_000
_TILE = {1: 2**20, 2: 1100, 3: 160}  # a side; larger blocks are cut, to bound the memory


@dataclass(frozen=True, eq=False)
class _Solver:
    method: str  # scaled, landweber or richardson_lucy
    psf: np.ndarray
    iterations: int
    transform: Atrous
    k: tuple[float, ...]
    is_map: bool

    @property
    def _spread(self) -> int:
        """The halo of the iterations."""
        support = self.transform.noise_reach(self.transform.scales) * (
            self.method == "richardson_lucy"
        )
        return deconvolution.depth(self.psf, self.iterations) + support

    @property
    def _margin(self) -> int:
        """What the floor and the support need. They matter less the further out they lie."""
        return max(self._spread, self._spread // 3 + deconvolution.FLOOR_REACH)

    @property
    def _fill_steps(self) -> int:
        return steps_to_cover(min(self._margin, 126 if self.psf.ndim < 3 else 30))

    @property
    def depth(self) -> int:
        return self._margin + atrous.reach(atrous.B3, self._fill_steps)

    def _sigma(self, window: Window, block: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Per pixel, on the core plus the margin."""
        if self.is_map:
            sigma = np.broadcast_to(np.abs(sigma), block.shape).astype(block.dtype)
            return fill(sigma, window, self._fill_steps, self._margin)
        # Of levels per scale, the one at the PSF's size is the one that the gradient sees.
        index = min(max(round(np.log2(width(self.psf))) + 1, 0), sigma.shape[-1] - 1)
        shape = block.shape[: -len(window)] + tuple(
            span.length for span in grown(window, self._margin)
        )
        return np.broadcast_to(
            np.nan_to_num(np.abs(sigma[..., index, None])).astype(block.dtype), shape
        )

    def deconvolve(
        self, window: Window, block: np.ndarray, sigma: np.ndarray, raw: Any, traits: Any = None
    ) -> np.ndarray:
        block, inner = as_float(block), grown(window, self._margin)
        arrays = [
            fill(block, window, self._fill_steps, self._margin),
            np.isfinite(cut(block, window, inner)),
            self._sigma(window, block, sigma),
        ]
        if self.method == "richardson_lucy":
            arrays += self._support(
                inner, cut(block, window, inner), arrays[2] if self.is_map else sigma
            )
        elif raw is not None:
            arrays.append(fill(as_float(raw), window, self._fill_steps, self._margin))
        out = np.empty(cut(block, window).shape, block.dtype)
        side = max(_TILE[len(window)], 4 * self._margin)
        for element in np.ndindex(block.shape[: -len(window)]):
            own = () if traits is None else traits[element].ravel().tolist()
            for tile, place in subdivided(inner, [side] * len(window)):
                parts = (padded(a[element], tile, self._margin) for a in arrays)
                out[element][place] = self._tile(own, *parts)
        return np.where(np.isfinite(cut(block, window)), out, np.nan)

    def _support(self, window: Window, block: np.ndarray, sigma: np.ndarray) -> list[np.ndarray]:
        local = whole(block.shape, [span.mode for span in window])
        details, _ = atrous.planes(
            np.ascontiguousarray(block), local, self.transform.taps, self.transform.scales
        )
        levels = noises.block_levels(local, block, sigma, self.transform, self.is_map)
        return [
            rules.significant(rules.Plane(*plane, None, None))
            for plane in zip(details, levels, self.k)
        ]

    def _tile(
        self, traits: Any, data: np.ndarray, valid: np.ndarray, noise: np.ndarray, *more: np.ndarray
    ) -> np.ndarray:
        """`more` is the support for Richardson-Lucy, or else any unfiltered data."""
        unit, margin = np.abs(data).max(), self._margin
        core = tuple(slice(margin, n - margin) for n in data.shape)
        if unit == 0 or self.iterations == 0 or not valid[core].any():
            return data[core]
        # In units of the peak nothing overflows, and below 1e-6 of it the FFT's rounding is noise.
        data, noise = data / unit, np.maximum(noise / unit, 1e-6)
        base, spare = deconvolution.floor(data, noise), margin - self._spread
        inner = tuple(slice(spare, n - spare) for n in data.shape)
        shape = [scipy.fft.next_fast_len(n + SEAM, True) for n in data[inner].shape]

        def wrapped(array: np.ndarray) -> np.ndarray:
            return periodic(array[inner].astype(data.dtype), shape)

        blur = Blur(self.psf, None if valid[inner].all() else wrapped(valid), shape, data.dtype)
        tile, noise = wrapped(data), wrapped(noise)
        lowest = np.minimum(wrapped(base), 0) if self.method == "landweber" else wrapped(base)
        if self.method == "landweber":
            result = deconvolution.landweber(tile, blur, lowest, self.iterations)
        elif self.method == "scaled":
            raw = wrapped(more[0] / unit) if more else tile
            result = scaled_landweber.solve(
                raw, tile, blur, lowest, noise, self.iterations, *traits
            )
        else:
            masks = np.stack([wrapped(mask) > 0.5 for mask in more])
            result = deconvolution.richardson_lucy(
                tile, blur, lowest, masks, noise, self.iterations
            )
        result = deconvolution.with_flux_of(tile, result, blur, lowest)
        result = result[tuple(slice(self._spread, self._spread + s.stop - s.start) for s in core)]
        return np.maximum(result, np.minimum(base[core], 0)) * unit


def _on_psf_wavelets(
    array: Array, labels: Labels, transform: Fourier, noise: Noise, settings: Settings
) -> Array:
    """Section 4.3."""
    planes = Decomposition.of(array, labels, transform)
    return filtering.on_planes(planes, noise, settings).rebuild()


def deconvolve(
    image: xr.DataArray,
    psf: Any,
    *,
    method: str,
    iterations: int | None,
    sigma: Any,
    filter: str | None,
    wavelets: str,
    accelerate: bool,
    recentre: bool,
    scales: int,
    k: Any,
    dims: Dims,
    boundary: Any,
    **model: Any,
) -> xr.DataArray:
    array, labels = unwrap(image, dims)
    transform = Atrous(labels.dims, boundary, scales)
    psf = trimmed(centred(checked_psf(psf, labels.dims), recentre))
    _checks.choice("method", method, ("landweber", "richardson_lucy"))
    if method == "landweber" and accelerate:
        method = "scaled"
    _checks.choice("wavelets", wavelets, ("atrous", "psf"))
    keep_raw = filter == "auto" and method == "scaled"
    if filter == "auto":
        by_default = "hierarchical_wiener" if wavelets == "psf" else "local_wiener"
        filter = None if method == "richardson_lucy" and wavelets != "psf" else by_default
    if filter is not None:
        _checks.choice("filter", filter, rules.METHODS)
    if iterations is None:
        iterations = 200 if method == "scaled" else 50
    iterations = _checks.whole("iterations", iterations, 0, MAX_ITERATIONS)
    ks = filtering.thresholds(k, transform.scale_labels, transform.scale_labels)
    counts = counts_model(sigma=sigma, **model)
    known = noises.given(1.0 if counts else sigma, labels, array.shape)
    noise = known or noises.measure_image(array, transform, per_scale=sigma is not None)
    raw, statistics, modes = array if keep_raw else None, [], transform.modes
    if method == "scaled":
        survey = Survey(psf)
        statistics = [
            reduce_windows(survey.summarise, total, survey.traits, [array], modes, survey.depth, 2)
        ]

    def cleaned(source: Array, name: str) -> Array:
        if wavelets == "psf":
            fourier = Fourier(labels.dims, boundary, scales, psf=psf)
            return _on_psf_wavelets(source, labels, fourier, noise, Settings(name, ks))
        return denoise.clean(source, labels, transform, noise, Settings(name, ks))

    if counts:
        signal = counts.restore(
            cleaned(counts.stabilise(array, modes), filter or "local_wiener"), modes
        )
        array, noise = (
            signal if filter else array,
            Noise(map_values(counts.sigma, [signal], signal.dtype), is_map=True),
        )
    elif filter:
        array = cleaned(array, filter)
    solver = _Solver(method, psf, iterations, transform, ks, noise.is_map)
    result = map_windows(
        solver.deconvolve,
        [array, noise.argument, raw, *map(Whole, statistics)],
        modes,
        solver.depth,
        float_type(array.dtype),
    )
    return labels.image(result)
