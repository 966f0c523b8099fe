"""The default denoiser: local shrinkage of the B3 planes, split by direction.

The B3 filter and its four finite-difference companions form a tight frame, so along two axes they
split each scale into 24 bands that add up to it again. Each coefficient keeps the share

    gain = max(1 − (τ / E)², 0)

of itself, where E is its band's mean energy around it, in units of the noise. The threshold τ is
low where the same band of the next coarser scale was kept, and high where it was not. Texture too
faint to pass τ anywhere still shows in the mean energy Ē of a much wider box, so the gain is at
least the Wiener gain of that box, 1 − ρ / Ē. The result guides a second stage, `guided_wiener`;
`learned` is the third.
"""

import math
from collections.abc import Sequence

import numpy as np

from xwave.denoising import guided_wiener
from xwave.denoising.constants import DESIGNS, Design
from xwave.denoising.framelets import Grid, Levels, frame
from xwave.denoising.level import Level, filters_down, reach
from xwave.kernels.separable import Taps
from xwave.kernels.window import Window, extended, padded, read, subdivided, trailing

_WIDE_LEVELS = 3
# So that the bands stay in cache. A plane's has room for the margin of the last stage.
_TILE = {1: (2**15,), 2: (1088, 1088), 3: (64, 128, 128)}
_STRIP = {1: 2**15, 2: 272, 3: 64}  # along a tile's first axis, for the second stage


def _halved(j: int) -> bool:
    return j >= 2


def _has_wide_box(levels: int, j: int) -> bool:
    """The coarsest levels have none: it would double the halo for little gain."""
    return j < min(levels - 1, _WIDE_LEVELS)


def _margins(design: Design, levels: int) -> tuple[list[int], list[int]]:
    """Per level, in its own samples: the margins of its result and of its input."""
    once = [design.order // 2 * min(2**j, 2) for j in range(levels)]
    results = [0]
    for j in range(1, levels):
        needed = results[-1] + once[j - 1]
        results.append(-(-needed // 2) if _halved(j) else needed)
    inputs = [0] * (levels + 1)
    for j in reversed(range(levels)):
        own = results[j] + reach(design, _has_wide_box(levels, j)) * min(2**j, 2)
        inputs[j] = max(own, once[j] + inputs[j + 1] * (2 if _halved(j + 1) else 1))
    return results, inputs


def depth(ndim: int, scales: int) -> int:
    """The halo that `noise_in` needs."""
    levels = min(scales, DESIGNS[ndim].levels)
    return (
        _margins(DESIGNS[ndim], levels)[1][0]
        + 2 ** max(levels - 2, 0)
        + guided_wiener.depth(DESIGNS[ndim])
    )


def gain(energy: np.ndarray, ndim: int) -> np.ndarray:
    """The gain where there is no parent and no wide box."""
    return 1 - np.square(DESIGNS[ndim].kept / np.maximum(energy, DESIGNS[ndim].kept))


def _coarsened(
    array: np.ndarray, grids: Sequence[Grid], low: Sequence[Taps], inputs: Sequence[int]
) -> list[np.ndarray]:
    """The input of each level."""
    found = [array]
    for j in range(1, len(grids)):
        stride = 2 if _halved(j) else 1
        smooth = grids[j - 1].filter(found[-1], low, inputs[j] * stride)
        found.append(np.ascontiguousarray(smooth[trailing([slice(None, None, stride)] * len(low))]))
    return found


def _removed_by_level(
    images: Sequence[np.ndarray],
    sigmas: Sequence[np.ndarray],
    factors: np.ndarray,
    grids: Sequence[Grid],
    results: Sequence[int],
    top: int,
) -> list[np.ndarray]:
    """The noise in all the bands of each level, with the margin that `results` gives it.

    `top` is the first row of the core, in the whole image.
    """
    ndim, levels = len(grids[0].core), []
    design = DESIGNS[ndim]
    for j, (image, sigma, grid) in enumerate(zip(images, sigmas, grids)):
        wide = _has_wide_box(len(grids), j)
        margin = results[j] + reach(design, wide) * grid.step
        sigma = grid.trim(sigma, margin) if sigma.shape == image.shape else sigma
        first = (top >> max(j - 1, 0)) - margin
        levels.append(Level(grid.trim(image, margin), sigma, grid.step, first, design, wide))
    # Each level's loss has the margin of its result, and one filter's reach.
    margins = [result + design.order // 2 * grid.step for result, grid in zip(results, grids)]
    parents = [
        levels[j].as_parent((margins[j] << _halved(j)) - margins[j - 1], int(_halved(j)))
        for j in range(1, len(levels))
    ]
    parents.append(levels[-1].no_parent())
    for number in range(len(filters_down(design, ndim))):
        for j in reversed(range(len(levels))):
            levels[j].shrink(number, factors[:, j], parents[j])
    return [level.removed for level in levels]


def _tile_noise(
    block: np.ndarray, window: Window, sigma: np.ndarray, factors: np.ndarray, is_map: bool
) -> np.ndarray:
    ndim, design, levels = len(window), DESIGNS[len(window)], factors.shape[1]
    results, inputs = _margins(design, levels)
    # Coarse grids are tied to the whole array's origin, so that chunks cannot shift them.
    unit = 2 ** max(levels - 2, 0)
    core = [(span.start // unit * unit, -(-span.stop // unit) * unit) for span in window]
    grids = [
        Grid(tuple((b - a) >> max(j - 1, 0) for a, b in core), min(2**j, 2)) for j in range(levels)
    ]
    ranges, low = (
        [[(a - inputs[0], b + inputs[0])] for a, b in core],
        [frame(design.order)[0]] * ndim,
    )
    images = _coarsened(np.ascontiguousarray(read(block, window, ranges)), grids, low, inputs)
    sigmas = [sigma] * levels
    if is_map:
        variance = np.square(read(sigma, window, ranges), dtype=np.float64)
        sigmas = [np.sqrt(each) for each in _coarsened(variance, grids, low, inputs)]
    removed = _removed_by_level(images, sigmas, factors, grids, results, core[0][0])
    for j in reversed(range(1, levels)):
        coarse = removed[j]
        if _halved(j):
            coarse = np.zeros(
                coarse.shape[:-ndim] + tuple(2 * n for n in coarse.shape[-ndim:]), coarse.dtype
            )
            coarse[trailing([slice(None, None, 2)] * ndim)] = removed[j] * 2**ndim
        removed[j - 1] += grids[j - 1].filter(coarse, low, results[j - 1])
    return removed[0][trailing((slice(s.start - a, s.stop - a) for s, (a, _) in zip(window, core)))]


def _guided(
    image: np.ndarray, removed: np.ndarray, sigma: np.ndarray, factors: np.ndarray, design: Design
) -> np.ndarray:
    """`guided_wiener.noise_in`, a strip at a time."""
    both, strips = 2 * guided_wiener.depth(design), []
    for first in range(0, image.shape[1] - both, _STRIP[image.ndim - 1]):
        rows = np.s_[:, first : first + _STRIP[image.ndim - 1] + both]
        level = sigma[rows] if sigma.shape == image.shape else sigma
        strips.append(guided_wiener.noise_in(image[rows], removed[rows], level, factors, design))
    return np.concatenate(strips, axis=1)


def noise_in(block: np.ndarray, window: Window, noise: Levels, scales: int) -> np.ndarray:
    """What to subtract from the core of a gap-free block."""
    ndim, batch = len(window), block.shape[: -len(window)]
    design = DESIGNS[ndim]
    levels, core = min(scales, design.levels), tuple(s.stop - s.start for s in window)
    block = block.reshape(-1, *block.shape[-ndim:])
    own = noise.sigma.shape[-ndim:]
    sigma = np.broadcast_to(noise.sigma, batch + own).reshape(-1, *own)
    factors = noise.band_factors(design.order, levels, batch, ndim)
    out = np.empty((len(block), *core), block.dtype)
    second = noise.band_factors(guided_wiener.ORDER, min(levels, design.guided_levels), batch, ndim)
    # Small images grow manyfold with their margins, so a batch of them goes in groups.
    group = max(math.prod(_TILE[ndim]) // math.prod(n + 2 * depth(ndim, scales) for n in core), 1)
    margin = guided_wiener.depth(design)
    for some in (slice(first, first + group) for first in range(0, len(block), group)):
        for tile, place in subdivided(window, _TILE[ndim]):
            wider = extended(tile, margin)
            removed = _tile_noise(block[some], wider, sigma[some], factors[some], noise.is_map)
            image = padded(block[some], tile, margin)
            level = padded(sigma[some], tile, margin) if noise.is_map else sigma[some]
            out[some][place] = _guided(image, removed, level, second[some], design)
    return out.reshape(batch + core)
