"""Pictures of results: planes, an image before and after, and a catalogue."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xwave._extras import require
from xwave.plot import parts, spectra
from xwave.plot.panels import Panel, draw, one_view, readable, rises
from xwave.plot.parts import Part, Region
from xwave.transforms.axes import Dims, choose_dims
from xwave.transforms.base import Decimated
from xwave.transforms.collections import members
from xwave.transforms.layout import unpack

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 16
IN_THE_COMMAND = "--plot-region {flags}, or --plot-region all"


def _part_of(image: xr.DataArray, dims: Sequence[Hashable], region: Region) -> Part:
    return parts.choose(image, {dim: image.sizes[dim] for dim in dims}, region, IN_THE_COMMAND)


def before_and_after(
    image: xr.DataArray,
    result: xr.DataArray,
    dims: Dims,
    title: str,
    region: Region = None,
    difference: bool = True,
) -> Figure:
    dims = choose_dims(image, dims)
    part = _part_of(image, dims, region)
    (before, note), (after, _) = one_view(part.of(image), dims), one_view(part.of(result), dims)
    panels = [Panel("input", before, False), Panel(title, after, False)]
    if difference:
        panels.append(Panel("difference", before.copy(data=before.data - after.data), True))
    return draw(panels, part.noted(note))


def overlay(
    image: xr.DataArray, catalogue: pd.DataFrame, dims: Dims, region: Region = None
) -> Figure:
    """The sources of the first batch element, as ellipses at 3σ over its image.

    Of a cube, the highest sample along z is shown.
    """
    dims = [dim for dim in image.dims if dim in choose_dims(image, dims)]
    part = _part_of(image, dims[-2:], region)
    image = part.of(image)
    for column, dim in zip("yx", dims[-2:]):
        if cut := part.pixels.get(dim):
            catalogue = catalogue[catalogue[column].between(cut.start - 0.5, cut.stop - 0.5)]
    for dim in (dim for dim in image.dims if dim not in dims):
        column = f"batch_{dim}" if f"batch_{dim}" in catalogue else str(dim)
        catalogue = catalogue[catalogue[column] == image[dim].to_numpy()[0]]
    if len(dims) == 3:
        image, dims = image.max(dims[:1]), dims[1:]
    view, note = one_view(image, dims)
    # The catalogue counts pixels, so the axes must.
    rising = rises(view, dims[0]) and view.get_index(dims[0]).is_monotonic_increasing
    view = view.transpose(*dims).drop_vars(dims, errors="ignore")
    figure = draw([Panel(f"{len(catalogue)} sources", view, False)], part.noted(note))
    axes = figure.axes[0]
    axes.images[0].set_cmap(
        require("matplotlib", "plot").colormaps["gray"].with_extremes(bad="steelblue")
    )
    axes.set_ylim(*sorted(axes.get_ylim(), reverse=not rising))
    least = max(view.shape) / 150
    sizes = [np.maximum(6 * catalogue[name].to_numpy(), least) for name in ("a", "b")]
    colours = np.where(catalogue["flags"] > 0, "orange", "lime")
    shapes = require("matplotlib.collections", "plot").EllipseCollection(
        *sizes, catalogue["theta"].to_numpy(), units="xy", offsets=catalogue[["x", "y"]].to_numpy(),
        offset_transform=axes.transData, facecolors="none", edgecolors=colours, linewidths=0.7,
    )  # fmt: skip
    axes.add_collection(shapes, autolim=False)
    axes.set_title(f"{len(catalogue)} sources; orange ones are flagged")
    return figure


def _short(unit: str) -> str:
    return "deg" if unit.startswith("degree") else unit


def planes(
    result: xr.Dataset | xr.DataTree, region: Region = None, how: str = parts.IN_PYTHON
) -> Figure:
    if names := list(members(result)):
        raise ValueError(f"this tree has several transforms; plot one, as in tree[{names[0]!r}]")
    if "xwave_format" not in result.attrs and "period" in result.coords and "trusted" in result:
        dataset = result.to_dataset() if isinstance(result, xr.DataTree) else result
        (dim,) = np.ravel(dataset.attrs["dims"]).tolist()
        part = parts.choose(dataset["trusted"], {dim: dataset.sizes[dim]}, region, how)
        return (spectra.power if "power" in dataset else spectra.coherence)(dataset, part)
    found = unpack(result)
    transform, panels = found.transform, []
    sizes = list(transform.scale_coords(found.labels.coords, found.scales).values())
    sizes_with_units = [size for size in sizes if "units" in size.attrs or size.dtype.kind == "m"]

    def size(index: int) -> str:
        both = (readable(xr.DataArray(each)) for each in sizes_with_units)
        words = dict.fromkeys(f"{lengths[index]:.3g} {_short(unit)}" for lengths, unit in both)
        return f": {' × '.join(words)}" if len(sizes_with_units) == len(transform.dims) else ""

    def whole(scale: float | None) -> xr.DataArray:
        node, name = ("smooth", "smooth") if scale is None else (f"scale_{scale}", "detail")
        return (result.children[node].dataset if isinstance(result, xr.DataTree) else result)[name]

    finest = whole(found.scales[0])
    shape = getattr(transform, "shape", [finest.sizes[dim] for dim in transform.dims])
    part = parts.choose(finest, dict(zip(transform.dims, shape)), region, how)

    def variable(scale: float | None) -> xr.DataArray:
        if isinstance(transform, Decimated):
            return part.of(whole(scale), dict(zip(transform.dims, transform.positions(scale))))
        return part.of(whole(scale))

    for index, scale in enumerate(found.scales):
        plane = variable(scale)
        plane = plane.sel(scale=scale) if "scale" in plane.dims else plane
        name, bands = transform.bands or ("", [""])
        for band in bands:
            view, note = one_view(
                plane.sel({name: band}) if name in plane.dims else plane, transform.dims
            )
            panels.append(
                Panel(
                    f"scale {scale:.4g}{size(index)}"
                    + (f", {name} {band}" if len(bands) > 1 else ""),
                    view,
                    True,
                )
            )
    if transform.name == "cwt" and len(transform.dims) == 1:
        return spectra.scalogram(panels, found.scales, part.noted(note))
    if len(panels) > _MOST_PANELS:
        panels = [
            panels[i] for i in np.linspace(0, len(panels) - 1, _MOST_PANELS).round().astype(int)
        ]
    if found.smooth is not None:
        panels.append(Panel("smooth", one_view(variable(None), transform.dims)[0], False))
    return draw(panels, part.noted(note))
