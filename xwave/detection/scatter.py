"""How much a source's flux and centre would vary, as the sky round it shows.

A fit's weights are laid on a ring of other places, with the known sources taken away. Unlike the
noise model, that sees the confusion and the texture just there.
"""

import math

import numpy as np

from xwave.detection.gaussians import LOG_X, LOG_Y, LOG_Z, RHO, Scene
from xwave.kernels.jit import jit

_PLACES, _LEAST_PLACES = 24, 8
_STAMP, _APART = 5.2, 9.5  # σ: the radius of the weights, and of the ring
_TRUST = 0.75  # the weight of so few places, against the noise model's


@jit
def _weights(shape: np.ndarray, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets (z, y, x), and their unit weights for the flux, y and x. None feels a sloping sky."""
    deep, high, wide = math.exp(shape[LOG_Z]), math.exp(shape[LOG_Y]), math.exp(shape[LOG_X])
    nz, ny, nx = int(_STAMP * deep) * (ndim == 3), int(_STAMP * high), int(_STAMP * wide)
    room, rho = (2 * nz + 1) * (2 * ny + 1) * (2 * nx + 1), shape[RHO]
    offsets, weights, sky = np.empty((room, 3), np.int64), np.empty((room, 3)), np.empty((room, 3))
    count = 0
    for z in range(-nz, nz + 1):
        for y in range(-ny, ny + 1):
            for x in range(-nx, nx + 1):
                u, v = y / high, x / wide
                q = (u * u - 2 * rho * u * v + v * v) / (1 - rho * rho) + (z / deep) ** 2
                if q < _STAMP**2:
                    bell = math.exp(-q / 2)
                    offsets[count, 0], offsets[count, 1], offsets[count, 2] = z, y, x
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
def _sums(scene: Scene, which: np.ndarray, shapes: np.ndarray, reach: int) -> np.ndarray:
    """By source and place, the three weighted sums and the rms; NaN at gaps, edges or `reach`."""
    out, image = np.full((len(which), _PLACES, 4), np.nan), scene.image
    for r in range(len(which)):
        at, rho = scene.at[which[r]], shapes[r, RHO]
        high, wide = math.exp(shapes[r, LOG_Y]), math.exp(shapes[r, LOG_X])
        if (
            max((_STAMP + _APART) * max(high, wide) + 1, _STAMP * math.exp(shapes[r, LOG_Z]))
            > reach
        ):
            continue
        offsets, weights = _weights(shapes[r], scene.ndim)
        for p in range(_PLACES):  # along the source's own outline, where its wings are alike
            u, v = math.sin(2 * math.pi * p / _PLACES), math.cos(2 * math.pi * p / _PLACES)
            y0 = at[1] + round(_APART * high * u)
            x0 = at[2] + round(_APART * wide * (rho * u + math.sqrt(1 - rho * rho) * v))
            flux, down, across = 0.0, 0.0, 0.0
            for i in range(len(offsets)):
                z, y, x = at[0] + offsets[i, 0], y0 + offsets[i, 1], x0 + offsets[i, 2]
                if not (
                    0 <= z < len(image) and 0 <= y < image.shape[1] and 0 <= x < image.shape[2]
                ):
                    break
                left = image[z, y, x] - scene.sky[which[r]] - scene.model[z, y, x]
                flux += weights[i, 0] * left
                down, across = down + weights[i, 1] * left, across + weights[i, 2] * left
            else:
                out[r, p, 0], out[r, p, 1], out[r, p, 2] = flux, down, across
                out[r, p, 3] = scene.rms[at[0], y0, x0]
    return out


def _medians(values: np.ndarray) -> np.ndarray:
    """Of each row, without its NaN; np.nanmedian is slow on short rows."""
    ranked, count = np.sort(values, axis=1), np.isfinite(values).sum(axis=1, keepdims=True)
    middle = np.take_along_axis(ranked, np.c_[count - 1, count] // 2, 1).mean(axis=1)
    return np.where(count[:, 0] >= _LEAST_PLACES, middle, np.nan)


def factors(
    scene: Scene, which: np.ndarray, shapes: np.ndarray, peaks: np.ndarray, reach: int
) -> np.ndarray:
    """The factors on the fits' errors: a row for the fluxes, and one for the centres."""
    flux, down, across, rms = np.moveaxis(_sums(scene, which, shapes, reach), -1, 0)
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
