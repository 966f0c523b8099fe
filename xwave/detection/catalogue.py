"""From the tables of the blocks to the catalogue."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xwave.detection import header
from xwave.detection.fluxes import fluxes, with_light_counted_once
from xwave.detection.photometry import POOR_FIT, SATURATED, Table
from xwave.detection.positions import world_coordinates
from xwave.detection.shapes import CENTRE, LOGS, axes_of
from xwave.transforms.labels import Labels

_FIRST_NAMED = {*"xyzab", "flux", "flux_error", "significance", "scale", "theta", "flags"}


def _columns(table: Table, image: xr.DataArray, labels: Labels) -> Table:
    ndim = len(labels.dims)
    axes = dict(zip("xyz"[:ndim], (2, 1, 0)))
    columns = {name: table["centre"][:, axis] for name, axis in axes.items()}
    columns["flux"], columns["flux_error"] = fluxes(table, ndim)
    columns |= {name: table[name] for name in ("significance", "scale")}
    a, b, theta = axes_of(table["shape"])
    columns |= {"a": a, "b": b, "theta": np.degrees(theta)}
    columns["flags"] = table["flags"] | POOR_FIT * (columns["flux_error"] > columns["flux"])
    columns |= {name: table[name] for name in ("id", "peak", "background")}
    columns |= {f"{name}_error": table["position_error"][:, axis] for name, axis in axes.items()}
    if ndim == 3:
        columns |= {f"{n}_width": np.exp(table["shape"][:, LOGS[axis]]) for n, axis in axes.items()}
    if "aperture" in table:
        columns["flux_aperture"], columns["flux_aperture_error"] = table["aperture"].T
    if beam := header.beam_area(image, labels.dims):
        columns["flux_jy"], columns["flux_jy_error"] = (
            columns["flux"] / beam,
            columns["flux_error"] / beam,
        )
    return columns


def catalogue(
    tables: Sequence[Table], image: xr.DataArray, labels: Labels, modes: Sequence[str]
) -> pd.DataFrame:
    table = {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}
    centre = table["centre"] = table["seed"] + table["shape"][:, CENTRE]
    pixels = dict(zip(labels.dims, centre.T[-len(modes) :]))
    for (dim, values), mode in zip(pixels.items(), modes):
        if mode == "wrap":
            values -= image.sizes[dim] * np.floor((values + 0.5) / image.sizes[dim])
    order = np.lexsort((table["id"], *centre.T[::-1], table["element"]))
    table = {name: column[order] for name, column in table.items()}
    periods = [image.sizes[dim] * (mode == "wrap") for dim, mode in zip(labels.dims, modes)]
    columns = _columns(with_light_counted_once(table, periods), image, labels)
    header.check_saturation(
        image, (table["peak"] + table["background"])[table["flags"] & SATURATED > 0]
    )
    shape = [image.sizes[dim] for dim in labels.batch]
    indices = np.unravel_index(table["element"], shape) if shape else ()
    pixels = {dim: values[order] for dim, values in pixels.items()} | dict(
        zip(labels.batch, indices)
    )
    batch = {str(dim): image[dim].to_numpy()[pixels[dim]] for dim in labels.batch}
    world = world_coordinates(image, labels.dims, pixels)
    frame = pd.DataFrame(_with_labels(columns, {"batch": batch, "world": world}))
    if "units" in labels.attrs:
        frame.attrs["units"] = str(labels.of_differences().attrs["units"])
    return frame


def _with_labels(columns: Table, groups: dict[str, Table]) -> Table:
    """A label gives way to one of the first columns. The others give way to it, as `source_id`."""
    first = {name: values for name, values in columns.items() if name in _FIRST_NAMED}
    for prefix, more in groups.items():
        first |= {f"{prefix}_{name}" if name in first else name: v for name, v in more.items()}
    rest = {name: values for name, values in columns.items() if name not in _FIRST_NAMED}
    return first | {f"source_{name}" if name in first else name: v for name, v in rest.items()}
