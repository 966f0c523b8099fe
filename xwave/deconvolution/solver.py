"""The patches of one block: each is made periodic, handed to the method, and pruned."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from xwave.deconvolution import background, speckle
from xwave.deconvolution.blur import Blur, periodic
from xwave.deconvolution.methods import Method
from xwave.deconvolution.patches import SEAM, Cuts
from xwave.deconvolution.problem import Problem, Traits
from xwave.deconvolution.pruning import pruned
from xwave.deconvolution.sharpness import narrowed, survey_for
from xwave.kernels.fill import fill, steps_to_cover
from xwave.kernels.window import Range, Window, as_float, outer, read, trailing, whole
from xwave.psf import shape
from xwave.psf.grid import PsfGrid

_DEEP = 1e5  # peak over noise, from which single precision would add noise of its own
_ROUNDING = 8  # times the precision of the peak: the least noise that the FFT leaves
_FILL_REACH = 126  # px
_UNEXPLAINED = 1.5  # σ: noise alone leaves a median misfit of 0.7
_UNFINISHED = 0.02  # of the light: what more iterations might yet explain
_MISFIT_AS_NOISE = 10  # it is smooth, so it weighs as much as so much more white noise


class _Axis(NamedTuple):
    """How a patch is laid out along one axis of its tile."""

    held: Range  # the positions that are read
    size: int  # the tile's length, once it is periodic
    extent: slice  # the patch's place in that
    inside: slice  # the image's; the rest comes from the boundary rule
    periodic: bool  # whether it is so already

    @classmethod
    def of(cls, cuts: Cuts, patch: int, period: int | None) -> "_Axis":
        """The boundary rule repeats a short axis, and one period may be less than its margins."""
        (start, stop), margin = cuts.extent(patch), cuts.margin
        size = scipy.fft.next_fast_len(stop - start + 2 * margin + SEAM, True)
        if len(cuts) == 1 and period and period <= size:
            return cls((0, period), period, slice(stop), slice(stop), True)
        low, extent = start - margin, slice(margin, margin + stop - start)
        inside = slice(max(-low, 0), cuts.ends[-1] - low)
        return cls((low, stop + margin), size, extent, inside, False)


class _Pixels(NamedTuple):
    """A patch with its margins."""

    data: np.ndarray
    raw: np.ndarray
    sigma: np.ndarray
    support: np.ndarray | None  # a bit for each plane


@dataclass(frozen=True, eq=False)
class Solver:
    method: Method
    psfs: PsfGrid
    cuts: tuple[Cuts, ...]
    iterations: int
    scales: int  # of the support
    fits_raw: bool  # whether stars may be fitted to the data as it was before the denoising

    def of_block(self, window: Window, block: np.ndarray, *others: np.ndarray | None) -> np.ndarray:
        """The window's patches, weighted and laid end to end.

        `others` are the rest of the `_Pixels`, and the numbers of the batch elements.
        """
        block, (*maps, numbers) = as_float(block), others
        assert numbers is not None
        patches = [own.within(span) for own, span in zip(self.cuts, window)]
        firsts = [own.place(each[0])[0] for own, each in zip(self.cuts, patches)]
        sizes = [c.place(each[-1])[1] - first for c, each, first in zip(self.cuts, patches, firsts)]
        out = np.empty((*block.shape[: -len(window)], *sizes), block.dtype)
        for element, patch in itertools.product(
            np.ndindex(block.shape[: -len(window)]), itertools.product(*patches)
        ):
            both = list(zip(self.cuts, patch))
            axes = [_Axis.of(own, number, span.period) for (own, number), span in zip(both, window)]
            held = [[axis.held] for axis in axes]
            parts = (a if a is None else read(a[element], window, held) for a in (block, *maps))
            middle = np.array([(sum(own.extent(number)) - 1) / 2 for own, number in both])
            psf = shape.trimmed(self.psfs.at(numbers[element].item(), middle))
            result = self._of_patch(_Pixels(*parts), axes, psf)  # type: ignore[arg-type]
            places = (np.subtract(own.place(n), first) for (own, n), first in zip(both, firsts))
            weights = outer(own.weights(number) for own, number in both)
            out[element][trailing(slice(*place) for place in places)] = result * weights
        return out

    def _of_patch(self, pixels: _Pixels, axes: Sequence[_Axis], psf: np.ndarray) -> np.ndarray:
        extent, valid = tuple(axis.extent for axis in axes), np.isfinite(pixels.data)
        unit = np.abs(pixels.data[valid]).max(initial=0)
        if unit == 0 or self.iterations == 0 or not valid[extent].any():
            return np.where(valid, pixels.data, np.nan)[extent]
        problem, lowest = self._problem(pixels, axes, psf, unit)
        found = self.method.solve(problem) if self.method.plain else self._careful(problem)
        found = background.with_flux_of(problem.data, found, problem.blur, problem.floor)
        return np.where(valid[extent], np.maximum(found[extent], lowest[extent]) * unit, np.nan)

    def _careful(self, problem: Problem) -> np.ndarray:
        """If no object explains most of the data, the PSF is wrong, and that counts as noise."""
        found = self.method.solve(problem)
        misfit = np.abs(problem.data - problem.blur(found))
        allowed = _UNEXPLAINED * problem.noise + _UNFINISHED * np.abs(problem.data - problem.floor)
        if np.median(misfit / allowed) > 1:
            more = _MISFIT_AS_NOISE * np.median(misfit)
            noise, speckles = np.hypot(problem.noise, more), np.hypot(problem.speckle, more)
            found = self.method.solve(problem := replace(problem, noise=noise, speckle=speckles))
        return pruned(found, problem)

    def _problem(
        self, pixels: _Pixels, axes: Sequence[_Axis], psf: np.ndarray, unit: float
    ) -> tuple[Problem, np.ndarray]:
        """In that `unit`, so that nothing overflows. Also the least that the result may be."""
        valid, sizes = np.isfinite(pixels.data), [axis.size for axis in axes]
        modes = ["wrap" if axis.periodic else "reflect" for axis in axes]
        quietest = np.min(pixels.sigma, where=valid & (pixels.sigma > 0), initial=np.inf)
        dtype: np.dtype = np.dtype(float) if unit / _DEEP > quietest else pixels.data.dtype

        def filled(values: np.ndarray) -> np.ndarray:
            own = np.where(valid, as_float(values, dtype) / unit, np.nan)
            return fill(own, whole(own.shape, modes), steps_to_cover(_FILL_REACH))

        def tile(values: np.ndarray) -> np.ndarray:
            return periodic(values.astype(dtype), sizes)

        data, raw, sigma = map(filled, pixels[:3])
        precision = float(np.finfo(dtype if np.isfinite(quietest) else np.dtype("f4")).eps)
        sigma = np.maximum(sigma, _ROUNDING * np.finfo(pixels.data.dtype).eps * np.abs(data))
        sigma = np.maximum(sigma, _ROUNDING * max(precision, 1e-13))
        inside = tuple(axis.inside for axis in axes)
        traits = (
            Traits() if self.method.plain else survey_for(psf).traits(raw[inside], valid[inside])
        )
        psf = narrowed(psf, traits.excess)
        width, speckles = shape.width(psf), speckle.level(tile(data), psf)
        noise = np.hypot(tile(sigma), speckles)
        left = noise if self.method.filter is None else speckles  # in the data
        calm = speckle.removed(tile(data), left, width, 1)[tuple(map(slice, data.shape))]
        floor = background.floor(calm, sigma, width, modes)
        bits = pixels.support
        support = [] if bits is None else [tile(bits >> j & 1) > 0.5 for j in range(self.scales)]
        problem = Problem(
            data=tile(data),
            raw=tile(raw if self.fits_raw else data),
            blur=Blur(psf, None if valid.all() else tile(valid), sizes, dtype),
            floor=tile(np.minimum(floor, 0) if self.method.plain else floor),
            noise=noise,
            speckle=speckles,
            support=support,
            traits=traits,
            iterations=self.iterations,
        )
        return problem, np.minimum(floor, 0)
