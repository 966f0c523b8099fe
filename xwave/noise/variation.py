"""The second pass: the noise's level, and how it varies with place and with brightness.

Patches are whitened for the noise's colour. Their high coefficients then measure the variance, and
their low ones say how far a source may have spoilt that.
"""

import math
from collections import deque
from functools import reduce
from typing import NamedTuple

import numpy as np

from xwave.kernels import atrous, photons
from xwave.kernels.window import Window, cut, whole
from xwave.noise import colour, constants, patches
from xwave.noise.patches import SIDE, Tally

# By rank: B3 steps on the grid of patches, for finding the sources and for the map itself.
_STEPS = {1: (3, 4), 2: (2, 3), 3: (1, 1)}
_BACKGROUND_STEPS = {1: 4, 2: 3, 3: 2}
_MAX_LEVEL = 2
_SHARES = (0.9, 0.7, 0.5, 0.35, 0.25, 0.15, 0.08, 0.04, 0.02, 0.01, 0.005)
_GROUPS_AN_E_FOLD = 6  # of brightness


def _margin(ndim: int, background: bool = False) -> int:
    """In patches."""
    first, last = (atrous.reach(atrous.B3, steps) for steps in _STEPS[ndim])
    wide = 3 * atrous.reach(atrous.B3, _BACKGROUND_STEPS[ndim])
    return 2 * first + (wide if background else last) + 3


def depth(ndim: int, background: bool = False) -> int:
    return (_margin(ndim, background) + 1 + 2**_MAX_LEVEL) * SIDE[ndim]


class Model(NamedTuple):
    """What is found of one batch element."""

    sigma: float  # the typical rms of a pixel
    least: float = 0.0  # the rms of the quietest parts
    uneven: float = 0.0  # 1 if it needs a map
    gain: float = math.nan  # variance = gain · (signal − offset)
    offset: float = math.nan
    counts: float = 0.0  # 1 if it is raw counts


def _level(noise_colour: np.ndarray) -> int:
    """Samples are binned until their high coefficients hold a fair share of the noise."""
    return int(np.searchsorted([0.7, 1.6], noise_colour[1:].max())) if noise_colour[0] < 1 else 0


def _whitening(noise_colour: np.ndarray) -> np.ndarray:
    """From a patch's samples to coefficients of variance 1, but for its mean."""
    ndim, factor = len(noise_colour) - 1, 2 ** _level(noise_colour)
    rows, side = patches.basis(ndim)[1:], SIDE[ndim]
    if noise_colour[0] == 1:
        return rows
    lags = np.subtract.outer(*[np.arange(side * factor)] * 2)
    along = colour.autocorrelation(noise_colour[1:], lags)
    binned = along.reshape(ndim, side, factor, side, factor).mean(axis=(2, 4))
    share = noise_colour[0]
    covariance = share * np.eye(side**ndim) / factor**ndim + (1 - share) * reduce(np.kron, binned)
    return np.linalg.solve(np.linalg.cholesky(rows @ covariance @ rows.T), rows)


def _high(ndim: int) -> np.ndarray:
    total = patches.degrees(ndim).sum(1)[1:]
    return total > 0.6 * total.max()


def _smoothed(values: np.ndarray, steps: int) -> np.ndarray:
    window = whole(values.shape, ["reflect"] * values.ndim)
    return deque(atrous.smoothings(values, window, atrous.B3, range(steps)), maxlen=1)[0]


def _mean(values: np.ndarray, weights: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """A weighted local mean, which is NaN far from all weight; and the local mean weight."""
    weight = _smoothed(weights, steps)
    with np.errstate(invalid="ignore", divide="ignore"):
        return _smoothed(np.where(weights > 0, weights * values, 0), steps) / weight, weight


class _Field:
    """The patches of the core and of a margin round it."""

    def __init__(
        self, image: np.ndarray, window: Window, noise_colour: np.ndarray, margin: int
    ) -> None:
        self.ndim, self.level = len(window), _level(noise_colour)
        self.window, self.stride = window, SIDE[self.ndim]
        self.grid = patches.grid_of(window, self.level, self.stride, margin)
        if not all(self.grid):
            return
        matrix, high = _whitening(noise_colour), _high(self.ndim)
        coefficients, self.means, _ = patches.patches(
            image, window, self.grid, self.level, self.stride, matrix
        )
        self.high = patches.energy(coefficients[high])
        self.low = patches.energy(coefficients[self.ndim :][~high[self.ndim :]])  # without slopes
        self.loudness = patches.energy(coefficients[~high])
        self.valid = np.isfinite(self.high + self.loudness) & (self.high > 1e-300)

    def core(self, every: int = 1) -> tuple[slice, ...]:
        """The patches that start in the core, and whose numbers are multiples of `every`."""
        own = patches.grid_of(self.window, self.level, self.stride)
        return tuple(
            slice(
                -(-mine.start // every) * every - all_.start, max(mine.stop - all_.start, 0), every
            )
            for mine, all_ in zip(own, self.grid)
        )

    def quietness(self) -> np.ndarray:
        """A weight for each patch: about 0.85 in pure noise, and 0 on a source."""
        steps, weights = _STEPS[self.ndim][0], self.valid.astype(float)
        with np.errstate(all="ignore"):
            variance = 1.2 * np.exp(_mean(np.log(self.high), weights, steps)[0])
            for last in (False, True):
                loud = (self.low / (2 * variance)) ** 3 + (self.high / (8 * variance)) ** 4
                weights = np.where(self.valid, np.nan_to_num(1 / (1 + loud)), 0)
                variance = variance if last else _mean(self.high, weights, steps)[0]
        return weights

    def variance(self) -> tuple[np.ndarray, np.ndarray]:
        """The local variance; and from 0 to 1, how far it is that of noise alone."""
        steps = _STEPS[self.ndim][1]
        quiet, limits = self.quietness(), constants.FITTED
        (variance, weight), (low, _) = (_mean(each, quiet, steps) for each in (self.high, self.low))
        cover = np.maximum(_smoothed(self.valid.astype(float), steps), 0.1)
        # Sources leave few patches quiet, and texture leaves even those louder in `low`.
        with np.errstate(invalid="ignore", divide="ignore"):
            flat = (limits.textured - low / variance) / 0.25
            # Beside correlated noise it is the other way round: sources are the sharper.
            flat = np.minimum(flat, (low / variance - limits.sharp) / 0.1)
        return variance, np.clip(
            np.nan_to_num(np.minimum((weight / cover - 0.3) / 0.2, flat)), 0, 1
        )

    def on_pixels(self, values: np.ndarray) -> np.ndarray:
        """From the patches' centres to the core's samples, linearly."""
        centre = ((self.stride << self.level) - 1) / 2
        for axis, (span, own) in enumerate(zip(self.window, self.grid)):
            at = np.clip((np.arange(span.start, span.stop) - centre) / self.stride, own[0], own[-1])
            low = np.floor(at).astype(int)
            share = (at - low).astype(values.dtype).reshape(-1, *[1] * (self.ndim - 1 - axis))
            before, after = (
                values.take(np.minimum(i, own[-1]) - own[0], axis) for i in (low, low + 1)
            )
            values = before + share * (after - before)
        return values


def _brightness(means: np.ndarray, dark: float, unit: float) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.nan_to_num(np.arcsinh((means - dark) / unit), posinf=0, neginf=0)
    return np.rint(_GROUPS_AN_E_FOLD * steps).astype(np.int64)


def summarise(
    image: np.ndarray, window: Window, noise_colour: np.ndarray, dark: float, unit: float
) -> list[Tally]:
    """Of one batch element: all its patches; the same by brightness; and samples of its map."""
    field, nothing = _Field(image, window, noise_colour, _margin(len(window))), np.empty(0)
    if not all(field.grid) or not unit > 0:
        return [Tally.of(0, nothing, [nothing])] * 3
    core, sparse = field.core(), field.core(2)
    variance, trust = (each[sparse] for each in field.variance())
    trusted = np.where(field.valid[sparse] & (trust == 1), variance, 0)
    return [
        Tally.of(0, field.loudness[core], [field.high[core]]),
        Tally.of(_brightness(field.means[core], dark, unit), field.low[core], [field.high[core]]),
        Tally.of(0, trusted, [trusted]),
    ]


def _between(counts: np.ndarray, sums: np.ndarray, low: float, high: float) -> float:
    share = patches.between(counts, low, high)
    return float(share @ sums[:, 0] / (share @ counts))


def _quantile(values: np.ndarray, counts: np.ndarray, share: float) -> float:
    middles = (np.cumsum(counts) - counts / 2) / counts.sum()
    return float(np.exp(np.interp(share, middles, np.log(values))))


def _quiet_variance(tally: Tally, freedom: float) -> tuple[float, float]:
    """From as many of the quietest patches as agree with every smaller share; and its error."""
    _, counts, sums = tally.group(0)
    best, ceiling = (math.inf, math.inf), math.inf
    for share in reversed(_SHARES):
        if (samples := share * counts.sum() * freedom) >= 150:
            variance, error = _between(counts, sums, 0, share), math.sqrt(2 / samples)
            if variance > ceiling:
                break
            best, ceiling = (variance, error), min(ceiling, variance * (1.01 + 2 * error))
    return best


class _Groups(NamedTuple):
    """The levels of brightness whose patches show little but noise."""

    signal: np.ndarray
    variance: np.ndarray
    error: np.ndarray  # relative
    mixing: np.ndarray  # the variance of the louder half, over that of the quieter
    patches: np.ndarray


def _clean_groups(tally: Tally, dark: float, unit: float, freedom: float) -> _Groups | None:
    rows, limits = [], constants.FITTED
    for number in np.unique(tally.keys >> 16).tolist():
        values, counts, sums = tally.group(number)
        if (samples := counts.sum() * freedom / 2) >= 40:
            variance = _between(counts, sums, 0, 0.5)
            if (
                0
                < limits.sharp * variance
                < _quantile(values, counts, 0.5)
                < limits.clean * variance
            ):
                signal = dark + unit * math.sinh(number / _GROUPS_AN_E_FOLD)
                mixing = _between(counts, sums, 0.5, 0.8) / variance
                rows.append(
                    (signal, variance, math.sqrt(2 / samples + 0.05**2), mixing, counts.sum())
                )
    return _Groups(*np.transpose(rows)) if rows else None


def _photon_line(groups: _Groups) -> tuple[float, float] | None:
    """The gain and the offset, if the variance is a rising straight line in the signal."""
    limits, origin, scale = constants.FITTED, groups.signal.min(), np.ptp(groups.signal)
    if len(groups.signal) < 4:
        return None
    design = np.stack([np.ones_like(groups.signal), (groups.signal - origin) / scale], axis=1)
    variance = groups.variance / groups.variance.min()
    fitted, weights = variance, np.ones_like(variance)
    for _ in range(6):
        rows = weights / (groups.error * fitted)
        inverse = np.linalg.pinv(design * rows[:, None])
        base, slope = inverse @ (variance * rows)
        fitted = np.maximum(base + slope * design[:, 1], 0.3)
        misses = (variance / fitted - 1) / groups.error
        weights = 1 / np.sqrt(1 + (misses / 2) ** 2)
    rises = slope > 5 * np.linalg.norm(inverse[1]) and fitted.max() > limits.growth * fitted.min()
    mixed = np.average(np.log(groups.mixing), weights=groups.patches) > math.log(limits.mixed)
    if not rises or mixed or np.median(np.abs(misses)) > 1.5:
        return None
    return slope * groups.variance.min() / scale, origin - base / slope * scale


def finish(
    tallies: list[Tally],
    noise_colour: np.ndarray,
    dark: float,
    unit: float,
    first: float,
    gain: float | None,
) -> Model:
    """`first` is the first pass's σ: by clipping, or with the colour. `gain` is the user's."""
    ndim, white = len(noise_colour) - 1, noise_colour[0] == 1
    overlap = 2.0 ** (ndim * _level(noise_colour))
    freedom = _high(ndim).sum() / max(overlap / 2, 1)
    variance, error = _quiet_variance(tallies[0], freedom)
    if not 0 < variance < math.inf:
        return Model(first, first)
    least = math.sqrt(variance)
    # The first pass used more samples, and so is the more exact, unless sources have raised it.
    agrees = first / least - 1 < (0.005 + 1.2 * error if white else 0.1)
    sigma = first if agrees and (first > 0.95 * least or not white) else least
    values, counts, _ = tallies[2].group(0)
    uneven, typical = False, sigma
    if counts.sum() >= 16:
        low, middle, high = (math.sqrt(_quantile(values, counts, q)) for q in (0.1, 0.5, 0.98))
        uneven = max(high / low, middle / least) > constants.FITTED.uneven * overlap**0.15
        typical = middle
    groups = _clean_groups(tallies[1], dark, unit, freedom)
    if gain and groups:
        common = groups.patches.argmax()
        return Model(
            typical, least, 0, gain, groups.signal[common] - groups.variance[common] / gain
        )
    if groups and (line := _photon_line(groups)):
        return Model(typical, least, 0, *line)
    return Model(typical, least, 1) if uneven else Model(sigma, sigma)


def _photon_rms(image: np.ndarray, window: Window, model: Model) -> np.ndarray:
    """The signal is the image smoothed: twice, where once more changes no more than noise would."""
    _, once, twice = atrous.smoothings(image, window, atrous.B3, range(2))
    fine, coarse = ((each - model.offset) * (model.gain / model.least**2) for each in (once, twice))
    with np.errstate(invalid="ignore", over="ignore"):
        chance = 0.4 * model.gain / model.least * np.sqrt(np.maximum(coarse, 1))
        variance = coarse + np.sign(fine - coarse) * np.maximum(np.abs(fine - coarse) - chance, 0)
    return model.least * np.sqrt(np.fmax(variance, 0.5))


def rms(image: np.ndarray, window: Window, noise_colour: np.ndarray, model: Model) -> np.ndarray:
    """The map on the core. Where sources hide the noise, it is taken to be low."""
    if model.counts:
        step = np.ones((), image.dtype)
        return photons.background_rms(np.where(np.isfinite(image), image, np.nan), step, window)
    if not math.isnan(model.gain):
        return _photon_rms(image, window, model)
    if not model.uneven:
        return np.full([span.stop - span.start for span in window], model.sigma, image.dtype)
    field = _Field(image, window, noise_colour, _margin(len(window)))
    variance, trust = field.variance()
    fallback = model.least * model.sigma
    variance = np.where(variance > 0, variance, fallback)
    blended = variance**trust * np.minimum(variance, fallback) ** (1 - trust)
    return field.on_pixels(np.sqrt(blended).astype(image.dtype))


def samples(
    image: np.ndarray, window: Window, noise_colour: np.ndarray, model: Model
) -> np.ndarray:
    """The same; but for counts, their samples."""
    if model.counts:
        return photons.root(cut(image, window))
    return rms(image, window, noise_colour, model)


def background(
    image: np.ndarray, window: Window, noise_colour: np.ndarray, model: Model
) -> np.ndarray:
    """The local mean of the quiet patches, clipped twice from above."""
    if model.counts:
        return rms(image, window, noise_colour, model) ** 2
    ndim = len(window)
    field, steps = _Field(image, window, noise_colour, _margin(ndim, True)), _BACKGROUND_STEPS[ndim]
    if not all(field.grid):  # an image smaller than a patch
        return atrous.planes(image, window, atrous.B3, 3)[1]
    present = np.isfinite(field.means)
    quiet = np.where(field.valid, field.quietness() + 1e-6, present)
    sky, _ = _mean(field.means, quiet, steps)
    with np.errstate(all="ignore"):
        for _ in range(2):
            above = np.maximum(field.means - sky, 0) / (model.sigma or math.inf)
            sky, _ = _mean(field.means, np.nan_to_num(quiet / (1 + above**4)), steps)
    return field.on_pixels(sky).astype(image.dtype)
