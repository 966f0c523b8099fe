"""TIFF: plain images and microscope stacks here, and rasters by way of `geotiff`."""

from __future__ import annotations

import html
import math
import os
import re
import struct
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
import zarr

from xwave import _checks
from xwave._extras import require
from xwave.io.arrays import FileArray, RawArray, pick
from xwave.io.formats import frames
from xwave.io.formats.tiff import geotiff, microscopy
from xwave.io.location import Location
from xwave.io.streams import Stream
from xwave.kernels.grid import Place

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

WORLD_FILES = (".tfw", ".tifw", ".tiffw", ".wld")  # in place of the suffix

_AXES = {"S": "band", "C": "channel", "T": "time"}
_GEO_TAGS = (
    "ModelPixelScaleTag", "ModelTransformationTag", "ModelTiepointTag", "GDAL_NODATA",
    "RPCCoefficientTag",
)  # fmt: skip
_NOT_BRIGHTNESS = {
    "PALETTE": "they are indices into a palette of colours, and no brightness",
    "MINISWHITE": "they are inverted, with 0 for white",
    "SEPARATED": "they are inks, with 0 for white",
    "YCBCR": "they are luma and chroma, and not red, green and blue",
    "CIELAB": "they are L*a*b*, and not red, green and blue",
}
_RGB = 2
_DESCRIPTION = 270  # the tag that says how pages make a stack


def _opened(stream: Stream) -> TiffFile:
    """By path if it can be, since the other files of a series are found from it."""
    file = stream.location.url if stream.mappable else stream.open()
    return require("tifffile", "tiff").TiffFile(file)


@lru_cache(maxsize=4)
def _decoder(
    stream: Stream, series: int, version: tuple[str | None, ...], process: int
) -> zarr.Array:
    return zarr.open_array(_opened(stream).aszarr(series=series, level=0), mode="r")


@dataclass
class _Pages(FileArray):
    stream: Stream
    series: int
    companions: dict[Location, str | None]  # the series' other files, and their stamps

    def locations(self) -> list[Location]:
        return [self.location, *self.companions]

    @property
    def decoder(self) -> zarr.Array:
        return _decoder(self.stream, self.series, (*self.companions.values(),), os.getpid())

    def read(self, window: Place) -> np.ndarray:
        return np.asarray(self.decoder[window])


def _number(stream: Stream, at: int, code: str) -> int:
    stream.require(at + struct.calcsize(code), "its list of pages")
    return struct.unpack(code, stream.read(at, struct.calcsize(code)))[0]


def _check_structure(stream: Stream, tiff: TiffFile) -> None:
    """tifffile logs what it cannot reach and goes on with the rest, so a stack would shrink."""
    if not len(tiff.pages):
        raise OSError("it is truncated: it has no page")
    form, first = tiff.tiff, tiff.pages.first
    # ScanImage's pages are reckoned, not followed, and its last link leads nowhere.
    if not tiff.is_scanimage:
        link = _number(stream, tiff.pages.next_page_offset or 0, form.offsetformat)
        if link and link + form.tagnosize + form.tagsize > (stream.size or math.inf):
            raise OSError(f"it is truncated: it ends after page {len(tiff.pages)}, and has more")
    count, start = _number(stream, first.offset, form.tagnoformat), first.offset + form.tagnosize
    codes = (_number(stream, start + i * form.tagsize, f"{form.byteorder}H") for i in range(count))
    if _DESCRIPTION not in first.tags and _DESCRIPTION in codes:
        raise OSError("it is truncated: the description of its stack is missing")
    # ImageJ lists one page of a large stack, whose other planes follow that one's.
    planes = (tiff.imagej_metadata or {}).get("images", 1)
    if len(tiff.pages) == 1 < planes and first.is_final and first.offset < first.dataoffsets[0]:
        stream.require(first.dataoffsets[0] + planes * first.nbytes, f"a stack of {planes}")


def _check_data(page: TiffPage | TiffFrame) -> None:
    file = page.parent.filehandle
    end = max(map(sum, zip(page.dataoffsets, page.databytecounts)), default=0)
    if end > file.size:
        raise OSError(f"it is truncated: {file.name} needs {end} bytes, and it has {file.size}")


def _companions(stream: Stream, series: TiffPageSeries) -> dict[Location, str | None]:
    """The other files that a series lies in, once all its pages are seen to be whole."""
    pages = [page for page in series.pages if page is not None]
    if missing := len(series.pages) - len(pages):
        raise OSError(
            f"{missing} of its {len(series.pages)} planes are missing: it is truncated, or they "
            "are in other files, which must lie beside it on a local disk"
        )
    for page in pages:
        _check_data(page)
    files = {Location.of(page.parent.filehandle.path) for page in pages if series.is_multifile}
    return {file: file.stamp() for file in sorted(files - {stream.location}, key=str)}


def _stack(stream: Stream, tiff: TiffFile, index: int) -> xr.DataArray:
    series = tiff.series[index]
    shape, dtype = tuple(series.shape), np.dtype(series.dtype)
    dims = [
        _AXES.get(a, a.lower()) if series.axes.count(a) == 1 else f"dim_{i}"
        for i, a in enumerate(series.axes)
    ]
    if len(unnamed := [dim for dim in dims if dim in ("q", "i")]) == 1 and "z" not in dims:
        dims[dims.index(unnamed[0])] = "z"
    if series.dataoffset is not None and not series.is_multifile:
        raw = RawArray.of(stream, shape, series.dataoffset, dtype.newbyteorder(tiff.byteorder))
        return xr.DataArray(raw.variable(dims, raw.native))
    pages = _Pages(stream.location, shape, dtype, stream, index, _companions(stream, series))
    image = xr.DataArray(pages.variable(dims, pages.decoder.chunks))
    if pages.companions:
        image.encoding["companions"] = [file.url for file in pages.companions]
    return image


def _with_world_file(image: xr.DataArray, stream: Stream) -> xr.DataArray:
    """A plain TIFF that files beside it place on the ground."""
    path = Path(stream.location.url)
    beside = [*(path.with_suffix(suffix) for suffix in WORLD_FILES), Path(f"{path}.aux.xml")]
    if not (
        stream.location.local and {"y", "x"} <= {*image.dims} and any(map(Path.exists, beside))
    ):
        return image
    raster = geotiff.read(stream).isel(band=0, drop=True)
    if "spatial_ref" in raster.coords and all(image.sizes[d] == n for d, n in raster.sizes.items()):
        image.coords.update(raster.coords)
        image.encoding["grid_mapping"] = "spatial_ref"
    return image


def _warn_unless_brightness(page: TiffPage) -> None:
    kind = getattr(page.photometric, "name", "")
    if kind == "PALETTE" and (colours := page.colormap) is not None:
        # A ramp from black to one colour only tints the values.
        ramp = colours[:, -1:] * np.linspace(0, 1, colours.shape[1])
        kind = "" if np.abs(colours - ramp).max() <= colours.max() / 64 else kind
    decoded_to_rgb = kind == "YCBCR" and "JPEG" in getattr(page.compression, "name", "")
    if kind in _NOT_BRIGHTNESS and not decoded_to_rgb:
        _checks.warn(f"this TIFF's values are read as stored: {_NOT_BRIGHTNESS[kind]}")
    if page.tags.valueof("Orientation", 1) != 1:
        _checks.warn(
            "this TIFF is read as stored, although its orientation says to turn or flip it"
        )


def read(stream: Stream, variable: str | int | None) -> xr.DataArray:
    with _opened(stream) as tiff:
        _check_structure(stream, tiff)
        _warn_unless_brightness(tiff.pages.first)
        tags = tiff.pages.first.tags
        by_gdal = str(tags.valueof("GDAL_METADATA", ""))
        if any(tag in tags for tag in _GEO_TAGS) or re.search('role="(scale|offset)"', by_gdal):
            pick({"0": 2}, variable)
            _check_data(tiff.pages.first)
            return geotiff.read(stream)
        count, kinds = len(tiff.series), {(each.shape, each.dtype) for each in tiff.series}
        # OME's series are images in their own right. Others that are alike were written in turn.
        if variable is None and count > 1 == len(kinds) and not tiff.is_ome:
            every = [_stack(stream, tiff, index) for index in range(count)]
            return frames.stacked(every, [stream.location] * count)
        index = int(pick({str(i): 2 for i in range(count)}, variable))
        image = microscopy.with_sizes(_stack(stream, tiff, index), tiff, index)
        image = microscopy.calibrated(image, tiff, stream.location)
        if len(units := set(re.findall('role="unittype">(.*?)<', by_gdal))) == 1:
            image.attrs["units"] = html.unescape(html.unescape(units.pop()))  # GDAL escapes twice
        if tiff.pages.first.photometric == _RGB and image.sizes.get("band") in (3, 4):
            image.coords["colour"] = (
                "band",
                ["red", "green", "blue", "alpha"][: image.sizes["band"]],
            )
        return _with_world_file(image, stream)
