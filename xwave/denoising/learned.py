"""The default denoiser's last stage, for planes: a small correction learnt from examples.

A bright star makes every band round it significant, so a wavelet filter leaves a patch of noise
there. Simple measures tell such a pixel from texture: what was removed near it, how rough the
result is, and how far it lies from its highest and lowest neighbours. They are in units of σ. Some
change sign with the image, and the rest do not. The correction is a sum of terms

    v · [max(e + o, 0) − max(e − o, 0)]

where o is a weighted sum of the odd measures and e one of the even. So it has no preferred sign or
direction, and it is bounded in σ. Its local mean is taken out, which keeps the flux.

`benchmarks/fit_weights.py` fits the weights: one set for each of `WIDTHS`.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache, partial
from importlib import resources

import numpy as np

from xwave.denoising.framelets import Grid, Levels, frame
from xwave.kernels.jit import jit
from xwave.kernels.window import subdivided, whole
from xwave.noise.propagation import spectrum

WIDTHS = (0, 0.5, 0.7, 1.0, 1.4)  # in pixels, of the Gaussian that has smoothed the noise
ODD, EVEN = 10, 8  # measures
STEPS = 3  # of smoothing, in the measures and in the local mean
MEAN_REACH = 2**STEPS - 1
DEPTH = 2 * MEAN_REACH + 3

_CEILING = 8  # in σ: a measure approaches it, and no star however bright takes one further
_NEAR = 0.35  # how far the logarithm of a band's noise may lie from what a set was fitted to
_TILE = (136, 1088)
_RUN = 256  # pixels that are worked on together


def applies(ndim: int, scales: int) -> bool:
    return ndim == 2 and scales >= STEPS


@cache
def weights() -> np.ndarray:
    """By width and term: the odd measures' weights, the even ones', a constant in e, and v."""
    with resources.files(__package__).joinpath("learned_weights.txt").open() as file:
        return np.loadtxt(file).reshape(len(WIDTHS), -1, ODD + EVEN + 2)


@jit
def _squash(values: np.ndarray, factor: float, sigma: np.ndarray, out: np.ndarray) -> None:
    """All are (element, row, sample). `values` may have a margin more, which is left out."""
    margin = (values.shape[2] - out.shape[2]) // 2
    for element, row in np.ndindex(out.shape[:2]):
        own, level, result = (
            values[element, row + margin, margin:],
            sigma[element, row],
            out[element, row],
        )
        for i in range(result.size):
            room = level[i] + abs(factor * own[i]) * np.float32(1 / _CEILING)
            result[i] = factor * own[i] / room if room > 0 else np.float32(0)


@partial(jit, fastmath={"contract"})
def _sum_terms(measures: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
    """It adds in one order wherever a pixel lies. BLAS would not."""
    own, zero = np.zeros((ODD + EVEN, _RUN), np.float32), np.float32(0)
    total = np.empty(_RUN, np.float32)
    for first in range(0, out.size, _RUN):
        result = out[first : first + _RUN]
        for k in range(ODD + EVEN):
            row = measures[k, first:]
            for i in range(result.size):
                own[k, i] = row[i]
        total[:] = 0
        for w in terms:
            for i in range(_RUN):
                odd, even = zero, w[-2]
                for k in range(ODD):
                    odd += w[k] * own[k, i]
                for k in range(ODD, ODD + EVEN):
                    even += w[k] * own[k, i]
                total[i] += w[-1] * (max(even + odd, zero) - max(even - odd, zero))
        for i in range(result.size):
            result[i] = total[i]


def _grid_of(array: np.ndarray) -> Grid:
    return Grid(tuple(n - 2 * DEPTH for n in array.shape[-2:]), 1)


def _smoothings(array: np.ndarray, core: tuple[int, ...]) -> list[np.ndarray]:
    """`array`, and then ever smoother ones with ever less margin."""
    found = [array]
    for j in range(STEPS):
        grid = Grid(core, 2**j)
        found.append(grid.filter(found[-1], [frame(2)[0]] * 2, grid.margin(found[-1]) - 2**j))
    return found


def _extremes(array: np.ndarray, pick: Callable[..., np.ndarray]) -> list[np.ndarray]:
    """The same, with the highest or lowest value under the taps for their mean."""
    found = []
    for step in (2**j for j in range(STEPS)):
        rows = pick(pick(array[:, : -2 * step], array[:, step:-step]), array[:, 2 * step :])
        array = pick(pick(rows[..., : -2 * step], rows[..., step:-step]), rows[..., 2 * step :])
        found.append(array)
    return found


def measures(clean: np.ndarray, removed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The odd ones and then the even, along a new first axis.

    The arrays have one batch axis, and a margin of `DEPTH`. Of that, `MEAN_REACH` is left.
    """
    clean, removed = np.array(clean, order="C"), np.array(removed, order="C")
    grid = _grid_of(clean)
    core, trimmed = grid.core, partial(grid.trim, margin=MEAN_REACH)
    details = [
        grid.trim(finer, grid.margin(coarser)) - coarser
        for finer, coarser in itertools.pairwise(_smoothings(clean, core))
    ]
    # Each with a factor that makes it about 1 in pure noise.
    odd = [(each, 2**j) for j, each in enumerate(_smoothings(removed, core))]
    odd += [(each, 2) for each in details]
    even = [(each, 5) for each in _smoothings(np.abs(details[0]), core)[1:]]
    even += [(_smoothings(np.abs(removed), core)[2], 2)]
    even += [(_smoothings(np.abs(details[1]), core)[3], 6)]
    highest, lowest = (
        [(trimmed(each) - trimmed(clean), 2) for each in _extremes(clean, pick)]
        for pick in (np.maximum, np.minimum)
    )
    level = np.array(trimmed(sigma), order="C")
    out = np.empty((ODD + EVEN, *level.shape), np.float32)
    for row, (values, factor) in zip(out, odd + highest + even + lowest, strict=True):
        _squash(np.require(values, requirements=["C", "W"]), clean.dtype.type(factor), level, row)
    # A change of sign swaps those two, so their sum is odd and their difference even.
    up, down = out[ODD - STEPS : ODD], out[-STEPS:]
    up += down
    down -= up / 2
    return out


def _of_tile(
    terms: np.ndarray, clean: np.ndarray, removed: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    found, grid = measures(clean, removed, sigma), _grid_of(clean)
    change = np.empty(found.shape[1:], np.float32)
    _sum_terms(found.reshape(len(found), -1), terms.astype(np.float32), change.reshape(-1))
    change = change * grid.trim(sigma, MEAN_REACH)
    return grid.trim(change, 0) - _smoothings(change, grid.core)[-1]


def _profile(noise: Levels, batch: tuple[int, ...]) -> np.ndarray:
    """For each element, the logarithm of the noise in each band; but faint is as good as none."""
    plain = noise._replace(factor=lambda j, filters: 1.0)
    ratios = noise.band_factors(2, STEPS, batch, 2) / plain.band_factors(2, STEPS, (), 2)
    return np.log(ratios[..., 1:] + 0.5).reshape(len(ratios), -1)


def of_correlation(sigma: np.ndarray, own: np.ndarray) -> Levels:
    return Levels(sigma, False, lambda j, filters: spectrum.separable_factor(own, filters))


@cache
def _fitted_profiles() -> np.ndarray:
    return np.array([_profile(of_correlation(np.ones(1), np.array([0, w, w])), ()) for w in WIDTHS])


def correction(clean: np.ndarray, removed: np.ndarray, noise: Levels) -> np.ndarray:
    """What to add to `clean`, without its margin of `DEPTH`.

    It is 0 under noise unlike any that was fitted.
    """
    batch, shape = clean.shape[:-2], clean.shape[-2:]
    distances = np.abs(_profile(noise, batch) - _fitted_profiles()).max(axis=-1)
    nearest = np.where(distances.min(axis=0) < _NEAR, distances.argmin(axis=0), -1)
    sigma = np.broadcast_to(noise.sigma.astype(clean.dtype, copy=False), clean.shape)
    arrays = [each.reshape(-1, *shape) for each in (clean, removed, sigma)]
    out = np.zeros((len(nearest), *(n - 2 * DEPTH for n in shape)), clean.dtype)
    # Small images go in groups, or they would spend their time on calls.
    group = max(math.prod(_TILE) // math.prod(shape), 1)
    for which, terms in enumerate(weights()):
        chosen = np.flatnonzero(nearest == which)
        for some in (chosen[first : first + group] for first in range(0, len(chosen), group)):
            for tile, place in subdivided(whole(out.shape, ["nearest"] * 2), _TILE):
                rows, columns = (slice(span.start, span.stop + 2 * DEPTH) for span in tile)
                own = (each[some, rows, columns] for each in arrays)
                out[(some, *place)] = _of_tile(terms, *own)
    return out.reshape(*batch, *out.shape[1:])
