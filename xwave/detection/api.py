"""One catalogue of sources from a whole mosaic, and the image of their labels."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks
from xwave.chunked.computing import collect
from xwave.chunked.graph import Array
from xwave.chunked.halos import chunks_of, element_numbers
from xwave.chunked.reductions import tabulate
from xwave.chunked.tiling import Argument, OwnWindow, Tiling, Whole, halo
from xwave.denoising.filtering import thresholds
from xwave.detection.blocks import Detector, cells_of
from xwave.detection.catalogue import header
from xwave.detection.catalogue.table import catalogue
from xwave.detection.records import Sources, joined
from xwave.detection.search import Search
from xwave.detection.settings import CELL_SAMPLES, MAX_APERTURE, MAX_SCALES, SCALES
from xwave.detection.stars import StarGrid
from xwave.kernels.cells import CellGrid
from xwave.kernels.empty import Skipping, window_is_gaps
from xwave.kernels.grid import Chunks
from xwave.kernels.window import Window
from xwave.noise.api import Noisy, noisy
from xwave.noise.options import NoiseOptions
from xwave.noise.propagation.noise import Needs
from xwave.noise.propagation.pieces import Piece
from xwave.psf.given import Psf, psf_grid
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.axes import Dims, dims_to_transform
from xwave.transforms.base import Boundary
from xwave.transforms.labels import Labels, unwrap

_FEWEST_BLOCKS = 4


@dataclass(frozen=True)
class Request:
    """The arguments that `detect` and `segment` share."""

    noise: NoiseOptions
    k: ArrayLike
    scales: int | None
    first_scale: int | None
    aperture: float | None
    dims: Dims
    boundary: Boundary
    psf: Psf | None
    zero_point: float | None = None


@dataclass(frozen=True)
class _Job:
    """An image whose seeds are known, if lazily."""

    labels: Labels
    modes: tuple[str, ...]
    detector: Detector
    image: Noisy
    grid: CellGrid
    cells: Array  # a `Cell` for each batch element and place on the grid

    def arguments(self, margin: int) -> list[Argument]:
        """Of `Detector.sources` and `Detector.labels`, for sources within a margin of the core."""
        array, counts, search = self.image.array, self.image.counts, self.detector.search
        # A seed may stray from the cell that it was found in.
        depth = search.merging_depth + margin + search.finding_depth
        cells = OwnWindow(self.cells, partial(self.grid.under, depth))
        elements = Whole(element_numbers(array.shape, search.ndim))
        return [array, cells, elements, *(counts.numbers if counts else ())]

    @property
    def needs(self) -> Needs:
        return _needs(self.detector.search)._replace(correlation=False)


def stars_of(psf: Psf | None, image: xr.DataArray, labels: Labels) -> StarGrid | None:
    """Positions are those of the PSF's centroid, as they are without one."""
    return None if psf is None else StarGrid(psf_grid(psf, image, labels, recentre=True))


def check_aperture(radius: float, ndim: int) -> None:
    if radius > MAX_APERTURE[ndim]:
        raise ValueError(f"aperture is a radius of at most {MAX_APERTURE[ndim]}, got {radius}")


def _search(image: xr.DataArray, labels: Labels, request: Request, transform: Atrous) -> Search:
    ndim, first, aperture = len(transform.dims), request.first_scale, request.aperture
    if first is not None:
        _checks.whole("first_scale", first, 1, transform.scales)
    if aperture is not None:
        aperture = _checks.number("aperture", aperture, positive=True)
        check_aperture(aperture, ndim)
    k = thresholds(request.k, transform.scale_labels, transform.scale_labels)
    _checks.numbers("k", k, positive=True)
    # The finest filter is for undersampled stars, which are of scale 2 beside hot pixels.
    scales = range(first if first and first > 2 else 1, transform.scales + 1)
    hot_pixels = first == 1 or transform.scales == 1
    trusted = not isinstance(request.noise.sigma, str | None)
    # Stated counts are searched as a rate, of which the header knows nothing.
    saturation = math.inf if request.noise.counts else header.saturation(image)
    zero_point = header.zero_point(image, request.zero_point)
    psf = stars_of(request.psf, image, labels)
    if psf and (radius := psf.typical.half_light_radius) > 2**transform.scales:
        raise ValueError(
            f"the PSF has a half-light radius of {radius:.3g} px, which is too wide for "
            f"scales={transform.scales}; give more scales"
        )
    return Search(ndim, scales, k, hot_pixels, trusted, aperture, saturation, zero_point, psf)


def _needs(search: Search) -> Needs:
    return Needs(one_map=True, outliers=not search.hot_pixels)


def _chained(window: Window, results: Iterable[tuple[Piece, list[Sources]]]) -> list[Sources]:
    return [own for _, found in results for own in found]


def checked_dims(image: xr.DataArray, dims: Dims) -> list[Hashable]:
    """In the image's own order, which is that of z, y and x."""
    chosen = dims_to_transform(image, dims)
    if len(chosen) == 1:
        raise ValueError(f"sources are found in two dims or three, got {chosen}")
    if len(chosen) == 3 and (thin := [dim for dim in chosen if image.sizes[dim] < 3]):
        raise ValueError(f"a cube needs at least 3 samples along {thin[0]!r}; leave it out of dims")
    return [dim for dim in image.dims if dim in chosen]


def _by_cell(array: Array, grid: CellGrid) -> Chunks:
    ndim = len(grid.shape)
    return (*chunks_of(array, ndim)[:-ndim], *grid.chunks)


def _sighted(image: Noisy, detector: Detector, grid: CellGrid, modes: tuple[str, ...]) -> Array:
    """The seeds, cell by cell. So each place is searched once, however wide the later halos."""
    search, chunks = detector.search, _by_cell(image.array, grid)
    function, arguments, depth = image.noise.bound(
        detector.sightings, [image.array], search.finding_depth, _needs(search), cells_of
    )
    # With windows of their own, short cells are not merged into their neighbours.
    arguments = [
        each if isinstance(each, Whole | OwnWindow | None) else OwnWindow(each, halo(depth))
        for each in arguments
    ]
    table = (*chunks[: -search.ndim], *((1,) * len(sizes) for sizes in grid.chunks))
    return tabulate(function, arguments, Tiling(chunks, modes, halo(depth)), table)


def _job(image: xr.DataArray, request: Request) -> _Job:
    array, labels = unwrap(image, checked_dims(image, request.dims))
    ndim = len(labels.dims)
    scales = SCALES[ndim] if request.scales is None else request.scales
    _checks.whole("scales", scales, 1, MAX_SCALES[ndim])
    transform = Atrous(labels.dims, request.boundary, scales)
    detector = Detector(_search(image, labels, request, transform))
    own = noisy(array, labels, transform, request.noise)
    grid = CellGrid.of(array.shape[-ndim:], CELL_SAMPLES[ndim])
    cells = _sighted(own, detector, grid, transform.modes)
    return _Job(labels, transform.modes, detector, own, grid, cells)


def _is_empty_sky(window: Window, block: np.ndarray, *_: object) -> bool:
    """The first block is always searched, so that an empty catalogue has its columns."""
    return any(span.start for span in window) and window_is_gaps(window, block)


def _blocks_to_measure(job: _Job) -> Chunks:
    """The cells, whose halos overlap least; unless they are too few to share out."""
    array, search = job.image.array, job.detector.search
    if job.cells.size >= _FEWEST_BLOCKS:
        return _by_cell(array, job.grid)
    return chunks_of(array, search.ndim, search.merging_depth // 2)  # the halo is cheap


def detect(image: xr.DataArray, request: Request, progress: bool | None) -> pd.DataFrame:
    job = _job(image, request)
    search = job.detector.search
    function, arguments, depth = job.image.noise.bound(
        job.detector.sources, job.arguments(0), search.measuring_depth, job.needs, _chained
    )
    function = Skipping(function, _is_empty_sky, [])
    tiling = Tiling(_blocks_to_measure(job), job.modes, halo(depth))
    found = collect(function, arguments, tiling, depth, "detecting", progress)
    sources = joined([own for block in found for own in block])
    return catalogue(sources, image, job.labels, job.modes, search)


def segment(image: xr.DataArray, request: Request) -> xr.DataArray:
    job, dtype = _job(image, request), np.dtype(np.int32 if image.size < 2**31 else np.int64)
    search, function = job.detector.search, partial(job.detector.labels, dtype)
    arguments, depth = job.arguments(search.wing_reach), search.measuring_depth + search.wing_reach
    ids = job.image.noise.map_windows(function, arguments, job.modes, depth, dtype, job.needs)
    return replace(job.labels.without_units(), name="segment").image(ids)
