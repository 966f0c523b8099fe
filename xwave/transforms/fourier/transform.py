"""Isotropic wavelets defined in Fourier space, undecimated and as a pyramid."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import map_values, map_windows
from xwave.kernels.filter_noise import FilterNoise
from xwave.kernels.grid import Chunks
from xwave.kernels.window import Window, as_float, float_type
from xwave.transforms.base import Decimated, Response, Transform, frequencies_for, warn_if_too_deep
from xwave.transforms.fourier import filtering
from xwave.transforms.fourier.filtering import Grids, Job
from xwave.transforms.fourier.resampling import Grid
from xwave.transforms.fourier.responses import Stretched, reach
from xwave.transforms.fourier.scaling_functions import (
    MAX_SIDELOBE,
    Band,
    Kind,
    PsfSpectrum,
    Spline,
    psf_spectrum,
)
from xwave.transforms.psf import checked_psf
from xwave.transforms.shared import filled, shrunk_chunks

MAX_PSF_SAMPLES = 2**20  # it is stored in the attrs

_SMOOTH = 0  # stands for the smooth plane among the scales
_CRITICAL_TAPS = 64  # on each side, for data whose band ends at the Nyquist frequency


@lru_cache(maxsize=64)
def _noise(band: Band, modes: tuple[str, ...]) -> FilterNoise:
    unit = max(1, 2 ** (band.j - (3 if len(modes) < 3 else 2)))
    gains = band([np.fft.fftfreq(257 if len(modes) < 3 else 65, unit)] * len(modes))
    return FilterNoise.of(np.fft.fftshift(np.fft.ifftn(gains).real), modes, unit)


def _difference(
    window: Window, image: np.ndarray, finer: np.ndarray, coarser: np.ndarray | None
) -> np.ndarray:
    plane = as_float(finer) if coarser is None else as_float(finer) - coarser
    return np.where(np.isfinite(as_float(image)), plane, np.nan)


@dataclass(frozen=True, eq=False)
class Fourier(Transform):
    name = "fourier"

    wavelet: Kind = "difference"
    psf: np.ndarray | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.choice("wavelet", self.wavelet, ("difference", "energy"))
        if "nearest" in self.modes and not self.additive:
            _checks.warn(
                f"boundary 'nearest' would leave this {self.name} without an inverse; "
                "using 'reflect', which also repeats the edge sample"
            )
            self._set_modes([mode.replace("nearest", "reflect") for mode in self.modes])
        if self.psf is not None:
            self._set(psf=checked_psf(self.psf, self.dims, MAX_PSF_SAMPLES))
            if (sidelobe := getattr(self._scaling, "sidelobe", 0)) > MAX_SIDELOBE:
                raise ValueError(
                    "the PSF has holes in its spectrum below the cut-off: after a zero it rises "
                    f"to {sidelobe:.0%} again, so φ̂(2ν)/φ̂(ν) is undefined. A PSF cut off sharply "
                    "does this. Use a wider or smoother one, or no psf."
                )

    @cached_property
    def _scaling(self) -> Spline | PsfSpectrum:
        if self.psf is None:
            return Spline()
        even = not self.additive and set(self.modes) != {"wrap"}
        return psf_spectrum(self.psf.tobytes(), self.psf.shape, even)

    def _band(self, j: float, kind: Kind, stepwise: bool = False) -> Band:
        return Band(self._scaling, int(j), kind, stepwise)

    @property
    def additive(self) -> bool:
        return self.wavelet == "difference"

    @property
    def shows_gaps(self) -> bool:
        return self.additive

    def check(self, shape: Sequence[int], coords: xr.Coordinates) -> None:
        warn_if_too_deep(self, shape, 2**self.scales)

    def _filled(self, array: Array) -> Array:
        distance = reach(self._band(self.scales, self.wavelet), len(self.dims))
        return filled(array, self.modes, distance)

    def forward(self, array: Array) -> tuple[Sequence[Array], Array]:
        if not self.additive:
            bands = [self._band(j, "energy") for j in self.scale_labels]
            bands.append(self._band(self.scales, "smooth"))
            *details, smooth = filtering.filter_all(Job(self._filled(array), self.modes, bands))[0]
            return details, smooth
        bands = [self._band(j, "smooth") for j in self.scale_labels]
        (smoothed,) = filtering.filter_all(Job(self._filled(array), self.modes, bands))
        levels = [array, *smoothed, None]
        *details, smooth = (
            map_windows(
                _difference, [array, finer, coarser], self.modes, 0, float_type(array.dtype)
            )
            for finer, coarser in itertools.pairwise(levels)
        )
        return details, smooth

    def inverse(
        self, details: Mapping[float, Array], smooth: Array | None, weights: Sequence[float]
    ) -> Array:
        if not self.additive:
            # The filters' squares sum to 1, so least squares is the same filters again.
            jobs = {j: Job(w, self.modes, [self._band(j, "energy")]) for j, w in details.items()}
            if smooth is not None:
                jobs[_SMOOTH] = Job(smooth, self.modes, [self._band(self.scales, "smooth")])
            details = filtered = _through(jobs)
            smooth = filtered.pop(_SMOOTH, None)
        return super().inverse(details, smooth, weights)

    def noise_norm(self, scale: float) -> float:
        return _noise(self._band(scale, self.wavelet), self.modes).norm

    def noise_response(self, scale: float) -> Response:
        axes = [frequencies_for(len(self.dims), int(scale) - 1)] * len(self.dims)
        return axes, [np.abs(self._band(scale, self.wavelet)(axes)) ** 2]

    def _positions(self, scale: float, window: Window) -> tuple[list[np.ndarray], Sequence[int]]:
        return [np.arange(s.start, s.stop) for s in window], [s.size for s in window]

    def edge_factor(self, scale: float, window: Window) -> np.ndarray:
        return _noise(self._band(scale, self.wavelet), self.modes).edge_factor(
            *self._positions(scale, window)
        )


def _without_gaps(block: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(block), 0, block)


def _through(jobs: Mapping[float, Job]) -> dict[float, Array]:
    """The result of each job, which has one response."""
    return {key: result for key, (result,) in zip(jobs, filtering.filter_all(*jobs.values()))}


@dataclass(frozen=True, eq=False)
class Pyramid(Decimated, Fourier):
    """Each smoothing has half the bandwidth of the last, and keeps half the samples."""

    name = "pyramid"

    def _grids(self, level: float) -> Grids:
        grids = tuple(Grid(n, mode) for n, mode in zip(self.shape, self.modes))
        for _ in range(int(level)):
            grids = tuple(grid.coarser(2) for grid in grids)
        return grids

    def positions(self, scale: float | None) -> list[np.ndarray]:
        grids = self._grids(self.scales if scale is None else scale - 1)
        return [grid.positions(np.arange(grid.size)) for grid in grids]

    def _positions(self, scale: float, window: Window) -> tuple[list[np.ndarray], Sequence[int]]:
        grids = self._grids(scale - 1)
        return [g.positions(np.arange(s.start, s.stop)) for g, s in zip(grids, window)], self.shape

    def _step(self, array: Array, j: float, kind: Kind, level: float | None = None) -> Job:
        """ĥ or ĝ of scale j, on the grid of c_level: by default, of c_{j−1}."""
        grids = self._grids(j - 1 if level is None else level)
        response = Stretched(self._band(j, kind, True), tuple(grid.spacing for grid in grids))
        return Job(array, [grid.mode for grid in grids], [response])

    def _enlarged(
        self, array: Array, j: float, chunks: Chunks, base: Array | None = None, sign: int = 1
    ) -> Array:
        """From the grid of c_j to that of c_{j−1}."""
        return filtering.resample(
            array, self._grids(j), self._grids(j - 1), chunks, _CRITICAL_TAPS, base, sign
        )

    def _chunks(self, like: Array, level: float) -> Chunks:
        """For the grid of c_level, from an array that is on it or on a neighbouring one."""
        sizes = [grid.size for grid in self._grids(level)]
        if is_lazy(like) and list(like.shape[-len(sizes) :]) == sizes:
            return like.chunks
        finer = sum(sizes) < sum(like.shape[-len(sizes) :])
        return shrunk_chunks(like, sizes, 2 if finer else 1)

    def forward(self, array: Array) -> tuple[Sequence[Array], Array]:
        levels = [self._filled(array)]
        for j in self.scale_labels:
            finer, _, (low_pass,) = self._step(levels[-1], j, "smooth")
            grids = self._grids(j - 1), self._grids(j)
            levels.append(filtering.decimate(finer, low_pass, *grids, self._chunks(finer, j)))
        if self.wavelet == "energy":
            jobs = {j: self._step(levels[int(j) - 1], j, "energy") for j in self.scale_labels}
            return list(_through(jobs).values()), levels[-1]
        # So that whatever decimation loses stays in the detail.
        details = [
            self._enlarged(coarser, j, self._chunks(finer, j - 1), finer, -1)
            for j, (finer, coarser) in enumerate(itertools.pairwise(levels), 1)
        ]
        return details, levels[-1]

    def inverse(
        self, details: Mapping[float, Array], smooth: Array | None, weights: Sequence[float]
    ) -> Array:
        planes = {
            j: w if f == 1 else map_values(partial(np.multiply, f), [w], w.dtype)
            for (j, w), f in zip(details.items(), weights)
        }
        if self.wavelet == "energy":
            planes = _through({j: self._step(w, j, "energy") for j, w in planes.items()})
        image = smooth
        for j in reversed(self.scale_labels):
            plane = planes.get(j)
            if image is None:
                image = plane
                continue
            if self.wavelet == "energy":
                # ĥ is 0 beyond the coarse grid's band, so it can act there, on fewer samples.
                ((image,),) = filtering.filter_all(self._step(image, j, "smooth", j))
            image = self._enlarged(
                image, j, self._chunks(image if plane is None else plane, j - 1), plane
            )
        assert image is not None
        return image

    def on_finer(self, plane: Array, scale: float, finer: float) -> Array:
        plane = map_values(_without_gaps, [plane], plane.dtype)
        for j in range(int(scale) - 1, int(finer) - 1, -1):
            plane = self._enlarged(plane, j, self._chunks(plane, j - 1))
        return plane
