"""The first pass: the noise's colour, from the quiet patches of several sizes.

Coefficients that differ in parity, odd or even along each axis, are independent under any noise
that looks alike in a mirror. So each parity is measured in the patches where the others are quiet.
Sources can only add to that, and the colour is fitted to it from below. Texture has a colour too,
so the fit counts only if it behaves as noise does: see `_is_noise` and `_is_crowded`.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xwave.kernels import atrous
from xwave.kernels.window import Window, cut, grown
from xwave.noise import colour, constants, patches
from xwave.noise.patches import SIDE, Tally

LEVELS = {1: 3, 2: 4, 3: 3}  # by rank: patches are 2^level times their side
_QUIET = 0.25  # the share of patches that are measured
_WIDTHS = np.append(0, np.geomspace(0.25, colour.MAX_WIDTH, 48))
_WHITE_SHARES = np.array([1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.04, 0.08, 0.14, 0.25])
_ROUGHNESS = 0.1  # of the logarithm of a variance: how far real noise strays from the model
_PLENTY = 2**21  # samples
_PLANE_SAMPLES, _WIDEST_STRIDE = 2**14, 15


def depth(ndim: int) -> int:
    return SIDE[ndim] << LEVELS[ndim] - 1


def _stride(window: Window, level: int) -> int:
    """Coarser patches overlap by half, since they are few. A large image has some to spare."""
    spare = math.prod(span.size for span in window) >= _PLENTY
    return SIDE[len(window)] << max(level - 1, 0) + spare


@lru_cache
def _parities(ndim: int) -> list[np.ndarray]:
    """The coefficients of each parity, but for the mean and the slopes."""
    degrees = patches.degrees(ndim)
    parity = (degrees % 2) @ 2 ** np.arange(ndim)
    return [np.flatnonzero((parity == p) & (degrees.sum(1) > 1)) for p in range(2**ndim)]


def _ranked(values: np.ndarray, usable: np.ndarray, bits: int) -> Tally:
    """A histogram of signed values, with 2^bits bins to an octave."""
    kept = np.abs(values, dtype=np.float64).view(np.int64) >> 52 - bits
    return Tally.of((kept << 10 - bits) * np.where(values < 0, -1, 1), usable, [usable])


def _quantiles(ranked: Tally, shares: Sequence[float]) -> np.ndarray:
    counts = np.cumsum(ranked.sums[:, 0])
    ordinals = ranked.keys[np.searchsorted(counts, np.multiply(shares, counts[-1]))] >> 16
    return np.sign(ordinals) * (np.abs(ordinals) << 42).view(np.float64)


def _finest_plane(image: np.ndarray, window: Window) -> Tally:
    """Its samples on a lattice that is tied to the whole array's origin."""
    apart = (math.prod(span.size for span in window) / _PLANE_SAMPLES) ** (1 / len(window))
    stride = int(min(apart, _WIDEST_STRIDE)) | 1  # odd, to meet no pattern
    lattice = tuple(slice(-span.start % stride, None, stride) for span in window)
    near = grown(window, atrous.reach(atrous.B3, 1))
    smooth = atrous.smooth(cut(image, window, near), near, grown(window, 0), atrous.B3, 0)
    plane = cut(image, window)[lattice] - smooth[lattice]
    return _ranked(plane, np.where(np.isfinite(plane) & (plane != 0), 1.0, 0.0), 6)


def summarise(image: np.ndarray, window: Window) -> list[Tally]:
    """Of one element: a tally for each parity, by level; then of ties, means and details."""
    ndim, parities = len(window), _parities(len(window))
    nothing = np.empty(0)
    found = [[Tally.of(0, nothing, [nothing] * n)] for n in (*map(len, parities), 1, 1)]
    for level in range(LEVELS[ndim]):
        stride = _stride(window, level)
        if not all(grid := patches.grid_of(window, level, stride)):
            continue
        coefficients, means, ties = patches.patches(
            image, window, grid, level, stride, patches.basis(ndim)
        )
        with np.errstate(over="ignore"):
            squares = coefficients * coefficients
        totals = [sum(squares[own]) for own in parities]
        for p, own in enumerate(parities):
            others = sum(total for q, total in enumerate(totals) if q != p)
            found[p].append(Tally.of(level, np.asarray(others), squares[own]))
        if level == 0:
            varied = np.where(sum(totals) > 0, 1.0, 0.0)
            found[-2].append(Tally.of(0, varied, [ties]))
            found[-1].append(_ranked(means, varied, 10))
    return [*map(patches.merged, found), _finest_plane(image, window)]


class _Measured(NamedTuple):
    """One value for each coefficient of each level."""

    levels: np.ndarray
    degrees: np.ndarray
    quiet: np.ndarray  # its variance in the quiet patches
    middling: np.ndarray  # and in the middle half
    errors: np.ndarray  # of the logarithm of `quiet`

    @property
    def high(self) -> np.ndarray:
        return self.degrees.sum(1) > self.degrees.sum(1).max() / 2


def _measured(tallies: list[Tally], ndim: int) -> _Measured | None:
    rows = []
    for level, (tally, own) in itertools.product(
        range(LEVELS[ndim]), zip(tallies, _parities(ndim))
    ):
        _, counts, sums = tally.group(level)
        if (independent := counts.sum() * _QUIET / (1.5**ndim if level else 1)) >= 4:
            shares = (
                patches.between(counts, *ends) for ends in ((0, _QUIET), (_QUIET, 1 - _QUIET))
            )
            quiet, middling = (share @ sums / (share @ counts) for share in shares)
            error = np.sqrt(2 / independent + _ROUGHNESS**2)
            rows += [
                (level, d, q, m, error)
                for d, q, m in zip(patches.degrees(ndim)[own], quiet, middling)
            ]
    found = _Measured(*map(np.array, zip(*rows))) if rows else None
    if not found or not found.levels.max() or found.quiet.min() <= 0:
        return None
    # A smoothing's own ripple, a millionth of the noise, must not steer the fit.
    floor = 1e-4 * found.quiet[found.levels <= 1].max() * 0.5 ** (ndim * found.levels)
    return found._replace(quiet=found.quiet + floor, middling=found.middling + floor)


@lru_cache
def _variances(side: int, levels: int) -> np.ndarray:
    """Along one axis, by (width, level, degree), for noise of variance 1."""
    filters = [
        [np.repeat(p, 2**j) / 2**j for p in patches.polynomials(side)] for j in range(levels)
    ]
    table = np.array([[colour.through(_WIDTHS, taps) for taps in own] for own in filters])
    return np.maximum(np.moveaxis(table, -1, 0), 1e-12)


def _expected(measured: _Measured, widths: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """By (widths, share, coefficient). `widths` has a row of indices for each candidate."""
    ndim = widths.shape[1]
    table = _variances(SIDE[ndim], LEVELS[ndim])[:, measured.levels]
    rows = np.arange(len(measured.levels))
    smoothed = np.prod(
        [table[:, rows, measured.degrees[:, a]][widths[:, a]] for a in range(ndim)], 0
    )
    plain = 0.5 ** (ndim * measured.levels)
    return shares[:, None] * plain + (1 - shares[:, None]) * smoothed[:, None]


def _from_below(excess: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level of each row of logarithms, and its cost. What lies far above it costs little."""
    level = np.quantile(excess + errors, 0.15, axis=-1, keepdims=True)
    for _ in range(6):
        above = np.maximum(excess - level, 0) / errors
        weights = 1 / (errors**2 * (1 + above**2 / 2))
        level = (weights * excess).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)
    z = (excess - level) / errors
    return level[..., 0], np.where(z < 0, z * z, 2 * np.log1p(z * z / 2)).sum(-1)


class _Fit(NamedTuple):
    colour: np.ndarray
    variance: float
    excess: np.ndarray  # the logarithm of each measured variance over the fitted one
    gain: float  # in cost, over white noise


def _fit(measured: _Measured, ndim: int) -> _Fit:
    def best(
        widths: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, float, float, float, np.ndarray]:
        excess = np.log(measured.quiet / _expected(measured, widths, shares))
        levels, costs = _from_below(excess, measured.errors)
        i, j = np.unravel_index(costs.argmin(), costs.shape)
        return widths[i], shares[j], levels[i, j], costs[i, j], excess[i, j] - levels[i, j]

    every = np.arange(_WIDTHS.size)
    widths, share, level, cost, excess = best(np.repeat(every[::2, None], ndim, 1), _WHITE_SHARES)
    for axis in list(range(ndim)) * 2:
        candidates = np.tile(widths, (every.size, 1))
        candidates[:, axis] = every
        near = _WHITE_SHARES[max(int(np.searchsorted(_WHITE_SHARES, share)) - 1, 0) :][:3]
        widths, share, level, cost, excess = best(candidates, near)
    plain = best(np.zeros((1, ndim), int), np.ones(1))[3]
    return _Fit(np.append(share, _WIDTHS[widths]), float(np.exp(level)), excess, plain - cost)


def _spreads(measured: _Measured) -> tuple[float, float]:
    """The variance in middling patches over that in quiet ones: of low coefficients, and high."""
    high, logs = measured.high, np.log(measured.middling / measured.quiet)
    low, finest = logs[(measured.levels <= 1) & ~high], logs[(measured.levels == 0) & high]
    return np.exp(low.mean()), np.exp(finest.mean())


def _is_noise(fit: _Fit, measured: _Measured) -> bool:
    """Whether a colour is that of noise beyond doubt, and not that of the image's texture."""
    limits, (share, *widths) = constants.FITTED, fit.colour
    width, fine = max(widths), measured.levels <= 1
    # Noise is alike in every patch, or at least as uneven in all its coefficients. Texture is not.
    low_spread, high_spread = _spreads(measured)
    patchy = low_spread > limits.patchy * max(high_spread, 1)
    strong = measured.quiet * 2.0 ** (len(widths) * measured.levels) > 0.2 * fit.variance
    rough = fit.excess[fine & strong].std() > limits.rough if (fine & strong).any() else False
    # What smooths noise smooths all of it. An even white floor is the noise, under a texture.
    allowed = np.exp(np.interp(width, constants.WIDTHS, np.log(constants.WHITE_SHARES)))
    floor = width > 1.3 and share > 0.005 and high_spread < 1.1
    clear = fit.gain > limits.evidence and width >= limits.least_width
    return bool(clear and share <= allowed and not (patchy or rough or floor))


def _is_crowded(fit: _Fit, finest: Tally, size: int) -> bool:
    """Whether what looks like correlated noise is sources in confusion, which all have one sign.

    A few bright ones only show in the far tails. A crowd skews most samples the same way.
    """
    if not finest.keys.size or fit.gain < constants.FITTED.evidence:
        return False
    lowest, low, middle, high, highest = _quantiles(finest, (0.002, 0.1, 0.5, 0.9, 0.998))
    lean = (low + high - 2 * middle) * np.sign(lowest + highest - 2 * middle)
    independent = min(finest.sums[:, 0].sum(), size / np.prod(np.maximum(2 * fit.colour[1:], 1)))
    return bool(lean > (constants.FITTED.skew + 2.2 / math.sqrt(independent)) * (high - low))


class Survey(NamedTuple):
    colour: np.ndarray
    sigma: float  # the rms that goes with a colour, or that lies under a crowd; else infinite
    dark: float  # the level of the darkest patches
    # Whether patches can tell no more: of steps of a count or so, or where all are full of sources.
    final: bool


def _under_crowd(fit: _Fit, measured: _Measured, dark: float) -> Survey:
    """The crowd has the colour, and the noise is at most the white share of it."""
    floor, ndim = fit.colour[0] * fit.variance, len(fit.colour) - 1
    finest = measured.quiet[(measured.levels == 0) & measured.high].mean()
    hidden = fit.colour[0] < 0.1 and floor < 0.5 * finest  # a larger share is only a lower bound
    return Survey(colour.white(ndim), math.sqrt(floor) if hidden else math.inf, dark, hidden)


def finish(tallies: list[Tally], ndim: int, sure: bool) -> Survey:
    """`sure` is whether the user has said that the noise is correlated."""
    *_, equal, means, finest = tallies
    _, count, ties = equal.group(0)
    if not count.sum() or ties.sum() > 0.25 * count.sum():
        return Survey(colour.white(ndim), math.inf, 0.0, True)
    dark, size = _quantiles(means, [0.01]).item(), count.sum() * SIDE[ndim] ** ndim
    if measured := _measured(tallies, ndim):
        fit = _fit(measured, ndim)
        if not sure and _is_crowded(fit, finest, size):
            return _under_crowd(fit, measured, dark)
        if sure or _is_noise(fit, measured):
            return Survey(fit.colour, math.sqrt(fit.variance), dark, False)
    return Survey(colour.white(ndim), math.inf, dark, False)
