"""How much a source's flux and centre would vary, as the sky round it shows.

A fit's weights are laid on a ring of other places, with the known sources taken away. Unlike the
noise model, that sees the confusion and the texture just there.
"""

import math
from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.gaussians import LOG_X, LOG_Y, LOG_Z, RHO, peaks_of
from xwave.detection.records import Fitted, NoiseFactors, Scene, Seeds, only
from xwave.kernels.filter_noise import MEDIAN_TO_SIGMA
from xwave.kernels.jit import allocating, jit, leaf

_CIRCLE = np.exp(2j * np.pi * np.arange(settings.SCATTER_PLACES) / settings.SCATTER_PLACES)


class ErrorFactors(NamedTuple):
    """On the errors that each source's fit gives."""

    flux: np.ndarray
    centre: np.ndarray


class _Sums(NamedTuple):
    """By source and place: under the weights for the flux, y and x; and the rms there."""

    flux: np.ndarray
    down: np.ndarray
    across: np.ndarray
    rms: np.ndarray


@leaf
def _box(shape: np.ndarray, ndim: int) -> tuple[int, int, int]:
    deep, high, wide = math.exp(shape[LOG_Z]), math.exp(shape[LOG_Y]), math.exp(shape[LOG_X])
    return (
        int(settings.SCATTER_STAMP * deep) * (ndim == 3),
        int(settings.SCATTER_STAMP * high),
        int(settings.SCATTER_STAMP * wide),
    )


@allocating
def _weights(
    shape: np.ndarray, ndim: int, height: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Flat offsets, and their unit weights for the flux, y and x. None feels a sloping sky."""
    deep, high, wide = math.exp(shape[LOG_Z]), math.exp(shape[LOG_Y]), math.exp(shape[LOG_X])
    nz, ny, nx = _box(shape, ndim)
    room, rho = (2 * nz + 1) * (2 * ny + 1) * (2 * nx + 1), shape[RHO]
    offsets, weights, sky = np.empty(room, np.int64), np.empty((room, 3)), np.empty((room, 3))
    count = 0
    for z in range(-nz, nz + 1):
        for y in range(-ny, ny + 1):
            for x in range(-nx, nx + 1):
                u, v = y / high, x / wide
                q = (u * u - 2 * rho * u * v + v * v) / (1 - rho * rho) + (z / deep) ** 2
                if q < settings.SCATTER_STAMP**2:
                    bell = math.exp(-q / 2)
                    offsets[count] = (z * height + y) * width + x
                    sky[count, 0], sky[count, 1], sky[count, 2] = 1, u, v
                    # With the widths free, the flux hangs on the flanks and not on the peak.
                    weights[count, 0] = q * bell
                    weights[count, 1], weights[count, 2] = u * bell, v * bell
                    count += 1
    for k in range(3):
        both, skies, own = 0.0, 0.0, 0.0
        for i in range(count):
            both, skies = both + weights[i, k] * sky[i, k], skies + sky[i, k] ** 2
            own += weights[i, k] ** 2
        for i in range(count):
            weights[i, k] -= both / skies * sky[i, k]
            weights[i, k] /= math.sqrt(own - both * both / skies)
    return offsets[:count], weights[:count]


@jit
def _sum(
    scene: Scene, which: np.ndarray, shapes: np.ndarray, bars: np.ndarray, reach: int, out: _Sums
) -> None:
    """Places are skipped at gaps and edges, and beyond `reach`.

    So too where the known sources exceed a source's bar: their first guesses leave too much.
    """
    depth, height, width = scene.image.shape
    image, model = scene.image.reshape(-1), scene.model.reshape(-1)
    for r in range(len(which)):
        (z, y, x), rho, sky = scene.at[which[r]], shapes[r, RHO], scene.sky[which[r]]
        high, wide = math.exp(shapes[r, LOG_Y]), math.exp(shapes[r, LOG_X])
        nz, ny, nx = _box(shapes[r], scene.ndim)
        farthest = max(
            nz, ny + settings.SCATTER_RING * high + 1, nx + settings.SCATTER_RING * wide + 1
        )
        if farthest > reach or not nz <= z < depth - nz:
            continue
        offsets, weights = _weights(shapes[r], scene.ndim, height, width)
        for p in range(len(_CIRCLE)):  # along the source's own outline, where its wings are alike
            u, v = _CIRCLE[p].imag, _CIRCLE[p].real
            row = y + round(settings.SCATTER_RING * high * u)
            column = x + round(
                settings.SCATTER_RING * wide * (rho * u + math.sqrt(1 - rho * rho) * v)
            )
            if not (ny <= row < height - ny and nx <= column < width - nx):
                continue
            middle, flux, down, across = (z * height + row) * width + column, 0.0, 0.0, 0.0
            known = 0.0
            for i in range(len(offsets)):
                place = np.uint64(middle + offsets[i])
                left = image[place] - sky - model[place]
                flux, known = flux + weights[i, 0] * left, max(known, model[place])
                down, across = down + weights[i, 1] * left, across + weights[i, 2] * left
            if known < bars[r]:
                out.flux[r, p], out.down[r, p], out.across[r, p] = flux, down, across
                out.rms[r, p] = scene.rms[z, row, column]


def _medians(values: np.ndarray) -> np.ndarray:
    """Of each row, without its NaN; np.nanmedian is slow on short rows."""
    ranked, count = np.sort(values, axis=1), np.isfinite(values).sum(axis=1, keepdims=True)
    middle = np.take_along_axis(ranked, np.c_[count - 1, count] // 2, 1).mean(axis=1)
    return np.where(count[:, 0] >= settings.FEWEST_SCATTER_PLACES, middle, np.nan)


def _measured(scene: Scene, rows: Fitted, reach: int) -> np.ndarray:
    which, alone, peaks = rows.seed, rows.group[:, 1] < 0, peaks_of(rows.fit.shape, scene.ndim)
    # A source without neighbours is compared with places that have none.
    bars = np.where(alone, np.maximum(settings.SCATTER_LOUD * scene.noise[which], peaks), np.inf)
    sums = _Sums(*np.full((4, len(which), len(_CIRCLE)), np.nan))
    _sum(scene, which, rows.fit.shape, bars, reach, sums)
    factor, around = scene.noise_factor[which], _medians(sums.rms)
    # The source's own photons are in its errors, but not in the sky round it.
    own = np.maximum(scene.rms[tuple(scene.at[which].T)] ** 2.0 - around**2, 0) * factor**2
    sky = (around * factor) ** 2
    expected = sky + (own + scene.step[which] * peaks) / 3
    # Beside a bright star, the median is that of the places as far from it as the source is.
    both = sums.flux, np.c_[sums.down, sums.across]
    seen = np.array([MEDIAN_TO_SIGMA * _medians(np.abs(each)) for each in both])
    with np.errstate(invalid="ignore", divide="ignore"):
        found = np.sqrt(1 + np.c_[[*settings.SCATTER_TRUST]] * (seen**2 - sky) / expected)
    return np.where(np.isfinite(found), found, 1)


def error_factors(
    scene: Scene, rows: Fitted, seeds: Seeds, noise: NoiseFactors, reach: int
) -> ErrorFactors:
    """`seeds` and `noise` are the rows' own. In plainly white noise, the fit's errors are exact."""
    own = noise.photometric[np.arange(len(rows.at)), seeds.filter]
    uncertain = (own > settings.CORRELATED) | rows.in_halo
    uncertain |= seeds.local_level > seeds.level
    factors = np.ones((2, len(rows.at)))
    factors[:, uncertain] = _measured(scene, only(rows, uncertain), reach)
    return ErrorFactors(*factors)
