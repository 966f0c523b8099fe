"""`enhance`: every plane is divided by its local rms, so that all scales show alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import map_values, map_windows
from xwave.chunked.reductions import reduce_windows
from xwave.chunked.tiling import Whole
from xwave.denoising import whitening
from xwave.denoising.filtering import thresholds
from xwave.kernels.atrous import B3, has_gaps, reach
from xwave.kernels.empty import keeping_gaps
from xwave.kernels.window import Window, as_float, cut, float_type
from xwave.noise.api import noisy
from xwave.noise.options import NoiseOptions
from xwave.noise.propagation.levels import BlockNoise
from xwave.noise.propagation.noise import Needs, Noise
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.axes import Dims
from xwave.transforms.base import Boundary
from xwave.transforms.labels import unwrap

MOST_SCALES = 10  # by default
_K = (5.0, 2.0, 1.0)  # the default from scale 1 on; coarser ones take the last


@dataclass(frozen=True)
class Look:
    """The arguments of `enhance` that say how the result is to look."""

    k: ArrayLike | None
    edge_aware: bool
    weights: ArrayLike | None
    blend: float
    gamma: float

    def __post_init__(self) -> None:
        _checks.number("gamma", self.gamma, positive=True)
        if _checks.number("blend", self.blend) > 1:
            raise ValueError(f"blend must be from 0 to 1, got {self.blend}")

    def ks(self, scales: Sequence[float]) -> tuple[float, ...]:
        default = (*_K, *_K[-1:] * len(scales))[: len(scales)]
        return default if self.k is None else thresholds(self.k, scales, scales)

    def factors(self, scales: int) -> list[float]:
        """For each plane, and then the smooth one."""
        given = [] if self.weights is None else _checks.numbers("weights", self.weights).tolist()
        if len(given) > scales + 1:
            raise ValueError(
                f"weights has {len(given)} numbers, for {scales} scales and the smooth plane"
            )
        return [(1 - self.blend) * each for each in (given + [1] * (scales + 1))[: scales + 1]]


def _bilateral(window: Window, block: np.ndarray, j: int) -> np.ndarray:
    return whitening.bilateral(as_float(block), window, j)


def _detail(finer: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    return as_float(finer) - coarser


def _edge_aware_planes(array: Array, transform: Atrous) -> tuple[Sequence[Array], Array]:
    details, dtype = [], float_type(array.dtype)
    for j in range(transform.scales):
        step, depth = keeping_gaps(partial(_bilateral, j=j)), reach(B3, j + 1, j)
        finer, array = array, map_windows(step, [array], transform.modes, depth, dtype)
        details.append(map_values(_detail, [finer, array], dtype))
    return details, array


def _significant(
    window: Window, w: np.ndarray, transform: Atrous, scale: int, k: float, noise: BlockNoise
) -> np.ndarray:
    """Each coefficient times the chance that noise of k times its level would be smaller."""
    if noise.sampled:
        level = noise.level(transform, scale, 0, window, w)
    else:
        level = transform.steady_level(scale, window, w, noise.sigma)
    return whitening.softened(cut(w, window), k * level * noise.factor(transform, scale))


def _kept(w: Array, transform: Atrous, scale: int, k: float, noise: Noise) -> Array:
    # Coarse planes gather so many counts that the background's level will do.
    needs = Needs(samples=scale <= 3 and noise.may_be_counts)
    depth = transform.noise_reach(scale) if needs.samples else 0
    function = partial(_significant, transform=transform, scale=scale, k=k)
    return noise.map_windows(function, [w], transform.modes, depth, w.dtype, needs)


def _whitened(
    window: Window, *planes: np.ndarray, steps: range, factors: Sequence[float]
) -> np.ndarray:
    """The sum over `steps`, whose planes come in pairs: each, and what is kept of it or None."""
    total = np.zeros(cut(planes[0], window).shape, planes[0].dtype)
    for j, w, kept in zip(steps, planes[::2], planes[1::2]):
        whitening.add_whitened(
            total, cut(w if kept is None else kept, window), w, window, j, factors[j]
        )
    return total


def _summary(window: Window, block: np.ndarray) -> np.ndarray:
    """For each element: the count, the mean, the sum of squares about it, and the extremes."""
    rows = []
    for values in block.reshape(-1, math.prod(block.shape[-len(window) :])):
        values = (values[np.isfinite(values)] if has_gaps(values) else values).astype(float)
        if values.size:
            rows.append(
                [values.size, values.mean(), values.var() * values.size, values.min(), values.max()]
            )
        else:
            rows.append([0, 0, 0, np.inf, -np.inf])
    return np.array(rows)


def _merged(*summaries: np.ndarray) -> np.ndarray:
    counts, means, squares, lows, highs = np.moveaxis(np.array(summaries), -1, 0)
    mean = (counts * means).sum(0) / np.maximum(counts.sum(0), 1)
    squares = squares + counts * (means - mean) ** 2
    return np.stack([counts.sum(0), mean, squares.sum(0), lows.min(0), highs.max(0)], axis=-1)


def _spread(summary: np.ndarray) -> np.ndarray:
    """The deviation, the least value and the range; 0 where all are alike."""
    count, _, squares, low, high = summary.T
    varied = high > low
    return np.where(varied, [np.sqrt(squares / np.maximum(count, 1)), low, high - low], 0).T


def _statistics(array: Array, modes: Sequence[str]) -> Whole:
    return Whole(reduce_windows(_summary, _merged, _spread, [array], modes, 0, 3))


def _over(values: np.ndarray, by: np.ndarray) -> np.ndarray:
    return values * np.divide(1, by, out=np.zeros_like(by), where=by > 0).astype(values.dtype)


def _scaled(window: Window, smooth: np.ndarray, spread: np.ndarray, weight: float) -> np.ndarray:
    return weight * _over(smooth, spread[..., :1])


def _stretched(window: Window, image: np.ndarray, spread: np.ndarray, look: Look) -> np.ndarray:
    shares = _over(image - spread[..., 1:2].astype(image.dtype), spread[..., 2:])
    return look.blend * np.clip(shares, 0, 1) ** (1 / look.gamma)


def enhance(
    image: xr.DataArray,
    scales: int | None,
    look: Look,
    options: NoiseOptions,
    dims: Dims,
    boundary: Boundary,
) -> xr.DataArray:
    data, labels = unwrap(image, dims)
    if scales is None:
        side = min([n for n in data.shape[-len(labels.dims) :] if n > 1], default=1)
        scales = min(max(round(math.log2(side / len(B3))), 1), MOST_SCALES)
    transform, dtype = Atrous(labels.dims, boundary, scales), float_type(data.dtype)
    transform.check(data.shape, labels.coords)
    ks, factors, modes = look.ks(transform.scale_labels), look.factors(scales), transform.modes
    measures = any(ks) or not options.says_nothing
    array, noise = noisy(data, labels, transform, options)[:2] if measures else (data, None)
    details, smooth = (
        _edge_aware_planes(array, transform) if look.edge_aware else transform.forward(array)
    )
    assert smooth is not None

    kept: list[Array | None] = [None] * scales
    if noise:
        shares = whitening.bilateral_factors(len(modes)) if look.edge_aware else [1.0]
        for j in (j for j, k in enumerate(ks) if k):
            k = ks[j] * shares[min(j, len(shares) - 1)]
            kept[j] = _kept(details[j], transform, j + 1, k, noise)

    def total(last: Array, planes: Sequence[Array]) -> Array:
        return transform.inverse(dict(enumerate(planes)), last, [1] * len(planes))

    terms = []
    # Lazily each plane needs an exchange anyway, and a shared one would give all the deepest halo.
    for steps in [range(j, j + 1) for j in range(scales)] if is_lazy(smooth) else [range(scales)]:
        function, pairs = (
            keeping_gaps(partial(_whitened, steps=steps, factors=factors)),
            [p for j in steps for p in (details[j], kept[j])],
        )
        terms.append(map_windows(function, pairs, modes, reach(B3, steps.stop, steps[-1]), dtype))
    if look.blend:
        clean = total(smooth, [w if own is None else own for w, own in zip(details, kept)])
        arguments = [clean, _statistics(clean, modes)]
        terms.append(map_windows(partial(_stretched, look=look), arguments, modes, 0, dtype))
    arguments = [smooth, _statistics(smooth, modes)]
    last = map_windows(partial(_scaled, weight=factors[-1]), arguments, modes, 0, dtype)
    return labels.without_units().image(total(last, terms))
