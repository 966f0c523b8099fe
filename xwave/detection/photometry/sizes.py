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


def _round_about(
    coarse: np.ndarray, at: np.ndarray, radius: int, shares: list[float]
) -> np.ndarray:
    """The levels that these shares of a circle round each place exceed."""
    circle = np.rint(radius * np.array([_CIRCLE.imag, _CIRCLE.real])).astype(int)
    (height, width), (y, x) = coarse.shape, at.T[1:, :, None] + circle[:, None]
    depths = np.sort(-coarse.take(y.clip(0, height - 1) * width + x.clip(0, width - 1)), axis=1)
    valid = np.isfinite(depths).sum(axis=1, keepdims=True)
    return -np.take_along_axis(depths, (valid * shares).astype(int), 1)


def ground(coarse: np.ndarray, at: np.ndarray, reach: int) -> np.ndarray:
    """Round each place of an image under the coarsest filter, three levels.

    At `reach`, that of nearly its highest direction and that of a typical one; and part way there.
    """
    far = _round_about(coarse[0], at, reach, [settings.MOUND_EXCEPTIONS, 0.5])
    return np.c_[far, _round_about(coarse[0], at, round(settings.MOUND_SHOULDER * reach), [0.5])]


def on_mounds(found: Sources, ground: np.ndarray, noise: np.ndarray, reach: int) -> np.ndarray:
    """Whether each is the top of something wider, whose light was taken for its background.

    `noise` is each source's own for a pixel.
    """
    radius = np.fmax(found.half_light_radius, size_of(found.shape, 2))
    least, height, inner = found.background - ground.T
    shoulder = height - inner
    light = shoulder * np.pi * (reach / 2) ** 2
    matters = light > settings.MOUND_LIGHT * np.fmax(found.total, found.shape[:, FLUX])
    matters &= shoulder > settings.WIDE_MOUND * height
    # An uneven sky has low mounds everywhere, but they carry only what is large itself.
    clear = height > np.maximum(settings.HIGH_MOUND * noise, settings.MOUND_SHARE * found.peak)
    large = found.winged & (radius > settings.LARGE * reach)
    return (radius > settings.MOUND_TOP) & (least > 0) & matters & (clear | large)
