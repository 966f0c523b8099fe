"""PNG and JPEG, which can be decoded only whole."""

import io
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import xarray as xr

from xwave._extras import require
from xwave.io.arrays import FileArray, pick
from xwave.io.streams import Stream
from xwave.kernels.grid import Place

_ORIENTATION = 0x0112  # EXIF's tag; from 5 on, rows and columns change places
_DEPTH_AND_KIND = slice(24, 26)  # in a PNG
_COLOURS = {"L": "gray", "R": "red", "G": "green", "B": "blue", "A": "alpha"}


@lru_cache(maxsize=2)
def _decoded(stream: Stream, mode: str, deep: bool, version: str | None) -> np.ndarray:
    with stream.open() as file:
        data = file.read()
    if deep:  # Pillow would cut 16-bit colours to 8
        return require("imagecodecs", "tiff").png_decode(data)
    picture = require("PIL.Image", "tiff").open(io.BytesIO(data))
    return np.asarray(require("PIL.ImageOps", "tiff").exif_transpose(picture).convert(mode))


@dataclass
class _Picture(FileArray):
    stream: Stream
    mode: str
    version: str | None

    def read(self, window: Place) -> np.ndarray:
        values = _decoded(self.stream, self.mode, self.dtype == np.uint16, self.version)
        # A transparent colour, which the decoder adds as a band, is no data of the image.
        values = values[..., 0] if values.ndim > len(self.shape) else values
        return np.array(values[window])


def read(stream: Stream, variable: str | int | None) -> xr.DataArray:
    pick({"0": 2}, variable)
    with stream.open() as file, require("PIL.Image", "tiff").open(file) as picture:
        if picture.format == "PNG" and getattr(picture, "n_frames", 1) > 1:
            raise ValueError("it is an animated PNG, which is unsupported")
        depth, kind = stream.read(0, 32)[_DEPTH_AND_KIND] if picture.format == "PNG" else (8, 0)
        mode, shape = picture.mode, picture.size[::-1]
        if depth == 16:
            mode = {0: "L", 2: "RGB", 4: "LA", 6: "RGBA"}[kind]
        elif mode not in ("L", "LA", "RGB", "RGBA"):
            mode = "L" if mode == "1" else "RGBA" if "transparency" in picture.info else "RGB"
        # Only a JPEG's header is sure to have it, and to find it in a PNG would decode that.
        turned = (
            depth != 16 and "exif" in picture.info and picture.getexif().get(_ORIENTATION, 1) > 4
        )
    shape = (*shape[:: -1 if turned else 1], *[len(mode)] * (len(mode) > 1))
    dtype, at = np.dtype("u2" if depth == 16 else "u1"), stream.location
    values = _Picture(at, shape, dtype, stream, mode, at.stamp())
    image = xr.DataArray(values.variable(("y", "x", "band")[: len(shape)], shape))
    if len(mode) > 1:
        image.coords["colour"] = "band", [_COLOURS[letter] for letter in mode]
    return image
