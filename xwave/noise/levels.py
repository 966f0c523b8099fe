"""The noise of an image, and the level that it gives each coefficient."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.reductions import map_statistic, side_by_side
from xwave.chunked.tiling import Argument, Whole
from xwave.kernels.window import Window, by_piece, cut, grown, trailing
from xwave.noise import colour
from xwave.noise.options import PER_SCALE, Sigma
from xwave.transforms.atrous.transform import Atrous, Starlet
from xwave.transforms.base import Level, Transform
from xwave.transforms.labels import Labels, check_values

Result = TypeVar("Result")

_LONE_COUNT = 0.6  # the least rms, in steps, as in the Anscombe transform


class OwnMap(NamedTuple):
    """How a task that holds the image can work out a measured map, and so spare its exchange."""

    rms: Callable[..., np.ndarray]  # of a window, the image's block and `found`
    samples: Callable[..., np.ndarray]
    found: Array
    depth: int


@dataclass(frozen=True)
class Noise:
    """The noise of a bare image, as arrays of its rank."""

    # A pixel's rms: a map; or along its last axis one value, or one for each of some planes.
    sigma: Array
    is_map: bool = False
    # Unless it is white: along its last axis a colour, and then any factors on its first scales.
    spectrum: Array | None = None
    typical: Array | None = None  # of a measured map, which may well be even
    # For counts, see `photons`. A batch element whose step is 0 has none: its samples are its rms.
    step: Array | None = None
    samples: Array | None = None
    own_map: OwnMap | None = None

    def sampled(self) -> "Noise":
        """With the samples of any counts for its map, for the filters that can use them."""
        return self if self.samples is None else replace(self, sigma=self.samples, samples=None)

    def arguments(self) -> list[Argument]:
        """The last arguments of `map_windows`, for a function that `given_to` has made."""
        spectrum = None if self.spectrum is None else Whole(self.spectrum)
        # A measured step is a statistic, and a stated one may be a map.
        step = Whole(self.step) if self.step is not None and self.typical is not None else self.step
        return [self.sigma if self.is_map else Whole(self.sigma), spectrum, step]

    def given_to(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """`function`, called with a `BlockNoise` as `noise` in place of the `arguments`."""
        kind = _Kind(self.is_map, self.typical is not None, self.samples is None)
        return partial(_with_noise, function, kind)

    def beside_image(
        self, function: Callable[..., Result], depth: int
    ) -> tuple[Callable[..., Result], list[Argument], int]:
        """`given_to`, `arguments` and the halo, for a function whose first block is the image's."""
        function, arguments = self.given_to(function), self.arguments()
        if (own := self.own_map) is None:
            return function, arguments, depth
        make = own.samples if self.samples is None else own.rms
        function = partial(_with_own_map, function, make, depth)
        return function, [Whole(own.found), *arguments[1:]], depth + own.depth


class BlockNoise(NamedTuple):
    """A block's part of a `Noise`."""

    sigma: np.ndarray
    is_map: bool = False
    spectrum: np.ndarray | None = None
    step: np.ndarray | None = None
    sampled: bool = False  # whether `sigma` holds the samples of counts

    def of_plane(self, index: int) -> np.ndarray:
        sigma = self.sigma
        return sigma if self.is_map or sigma.shape[-1] == 1 else sigma[..., index : index + 1]

    def _on_scale(self, ndim: int, octave: int) -> np.ndarray | float:
        assert self.spectrum is not None
        factors = self.spectrum[..., 1 + ndim :]
        return factors[..., min(octave, factors.shape[-1] - 1), None] if factors.size else 1.0

    def factor(self, transform: Transform, scale: float) -> Level:
        """A plane's level, over that of white noise of the same rms."""
        if self.spectrum is None:
            return 1.0
        ndim = len(transform.dims)
        frequencies, powers = transform.noise_response(scale)
        by_band = [
            colour.spectral_factor(self.spectrum[..., : 1 + ndim], p, frequencies) for p in powers
        ]
        # Bands whose levels differ lie along the first axis, which the spectrum has too.
        factor = by_band[0] if len(by_band) == 1 else np.concatenate(by_band)
        return factor[..., None] * self._on_scale(ndim, transform.depth_of(scale))

    def band_factor(self, j: int, filters: Sequence[np.ndarray]) -> Level:
        """The same for a separable band of level j, from 0."""
        if self.spectrum is None:
            return 1.0
        own = colour.separable_factor(self.spectrum[..., : 1 + len(filters)], filters)
        return own[..., None] * self._on_scale(len(filters), j)

    def contrast_factor(self, j: int, taps: np.ndarray, ring: np.ndarray) -> Level:
        """The same for a smoothed sample's height above others; see `colour.contrast_factor`."""
        if self.spectrum is None:
            return 1.0
        ndim = ring.shape[1]
        own = colour.contrast_factor(self.spectrum[..., : 1 + ndim], taps, ring)
        return own[..., None] * self._on_scale(ndim, j)

    def level(
        self, transform: Transform, scale: float, index: int, window: Window, plane: np.ndarray
    ) -> np.ndarray:
        """The σ of one plane, which is number `index` of those present, if the noise were white."""
        if self.sampled:
            assert isinstance(transform, Starlet)
            return transform.noise_levels([int(scale)], window, plane, self.sigma, self.step)[0]
        return transform.noise_level(scale, window, plane, self._safe(self.of_plane(index)))

    def _safe(self, sigma: np.ndarray) -> np.ndarray:
        """A lone count is not to pass for a signal, however low the background."""
        return sigma if self.step is None else np.hypot(sigma, _LONE_COUNT * self.step)

    def levels(
        self,
        window: Window,
        block: np.ndarray,
        transform: Atrous,
        steady: bool = False,
        margin: int = 0,
    ) -> list[np.ndarray]:
        """The σ of each à trous plane of a block; if `steady`, without regard to edges and gaps."""
        scales, sigma = range(1, transform.scales + 1), self.sigma
        if steady:
            found = [transform.steady_level(s, window, block, self.of_plane(s - 1)) for s in scales]
        elif self.is_map or sigma.shape[-1] == 1:
            sigma, step = (sigma, self.step) if self.sampled else (self._safe(sigma), None)
            found = transform.noise_levels(scales, window, block, sigma, step, margin)
        else:
            ones = np.ones((1,) * block.ndim)
            unit = transform.noise_levels(scales, window, block, ones, None, margin)
            found = [level * self.of_plane(i).astype(block.dtype) for i, level in enumerate(unit)]
        if self.spectrum is None:
            return found
        factors = (
            np.asarray(self.factor(transform, s), level.dtype) for s, level in zip(scales, found)
        )
        return [level * factor for level, factor in zip(found, factors)]


class _Kind(NamedTuple):
    is_map: bool
    measured: bool
    sampled: bool


def _with_noise(
    function: Callable[..., Result], kind: _Kind, window: Window, *blocks: np.ndarray
) -> Result:
    return function(window, *blocks[:-3], noise=_unpacked(kind, window, *blocks[-3:]))


def _with_own_map(
    function: Callable[..., Result],
    make: Callable[..., np.ndarray],
    depth: int,
    window: Window,
    block: np.ndarray,
    *others: np.ndarray,
) -> Result:
    *statistics, found, spectrum, step = others
    inner = grown(window, depth)
    sigma = by_piece(lambda piece: make(piece, block, found), window, inner)
    return function(inner, cut(block, window, inner), *statistics, sigma, spectrum, step)


def _unpacked(
    kind: _Kind,
    window: Window,
    sigma: np.ndarray,
    spectrum: np.ndarray | None,
    step: np.ndarray | None,
) -> BlockNoise:
    """Lazily, a map, a colour and a step always come. If they say nothing, they are dropped."""
    step = step.astype(sigma.dtype) if step is not None and step.any() else None
    is_map, corner = kind.is_map, sigma[trailing([slice(1)] * len(window))]
    if kind.measured and step is None and (sigma == corner).all():
        sigma, is_map = corner, False
    if (
        spectrum is not None
        and spectrum.shape[-1] == 1 + len(window)
        and (spectrum[..., 0] == 1).all()
    ):
        spectrum = None
    return BlockNoise(sigma, is_map, spectrum, step, kind.sampled and step is not None)


def given(sigma: Sigma, labels: Labels, shape: tuple[int, ...]) -> Noise | None:
    """The user's `sigma`, checked; None if the noise is to be measured."""
    if isinstance(sigma, str) and sigma != PER_SCALE:
        raise ValueError(f"sigma must be a number, an array or {PER_SCALE!r}, got {sigma!r}")
    if sigma is None or isinstance(sigma, str):
        return None
    if isinstance(sigma, xr.Dataset):
        return _from_dataset(sigma, labels, shape)
    if np.isscalar(sigma):
        return Noise(np.full((1,) * len(shape), _checks.number("sigma", sigma)))
    array = labels.broadcastable(sigma, shape, "sigma")
    check_values(xr.DataArray(array), "sigma")
    if not is_lazy(array) and (array < 0).any():
        raise ValueError(f"sigma must not be negative, got values down to {np.nanmin(array)}")
    is_map = any(n > 1 for n in array.shape[-len(labels.dims) :])
    return Noise(array.astype(np.result_type(array.dtype, np.float32)), is_map)


def factors_of(spectrum: np.ndarray, transform: Starlet) -> np.ndarray:
    """Along the last axis, the level of each scale over that of white noise."""
    noise = BlockNoise(spectrum, spectrum=spectrum)
    factors = [np.asarray(noise.factor(transform, scale)) for scale in transform.scale_labels]
    return np.concatenate(factors, axis=-1)


def _spectrum(count: int, dims: tuple[Hashable, ...], both: np.ndarray) -> np.ndarray:
    """From `count` correlations and a colour. The correlations rule: the user may edit them."""
    correlation, own = both[..., :count], both[..., count:]
    return np.concatenate([own, correlation / factors_of(own, Atrous(dims, "mirror", count))], -1)


def _from_dataset(model: xr.Dataset, labels: Labels, shape: tuple[int, ...]) -> Noise:
    """What `measure_noise` returns."""
    if "rms" not in model:
        raise ValueError(
            f"a Dataset as sigma needs 'rms', as from measure_noise; it has {list(model)}"
        )
    noise, ndim = given(model["rms"], labels, shape), len(labels.dims)
    assert noise
    if "correlation" not in model:
        return noise

    def joined(parts: Sequence[xr.DataArray | float]) -> Array:
        arrays = xr.broadcast(*(xr.DataArray(part).reset_coords(drop=True) for part in parts))
        return side_by_side([labels.broadcastable(a, shape, "sigma") for a in arrays])

    own: list[xr.DataArray | float] = list(colour.white(ndim))
    if {"white_share", "width"} <= set(model) and set(model["dim"].values) == set(
        map(str, labels.dims)
    ):
        own = [model["white_share"], *(model["width"].sel(dim=str(dim)) for dim in labels.dims)]
    count = model.sizes["scale"]
    both = joined([*model["correlation"].transpose("scale", ...), *own])
    return replace(
        noise,
        spectrum=map_statistic(partial(_spectrum, count, labels.dims), both, 1 + ndim + count),
    )
