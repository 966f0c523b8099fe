"""From the tables of the blocks to the catalogue."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xwave.detection.catalogue import header
from xwave.detection.catalogue.fluxes import fluxes
from xwave.detection.catalogue.hosts import with_light_counted_once
from xwave.detection.catalogue.positions import world_coordinates
from xwave.detection.flags import Flag
from xwave.detection.gaussians import CENTRE, LOGS, axes_of
from xwave.detection.records import Sources, only
from xwave.transforms.labels import Labels

Columns = dict[str, np.ndarray]

_FIRST_NAMED = {*"xyzab", "flux", "flux_error", "significance", "scale", "theta", "flags"}


def _columns(found: Sources, centre: np.ndarray, ndim: int, with_aperture: bool) -> Columns:
    axes = dict(zip("xyz"[:ndim], (2, 1, 0)))
    (flux, error), (a, b, theta) = fluxes(found, ndim), axes_of(found.shape)
    columns = {name: centre[:, axis] for name, axis in axes.items()} | {
        "flux": flux,
        "flux_error": error,
        "significance": found.significance,
        "scale": found.scale,
        "a": a,
        "b": b,
        "theta": np.degrees(theta),
        "flags": found.flags | Flag.POOR_FIT.value * (error > flux),
        "id": found.id,
        "peak": found.peak,
        "background": found.background,
    }
    columns |= {f"{name}_error": found.centre_error[:, axis] for name, axis in axes.items()}
    if ndim == 3:
        columns |= {f"{n}_width": np.exp(found.shape[:, LOGS[axis]]) for n, axis in axes.items()}
    if with_aperture:
        columns |= {"flux_aperture": found.aperture, "flux_aperture_error": found.aperture_error}
    return columns


def _centres(found: Sources, periods: Sequence[int]) -> np.ndarray:
    """(z, y, x), within the image along the axes that wrap."""
    centre = found.at + found.shape[:, CENTRE]
    for values, period in zip(centre.T[-len(periods) :], periods):
        if period:
            values -= period * np.floor((values + 0.5) / period)
    return centre


def catalogue(
    found: Sources, image: xr.DataArray, labels: Labels, modes: Sequence[str], with_aperture: bool
) -> pd.DataFrame:
    periods = [image.sizes[dim] * (mode == "wrap") for dim, mode in zip(labels.dims, modes)]
    found = only(found, np.lexsort((found.id, *_centres(found, periods).T[::-1], found.element)))
    centre = _centres(found, periods)
    columns = _columns(with_light_counted_once(found, periods), centre, len(modes), with_aperture)
    if beam := header.beam_area(image, labels.dims):
        columns |= {
            "flux_jy": columns["flux"] / beam,
            "flux_jy_error": columns["flux_error"] / beam,
        }
    header.check_saturation(
        image, (found.peak + found.background)[found.flags & Flag.SATURATED > 0]
    )
    shape = [image.sizes[dim] for dim in labels.batch]
    indices = np.unravel_index(found.element, shape) if shape else ()
    pixels = dict(zip(labels.dims, centre.T[-len(modes) :])) | dict(zip(labels.batch, indices))
    batch = {str(dim): image[dim].to_numpy()[pixels[dim]] for dim in labels.batch}
    world = world_coordinates(image, labels.dims, pixels)
    frame = pd.DataFrame(_with_labels(columns, {"batch": batch, "world": world}))
    if "units" in labels.attrs:
        frame.attrs["units"] = str(labels.of_differences().attrs["units"])
    return frame


def _with_labels(columns: Columns, groups: dict[str, Columns]) -> Columns:
    """A label gives way to one of the first columns. The others give way to it, as `source_id`."""
    first = {name: values for name, values in columns.items() if name in _FIRST_NAMED}
    for prefix, more in groups.items():
        first |= {f"{prefix}_{name}" if name in first else name: v for name, v in more.items()}
    rest = {name: values for name, values in columns.items() if name not in _FIRST_NAMED}
    return first | {f"source_{name}" if name in first else name: v for name, v in rest.items()}
