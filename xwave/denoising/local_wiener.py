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

import itertools
import math
from collections.abc import Sequence

import numpy as np

from xwave.denoising import guided_wiener
from xwave.denoising.constants import DESIGNS, Design
from xwave.denoising.framelets import Grid, Levels, frame
from xwave.kernels.jit import flat, jit, leaf
from xwave.kernels.separable import Taps
from xwave.kernels.window import Window, extended, padded, read, subdivided, trailing

_WIDE_LEVELS = 3
# So that the bands stay in cache. A plane's has room for the margin of the last stage.
_TILE = {1: (2**18,), 2: (560, 1088), 3: (128, 128, 128)}


def _halved(j: int) -> bool:
    return j >= 2


def _wide_reach(design: Design, levels: int, j: int) -> int:
    """In taps. The coarsest levels have no wide box: it would double the halo for little gain."""
    return design.wide // 2 * design.box if j < min(levels - 1, _WIDE_LEVELS) else 0


def _margins(design: Design, levels: int) -> tuple[list[int], list[int]]:
    """Per level, in its own samples: the margins of its result and of its input."""
    reach = [design.order // 2 * min(2**j, 2) for j in range(levels)]
    results = [0]
    for j in range(1, levels):
        needed = results[-1] + reach[j - 1]
        results.append(-(-needed // 2) if _halved(j) else needed)
    inputs = [0] * (levels + 1)
    for j in reversed(range(levels)):
        own = (
            results[j]
            + reach[j]
            + (design.box // 2 + _wide_reach(design, levels, j)) * min(2**j, 2)
        )
        inputs[j] = reach[j] + max(own, inputs[j + 1] * (2 if _halved(j + 1) else 1))
    return results, inputs


def depth(ndim: int, scales: int) -> int:
    """The halo that `noise_in` needs."""
    levels = min(scales, DESIGNS[ndim].levels)
    return (
        _margins(DESIGNS[ndim], levels)[1][0]
        + 2 ** max(levels - 2, 0)
        + guided_wiener.depth(DESIGNS[ndim])
    )


@leaf
def _bounded_square(value: float) -> float:
    return value * value if value * value < np.float32(1e12) else np.float32(1e12)  # type: ignore[return-value]


@jit
def _energy(band: np.ndarray, noise: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    """(band / noise)², bounded. `noise` has one value a row, or one a sample."""
    for row in range(len(band)):
        values, levels, factor, energy = band[row], noise[row], factors[row], out[row]
        if levels.size == 1:
            scale = factor / levels[0]
            for i in range(values.size):
                energy[i] = _bounded_square(values[i] * scale)
        else:
            for i in range(values.size):
                energy[i] = _bounded_square(values[i] * (factor / levels[i]))


@jit
def _shrink(
    noise: np.ndarray,
    loss: np.ndarray,
    band: np.ndarray,
    energy: np.ndarray,
    wide: np.ndarray,
    parent: np.ndarray,
    margins: np.ndarray,
    constants: np.ndarray,
) -> None:
    """The band's `noise`, and its `loss` = 1 − gain before the wide box has its say.

    All are (batch, z, y, x). The rows of `margins` give the extra samples round `band`, `energy`
    and `parent`, and then by how many bits the parent is decimated. `wide` may be empty.
    """
    kept, dropped, texture, one = constants
    (bz, by, bx), (ez, ey, ex), (pz, py, px), (sz, sy, sx) = margins
    width = noise.shape[3]
    doubled = np.empty(2 * parent.shape[3], noise.dtype)
    for b, z, y in np.ndindex(noise.shape[:3]):
        above = parent[b, (z + pz) >> sz, (y + py) >> sy]
        if sx:
            for i in range(above.size):
                doubled[2 * i] = doubled[2 * i + 1] = above[i]
            above = doubled
        above, local, values = (
            above[px:],
            energy[b, z + ez, y + ey][ex:],
            band[b, z + bz, y + by][bx:],
        )
        lost, out = loss[b, z, y], noise[b, z, y]
        for i in range(width):
            ratio = (kept + (dropped - kept) * above[i]) / local[i]
            lost[i] = min(ratio * ratio, one)
        around = wide[b, z, y] if wide.size else out
        for i in range(width):
            out[i] = values[i] * (min(lost[i], texture / around[i]) if wide.size else lost[i])


def _four(array: np.ndarray, ndim: int) -> np.ndarray:
    return array.reshape(math.prod(array.shape[:-ndim]), *[1] * (3 - ndim), *array.shape[-ndim:])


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


def _band_noise(
    image: np.ndarray,
    level: np.ndarray,
    factors: np.ndarray,
    parent: np.ndarray | None,
    band: Sequence[int],
    grids: Sequence[Grid],
    j: int,
    result: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The noise in one band of level j, back in the image's terms, and the loss for its child."""
    grid, ndim, dtype = grids[j], len(band), image.dtype
    design, batch = DESIGNS[ndim], image.shape[:-ndim]
    taps = [frame(design.order)[b] for b in band]
    inner = result + design.order // 2 * grid.step
    middle = inner + _wide_reach(design, len(grids), j) * grid.step
    outer = middle + design.box // 2 * grid.step

    values = grid.filter(image, taps, outer)
    level = (
        grid.trim(level, outer)
        if level.shape[-1] > 1
        else np.broadcast_to(level, batch + (1,) * ndim)
    )
    energy, rows = np.empty_like(values), (math.prod(batch), -1)
    _energy(
        flat(values).reshape(rows),
        flat(level.astype(dtype, copy=False)).reshape(rows),
        (1 / factors).astype(dtype),
        energy.reshape(rows),
    )
    energy = grid.filter(energy, [(1 / design.box,) * design.box] * ndim, middle)
    wide = np.empty((0,) * ndim, dtype)
    if middle > inner:
        boxes = [(1 / design.wide,) * design.wide] * ndim
        wide = grid.filter(np.minimum(energy, design.bright), boxes, inner, design.box)

    noise, loss = (np.empty(batch + tuple(n + 2 * inner for n in grid.core), dtype) for _ in "12")
    if parent is None:
        parent, bits, beyond = np.zeros_like(noise), 0, 0
    else:
        bits = int(_halved(j + 1))
        beyond = (grids[j + 1].margin(parent) << bits) - inner
    margins = np.outer([outer - inner, middle - inner, beyond, bits], np.arange(3) >= 3 - ndim)
    arrays = (_four(a, ndim) for a in (noise, loss, values, energy, wide, parent))
    _shrink(*arrays, margins, np.array([design.kept, design.dropped, design.texture, 1], dtype))
    return grid.filter(noise, [t[::-1] for t in taps], result), loss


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
    if is_map:
        variance = np.square(read(sigma, window, ranges), dtype=np.float64)
        maps = [np.sqrt(v).astype(block.dtype) for v in _coarsened(variance, grids, low, inputs)]

    removed = [np.zeros((), block.dtype)] * levels
    for b, band in itertools.islice(enumerate(np.ndindex((design.order + 1,) * ndim)), 1, None):
        parent = None
        for j in reversed(range(levels)):
            level = maps[j] if is_map else sigma
            noise, parent = _band_noise(
                images[j], level, factors[:, j, b], parent, band, grids, j, results[j]
            )
            removed[j] = np.add(noise, removed[j], out=noise)

    for j in reversed(range(1, levels)):
        coarse = removed[j]
        if _halved(j):
            coarse = np.zeros(
                coarse.shape[:-ndim] + tuple(2 * n for n in coarse.shape[-ndim:]), coarse.dtype
            )
            coarse[trailing([slice(None, None, 2)] * ndim)] = removed[j] * 2**ndim
        removed[j - 1] += grids[j - 1].filter(coarse, low, results[j - 1])
    return removed[0][trailing((slice(s.start - a, s.stop - a) for s, (a, _) in zip(window, core)))]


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
            out[some][place] = guided_wiener.noise_in(image, removed, level, second[some], design)
    return out.reshape(batch + core)
