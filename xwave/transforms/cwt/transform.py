"""The continuous wavelet transform of signals and images."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import map_windows
from xwave.chunked.planes import pick, stack
from xwave.kernels import atrous
from xwave.kernels.empty import keeping_gaps
from xwave.kernels.fill import fill
from xwave.kernels.filter_noise import FilterNoise
from xwave.kernels.grid import fits_in_block
from xwave.kernels.window import Window, as_float, cut, float_type, grown
from xwave.transforms import axes
from xwave.transforms.base import Bands, Level, Response, Transform
from xwave.transforms.cwt import wavelets
from xwave.transforms.shared import filled

ORDERS = {f"g{n}": n for n in range(1, 9)} | {"mexican_hat": 2, "morlet": wavelets.MORLET}
MAX_COUNT = 1024  # of scales, and of angles
MAX_WIDTH = {1: 2**19, 2: 512}  # in samples

_FILL_STEPS = 3


Shape = tuple[int, float, int, float, float]  # the arguments of `_kernel`


def _kernel(order: int, scale: float, ndim: int, stretch: float, angle: float) -> np.ndarray:
    if ndim == 2:
        return wavelets.hat_kernel(scale, stretch, angle)
    return wavelets.line_kernel(order, scale)[:: -1 if angle else 1]


@lru_cache(maxsize=256)
def _noise(modes: tuple[str, ...], kernel: Shape) -> FilterNoise:
    return FilterNoise.of(_kernel(*kernel), modes)


def _analyse(window: Window, image: np.ndarray, block: np.ndarray, kernel: Shape) -> np.ndarray:
    plane = wavelets.analyse(as_float(block), window, _kernel(*kernel))
    own = as_float(cut(image, window))
    return np.where(np.isfinite(own), plane, np.nan) if atrous.has_gaps(own) else plane


def _synthesise(
    window: Window, plane: np.ndarray, kernel: Shape, extra: np.ndarray | None, depth: int
) -> np.ndarray:
    plane = as_float(plane)
    smooth = fill(plane.real, window, _FILL_STEPS, depth)
    if plane.dtype.kind == "c":
        smooth = smooth + 1j * fill(plane.imag + 0 * plane.real, window, _FILL_STEPS, depth)
    part = wavelets.synthesise(
        smooth, grown(window, depth), wavelets.unbinned(_kernel(*kernel)), extra, depth
    )
    return np.where(np.isfinite(cut(plane, window)), part, np.nan)


def _maxima(window: Window, plane: np.ndarray, modulus: bool) -> np.ndarray:
    return wavelets.local_maxima(
        np.abs(plane) if modulus or plane.dtype.kind == "c" else plane, window
    )


@dataclass(frozen=True, eq=False)
class Cwt(Transform):
    name = "cwt"

    scales: tuple[float, ...]  # type: ignore[assignment]  # widths, where the others have a count
    wavelet: str = "g2"
    angles: Sequence[float] | None = None
    anisotropy: float | None = None
    events: int | None = None  # their number, if it is of unbinned events, and so of no samples
    descending: int | None = None  # 1 if the series ran against its coordinate, as its wavelets do

    def __post_init__(self) -> None:
        super().__post_init__()
        ndim = len(self.dims)
        if ndim > 2:
            raise ValueError(f"cwt takes 1 or 2 dims, got {self.dims}")
        _checks.choice("wavelet", self.wavelet, ORDERS)
        if ndim == 2 and ORDERS[self.wavelet] != 2:
            raise ValueError(
                f"the wavelet over two dims, {self.dims}, is 'g2' or 'mexican_hat', got "
                f"{self.wavelet!r}; for a batch of signals, name one dimension in dims"
            )
        if self.angles is not None or self.anisotropy is not None:
            self._orient()
        widest = max(self.scales) * (self.anisotropy or 1)
        if widest > MAX_WIDTH[ndim] and not self.events:
            raise ValueError(
                f"scales may reach {MAX_WIDTH[ndim]} samples in {ndim}-D, got {widest:g}"
            )

    def _orient(self) -> None:
        if len(self.dims) != 2:
            raise ValueError(f"angles and anisotropy need two dims, got {self.dims}")
        angles: ArrayLike = 4 if self.angles is None else self.angles
        if isinstance(angles, int | np.integer):
            angles = np.linspace(
                0, 180, _checks.whole("angles", angles, 1, MAX_COUNT), endpoint=False
            )
        stretch = _checks.number("anisotropy", 2 if self.anisotropy is None else self.anisotropy)
        if stretch < 1:
            raise ValueError(f"anisotropy is length over width, at least 1; got {stretch}")
        self._set(angles=_distinct("angles", _checks.numbers("angles", angles)), anisotropy=stretch)

    def _scales(self) -> tuple[float, ...]:
        return _distinct("scales", _checks.numbers("scales", self.scales, positive=True))

    @property
    def scale_labels(self) -> tuple[float, ...]:
        return self.scales

    @property
    def bands(self) -> Bands | None:
        return (self.band_dim or "angle", list(self.angles)) if self.angles else None

    def with_bands(self, present: Sequence[str | float]) -> "Cwt":
        return replace(self, angles=[float(angle) for angle in present])

    @property
    def additive(self) -> bool:
        return False

    def check(self, shape: Sequence[int], coords: xr.Coordinates) -> None:
        steps = {} if self.events else axes.steps(coords, self.dims)
        if uneven := [dim for dim, step in steps.items() if step is None]:
            _checks.warn(
                f"the coordinate {uneven[0]!r} is not evenly spaced, but the transform takes its "
                "samples to be. Interpolate first, or use xwave.cwt_events."
            )

    def scale_coords(
        self, coords: xr.Coordinates, scales: Sequence[float]
    ) -> dict[str, xr.Variable]:
        return {} if self.events else super().scale_coords(coords, scales)

    def size_of(self, scale: float) -> float:
        return scale

    def _kernels(self, scale: float) -> list[Shape]:
        """The arguments of `_kernel` for each angle: workers build the kernels themselves."""
        stretch, angles = self.anisotropy or 1.0, self.angles or [180.0 if self.descending else 0.0]
        return [(ORDERS[self.wavelet], scale, len(self.dims), stretch, a) for a in angles]

    def _radius(self, scale: float) -> int:
        return wavelets.radius(ORDERS[self.wavelet], scale * (self.anisotropy or 1), len(self.dims))

    def forward(self, array: Array) -> tuple[Sequence[Array], None]:
        self._needs_samples()
        dtype = float_type(array.dtype)
        dtype = np.result_type(dtype, np.complex64) if self.wavelet == "morlet" else dtype
        widest, details = self._radius(max(self.scales)), []
        whole = filled(array, self.modes, widest)
        for scale in self.scales:
            # One exchange for all where that is cheap, or each would keep every block's neighbours.
            shared = is_lazy(array) and fits_in_block(array.chunks, len(self.dims), widest)
            depth = widest if shared else self._radius(scale)
            planes = [
                map_windows(
                    keeping_gaps(partial(_analyse, kernel=kernel)),
                    [array, whole],
                    self.modes,
                    depth,
                    dtype,
                )
                for kernel in self._kernels(scale)
            ]
            details.append(stack(planes) if self.angles else planes[0])
        return details, None

    def _needs_samples(self) -> None:
        if self.events:
            raise ValueError("a transform of events has no samples to rebuild or to filter")

    def _measure(self, scale: float) -> float:
        """da / a^{d+1} / C, with da from all the scales, so that selections of them add up."""
        ordered = sorted(self.scales)
        steps = np.gradient(np.log(ordered)) if len(ordered) > 1 else [math.log(2)]
        if len(self.dims) == 1:
            constant = wavelets.admissibility(ORDERS[self.wavelet]) / 2  # a > 0 alone
        else:
            constant = 2 * (math.pi * (self.anisotropy or 1)) ** 2 * len(self.angles or [0])
        return float(steps[ordered.index(scale)]) / scale ** len(self.dims) / constant

    def inverse(
        self,
        details: Mapping[float, Array],
        smooth: Array | None,
        weights: Sequence[float],
        extra: np.ndarray | None = None,
    ) -> Array:
        """With `extra`, an array of odd size: the inverse convolved with it, scale by scale."""
        self._needs_samples()
        parts, factors = [], []
        for (scale, plane), weight in zip(details.items(), weights):
            depth = self._radius(scale) + 2 + (0 if extra is None else max(extra.shape) // 2)
            halo, dtype = (
                depth + atrous.reach(atrous.B3, _FILL_STEPS),
                float_type(np.empty(0, plane.dtype).real.dtype),
            )
            for i, kernel in enumerate(self._kernels(scale)):
                function = keeping_gaps(
                    partial(_synthesise, kernel=kernel, extra=extra, depth=depth)
                )
                parts.append(
                    map_windows(
                        function,
                        [pick(plane, i) if self.angles else plane],
                        self.modes,
                        halo,
                        dtype,
                    )
                )
                factors.append(weight * self._measure(scale))
        return super().inverse(dict(enumerate(parts)), None, factors)

    def maxima(self, plane: Array, modulus: bool) -> Array:
        return map_windows(partial(_maxima, modulus=modulus), [plane], self.modes, 1, bool)

    def _noise(self, scale: float) -> FilterNoise:
        self._needs_samples()
        return _noise(self.modes, self._kernels(scale)[0])

    def noise_norm(self, scale: float) -> float:
        return self._noise(scale).norm

    def noise_response(self, scale: float) -> Response:
        kernel = _kernel(*self._kernels(scale)[0])
        return [np.fft.fftfreq(n) for n in kernel.shape], [np.abs(np.fft.fftn(kernel)) ** 2]

    def depth_of(self, scale: float) -> int:
        return self.octave(scale)

    def edge_factor(self, scale: float, window: Window) -> Level:
        if self.angles:
            return 1
        positions = [np.arange(span.start, span.stop) for span in window]
        return self._noise(scale).edge_factor(positions, [span.size for span in window])

    def octave(self, scale: float) -> int:
        return max(round(math.log2(scale)), 0)


def _distinct(name: str, values: np.ndarray) -> tuple[float, ...]:
    if values.size > MAX_COUNT or np.unique(values).size < values.size:
        raise ValueError(f"{name} must all differ, and number at most {MAX_COUNT}; got {values}")
    return tuple(values.tolist())
