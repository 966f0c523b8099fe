"""What a source's central samples show: its peak, a flat top, and edges and gaps."""

from typing import NamedTuple

import numpy as np

from xwave.detection import gaussians, settings
from xwave.detection.records import Scene
from xwave.detection.samples import inside, point
from xwave.kernels.jit import jit


class Cores(NamedTuple):
    peak: np.ndarray  # the highest sample, or NaN
    ceiling: np.ndarray  # where a flat top begins, or inf
    at_edge: np.ndarray
    at_gap: np.ndarray


@jit
def _inspect(
    scene: Scene, which: np.ndarray, shapes: np.ndarray, skies: np.ndarray, out: Cores
) -> None:
    image, top = scene.image, np.empty((2 * scene.reach + 1) ** scene.ndim)
    for r in range(len(which)):
        at, own, count, peak = point(scene.at, which[r]), gaussians.outline(shapes[r]), 0, -np.inf
        deep, high, wide = gaussians.box(shapes[r], settings.CORE, scene.ndim, scene.reach)
        for z in range(-deep, deep + 1):
            for y in range(-high, high + 1):
                for x in range(-wide, wide + 1):
                    q = gaussians.squared_distance(own, z, y, x)
                    if q > settings.CORE**2:
                        continue
                    place = at[0] + z, at[1] + y, at[2] + x
                    if not inside(image, *place):
                        out.at_edge[r] = True
                    elif np.isnan(image[place]):
                        out.at_gap[r] = True
                    elif q < settings.TOP**2 or z == y == x == 0:
                        top[count] = image[place]
                        count, peak = count + 1, max(peak, top[count])
        height, flat = peak - skies[r], 0
        ceiling = peak - settings.FLAT_TOP * height
        for i in range(count):
            flat += top[i] >= ceiling
        expected = settings.FLAT_TOP * gaussians.volume(shapes[r], scene.ndim)  # of a Gaussian
        is_flat = flat >= settings.FLAT_SAMPLES + settings.FLAT_EXCESS * expected
        is_high = height > settings.FLAT_HEIGHT * (scene.rms[at] + scene.step[which[r]])
        out.peak[r] = peak if count else np.nan
        out.ceiling[r] = ceiling if is_flat and is_high else np.inf


def inspect(scene: Scene, which: np.ndarray, shapes: np.ndarray, skies: np.ndarray) -> Cores:
    """Of these Gaussians, round the seeds `which`."""
    out = Cores(*np.empty((2, len(which))), *np.zeros((2, len(which)), bool))
    _inspect(scene, which, shapes, skies, out)
    return out
