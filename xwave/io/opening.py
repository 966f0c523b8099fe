"""From a path or a URL to a lazy array."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from xwave._extras import require
from xwave.chunked.run import fingerprint
from xwave.io import fits, tiff, zarr_reader
from xwave.io.arrays import RawArray, default_dims, pick
from xwave.io.chunking import good_chunks
from xwave.io.location import ZARR_MARKERS, Location, PathLike
from xwave.io.staging import Staging
from xwave.transforms.base import Decimated
from xwave.transforms.labels import Dims, choose_dims
from xwave.transforms.layout import Result, described


def _read_npy(location: Location, variable: str | int | None) -> xr.DataArray:
    if variable is not None:
        raise ValueError(f"it is a single array, with no variable {variable!r}")
    with location.open() as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        )
        shape, fortran, dtype = header(file)
        offset = file.tell()
    if dtype.kind not in "biufc":
        raise ValueError(f"it holds {dtype} values, not numbers")
    dims, flip = default_dims(shape), slice(None, None, -1 if fortran else 1)
    raw = RawArray(location, shape[flip], dtype.newbyteorder("="), offset, dtype)
    return xr.DataArray(raw.variable(dims[flip], raw.native)).transpose(*dims)


def _read_netcdf(location: Location, variable: str | int | None) -> xr.DataArray:
    if location.local:
        require("netCDF4", "netcdf")
        groups = xr.open_groups(location.url, engine="netcdf4", decode_coords="all")
        if location.fs.cat_file(location.path, 0, 3) == b"CDF":
            # The library would read zeros past the end of a classic file.
            variables = groups["/"].variables.values()
            needed = sum(
                v.size * v.encoding.get("dtype", v.dtype).itemsize
                for v in variables
                if v.dtype.kind in "iuf"
            )
            if needed > location.fs.size(location.path):
                raise OSError(f"it is truncated: its variables need {needed} bytes")
    elif location.fs.cat_file(location.path, 0, 3) == b"CDF":
        raise ValueError("netCDF-3 cannot be read in parts from a URL; download it first")
    else:
        require("h5netcdf", "netcdf")
        groups = xr.open_groups(location.open(), engine="h5netcdf", decode_coords="all")
    arrays = {
        f"{path}/{name}".strip("/"): array
        for path, dataset in groups.items()
        for name, array in dataset.data_vars.items()
        if array.ndim and array.dtype.kind in "biufc"
    }
    return arrays[pick({name: array.ndim for name, array in arrays.items()}, variable)]


_READERS = {
    (b"SIMPLE", b"\x1f\x8b"): fits.read,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): tiff.read,
    (b"CDF", b"\x89HDF"): _read_netcdf,
    (b"\x93NUMPY",): _read_npy,
}


def _reader(location: Location) -> Any:
    """By content, so that any suffix will do."""
    if location.is_store():
        return zarr_reader.read
    if not location.exists():
        unfinished = Staging(location).manifest.exists()
        raise FileNotFoundError(
            "it is unfinished; run the same save again" if unfinished else "no such file or store"
        )
    if location.local and location.is_folder():
        raise ValueError("it is a folder, but no zarr store, or an unfinished one")
    with location.open() as file:
        start = file.read(8)
    for signatures, reader in _READERS.items():
        if start.startswith(signatures):
            return reader
    raise ValueError(
        "it is empty" if not start else "it is damaged, or not zarr, FITS, TIFF, netCDF or .npy"
    )


@contextmanager
def _naming(location: Location) -> Iterator[None]:
    """Whatever a library raises on a bad file, say which file."""
    try:
        yield
    except ImportError:
        raise
    except Exception as error:
        kind = next(
            (k for k in (FileNotFoundError, PermissionError, OSError) if isinstance(error, k)),
            ValueError,
        )
        cause = (
            error
            if type(error) in (kind, ValueError)
            else f"it may be damaged ({type(error).__name__}: {error})"
        )
        raise kind(f"cannot open {location}: {cause}") from error


def open_dataarray(
    path_or_url: PathLike,
    variable: str | int | None = None,
    chunks: Any = "auto",
    *,
    dims: Dims = None,
    storage_options: dict[str, Any] | None = None,
) -> xr.DataArray:
    """Open an image lazily: zarr, FITS, TIFF, GeoTIFF, netCDF or .npy.

    Parameters
    ----------
    path_or_url : str or path
        A file or store, or any fsspec URL. The format is told from the content.
    variable : str or int, optional
        Which image: a variable or array (``"group/name"``), a FITS HDU by name or number, or a
        TIFF series. FITS defaults to its first image; the others must hold only one.
    chunks : "auto", int, tuple, mapping or None
        ``"auto"`` is about 1024², in whole pieces of the file. None gives no dask array.
    dims : str or sequence of str, optional
        The dimensions that you will transform, if not the default ones, for ``"auto"`` to suit.
    storage_options : dict, optional
        For fsspec.

    Examples
    --------
    >>> import tempfile, xwave
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/image.npy", np.ones((1500, 1000), "f4"))
    ...     xwave.open_dataarray(f"{folder}/image.npy").chunks
    ((1024, 476), (1000,))
    """
    location = Location.of(path_or_url, storage_options)
    with _naming(location):
        image = _reader(location)(location, variable)
        if image.ndim == 0 or image.size == 0:
            raise ValueError(f"its image is empty or a scalar, with shape {image.shape}")
    image.encoding["source"] = location.url
    if chunks is None:
        return image
    if isinstance(chunks, str) and chunks == "auto":
        chunks = good_chunks(
            image.sizes, choose_dims(image, dims), image.encoding.get("preferred_chunks", {})
        )
    elif isinstance(chunks, tuple | list):
        if len(chunks) != image.ndim:
            raise ValueError(f"chunks needs a size for each of {image.dims}, got {chunks}")
        chunks = dict(zip(image.dims, chunks))
    # Listing a whole store would slow every open. `save` does that, when it matters.
    markers = [location / name for name in ZARR_MARKERS]
    marked = next((marker for marker in markers if marker.exists()), location)
    token = fingerprint(location.url, variable, marked.stamp())
    return image.chunk(chunks, name_prefix="open-", token=token)


def open_transform(
    path_or_url: PathLike, *, storage_options: dict[str, Any] | None = None
) -> Result:
    """Reopen a transform saved to zarr, lazily, ready to filter and reconstruct.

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
        if _reader(location) is not zarr_reader.read:
            raise ValueError("only zarr keeps a transform whole; open this with open_dataarray")
        tree = xr.open_datatree(
            location.zarr_store(), chunks={}, **zarr_reader.open_options(location)
        )
        result = tree if isinstance(described(tree.attrs), Decimated) else tree.to_dataset()
    result.encoding["source"] = location.url
    return result
