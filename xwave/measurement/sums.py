"""The light within a circle or a sphere, above the sky of its ring."""

from typing import NamedTuple

import numpy as np

from xwave.detection.flags import Flag
from xwave.detection.photometry.overlap import overlap
from xwave.detection.samples import inside, point, value_at
from xwave.kernels.jit import jit
from xwave.measurement.amplitudes import Picture
from xwave.measurement.rings import Rings

_EDGE, _GAP, _SATURATED = Flag.EDGE.value, Flag.GAP.value, Flag.SATURATED.value


class Sums(NamedTuple):
    """By row and radius; NaN where there is no data."""

    flux: np.ndarray
    variance: np.ndarray  # for white noise of the picture's rms, with that of the sky's level
    flags: np.ndarray


@jit
def _sum(
    picture: Picture, at: np.ndarray, offsets: np.ndarray, radius: float, sky: Rings, out: Sums
) -> None:
    """A gap takes the sample opposite it; failing that, the mean of those as far out."""
    image, reach = picture.image, int(radius + 1.5)
    deep = reach * (picture.ndim == 3)
    light, area, lacking = np.empty(2 * reach), np.empty(2 * reach), np.empty(2 * reach)
    for r in range(len(at)):
        (z0, y0, x0), (dz, dy, dx), slope = point(at, r), point(offsets, r), sky.slope[r]
        light[:], area[:], lacking[:], variance = 0, 0, 0, 0.0
        for z in range(-deep, deep + 1):
            for y in range(-reach, reach + 1):
                for x in range(-reach, reach + 1):
                    share = overlap(z - dz, y - dy, x - dx, radius, picture.ndim)
                    if not share:
                        continue
                    w, v, u, value = z, y, x, value_at(image, z0 + z, y0 + y, x0 + x)
                    if not np.isfinite(value):
                        out.flags[r] |= _GAP if inside(image, z0 + z, y0 + y, x0 + x) else _EDGE
                        w, v, u = round(2 * dz - z), round(2 * dy - y), round(2 * dx - x)
                        value = value_at(image, z0 + w, y0 + v, x0 + u)
                    shell = int(np.sqrt((z - dz) ** 2 + (y - dy) ** 2 + (x - dx) ** 2))
                    if not np.isfinite(value):
                        lacking[shell] += share
                        continue
                    out.flags[r] |= _SATURATED * (value >= picture.saturation)
                    value -= sky.level[r] + slope[0] * w + slope[1] * v + slope[2] * u
                    light[shell], area[shell] = light[shell] + share * value, area[shell] + share
                    times = 1 if (w, v, u) == (z, y, x) else 3  # a sample that counts twice has 4
                    variance += times * (share * picture.rms[z0 + w, y0 + v, x0 + u]) ** 2
        flux, mean, whole = 0.0, 0.0, area.sum() + lacking.sum()
        for shell in range(len(area) - 1, -1, -1):
            mean = light[shell] / area[shell] if area[shell] else mean
            flux += light[shell] + mean * lacking[shell]
        if area.sum():
            out.flux[r] = flux
            out.variance[r] = (
                variance * (whole / area.sum()) ** 2 * (1 + area.sum() / sky.samples[r])
            )


def sums(
    picture: Picture, at: np.ndarray, offsets: np.ndarray, radii: tuple[float, ...], sky: Rings
) -> Sums:
    """Round the places that lie at `offsets` from `at`."""
    flux, variance = np.full((2, len(radii), len(at)), np.nan)
    flags = np.zeros(flux.shape, np.int64)
    for i, radius in enumerate(radii):
        _sum(picture, at, offsets, radius, sky, Sums(flux[i], variance[i], flags[i]))
    return Sums(flux.T, variance.T, flags.T)
