"""One catalogue of sources from a whole mosaic."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks
from xwave.chunked.computing import collect
from xwave.chunked.graph import Array
from xwave.chunked.reductions import map_statistic
from xwave.chunked.tiling import Whole
from xwave.denoising.filtering import thresholds
from xwave.detection import sources
from xwave.detection.positions import world_coordinates
from xwave.kernels import atrous
from xwave.kernels.window import Window, as_float, cut, grown, subdivided
from xwave.noise import colour, white
from xwave.noise.counts import BlockCounts, Counts
from xwave.noise.image import measured
from xwave.noise.levels import BlockNoise, Noise, Unpack, factors_of, given
from xwave.noise.options import NoiseOptions
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.labels import Dims, Labels, choose_dims, unwrap

MAX_SCALES = 7
_NOISE_SCALES = 2  # on these, clipping would take crowded stars for noise
_TILE = (1100, 1100)  # larger blocks are cut, to bound the memory


@dataclass(frozen=True)
class _Detector:
    transform: Atrous
    scales: range
    k: tuple[float, ...]
    unpack: Unpack
    read_noise: float | None  # if the image is photon counts

    @property
    def _margin(self) -> int:
        # The last term is what a peak looks at to be called distinct.
        return sources.margin(self.scales) + 2 ** (self.scales[0] + 1)

    @property
    def depth(self) -> int:
        return self._margin + self.transform.noise_reach(self.transform.scales)

    def detect(
        self,
        window: Window,
        block: np.ndarray,
        sigma: np.ndarray,
        spectrum: np.ndarray | None,
        numbers: np.ndarray,
        *photons: np.ndarray,
    ) -> np.ndarray:
        """Rows of the batch element's number and `sources.COLUMNS`. `photons`: gain and offset."""
        block, rows, noise = as_float(block), [], self.unpack(window, sigma, spectrum)
        for element, (tile, _) in itertools.product(
            np.ndindex(block.shape[:-2]), subdivided(window, _TILE)
        ):
            near = grown(tile, self.depth)
            on_tile = partial(_on_tile, block.shape, element, window, near)
            of_element = partial(_of_element, block.shape, element)
            own = BlockNoise(
                on_tile(noise.sigma) if noise.is_map else of_element(noise.sigma),
                noise.is_map,
                None if noise.spectrum is None else of_element(noise.spectrum),
            )
            counts = (
                BlockCounts(on_tile(photons[0]), on_tile(photons[1]), self.read_noise or 0)
                if photons
                else None
            )
            found = self._tile(near, np.ascontiguousarray(on_tile(block)), own, counts)
            rows.append(np.insert(found, 0, numbers[element].item(), axis=1))
        return np.concatenate(rows)

    def _tile(
        self, window: Window, block: np.ndarray, noise: BlockNoise, counts: BlockCounts | None
    ) -> np.ndarray:
        transform, inner = self.transform, grown(window, self._margin)
        image = cut(block, window, inner)
        searched = counts.stabilise(block) if counts else block
        planes, _ = atrous.planes(searched, window, transform.taps, transform.scales, self._margin)
        levels, own = noise.levels(window, searched, transform, margin=self._margin), planes
        if counts:
            own, _ = atrous.planes(block, window, transform.taps, transform.scales, self._margin)
            gain, offset = (cut(each, window, inner) for each in counts[:2])
            sigma = BlockCounts(gain, offset, counts.read_noise).sigma(
                np.nan_to_num(image - own[0])
            )
            for_fits = [sigma]
        else:
            sigma = np.abs(cut(noise.sigma, window, inner) if noise.is_map else noise.sigma)
            on_core = noise._replace(sigma=np.nan_to_num(sigma, nan=np.inf))
            for_fits = [
                on_core.of_plane(int(s) - 1) * noise.factor(transform, s)
                for s in transform.scale_labels[:3]
            ]
            if noise.is_map:
                levels = [np.where(np.isfinite(sigma), level, np.inf) for level in levels]
        for_fits, levels = (
            [np.broadcast_to(each, image.shape) for each in group] for group in (for_fits, levels)
        )
        origin = [span.held[0][0] for span in inner]
        y, x = (slice(span.start - first, span.stop - first) for span, first in zip(inner, origin))
        finder = sources.Finder(image, for_fits, own, planes, levels, self.k, (y, x))
        return sources.table(finder.sources(self.scales), origin)


def _of_element(shape: tuple[int, ...], element: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    return np.broadcast_to(values, shape[:-2] + values.shape[-2:])[element]


def _on_tile(
    shape: tuple[int, ...],
    element: tuple[int, ...],
    window: Window,
    tile: Window,
    values: np.ndarray,
) -> np.ndarray:
    return cut(np.broadcast_to(values, shape)[element], window, tile)


def _with_clutter(transform: Atrous, found: np.ndarray) -> np.ndarray:
    """From each scale's clipped level, the rms and the colour: a spectrum."""
    clipped, rms, own = np.split(found, [transform.scales, transform.scales + 1], axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        factors = np.nan_to_num(np.fmax(clipped / (rms * factors_of(own, transform)), 1), posinf=1)
    factors[..., :_NOISE_SCALES] = 1
    return np.concatenate([own, factors], axis=-1)


def _noise_of(searched: Array, transform: Atrous, options: NoiseOptions) -> Noise:
    """On coarse scales an uneven sky hides sources as noise does, and so counts as noise."""
    clipped = white.measure_image(searched, transform, per_scale=True).sigma
    if options.model == "gaussian" and options.sigma is None:
        return Noise(np.maximum(clipped, clipped[..., :1]))
    ones = np.ones((*searched.shape[:-2], 1, 1))
    noise = Noise(ones) if options.counts else measured(searched, transform, options)
    rms = noise.sigma if noise.typical is None else noise.typical
    own = ones * colour.white(2) if noise.spectrum is None else noise.spectrum
    found = np.concatenate([clipped, rms, own], axis=-1)
    return replace(
        noise,
        spectrum=map_statistic(partial(_with_clutter, transform), found, 3 + transform.scales),
    )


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
    counts = Counts.of(options, labels, array.shape)
    noise = given(options.sigma, labels, array.shape) or _noise_of(
        counts.stabilise(array) if counts else array, transform, options
    )
    read_noise = counts.read_noise if counts else None
    detector = _Detector(transform, range(first, scales + 1), ks, noise.block, read_noise)
    numbers = np.arange(math.prod(array.shape[:-2])).reshape(*array.shape[:-2], 1, 1)
    photons = [counts.gain, counts.offset] if counts else []
    arguments = [array, *noise.arguments(), Whole(numbers), *photons]
    rows = collect(
        detector.detect, arguments, transform.modes, detector.depth, "detecting", progress
    )
    return _catalogue(np.concatenate(rows), image, labels)
