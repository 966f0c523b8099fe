"""Images of one shape as a stack: a list of files, a glob, or a TIFF written frame by frame."""

import glob
import os
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import fingerprint
from xwave.io.arrays import FileArray
from xwave.io.location import Location, Options, PathLike
from xwave.kernels.grid import Place
from xwave.positions import wcs

_COMPARED = 1024  # samples along each axis


def _natural(name: str) -> list[str | int]:
    """So that frame 2 comes before frame 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def listed(source: PathLike | Sequence[PathLike], options: Options | None) -> list[Location] | None:
    """The files of a list or a glob. None for one name: whatever exists is never a pattern."""
    if isinstance(source, list | tuple):
        if not source:
            raise ValueError("expected paths or URLs, got an empty list")
        return [Location.of(each, options) for each in source]
    location = Location.of(source, options)  # type: ignore[arg-type]
    name = os.path.expanduser(os.fspath(source))  # type: ignore[arg-type]
    if not glob.has_magic(name) or re.search(r"^https?:|::", name) or location.exists():
        return None
    if location.with_ending(".partial").exists():
        return None
    if location.local:
        names = glob.glob(location.url if "://" in name else name, recursive=True)
    else:
        fs, path = location.resolved()
        names = [fs.unstrip_protocol(each) for each in fs.glob(path)]
    return [Location.of(each, options) for each in sorted(names, key=_natural)] or None


@dataclass
class _Frames(FileArray):
    frames: Sequence[xr.Variable]
    files: Sequence[Location]

    def __dask_tokenize__(self) -> str:
        return fingerprint([(file.url, file.stamp()) for file in self.files], self.shape)

    def locations(self) -> list[Location]:
        return list(self.files)

    def read(self, window: Place) -> np.ndarray:
        return np.stack([frame[window[1:]].to_numpy() for frame in self.frames[window[0]]])


def _same(a: object, b: object) -> bool:
    return fingerprint(a) == fingerprint(b)


def _agree(a: xr.Variable, b: xr.Variable) -> bool:
    """A large coordinate is smooth, and is compared on a grid of samples."""
    if a.sizes != b.sizes or not _same(a.attrs, b.attrs):
        return False
    samples = {
        dim: slice(None, None, -(-n // _COMPARED)) for dim, n in a.sizes.items() if a.ndim > 1
    }
    return a.isel(samples).equals(b.isel(samples))


def _lazy_stack(parts: Sequence[xr.Variable], dim: str, files: Sequence[Location]) -> xr.Variable:
    first, dtype = parts[0], np.result_type(*{part.dtype for part in parts})
    native = first.encoding.get("preferred_chunks", {})
    pieces = [1, *(np.max(native.get(each, 1)) for each in first.dims)]
    values = _Frames(files[0], (len(parts), *first.shape), dtype, parts, files)
    return values.variable((dim, *first.dims), pieces)


def _coordinates(
    frames: Sequence[xr.DataArray], dim: str, files: Sequence[Location]
) -> dict[Hashable, xr.Variable]:
    """Those that differ from frame to frame lie along `dim` too, if they can."""
    coords = {}
    for name, first in frames[0].coords.variables.items():
        parts = [frame.coords.variables[name] for frame in frames if name in frame.coords]
        alike = len(parts) == len(frames) and all(p.sizes == first.sizes for p in parts)
        if name in first.dims or (alike and all(_agree(first, part) for part in parts[1:])):
            coords[name] = first
        elif not alike or not all(_same(part.attrs, first.attrs) for part in parts):
            _checks.warn(f"the frames differ in their coordinate {name!r}, so their stack has none")
        else:
            lazy = first.ndim > 1
            coords[name] = (
                _lazy_stack(parts, dim, files) if lazy else xr.Variable.concat(parts, dim)
            )
            coords[name].attrs = first.attrs
    return coords


def stacked(frames: Sequence[xr.DataArray], files: Sequence[Location]) -> xr.DataArray:
    """Along z, or time if they have a z. `files` has that of each frame."""
    first = frames[0]
    for frame, file in zip(frames, files):
        if (frame.dims, frame.shape) != (first.dims, first.shape):
            raise ValueError(
                f"cannot stack {file}, of {dict(frame.sizes)}, "
                f"on {files[0]}, of {dict(first.sizes)}"
            )
        if moved := [d for d in first.dims if not frame.get_index(d).equals(first.get_index(d))]:
            raise ValueError(f"cannot stack {file} on {files[0]}: they differ in {moved}")
    attrs = {k: v for k, v in first.attrs.items() if all(_same(f.attrs.get(k), v) for f in frames)}
    if wcs.HEADER in first.attrs and wcs.HEADER not in attrs:
        _checks.warn("the frames' FITS headers differ, so their stack has none, and no WCS")
    if len(units := {str(frame.attrs.get("units")) for frame in frames}) > 1:
        _checks.warn(f"the frames' units differ, {sorted(units)}, and are not converted")
    taken = {*first.dims, *first.coords}
    dim = next(name for name in ("z", "time", "frame", "file") if name not in taken)
    others = [Location.of(url) for frame in frames for url in frame.encoding.get("companions", ())]
    every = list(dict.fromkeys([*files, *others]))
    variable = _lazy_stack([frame.variable for frame in frames], dim, every)
    image = xr.DataArray(variable, _coordinates(frames, dim, every), name=first.name, attrs=attrs)
    image.encoding = variable.encoding | {"companions": [file.url for file in every[1:]]}
    if first.encoding.get("grid_mapping") in image.coords:
        image.encoding["grid_mapping"] = first.encoding["grid_mapping"]
    return image
