"""`save`: which format, what must not be overwritten, and what makes a job the same job."""

import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from xarray.backends.file_manager import FileManager

from xwave.chunked.run import find_in_graphs, fingerprint
from xwave.io import catalogue, fits, tiff
from xwave.io.arrays import FileArray
from xwave.io.location import Location, PathLike
from xwave.io.staging import Staging
from xwave.io.zarr_writer import Plan, in_regular_chunks
from xwave.transforms.labels import check_values

_FILE_WRITERS = {r"\.(fits?|fts)$": fits.write, r"\.tiff?$": tiff.write}
_NOT_WRITTEN = r"\.(nc4?|h5|hdf5?|np[yz]|png|jpe?g|pdf|gz|fz|zip|csv|txt)$"


def _store_location(array: Any) -> Location | None:
    store = array.store
    if isinstance(store, zarr.storage.LocalStore):
        return Location.of(store.root) / array.path
    if isinstance(store, zarr.storage.FsspecStore):
        options = {k: v for k, v in store.fs.storage_options.items() if k != "asynchronous"}
        fs = getattr(store.fs, "sync_fs", store.fs)
        return (
            Location.of(
                fs.unstrip_protocol(store.path), options if fs is store.fs else fs.storage_options
            )
            / array.path
        )
    return None


def _read_from(tree: xr.DataTree) -> Iterator[Location]:
    """The files and stores that computing `tree` reads."""
    variables = [v for node in tree.subtree for v in node.variables.values() if v.chunks]
    for found in find_in_graphs(
        [v.data for v in variables], (FileArray, zarr.Array, FileManager, np.memmap)
    ):
        if isinstance(found, FileArray):
            yield found.location
        elif isinstance(found, zarr.Array):
            yield from filter(None, [_store_location(found)])
        else:
            path = getattr(found, "filename", None) or next(iter(getattr(found, "_args", ())), None)
            if isinstance(path, str | os.PathLike) and os.path.exists(path):
                yield Location.of(path)


def _came_from(tree: xr.DataTree) -> Iterator[Location]:
    """Where its values were first opened, even if they are in memory by now."""
    items: list[Any] = [*tree.subtree, *(v for n in tree.subtree for v in n.variables.values())]
    for item in items:
        if isinstance(source := item.encoding.get("source"), str) and source:
            yield Location.of(source)


def _as_tree(result: Any) -> xr.DataTree:
    if isinstance(result, xr.DataArray):
        name = (
            result.name
            if isinstance(result.name, str) and result.name not in result.coords
            else "image"
        )
        result = result.to_dataset(
            name=re.sub(r".*-[0-9a-f]{32}$", "image", name).replace("/", "_")
        )
    if isinstance(result, xr.Dataset):
        tree = xr.DataTree(result)
        tree.encoding = result.encoding
        return tree
    if not isinstance(result, xr.DataTree):
        raise TypeError(
            f"save takes a DataArray, a Dataset or a DataTree, got {type(result).__name__}"
        )
    return result


def _as_image(tree: xr.DataTree) -> tuple[xr.DataArray, list[str]]:
    """One array for a FITS or TIFF file, and notes on what its planes are."""
    dataset, names = tree.to_dataset(), sorted(map(str, tree.data_vars))
    notes = []
    if not tree.children and len(names) == 1:
        image = dataset[names[0]]
    elif not tree.children and names == ["detail", "smooth"] and "gaps" not in dataset.coords:
        detail, smooth = (dataset[name].drop_vars("scale", errors="ignore") for name in names)
        image = xr.concat([detail, smooth], "scale", coords="minimal", compat="override")
        notes = [f"Planes: scales {np.ravel(dataset['scale']).tolist()}, then the smooth one."]
    else:
        raise ValueError(
            "FITS and TIFF hold one image, or a stack of planes that sum to one; save this to zarr"
        )
    check_values(image, "an image for FITS or TIFF")
    made = f"the {dataset.attrs['transform']} transform of " if "transform" in dataset.attrs else ""
    return image.copy(deep=False, data=in_regular_chunks(image.variable)), [
        f"Written by {made}xwave.",
        *notes,
    ]


def prepare_catalogue(path: PathLike, overwrite: bool) -> tuple[catalogue.Writer, Staging]:
    """Check all that can be checked before there is a catalogue."""
    write, target = catalogue.writer_for(os.fspath(path)), Location.of(path)
    if not target.local:
        raise ValueError(f"cannot write {path}: a catalogue needs a local path")
    staging = Staging(target)
    staging.check([], overwrite, as_store=False)
    return write, staging


def save(
    result: xr.DataArray | xr.Dataset | xr.DataTree | pd.DataFrame,
    path: PathLike,
    overwrite: bool = False,
    *,
    progress: bool | None = None,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Compute a result and write it, chunk by chunk.

    Nothing appears at `path` until the result is whole; meanwhile it grows in ``path.partial``.
    If a save to zarr dies, the same call again computes only the chunks that are missing.

    Parameters
    ----------
    result : DataArray, Dataset, DataTree or DataFrame
        A DataFrame is a catalogue, for .csv, .ecsv, .fits or .reg (DS9 regions).
    path : str or path
        Ending in .fits, .fit or .fts for FITS, in .tif or .tiff for GeoTIFF; otherwise zarr, which
        may be an fsspec URL. FITS and GeoTIFF take an image, or planes and then the smooth one.
    overwrite : bool
        Replace a file or store at `path`, or the unfinished work of another job. The result's own
        input and a folder that is no store are never replaced.
    progress : bool, optional
        Show a progress bar. By default, in a terminal or a notebook.
    storage_options : dict, optional
        For fsspec.

    Examples
    --------
    >>> import tempfile, xwave
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     xwave.save(xwave.datasets.sky(64).image, f"{folder}/sky.zarr")
    ...     os.listdir(folder)
    ['sky.zarr']
    """
    if isinstance(result, pd.DataFrame):
        write, staging = prepare_catalogue(path, overwrite)
        with staging.one_file(overwrite) as file:
            write(result, file)
        staging.publish()
        return
    tree, target = _as_tree(result), Location.of(path, storage_options)
    name = os.fspath(path).rstrip("/")
    if re.search(_NOT_WRITTEN, name, re.I):
        raise ValueError(
            f"cannot write {path}: the formats are zarr (.zarr), FITS (.fits) and GeoTIFF (.tif)"
        )
    write_file = next(
        (w for suffix, w in _FILE_WRITERS.items() if re.search(suffix, name, re.I)), None
    )
    if write_file and not target.local:
        raise ValueError(
            f"cannot write {path}: FITS and GeoTIFF need a local path; a URL can take zarr"
        )
    inputs, staging = sorted(set(_read_from(tree)), key=str), Staging(target)
    sources = [*_came_from(tree), *inputs]
    staging.check(sources, overwrite, as_store=not write_file)
    if write_file:
        image, notes = _as_image(tree)
        with staging.one_file(overwrite) as file:
            write_file(image, file, notes, progress)
    else:
        plan = Plan(tree)
        staging.begin(
            {
                "input": fingerprint([source.stamp() for source in inputs]),
                "result": plan.fingerprint(),
            },
            overwrite,
        )
        plan.write(staging.new, progress)
    staging.check(sources, overwrite, as_store=not write_file)  # hours may have passed
    staging.publish()
