"""How large a source is: its half-light radius, and whether it is too large to be measured."""

import numpy as np
from scipy import special

from xwave.detection import settings
from xwave.detection.gaussians import FLUX, size_of
from xwave.detection.photometry.growth import Curves
from xwave.detection.photometry.tails import Totals
from xwave.detection.records import Sources, only
from xwave.detection.settings import RADII

_IN_CORE = np.linspace(0, RADII[0], 11)[:-1]
_CIRCLE = np.exp(2j * np.pi * np.arange(32) / 32)


def of_gaussians(shapes: np.ndarray, wings: np.ndarray, ndim: int) -> np.ndarray:
    """The half-light radii of Gaussians that have these shares of their flux outside them too."""
    within = (1 + np.clip(wings, 0, settings.MOST_OUTER_WINGS)) / 2
    return size_of(shapes, ndim) * np.sqrt(2 * special.gammaincinv(ndim / 2, within))


def of_curves(curves: Curves, totals: Totals, shapes: np.ndarray, ndim: int) -> np.ndarray:
    """Where the curves of growth reach half their totals; NaN if they have none."""
    found, rows = np.full(len(shapes), np.nan), np.flatnonzero(totals.flux > 0)
    curves, totals, shapes = only(curves, rows), only(totals, rows), shapes[rows]
    beyond = np.cumsum(curves.area * (curves.mean - totals.sky[:, None]), axis=1)
    beyond = np.c_[beyond[:, :1] * (_IN_CORE / RADII[0]) ** ndim, beyond]
    radii = np.r_[_IN_CORE, RADII]
    within = beyond + shapes[:, [FLUX]] * special.gammainc(ndim / 2, radii**2 / 2)
    shares = np.nan_to_num(within / totals.flux[:, None], nan=1)
    after = np.maximum((shares >= 0.5).argmax(axis=1), 1)
    low, high = (shares[np.arange(len(rows)), each] for each in (after - 1, after))
    radius = radii[after - 1] + np.diff(radii)[after - 1] * (0.5 - low) / (high - low)
    found[rows] = radius * size_of(shapes, ndim)
    return found


def _fall(found: Sources, coarse: np.ndarray, radius: int) -> np.ndarray:
    """From each one's background to a circle round it: in nearly all directions, and typically."""
    circle = np.rint(radius * np.array([_CIRCLE.imag, _CIRCLE.real])).astype(int)
    y, x = (
        np.clip(found.at[:, [axis]] + offsets, 0, coarse.shape[axis] - 1)
        for axis, offsets in zip((1, 2), circle)
    )
    falls = np.sort(found.background[:, None] - coarse[found.at[:, :1], y, x], axis=1)
    valid = np.isfinite(falls).sum(axis=1, keepdims=True)
    return np.take_along_axis(falls, (valid * [settings.MOUND_EXCEPTIONS, 0.5]).astype(int), 1).T


def on_mounds(found: Sources, coarse: np.ndarray, noise: np.ndarray, reach: int) -> np.ndarray:
    """Whether each is the top of something wider, whose light was taken for its background.

    `coarse` is the block under the coarsest filter, and `noise` each source's own for a pixel.
    """
    radius = np.fmax(found.half_light_radius, size_of(found.shape, 2))
    rows = np.flatnonzero(radius > settings.MOUND_TOP)
    own = only(found, rows)
    least, height = _fall(own, coarse, reach)
    shoulder = height - _fall(own, coarse, round(settings.MOUND_SHOULDER * reach))[1]
    light = shoulder * np.pi * (reach / 2) ** 2
    matters = light > settings.MOUND_LIGHT * np.fmax(own.total, own.shape[:, FLUX])
    matters &= shoulder > settings.WIDE_MOUND * height
    # An uneven sky has low mounds everywhere, but they carry only what is large itself.
    clear = height > np.maximum(settings.HIGH_MOUND * noise[rows], settings.MOUND_SHARE * own.peak)
    large = own.winged & (radius[rows] > settings.LARGE * reach)
    return np.isin(np.arange(len(found.at)), rows[(least > 0) & matters & (clear | large)])
