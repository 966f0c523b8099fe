"""TIFF and GeoTIFF."""

import math
import os
import threading
import warnings
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from xwave._extras import require
from xwave.chunked.run import Place, Sink, lock, store
from xwave.io.arrays import FileArray, RawArray, pick
from xwave.io.location import Location
from xwave.transforms.labels import choose_dims, spatial_pair

_AXES = {"S": "band", "C": "channel", "T": "time"}
_GEO_TAGS = ("ModelPixelScaleTag", "ModelTransformationTag", "ModelTiepointTag", "GDAL_NODATA")
_MAX_BANDS = 65535
_WARNING_FILTERS = threading.Lock()  # catch_warnings is not safe in threads


def _raster(path: Any, *arguments: Any, **options: Any) -> Any:
    rasterio = require("rasterio", "tiff")
    with _WARNING_FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return rasterio.open(path, *arguments, **options)


def _source(location: Location) -> Any:
    return _raster(location.url) if location.local else _raster(location.path, opener=location.fs)


@dataclass
class _Raster(FileArray):
    """Opened for each window, because GDAL caches what an open file has read."""

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        bands, *plane = window
        with _source(self.location) as source:
            numbers = list(range(bands.start + 1, bands.stop + 1))
            values = source.read(
                numbers, window=tuple((s.start, s.stop) for s in plane), masked=True
            )
            if self.dtype.kind != "f":
                return values.data
            scale, offset = (
                np.reshape(v[bands], (-1, 1, 1)) for v in (source.scales, source.offsets)
            )
        return values.astype(self.dtype).filled(np.nan) * scale.astype(self.dtype) + offset.astype(
            self.dtype
        )


def _read_geo(location: Location) -> xr.DataArray:
    rioxarray = require("rioxarray", "tiff")
    with _source(location) as source:
        labelled = rioxarray.open_rasterio(source, mask_and_scale=True, default_name="image")
        labelled.close()  # it has opened the file again; only the labels are wanted
        native = (1, *source.block_shapes[0])
        plain = all(flags[0].name == "all_valid" for flags in source.mask_flag_enums)
        plain = plain and set(source.scales) == {1} and set(source.offsets) == {0}
        dtype = np.result_type(source.dtypes[0], *[np.float32] * (not plain))
    attrs = {k: v for k, v in labelled.attrs.items() if not k.startswith("STATISTICS_")}
    variable = _Raster(location, labelled.shape, dtype).variable(labelled.dims, native, attrs)
    image = xr.DataArray(variable, labelled.coords)
    image.encoding = variable.encoding | {"grid_mapping": "spatial_ref"}
    return image


@lru_cache(maxsize=4)
def _decoder(location: Location, series: int, stamp: str, process: int) -> Any:
    import zarr

    file = location.url if location.local else location.open()
    return zarr.open(
        require("tifffile", "tiff").imread(file, aszarr=True, series=series, level=0), mode="r"
    )


@dataclass
class _Pages(FileArray):
    series: int
    stamp: str

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        return _decoder(self.location, self.series, self.stamp, os.getpid())[window]


def read(location: Location, variable: str | int | None) -> xr.DataArray:
    with location.open() as file, require("tifffile", "tiff").TiffFile(file) as tiff:
        if not tiff.series:
            raise ValueError("it holds no image, or is truncated")
        page = tiff.pages[0]
        end = max(map(sum, zip(page.dataoffsets, page.databytecounts)))
        if end > tiff.filehandle.size:
            raise OSError(
                f"it is truncated: its image needs {end} bytes, and it has {tiff.filehandle.size}"
            )
        geo = any(tag in page.tags for tag in _GEO_TAGS)
        numbers = {str(i): 2 for i in range(1 if geo else len(tiff.series))}
        index = int(pick(numbers, variable))
        if geo:
            return _read_geo(location)
        series = tiff.series[index]
        shape, dtype = tuple(series.shape), np.dtype(series.dtype)
        dims = [
            _AXES.get(a, a.lower()) if series.axes.count(a) == 1 else f"dim_{i}"
            for i, a in enumerate(series.axes)
        ]
        if series.dataoffset is not None and not series.is_multifile:
            raw = RawArray(
                location, shape, dtype, series.dataoffset, dtype.newbyteorder(tiff.byteorder)
            )
            return xr.DataArray(raw.variable(dims, raw.native))
    stamp = location.stamp()
    native = _decoder(location, index, stamp, os.getpid()).chunks
    return xr.DataArray(_Pages(location, shape, dtype, index, stamp).variable(dims, native))


def _write_block(
    path: str, guard: Any, bands: tuple[int, ...], place: Place, block: np.ndarray
) -> None:
    numbers = np.ravel(np.arange(1, math.prod(bands) + 1).reshape(bands)[place[:-2]]).tolist()
    with guard, _raster(path, "r+") as target:
        planes = block.reshape(-1, *block.shape[-2:]).astype(target.dtypes[0], copy=False)
        target.write(planes, numbers, window=tuple((s.start, s.stop) for s in place[-2:]))


def _georeference(image: xr.DataArray, y: Any, x: Any) -> dict[str, Any]:
    require("rioxarray", "tiff")
    rio = image.copy(deep=False).rio.set_spatial_dims(x, y).rio
    if rio.crs is None and not (y in image.indexes and x in image.indexes):
        return {}
    for dim in (y, x):
        steps = np.diff(image[dim].to_numpy())
        if steps.dtype.kind not in "iuf" or not np.allclose(steps, steps[:1], rtol=1e-2, atol=0):
            raise ValueError(
                f"a GeoTIFF needs evenly spaced numbers along {dim!r}; save to zarr instead"
            )
    return {"crs": rio.crs, "transform": rio.transform(recalc=True)}


def write(image: xr.DataArray, path: str, notes: list[str], progress: bool | None) -> None:
    plane = spatial_pair(image.dims) or choose_dims(image, None)
    if len(plane) != 2:
        raise ValueError(
            f"a TIFF needs two spatial dimensions, got {image.dims}; save to zarr or FITS"
        )
    image = image.transpose(..., *plane)
    *bands, height, width = image.shape
    if math.prod(bands) > _MAX_BANDS:
        raise ValueError(
            f"a TIFF holds at most {_MAX_BANDS} planes, got {math.prod(bands)}; save to zarr"
        )
    real = image.dtype.kind == "f"
    dtype = np.result_type(
        image.dtype, np.float32 if real else np.uint8 if image.dtype == bool else image.dtype
    )
    layout = {
        "tiled": True,
        "interleave": "band",
        "sparse_ok": True,
        "bigtiff": "if_safer",
        "photometric": "minisblack",
    }
    profile = {"width": width, "height": height, "count": math.prod(bands), "dtype": dtype.name}
    profile |= {"nodata": np.nan if real else None, **layout, **_georeference(image, *plane)}
    with _raster(path, "w", driver="GTiff", **profile) as target:
        target.update_tags(TIFFTAG_IMAGEDESCRIPTION=" ".join(notes))
        if "units" in image.attrs:
            target.units = [str(image.attrs["units"])] * target.count
    store(
        [Sink(image.data, partial(_write_block, path, lock(path), tuple(bands)))],
        "writing",
        progress,
    )
