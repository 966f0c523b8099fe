"""From a path or a URL to a lazy array."""

import math
import os
import re
import uuid
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from xarray.core.types import T_Chunks

from xwave import _checks
from xwave._version import VERSION_ATTR
from xwave.chunked.graph import fingerprint
from xwave.io import joined
from xwave.io.arrays import Opened, SeveralImages
from xwave.io.chunking import good_chunks
from xwave.io.formats import frames
from xwave.io.formats import table as formats
from xwave.io.formats.netcdf import reader as netcdf
from xwave.io.formats.zarr import attrs as zarr_attrs
from xwave.io.formats.zarr import reader as zarr_reader
from xwave.io.location import ZARR_MARKERS, Location, Mark, Options, PathLike
from xwave.io.streams import Stream
from xwave.io.writing.staging import Staging
from xwave.kernels.window import float_type
from xwave.transforms import gaps
from xwave.transforms.axes import Dims, choose_dims
from xwave.transforms.base import Decimated
from xwave.transforms.collections import members
from xwave.transforms.layout import Result, described

Mask = PathLike | ArrayLike | xr.DataArray | Literal[False] | None

_MOST_LISTED = 10_000  # chunks


def _identify(location: Location) -> tuple[formats.Format, Stream] | None:
    """A file's format and bytes; None for a zarr store."""
    try:
        if location.info()["type"] != "directory":
            return formats.identify(Stream.of(location))
    except formats.UnknownFormat:
        if not location.is_store():  # a web server answers for a folder with a page
            raise
    except FileNotFoundError as error:
        if not location.is_store():
            raise FileNotFoundError(_why_missing(location, error)) from None
    if not location.is_store():
        _refuse_unfinished(location)
        raise ValueError("it is a folder, but no zarr store, or an unfinished one")
    return None


def _refuse_unfinished(location: Location) -> None:
    if Staging(location).manifest.exists():
        raise FileNotFoundError("it is unfinished; run the same save again")


def _why_missing(location: Location, error: FileNotFoundError) -> str:
    _refuse_unfinished(location)
    # fsspec reports any failure over HTTP as a missing file.
    cause = error.__cause__ if location.url.startswith("http") else None
    return "no such file or store" + (f" ({cause})" if cause else "")


@contextmanager
def _naming(location: Location, format_name: str | None = None) -> Iterator[None]:
    """Whatever a library raises on a bad file, say which file."""
    try:
        yield
    except (ImportError, MemoryError, Warning):
        raise
    except SeveralImages as error:
        raise SeveralImages(f"cannot open {location}: {error}", error.names) from None
    except Exception as error:
        kinds = (FileNotFoundError, PermissionError, OSError, ValueError)
        kind = next((kind for kind in kinds if isinstance(error, kind)), ValueError)
        if type(error) in (*kinds, formats.UnknownFormat):
            cause = str(error)
        elif format_name:
            cause = f"it may be damaged {format_name} ({type(error).__name__}: {error})"
        else:
            cause = f"{type(error).__name__}: {error}"
        raise kind(f"cannot open {location}: {cause}") from error


def _read(location: Location, variable: str | int | None, zeros_settled: bool) -> xr.DataArray:
    with _naming(location):
        found = _identify(location)
    with _naming(location, found[0].name if found else "zarr"):
        if found:
            image = found[0].read(found[1], variable)
        else:
            image = zarr_reader.read(location, variable, zeros_settled)
        if image.ndim == 0 or image.size == 0:
            raise ValueError(f"its image is empty or a scalar, with shape {image.shape}")
    return image


class _Source(NamedTuple):
    """Where the values of a variable lie."""

    folder: Location  # its own in a store; else the file
    marks: dict[Location, Mark]

    @classmethod
    def of(cls, variable: xr.Variable, location: Location) -> "_Source":
        files = [location, *map(Location.of, variable.encoding.get("companions", ()))]
        if (path := variable.encoding.pop(zarr_reader.PATH, None)) is not None:
            location /= path
            files = [next(file for name in ZARR_MARKERS if (file := location / name).exists())]
        return cls(location, {file: file.mark() for file in files})

    def version(self, variable: xr.Variable) -> object:
        """For dask's name, which must change with the values. A long listing is not worth it."""
        if self.folder in self.marks:
            stamps = [file.stamp() for file in self.marks]
        else:
            pieces = variable.encoding.get("preferred_chunks", {})
            count = variable.size / math.prod(np.max(n) for n in pieces.values())
            stamps = [self.folder.stamp() if count <= _MOST_LISTED else None]
        return [stamp or uuid.uuid4().hex for stamp in stamps]


def _guard(holder: xr.Dataset | xr.DataArray, location: Location) -> list[object]:
    """Have the lazy variables, or an image's coordinates, check their files as they are read."""
    versions = []
    variables = holder.variables if isinstance(holder, xr.Dataset) else holder.coords.variables
    for variable in variables.values():
        if variable.ndim and variable.dtype.kind in "biufc" and not variable._in_memory:
            source = _Source.of(variable, location)
            versions.append(source.version(variable))
            guarded = Opened(location, variable.shape, variable.dtype, copy(variable), source.marks)
            variable.data = guarded.variable(variable.dims)._data
        variable.encoding.pop(zarr_reader.PATH, None)
    return versions


def _opened(
    image: xr.DataArray, location: Location, missing: Sequence[float], mask: xr.DataArray | None
) -> tuple[xr.DataArray, list[object]]:
    """With NaN wherever the file, or the caller, says that there is no data; and its version."""
    source = _Source.of(image.variable, location)
    versions = [*_guard(image, location), source.version(image.variable)]
    found = gaps.declared(image).also(missing)
    if image.encoding.pop("integers", False) and not missing and mask is None:
        found = gaps.Gaps()
    if not (has_gaps := bool(found) or mask is not None) and image.variable._in_memory:
        return image, versions
    others = [*image.encoding.get("companions", ())]
    if mask is not None:
        others += filter(None, [mask.encoding.get("source"), *mask.encoding.get("companions", ())])
    values = Opened(
        location, image.shape, float_type(image.dtype) if has_gaps else image.dtype, image.variable,
        source.marks, found, [Location.of(url, location.options) for url in others],
        None if mask is None else fitted(mask, image, "mask"), joined.note_opened(image),
    )  # fmt: skip
    attrs, encoding = image.attrs, image.encoding | ({"companions": others} if others else {})
    if has_gaps:  # whatever writes it next must be able to store NaN
        packing = ("dtype", "scale_factor", "add_offset", "_Unsigned", "missing_value")
        encoding = {k: v for k, v in encoding.items() if k not in packing} | {"_FillValue": np.nan}
        attrs = gaps.without_declarations(attrs)
    opened = xr.DataArray(values.variable(image.dims, attrs=attrs), image.coords, name=image.name)
    opened.encoding = encoding
    return opened, versions


def fitted(other: xr.DataArray, image: xr.DataArray, name: str) -> xr.Variable:
    """A map on the image's dimensions.

    Two files name their axes as they please. So failing names, the last axes go by size.
    """
    if other.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be booleans or numbers, got {other.dtype}")
    own = other.variable.squeeze()
    if {*own.sizes.items()} <= {*image.sizes.items()}:
        return own
    long = [dim for dim, n in image.sizes.items() if n > 1][-own.ndim :]
    if own.shape != tuple(image.sizes[dim] for dim in long):
        raise ValueError(f"{name} has shape {other.shape}, but the image has {dict(image.sizes)}")
    return xr.Variable(long, own._data)


def open_companion(
    path: PathLike, name: PathLike, chunks: T_Chunks, options: Options | None
) -> xr.DataArray:
    """The file with that name; or else that HDU or variable of the file at `path`."""
    if Location.of(name, options).exists() or re.search(r"[./\\]\w+$", os.fspath(name)):
        return open_dataarray(name, None, chunks, mask=False, storage_options=options)
    return open_dataarray(path, os.fspath(name), chunks, mask=False, storage_options=options)


def _mask_for(location: Location, mask: Mask, options: Options | None) -> xr.DataArray | None:
    if mask is None or mask is False:
        return None
    if isinstance(mask, str | os.PathLike):
        return open_companion(location.url, mask, None, options)
    return xr.DataArray(mask)


def open_dataarray(
    path_or_url: PathLike | Sequence[PathLike],
    variable: str | int | None = None,
    chunks: T_Chunks | Sequence[int] = "auto",
    *,
    dims: Dims = None,
    missing: float | Sequence[float] | None = None,
    mask: Mask = None,
    storage_options: Options | None = None,
) -> xr.DataArray:
    """Open an image lazily: zarr, FITS, TIFF, GeoTIFF, netCDF, PNG, JPEG or .npy.

    Parameters
    ----------
    path_or_url : str, path, or a list of them
        A file or store, or any fsspec URL. The format is told from the content. A list, or a glob
        that is not itself a file's name, gives a stack along ``z``.
    variable : str or int, optional
        Which image: a variable or array (``"group/name"``), a FITS HDU by name or number, a
        FITS table's ``"HDU/COLUMN"``, or a TIFF series. FITS defaults to its first image; the
        others must hold only one.
    chunks : "auto", int, tuple, mapping or None
        ``"auto"`` is about 1024², in whole pieces of the file. None gives no dask array.
    dims : str or sequence of str, optional
        The dimensions that you will transform, if not the default ones, for ``"auto"`` to suit.
    missing : float or sequence of float, optional
        Values that are gaps, beside those that the file declares. It also settles what a zarr 2
        ``fill_value`` of 0 means: ``0`` makes zeros gaps, and ``[]`` keeps them as data.
    mask : str, path or array, optional
        Pixels where this is not 0 are gaps. It is a file, the name of an HDU or a variable in the
        same file, or an array; of the image's shape, or that of its last axes. False says that a
        mask which the file holds is not wanted.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    xarray.DataArray
        With NaN in its gaps, and with the coordinates, units, WCS or CRS that the file has.

    Raises
    ------
    FileNotFoundError
        If there is nothing at the path, or only an unfinished save.
    ValueError
        If the file is damaged, is of no known format, or has several images and none is named.
    ImportError
        If the format needs an extra that is not installed.

    Examples
    --------
    >>> import tempfile, xwave
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/image.npy", np.ones((1500, 1000), "f4"))
    ...     xwave.open_dataarray(f"{folder}/image.npy").chunks
    ((1024, 476), (1000,))
    """
    files = frames.listed(path_or_url, storage_options)
    location = files[0] if files else Location.of(path_or_url, storage_options)  # type: ignore[arg-type]
    given = missing is not None and np.size(missing)
    values = _checks.numbers("missing", missing).tolist() if given else []
    each, versions = [], []
    for file in files or [location]:
        frame = _read(file, variable, missing is not None)
        if (unused := frame.encoding.pop("mask", None)) and mask is None:
            _checks.warn(
                f"{file} has the mask {unused!r}, which is not applied. To make gaps of its pixels "
                f"that are not 0, use mask={unused!r} (--mask {unused}); "
                "mask=False (--mask none) confirms this."
            )
        frame, version = _opened(frame, file, values, own := _mask_for(file, mask, storage_options))
        each.append(frame)
        versions.append([file.url, version, None if own is None else fingerprint(own)])
    image = frames.stacked(each, files) if files else each[0]
    image.encoding["source"] = location.url
    if chunks is None:
        return image
    if isinstance(chunks, str) and chunks == "auto":
        chunks = good_chunks(
            image.sizes, choose_dims(image, dims), image.encoding.get("preferred_chunks", {})
        )
    elif isinstance(chunks, Sequence) and not isinstance(chunks, str):
        if len(chunks) != image.ndim:
            raise ValueError(f"chunks needs a size for each of {image.dims}, got {chunks}")
        chunks = dict(zip(image.dims, chunks))
    token = fingerprint(variable, values, versions)
    return image.chunk(chunks, name_prefix="open-", token=token)


def stored_levels(image: xr.DataArray, storage_options: Options | None) -> list[xr.DataArray]:
    """The coarser levels of an OME-Zarr image, as long as that is just as it was opened."""
    if not getattr(image.data, "name", "").startswith("open-"):
        return []
    source, paths = image.encoding.get("source", ""), image.encoding.get(zarr_reader.LEVELS, ())
    return [open_dataarray(source, path, storage_options=storage_options) for path in paths]


def _zarr_nodes(location: Location) -> dict[str, xr.Dataset]:
    options = zarr_reader.open_options(location)
    store = zarr_reader.store_at(location)
    nodes = xr.open_groups(store, cache=False, decode_coords="all", **options)
    for path, dataset in nodes.items():
        dataset.attrs = zarr_attrs.decoded(dataset.attrs)
        for name, variable in dataset.variables.items():
            variable.attrs = zarr_attrs.decoded(variable.attrs)
            variable.encoding[zarr_reader.PATH] = f"{path}/{name}".strip("./")
    return nodes


def _chunked(dataset: xr.Dataset, location: Location, path: str, stored: bool) -> xr.Dataset:
    """In its `stored` chunks, or in good ones."""
    token = fingerprint(location.url, path, _guard(dataset, location))
    chunks: dict[Hashable, int] = {}
    for image in sorted(dataset.values(), key=lambda image: image.ndim):
        plane = image.isel(scale=0, missing_dims="ignore")
        chunks |= good_chunks(plane.sizes, choose_dims(plane, None), {}) if plane.size > 1 else {}
    chunks |= {"scale": 1} if "detail" in dataset and "scale" in dataset.dims else {}
    variables = {}
    for name, variable in dataset.variables.items():
        # Scalars and labels are small, and some must be at hand to tell what the planes are.
        if name in dataset.coords and variable.ndim < 2:
            variable.load()
            continue
        own = variable.encoding.get("preferred_chunks", {}) if stored else chunks
        own = {dim: own.get(dim, -1) for dim in variable.dims}
        variables[name] = variable.chunk(own, name=f"open-{fingerprint(token, name, own)}")
    return dataset.assign(variables)


def open_transform(path_or_url: PathLike, *, storage_options: Options | None = None) -> Result:
    """Reopen a transform saved to zarr or netCDF, lazily, ready to filter and reconstruct.

    Parameters
    ----------
    path_or_url : str or path
        What `save` wrote.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        The transform, as it was saved.

    Raises
    ------
    FileNotFoundError
        If there is nothing at the path, or only an unfinished save.
    ValueError
        If it is no transform, or is in a later format than this version reads.

    Examples
    --------
    >>> import tempfile, xwave
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     xwave.save(xwave.datasets.sky(64).image.wavelet.atrous(3), f"{folder}/planes.zarr")
    ...     xwave.open_transform(f"{folder}/planes.zarr").detail.shape
    (3, 64, 64)
    """
    location = Location.of(path_or_url, storage_options)
    with _naming(location):
        found = _identify(location)
        if found and found[0].name != "netCDF":
            raise ValueError(
                "only zarr and netCDF keep a transform whole; open this with open_dataarray"
            )
    with _naming(location, "netCDF" if found else "zarr"), netcdf.in_groups():
        nodes = netcdf.groups(found[1]) if found else _zarr_nodes(location)
        nodes["/"].attrs.pop(VERSION_ATTR, None)  # it describes the file, and not the planes
        tree = xr.DataTree.from_dict(
            {path: _chunked(each, location, path, not found) for path, each in nodes.items()}
        )
        several = [described(each.attrs) for each in members(tree).values()]
        whole = several or isinstance(described(tree.attrs), Decimated)
        result = tree if whole else tree.to_dataset()
    result.encoding["source"] = location.url
    return result
