"""`measure` and `model`: from the user's catalogue to a table of fluxes, or to an image."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks
from xwave.chunked.boxes import on_boxes
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import element_numbers, map_windows
from xwave.chunked.tiling import Whole
from xwave.detection.api import check_aperture, checked_dims, stars_of
from xwave.detection.catalogue import header
from xwave.detection.catalogue.table import Columns, labelled
from xwave.detection.flags import Flag
from xwave.detection.gaussians import FLUX, size_of
from xwave.detection.records import joined, only
from xwave.detection.stars import StarGrid
from xwave.kernels.window import float_type
from xwave.measurement import columns, drawing, errors, forced, places
from xwave.measurement.forced import Measurements, Method
from xwave.measurement.profiles import Profiles, has_shapes, profiles
from xwave.noise import given
from xwave.noise.options import Sigma
from xwave.psf.given import Psf
from xwave.transforms.axes import Dims
from xwave.transforms.labels import Labels, unwrap


@dataclass(frozen=True)
class Request:
    aperture: ArrayLike | None
    psf: Psf | None
    sigma: Sigma
    gain: float | None
    zero_point: float | None
    dims: Dims


class _Listed(NamedTuple):
    """A catalogue on an image."""

    array: Array
    labels: Labels
    psf: StarGrid | None
    centres: np.ndarray
    known: Profiles

    @property
    def elements(self) -> np.ndarray:
        return element_numbers(self.array.shape, len(self.labels.dims))


def _listed(image: xr.DataArray, table: pd.DataFrame, psf: Psf | None, dims: Dims) -> _Listed:
    array, labels = unwrap(image, dims := checked_dims(image, dims))
    grid, centres = stars_of(psf, image, labels), places.centres(table, image, dims)
    return _Listed(array, labels, grid, centres, profiles(table, centres, len(dims), grid))


def _batch_labels(table: pd.DataFrame, labels: Labels) -> dict[object, pd.Series]:
    """The columns that say which batch element a row was found in."""
    names = ((dim, f"batch_{dim}" if dim in ("x", "y", "z") else dim) for dim in labels.batch)
    return {dim: table[name] for dim, name in names if name in table}


def _apertures(aperture: ArrayLike | None, ndim: int) -> dict[str, float]:
    """Each radius, by the name of its column."""
    if aperture is None:
        return {}
    radii = _checks.numbers("aperture", aperture, positive=True).tolist()
    check_aperture(max(radii, default=0), ndim)
    if not np.ndim(aperture):
        return {"flux_aperture": radii[0]}
    return {f"flux_aperture_{radius:g}": radius for radius in radii}


def _fluxes(
    found: Measurements, listed: _Listed, apertures: dict[str, float], request: Request
) -> Columns:
    """Without a stated sigma, the variances are for unit noise, and the rings give the rest."""
    ndim, stated = len(listed.labels.dims), request.sigma is not None
    noise = 1 if stated else found.ring.sigma**2
    # A number or a map states white noise; a measured model has the image's own correlation.
    white = stated and not isinstance(request.sigma, xr.Dataset)
    at = listed.known.at[found.row]
    correlation = np.zeros(len(at)) if white else errors.correlations(found, at)

    def error(variance: np.ndarray, width: np.ndarray | float, photons: np.ndarray) -> np.ndarray:
        of_sky = variance * noise * errors.variance_factors(correlation, width, ndim)
        return np.sqrt(of_sky + (request.gain or 0) * np.maximum(photons, 0))

    fit, widths = found.fit, size_of(listed.known.core[found.row], ndim)
    # An unlisted neighbour, or a wrong shape, leaves more in the stamp than the ring shows.
    with np.errstate(divide="ignore", invalid="ignore"):
        misfit = 1 if stated else np.nan_to_num(fit.scatter / noise, nan=1, posinf=1).clip(1)
    out = {"flux": fit.flux, "flux_error": error(fit.variance * misfit, widths, fit.photons)}
    for (name, radius), flux, variance in zip(
        apertures.items(), found.sums.flux.T, found.sums.variance.T
    ):
        out |= {name: flux, f"{name}_error": error(variance, radius / 2, flux)}
    if not listed.known.has_shape.any() and apertures:
        first = next(iter(apertures))
        out |= {"flux": out[first], "flux_error": out[f"{first}_error"]}
    flags = fit.flags | np.bitwise_or.reduce(found.sums.flags, axis=1, initial=0)
    flags |= Flag.POOR_FIT.value * np.isnan(out["flux"] + out["flux_error"])
    return out | {"flags": flags, "background": found.ring.level if apertures else fit.sky}


def measure(
    image: xr.DataArray, table: pd.DataFrame, request: Request, progress: bool | None
) -> pd.DataFrame:
    if request.psf is None and request.aperture is None and not has_shapes(table):
        raise ValueError(
            "the catalogue has no shapes (a, b and theta, as from detect); give aperture= or psf="
        )
    if isinstance(request.sigma, str):
        raise ValueError(
            f"sigma must be a number or a map, or None to measure it, got {request.sigma!r}"
        )
    if request.gain is not None:
        _checks.number("gain", request.gain, positive=True)
    listed = array, labels, psf, centres, known = _listed(image, table, request.psf, request.dims)
    ndim, zero_point = len(labels.dims), header.zero_point(image, request.zero_point)
    apertures = _apertures(request.aperture, ndim)
    rms: Array = np.ones((1,) * array.ndim)
    if request.sigma is not None:
        noise = given.noise(request.sigma, labels, array.shape, array)
        array, rms = given.with_gaps(array, noise), noise.sigma

    sheets = np.zeros(len(table), int)
    for column in _batch_labels(table, labels).values():
        sheets = pd.factorize(sheets * (len(table) + 1) + pd.factorize(column)[0])[0]
    members, touching = forced.neighbours(known, centres, sheets, ndim)
    sizes = (1, *array.shape[-ndim:])[-3:]
    on_image = np.isfinite(centres).all(axis=1) & ((known.at >= 0) & (known.at < sizes)).all(axis=1)
    method = Method(ndim, tuple(apertures.values()), header.saturation(image), psf)
    chunks = array.chunks[-ndim:] if is_lazy(array) else forced.tiles_of(array.shape[-ndim:])
    boxes = list(forced.boxes(method, known, centres, members, np.flatnonzero(on_image), chunks))
    results = on_boxes(boxes, [array, rms, listed.elements], "measuring", progress) if boxes else []

    element, row = np.indices((listed.elements.size, len(table))).reshape(2, -1)
    names = ["flux", *apertures]
    measured = {n + end: np.full(len(row), np.nan) for n in names for end in ("", "_error")}
    measured |= {
        "flags": np.full(len(row), Flag.EDGE.value),
        "background": np.full(len(row), np.nan),
    }
    if results:
        found = joined(results)
        found = only(found, np.lexsort((found.row, found.element)))
        for name, values in _fluxes(found, listed, apertures, request).items():
            measured[name][found.element * len(table) + found.row] = values
        measured["flags"] |= Flag.BLENDED.value * (touching & on_image)[row]
    ids = table["id"].to_numpy() if "id" in table else np.arange(1, len(table) + 1)
    own = {name: centres[row, axis] for name, axis in zip("xyz"[:ndim], (2, 1, 0))}
    frame = labelled(own | measured | {"id": ids[row]}, element, image, labels, zero_point)
    return frame if labels.batch else frame.set_axis(table.index)


def _elements(table: pd.DataFrame, listed: _Listed, image: xr.DataArray) -> np.ndarray:
    """Which each row is drawn in. A label that the image lacks gives a number that none has."""
    labels, count = _batch_labels(table, listed.labels), listed.elements.size
    if not labels:
        return np.full(len(table), drawing.EVERY_ELEMENT)
    if missing := [dim for dim in listed.labels.batch if dim not in labels]:
        raise ValueError(f"the catalogue has labels for {[*labels]}, but none for {missing}")
    indices = []
    for dim, column in labels.items():
        own = pd.Index(image[dim].to_numpy())
        indices.append(own.get_indexer(column.astype(own.dtype)))
    numbers = np.ravel_multi_index(indices, listed.elements.shape[: len(labels)], "clip")
    return np.where(np.min(indices, axis=0) < 0, count, numbers)


def model(image: xr.DataArray, table: pd.DataFrame, psf: Psf | None, dims: Dims) -> xr.DataArray:
    if (flux := columns.optional(table, "flux")) is None or (psf is None and not has_shapes(table)):
        raise ValueError(
            "the catalogue needs flux, and either a, b and theta as from detect, or psf=; "
            f"its columns are {[*map(str, table.columns)]}"
        )
    listed = array, labels, grid, _, known = _listed(image, table, psf, dims)
    shapes = np.concatenate([known.core, known.wings])
    shapes[:, FLUX] *= np.tile(flux, 2)
    rows = drawing.packed(
        np.tile(_elements(table, listed, image), 2), np.tile(known.at, (2, 1)), shapes
    )
    rows = rows[np.isfinite(rows).all(axis=1) & (shapes[:, FLUX] != 0)]
    rows = rows if len(rows) else np.zeros((1, rows.shape[1]))
    arguments = [array, Whole(listed.elements), Whole(rows[(None,) * (array.ndim - 2)])]
    modes, dtype = ["mirror"] * len(labels.dims), float_type(array.dtype)
    drawn = map_windows(partial(drawing.of_block, grid), arguments, modes, 0, dtype)
    return labels.of_differences().image(drawn)
