"""One block of a deconvolution: cut into tiles, each made periodic and handed to the method."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft

from xwave.deconvolution import classic
from xwave.deconvolution.blur import SEAM, Blur, periodic, width
from xwave.deconvolution.methods import Method
from xwave.deconvolution.problem import Problem
from xwave.denoising import rules
from xwave.kernels import atrous
from xwave.kernels.fill import fill, steps_to_cover
from xwave.kernels.window import Span, Window, as_float, cut, grown, read, subdivided, whole
from xwave.noise.propagation.levels import BlockNoise
from xwave.transforms.atrous.transform import Atrous

_TILE = {1: 2**20, 2: 1100, 3: 160}  # a side; larger blocks are cut, to bound the memory


class _Axis(NamedTuple):
    """How a tile is laid out along one axis."""

    held: tuple[int, int]  # the positions that are read, for the floor
    solved: slice  # the part of those that is iterated on
    size: int  # its length once it is periodic
    core: slice  # the result's place in that
    periodic: bool = False  # whether it is so already


@dataclass(frozen=True, eq=False)
class Solver:
    method: Method
    psf: np.ndarray
    iterations: int
    transform: Atrous
    k: tuple[float, ...]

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

    def _sigma(self, window: Window, block: np.ndarray, noise: BlockNoise) -> np.ndarray:
        """Per pixel, on the core plus the margin."""
        if not noise.is_map:
            lengths = [span.length for span in grown(window, self._margin)]
            sigma = np.nan_to_num(np.abs(noise.sigma)).astype(block.dtype)
            return np.broadcast_to(sigma, (*block.shape[: -len(window)], *lengths))
        sigma = np.broadcast_to(np.abs(noise.sigma), block.shape).astype(block.dtype)
        return fill(sigma, window, self._fill_steps, self._margin)

    def deconvolve(
        self,
        window: Window,
        block: np.ndarray,
        raw: np.ndarray | None,
        traits: np.ndarray | None = None,
        *,
        noise: BlockNoise,
    ) -> np.ndarray:
        block, inner = as_float(block), grown(window, self._margin)
        if noise.step is not None:  # the map is the background's, and sources bring their own
            above = block if noise.offset is None else block - noise.offset
            own = np.fmax(noise.sigma, np.sqrt(np.maximum(noise.step * above, 0)))
            noise = noise._replace(sigma=own, step=None)
        sigma = self._sigma(window, block, noise)
        # Of correlated noise, the level at the PSF's size is the one that the gradient sees.
        factor = noise.factor(self.transform, max(round(np.log2(width(self.psf))) + 2, 1))
        arrays = [
            fill(block, window, self._fill_steps, self._margin),
            np.isfinite(cut(block, window, inner)),
            sigma if noise.spectrum is None else sigma * np.asarray(factor, block.dtype),
        ]
        if self.method.needs_support:
            within = noise._replace(sigma=sigma) if noise.is_map else noise
            arrays += self._support(inner, cut(block, window, inner), within)
        elif raw is not None:
            arrays.append(fill(as_float(raw), window, self._fill_steps, self._margin))
        out = np.empty(cut(block, window).shape, block.dtype)
        side = max(_TILE[len(window)], 4 * self._margin)
        for element in np.ndindex(block.shape[: -len(window)]):
            own = [] if traits is None else traits[element].ravel().tolist()
            for tile, place in subdivided(inner, [side] * len(window)):
                axes = [self._axis(span) for span in tile]
                parts = (read(a[element], tile, [[axis.held] for axis in axes]) for a in arrays)
                out[element][place] = self._tile(axes, own, *parts)
        return np.where(np.isfinite(cut(block, window)), out, np.nan)

    def _axis(self, span: Span) -> _Axis:
        """The boundary rule repeats a short axis, and one period may be less than its margins."""
        length, spare = span.stop - span.start, self._margin - self._spread
        size = scipy.fft.next_fast_len(length + 2 * self._spread + SEAM, True)
        if length == span.size and (period := span.period) and period <= size:
            return _Axis((0, period), slice(None), period, slice(length), periodic=True)
        held = (span.start - self._margin, span.stop + self._margin)
        solved = slice(spare, spare + length + 2 * self._spread)
        return _Axis(held, solved, size, slice(self._spread, self._spread + length))

    def _support(self, window: Window, block: np.ndarray, noise: BlockNoise) -> list[np.ndarray]:
        local = whole(block.shape, [span.mode for span in window])
        details, _ = atrous.planes(
            np.ascontiguousarray(block), local, self.transform.taps, self.transform.scales
        )
        levels = noise.levels(local, block, self.transform)
        return [rules.significant(rules.Plane(*plane)) for plane in zip(details, levels, self.k)]

    def _tile(
        self,
        axes: Sequence[_Axis],
        traits: Sequence[float],
        data: np.ndarray,
        valid: np.ndarray,
        noise: np.ndarray,
        *more: np.ndarray,
    ) -> np.ndarray:
        """`more` is the support for Richardson-Lucy, or else any unfiltered data."""
        inner, core = tuple(a.solved for a in axes), tuple(a.core for a in axes)
        unit, shape = np.abs(data).max(), [axis.size for axis in axes]
        if unit == 0 or self.iterations == 0 or not valid[inner][core].any():
            return data[inner][core]
        # In units of the peak nothing overflows, and below 1e-6 of it the FFT's rounding is noise.
        data, noise = data / unit, np.maximum(noise / unit, 1e-6)
        base = classic.floor(data, noise, ["wrap" if axis.periodic else "reflect" for axis in axes])

        def wrapped(array: np.ndarray) -> np.ndarray:
            return periodic(array[inner].astype(data.dtype), shape)

        blur = Blur(self.psf, None if valid[inner].all() else wrapped(valid), shape, data.dtype)
        tile, noise = wrapped(data), wrapped(noise)
        lowest = wrapped(base) if self.method.above_background else np.minimum(wrapped(base), 0)
        support = [wrapped(mask) > 0.5 for mask in more] if self.method.needs_support else []
        raw = wrapped(more[0] / unit) if more and not support else tile
        problem = Problem(tile, raw, blur, lowest, noise, support, traits, self.iterations)
        result = classic.with_flux_of(tile, self.method.solve(problem), blur, lowest)
        return np.maximum(result[core], np.minimum(base[inner][core], 0)) * unit
