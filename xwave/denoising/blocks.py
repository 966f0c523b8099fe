"""Each method on an image, from chunk to clean chunk, keeping no planes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xwave.chunked.graph import Array
from xwave.chunked.tiling import Whole
from xwave.denoising import few_counts, learned, local_wiener, rules
from xwave.denoising.filtering import RuleFilter, rule_needs
from xwave.denoising.framelets import Levels
from xwave.denoising.rules import Rule
from xwave.kernels import atrous, photons
from xwave.kernels.fill import fill
from xwave.kernels.window import (
    Window,
    as_float,
    by_piece,
    compact,
    core_of,
    cut,
    extended,
    float_type,
    grown,
    padded,
    subdivided,
    whole,
)
from xwave.noise.estimation import outliers
from xwave.noise.propagation.levels import BlockNoise
from xwave.noise.propagation.noise import Needs, Noise
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.moments import moments_of

_FILL_STEPS = 4
_STRIP = {1: (2**17,), 2: (32, 4096), 3: (2, 256, 256)}


def _stages_depth(ndim: int, scales: int) -> int:
    return local_wiener.depth(ndim, scales) + learned.DEPTH * learned.applies(ndim, scales)


def local_wiener_reach(transform: Atrous) -> int:
    filling = atrous.reach(atrous.B3, _FILL_STEPS)
    return _stages_depth(len(transform.dims), transform.scales) + filling


@dataclass(frozen=True)
class Job:
    """A bare image to denoise, with its noise known."""

    array: Array
    transform: Atrous
    noise: Noise
    reach: int  # the halo that the method needs
    k: tuple[float, ...]

    def _mapped(
        self,
        function: Callable[..., np.ndarray],
        needs: Needs,
        statistics: Sequence[Array] = (),
        more: int = 0,
    ) -> Array:
        arguments, dtype = [self.array, *map(Whole, statistics)], float_type(self.array.dtype)
        depth = self.reach + more
        return self.noise.map_windows(
            function, arguments, self.transform.modes, depth, dtype, needs
        )

    def _filter(self, rule: Rule) -> RuleFilter:
        return RuleFilter(rule, self.transform, self.transform.scale_labels, self.k)

    def _statistics(self, rule: Rule) -> list[Array]:
        """What `rule` needs to know of whole planes, each from a pass that keeps none of them."""
        transform, modes = self.transform, self.transform.modes
        if rule.needs == "planes":
            make = partial(_unfiltered_planes, transform=transform)
            products = moments_of(make, transform.scales, [self.array], modes, self.reach)
            return [products, self.noise.typical(modes)]
        found: list[Array] = []
        for index in range(transform.scales - 1, 0, -1) if rule.needs == "parents" else ():
            plane = partial(_by_rule, only=index, rule_filter=self._filter(rule))
            function, arguments, depth = self.noise.bound(
                plane, [self.array, *map(Whole, found)], self.reach, rule_needs(rule)
            )
            found.append(moments_of(partial(_listed, function), 1, arguments, modes, depth))
        return found

    def by_rule(self, rule: Rule) -> Array:
        function = partial(_by_rule, rule_filter=self._filter(rule))
        return self._mapped(function, rule_needs(rule), self._statistics(rule))

    def hard(self) -> Array:
        function = partial(_hard, transform=self.transform, k=self.k)
        return self._mapped(function, Needs(samples=True))

    def iterative(self, iterations: int, positive: bool) -> Array:
        function = partial(_iterative, self.transform, self.k, iterations, positive)
        return self._mapped(function, Needs(samples=True))

    def local_wiener(self) -> Array:
        ndim = len(self.transform.dims)
        for_counts = few_counts.margin(ndim) + few_counts.variance_reach(ndim)
        function = partial(_local_wiener, scales=self.transform.scales)
        more = outliers.REACH + for_counts * self.noise.may_be_counts
        return self._mapped(function, Needs(samples=True, outliers=True), more=more)


def _by_rule(
    window: Window,
    block: np.ndarray,
    *statistics: np.ndarray,
    rule_filter: RuleFilter,
    noise: BlockNoise,
    only: int | None = None,
) -> np.ndarray:
    """The clean block; or `only` the filtered plane at that index."""
    block, transform = np.ascontiguousarray(as_float(block)), rule_filter.transform
    assert isinstance(transform, Atrous)
    details, image = atrous.planes(block, window, transform.taps, transform.scales)
    levels = noise.levels(window, block, transform, rule_filter.rule.steady)
    levels = [np.broadcast_to(level, image.shape) for level in levels]
    spreads = rule_filter.spreads(window, noise, *statistics)
    # A few rows at a time, so that a rule's temporaries stay in cache.
    for _, place in subdivided(window, _STRIP[len(window)]):
        parent = None
        for i in reversed(range(only or 0, transform.scales)):
            plane = rules.Plane(
                details[i][place], compact(levels[i][place]), rule_filter.k[i], parent, spreads[i]
            )
            parent = rule_filter.rule.apply(plane)
            image[place] += parent
        if only is not None:
            image[place] = parent
    return image


def _unfiltered_planes(window: Window, block: np.ndarray, transform: Atrous) -> list[np.ndarray]:
    return list(atrous.planes(as_float(block), window, transform.taps, transform.scales)[0])


def _listed(function: Callable[..., np.ndarray], *arguments: object) -> list[np.ndarray]:
    return [function(*arguments)]


def _hard(
    window: Window, block: np.ndarray, transform: Atrous, k: Sequence[float], noise: BlockNoise
) -> np.ndarray:
    block = np.ascontiguousarray(as_float(block))
    levels = noise.levels(window, block, transform)
    return atrous.thresholded(block, window, transform.taps, levels, k)


def _iterative(
    transform: Atrous,
    k: Sequence[float],
    iterations: int,
    positive: bool,
    window: Window,
    block: np.ndarray,
    noise: BlockNoise,
) -> np.ndarray:
    margin = iterations * transform.noise_reach(transform.scales)
    block = np.ascontiguousarray(as_float(block))
    details, smooth = atrous.planes(block, window, transform.taps, transform.scales, margin)
    levels = noise.levels(window, block, transform, margin=margin)
    masks = [rules.significant(rules.Plane(*plane)) for plane in zip(details, levels, k)]
    del levels

    def image(kept: Sequence[np.ndarray]) -> np.ndarray:
        total = sum(reversed(kept), smooth)
        return np.maximum(total, 0) if positive else total

    def round_trip(kept: Sequence[np.ndarray]) -> list[np.ndarray]:
        # Each trip spoils one reach of the margin, by taking its rim for the image's edge.
        return _unfiltered_planes(whole(smooth.shape, transform.modes), image(kept), transform)

    return cut(
        image(rules.iterate(list(details), masks, round_trip, iterations)),
        grown(window, margin),
    )


def _local_wiener(window: Window, block: np.ndarray, scales: int, noise: BlockNoise) -> np.ndarray:
    block = as_float(block)
    if noise.outliers is not None:
        block = outliers.replaced(
            block, np.argwhere(np.broadcast_to(noise.outliers, block.shape)).T
        )
    if noise.step is None:
        return _shrunk(window, block, scales, noise)
    unit = photons.unit_of(noise.step, len(window))
    noise = noise._replace(sigma=noise.sigma / unit, step=noise.step / unit)
    return unit * _with_counts(window, block / unit, scales, noise)


def _with_counts(window: Window, block: np.ndarray, scales: int, noise: BlockNoise) -> np.ndarray:
    assert noise.step is not None
    counted, wide = noise.step != 0, grown(window, few_counts.margin(len(window)))
    # Another frame's pixels are gaps to the counts.
    step = np.broadcast_to(np.where(counted, noise.step, np.nan), block.shape)
    counts = block if counted.all() else np.where(counted, block, np.nan)
    variance = photons.variance_of(noise.sigma, counts)
    rms = np.where(counted, few_counts.rms(variance, step, window), noise.sigma)

    # A margin that wraps is denoised where it lies, since the coarse grids go by position.
    clean = by_piece(
        partial(_shrunk, block=block, scales=scales, noise=noise._replace(sigma=rms, is_map=True)),
        window,
        wide,
    )
    parts = (cut(each, window, wide) for each in (counts, variance, step))
    conserved = few_counts.conserved(wide, clean, *parts)
    return np.where(core_of(counted, window), cut(conserved, wide), cut(clean, wide))


def _noise_in(window: Window, block: np.ndarray, scales: int, noise: Levels) -> np.ndarray:
    """Of a block without gaps, by all the stages."""
    if not learned.applies(len(window), scales):
        return local_wiener.noise_in(block, window, noise, scales)
    margin = learned.DEPTH
    removed = local_wiener.noise_in(block, extended(window, margin), noise, scales)
    noise = noise._replace(sigma=padded(noise.sigma, window, margin)) if noise.is_map else noise
    change = learned.correction(padded(block, window, margin) - removed, removed, noise)
    return removed[..., margin:-margin, margin:-margin] - change


def _shrunk(window: Window, block: np.ndarray, scales: int, noise: BlockNoise) -> np.ndarray:
    depth = _stages_depth(len(window), scales)
    inner, core = grown(window, depth), cut(block, window)
    sigma = noise.sigma
    if noise.is_map:
        sigma = np.broadcast_to(np.where(np.isfinite(sigma), np.abs(sigma), np.nan), block.shape)
        known = np.nan_to_num(core_of(sigma, window)) > 0
        sigma = fill(sigma, window, _FILL_STEPS, depth)
    else:
        known = sigma.max(axis=-1, keepdims=True) > 0
    levels = Levels(np.abs(sigma), noise.is_map, noise.band_factor)
    removed = _noise_in(inner, fill(block, window, _FILL_STEPS, depth), scales, levels)
    clean = core - (removed if known.all() else np.where(known, removed, 0))
    return np.where(np.isfinite(core), clean, np.nan) if atrous.has_gaps(clean) else clean
