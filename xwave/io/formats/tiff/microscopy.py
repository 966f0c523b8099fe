"""What ImageJ and OME-TIFF say of a stack's axes: as coordinates, and back."""

from __future__ import annotations

import re
from collections.abc import Hashable
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.positions import geo
from xwave.transforms import axes

if TYPE_CHECKING:
    from tifffile import TiffFile

Size = tuple[float, str]  # a step and its unit
CHANNEL_NAME = "channel_name"

_DIMS = {"X": "x", "Y": "y", "Z": "z", "T": "time"}
_SYMBOLS = {
    "µm": r"[uµμ]m|\\u00b5m|microns?|micromet(er|re)s?", "nm": "nanomet(er|re)s?",
    "mm": "millimet(er|re)s?", "cm": "centimet(er|re)s?", "Å": r"angstroms?|\\u00c5",
    "in": "inch(es)?", "s": "sec(ond)?s?", "ms": "msec|milliseconds?", "min": "minutes?",
    "h": "hr|hours?",
}  # fmt: skip
_LENGTHS = ("µm", "nm", "mm", "cm", "Å", "in")


def symbol(unit: object) -> str:
    """OME's spelling, if it has one."""
    return next(
        (s for s, names in _SYMBOLS.items() if re.fullmatch(names, str(unit), re.I)), str(unit)
    )


def _of_ome(tiff: TiffFile, series: int) -> tuple[dict[str, Size], list[str | None]]:
    pixels = ElementTree.fromstring(tiff.ome_metadata or "").findall("{*}Image/{*}Pixels")[series]
    keys = {axis: (f"PhysicalSize{axis}", "µm") for axis in "XYZ"} | {"T": ("TimeIncrement", "s")}
    sizes = {
        axis: (float(pixels.attrib[key]), pixels.get(f"{key}Unit", unit))
        for axis, (key, unit) in keys.items()
        if key in pixels.attrib
    }
    return sizes, [channel.get("Name") for channel in pixels.findall("{*}Channel")]


def _of_imagej(tiff: TiffFile) -> dict[str, Size]:
    notes, tags, sizes = tiff.imagej_metadata or {}, tiff.pages.first.tags, {}
    if (unit := notes.get("unit", "pixel")) not in ("pixel", "pixels", ""):
        for axis in (axis for axis in "XY" if f"{axis}Resolution" in tags):
            pixels, length = tags[f"{axis}Resolution"].value
            sizes[axis] = length / pixels, notes.get(f"{axis.lower()}unit", unit)
        sizes["Z"] = abs(notes.get("spacing", 0)), notes.get("zunit", unit)
    return sizes | {"T": (notes.get("finterval", 0), notes.get("tunit", "s"))}


def with_sizes(image: xr.DataArray, tiff: TiffFile, series: int) -> xr.DataArray:
    sizes: dict[str, Size] = {}
    names: list[str | None] = []
    with suppress(ElementTree.ParseError, IndexError, ValueError, TypeError, ZeroDivisionError):
        sizes, names = _of_ome(tiff, series) if tiff.is_ome else (_of_imagej(tiff), [])
    for axis, (step, unit) in sizes.items():
        if (
            (dim := _DIMS[axis]) in image.dims
            and isinstance(step, int | float)
            and 0 < step < np.inf
        ):
            image.coords[dim] = (
                dim,
                float(step) * np.arange(image.sizes[dim]),
                {"units": symbol(unit)},
            )
    if len(names) == image.sizes.get("channel") and all(names):
        image.coords[CHANNEL_NAME] = "channel", names
    return image


def letters(image: xr.DataArray, leading: tuple[Hashable, ...]) -> str | None:
    """T, Z or C for each of the dimensions before the plane; None if there are too many."""
    known = {dim: "Z" if str(dim).lower() == "z" else axes.role(image, dim) for dim in leading}
    found: dict[Hashable, str] = {}
    for dim, letter in known.items():
        if letter in ("T", "Z", "C") and letter not in found.values():
            found[dim] = letter
    free = [letter for letter in "CZT" if letter not in found.values()]
    if len(unknown := [dim for dim in leading if dim not in found]) > len(free):
        return None
    found |= dict(zip(unknown, free))
    return "".join(found[dim] for dim in leading)


def is_stack(image: xr.DataArray) -> bool:
    """Whether it is a microscope's, and no map. Its plane comes last."""
    *leading, y, x = image.dims
    if geo.grid_mapping(image.coords) or letters(image, tuple(leading)) is None:
        return False
    if x in image.coords and "units" in image[x].attrs:
        return symbol(image[x].attrs["units"]) in _LENGTHS
    named = any(re.fullmatch("z|t|time|c|channel|frame", str(dim).lower()) for dim in leading)
    return named and (y, x) == ("y", "x") and not any(image[d].dtype.kind == "f" for d in (y, x))


def sizes_of(image: xr.DataArray, order: str) -> dict[str, Size]:
    """By the letters of `order`, which has one for each dimension."""
    sizes = {}
    for axis, dim in zip(order, image.dims):
        found = axes.steps(image.coords, [dim])
        if dim not in found or axis == "C":
            continue
        if isinstance(step := found[dim], np.timedelta64):
            sizes[axis] = float(step / np.timedelta64(1, "s")), "s"
        elif step is None:
            _checks.warn(f"{dim!r} is not evenly spaced, so the file does not keep its values")
        elif "units" in image[dim].attrs:
            sizes[axis] = float(f"{step:.12g}"), symbol(image[dim].attrs["units"])
    return sizes


def ome_options(image: xr.DataArray, order: str) -> dict[str, Any]:
    """For `tifffile.imwrite`."""
    notes: dict[str, Any] = {"axes": order}
    for axis, (step, unit) in sizes_of(image, order).items():
        key = "TimeIncrement" if axis == "T" else f"PhysicalSize{axis}"
        if unit in (*_SYMBOLS, "m"):
            notes |= {key: step, f"{key}Unit": unit}
    if CHANNEL_NAME in image.coords:
        notes["Channel"] = {"Name": list(map(str, np.ravel(image[CHANNEL_NAME])))}
    return {"ome": True, "metadata": notes}


def imagej_options(image: xr.DataArray, order: str) -> dict[str, Any]:
    """The same. Its notes are lines of ASCII."""
    sizes = {
        axis: (step, re.sub(r"[^A-Za-z]", "", unit.replace("µ", "u").replace("Å", "angstrom")))
        for axis, (step, unit) in sizes_of(image, order).items()
    }
    notes: dict[str, Any] = {"axes": order}
    options: dict[str, Any] = {"imagej": True, "metadata": notes}
    if plane := [sizes[axis] for axis in "XY" if axis in sizes]:
        options["resolution"], notes["unit"] = (1 / plane[0][0], 1 / plane[-1][0]), plane[0][1]
        notes["yunit"] = plane[-1][1]
    if "Z" in sizes:
        notes["spacing"], notes["zunit"] = sizes["Z"]
    if "T" in sizes:
        notes["finterval"], notes["tunit"] = sizes["T"]
    return options
