"""A tree to netCDF-4. xarray lays the file out, and tasks then fill its large variables."""

import json
import os
from collections.abc import Hashable, Mapping
from typing import cast

import numpy as np
import xarray as xr

from xwave._extras import require
from xwave.chunked.graph import LazyArray
from xwave.chunked.layers import describing, placeholder
from xwave.chunked.planes import with_axis
from xwave.io.formats.netcdf.reader import AS_JSON
from xwave.io.formats.zarr import attrs as zarr_attrs
from xwave.io.formats.zarr.writer import in_regular_chunks, is_large, label_encoding
from xwave.io.writing.raw import RawFile, Reserved
from xwave.io.writing.sinks import Sink, store

_WIDER = {"f2": "f4", "u2": "i4", "i2": "i4", "u4": "i8", "i4": "i8"}


def _storable(value: object) -> bool:
    """Whether netCDF gives it back as it was."""
    if isinstance(value, str):
        return "\0" not in value
    if isinstance(value, list | tuple):
        return len(value) > 1 and any(
            all(type(v) is kind for v in value) for kind in (str, int, float)
        )
    numeric = isinstance(value, int | float | np.generic | np.ndarray)
    return numeric and np.ndim(value) < 2 and np.asarray(value).dtype.kind in "iuf"  # type: ignore[arg-type]


def _encoded(attrs: Mapping[Hashable, object]) -> dict[str, object]:
    plain = {str(key): value for key, value in attrs.items() if _storable(value)}
    rest = {key: value for key, value in attrs.items() if str(key) not in plain}
    return plain | {AS_JSON: json.dumps(zarr_attrs.encoded(rest))} if rest else plain


def _hollowed(node: xr.DataTree, arrays: dict[str, LazyArray], widened: set[str]) -> xr.Dataset:
    dataset, variables = node.to_dataset(inherit=False), {}
    for name, variable in dataset.variables.items():
        encoding = label_encoding(dataset, name)
        if is_large(dataset, name):
            name_in_file = f"{node.path}/{name}".replace("//", "/")
            array = arrays[name_in_file] = in_regular_chunks(variable)
            kind = array.dtype.str[1:]
            wider = _WIDER[kind] if name_in_file in widened or kind == "f2" else array.dtype
            data = placeholder(array.shape, np.dtype(wider))
            encoding["contiguous"] = True
        else:
            data = variable.to_numpy()  # type: ignore[assignment]
        variables[name] = xr.Variable(variable.dims, data, _encoded(variable.attrs), encoding)
    coords = {name: variables.pop(name) for name in dataset.coords}
    return xr.Dataset(variables, coords, _encoded(dataset.attrs))


def write(
    tree: xr.DataTree, path: str, progress: bool | None, widened: set[str] | None = None
) -> None:
    """Every reader takes netCDF's default fill value for a gap, unless the variable has its own.

    So if that value turns out to be data, the file is written again with a wider type.
    """
    defaults, widened = require("netCDF4", "netcdf").default_fillvals, widened or set()
    arrays: dict[str, LazyArray] = {}
    nodes = {node.path: _hollowed(node, arrays, widened) for node in tree.subtree}
    for number, (group, dataset) in enumerate(nodes.items()):
        with describing():
            dataset.to_netcdf(
                path, "a" if number else "w", group=group if number else None, engine="netcdf4",
                auto_complex=True, compute=False,
            )  # fmt: skip
    sinks, names = [], {}
    with require("h5py", "netcdf").File(path, "r+") as file:
        for name, array in arrays.items():
            # netCDF renames a variable that has a dimension's name but is not its coordinate.
            group, _, own = name.rpartition("/")
            stored = file.get(f"{group}/_nc4_non_coord_{own}") or file[name]
            stored[(0,) * array.ndim] = np.zeros((), stored.dtype)  # HDF5 finds it room only now
            rows = array if array.ndim > 1 else cast(LazyArray, with_axis(array))
            unfilled = stored.dtype.str[1] in "iu" and "_FillValue" not in stored.attrs
            fill = (
                defaults[stored.dtype.str[1:]] if unfilled and stored.dtype.itemsize > 1 else None
            )
            offset = stored.id.get_offset()
            raw = RawFile(path, offset, rows.shape, rows.shape[-2:], stored.dtype, fill)
            sinks.append(Sink(rows, raw.write, raw.holds))
            names[offset] = name
    try:
        store(sinks, progress)
    except Reserved as found:
        name = names[found.args[0]]
        if name in widened or arrays[name].dtype.str[1:] not in _WIDER:
            raise ValueError(
                f"{name} holds netCDF's default fill value as data; save to zarr"
            ) from None
        os.remove(path)  # a task may still be writing to it
        write(tree, path, progress, widened | {name})
