"""Zarr in its many layouts: xarray's groups, bare arrays and OME-Zarr."""

import base64
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr

from xwave import _checks
from xwave.io.arrays import FileArray, default_dims, pick
from xwave.io.formats.netcdf import reader as netcdf
from xwave.io.formats.zarr import attrs as zarr_attrs
from xwave.io.formats.zarr.whole import Checked
from xwave.io.location import Location
from xwave.kernels.grid import Place
from xwave.transforms.gaps import is_zarr_default

Node = zarr.Group | zarr.Array
OWN_ORDER = "xwave_dims"  # on OME-Zarr that xwave wrote: the image's dimensions, before OME's order
# In the encoding of what is read: where in the store it lies, until it is opened; and its pyramid.
PATH, LEVELS = "xwave_path", "xwave_levels"


@dataclass
class _Bare(FileArray):
    array: zarr.Array

    def read(self, window: Place) -> np.ndarray:
        return np.asarray(self.array[window])


def store_at(location: Location) -> Any:  # a Store, which the types of xarray do not admit
    return Checked(location.zarr_store())


def _names(array: zarr.Array) -> list[str] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return (
        list(map(str, names)) if isinstance(names, list | tuple) and names and all(names) else None
    )


def _multiscale(group: Any) -> dict[str, Any] | None:
    found = dict(group.attrs).get("ome", group.attrs).get("multiscales")
    return found[0] if isinstance(found, list) and found and "datasets" in found[0] else None


def _images(group: zarr.Group, prefix: str = "") -> Iterator[tuple[str, Node]]:
    """Each array or OME image below `group`, but for coordinates."""
    if _multiscale(group):
        yield prefix.rstrip("/"), group
        return
    members = dict(sorted(group.members()))
    attrs = [group.attrs, *(member.attrs for member in members.values())]
    labels = {
        name
        for a in attrs
        for key in ("coordinates", "bounds")
        for name in str(a.get(key, "")).split()
    }
    for name, member in members.items():
        if isinstance(member, zarr.Group):
            yield from _images(member, f"{prefix}{name}/")
        elif (
            member.ndim
            and name not in labels
            and _names(member) != [name]
            and member.dtype.kind in "biufc"
        ):
            yield prefix + name, member


def _bare(location: Location, array: zarr.Array, dims: list[str] | None = None) -> xr.DataArray:
    """`dims` are given for OME-Zarr, whose fill value is a background and no gap."""
    attrs = zarr_attrs.decoded(array.attrs)
    attrs.pop("_ARRAY_DIMENSIONS", None)
    if isinstance(attrs.get("_FillValue"), str) and array.metadata.zarr_format == 3:
        attrs["_FillValue"] = np.frombuffer(base64.b64decode(attrs["_FillValue"]), "<f8")[0]
    if not dims and _fill_marks_gaps(array):
        attrs.setdefault("_FillValue", array.metadata.fill_value)
    dims = dims or _names(array) or default_dims(array.shape)
    stored = _Bare(location, array.shape, array.dtype.newbyteorder("="), array)
    dataset = xr.Dataset({"image": stored.variable(dims, array.chunks, attrs)})
    image = xr.decode_cf(dataset, decode_times=False, decode_coords=False)["image"].rename(None)
    image.encoding[PATH] = array.path
    return image


def _fill_marks_gaps(array: zarr.Array) -> bool:
    """xarray keeps the mark of a gap in format 2's `fill_value`, and zarr its default of 0."""
    fill = array.metadata.fill_value
    format2 = array.metadata.zarr_format == 2 and array.dtype.kind in "iuf"
    return format2 and fill is not None and not is_zarr_default(fill, array.attrs)


def _warn_of_zeros(array: zarr.Array) -> None:
    """Only with dimension names could it have been meant for xarray, and so as a gap."""
    fill, format2 = array.metadata.fill_value, array.metadata.zarr_format == 2
    if format2 and _names(array) and is_zarr_default(fill, array.attrs):
        _checks.warn(
            "this zarr 2 array has the fill_value 0, which may mark gaps or be only zarr's "
            "default. Zeros are kept as data. Say which with missing=0 (--missing 0) for gaps, or "
            "missing=[] (--missing none) for data."
        )


def _ome(location: Location, group: zarr.Group, level: str | None = None) -> xr.DataArray:
    """The level at the path `level`; by default the finest, which notes the paths of the others."""
    image = _ome_level(location, group, level)
    finest, *others = (each["path"] for each in (_multiscale(group) or {})["datasets"])
    if level in (None, finest):
        image.encoding[LEVELS] = [f"{group.path}/{path}".lstrip("/") for path in others]
    return image


def _ome_level(location: Location, group: zarr.Group, level: str | None) -> xr.DataArray:
    description = _multiscale(group) or {}
    chosen = next(each for each in description["datasets"] if level in (None, each["path"]))
    array = group[chosen["path"]]
    assert isinstance(array, zarr.Array)
    if OWN_ORDER in group.attrs and not group.path and chosen is description["datasets"][0]:
        order: Any = group.attrs[OWN_ORDER]
        return (
            _labelled(location, group, chosen["path"], array)
            .transpose(*order)
            .rename(description.get("name"))
        )
    axes = [
        a if isinstance(a, dict) else {"name": a}
        for a in description.get("axes", list("tczyx")[-array.ndim :])
    ]
    image = _bare(location, array, [axis["name"] for axis in axes])
    steps = [
        *chosen.get("coordinateTransformations", []),
        *description.get("coordinateTransformations", []),
    ]
    for i, axis in enumerate(axes if steps else []):
        values = np.arange(array.shape[i], dtype=float)
        for step in steps:
            values = (
                values * step["scale"][i]
                if "scale" in step
                else values + step.get("translation", [0] * array.ndim)[i]
            )
        image.coords[axis["name"]] = (
            axis["name"],
            values,
            {"units": axis["unit"]} if "unit" in axis else {},
        )
    return image


def open_options(location: Location) -> dict[str, Any]:
    """For xarray's zarr engine. Looking for consolidated metadata warns where there is none."""
    root = zarr.open_group(store_at(location), mode="r")
    return {"engine": "zarr", "consolidated": root.metadata.consolidated_metadata is not None}


def _as_level(location: Location, root: zarr.Group, name: str) -> xr.DataArray | None:
    """The array `name`, if it is a level of an OME image."""
    parts = name.split("/")
    for depth in range(len(parts)):
        owner, level = root["/".join(parts[:depth])] if depth else root, "/".join(parts[depth:])
        levels = (_multiscale(owner) or {}).get("datasets", ())
        if isinstance(owner, zarr.Group) and any(each["path"] == level for each in levels):
            return _ome(location, owner, level).rename(parts[-1])
    return None


def _labelled(location: Location, root: zarr.Group, name: str, array: zarr.Array) -> xr.DataArray:
    """With the coordinates that its group has for it."""
    path, _, own = name.rpartition("/")
    group = root[path] if path else root
    siblings = dict(group.arrays()) if isinstance(group, zarr.Group) and _names(array) else {}
    if own not in siblings:  # it has no dimension names, or the server lists no folders
        return _bare(location, array).rename(own)
    # xarray refuses a whole group for one array without dimension names.
    if any(sibling.ndim and not _names(sibling) for sibling in siblings.values()):
        return _bare(location, array).rename(own)
    store, options = store_at(location), open_options(location)
    dataset = xr.open_dataset(store, group=path or None, decode_cf=False, cache=False, **options)
    for each, variable in dataset.variables.items():
        variable.attrs = zarr_attrs.decoded(variable.attrs)
        stored = siblings[str(each)]
        if stored.metadata.zarr_format == 2 and not _fill_marks_gaps(stored):
            variable.attrs.pop("_FillValue", None)
            variable.attrs.update({k: v for k, v in stored.attrs.items() if k == "_FillValue"})
        variable.encoding[PATH] = stored.path
    return netcdf.decoded(dataset)[own]


def _choose(root: zarr.Group, variable: str | int | None) -> tuple[str, Node]:
    name = None if variable is None else str(variable).strip("/")
    if name and name in root:
        return name, root[name]
    found = dict(_images(root))
    name = pick({each: getattr(node, "ndim", 2) for each, node in found.items()}, name)
    return name, found[name]


def read(location: Location, variable: str | int | None, zeros_settled: bool) -> xr.DataArray:
    """`zeros_settled` is whether the caller has said what a fill value of 0 means."""
    root = zarr.open(store_at(location), mode="r")
    if isinstance(root, zarr.Array):
        if variable is not None:
            raise ValueError(f"it is a single array, with no variable {variable!r}")
        node, image = root, _bare(location, root)
    else:
        name, found = _choose(root, variable)
        if isinstance(found, zarr.Group):
            if not _multiscale(found):
                raise ValueError(f"{name!r} is a group, which holds {sorted(found.keys())}")
            return _ome(location, found)
        if (level := _as_level(location, root, name)) is not None:
            return level
        node, image = found, _labelled(location, root, name, found)
    if not zeros_settled:
        _warn_of_zeros(node)
    return image
