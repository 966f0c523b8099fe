"""From a path or a URL to a lazy array."""

import uuid
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import xarray as xr
from xarray.core.types import T_Chunks

from xwave import _checks
from xwave.chunked.graph import fingerprint
from xwave.io.arrays import Masked, SeveralImages
from xwave.io.chunking import good_chunks
from xwave.io.formats import frames
from xwave.io.formats import table as formats
from xwave.io.formats.netcdf import reader as netcdf
from xwave.io.formats.zarr import attrs as zarr_attrs
from xwave.io.formats.zarr import reader as zarr_reader
from xwave.io.location import ZARR_MARKERS, Location, Options, PathLike
from xwave.io.streams import Stream
from xwave.io.writing.staging import Staging
from xwave.kernels.window import float_type
from xwave.transforms import gaps
from xwave.transforms.axes import Dims, choose_dims
from xwave.transforms.base import Decimated
from xwave.transforms.collections import members
from xwave.transforms.layout import Result, described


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
    except (ImportError, Warning):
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


def _with_gaps(image: xr.DataArray, location: Location, missing: Sequence[float]) -> xr.DataArray:
    """With NaN wherever the file, or the caller, says that there is no data."""
    kept_whole = image.encoding.pop("integers", False)
    found = gaps.declared(image).also(missing)
    if not found or (kept_whole and not missing):
        return image
    others = [Location.of(url) for url in image.encoding.get("companions", ())]
    values = Masked(location, image.shape, float_type(image.dtype), image.variable, found, others)
    attrs = gaps.without_declarations(image.attrs)
    masked = xr.DataArray(values.variable(image.dims, attrs=attrs), image.coords, name=image.name)
    # Whatever writes it next must be able to store NaN.
    packing = ("dtype", "scale_factor", "add_offset", "_Unsigned", "missing_value")
    masked.encoding = {k: v for k, v in image.encoding.items() if k not in packing}
    masked.encoding["_FillValue"] = np.nan
    return masked


def _version(location: Location, image: xr.DataArray) -> list[str]:
    """Listing a whole store would slow every open. `save` does that, when it matters."""
    markers = (location / name for name in ZARR_MARKERS)
    first = next((marker for marker in markers if marker.exists()), location)
    files = [first, *map(Location.of, image.encoding.get("companions", ()))]
    return [file.stamp() or uuid.uuid4().hex for file in files]


def open_dataarray(
    path_or_url: PathLike | Sequence[PathLike],
    variable: str | int | None = None,
    chunks: T_Chunks | Sequence[int] = "auto",
    *,
    dims: Dims = None,
    missing: float | Sequence[float] | None = None,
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
    files = frames.listed(path_or_url, storage_options)
    location = files[0] if files else Location.of(path_or_url, storage_options)  # type: ignore[arg-type]
    given = missing is not None and np.size(missing)
    values = _checks.numbers("missing", missing).tolist() if given else []
    each = [
        _with_gaps(_read(f, variable, missing is not None), f, values) for f in files or [location]
    ]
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
    token = fingerprint(
        location.url, variable, values, _version(location, image), *map(str, files or ())
    )
    return image.chunk(chunks, name_prefix="open-", token=token)


def _zarr_tree(location: Location) -> xr.DataTree:
    options = zarr_reader.open_options(location)
    tree = xr.open_datatree(location.zarr_store(), chunks={}, decode_coords="all", **options)
    for node in tree.subtree:
        node.attrs = zarr_attrs.decoded(node.attrs)
        for variable in node.variables.values():
            variable.attrs = zarr_attrs.decoded(variable.attrs)
    return tree


def _netcdf_tree(stream: Stream) -> xr.DataTree:
    nodes, at = netcdf.groups(stream), stream.location
    for path, dataset in nodes.items():
        chunks: dict[Hashable, int] = {}
        for image in sorted(dataset.values(), key=lambda image: image.ndim):
            plane = image.isel(scale=0, missing_dims="ignore")
            chunks |= (
                good_chunks(plane.sizes, choose_dims(plane, None), {}) if plane.size > 1 else {}
            )
        chunks |= {"scale": 1} if "detail" in dataset and "scale" in dataset.dims else {}
        token = fingerprint(at.url, path, at.stamp() or uuid.uuid4().hex)
        # Scalars and labels are small, and some must be at hand to tell what the planes are.
        small = {
            n: c.compute()
            for n, c in dataset.coords.variables.items()
            if c.ndim < 2 and n not in dataset.xindexes
        }
        nodes[path] = dataset.chunk(chunks, name_prefix="open-", token=token).assign_coords(small)
    return xr.DataTree.from_dict(nodes)


def open_transform(path_or_url: PathLike, *, storage_options: Options | None = None) -> Result:
    """Reopen a transform saved to zarr or netCDF, lazily, ready to filter and reconstruct.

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
        tree = _netcdf_tree(found[1]) if found else _zarr_tree(location)
        several = [described(each.attrs) for each in members(tree).values()]
        whole = several or isinstance(described(tree.attrs), Decimated)
        result = tree if whole else tree.to_dataset()
    result.encoding["source"] = location.url
    return result
