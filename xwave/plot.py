"""Pictures of planes and images. Large ones are reduced block by block, never loaded."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xwave._extras import require
from xwave.chunked.computing import compute
from xwave.chunked.graph import Array
from xwave.chunked.halos import chunks_of, map_tiling
from xwave.chunked.tiling import OwnWindow, Tiling, halo
from xwave.kernels.window import Span, Window, as_float
from xwave.transforms.labels import Dims, choose_dims, spatial_pair
from xwave.transforms.layout import unpack

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_MOST_SAMPLES = {1: 4000, 2: 600}
_MOST_PANELS = 16


class Panel(NamedTuple):
    title: str
    values: xr.DataArray
    signed: bool


def _cells(window: Window, block: np.ndarray, steps: Sequence[int], peaks: bool) -> np.ndarray:
    """Each cell's mean; or its value of largest magnitude, since a plane's mean is about 0."""
    block = as_float(block)
    block = np.where(np.isfinite(block), block, np.nan)

    def over_cells(function: np.ufunc, values: np.ndarray) -> np.ndarray:
        for axis, step in enumerate(steps):
            values = function.reduceat(values, np.arange(0, values.shape[axis], step), axis)
        return values

    if peaks:
        high, low = over_cells(np.fmax, block), over_cells(np.fmin, block)
        return np.where(high >= -low, high, low)
    count = over_cells(np.add, np.isfinite(block).astype(np.float32))
    return over_cells(np.add, np.nan_to_num(block)) / np.where(count, count, np.nan)


def _shrunk(array: Array, steps: Sequence[int], peaks: bool) -> Array:
    chunks = tuple(
        tuple(np.diff(np.unique(-(-np.cumsum([0, *sizes]) // step))).tolist())
        for sizes, step in zip(chunks_of(array, array.ndim), steps)
    )
    cells = Tiling(chunks, ("nearest",) * array.ndim, halo(0))
    source = OwnWindow(array, partial(_under_cells, array.shape, steps))
    return map_tiling(partial(_cells, steps=steps, peaks=peaks), [source], cells, np.float64)


def _under_cells(shape: Sequence[int], steps: Sequence[int], axis: int, cells: Span) -> Span:
    size, step = shape[axis], steps[axis]
    return Span.of(size, "nearest", cells.start * step, min(cells.stop * step, size))


class _Small(NamedTuple):
    panel: Panel
    values: np.ndarray
    steps: list[int]


def _reduce(panels: Sequence[Panel]) -> list[_Small]:
    steps = [[-(-n // _MOST_SAMPLES[p.values.ndim]) for n in p.values.shape] for p in panels]
    real = (abs(p.values) if p.values.dtype.kind == "c" else p.values for p in panels)
    small = compute(*(_shrunk(v.data, s, p.signed) for v, s, p in zip(real, steps, panels)))
    return [_Small(*each) for each in zip(panels, small, steps)]


def _literal(text: object) -> str:
    return str(text).replace("$", r"\$")


def _label(array: xr.DataArray, dim: Hashable) -> str:
    units = (
        array[dim].attrs.get("units")
        if dim in array.coords
        else "pixel"
        if array.ndim > 1
        else "sample"
    )
    return _literal(f"{dim} [{units}]" if units else dim)


def _positions(array: xr.DataArray, dim: Hashable, step: int) -> np.ndarray:
    """Of the cells' centres."""
    values = array[dim].to_numpy()
    values = values if values.dtype.kind in "iufM" else np.arange(values.size)
    starts = np.arange(0, values.size, step)
    return values[(starts + np.minimum(starts + step, values.size) - 1) // 2]


def _limits(values: np.ndarray, signed: bool) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return -1, 1
    if signed:
        top = float(np.percentile(np.abs(finite), 99.5)) or float(np.abs(finite).max()) or 1
        return -top, top
    low, high = np.percentile(finite, [0.5, 99.5])
    return (low, high) if high > low else (low - 1, high + 1)


def _style(values: np.ndarray, signed: bool) -> dict[str, Any]:
    colours = require("matplotlib", "plot").colormaps["RdBu_r" if signed else "viridis"]
    low, high = _limits(values, signed)
    return {"cmap": colours.with_extremes(bad="0.6"), "vmin": low, "vmax": high}


def _draw_image(axes: Axes, small: _Small) -> None:
    array, signed = small.panel.values, small.panel.signed and small.panel.values.dtype.kind != "c"
    y, x = (_positions(array, dim, step) for dim, step in zip(array.dims, small.steps))
    style = _style(small.values, signed)
    even = all(
        c.dtype.kind != "M" and np.allclose(np.diff(c)[:-1], np.diff(c)[:1], rtol=1e-2, atol=0)
        for c in (y, x)
    )
    drawn: ScalarMappable
    if even:
        extent = []
        for centres in (x.astype(float), y.astype(float)):
            half = (centres[1] - centres[0]) / 2 if centres.size > 1 else 0.5
            extent += [centres[0] - half, centres[0] + (2 * centres.size - 1) * half]
        shape = abs((extent[3] - extent[2]) / (extent[1] - extent[0]))
        drawn = axes.imshow(
            small.values,
            origin="lower",
            extent=(extent[0], extent[1], extent[2], extent[3]),
            aspect="equal" if 0.2 < shape < 5 else "auto",
            **style,
        )
    else:
        drawn = axes.pcolormesh(x, y, small.values, rasterized=True, **style)
    # Coordinates rise upwards, as on a map; bare rows run down, as in a photograph.
    axes.set_xlim(*sorted(axes.get_xlim()))
    axes.set_ylim(*sorted(axes.get_ylim(), reverse=array.dims[0] not in array.coords))
    axes.set(
        title=_literal(small.panel.title),
        xlabel=_label(array, array.dims[1]),
        ylabel=_label(array, array.dims[0]),
    )
    axes.locator_params(nbins=4)
    axes.figure.colorbar(drawn, ax=axes, label=_literal(array.attrs.get("units", "")))


def _figure(size: tuple[float, float], note: str) -> Figure:
    figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="compressed")
    if note:
        figure.suptitle(_literal(note))
    return figure


def draw(panels: Sequence[Panel], note: str = "") -> Figure:
    """Images side by side, or signals one above the other."""
    require("matplotlib", "plot")
    smalls = _reduce(panels)
    if panels[0].values.ndim == 1:
        figure = _figure((9, 0.8 + 1.1 * len(panels)), note)
        for axes, small in zip(
            figure.subplots(len(panels), sharex=True, squeeze=False).flat, smalls
        ):
            array = small.panel.values
            axes.plot(_positions(array, array.dims[0], small.steps[0]), small.values, linewidth=0.7)
            axes.set_ylabel(_literal(small.panel.title))
            if small.panel.signed:
                top = max(map(abs, axes.get_ylim()))
                axes.set_ylim(-top, top)
        axes.set_xlabel(_label(array, array.dims[0]))
        return figure
    columns = min(len(panels), 3 if len(panels) <= 12 and len(panels) != 4 else 4)
    rows, (height, width) = math.ceil(len(panels) / columns), panels[0].values.shape
    side = 7 if len(panels) == 1 else 3
    figure = _figure(
        ((side + 1.5) * columns, (side * min(max(height / width, 0.4), 1.5) + 0.8) * rows), note
    )
    for i, small in enumerate(smalls):
        _draw_image(figure.add_subplot(rows, columns, i + 1), small)
    return figure


def one_view(array: xr.DataArray, dims: Sequence[Hashable]) -> tuple[xr.DataArray, str]:
    """The first batch element, cut through the middle if it is a cube; and words that say so."""
    shown = spatial_pair(dims) or tuple(dims)[-2:]
    at = {dim: n // 2 if dim in dims else 0 for dim, n in array.sizes.items() if dim not in shown}
    note = ", ".join(
        f"{dim} = {array[dim].to_numpy()[i]}" for dim, i in at.items() if array.sizes[dim] > 1
    )
    return array.isel(at).transpose(*shown), note


def before_and_after(image: xr.DataArray, result: xr.DataArray, dims: Dims, title: str) -> Figure:
    dims = choose_dims(image, dims)
    (before, note), (after, _) = one_view(image, dims), one_view(result, dims)
    removed = before.copy(data=before.data - after.data)
    return draw(
        [
            Panel("input", before, False),
            Panel(title, after, False),
            Panel("difference", removed, True),
        ],
        note,
    )


def side_by_side(image: xr.DataArray, result: xr.DataArray, dims: Dims, title: str) -> Figure:
    dims = choose_dims(image, dims)
    (before, note), (after, _) = one_view(image, dims), one_view(result, dims)
    return draw([Panel("input", before, False), Panel(title, after, False)], note)


def overlay(image: xr.DataArray, catalogue: pd.DataFrame, dims: Dims) -> Figure:
    """The sources of the first batch element, as ellipses at 3σ over its image.

    Of a cube, the highest sample along z is shown.
    """
    dims = [dim for dim in image.dims if dim in choose_dims(image, dims)]
    for dim in (dim for dim in image.dims if dim not in dims):
        column = f"batch_{dim}" if f"batch_{dim}" in catalogue else str(dim)
        catalogue = catalogue[catalogue[column] == image[dim].to_numpy()[0]]
    if len(dims) == 3:
        image, dims = image.max(dims[:1]), dims[1:]
    view, note = one_view(image, dims)
    # The catalogue counts pixels, so the axes must.
    rising = dims[0] in view.indexes and view.indexes[dims[0]].is_monotonic_increasing
    view = view.transpose(*dims).drop_vars(list(view.coords))
    figure = draw([Panel(f"{len(catalogue)} sources", view, False)], note)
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


def _scalogram(panels: Sequence[Panel], scales: Sequence[float], note: str) -> Figure:
    figure, smalls, rising = _figure((9, 4), note), _reduce(panels), np.argsort(scales)
    axes, array = figure.add_subplot(), panels[0].values
    values, signed = np.stack([smalls[i].values for i in rising]), array.dtype.kind != "c"
    logs = np.log(np.array(scales, float)[rising])
    steps = np.gradient(logs) if logs.size > 1 else np.ones(1)
    rows = np.exp([logs[0] - steps[0] / 2, *(logs[1:] + logs[:-1]) / 2, logs[-1] + steps[-1] / 2])
    at = _positions(array, array.dims[0], smalls[0].steps[0])
    halves = np.diff(at) / 2 if at.size > 1 else np.ones(1, int)
    columns = np.concatenate(
        [at[:1] - halves[0], at[:-1] + halves[: at.size - 1], at[-1:] + halves[-1]]
    )
    drawn = axes.pcolormesh(columns, rows, values, rasterized=True, **_style(values, signed))
    axes.set(yscale="log", ylabel="scale", xlabel=_label(array, array.dims[0]))
    figure.colorbar(drawn, ax=axes, label="W" if signed else "|W|")
    return figure


def planes(result: xr.Dataset | xr.DataTree) -> Figure:
    found = unpack(result)
    transform, panels = found.transform, []

    def variable(node: str, name: str) -> xr.DataArray:
        return (result.children[node].dataset if isinstance(result, xr.DataTree) else result)[name]

    for scale in found.scales:
        plane = variable(f"scale_{scale}", "detail")
        plane = plane.sel(scale=scale) if "scale" in plane.dims else plane
        name, bands = transform.bands or ("", [""])
        for band in bands:
            view, note = one_view(
                plane.sel({name: band}) if name in plane.dims else plane, transform.dims
            )
            panels.append(
                Panel(
                    f"scale {scale:.4g}" + (f", {name} {band}" if len(bands) > 1 else ""),
                    view,
                    True,
                )
            )
    if transform.name == "cwt" and len(transform.dims) == 1:
        return _scalogram(panels, found.scales, note)
    if len(panels) > _MOST_PANELS:
        panels = [
            panels[i] for i in np.linspace(0, len(panels) - 1, _MOST_PANELS).round().astype(int)
        ]
    if found.smooth is not None:
        smooth = variable("smooth", "smooth")
        panels.append(Panel("smooth", one_view(smooth, transform.dims)[0], False))
    return draw(panels, note)
