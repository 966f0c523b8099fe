"""Images and signals as panels of a figure."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xwave._extras import require
from xwave.chunked.computing import compute
from xwave.chunked.graph import Array
from xwave.chunked.halos import chunks_of, map_tiling
from xwave.chunked.tiling import OwnWindow, Tiling, halo
from xwave.kernels.window import Span, Window, as_float
from xwave.plot.parts import pixel_numbers, shown_dims

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_MOST_SAMPLES = {1: 4000, 2: 600}
_DURATIONS = {"year": 31_556_952, "day": 86400, "hour": 3600, "minute": 60, "second": 1}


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


def reduced(panels: Sequence[Panel]) -> list[_Small]:
    steps = [[-(-n // _MOST_SAMPLES[p.values.ndim]) for n in p.values.shape] for p in panels]
    real = (abs(p.values) if p.values.dtype.kind == "c" else p.values for p in panels)
    small = compute(*(_shrunk(v.data, s, p.signed) for v, s, p in zip(real, steps, panels)))
    return [_Small(*each) for each in zip(panels, small, steps)]


def literal(text: object) -> str:
    return str(text).replace("$", r"\$")


def readable(lengths: xr.DataArray) -> tuple[np.ndarray, str]:
    """As numbers and their unit; durations in the largest unit of which they have a few."""
    if lengths.dtype.kind != "m":
        return lengths.to_numpy(), str(lengths.attrs.get("units", ""))
    seconds = lengths.to_numpy() / np.timedelta64(1, "s")
    unit = next((name for name, n in _DURATIONS.items() if seconds.max() >= 3 * n), "second")
    return seconds / _DURATIONS[unit], unit


def _axis(array: xr.DataArray, dim: Hashable) -> tuple[np.ndarray, object]:
    """Values that matplotlib can draw, and their unit."""
    index = array.indexes.get(dim)
    if isinstance(index, xr.CFTimeIndex):
        return array[dim].dt.decimal_year.to_numpy(), "year"
    if getattr(index, "tz", None):
        return index.tz_convert("UTC").tz_localize(None).to_numpy(), "UTC"  # type: ignore[union-attr]
    if dim in array.coords and array[dim].dtype.kind in "iufmM":
        return readable(array[dim])
    return pixel_numbers(array, dim), "pixel" if array.ndim > 1 else "sample"


def axis_label(array: xr.DataArray, dim: Hashable) -> str:
    units = _axis(array, dim)[1]
    return literal(f"{dim} [{units}]" if units else dim)


def positions(array: xr.DataArray, dim: Hashable, step: int) -> np.ndarray:
    """Of the cells' centres."""
    values = _axis(array, dim)[0]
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


def style(values: np.ndarray, signed: bool) -> dict[str, Any]:
    colours = require("matplotlib", "plot").colormaps["RdBu_r" if signed else "viridis"]
    low, high = _limits(values, signed)
    return {"cmap": colours.with_extremes(bad="0.6"), "vmin": low, "vmax": high}


def rises(array: xr.DataArray, dim: Hashable) -> bool:
    """Coordinates rise upwards, as on a map. Bare rows run down, and so do a microscope's."""
    small = r"[nuµμ]m|microns?|(nano|micro)met(er|re)"
    return dim in array.coords and not re.fullmatch(small, str(array[dim].attrs.get("units")))


def _draw_image(axes: Axes, small: _Small) -> None:
    array, signed = small.panel.values, small.panel.signed and small.panel.values.dtype.kind != "c"
    y, x = (positions(array, dim, step) for dim, step in zip(array.dims, small.steps))
    colours = style(small.values, signed)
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
            **colours,
        )
    else:
        drawn = axes.pcolormesh(x, y, small.values, rasterized=True, **colours)
    axes.set_xlim(*sorted(axes.get_xlim()))
    axes.set_ylim(*sorted(axes.get_ylim(), reverse=not rises(array, array.dims[0])))
    axes.set(
        title=literal(small.panel.title),
        xlabel=axis_label(array, array.dims[1]),
        ylabel=axis_label(array, array.dims[0]),
    )
    axes.locator_params(nbins=4)
    axes.figure.colorbar(drawn, ax=axes, label=literal(array.attrs.get("units", "")))


def new_figure(size: tuple[float, float], note: str) -> Figure:
    figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="compressed")
    if note:
        figure.suptitle(literal(note))
    return figure


def draw(panels: Sequence[Panel], note: str = "") -> Figure:
    """Images side by side, or signals one above the other."""
    require("matplotlib", "plot")
    smalls = reduced(panels)
    if panels[0].values.ndim == 1:
        figure = new_figure((9, 0.8 + 1.1 * len(panels)), note)
        for axes, small in zip(
            figure.subplots(len(panels), sharex=True, squeeze=False).flat, smalls
        ):
            array = small.panel.values
            axes.plot(positions(array, array.dims[0], small.steps[0]), small.values, linewidth=0.7)
            axes.set_ylabel(literal(small.panel.title))
            if small.panel.signed:
                top = max(map(abs, axes.get_ylim()))
                axes.set_ylim(-top, top)
        axes.set_xlabel(axis_label(array, array.dims[0]))
        return figure
    columns = min(len(panels), 3 if len(panels) <= 12 and len(panels) != 4 else 4)
    rows, (height, width) = math.ceil(len(panels) / columns), panels[0].values.shape
    side = 7 if len(panels) == 1 else 3
    figure = new_figure(
        ((side + 1.5) * columns, (side * min(max(height / width, 0.4), 1.5) + 0.8) * rows), note
    )
    for i, small in enumerate(smalls):
        _draw_image(figure.add_subplot(rows, columns, i + 1), small)
    return figure


def one_view(array: xr.DataArray, dims: Sequence[Hashable]) -> tuple[xr.DataArray, str]:
    """The first batch element, cut through the middle if it is a cube; and words that say so."""
    shown = shown_dims(dims)
    at = {dim: n // 2 if dim in dims else 0 for dim, n in array.sizes.items() if dim not in shown}
    note = ", ".join(
        f"{dim} = {array[dim].to_numpy()[i]}" for dim, i in at.items() if array.sizes[dim] > 1
    )
    return array.isel(at).transpose(*shown), note
