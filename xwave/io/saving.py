"""`save`: which format a result goes to, and in what form."""

import datetime
import os
import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from xwave import _checks
from xwave._version import VERSION_ATTR, __version__
from xwave.chunked.graph import fingerprint
from xwave.io import joined
from xwave.io.formats import catalogue
from xwave.io.formats.fits import writer as fits_writer
from xwave.io.formats.netcdf import writer as netcdf_writer
from xwave.io.formats.tiff import writer as tiff_writer
from xwave.io.formats.zarr import ome as ome_zarr
from xwave.io.formats.zarr.writer import Plan, in_regular_chunks
from xwave.io.location import Location, Options, PathLike
from xwave.io.writing import losses, provenance
from xwave.io.writing.provenance import Inputs
from xwave.io.writing.staging import Job, SavedStatistics, Staging
from xwave.positions import wcs
from xwave.transforms import gaps, quantities
from xwave.transforms.labels import check_values

_FILES = {"FITS": r"\.(fits?|fts)$", "TIFF": r"\.tiff?$", "netCDF": r"\.nc4?$"}
_NOT_WRITTEN = r"\.(h5|hdf5?|np[yz]|png|jpe?g|pdf|gz|fz|zip|csv|txt)$"


def _marked(array: xr.DataArray, unpack: bool) -> xr.DataArray:
    """With its gaps as every format can mark them: NaN, or one `_FillValue` among integers."""
    array = joined.with_true_header(quantities.without_unit(array))
    if wcs.HEADER in array.attrs:
        array = array.assign_attrs({wcs.HEADER: wcs.text_of(array)})
    if unpack and gaps.is_packed(array):
        return gaps.unpacked(array)
    found = gaps.declared(array)
    if array.dtype.kind in "iu" and len(found.values) == 1 and not found.bounded:
        fill, limits = found.values[0], np.iinfo(array.dtype)
        possible = fill == int(fill) and limits.min <= fill <= limits.max
        array = array.copy(deep=False)
        array.attrs = gaps.without_declarations(array.attrs)
        return array.assign_attrs(_FillValue=array.dtype.type(fill)) if possible else array
    return gaps.masked(array) if found else array


def _all_marked(tree: xr.DataTree, unpack: bool) -> xr.DataTree:
    encoding, tree = tree.encoding, tree.map_over_datasets(_with_plain_labels)
    tree.encoding = encoding
    for node in tree.subtree:
        for name, array in list(node.data_vars.items()):
            if (marked := _marked(array, unpack)) is not array:
                node[str(name)] = marked.variable
    return tree


def _with_plain_labels(dataset: xr.Dataset) -> xr.Dataset:
    """With coordinates of the kinds that formats have: numbers, times and text."""
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = _in_utc(dataset.reset_index(stacked))
    for name, variable in dataset.variables.items():
        if variable.dtype.kind != "O" or not variable.size:
            continue
        items = variable.to_numpy().ravel()
        if all(isinstance(item, datetime.date) for item in items):
            plain = variable.to_numpy().astype("M8[us]")
        elif all(isinstance(item, str | bytes) or hasattr(item, "calendar") for item in items):
            plain = variable.to_numpy()
        else:
            raise TypeError(
                f"cannot save {name!r}, which holds {type(items[0]).__name__} objects; "
                "convert it with .astype(str), or drop it"
            )
        if plain.dtype != variable.dtype:
            dataset = dataset.assign({name: (variable.dims, plain, variable.attrs)})
    return dataset


def _in_utc(dataset: xr.Dataset) -> xr.Dataset:
    """No format keeps a time zone. CF's times are UTC."""
    zoned = {name: index for name, index in dataset.indexes.items() if getattr(index, "tz", None)}
    return dataset.assign_coords(
        {name: (name, index.tz_convert(None), dataset[name].attrs) for name, index in zoned.items()}  # type: ignore[attr-defined]
    )


def _as_tree(result: object) -> xr.DataTree:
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
        if dataset.attrs.get("generation", 1) != 1:
            raise ValueError("second-generation planes do not sum to an image; save them to zarr")
        sizes = [name for name in dataset.coords if re.fullmatch("scale(_.*)?", str(name))]
        detail, smooth = (dataset[name].drop_vars(sizes, errors="ignore") for name in names)
        image = xr.concat([detail, smooth], "scale", coords="minimal", compat="override")
        notes = [f"Planes: scales {np.ravel(dataset['scale']).tolist()}, then the smooth one."]
    else:
        raise ValueError(
            "FITS and TIFF hold one image, or a stack of planes that sum to one; save this to zarr"
        )
    check_values(image, "an image for FITS or TIFF")
    made = f"the {dataset.attrs['transform']} transform of " if "transform" in dataset.attrs else ""
    return image.copy(deep=False, data=in_regular_chunks(image.variable)), [
        f"Written by {made}xwave {__version__}.",
        *notes,
    ]


def prepare_catalogue(path: PathLike, overwrite: bool) -> tuple[catalogue.Writer, Staging]:
    """Check all that can be checked before there is a catalogue."""
    write, target = catalogue.writer_for(os.fspath(path)), Location.of(path)
    if not target.local:
        raise ValueError(f"cannot write {path}: a catalogue needs a local path")
    staging = Staging(target, provenance.searched(), overwrite)
    staging.check()
    return write, staging


def save(
    result: xr.DataArray | xr.Dataset | xr.DataTree | pd.DataFrame,
    path: PathLike,
    overwrite: bool = False,
    *,
    progress: bool | None = None,
    storage_options: Options | None = None,
    cog: bool = False,
) -> None:
    """Compute a result and write it, chunk by chunk.

    Nothing appears at `path` until the result is whole; meanwhile it grows in ``path.partial``.
    If a save to zarr dies, the same call again computes only the chunks that are missing or torn.
    A second save to the same path is refused while the first lives.

    Parameters
    ----------
    result : DataArray, Dataset, DataTree or DataFrame
        A DataFrame is a catalogue, for .csv, .ecsv, .fits or .reg (DS9 regions).
    path : str or path
        Ending in .fits for FITS, .tif for GeoTIFF or a microscope's stack, .ome.tif for OME-TIFF,
        .nc for netCDF, .ome.zarr for OME-Zarr; otherwise zarr. Zarr may go to an fsspec URL. FITS
        and TIFF take an image, or planes and then the smooth one.
    overwrite : bool
        Replace a file or store at `path`, or the unfinished work of another job. The result's own
        input and a folder that is no store are never replaced.
    progress : bool, optional
        Show a progress bar. By default, in a terminal or a notebook.
    storage_options : dict, optional
        For fsspec.
    cog : bool
        Write a .tif as a cloud-optimised GeoTIFF, with overviews. So does the suffix .cog.tif.

    Raises
    ------
    FileExistsError
        If something is at `path`, and `overwrite` is not given.
    ValueError
        If the format cannot hold the result, or `path` is the result's own input.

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
        with staging.building(), open(staging.file, "wb") as file:
            file.write(write(result))
        return
    tree, target = _as_tree(result), Location.of(path, storage_options)
    name = os.fspath(path).rstrip("/")
    if re.search(_NOT_WRITTEN, name, re.I):
        raise ValueError(
            f"cannot write {path}: the formats are zarr (.zarr), FITS (.fits), TIFF (.tif) and "
            "netCDF (.nc)"
        )
    kind = next((kind for kind, suffix in _FILES.items() if re.search(suffix, name, re.I)), None)
    if kind and not target.local:
        raise ValueError(f"cannot write {path}: {kind} needs a local path; a URL can take zarr")
    flavour = "".join(re.findall(r"\.(ome|cog)\.\w+$", name.lower()))
    if cog and (kind != "TIFF" or flavour == "ome"):
        raise ValueError(f"a cloud-optimised GeoTIFF needs a name that ends in .tif, got {path}")
    # Only plain zarr and netCDF have CF's packing.
    tree = _all_marked(tree, unpack=kind in ("FITS", "TIFF") or flavour == "ome")
    tree = tree.copy(deep=False)
    tree.attrs = tree.attrs | {VERSION_ATTR: __version__}
    inputs = Inputs.of([tree], hashing=not kind)
    if kind:
        write_file = _file_writer(kind, "cog" if cog else flavour, tree, progress)
        sidecars = tiff_writer.sidecars(target) if kind == "TIFF" else []
        staging = Staging(target, inputs.locations, overwrite, sidecars=sidecars)
        with staging.building(), inputs.unchanged():
            write_file(staging.file)
        return
    if (suffix := os.path.splitext(name)[1]).lower() not in ("", ".zarr"):
        _checks.warn(
            f"{path} will be a zarr folder, since {suffix} is no suffix that xwave writes; "
            "those are .zarr, .fits, .tif and .nc"
        )
    staging = Staging(target, inputs.locations, overwrite, as_store=True)
    staging.check()  # at once, since planning may take a while
    plan = _ome_plan(tree) if flavour == "ome" else Plan(tree)
    result_of = fingerprint(inputs.program(), plan.fingerprint())
    with staging.building(job := Job(inputs.stamp(), result_of)), inputs.unchanged(job.input):
        statistics = SavedStatistics(staging.statistics, inputs.digests)
        plan.write(staging.new, staging.scratch, statistics, progress)


def _file_writer(
    kind: str, flavour: str, tree: xr.DataTree, progress: bool | None
) -> Callable[[str], None]:
    if kind == "netCDF":
        return lambda path: netcdf_writer.write(tree, path, progress)
    image, notes = _as_image(tree)

    def write(path: str) -> None:
        if kind == "FITS":
            fits_writer.write(image, path, notes, progress)
        else:
            tiff_writer.write(image, path, notes, progress, flavour)
        losses.warn_of_lost_labels(image, path, kind)

    return write


def _ome_plan(tree: xr.DataTree) -> Plan:
    if letters := ome_zarr.layout(tree):
        return ome_zarr.OmePlan(tree, letters)
    _checks.warn("OME-Zarr holds one image of two to five dimensions, so this will be plain zarr")
    return Plan(tree)
