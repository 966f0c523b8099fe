"""The noise of a block, and the level that it gives each coefficient."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xwave.kernels.window import Window
from xwave.noise.propagation import spectrum
from xwave.noise.settings import LONE_COUNT
from xwave.transforms.atrous.transform import Atrous, Starlet
from xwave.transforms.base import Level, Transform


class BlockNoise(NamedTuple):
    """A block's part of a `Noise`; see `Arrays`. Its maps are of all that the window holds."""

    sigma: np.ndarray
    is_map: bool = False
    spectrum: np.ndarray | None = None
    step: np.ndarray | None = None
    offset: np.ndarray | None = None
    sampled: bool = False  # whether `sigma` holds the samples of counts
    outliers: np.ndarray | None = None
    tail: np.ndarray | None = None  # see `Model.tail`
    owned: np.ndarray | None = None  # the pixels of the core that have this spectrum, unless all do

    @property
    def maps(self) -> list[str]:
        """The names of the fields that are maps."""
        names = ["step", "offset", "outliers", "tail", *["sigma"] * self.is_map]
        return [name for name in names if getattr(self, name) is not None]

    def of_plane(self, index: int) -> np.ndarray:
        sigma = self.sigma
        return sigma if self.is_map or sigma.shape[-1] == 1 else sigma[..., index : index + 1]

    def with_own_photons(self, block: np.ndarray) -> "BlockNoise":
        """The map of counts is their background's, and sources bring their own."""
        if self.step is None:
            return self
        above = block if self.offset is None else block - self.offset
        own = np.fmax(self.sigma, np.sqrt(np.maximum(self.step * above, 0)))
        return self._replace(sigma=own, is_map=True, step=None)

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
            spectrum.spectral_factor(self.spectrum[..., : 1 + ndim], p, frequencies) for p in powers
        ]
        # Bands whose levels differ lie along the first axis, which the spectrum has too.
        factor = by_band[0] if len(by_band) == 1 else np.concatenate(by_band)
        return factor[..., None] * self._on_scale(ndim, transform.depth_of(scale))

    def band_factor(self, j: int, filters: Sequence[np.ndarray]) -> Level:
        """The same for a separable band of level j, from 0."""
        if self.spectrum is None:
            return 1.0
        own = spectrum.separable_factor(self.spectrum[..., : 1 + len(filters)], filters)
        return own[..., None] * self._on_scale(len(filters), j)

    def contrast_factor(self, j: int, taps: np.ndarray, ring: np.ndarray) -> Level:
        """The same for a smoothed sample's height above others; see `spectrum.contrast_factor`."""
        if self.spectrum is None:
            return 1.0
        ndim = ring.shape[1]
        own = spectrum.contrast_factor(self.spectrum[..., : 1 + ndim], taps, ring)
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
        return sigma if self.step is None else np.hypot(sigma, LONE_COUNT * self.step)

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


def factors_of(correlation: np.ndarray, transform: Starlet) -> np.ndarray:
    """Along the last axis, the level of each scale over that of white noise."""
    noise = BlockNoise(correlation, spectrum=correlation)
    factors = [np.asarray(noise.factor(transform, scale)) for scale in transform.scale_labels]
    return np.concatenate(factors, axis=-1)
