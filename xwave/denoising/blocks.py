"""Each method on an image, from chunk to clean chunk, keeping no planes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xwave.chunked.graph import Array
from xwave.chunked.halos import map_windows
from xwave.chunked.tiling import Argument, Whole
from xwave.denoising import local_wiener, rules
from xwave.denoising.filtering import RuleFilter
from xwave.denoising.framelets import Levels
from xwave.denoising.methods import Settings
from xwave.denoising.rules import Rule
from xwave.kernels import atrous
from xwave.kernels.fill import fill
from xwave.kernels.window import (
    Window,
    as_float,
    compact,
    core_of,
    cut,
    float_type,
    grown,
    subdivided,
    whole,
)
from xwave.noise.levels import Noise, Unpack
from xwave.noise.moments import moments_of, typical
from xwave.transforms.atrous.transform import Atrous

_FILL_STEPS = 4
_STRIP = {1: (2**17,), 2: (32, 4096), 3: (2, 256, 256)}


def local_wiener_reach(transform: Atrous) -> int:
    return local_wiener.depth(len(transform.dims), transform.scales) + atrous.reach(
        atrous.B3, _FILL_STEPS
    )


@dataclass(frozen=True)
class Job:
    """A bare image to denoise, with its noise known."""

    array: Array
    transform: Atrous
    noise: Noise
    settings: Settings

    def _arguments(self, statistics: Sequence[Array] = ()) -> list[Argument]:
        return [self.array, *self.noise.arguments(), *map(Whole, statistics)]

    @property
    def _reach(self) -> int:
        return self.settings.method.reach(self.transform, self.settings)

    def _mapped(
        self, function: Callable[..., np.ndarray], statistics: Sequence[Array] = ()
    ) -> Array:
        arguments, dtype = self._arguments(statistics), float_type(self.array.dtype)
        return map_windows(function, arguments, self.transform.modes, self._reach, dtype)

    def _filter(self, rule: Rule) -> RuleFilter:
        scales = self.transform.scale_labels
        return RuleFilter(rule, self.transform, scales, self.settings.k, self.noise.block)

    def _statistics(self, rule: Rule) -> list[Array]:
        """What `rule` needs to know of whole planes, each from a pass that keeps none of them."""
        transform, modes = self.transform, self.transform.modes
        if rule.needs == "planes":
            make = partial(_unfiltered_planes, transform=transform)
            products = moments_of(make, transform.scales, [self.array], modes, self._reach)
            return [products, typical(self.noise, modes)]
        found: list[Array] = []
        for index in range(transform.scales - 1, 0, -1) if rule.needs == "parents" else ():
            make = partial(
                _filtered_plane, index=index, rule_filter=self._filter(rule), transform=transform
            )
            found.append(moments_of(make, 1, self._arguments(found), modes, self._reach))
        return found

    def by_rule(self, rule: Rule) -> Array:
        function = partial(_by_rule, rule_filter=self._filter(rule), transform=self.transform)
        return self._mapped(function, self._statistics(rule))

    def hard(self) -> Array:
        return self._mapped(
            partial(_hard, transform=self.transform, k=self.settings.k, unpack=self.noise.block)
        )

    def iterative(self) -> Array:
        return self._mapped(
            partial(
                _iterative,
                transform=self.transform,
                settings=self.settings,
                unpack=self.noise.block,
            )
        )

    def local_wiener(self) -> Array:
        return self._mapped(
            partial(_local_wiener, scales=self.transform.scales, unpack=self.noise.block)
        )


def _by_rule(
    window: Window,
    block: np.ndarray,
    sigma: np.ndarray,
    spectrum: np.ndarray | None,
    *statistics: np.ndarray,
    rule_filter: RuleFilter,
    transform: Atrous,
    only: int | None = None,
) -> np.ndarray:
    """The clean block; or `only` the filtered plane at that index."""
    block = np.ascontiguousarray(as_float(block))
    details, image = atrous.planes(block, window, transform.taps, transform.scales)
    noise = rule_filter.unpack(window, sigma, spectrum)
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


def _filtered_plane(
    window: Window,
    block: np.ndarray,
    sigma: np.ndarray,
    spectrum: np.ndarray | None,
    *statistics: np.ndarray,
    index: int,
    rule_filter: RuleFilter,
    transform: Atrous,
) -> list[np.ndarray]:
    return [
        _by_rule(
            window,
            block,
            sigma,
            spectrum,
            *statistics,
            rule_filter=rule_filter,
            transform=transform,
            only=index,
        )
    ]


def _hard(
    window: Window,
    block: np.ndarray,
    sigma: np.ndarray,
    spectrum: np.ndarray | None,
    transform: Atrous,
    k: Sequence[float],
    unpack: Unpack,
) -> np.ndarray:
    block = np.ascontiguousarray(as_float(block))
    levels = unpack(window, sigma, spectrum).levels(window, block, transform)
    return atrous.thresholded(block, window, transform.taps, levels, k)


def _iterative(
    window: Window,
    block: np.ndarray,
    sigma: np.ndarray,
    spectrum: np.ndarray | None,
    transform: Atrous,
    settings: Settings,
    unpack: Unpack,
) -> np.ndarray:
    margin = settings.iterations * transform.noise_reach(transform.scales)
    block = np.ascontiguousarray(as_float(block))
    details, smooth = atrous.planes(block, window, transform.taps, transform.scales, margin)
    levels = unpack(window, sigma, spectrum).levels(window, block, transform, margin=margin)
    masks = [rules.significant(rules.Plane(*plane)) for plane in zip(details, levels, settings.k)]
    del levels

    def image(kept: Sequence[np.ndarray]) -> np.ndarray:
        total = sum(reversed(kept), smooth)
        return np.maximum(total, 0) if settings.positive else total

    def round_trip(kept: Sequence[np.ndarray]) -> list[np.ndarray]:
        # Each trip spoils one reach of the margin, by taking its rim for the image's edge.
        return _unfiltered_planes(whole(smooth.shape, transform.modes), image(kept), transform)

    return cut(
        image(rules.iterate(list(details), masks, round_trip, settings.iterations)),
        grown(window, margin),
    )


def _local_wiener(
    window: Window,
    block: np.ndarray,
    sigma: np.ndarray,
    spectrum: np.ndarray | None,
    scales: int,
    unpack: Unpack,
) -> np.ndarray:
    block, depth = as_float(block), local_wiener.depth(len(window), scales)
    inner, core = grown(window, depth), cut(block, window)
    noise = unpack(window, sigma, spectrum)
    sigma = noise.sigma
    if noise.is_map:
        sigma = np.broadcast_to(np.where(np.isfinite(sigma), np.abs(sigma), np.nan), block.shape)
        known = np.nan_to_num(core_of(sigma, window)) > 0
        sigma = fill(sigma, window, _FILL_STEPS, depth)
    else:
        known = sigma.max(axis=-1, keepdims=True) > 0
    levels = Levels(np.abs(sigma), noise.is_map, noise.band_factor)
    removed = local_wiener.noise_in(fill(block, window, _FILL_STEPS, depth), inner, levels, scales)
    clean = core - (removed if known.all() else np.where(known, removed, 0))
    return np.where(np.isfinite(core), clean, np.nan) if atrous.has_gaps(clean) else clean
