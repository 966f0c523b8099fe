"""GeoTIFF, read through GDAL."""

import json
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from xwave._extras import require
from xwave.io.arrays import FileArray
from xwave.io.location import Location
from xwave.io.streams import Stream
from xwave.kernels.grid import Place
from xwave.positions import geo

Raster = Any  # an open rasterio dataset

_NAME = "image.tif"  # what GDAL is told a remote file is called, since a URL may hold anything
_WARNING_FILTERS = threading.RLock()  # catch_warnings is not safe in threads


@contextmanager
def quietly() -> Iterator[None]:
    with _WARNING_FILTERS, warnings.catch_warnings():
        unplaced = require("rasterio", "tiff").errors.NotGeoreferencedWarning
        warnings.simplefilter("ignore", unplaced)
        yield


def open_raster(path: str, *arguments: object, **options: object) -> Raster:
    with quietly():
        return require("rasterio", "tiff").open(path, *arguments, **options)


def _open_remote(
    stream: Stream, sidecars: dict[str, Stream], path: str, mode: str = "rb"
) -> BinaryIO:
    if (found := {_NAME: stream, **sidecars}.get(path)) is None:
        raise FileNotFoundError(path)
    return found.open()


@dataclass
class _Bands(FileArray):
    """Opened for each window, because GDAL caches what an open file has read."""

    stream: Stream
    sidecars: dict[str, Stream]

    def locations(self) -> list[Location]:
        return [self.location, *(sidecar.location for sidecar in self.sidecars.values())]

    def read(self, window: Place) -> np.ndarray:
        bands, *plane = window
        with _source(self.stream, self.sidecars) as source:
            numbers = list(range(bands.start + 1, bands.stop + 1))
            values = source.read(
                numbers, window=tuple((s.start, s.stop) for s in plane), masked=True
            )
            if self.dtype.kind != "f":
                return values.data
            scale, offset = (
                np.reshape(v[bands], (-1, 1, 1)).astype(self.dtype)
                for v in (source.scales, source.offsets)
            )
        return values.astype(self.dtype).filled(np.nan) * scale + offset


def _source(stream: Stream, sidecars: dict[str, Stream]) -> Raster:
    if stream.location.local:
        return open_raster(stream.location.url)
    return open_raster(_NAME, opener=partial(_open_remote, stream, sidecars))


@dataclass
class _Positions(FileArray):
    """One map coordinate of each pixel's centre in a rotated raster."""

    coefficients: tuple[float, float, float]  # of column, row and 1

    def read(self, window: Place) -> np.ndarray:
        (a, b, c), (rows, columns) = self.coefficients, np.ogrid[window]
        return a * (columns + 0.5) + b * (rows + 0.5) + c


def _placed(image: xr.DataArray, source: Raster, location: Location) -> xr.DataArray:
    """With the coordinates by which `_geo` follows a cut."""
    (height, width), transform = source.shape, source.transform
    if source.gcps[0] or source.rpcs:
        for name, dim, n in zip(geo.PIXELS, "xy", (width, height)):
            image.coords[name] = (dim, np.arange(n), {geo.AXIS: dim})
    if source.rpcs:
        image.coords["spatial_ref"].attrs["rpcs"] = json.dumps(source.rpcs.to_dict())
    if transform.b or transform.d:
        for name, row in zip(geo.POSITIONS, (transform[:3], transform[3:6])):
            positions = _Positions(location, source.shape, np.dtype(float), row)
            image.coords[name] = positions.variable(("y", "x"))
    elif not transform.is_identity:
        image.coords["x"] = transform.c + transform.a * (np.arange(width) + 0.5)
        image.coords["y"] = transform.f + transform.e * (np.arange(height) + 0.5)
    elif not (source.crs or source.gcps[0] or source.rpcs):
        return image.drop_vars("spatial_ref")
    image.encoding["grid_mapping"] = "spatial_ref"
    return image


def read(stream: Stream) -> xr.DataArray:
    rioxarray, location = require("rioxarray", "tiff"), stream.location
    beside = {_NAME + end: location.with_ending(end) for end in (".aux.xml", ".msk")}
    sidecars = {name: Stream.of(at) for name, at in beside.items() if at.exists()}
    with quietly(), _source(stream, sidecars) as source:
        labelled = rioxarray.open_rasterio(
            source, mask_and_scale=True, parse_coordinates=False, default_name="image"
        )
        labelled.close()  # it has opened the file again; only the labels are wanted
        plain = all(flags[0].name == "all_valid" for flags in source.mask_flag_enums)
        plain = plain and set(source.scales) == {1} and set(source.offsets) == {0}
        dtype = np.result_type(source.dtypes[0], *[np.float32] * (not plain))
        attrs = {k: v for k, v in labelled.attrs.items() if not k.startswith("STATISTICS_")}
        if isinstance(units := attrs.get("units"), tuple) and len(set(units)) == 1:
            attrs["units"] = units[0]
        variable = _Bands(location, labelled.shape, dtype, stream, sidecars).variable(
            labelled.dims, (1, *source.block_shapes[0]), attrs
        )
        image = xr.DataArray(variable, labelled.coords)
        image.encoding = variable.encoding
        colours = [each.name for each in source.colorinterp]
        if {*colours} - {"gray", "undefined", "palette"}:
            image.coords["colour"] = "band", colours
        return _placed(image, source, location)
