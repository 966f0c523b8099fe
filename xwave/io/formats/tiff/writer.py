"""One image to TIFF. In a GeoTIFF, tasks fill raw tiles that GDAL lays out and then compresses."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from xwave import _checks
from xwave._extras import require
from xwave.io.formats.tiff import microscopy, stack_writer
from xwave.io.formats.tiff.geotiff import open_raster, quietly
from xwave.io.formats.tiff.reader import WORLD_FILES
from xwave.io.location import Location
from xwave.io.writing.raw import RawFile
from xwave.positions import geo, wcs
from xwave.transforms.axes import choose_dims, spatial_pair

_MAX_BANDS = 65535
_TILE = 256
_COG_TILE_BYTES = 2**23
_LAYOUT = {
    "driver": "GTiff", "tiled": True, "blockxsize": _TILE, "blockysize": _TILE,
    "interleave": "band", "bigtiff": "if_safer", "endianness": "little",
}  # fmt: skip
# GDAL trusts these over the file itself. They follow its whole name.
_SIDECARS = (".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")
_OTHER_RASTERS = (".png", ".jpg", ".jpeg", ".jp2", ".gif", ".bmp", ".img", ".ntf")


def sidecars(target: Location) -> list[Location]:
    """The files that would be taken to describe a new TIFF at `target`."""
    path = Path(target.url)
    found = [Path(f"{path}{ending}") for ending in _SIDECARS]
    # These replace its suffix, and so may be another image's.
    for suffix in (*WORLD_FILES, ".rpb") if path.exists() else ():
        owners = (".tif", ".tiff", *(() if suffix.startswith(".t") else _OTHER_RASTERS))
        if not any(path.with_suffix(s).exists() for s in owners if s != path.suffix.lower()):
            found += [path.with_suffix(suffix), path.with_suffix(suffix.upper())]
    return [Location(str(file)) for file in found if file.is_file()]


def _colours(image: xr.DataArray) -> dict[str, str]:
    names = np.ravel(image["colour"]).tolist() if "colour" in image.coords else []
    rgb = names[:3] == ["red", "green", "blue"] and len(names) == math.prod(image.shape[:-2])
    return {"photometric": "rgb" if rgb else "minisblack"}


def _lay_out(
    path: str, image: xr.DataArray, dtype: np.dtype, place: dict[str, object], notes: list[str]
) -> None:
    *bands, height, width = image.shape
    size = {"width": width, "height": height, "count": math.prod(bands), "dtype": dtype.name}
    with open_raster(path, "w", **_LAYOUT | _colours(image), **size, **place) as target:
        target.update_tags(TIFFTAG_IMAGEDESCRIPTION=" ".join(notes))
        if "units" in image.attrs:
            target.units = [microscopy.for_xml(image.attrs["units"])] * target.count
        if "colour" in image.coords and image["colour"].size == target.count:
            kinds = require("rasterio.enums", "tiff").ColorInterp
            names = np.ravel(image["colour"]).tolist()
            target.colorinterp = [kinds.__members__.get(name, kinds.undefined) for name in names]
    # Only now, or GDAL would first write it into every tile.
    nodata = np.nan if dtype.kind == "f" else image.attrs.get("_FillValue")
    if nodata is not None:
        with open_raster(path, "r+") as target:
            target.nodata = np.asarray(nodata).item()
    with open_raster(path) as made:  # GDAL may close a file that it could not finish, in silence
        placed = bool(made.crs or made.gcps[1]) >= bool(place["crs"])
        if not placed or (made.nodata is None) != (nodata is None):
            raise OSError("its header was not written whole")


def _tiles_in(path: str, shape: tuple[int, ...], dtype: np.dtype) -> RawFile:
    with require("tifffile", "tiff").TiffFile(path) as tiff:
        offsets, counts = (
            np.array(v) for v in (tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts)
        )
    pixels = RawFile(path, int(offsets[0]), shape, (_TILE, _TILE), dtype.newbyteorder("<"))
    in_order = np.array_equal(offsets, np.arange(pixels.offset, pixels.end, pixels.tile_bytes))
    if not in_order or (counts != pixels.tile_bytes).any() or os.path.getsize(path) < pixels.end:
        raise OSError("there was no room for its tiles")
    return pixels


def _compress(raw: str, path: str, image: xr.DataArray, cog: bool) -> None:
    floats = image.dtype.kind == "f"
    predicts = floats or image.dtype.itemsize < 8  # libtiff 4.3 cannot, for 64-bit integers
    options: dict[str, object] = {
        "compress": "deflate",
        "bigtiff": "if_safer",
        "num_threads": "all_cpus",
    }
    if cog:
        options |= {"driver": "COG", "resampling": "average" if floats else "nearest"}
        # A tile holds all the bands, and GDAL holds several tiles.
        pixel_bytes = math.prod(image.shape[:-2]) * image.dtype.itemsize
        fitting = [side for side in (512, 256, 128) if side**2 * pixel_bytes <= _COG_TILE_BYTES]
        options["blocksize"] = max(fitting, default=128)
    else:
        options |= _LAYOUT | _colours(image)
    if predicts:
        options["predictor"] = "yes" if cog else 3 if floats else 2
    with open_raster(raw) as source:
        with quietly():
            require("rasterio.shutil", "tiff").copy(source, path, **options)
        with open_raster(path) as made:
            for _, window in made.block_windows(1):
                if made.read(window=window).tobytes() != source.read(window=window).tobytes():
                    raise OSError("it does not hold what was written to it")


def write(
    image: xr.DataArray, path: str, notes: list[str], progress: bool | None, kind: str
) -> None:
    """`kind` is "ome" or "cog"; or empty, for what suits the image."""
    plane = spatial_pair(image.dims) or choose_dims(image, None)
    if len(plane) != 2:
        raise ValueError(
            f"a TIFF needs two spatial dimensions, got {image.dims}; save to zarr or FITS"
        )
    image = image.transpose(..., *plane)
    if wcs.has_sky(image):
        _checks.warn("TIFF does not keep a place on the sky; FITS and zarr do")
    if kind == "ome" or (not kind and microscopy.is_stack(image)):
        if geo.grid_mapping(image.coords):
            _checks.warn("OME-TIFF does not keep a place on the ground; GeoTIFF and zarr do")
        return stack_writer.write(image, path, kind == "ome", progress)
    if (count := math.prod(image.shape[:-2])) > _MAX_BANDS:
        raise ValueError(f"a TIFF holds at most {_MAX_BANDS} planes, got {count}; save to zarr")
    least = {"f": "float32", "b": "uint8"}.get(image.dtype.kind, image.dtype.name)
    dtype = np.result_type(image.dtype, least)
    place = geo.placement(image, *plane)
    with tempfile.TemporaryDirectory(dir=os.path.dirname(path)) as folder:
        raw = os.path.join(folder, "raw.tif")
        with _explained("lay out"):
            _lay_out(raw, image, dtype, place, notes)
            pixels = _tiles_in(raw, image.shape, dtype)
        pixels.fill(image.data, progress)
        # GDAL's cache would otherwise grow to a twentieth of the machine's memory.
        with _explained("compress"), require("rasterio", "tiff").Env(GDAL_CACHEMAX=2**27):
            _compress(raw, path, image, kind == "cog")


@contextmanager
def _explained(step: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # GDAL's errors have no public class
        raise OSError(f"cannot {step} the new TIFF (is the disk full?): {error}") from error
