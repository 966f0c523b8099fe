"""How white noise in an image shows in its à trous planes: inside, by the edges and by gaps."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce

import numpy as np
import scipy.sparse

from xwave.kernels.atrous import has_gaps, reach, smoothings, split
from xwave.kernels.separable import Taps, cascaded, correlate
from xwave.kernels.window import Span, Window, cut, grown, outer

# Where a plane's noise vanishes, as on a lone valid pixel, rounding must not count as signal.
_LEAST_VARIANCE = 1e-3
_PROFILE_POINTS = 64
# How a cascade of renormalised steps departs from one weighted mean. Fitted to the variance of
# simulated noise round discs, half-planes, stripes, blobs and scattered gaps.
_RAGGED, _SHELTER = 5.2, 0.27

# w_j = c_{j−1} − c_j, so var w_j = <a, a> − 2<a, b> + <b, b>, with a and b the weights that
# make c_{j−1} and c_j. Both are separable, so each product is one along every axis.
# In the second generation, b takes its last step `twice`.


@lru_cache
def _scaling(taps: Taps, j: int) -> np.ndarray:
    """The weights that make c_j from the image, along one axis."""
    return cascaded([taps] * j)


@lru_cache
def _products(taps: Taps, scale: int, twice: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The sums of a², ab and b² along one axis, and their second moments."""
    b = _scaling(taps, scale)
    if twice:
        last = cascaded([[1.0]] * (scale - 1) + [taps])
        b = np.sum([np.pad(last[i] * b, (i, last.size - 1 - i)) for i in np.flatnonzero(last)], 0)
    a = np.pad(_scaling(taps, scale - 1), (1 + twice) * reach(taps, scale, scale - 1))
    products = np.stack([a * a, a * b, b * b])
    return products.sum(1), products @ (np.arange(b.size) - b.size // 2.0) ** 2


def _variance(aa: np.ndarray, ab: np.ndarray, bb: np.ndarray) -> np.ndarray:
    return aa - 2 * ab + bb


def norm(taps: Taps, scale: int, ndim: int, twice: bool = False) -> float:
    """The σ of a plane, far from edges and gaps, for unit white noise."""
    return math.sqrt(_variance(*_products(taps, scale, twice)[0] ** ndim))


def _step_matrix(span: Span, taps: Taps, j: int) -> scipy.sparse.csr_array:
    shifts = (np.arange(len(taps)) - len(taps) // 2) * 2**j
    runs = (run for shift in shifts.tolist() for run in span.runs(shift, shift + span.size))
    columns = np.concatenate([first + direction * np.arange(n) for first, direction, n in runs])
    rows = np.tile(np.arange(span.size), len(taps))
    return scipy.sparse.csr_array((np.repeat(taps, span.size), (rows, columns)))


@lru_cache
def _edge_products(
    taps: Taps, scale: int, size: int, mode: str, twice: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Distances from an edge, and the three products there, from the operator's own rows."""
    last = min(reach(taps, scale + twice) + 1, (size - 1) // 2)
    points = _PROFILE_POINTS if scale <= 10 else _PROFILE_POINTS // 8
    at = np.unique(np.linspace(0, last, points).round().astype(int))
    steps = [_step_matrix(Span.of(size, mode), taps, j).T for j in range(scale)]
    impulses = np.zeros((size, at.size))
    impulses[at, np.arange(at.size)] = 1
    chains = steps[:-1], steps + steps[-1:] * twice
    a, b = (reduce(lambda x, m: m @ x, chain[::-1], impulses) for chain in chains)
    return at, np.stack([(a * a).sum(0), (a * b).sum(0), (b * b).sum(0)])


@lru_cache(maxsize=1024)
def _along(span: Span, taps: Taps, scale: int, twice: bool) -> tuple[np.ndarray, np.ndarray]:
    """The three products at the samples held, and for how many samples each column stands.

    Samples far from the edges are alike. If all are, one column stands for one, to broadcast.
    """
    far = reach(taps, scale + twice) + 1
    at, products = _edge_products(taps, scale, min(span.size, 2 * far + 1), span.mode, twice)
    if span.mode == "wrap" or (far <= span.held[0][0] and span.held[0][1] <= span.size - far):
        return products[:, -1:], np.ones(1, int)
    index = np.arange(*span.held[0])
    distance = np.minimum(np.minimum(index, span.size - 1 - index), far)
    firsts = np.flatnonzero(np.diff(distance, prepend=-1))
    columns = np.stack([np.interp(distance[firsts], at, row) for row in products])
    return columns, np.diff(firsts, append=index.size)


def _edge_level(
    window: Window, taps: Taps, scale: int, sigma: np.ndarray, twice: bool
) -> np.ndarray:
    """The plane's σ for an even `sigma`, from the boundary rule alone."""
    columns, counts = zip(*(_along(span, taps, scale, twice) for span in window))
    terms = map(outer, zip(*columns))
    least = _LEAST_VARIANCE * norm(taps, scale, len(window)) ** 2
    level = np.sqrt(np.maximum(_variance(*terms), least)).astype(sigma.dtype) * sigma
    for axis in range(-1, -len(window) - 1, -1):
        level = level.repeat(counts[axis], axis)
    return level


def _width(taps: Taps, j: int) -> float:
    """The second moment of the weights that make c_j."""
    return float(np.dot(taps, (np.arange(len(taps)) - len(taps) // 2) ** 2)) * (4**j - 1) / 3


def _blend(
    smoothed: Sequence[np.ndarray], taps: Taps, width: float, low: int, high: int
) -> np.ndarray:
    """A smoothing whose second moment is `width`, mixed from two of the à trous ones."""
    share = (width - _width(taps, low)) / (_width(taps, high) - _width(taps, low))
    return smoothed[low] + min(max(share, 0.0), 1.0) * (smoothed[high] - smoothed[low])


def _one_mean(
    missing: Sequence[np.ndarray], near: np.ndarray, taps: Taps, scale: int, ndim: int
) -> np.ndarray:
    """The variance beside gaps over that without, if c_j were one weighted mean of valid pixels.

    `missing[j]` is the share of c_j's weight that falls in gaps, and `near` that of h². For the
    first plane this is exact.
    """
    sums, moments = _products(taps, scale)
    terms = []
    for total, moment in zip(sums.tolist(), moments.tolist()):
        low = max(j for j in range(scale) if _width(taps, j) <= moment / total)
        terms.append(total**ndim * (1 - _blend(missing, taps, moment / total, low, low + 1)))
    if scale <= 2:
        terms[2 if scale == 1 else 0] = float(_products(taps, 1)[0][2]) ** ndim * (1 - near)
    a, b = (np.maximum(1 - missing[j], 1e-6) for j in (scale - 1, scale))
    ratio = _variance(terms[0] / (a * a), terms[1] / (a * b), terms[2] / (b * b))
    return ratio / norm(taps, scale, ndim) ** 2


def _gap_factors(
    block: np.ndarray, window: Window, taps: Taps, scales: Sequence[int], margin: int
) -> Iterator[np.ndarray]:
    """For each of `scales`, σ beside gaps over σ without them."""
    ndim, target, deepest = len(window), grown(window, margin), max(scales)
    gaps, squares = 1 - split(block)[1], [tuple(np.square(taps).tolist())] * ndim
    near = correlate(gaps, window, target, squares, 1) / sum(squares[0]) ** ndim
    level, have, missing, ragged = gaps, window, [cut(gaps, window, target)], [0.0]
    for j in range(deepest):
        want = grown(window, margin + reach(taps, deepest, j + 1))
        coarser = correlate(level, have, want, [taps] * ndim, 2**j)
        missing.append(cut(coarser, want, target))
        if 1 <= j < deepest - 1:
            # Taps far apart meet the mask itself, not its local mean, and that adds noise.
            misfit = correlate((cut(gaps, window, have) - level) ** 2, have, target, squares, 2**j)
            ragged.append(ragged[-1] + misfit / np.maximum(1 - missing[-1], 1e-6) ** 2)
        level, have = coarser, want
    for scale in scales:
        ratio = _one_mean(missing, near, taps, scale, ndim)
        if scale > 2:
            ratio *= (1 + _RAGGED * ragged[scale - 2]) / (1 + _SHELTER * missing[scale])
        yield np.where(missing[scale] > 0, np.sqrt(np.maximum(ratio, _LEAST_VARIANCE)), 1)


def _mapped(variances: Sequence[np.ndarray], taps: Taps, scale: int, ndim: int) -> np.ndarray:
    """A noise map's variance, averaged about as the squared wavelet weighs it."""
    sums, moments = _products(taps, scale)
    width = float(_variance(*moments * sums ** (ndim - 1))) / norm(taps, scale, ndim) ** 2
    return _blend(variances, taps, width, max(scale - 2, 0), scale if scale > 2 else 1)


def levels(
    block: np.ndarray,
    sigma: np.ndarray,
    window: Window,
    taps: Taps,
    scales: Sequence[int],
    margin: int = 0,
    twice: bool = False,
) -> list[np.ndarray]:
    """The σ of each of `scales` on the core plus `margin`, in shapes that broadcast.

    `block` is the image or a plane: only its gaps matter. `sigma` is the image's noise, a map or
    of length 1 along the window. Where a map is NaN the level is 0, so nothing is removed.
    """
    ndim, steps, target = len(window), range(max(scales)), grown(window, margin)
    even = sigma.shape[-ndim:] == (1,) * ndim
    factor = np.nan_to_num((np.abs(sigma) if even else np.ones(1)).astype(block.dtype))
    found = [_edge_level(target, taps, scale, factor, twice) for scale in scales]
    if has_gaps(block):
        found = [f * g for f, g in zip(found, _gap_factors(block, window, taps, scales, margin))]
    if even:
        return found
    # In float64, because the square of a σ of 1e-25 is no float32.
    variance = np.square(sigma, dtype=np.float64)
    variance = np.broadcast_to(variance, sigma.shape[:-ndim] + block.shape[-ndim:])
    variances = list(smoothings(variance, window, taps, steps, margin))
    spreads = (np.nan_to_num(np.sqrt(_mapped(variances, taps, s, ndim))) for s in scales)
    return [level * spread.astype(block.dtype) for level, spread in zip(found, spreads)]
