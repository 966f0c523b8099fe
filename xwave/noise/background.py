"""The level that sources stand on: the local mean of the quiet patches, clipped from above."""

import numpy as np

from xwave.kernels import atrous
from xwave.kernels.window import Window, as_float, read
from xwave.noise import settings
from xwave.noise.estimation import patches
from xwave.noise.estimation.level import Field
from xwave.noise.propagation.levels import BlockNoise
from xwave.noise.settings import BACKGROUND_STEPS, PATCH_SIDE

_CLIPPINGS = 2


def _largest_patch(ndim: int) -> int:
    return PATCH_SIDE[ndim] << len(settings.BINNED_WIDTHS)


def depth(ndim: int) -> int:
    in_patches = 2 * atrous.reach(atrous.B3, settings.SOURCE_STEPS[ndim])
    in_patches += (1 + _CLIPPINGS) * atrous.reach(atrous.B3, BACKGROUND_STEPS[ndim])
    return (in_patches + 1) * PATCH_SIDE[ndim] + 2 * _largest_patch(ndim)


@np.errstate(all="ignore")
def _sky(field: Field, rms: np.ndarray) -> np.ndarray:
    """For each patch."""
    steps = BACKGROUND_STEPS[field.ndim]
    quiet = np.where(field.valid, field.quietness + 1e-6, np.isfinite(field.means))
    sky = patches.local_mean(field.means, quiet, steps)
    for _ in range(_CLIPPINGS):
        above = np.maximum(field.means - sky, 0) / np.where(rms > 0, rms, np.inf)
        sky = patches.local_mean(field.means, np.nan_to_num(quiet / (1 + above**4)), steps)
    return sky


def _of_element(
    image: np.ndarray, window: Window, rms: np.ndarray, correlation: tuple[float, ...] | None
) -> np.ndarray:
    """Patches are tied to the whole array's origin, and never wrap round its edge."""
    ndim, largest = len(window), _largest_patch(len(window))
    reach = depth(ndim) - largest
    ranges = [
        [(max(s.start - reach, 0) // largest * largest, min(s.stop + reach, s.size))]
        for s in window
    ]
    field = Field(read(image, window, ranges), correlation)
    if not field.means.size:  # an image smaller than a patch
        return atrous.planes(image, window, atrous.B3, 3)[1]
    centres = tuple(slice(0, n * PATCH_SIDE[ndim], PATCH_SIDE[ndim]) for n in field.means.shape)
    sky = _sky(field, read(np.broadcast_to(rms, image.shape), window, ranges)[centres])
    core = [np.arange(s.start, s.stop) - low for s, ((low, _),) in zip(window, ranges)]
    return field.coarse(sky).interpolated(core, image.dtype)


def of_block(window: Window, block: np.ndarray, noise: BlockNoise) -> np.ndarray:
    block, ndim, found = as_float(block), len(window), []
    for element in np.ndindex(block.shape[:-ndim]):
        own = None if noise.spectrum is None else tuple(noise.spectrum[element].ravel())
        found.append(_of_element(block[element], window, noise.sigma[element], own))
    return np.reshape(found, (*block.shape[:-ndim], *found[0].shape))
