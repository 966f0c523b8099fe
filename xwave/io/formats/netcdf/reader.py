"""netCDF, and the CF decoding that zarr shares with it."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from xwave import _checks
from xwave._extras import require
from xwave.io.arrays import pick
from xwave.io.formats.netcdf import classic as netcdf3
from xwave.io.formats.zarr import attrs as zarr_attrs
from xwave.io.streams import Stream
from xwave.transforms.gaps import default_fill

AS_JSON = "xwave_json"  # the attribute that holds those which netCDF has no type for
_LOOKED_THROUGH = 2**24  # the most integers that opening reads, to see whether any is unwritten

# `open_groups` passes over decode_cf=False.
_UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords"),
    False,
)


@contextmanager
def in_groups() -> Iterator[None]:
    """A coordinate's bounds may lie in another group, where xarray does not look."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Variable\(s\) referenced in bounds")
        yield


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    try:
        return xr.decode_cf(dataset, decode_coords="all")
    except ValueError as error:
        if "time" not in str(error):
            raise
        _checks.warn(f"times are left as numbers: {str(error).partition('. Try')[0]}")
        return xr.decode_cf(dataset, decode_coords="all", decode_times=False)


def groups(stream: Stream) -> dict[str, xr.Dataset]:
    """Decoded, and not yet read."""
    with in_groups():
        found = {path: decoded(dataset) for path, dataset in _groups(stream).items()}
    for dataset in found.values():
        labelled: list[Any] = [dataset, *dataset.variables.values()]
        for each in labelled:
            each.attrs |= zarr_attrs.decoded(json.loads(each.attrs.pop(AS_JSON, "{}")))
    return found


def _groups(stream: Stream) -> dict[str, xr.Dataset]:
    if stream.read(0, 3) == b"CDF":
        return {"/": netcdf3.dataset(stream)}
    if stream.mappable:
        require("netCDF4", "netcdf")
        return xr.open_groups(
            stream.location.url, engine="netcdf4", cache=False, auto_complex=True, **_UNDECODED
        )
    require("h5netcdf", "netcdf")
    return xr.open_groups(
        stream.open(), engine="h5netcdf", cache=False, phony_dims="sort", **_UNDECODED
    )


def _with_integers_kept(image: xr.DataArray, stream: Stream) -> xr.DataArray:
    """NaN needs floats, which is too much to ask for a default fill value that may never occur."""
    if image.dtype.kind not in "iu" or (fill := default_fill(image)) is None:
        return image
    if not stream.mappable or image.size > _LOOKED_THROUGH:
        image.encoding["integers"] = True
        return image.assign_attrs(_FillValue=image.dtype.type(fill))
    if not np.any(image.variable[...].to_numpy() == fill):
        image.encoding["_FillValue"] = None
    return image


def read(stream: Stream, variable: str | int | None) -> xr.DataArray:
    arrays = {
        f"{path}/{name}".strip("/"): array
        for path, dataset in groups(stream).items()
        for name, array in dataset.data_vars.items()
        if array.ndim and array.dtype.kind in "biufc"
    }
    chosen = pick({name: array.ndim for name, array in arrays.items()}, variable)
    return _with_integers_kept(arrays[chosen], stream)
