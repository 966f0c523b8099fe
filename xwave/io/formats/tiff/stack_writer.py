"""A microscope's stack to ImageJ's TIFF or OME-TIFF. tifffile lays it out, and tasks fill it."""

import re

import numpy as np
import xarray as xr

from xwave._extras import require
from xwave._version import __version__
from xwave.io.formats.tiff import microscopy
from xwave.io.writing.raw import RawFile
from xwave.transforms import gaps

_CLASSIC_BYTES = 2**32 - 2**25  # of pixels: what a TIFF that is not BigTIFF holds
_IMAGEJ_TYPES = ("uint8", "uint16", "float32")


def write(image: xr.DataArray, path: str, ome: bool, progress: bool | None) -> None:
    """Its plane comes last. It is OME-TIFF if that is asked for, or if ImageJ's cannot hold it."""
    if (leading := microscopy.letters(image, image.dims[:-2])) is None:
        raise ValueError(f"OME-TIFF holds at most five dimensions, got {image.dims}; save to zarr")
    order, data = leading + "YX", gaps.masked(image).data  # neither kind has a mark for gaps
    dtype = np.dtype(
        {"b1": "u1", "f2": "f4", "i8": "f8", "u8": "f8"}.get(data.dtype.str[1:], data.dtype)
    )
    dtype, big = dtype.newbyteorder("<"), data.size * dtype.itemsize > _CLASSIC_BYTES
    plain = dtype.name in _IMAGEJ_TYPES and re.fullmatch("T?Z?C?YX", order) and not big
    ome = ome or not plain or microscopy.CHANNEL_NAME in image.coords
    options = (microscopy.ome_options if ome else microscopy.imagej_options)(image, order)
    offset, _ = require("tifffile", "tiff").imwrite(
        path, shape=image.shape, dtype=dtype, byteorder="<", photometric="minisblack",
        bigtiff=big, returnoffset=True, software=f"xwave {__version__}", **options,
    )  # fmt: skip
    RawFile(path, offset, image.shape, (image.shape[-2], image.shape[-1]), dtype).fill(
        data, progress
    )
