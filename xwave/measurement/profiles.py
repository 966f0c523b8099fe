"""A catalogue's rows as profiles of unit flux: a given PSF, or each row's core and wings."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from xwave.detection.gaussians import (
    CENTRE,
    FLUX,
    LOG_X,
    LOG_Y,
    LOG_Z,
    LOGS,
    PARAMETERS,
    RHO,
    size_of,
)
from xwave.detection.stars import StarGrid
from xwave.measurement import columns, places, settings


class Profiles(NamedTuple):
    """By row. The Gaussians are centred relative to `at`, and their fluxes add up to 1."""

    at: np.ndarray  # (z, y, x)
    core: np.ndarray  # NaN if it has no shape, or no place
    wings: np.ndarray

    @property
    def has_shape(self) -> np.ndarray:
        return np.isfinite(self.core).all(axis=1)


def has_shapes(table: pd.DataFrame) -> bool:
    return {"a", "b", "theta"} <= set(table.columns)


def _to_this_grid(table: pd.DataFrame, centres: np.ndarray) -> np.ndarray:
    """The matrix that takes (y, x) from the pixels that the shapes are in to the image's."""
    own = [places.own_pixels(table, axis) for axis in "yx"]
    if own[0] is None or own[1] is None:
        return np.eye(2)
    theirs, ours = np.transpose([own[0], own[1]]), centres[:, 1:]
    known = np.isfinite(theirs + ours).all(axis=1)
    if known.sum() < 3:
        return np.eye(2)
    theirs, ours = (each[known] - each[known].mean(axis=0) for each in (theirs, ours))
    if np.linalg.matrix_rank(theirs, 1) < 2:
        return np.eye(2)
    matrix = np.linalg.lstsq(theirs, ours)[0].T
    return np.eye(2) if np.abs(matrix - np.eye(2)).max() < settings.SAME_GRID else matrix


def _cores(table: pd.DataFrame, matrix: np.ndarray, ndim: int) -> np.ndarray:
    a, b, theta = (columns.numbers(table[name]) for name in ("a", "b", "theta"))
    cos, sin = np.cos(np.radians(theta)), np.sin(np.radians(theta))
    axes = matrix @ np.array([[a * sin, b * cos], [a * cos, -b * sin]]).transpose(2, 0, 1)
    (yy, xy), (_, xx) = (axes @ axes.swapaxes(1, 2)).transpose(1, 2, 0)
    shapes = np.zeros((len(table), PARAMETERS))
    shapes[:, LOG_Y], shapes[:, LOG_X] = np.log(yy) / 2, np.log(xx) / 2
    shapes[:, RHO] = np.where((a > 0) & (b > 0), xy / np.sqrt(yy * xx), np.nan)
    if ndim == 3:
        if (depth := columns.optional(table, "z_width")) is None:
            raise ValueError("in a cube, the catalogue's shapes need z_width too; or give psf=")
        shapes[:, LOG_Z] = np.log(depth)
    return shapes


def _wing_widths(share: np.ndarray, half_light: np.ndarray, ndim: int) -> np.ndarray:
    """Over the core's, such that half of all the light lies within `half_light` widths."""
    left = (0.5 - share * special.gammainc(ndim / 2, half_light**2 / 2)) / (1 - share)
    widths = half_light / np.sqrt(2 * special.gammaincinv(ndim / 2, np.clip(left, 0, 1)))
    return np.clip(np.nan_to_num(widths), *settings.WING_WIDTHS)


@np.errstate(divide="ignore", invalid="ignore")
def profiles(table: pd.DataFrame, centres: np.ndarray, ndim: int, psf: StarGrid | None) -> Profiles:
    """With a `psf`, the cores are its Gaussian, and stand only for its size."""
    share, widths = np.ones((2, len(table)))
    if psf:
        core = psf.widest(centres)
    elif not has_shapes(table):
        core = np.full((len(table), PARAMETERS), np.nan)
    else:
        core = _cores(table, matrix := _to_this_grid(table, centres), ndim)
        stated, radius = (columns.optional(table, n) for n in ("core_share", "half_light_radius"))
        if stated is not None and radius is not None:
            share = np.clip(np.nan_to_num(stated, nan=1), 0, 1)
            radius = radius * abs(np.linalg.det(matrix)) ** (1 / ndim)
            widths = _wing_widths(share, radius / size_of(core, ndim), ndim)
    at = np.rint(np.nan_to_num(centres, posinf=0, neginf=0).clip(-(2**40), 2**40)).astype(np.int64)
    core[:, CENTRE] = centres - at
    wings = core.copy()
    core[:, FLUX], wings[:, FLUX] = share, 1 - share
    wings[:, LOGS[-ndim:]] += np.log(widths)[:, None]
    return Profiles(at, core, wings)
