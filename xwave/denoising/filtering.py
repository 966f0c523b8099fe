"""The filters on the planes of any transform, scale by scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.chunked.halos import map_values, map_windows
from xwave.chunked.planes import with_axis
from xwave.chunked.reductions import map_statistic
from xwave.chunked.tiling import Whole
from xwave.denoising import local_wiener, rules
from xwave.denoising.constants import DESIGNS
from xwave.denoising.rules import Rule
from xwave.kernels.atrous import smooth
from xwave.kernels.empty import keeping_gaps
from xwave.kernels.window import Window, as_float, cut, float_type, grown
from xwave.noise import given, white
from xwave.noise.api import noisy
from xwave.noise.options import NoiseOptions
from xwave.noise.propagation.levels import BlockNoise
from xwave.noise.propagation.noise import Arrays, Needs, Noise
from xwave.transforms.atrous.transform import Atrous, Starlet
from xwave.transforms.base import Decimated, Transform
from xwave.transforms.cwt import red_noise
from xwave.transforms.cwt.transform import ORDERS, Cwt
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.moments import moments


def thresholds(k: ArrayLike, scales: Sequence[float], every: Sequence[float]) -> tuple[float, ...]:
    """`k` for each of `scales`. A sequence may also cover `every` scale of the transform."""
    values = _checks.numbers("k", k, signed=False).tolist()
    if np.ndim(k) == 0:
        return tuple(values * len(scales))
    if len(values) == len(scales):
        return tuple(values)
    if len(values) == len(every):
        return tuple(values[every.index(scale)] for scale in scales)
    raise ValueError(f"k must be a number or one for each of the {len(scales)} scales, got {k!r}")


def rule_needs(rule: Rule) -> Needs:
    return Needs(samples=not rule.steady)


@dataclass(frozen=True)
class RuleFilter:
    """A rule, with all that it needs beside the data to run on one block."""

    rule: Rule
    transform: Transform
    scales: tuple[float, ...]
    k: tuple[float, ...]

    def spreads(
        self, window: Window, noise: BlockNoise, *statistics: np.ndarray
    ) -> Sequence[rules.Spread]:
        """Per plane, from what earlier passes have measured so far."""
        if self.rule.needs != "planes":
            known = [rules.UNMEASURED, *map(rules.parent_spread, statistics)]
            return [rules.UNMEASURED] * (len(self.scales) - len(known)) + known[::-1]
        products, sigma = statistics
        overall = BlockNoise(sigma)
        levels = [
            self.transform.steady_level(scale, window, products, overall.of_plane(i))
            * noise.factor(self.transform, scale)
            for i, scale in enumerate(self.scales)
        ]
        return rules.spreads(products, levels)

    def plane(
        self,
        window: Window,
        w: np.ndarray,
        parent: np.ndarray | None,
        *statistics: np.ndarray,
        index: int,
        noise: BlockNoise,
    ) -> np.ndarray:
        w, parent = as_float(w), None if parent is None else as_float(cut(parent, window))
        transform, scale = self.transform, self.scales[index]
        factor = noise.factor(transform, scale)
        if self.rule.steady:
            level = transform.steady_level(scale, window, w, noise.of_plane(index)) * factor
        else:
            level = noise.level(transform, scale, index, window, w) * factor
            level = level.astype(w.real.dtype, copy=False)
        spread = self.spreads(window, noise, *statistics)[index]
        return self.rule.apply(rules.Plane(cut(w, window), level, self.k[index], parent, spread))


def _for_statistics(planes: Decomposition, index: int) -> Array:
    """A plane as real numbers, with NaN in the gaps."""
    plane = planes.details[index]
    if plane.dtype.kind != "c" and planes.gaps is None:
        return plane
    gaps = [] if planes.gaps is None else [_gaps_on(planes, index)]
    return map_values(_real, [plane, *gaps], float_type(np.empty(0, plane.dtype).real.dtype))


def _gaps_on(planes: Decomposition, index: int) -> Array:
    assert planes.gaps is not None
    gaps = planes.transform.on_plane(planes.gaps, planes.scales[index])
    return _ranked(gaps, planes.details[index].ndim)


def _real(plane: np.ndarray, gaps: np.ndarray | None = None) -> np.ndarray:
    plane = plane.real * 2**0.5 if plane.dtype.kind == "c" else as_float(plane)
    return plane if gaps is None else np.where(gaps, plane.dtype.type(np.nan), plane)


def image_shape(planes: Decomposition) -> tuple[int, ...]:
    shape = planes.details[0].shape[bool(planes.transform.bands) :]
    if isinstance(planes.transform, Decimated):
        return shape[: len(planes.labels.batch)] + planes.transform.shape
    return shape


def starlet_for(transform: Transform) -> Starlet:
    if isinstance(transform, Starlet):
        return transform
    return Atrous(
        transform.dims,
        transform.modes,
        min(max(len(transform.scale_labels), 5), _checks.MAX_SCALES),
    )


def noise_of(planes: Decomposition, options: NoiseOptions) -> Noise:
    """The noise of the image behind `planes`: as given, or measured."""
    transform, sigma = planes.transform, options.sigma
    # Of the planes, only the first à trous one shows constant regions and gaps for what they are.
    from_first = isinstance(transform, Atrous) and options.model == "gaussian" and sigma is None
    needs_image = isinstance(sigma, xr.Dataset) or not given.is_given(sigma)
    if planes.complete and needs_image and not from_first:
        return noisy(planes.rebuild(), planes.labels, starlet_for(transform), options).noise
    if given.is_given(sigma):
        return given.noise(sigma, planes.labels, image_shape(planes), None)
    chosen = planes.scales if sigma is not None else planes.scales[:1]
    return white.measure_planes(
        {s: _for_statistics(planes, i) for i, s in enumerate(chosen)}, transform
    )


def _red_sigmas(
    sigmas: np.ndarray, transform: Cwt, scales: Sequence[float], size: int
) -> np.ndarray:
    norms = np.array([transform.noise_norm(scale) for scale in scales])
    order = ORDERS[transform.wavelet]
    means = (sigmas * norms) ** 2 / [red_noise.real_share(order, scale) for scale in scales]
    return np.sqrt(red_noise.fitted(means, order, scales, size, robust=True)) / norms


def red_noise_of(planes: Decomposition, transform: Cwt) -> Noise:
    """Of a series: the AR(1) noise, white or not, that fits the clipped σ of its planes."""
    real = {scale: _for_statistics(planes, i) for i, scale in enumerate(planes.scales)}
    sigmas, size = white.measure_planes(real, transform).sigma, planes.details[0].shape[-1]
    fit = partial(_red_sigmas, transform=transform, scales=planes.scales, size=size)
    return Arrays(map_statistic(fit, sigmas, len(real)))


def _ranked(array: Array, rank: int) -> Array:
    """With axes of length 1 in front, to broadcast against planes that have bands."""
    return array if array.ndim >= rank else _ranked(with_axis(array), rank)


def clipped(array: Array) -> Array:
    """With 0 for its negative values."""
    return map_values(partial(np.maximum, 0), [array], array.dtype)


def apply(
    planes: Decomposition,
    rule: Rule,
    noise: Noise,
    k: Sequence[float],
    dtype: DTypeLike | None = None,
) -> list[Array]:
    """The rule's result for each plane."""
    transform, scales, modes = planes.transform, planes.scales, planes.transform.modes
    rule_filter = RuleFilter(rule, transform, scales, tuple(k))
    statistics = []
    if rule.needs == "planes":
        finest = [
            transform.on_finer(_for_statistics(planes, i), s, scales[0])
            for i, s in enumerate(scales)
        ]
        statistics = [moments(finest, modes), noise.typical(modes)]
    elif rule.needs == "parents":
        for index in range(len(scales) - 1, 0, -1):
            details = _filter_down_to(planes, rule_filter, noise, statistics, dtype, index)
            statistics.append(
                moments([_for_statistics(replace(planes, details=details), index)], modes)
            )
    return _filter_down_to(planes, rule_filter, noise, statistics, dtype)


def _on_plane(noise: Noise, planes: Decomposition, index: int) -> Noise:
    plane = planes.details[index]
    if plane.shape == image_shape(planes):
        return noise
    on_grid = partial(planes.transform.on_plane, scale=planes.scales[index])
    return noise.as_arrays().regridded(on_grid, partial(_ranked, rank=plane.ndim))


def _filter_down_to(
    planes: Decomposition,
    rule_filter: RuleFilter,
    noise: Noise,
    statistics: Sequence[Array],
    dtype: DTypeLike | None,
    finest: int = 0,
) -> list[Array]:
    """The planes, filtered from the coarsest to the one at index `finest`."""
    transform, scales, rank = planes.transform, planes.scales, planes.details[0].ndim
    details = planes.details
    wholes = [Whole(_ranked(statistic, rank)) for statistic in statistics]
    needs = rule_needs(rule_filter.rule) if isinstance(transform, Starlet) else Needs()
    results = list(details)
    for i in reversed(range(finest, len(scales))):
        parent = None
        if rule_filter.rule.hierarchical and i + 1 < len(scales):
            parent = transform.on_finer(results[i + 1], scales[i + 1], scales[i])
        results[i] = _on_plane(noise, planes, i).map_windows(
            partial(rule_filter.plane, index=i),
            [details[i], parent, *wholes],
            transform.modes,
            0 if rule_filter.rule.steady else transform.noise_reach(scales[i]),
            dtype or float_type(details[i].dtype),
            needs,
            lead=np.ndim(transform.noise_norm(scales[i])),  # bands whose levels differ
        )
    return results


def support(planes: Decomposition, noise: Noise, k: Sequence[float]) -> Decomposition:
    masks = apply(planes, Rule(rules.significant), noise, k, bool)
    if planes.gaps is not None:
        masks = [
            map_values(np.greater, [mask, _gaps_on(planes, i)], bool)
            for i, mask in enumerate(masks)
        ]
    return replace(planes, details=masks)


def _image(planes: Decomposition, details: Sequence[Array]) -> Array:
    return replace(planes, details=details, gaps=None).rebuild()


def retransformed(planes: Decomposition, image: Array) -> Decomposition:
    """The same scales, of another image."""
    transform = planes.transform
    details, smooth_plane = transform.forward(image)
    every = replace(planes, scales=transform.scale_labels, details=details, smooth=smooth_plane)
    return every.select(planes.scales)


def _each(function: Callable[..., np.ndarray], plane: Array, *others: Array) -> Array:
    return map_values(function, [plane, *others], float_type(plane.dtype))


def iterative(
    planes: Decomposition, noise: Noise, k: Sequence[float], iterations: int, positive: bool
) -> Decomposition:
    masks = apply(planes, Rule(rules.significant), noise, k, bool)

    def round_trip(details: Sequence[Array]) -> Sequence[Array]:
        image = _image(planes, details)
        return retransformed(planes, clipped(image) if positive else image).details

    return replace(
        planes, details=rules.iterate(planes.details, masks, round_trip, iterations, _each)
    )


def _cancelling(finest: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.maximum(finest, -others)


def made_positive(planes: Decomposition) -> Decomposition:
    """Planes whose image is this one's, with its negative values set to 0."""
    if not planes.transform.additive:
        return retransformed(planes, clipped(_image(planes, planes.details)))
    # The finest plane is added last, so it can cancel the others exactly.
    others = planes.rebuild([0] + [1] * (len(planes.scales) - 1))
    finest = map_values(_cancelling, [planes.details[0], others], others.dtype)
    return replace(planes, details=[finest, *planes.details[1:]])


def _energy_ratio(p: rules.Plane) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(
            p.noise > 0, np.minimum(np.square(np.abs(p.w) / p.noise), 1e12), 1e12 + 0 * np.abs(p.w)
        )


def _locally_shrunk(window: Window, w: np.ndarray, energy: np.ndarray, j: int) -> np.ndarray:
    size = DESIGNS[len(window)].box
    mean = smooth(energy, window, grown(window, 0), (1 / size,) * size, j)
    return as_float(cut(w, window)) * local_wiener.gain(mean, len(window))


def local_by_plane(planes: Decomposition, noise: Noise) -> Decomposition:
    """`local_wiener` for planes that make no whole image, and so cannot be split by direction."""
    transform, real = planes.transform, float_type(np.empty(0, planes.details[0].dtype).real.dtype)
    energies = apply(planes, Rule(_energy_ratio), noise, [0] * len(planes.scales), real)
    details = []
    for scale, w, energy in zip(planes.scales, planes.details, energies):
        j = transform.octave(scale)
        depth = DESIGNS[len(transform.dims)].box // 2 * 2**j
        shrink = keeping_gaps(partial(_locally_shrunk, j=j))
        details.append(
            map_windows(shrink, [w, energy], transform.modes, depth, float_type(w.dtype))
        )
    return replace(planes, details=details)


def by_rule(planes: Decomposition, rule: Rule, noise: Noise, k: Sequence[float]) -> Decomposition:
    return replace(planes, details=apply(planes, rule, noise, k))
