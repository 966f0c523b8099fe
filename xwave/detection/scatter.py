"""How much a source's flux and centre would vary, as the sky round it shows.

A fit's weights are laid on a ring of other places, with the known sources taken away. Unlike the
noise model, that sees the confusion and the texture just there.
"""

import math

import numpy as np

from xwave.detection.gaussians import Scene
from xwave.detection.rows import Rows
from xwave.detection.shapes import LOG_X, LOG_Y, LOG_Z, RHO
from xwave.kernels.jit import jit, leaf

_PLACES, _LEAST_PLACES = 24, 6
_CIRCLE = np.exp(2j * np.pi * np.arange(_PLACES) / _PLACES)
_STAMP, _APART = 5.2, 9.5  # σ: the radius of the weights, and of the ring
_LOUD = 10  # σ
_TRUST = np.array([[0.75], [0.9]])  # of so few places over the noise model: for flux, and centre


@leaf
def _box(shape: np.ndarray, ndim: int) -> tuple[int, int, int]:
    deep, high, wide = math.exp(shape[LOG_Z]), math.exp(shape[LOG_Y]), math.exp(shape[LOG_X])
    return int(_STAMP * deep) * (ndim == 3), int(_STAMP * high), int(_STAMP * wide)


@jit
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
                if q < _STAMP**2:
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
def _sums(
    scene: Scene, which: np.ndarray, shapes: np.ndarray, bars: np.ndarray, reach: int
) -> np.ndarray:
    """By source and place, the three weighted sums and the rms; NaN at gaps, edges or `reach`.

    So too where the known sources exceed its bar: their first guesses leave too much.
    """
    out, (depth, height, width) = np.full((len(which), _PLACES, 4), np.nan), scene.image.shape
    image, model = scene.image.reshape(-1), scene.model.reshape(-1)
    for r in range(len(which)):
        (z, y, x), rho, sky = scene.at[which[r]], shapes[r, RHO], scene.sky[which[r]]
        high, wide = math.exp(shapes[r, LOG_Y]), math.exp(shapes[r, LOG_X])
        nz, ny, nx = _box(shapes[r], scene.ndim)
        if (
            max(nz, ny + _APART * high + 1, nx + _APART * wide + 1) > reach
            or not nz <= z < depth - nz
        ):
            continue
        offsets, weights = _weights(shapes[r], scene.ndim, height, width)
        for p in range(_PLACES):  # along the source's own outline, where its wings are alike
            u, v = _CIRCLE[p].imag, _CIRCLE[p].real
            row = y + round(_APART * high * u)
            column = x + round(_APART * wide * (rho * u + math.sqrt(1 - rho * rho) * v))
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
                out[r, p, 0], out[r, p, 1], out[r, p, 2] = flux, down, across
                out[r, p, 3] = scene.rms[z, row, column]
    return out


def _medians(values: np.ndarray) -> np.ndarray:
    """Of each row, without its NaN; np.nanmedian is slow on short rows."""
    ranked, count = np.sort(values, axis=1), np.isfinite(values).sum(axis=1, keepdims=True)
    middle = np.take_along_axis(ranked, np.c_[count - 1, count] // 2, 1).mean(axis=1)
    return np.where(count[:, 0] >= _LEAST_PLACES, middle, np.nan)


def factors(scene: Scene, rows: Rows, peaks: np.ndarray, reach: int) -> np.ndarray:
    """The factors on the fits' errors: a row for the fluxes, and one for the centres."""
    which, shapes, alone = rows.which, rows.fits, rows.groups[:, 1] < 0
    # A source without neighbours is compared with places that have none.
    bars = np.where(alone, np.maximum(_LOUD * scene.noise[which], peaks), np.inf)
    flux, down, across, rms = np.moveaxis(_sums(scene, which, shapes, bars, reach), -1, 0)
    colour, around = scene.colour[which], _medians(rms)
    # The source's own photons are in its errors, but not in the sky round it.
    own = np.maximum(scene.rms[tuple(scene.at[which].T)] ** 2.0 - around**2, 0) * colour**2
    sky = (around * colour) ** 2
    expected = sky + (own + scene.step[which] * peaks) / 3
    # Beside a bright star, the median is that of the places as far from it as the source is.
    seen = [1.48 * _medians(np.abs(each)) for each in (flux, np.c_[down, across])]
    with np.errstate(invalid="ignore", divide="ignore"):
        found = np.sqrt(1 + _TRUST * (np.square(seen) - sky) / expected)
    return np.where(np.isfinite(found), found, 1)
