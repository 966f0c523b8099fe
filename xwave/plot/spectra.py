"""Planes of a series, by time and scale: scalograms, power spectra and coherence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xwave._extras import require
from xwave.chunked.computing import compute
from xwave.plot.panels import (
    Panel,
    axis_label,
    literal,
    new_figure,
    one_view,
    positions,
    readable,
    reduced,
    style,
)
from xwave.plot.parts import Part

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ARROWS = (18, 36)  # down and across


def _log_edges(centres: np.ndarray) -> np.ndarray:
    logs = np.log(centres)
    steps = np.gradient(logs) if logs.size > 1 else np.ones(1)
    return np.exp([logs[0] - steps[0] / 2, *(logs[1:] + logs[:-1]) / 2, logs[-1] + steps[-1] / 2])


def _edges(at: np.ndarray) -> np.ndarray:
    halves = np.diff(at) / 2 if at.size > 1 else np.ones(1, int)
    return np.concatenate(
        [at[:1] - halves[0], at[:-1] + halves[: at.size - 1], at[-1:] + halves[-1]]
    )


def scalogram(panels: Sequence[Panel], scales: Sequence[float], note: str) -> Figure:
    figure, smalls, rising = new_figure((9, 4), note), reduced(panels), np.argsort(scales)
    axes, array = figure.add_subplot(), panels[0].values
    values, signed = np.stack([smalls[i].values for i in rising]), array.dtype.kind != "c"
    rows = _log_edges(np.array(scales, float)[rising])
    columns = _edges(positions(array, array.dims[0], smalls[0].steps[0]))
    drawn = axes.pcolormesh(columns, rows, values, rasterized=True, **style(values, signed))
    axes.set(yscale="log", ylabel="scale", xlabel=axis_label(array, array.dims[0]))
    figure.colorbar(drawn, ax=axes, label="W" if signed else "|W|")
    return figure


class _Spectrum:
    """The first batch element of what `power` or `coherence` gives, at a size to draw."""

    def __init__(self, result: xr.Dataset, part: Part) -> None:
        result = part.of(result)
        (self.dim,) = np.ravel(result.attrs["dims"]).tolist()
        self.note = part.noted(one_view(result["trusted"].isel(scale=0), [self.dim])[1])
        batch = [dim for dim in result["trusted"].dims if dim not in ("scale", self.dim)]
        self.own = result.isel(dict.fromkeys(batch, 0)).sortby("scale")
        self.periods, self.unit = readable(self.own["period"])

    def maps(self, **arrays: xr.DataArray) -> dict[str, np.ndarray]:
        """Each as (scale, time)."""
        rows = [Panel("", row, False) for a in arrays.values() for row in a.transpose("scale", ...)]
        smalls = reduced(rows)
        self.times = positions(rows[0].values, self.dim, smalls[0].steps[0])
        return dict(zip(arrays, np.split(np.array([s.values for s in smalls]), len(arrays))))

    def draw(
        self, axes: Axes, values: np.ndarray, trusted: np.ndarray, **options: object
    ) -> object:
        rows = _log_edges(self.periods)
        drawn = axes.pcolormesh(_edges(self.times), rows, values, rasterized=True, **options)  # type: ignore[arg-type]
        if min(values.shape) > 1 and (trusted < 0.5).any():
            cone = axes.contourf(
                self.times,
                self.periods,
                trusted,
                [-1, 0.5],
                colors=[(1, 1, 1, 0.45)],
                hatches=["xx"],
            )
            cone.set_edgecolor("0.3")
        axes.set_yscale("log", base=2)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set(
            ylim=(rows[-1], rows[0]),
            ylabel=literal(f"period [{self.unit}]" if self.unit else "period"),
            xlabel=axis_label(self.own["trusted"].isel(scale=0), self.dim),
        )
        return drawn


def power(result: xr.Dataset, part: Part) -> Figure:
    spectrum = _Spectrum(result, part)
    own, figure = spectrum.own, new_figure((10, 4.5), spectrum.note)
    found = spectrum.maps(**{name: own[name] for name in ("power", "significant", "trusted")})
    axes, side = figure.subplots(1, 2, sharey=True, width_ratios=[4, 1])
    top = np.max(found["power"], initial=0, where=np.isfinite(found["power"])) or 1
    norm = require("matplotlib.colors", "plot").LogNorm(top / 1000, top, clip=True)
    drawn = spectrum.draw(axes, found["power"], found["trusted"], norm=norm)
    if min(found["power"].shape) > 1 and found["significant"].max() > 0.5:
        axes.contour(
            spectrum.times,
            spectrum.periods,
            found["significant"],
            [0.5],
            colors="k",
            linewidths=0.9,
        )
    axes.set_title(f"power; outlined above red noise at {100 * result.attrs['significance']:g}%")
    mean, noise = compute(own["global_power"].data, own["red_noise"].data)
    side.plot(mean, spectrum.periods, "k", label="mean")
    side.plot(noise, spectrum.periods, "r--", label="red noise")
    side.set(title="global", xlabel=literal(own["power"].attrs.get("units", "power")))
    side.legend(fontsize="small")
    figure.colorbar(drawn, ax=side)  # type: ignore[arg-type]
    return figure


def coherence(result: xr.Dataset, part: Part) -> Figure:
    spectrum = _Spectrum(result, part)
    own, figure = spectrum.own, new_figure((9, 4.5), spectrum.note)
    turns = {"right": np.cos(own["phase"]), "up": np.sin(own["phase"])}
    found = spectrum.maps(coherence=own["coherence"], trusted=own["trusted"], **turns)  # type: ignore[arg-type]
    axes = figure.add_subplot()
    drawn = spectrum.draw(axes, found["coherence"], found["trusted"], vmin=0, vmax=1)
    rows, columns = (
        slice(n // most // 2, None, max(n // most, 1))
        for n, most in zip(found["up"].shape, _ARROWS)
    )
    right, up = (
        np.ma.masked_where(~(found["coherence"] > 0.5), found[n])[rows, columns] for n in turns
    )
    axes.quiver(
        spectrum.times[columns],
        spectrum.periods[rows],
        right,
        up,
        pivot="mid",
        scale=45,
        width=0.0025,
    )
    axes.set_title("coherence; arrows point right in phase, and up where the first leads")
    figure.colorbar(drawn, ax=axes)  # type: ignore[arg-type]
    return figure
