"""From the tables of the blocks to the catalogue."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xwave.detection.artefacts.sharpness import are_sharp
from xwave.detection.catalogue import header, hosts
from xwave.detection.catalogue.fluxes import fluxes
from xwave.detection.catalogue.magnitudes import magnitudes
from xwave.detection.catalogue.positions import world_coordinates
from xwave.detection.catalogue.significance import significances
from xwave.detection.flags import Flag
from xwave.detection.gaussians import CENTRE, FLUX, LOGS, axes_of
from xwave.detection.records import Sources, only
from xwave.detection.search import Search
from xwave.transforms.labels import Labels

Columns = dict[str, np.ndarray]

_FIRST_NAMED = {*"xyzab", "flux", "flux_error", "significance", "scale", "theta", "flags"}


def _columns(found: Sources, centre: np.ndarray, search: Search, periods: Sequence[int]) -> Columns:
    ndim, (a, b, theta) = search.ndim, axes_of(found.shape)
    found = hosts.with_light_counted_once(found, periods)
    found = hosts.with_one_top_a_mound(found, search.mound_reach, periods)
    stars = search.psf.at(found.element, found.at) if search.psf else None
    light, axes = fluxes(found, ndim, stars), dict(zip("xyz"[:ndim], (2, 1, 0)))
    flags = found.flags | Flag.POOR_FIT.value * (light.biased | (light.error > light.flux))
    flags |= Flag.SHARP.value * are_sharp(found, stars)
    columns = {name: centre[:, axis] for name, axis in axes.items()} | {
        "flux": light.flux,
        "flux_error": light.error,
        "significance": significances(found, ndim, max(search.k)),
        "scale": found.scale,
        "a": a,
        "b": b,
        "theta": np.degrees(theta),
        "flags": flags,
        "id": found.id,
        "peak": found.peak,
        "background": found.background,
    }
    columns |= {f"{name}_error": found.centre_error[:, axis] for name, axis in axes.items()}
    if ndim == 3:
        columns |= {f"{n}_width": np.exp(found.shape[:, LOGS[axis]]) for n, axis in axes.items()}
    if search.aperture:
        columns |= {"flux_aperture": found.aperture, "flux_aperture_error": found.aperture_error}
    parents = hosts.parents(found, light, periods)
    share = np.minimum(found.shape[:, FLUX] / light.flux, 1)
    return columns | {
        "half_light_radius": light.half_light_radius,
        "core_share": share,
        "parent": parents,
    }


def _centres(found: Sources, periods: Sequence[int]) -> np.ndarray:
    """(z, y, x), within the image along the axes that wrap."""
    centre = found.at + found.shape[:, CENTRE]
    for values, period in zip(centre.T[-len(periods) :], periods):
        if period:
            values -= period * np.floor((values + 0.5) / period)
    return centre


def catalogue(
    found: Sources, image: xr.DataArray, labels: Labels, modes: Sequence[str], search: Search
) -> pd.DataFrame:
    periods = [image.sizes[dim] * (mode == "wrap") for dim, mode in zip(labels.dims, modes)]
    found = only(found, np.lexsort((found.id, *_centres(found, periods).T[::-1], found.element)))
    centre = _centres(found, periods)
    columns = _columns(found, centre, search, periods)
    saturated = found.flags & Flag.SATURATED.value > 0
    header.check_saturation(image, (found.peak + found.background)[saturated])
    return labelled(columns, found.element, image, labels, search.zero_point)


def labelled(
    columns: Columns,
    elements: np.ndarray,
    image: xr.DataArray,
    labels: Labels,
    zero_point: float | None,
) -> pd.DataFrame:
    """With all that the image's labels add: other units, batch labels and world coordinates."""
    if beam := header.beam_area(image, labels.dims):
        columns = columns | {
            f"flux_jy{end}": columns[f"flux{end}"] / beam for end in ("", "_error")
        }
    columns = columns | magnitudes(columns, zero_point)
    shape = [image.sizes[dim] for dim in labels.batch]
    pixels = {dim: columns[axis] for dim, axis in zip(reversed(labels.dims), "xyz")}
    pixels |= dict(zip(labels.batch, np.unravel_index(elements, shape) if shape else ()))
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
