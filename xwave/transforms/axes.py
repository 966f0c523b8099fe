"""What an image's dimensions mean: which to transform, and how far apart their samples lie."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xwave import _checks

Dims = Hashable | Iterable[Hashable] | None

_PAIRS = [
    ("y", "x"),
    ("[gr]?lat|latitudes?", "[gr]?lon|long|longitudes?"),
    ("dec|declination", "ra|rightascension"),
    ("rows?", "cols?|columns?"),
]
# By CF's axis: its standard names and units.
_MARKS = {
    "Y": r"(grid_)?latitude|projection_y_\w+|degrees?_?(north|N)",
    "X": r"(grid_)?longitude|projection_x_\w+|degrees?_?(east|E)",
    "T": r"time|\w+ since .*",
}
_TIME = r"t|times?|\w*_time|time_\w*|dates?|frames?|years?|months?|days?"
_COLOUR = r"bands?|channels?|colou?rs?|rgba?|stokes"
_OTHER_NAMES = {"q": "z", "i": "z"}  # tifffile's, for the axis of a plain stack
_STRAY = 0.03  # of a step: rounded labels may wobble, but no sample may stray from its place
_MONTH = np.timedelta64(2_629_746, "s")


def spatial_pair(dims: Iterable[Hashable]) -> tuple[Hashable, Hashable] | None:
    """The vertical and the horizontal dimension, if their names are known ones."""
    simple = {dim: re.sub(r"[\s_-]", "", str(dim).lower()) for dim in dims}
    for pair in _PAIRS:
        rows, columns = ([d for d in simple if re.fullmatch(names, simple[d])] for names in pair)
        if rows and columns:
            return rows[0], columns[0]
    return None


def _holds_dates(coordinate: xr.DataArray) -> bool:
    if coordinate.dtype.kind == "O" and coordinate.size:
        return hasattr(coordinate.item(0), "calendar")
    return coordinate.dtype.kind == "M"


def role(image: xr.DataArray, dim: Hashable) -> str | None:
    """CF's X, Y, Z or T; C for colours; None if nothing says."""
    if dim in image.coords:
        attrs = image.coords[dim].attrs
        if (axis := str(attrs.get("axis")).upper()) in ("X", "Y", "Z", "T"):
            return axis
        for axis, marks in _MARKS.items():
            if any(re.fullmatch(marks, str(attrs.get(key))) for key in ("standard_name", "units")):
                return axis
        if _holds_dates(image.coords[dim]) or image.coords[dim].dtype.kind == "m":
            return "T"
    name = str(dim).lower()
    unnamed_colours = name == "dim_2" and image.ndim == 3 and image.shape[2] in (3, 4)
    if (
        re.fullmatch(_COLOUR, name)
        or (name == "c" and spatial_pair(image.dims))
        or (unnamed_colours and min(image.shape[:2]) > 4)
    ):
        return "C"
    return "T" if re.fullmatch(_TIME, name) else None


def _default_dims(image: xr.DataArray) -> tuple[Hashable, ...]:
    roles = {dim: role(image, dim) for dim in image.dims}
    marked = [dim for axis in "YX" for dim in [d for d in roles if roles[d] == axis][:1]]
    pair = spatial_pair(image.dims) or (marked if len(marked) == 2 else ())
    if any(image.sizes[dim] > 1 for dim in pair):
        return tuple(dim for dim in image.dims if dim in pair)
    long = [dim for dim in image.dims if image.sizes[dim] > 1]
    spatial = [dim for dim in long if roles[dim] not in ("T", "C")]
    return tuple((spatial if len(spatial) > 1 else long)[-2:] or image.dims[-1:])


def known_as(name: Hashable, dims: Sequence[Hashable]) -> Hashable:
    other = _OTHER_NAMES.get(name) if isinstance(name, str) else None
    return other if name not in dims and other in dims else name


def choose_dims(image: xr.DataArray, dims: Dims) -> tuple[Hashable, ...]:
    if dims is None:
        return _default_dims(image)
    named = dims if isinstance(dims, Iterable) and not isinstance(dims, str) else (dims,)
    chosen = tuple(known_as(dim, image.dims) for dim in named)
    for dim in chosen:
        if dim not in image.dims:
            raise ValueError(f"unknown dim {dim!r} in dims; the array has {image.dims}")
    if not 1 <= len(chosen) <= 3 or len(set(chosen)) < len(chosen):
        raise ValueError(f"dims must name 1, 2 or 3 different dimensions, got {chosen}")
    return chosen


def dims_to_transform(image: xr.DataArray, dims: Dims) -> tuple[Hashable, ...]:
    """`choose_dims`, with a warning if the default mixes time or colour with anything else."""
    chosen = choose_dims(image, dims)
    if dims is None and len(chosen) > 1 and {role(image, dim) for dim in chosen} & {"T", "C"}:
        _checks.warn(
            f"transforming along {chosen} together, which mixes time or colour with another "
            f"dimension. Say which you mean, as in dims={chosen[0]!r} or dims={chosen}."
        )
    return chosen


def _even_step(values: np.ndarray) -> float | None:
    if not np.isfinite(values).all():
        return None
    offsets = (values - values[0]).astype(float)
    step = offsets[-1] / (values.size - 1)
    even = step and np.abs(offsets / step - np.arange(values.size)).max() < _STRAY
    return abs(step) if even else None


def _time_step(index: Any) -> np.timedelta64 | None:
    """Of dates that are even in elapsed time, on the wall clock, or in calendar months."""
    if index.hasnans:
        return None
    clocks = [index, index.tz_localize(None)] if getattr(index, "tz", None) else [index]
    for clock in clocks:
        if isinstance(clock, xr.CFTimeIndex):
            elapsed = (clock.to_numpy() - clock[0]).astype("m8[us]")
        else:
            ticks = clock.asi8.astype(np.uint64) - clock.asi8[:1].astype(np.uint64)
            elapsed = ticks.view(f"m8[{clock.unit}]")
        if step := _even_step(elapsed.view(np.int64)):
            return duration(step * (np.ones((), elapsed.dtype) / np.timedelta64(1, "s"))).flat[0]
    if isinstance(index, pd.TimedeltaIndex) or np.ptp(np.asarray(index.day)) > 3:
        return None
    months = np.unique(np.diff(12 * np.asarray(index.year, int) + np.asarray(index.month, int)))
    return abs(months[0]) * _MONTH if len(months) == 1 and months[0] else None


def duration(seconds: np.ndarray | float) -> np.ndarray:
    """In nanoseconds, unless they would overflow."""
    unit, each = ("ns", 1e9) if np.max(seconds) < 9e9 else ("ms", 1e3)
    return np.rint(np.asarray(seconds) * each).astype(np.int64).astype(f"m8[{unit}]")


Step = float | np.timedelta64


def steps(
    coords: Mapping[Any, xr.DataArray], dims: Sequence[Hashable]
) -> dict[Hashable, Step | None]:
    """The spacing along each of `dims` that has numbers or times; None where it is uneven."""
    found: dict[Hashable, Step | None] = {}
    for dim in (dim for dim in dims if dim in coords and coords[dim].size > 1):
        coordinate = coords[dim]
        if coordinate.dtype.kind == "m" or _holds_dates(coordinate):
            found[dim] = _time_step(coordinate.to_index())
        elif coordinate.dtype.kind in "iuf":
            found[dim] = _even_step(coordinate.to_numpy().astype(float))
    return found


def in_units(samples: Sequence[float], step: Step, coordinate: xr.DataArray) -> xr.Variable:
    """Lengths along `scale`, in the units of a coordinate with that step."""
    if isinstance(step, np.timedelta64):
        return xr.Variable("scale", duration(np.array(samples) * (step / np.timedelta64(1, "s"))))
    units = {
        key: str(value).partition(" since ")[0]
        for key, value in coordinate.attrs.items()
        if key == "units"
    }
    return xr.Variable("scale", np.array(samples, float) * step, units)
