"""The measured noise model: two passes over the image, and a map that follows from them."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import map_windows
from xwave.chunked.reductions import Reduction, reduce_windows
from xwave.chunked.tiling import Whole
from xwave.kernels import photons
from xwave.kernels.window import Window, as_float, cut, float_type, subdivided
from xwave.noise import clipping, colour, correlation, patches, variation, white
from xwave.noise.clipping import Histogram
from xwave.noise.levels import Noise, OwnMap
from xwave.noise.patches import Tally
from xwave.noise.variation import Model
from xwave.transforms.atrous.transform import Atrous

MIN_SAMPLES = 1024  # of a batch element: fewer show nothing beyond doubt, and are only clipped
_BLURRED_SHARE = 0.75  # of the first plane's σ: the least that white noise has, under a PSF
_TILE = {1: (2**18,), 2: (512, 2048), 3: (64, 64, 64)}  # so that patches stay in cache

Tallies = list[list[Tally]]  # for each batch element


def _shows_much(window: Window) -> bool:
    sizes = [span.size for span in window]
    return math.prod(sizes) >= MIN_SAMPLES and min(sizes) >= patches.SIDE[len(window)]


def _elements(
    window: Window, block: np.ndarray, *statistics: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    for index in np.ndindex(block.shape[: -len(window)]):
        yield block[index], *(each[index].ravel() for each in statistics)


def _merged(*parts: Tallies) -> Tallies:
    return [[patches.merged(same) for same in zip(*element)] for element in zip(*parts)]


def _tallies(window: Window, summarise: Callable[[Window], list[Tally]]) -> list[Tally]:
    tiles = ([summarise(tile)] for tile, _ in subdivided(window, _TILE[len(window)]))
    return _merged(*tiles)[0]


class _First(NamedTuple):
    histogram: Histogram
    tallies: Tallies


def _summarise_first(window: Window, block: np.ndarray, transform: Atrous) -> _First:
    block = as_float(block)
    (histogram,) = white.image_histograms(window, block, transform, 1)
    elements = _elements(window, block) if _shows_much(window) else ()
    return _First(
        histogram,
        [_tallies(window, partial(correlation.summarise, image)) for (image,) in elements],
    )


def _merge_first(*parts: _First) -> _First:
    histograms, tallies = zip(*parts)
    return _First(clipping.merge_histograms(*histograms), _merged(*tallies))


def _rounded(values: np.ndarray) -> np.ndarray:
    """To the digits of a float32, which the order of the sums, and so the chunks, cannot reach."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(fractions.astype(np.float32).astype(float), exponents)


def _finish_first(found: _First, ndim: int, sure: bool, blurred: bool) -> np.ndarray:
    """For each element: its colour, its darkest level, its unit of brightness and a first σ.

    The unit is 0 where the second pass can tell nothing.
    """
    clipped = clipping.clipped_sigma(found.histogram)
    out = np.zeros((len(clipped), ndim + 4))
    out[:, 0], out[:, -1] = 1, clipped
    for row, tallies in zip(out, found.tallies):
        survey = correlation.finish(tallies, ndim, sure)
        if survey.final:
            row[-1] = row[-1] if blurred else min(row[-1], survey.sigma)
        elif row[-1] > 0:
            sigma = row[-1] if math.isinf(survey.sigma) else survey.sigma
            row[:] = (*survey.colour, survey.dark, 2 * sigma, sigma)
    return _rounded(out)


class _Second(NamedTuple):
    first: np.ndarray  # a row for each element
    tallies: Tallies
    dispersions: np.ndarray


def _summarise_second(window: Window, block: np.ndarray, first: np.ndarray) -> _Second:
    def of(image: np.ndarray, row: np.ndarray) -> list[Tally]:
        return _tallies(
            window, lambda tile: variation.summarise(image, tile, row[:-3], *row[-3:-1])
        )

    elements = list(_elements(window, as_float(block), first)) if _shows_much(window) else []
    dispersions = np.array([photons.dispersion(image, window) for image, _ in elements])
    return _Second(first.reshape(-1, first.shape[-1]), [of(*e) for e in elements], dispersions)


def _merge_second(*parts: _Second) -> _Second:
    _, tallies, dispersions = zip(*parts)
    return _Second(parts[0].first, _merged(*tallies), np.sum(dispersions, axis=0))


def _finish_second(found: _Second, gain: float | None, blurred: bool) -> np.ndarray:
    """For each element: its `Model`, and then its colour."""
    models = np.tile(Model(0.0), (len(found.first), 1))
    models[:, :2] = found.first[:, -1:]
    for model, row, tallies in zip(models, found.first, found.tallies):
        model[:] = variation.finish(tallies, row[:-3], row[-3], row[-2], row[-1], gain)
        # No blurred source is so sharp: what raised the first σ is noise, of an unproven colour.
        if blurred and row[0] == 1 and model[0] == model[1] < _BLURRED_SHARE * row[-1]:
            model[:] = Model(row[-1], row[-1])
    colours = found.first[:, :-3].copy()
    for model, own, sums in zip(models, colours, found.dispersions):
        if gain in (None, 1) and (level := photons.raw_level(sums)):
            model[:], own[:] = Model(level**0.5, level**0.5, 0, 1, 0, 1), colour.white(len(own) - 1)
    return _rounded(np.concatenate([models, colours], axis=1))


_FIELDS = len(Model._fields)


def _mapped(
    function: Callable[..., np.ndarray], window: Window, block: np.ndarray, found: np.ndarray
) -> np.ndarray:
    block = as_float(block)
    out = np.empty(cut(block, window).shape, block.dtype)
    planes = out.reshape(-1, *out.shape[-len(window) :])
    for plane, (image, row) in zip(planes, _elements(window, block, found)):
        plane[...] = function(image, window, row[_FIELDS:], Model(*row[:_FIELDS].tolist()))
    return out


def describe(statistic: Reduction[object], values: np.ndarray) -> str | None:
    """One line on what a `Measurement` has found; None for any other statistic."""
    return in_words(values) if getattr(statistic.finish, "func", None) is _finish_second else None


def in_words(values: np.ndarray) -> str:
    """What is `found`, with a row for each batch element."""

    def spread(each: np.ndarray) -> str:
        return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (each.min(), each.max())))

    sigma, _, uneven, gain, offset, counts, white_share, *widths = values.T
    words = [f"σ = {spread(sigma)}"]
    if (smoothed := white_share < 1).any():
        words.append(
            f"correlated, as if smoothed by σ = {spread(np.array(widths)[:, smoothed])} px"
        )
    if uneven.any():
        words.append("uneven over the image")
    if counts.any():
        words.append("raw counts")
    if (rising := np.isfinite(gain) & (counts == 0)).any():
        words.append(
            f"photon noise of gain {spread(gain[rising])} and offset {spread(offset[rising])}"
        )
    return "; ".join(words) if len(words) > 1 else f"{words[0]}; white and even"


class Measurement:
    """All that is found of a bare image's noise. Each part is lazy if the image is."""

    def __init__(
        self,
        array: Array,
        transform: Atrous,
        correlated: bool = False,
        gain: float | None = None,
        blurred: bool = False,
    ) -> None:
        """`correlated` and `gain` are what the user has stated.

        An image is `blurred` if it is to be deconvolved, which too low a level would ruin.
        """
        self._array, modes, ndim = array, transform.modes, len(transform.dims)
        self._modes = modes
        depth = max(correlation.depth(ndim), white.depth(transform, 1))
        summarise = partial(_summarise_first, transform=transform)
        finish = partial(_finish_first, ndim=ndim, sure=correlated, blurred=blurred)
        first = reduce_windows(summarise, _merge_first, finish, [array], modes, depth, ndim + 4)
        self.found = reduce_windows(
            _summarise_second, _merge_second, partial(_finish_second, gain=gain, blurred=blurred),
            [array, Whole(first)], modes, variation.depth(ndim), _FIELDS + 1 + ndim,
        )  # fmt: skip

    def part(self, name: str) -> Array:
        """A field of `Model`, of length 1 along the transformed axes."""
        index = Model._fields.index(name)
        return self.found[..., index : index + 1]

    @property
    def colour(self) -> Array:
        return self.found[..., _FIELDS:]

    def _map(self, function: Callable[..., np.ndarray], depth: int) -> Array:
        arguments, dtype = [self._array, Whole(self.found)], float_type(self._array.dtype)
        return map_windows(partial(_mapped, function), arguments, self._modes, depth, dtype)

    def rms(self) -> Array:
        return self._map(variation.rms, variation.depth(len(self._modes)))

    def background(self) -> Array:
        return self._map(variation.background, variation.depth(len(self._modes), background=True))

    def noise(self) -> Noise:
        sigma, counts = self.part("sigma"), self.part("counts")
        if is_lazy(sigma) or counts.any():
            depth = variation.depth(len(self._modes))
            makers = partial(_mapped, variation.rms), partial(_mapped, variation.samples)
            own = OwnMap(*makers, self.found, depth) if is_lazy(sigma) else None
            samples = self._map(variation.samples, depth)
            return Noise(self.rms(), True, self.colour, sigma, counts, samples, own)
        if self.part("uneven").any() or np.isfinite(self.part("gain")).any():
            return Noise(self.rms(), True, self.colour, sigma)
        return Noise(sigma, spectrum=None if (self.colour[..., 0] == 1).all() else self.colour)
