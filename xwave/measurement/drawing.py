"""A catalogue's sources, drawn on one block."""

import math

import numpy as np

from xwave.detection import settings as detection
from xwave.detection.gaussians import FLUX, LOGS, PARAMETERS, X, Y, Z
from xwave.detection.rendering import draw
from xwave.detection.stars import StarGrid, Stars, spline_between, star_at
from xwave.kernels.jit import jit
from xwave.kernels.window import Window, as_float
from xwave.measurement import settings

EVERY_ELEMENT = -1


def packed(elements: np.ndarray, at: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """One array, so that a cluster gets the catalogue once and not with each task."""
    return np.c_[elements, at, shapes]


def _unpacked(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    elements, at, shapes = np.split(table.reshape(-1, 4 + PARAMETERS), [1, 4], axis=1)
    return elements.ravel(), at.astype(np.int64), shapes


@jit
def _draw_stars(
    out: np.ndarray, at: np.ndarray, shapes: np.ndarray, stars: Stars, splines: np.ndarray
) -> None:
    deep, high, wide = splines.shape[1] // 2, splines.shape[2] // 2, splines.shape[3] // 2
    for s in range(len(at)):
        spline = spline_between(splines, stars.nodes[s], stars.weights[s])
        z0, y0, x0, shape = at[s, 0], at[s, 1], at[s, 2], shapes[s]
        for z in range(max(z0 - deep, 0), min(z0 + deep + 1, out.shape[0])):
            for y in range(max(y0 - high, 0), min(y0 + high + 1, out.shape[1])):
                for x in range(max(x0 - wide, 0), min(x0 + wide + 1, out.shape[2])):
                    dz, dy, dx = z - z0 - shape[Z], y - y0 - shape[Y], x - x0 - shape[X]
                    out[z, y, x] += shape[FLUX] * star_at(spline, dz, dy, dx)[0]


def of_block(
    psf: StarGrid | None, window: Window, block: np.ndarray, numbers: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """`numbers` has the block's batch elements. Its gaps stay."""
    block, ndim, (elements, at, shapes) = as_float(block), len(window), _unpacked(table)
    size = np.array((1, *block.shape[-ndim:])[-3:])
    origin = [0, *(span.start for span in window)][-3:]
    at = at - origin
    reach = math.sqrt(detection.TAIL) * np.exp(shapes[:, LOGS[-ndim:]].max(axis=1)) + 1
    reach = np.minimum(reach, settings.WIDEST_DRAWN[ndim])
    reach = np.full(len(at), max(psf.splines.shape[1:])) if psf else reach
    near = ((at > -reach[:, None] - 1) & (at < size + reach[:, None])).all(axis=1)
    out = np.zeros((*block.shape[:-ndim], *size), block.dtype)
    for element in np.ndindex(block.shape[:-ndim]):
        number = numbers[element].item()
        rows = near & np.isin(elements, [EVERY_ELEMENT, number])
        if psf:
            stars = psf.at(number, at[rows] + origin)
            _draw_stars(out[element], at[rows], shapes[rows], stars, psf.splines)
        elif rows.any():
            draw(out[element], at[rows], shapes[rows], ndim, math.ceil(reach[rows].max()))
    return np.where(np.isfinite(block), out.reshape(block.shape), np.nan)
