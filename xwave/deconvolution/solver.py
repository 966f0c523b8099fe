"""One block of a deconvolution: cut into tiles, each made periodic and handed to the method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from xwave.deconvolution import classic
from xwave.deconvolution.blur import SEAM, Blur, periodic, width
from xwave.deconvolution.methods import Method
from xwave.denoising import rules
from xwave.kernels import atrous
from xwave.kernels.fill import fill, steps_to_cover
from xwave.kernels.window import Window, as_float, cut, grown, padded, subdivided, whole
from xwave.noise.levels import block_levels
from xwave.transforms.atrous.transform import Atrous

_TILE = {1: 2**20, 2: 1100, 3: 160}  # a side; larger blocks are cut, to bound the memory


@dataclass(frozen=True, eq=False)
class Problem:
    """A periodic tile, in units of its peak."""

    data: np.ndarray
    raw: np.ndarray  # before it was denoised
    blur: Blur
    floor: np.ndarray  # what the object cannot lie below
    noise: np.ndarray
    support: Sequence[np.ndarray]
    traits: Sequence[float]
    iterations: int


@dataclass(frozen=True, eq=False)
class Solver:
    method: Method
    psf: np.ndarray
    iterations: int
    transform: Atrous
    k: tuple[float, ...]
    is_map: bool

    @property
    def _spread(self) -> int:
        """The halo of the iterations."""
        support = self.transform.noise_reach(self.transform.scales) * self.method.needs_support
        return classic.depth(self.psf, self.iterations) + support

    @property
    def _margin(self) -> int:
        """What the floor and the support need. They matter less the further out they lie."""
        return max(self._spread, self._spread // 3 + classic.FLOOR_REACH)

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
        self,
        window: Window,
        block: np.ndarray,
        sigma: np.ndarray,
        raw: np.ndarray | None,
        traits: np.ndarray | None = None,
    ) -> np.ndarray:
        block, inner = as_float(block), grown(window, self._margin)
        arrays = [
            fill(block, window, self._fill_steps, self._margin),
            np.isfinite(cut(block, window, inner)),
            self._sigma(window, block, sigma),
        ]
        if self.method.needs_support:
            arrays += self._support(
                inner, cut(block, window, inner), arrays[2] if self.is_map else sigma
            )
        elif raw is not None:
            arrays.append(fill(as_float(raw), window, self._fill_steps, self._margin))
        out = np.empty(cut(block, window).shape, block.dtype)
        side = max(_TILE[len(window)], 4 * self._margin)
        for element in np.ndindex(block.shape[: -len(window)]):
            own = [] if traits is None else traits[element].ravel().tolist()
            for tile, place in subdivided(inner, [side] * len(window)):
                parts = (padded(a[element], tile, self._margin) for a in arrays)
                out[element][place] = self._tile(own, *parts)
        return np.where(np.isfinite(cut(block, window)), out, np.nan)

    def _support(self, window: Window, block: np.ndarray, sigma: np.ndarray) -> list[np.ndarray]:
        local = whole(block.shape, [span.mode for span in window])
        details, _ = atrous.planes(
            np.ascontiguousarray(block), local, self.transform.taps, self.transform.scales
        )
        levels = block_levels(local, block, sigma, self.transform, self.is_map)
        return [rules.significant(rules.Plane(*plane)) for plane in zip(details, levels, self.k)]

    def _tile(
        self,
        traits: Sequence[float],
        data: np.ndarray,
        valid: np.ndarray,
        noise: np.ndarray,
        *more: np.ndarray,
    ) -> np.ndarray:
        """`more` is the support for Richardson-Lucy, or else any unfiltered data."""
        unit, margin = np.abs(data).max(), self._margin
        core = tuple(slice(margin, n - margin) for n in data.shape)
        if unit == 0 or self.iterations == 0 or not valid[core].any():
            return data[core]
        # In units of the peak nothing overflows, and below 1e-6 of it the FFT's rounding is noise.
        data, noise = data / unit, np.maximum(noise / unit, 1e-6)
        base, spare = classic.floor(data, noise), margin - self._spread
        inner = tuple(slice(spare, n - spare) for n in data.shape)
        shape = [scipy.fft.next_fast_len(n + SEAM, True) for n in data[inner].shape]

        def wrapped(array: np.ndarray) -> np.ndarray:
            return periodic(array[inner].astype(data.dtype), shape)

        blur = Blur(self.psf, None if valid[inner].all() else wrapped(valid), shape, data.dtype)
        tile, noise = wrapped(data), wrapped(noise)
        lowest = wrapped(base) if self.method.above_background else np.minimum(wrapped(base), 0)
        support = [wrapped(mask) > 0.5 for mask in more] if self.method.needs_support else []
        raw = wrapped(more[0] / unit) if more and not support else tile
        problem = Problem(tile, raw, blur, lowest, noise, support, traits, self.iterations)
        result = self.method.solve(problem)
        result = classic.with_flux_of(tile, result, blur, lowest)
        result = result[tuple(slice(self._spread, self._spread + s.stop - s.start) for s in core)]
        return np.maximum(result, np.minimum(base[core], 0)) * unit
