"""PNG and JPEG, which can be decoded only whole."""

import io
import math
import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from xwave._extras import require
from xwave.io.arrays import FileArray, pick
from xwave.io.streams import Stream
from xwave.kernels.grid import Place

MAX_PIXELS = 2**31  # of a picture, since it is held whole
_ORIENTATION = 0x0112  # EXIF's tag; from 5 on, rows and columns change places
_FLIPS = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}  # and then these axes flip
_DEPTH_AND_KIND = slice(24, 26)  # in a PNG
_COLOURS = {"L": "gray", "R": "red", "G": "green", "B": "blue", "A": "alpha"}
_DECODING = threading.Lock()  # or each thread would decode it, and hold a copy


def _picture(file: BinaryIO) -> Any:
    """Not by `Image.open`, which takes a large picture for an attack."""
    is_png = file.read(4) == b"\x89PNG"
    file.seek(0)
    if is_png:
        return require("PIL.PngImagePlugin", "tiff").PngImageFile(file)
    return require("PIL.JpegImagePlugin", "tiff").JpegImageFile(file)


@lru_cache(maxsize=2)
def _decoded(stream: Stream, mode: str, deep: bool, orientation: int) -> np.ndarray:
    with stream.open() as file:
        data = file.read()
    if deep:  # Pillow would cut 16-bit colours to 8
        values = require("imagecodecs", "tiff").png_decode(data)
    else:
        values = np.asarray(_picture(io.BytesIO(data)).convert(mode))
    return np.flip(
        values.swapaxes(0, 1) if orientation > 4 else values, _FLIPS.get(orientation, ())
    )


@dataclass
class _Picture(FileArray):
    stream: Stream
    mode: str
    orientation: int

    def read(self, window: Place) -> np.ndarray:
        with _DECODING:
            values = _decoded(self.stream, self.mode, self.dtype == np.uint16, self.orientation)
        # A transparent colour, which the decoder adds as a band, is no data of the image.
        values = values[..., 0] if values.ndim > len(self.shape) else values
        return np.array(values[window])


def read(stream: Stream, variable: str | int | None) -> xr.DataArray:
    pick({"0": 2}, variable)
    with stream.open() as file, _picture(file) as picture:
        if math.prod(picture.size) > MAX_PIXELS:
            raise ValueError(
                f"it is too large to decode whole, with {picture.width}×{picture.height} pixels "
                f"where the limit is {MAX_PIXELS}; convert it to a tiled TIFF"
            )
        if picture.format == "PNG" and getattr(picture, "n_frames", 1) > 1:
            raise ValueError("it is an animated PNG, which is unsupported")
        depth, kind = stream.read(0, 32)[_DEPTH_AND_KIND] if picture.format == "PNG" else (8, 0)
        mode, shape = picture.mode, picture.size[::-1]
        if depth == 16:
            mode = {0: "L", 2: "RGB", 4: "LA", 6: "RGBA"}[kind]
        elif mode not in ("L", "LA", "RGB", "RGBA"):
            mode = "L" if mode == "1" else "RGBA" if "transparency" in picture.info else "RGB"
        # That of any image: the PNG class would decode the pixels, to look behind them.
        orientation = require("PIL.Image", "tiff").Image.getexif(picture).get(_ORIENTATION)
    orientation = orientation if orientation in range(1, 9) else 1
    shape = (*shape[:: -1 if orientation > 4 else 1], *[len(mode)] * (len(mode) > 1))
    dtype = np.dtype("u2" if depth == 16 else "u1")
    values = _Picture(stream.location, shape, dtype, stream, mode, orientation)
    image = xr.DataArray(values.variable(("y", "x", "band")[: len(shape)], shape))
    if len(mode) > 1:
        image.coords["colour"] = "band", [_COLOURS[letter] for letter in mode]
    return image
