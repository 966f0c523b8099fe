"""What ImageJ and OME-TIFF say of a stack's axes: as coordinates, and back."""

from __future__ import annotations

import html
import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.io.arrays import FileArray
from xwave.io.location import Location
from xwave.kernels.grid import Place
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
_NO_UNIT = (None, "", "pixel", "pixels")
_POLYNOMIALS, _NO_FUNCTION = range(4), 20  # of ImageJ's calibration functions, by their numbers
_UNIT_NOTE = "The values are in "  # in the description, since OME has no field for it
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
    notes, tags = tiff.imagej_metadata or {}, tiff.pages.first.tags
    sizes: dict[str, Any] = {}
    for axis in (axis for axis in "XY" if f"{axis}Resolution" in tags):
        pixels, length = tags[f"{axis}Resolution"].value
        sizes[axis] = length / pixels, notes.get(f"{axis.lower()}unit", notes.get("unit"))
    sizes["Z"] = abs(notes.get("spacing", 1)), notes.get("zunit", notes.get("unit"))  # 1 is unsaid
    sizes["T"] = notes.get("finterval", 0), notes.get("tunit", "s")
    return {axis: size for axis, size in sizes.items() if size[1] not in _NO_UNIT}


@dataclass
class _Calibrated(FileArray):
    stored: xr.Variable
    coefficients: list[float]

    def read(self, window: Place) -> np.ndarray:
        return np.polynomial.polynomial.polyval(self.stored[window].to_numpy(), self.coefficients)


def calibrated(image: xr.DataArray, tiff: TiffFile, location: Location) -> xr.DataArray:
    """With the values and the unit that ImageJ would show."""
    notes = tiff.imagej_metadata or {}
    if tiff.is_ome and (said := re.search(f"{_UNIT_NOTE}(.*?)</", tiff.ome_metadata or "")):
        return image.assign_attrs(units=html.unescape(said[1]))
    # ImageJ calibrates only integers.
    function = notes.get("cf", _NO_FUNCTION) if image.dtype.kind in "iu" else _NO_FUNCTION
    if function in _POLYNOMIALS:
        coefficients = [float(notes.get(f"c{power}", 0)) for power in range(function + 2)]
        values = _Calibrated(location, image.shape, np.dtype("f4"), image.variable, coefficients)
        image = image.copy(deep=False, data=values.variable(image.dims)._data)
    elif function != _NO_FUNCTION:
        _checks.warn(
            f"ImageJ's calibration function {function} is not applied: values are as stored"
        )
        return image
    if notes.get("vunit", "Gray Value") == "Gray Value":
        return image
    return image.assign_attrs(units=_unescaped(str(notes["vunit"])))


def _escaped(text: str) -> str:
    """As ImageJ writes what is not plain ASCII."""
    return re.sub(r"[^ -<>-~]|\\", lambda letter: f"\\u{ord(letter[0]):04X}", text)


def _unescaped(text: str) -> str:
    return re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), text)


def for_xml(text: object) -> str:
    """XML has no way to write most control characters, so they are spelt out."""
    return re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", lambda m: ascii(m[0])[1:-1], str(text))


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
            origin = float((tiff.imagej_metadata or {}).get(f"{dim}origin", 0))  # in pixels
            values = float(step) * (np.arange(image.sizes[dim]) - origin)
            image.coords[dim] = dim, values, {"units": symbol(unit)}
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
        notes["Channel"] = {"Name": list(map(for_xml, np.ravel(image[CHANNEL_NAME])))}
    if "units" in image.attrs:
        notes["Description"] = _UNIT_NOTE + for_xml(image.attrs["units"])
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
    if "Z" in order:
        notes["spacing"], notes["zunit"] = sizes.get("Z", (1, "pixel"))
    for axis, dim in zip(order, image.dims):
        if axis in "XYZ" and axis in sizes and image[dim].dtype.kind in "iuf" and image[dim][0]:
            notes[f"{axis.lower()}origin"] = -float(image[dim][0]) / sizes[axis][0]
    if "units" in image.attrs:
        notes["vunit"] = _escaped(str(image.attrs["units"]))
    if "T" in sizes:
        notes["finterval"], notes["tunit"] = sizes["T"]
    return options
