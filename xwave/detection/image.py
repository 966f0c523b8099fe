"""One catalogue of sources from a whole mosaic."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks
from xwave.chunked.computing import collect
from xwave.chunked.graph import Array
from xwave.chunked.tiling import Whole
from xwave.denoising.filtering import thresholds
from xwave.detection import sources
from xwave.detection.positions import world_coordinates
from xwave.kernels import atrous
from xwave.kernels.window import Window, as_float, cut, grown, subdivided
from xwave.noise import white
from xwave.noise.counts import Counts, counts_model
from xwave.noise.levels import Noise, block_levels, given
from xwave.noise.options import NoiseOptions
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.labels import Dims, Labels, choose_dims, unwrap

MAX_SCALES = 7
_TILE = (1100, 1100)  # larger blocks are cut, to bound the memory


@dataclass(frozen=True)
class _Detector:
    transform: Atrous
    scales: range
    k: tuple[float, ...]
    is_map: bool
    counts: Counts | None

    @property
    def _margin(self) -> int:
        # The last term is what a peak looks at to be called distinct.
        return sources.margin(self.scales) + 2 ** (self.scales[0] + 1)

    @property
    def depth(self) -> int:
        return self._margin + self.transform.noise_reach(self.transform.scales)

    def detect(
        self, window: Window, block: np.ndarray, sigma: np.ndarray, numbers: np.ndarray
    ) -> np.ndarray:
        """Rows of the batch element's number and `sources.COLUMNS`."""
        block, rows = as_float(block), []
        sigma = np.broadcast_to(
            sigma, block.shape if self.is_map else block.shape[:-2] + sigma.shape[-2:]
        )
        for element in np.ndindex(block.shape[:-2]):
            for tile, _ in subdivided(window, _TILE):
                near = grown(tile, self.depth)
                own = cut(sigma[element], window, near) if self.is_map else sigma[element]
                found = self._tile(
                    near, np.ascontiguousarray(cut(block[element], window, near)), own
                )
                rows.append(np.insert(found, 0, numbers[element].item(), axis=1))
        return np.concatenate(rows)

    def _tile(self, window: Window, block: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        transform, inner = self.transform, grown(window, self._margin)
        image = cut(block, window, inner)
        searched = self.counts.stabilise_block(window, block) if self.counts else block
        planes, _ = atrous.planes(searched, window, transform.taps, transform.scales, self._margin)
        levels = block_levels(window, searched, sigma, transform, self.is_map, margin=self._margin)
        own = planes
        if self.counts:
            own, _ = atrous.planes(block, window, transform.taps, transform.scales, self._margin)
            signal = image - own[0]
            noise = [self.counts.sigma(np.nan_to_num(signal))]
        elif self.is_map:
            noise = [np.nan_to_num(np.abs(cut(sigma, window, inner)), nan=np.inf)]
            levels = [np.where(np.isfinite(noise[0]), level, np.inf) for level in levels]
        else:
            noise = list(np.abs(sigma.ravel()))
        noise, levels = (
            [np.broadcast_to(each, image.shape) for each in group] for group in (noise, levels)
        )
        origin = [span.held[0][0] for span in inner]
        y, x = (slice(span.start - first, span.stop - first) for span, first in zip(inner, origin))
        finder = sources.Finder(image, noise, own, planes, levels, self.k, (y, x))
        return sources.table(finder.sources(self.scales), origin)


def _at_least_white(sigma: Array) -> Array:
    """Per scale, the measured level, in which an uneven sky and correlated noise count too."""
    return np.maximum(sigma, sigma[..., :1])


def _catalogue(rows: np.ndarray, image: xr.DataArray, labels: Labels) -> pd.DataFrame:
    rows = rows[np.lexsort((rows[:, 1], rows[:, 2], rows[:, 0]))]
    columns: dict[str, np.ndarray] = dict(zip(sources.COLUMNS, rows[:, 1:].T))
    columns |= {name: columns[name].astype(np.int64) for name in ("scale", "flags")}
    shape = [image.sizes[dim] for dim in labels.batch]
    indices = np.unravel_index(rows[:, 0].astype(int), shape) if shape else ()
    pixels = dict(zip((*labels.dims, *labels.batch), (columns["y"], columns["x"], *indices)))
    batch = {str(dim): image[dim].to_numpy()[pixels[dim]] for dim in labels.batch}
    for prefix, more in (
        ("batch", batch),
        ("world", world_coordinates(image, labels.dims, pixels)),
    ):
        columns |= {
            f"{prefix}_{name}" if name in columns else name: values for name, values in more.items()
        }
    table = pd.DataFrame(columns)
    if "units" in labels.attrs:
        table.attrs["units"] = str(labels.attrs["units"])
    return table


def detect(
    image: xr.DataArray,
    options: NoiseOptions,
    *,
    k: ArrayLike,
    scales: int,
    first_scale: int | None,
    dims: Dims,
    progress: bool | None,
) -> pd.DataFrame:
    chosen = choose_dims(image, dims)
    if len(chosen) != 2:
        raise ValueError(f"detect needs an image of two dims, got {chosen}")
    array, labels = unwrap(image, [dim for dim in image.dims if dim in chosen])
    transform = Atrous(labels.dims, "mirror", _checks.whole("scales", scales, 1, MAX_SCALES))
    first = (
        min(2, scales)
        if first_scale is None
        else _checks.whole("first_scale", first_scale, 1, scales)
    )
    ks = thresholds(k, transform.scale_labels, transform.scale_labels)
    _checks.numbers("k", ks, positive=True)
    counts, sigma = counts_model(options), options.sigma
    if (noise := given(sigma, labels, array.shape)) is None:
        searched = counts.stabilise(array, transform.modes) if counts else array
        measured = white.measure_image(searched, transform, per_scale=True).sigma
        noise = Noise(
            np.maximum(measured, 1) if counts else measured if sigma else _at_least_white(measured)
        )
    detector = _Detector(transform, range(first, scales + 1), ks, noise.is_map, counts)
    numbers = np.arange(math.prod(array.shape[:-2])).reshape(*array.shape[:-2], 1, 1)
    arguments = [array, noise.argument, Whole(numbers)]
    rows = collect(
        detector.detect, arguments, transform.modes, detector.depth, "detecting", progress
    )
    return _catalogue(np.concatenate(rows), image, labels)
