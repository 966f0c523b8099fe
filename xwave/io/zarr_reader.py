"""Zarr in its many layouts: xarray's groups, bare arrays and OME-Zarr."""

import base64
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr

from xwave.io.arrays import FileArray, default_dims, pick
from xwave.io.location import Location


@dataclass
class _Bare(FileArray):
    array: Any

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        return self.array[window]


def _names(array: Any) -> list[str] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return list(names) if names and all(names) else None


def _multiscale(group: Any) -> dict[str, Any] | None:
    found = dict(group.attrs).get("ome", group.attrs).get("multiscales")
    return found[0] if isinstance(found, list) and found and "datasets" in found[0] else None


def _images(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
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


def _bare(location: Location, array: Any, dims: list[str] | None = None) -> xr.DataArray:
    dims = dims or _names(array) or default_dims(array.shape)
    attrs = {k: v for k, v in array.attrs.items() if k != "_ARRAY_DIMENSIONS"}
    if isinstance(attrs.get("_FillValue"), str):  # xarray's spelling of a float, in format 3
        attrs["_FillValue"] = np.frombuffer(base64.b64decode(attrs["_FillValue"]), "<f8")[0]
    stored = _Bare(location, array.shape, array.dtype.newbyteorder("="), array)
    decoded = xr.decode_cf(
        xr.Dataset({"image": stored.variable(dims, array.chunks, attrs)}),
        decode_times=False,
        decode_coords=False,
    )
    return decoded["image"].rename(None)


def _ome(location: Location, group: Any, description: dict[str, Any]) -> xr.DataArray:
    finest = description["datasets"][0]
    array = group[finest["path"]]
    axes = [
        a if isinstance(a, dict) else {"name": a}
        for a in description.get("axes", list("tczyx")[-array.ndim :])
    ]
    image = _bare(location, array, [axis["name"] for axis in axes])
    steps = [
        *finest.get("coordinateTransformations", []),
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
    root = zarr.open_group(location.zarr_store(), mode="r")
    return {
        "engine": "zarr",
        "consolidated": root.metadata.consolidated_metadata is not None,
        "decode_coords": "all",
    }


def read(location: Location, variable: str | int | None) -> xr.DataArray:
    root: Any = zarr.open(location.zarr_store(), mode="r")
    if isinstance(root, zarr.Array):
        if variable is not None:
            raise ValueError(f"it is a single array, with no variable {variable!r}")
        return _bare(location, root)
    found = dict(_images(root))
    name = None if variable is None else str(variable).strip("/")
    if name and name not in found and name in root:
        found[name] = root[name]
    name = pick({k: getattr(v, "ndim", 2) for k, v in found.items()}, name)
    node = found[name]
    if isinstance(node, zarr.Group):
        if not (description := _multiscale(node)):
            raise ValueError(f"{name!r} is a group, which holds {sorted(node.keys())}")
        return _ome(location, node, description)
    path, _, own = name.rpartition("/")
    if _names(node) is None:
        return _bare(location, node).rename(own)
    siblings = dict((root[path] if path else root).arrays())
    # xarray refuses a whole group for one array without dimension names.
    if any(array.ndim and _names(array) is None for array in siblings.values()):
        return _bare(location, node).rename(own)
    return xr.open_dataset(location.zarr_store(), group=path or None, **open_options(location))[own]
