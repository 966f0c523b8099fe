"""The page: two linked panels, their controls, and the texts under them.

Whatever comes from a file is shown in a `Str` pane or a tooltip, which do not read it as markup.
"""

import asyncio
from functools import partial
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd
import panel as pn
from bokeh import palettes
from bokeh.models import HoverTool

from xwave.plot.panels import rises
from xwave.view.layers import LAYERS, METHODS, Choice
from xwave.view.scene import MOST_PIXELS, Box, Picture, Scene

# From a value's share of the range to its colour's. `bulk` is the share that most values lie in.
STRETCHES = {
    "asinh": lambda share, bulk: np.arcsinh(share / bulk) / np.arcsinh(1 / bulk),
    "sqrt": lambda share, bulk: np.sqrt(share),
    "linear": lambda share, bulk: share,
}
_GAP_COLOUR = "#4a9d6b"  # in neither palette
_CLIPPED = {"asinh": 0.02, "sqrt": 0.1, "linear": 0.5}  # per cent, beyond the last colour
_SHADES = 1024
_SETTLE = 0.15  # seconds for a drag to end
_SIDE = 400  # of a panel, on the screen
_MOST_COLUMNS = 16


def _colours(values: np.ndarray, signed: bool, stretch: str) -> dict[str, Any]:
    """The stretch lies in the palette, so that the values stay the data's."""
    known = values[np.isfinite(values)]
    known = np.abs(known) if signed else known
    low, usual, high = np.percentile(
        known if known.size else [0], [0.5, 80, 100 - _CLIPPED[stretch]]
    )
    low = 0 if signed else low
    high = high if high > low else known.max(initial=low + (abs(low) or 1))
    bulk = np.clip(3 * (usual - low) / (high - low), 4 / _SHADES, 1)
    shares = STRETCHES[stretch](np.linspace(0, 1, _SHADES), bulk)
    palette = palettes.interp_palette(palettes.RdBu11 if signed else palettes.Greys256, 256)
    if signed:
        low, shares = -high, np.r_[1 - shares[::-1], 1 + shares] / 2
    return {"cmap": [palette[round(255 * s)] for s in shares], "clim": (float(low), float(high))}


class Page(pn.viewable.Viewer):
    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self._scene, self._requests = scene, 0
        self._box = scene.first_box()
        widgets, narrow = pn.widgets, {"width": 150}
        self._controls = {
            "layer": widgets.Select(name="Show", options=list(LAYERS), **narrow),
            "scale": widgets.Select(
                name="Scale", options=scene.scales, value=scene.scales[:2][-1], **narrow
            ),
            "k": widgets.FloatInput(name="k", value=3.0, start=0, step=0.5, **narrow),
            "method": widgets.Select(name="Method", options=METHODS, **narrow),
        }
        self._stretch = widgets.Select(name="Stretch", options=list(STRETCHES), **narrow)
        self._sources = widgets.Checkbox(name="Sources", value=scene.has_catalogue, align="end")
        self._sliders = {
            dim: widgets.IntSlider(name=str(dim).replace("$", ""), end=n - 1, **narrow)
            for dim, n in scene.batch.items()
            if n > 1
        }
        self._status, self._cursor, self._recipe = (
            pn.pane.Str(" ", css_classes=[name], margin=(2, 10))
            for name in ("status", "cursor", "recipe")
        )
        blank = Picture.blank(self._box)
        self._shown = hv.streams.Pipe(data=(blank, blank, False))
        self._rows = hv.streams.Pipe(data=None)
        self._view, self._pointers = (
            hv.streams.RangeXY(),
            [hv.streams.PointerXY() for _ in range(2)],
        )
        self._panels = (self._panel(0) + self._panel(1)).opts(toolbar="right")

        self._view.add_subscriber(self._moved)
        for pointer in self._pointers:
            pointer.add_subscriber(self._pointed)
        for widget in (*self._controls.values(), *self._sliders.values(), self._sources):
            widget.param.watch(lambda event: self._ask(), "value")
        self._stretch.param.watch(lambda event: self._shown.send(self._shown.data), "value")
        pn.state.onload(self._ask)

    def __panel__(self) -> pn.Column:
        controls = [*self._controls.values(), self._stretch, self._sources, *self._sliders.values()]
        name = pn.pane.Str(f"{self._scene.image.name or 'image'} {dict(self._scene.image.sizes)}")
        texts = self._status, self._cursor, self._recipe
        return pn.Column(name, pn.FlexBox(*controls), pn.pane.HoloViews(self._panels), *texts)

    def _panel(self, side: int) -> hv.DynamicMap:
        image = hv.DynamicMap(partial(self._image, side), streams=[self._shown])
        self._pointers[side].source = image
        if side == 0:
            self._view.source = image
        return image * hv.DynamicMap(self._marks, streams=[self._rows])

    def _framed(self, plot: Any, element: Any) -> None:
        """The first view is set once. After that the ranges are the user's."""
        figure, first = plot.state, np.subtract(self._scene.first_box(), 0.5)
        if "framed" not in figure.tags:
            figure.tags.append("framed")
            figure.sizing_mode = None
            way = 1 if rises(self._scene.image, self._scene.dims[0]) else -1
            halves = np.ptp(first, axis=1).max() / 2 * np.array([way, 1])
            for own, middle, half in zip(
                (figure.y_range, figure.x_range), first.mean(axis=1), halves
            ):
                own.update(start=middle - half, end=middle + half)
                own.update(reset_start=own.start, reset_end=own.end)

    def _image(self, side: int, data: tuple[Picture, Picture, bool]) -> hv.Image:
        values, ((bottom, top), (left, right)) = data[1] if side else data[0]
        bounds = (left - 0.5, bottom - 0.5, right - 0.5, top - 0.5)
        colours = _colours(values, side == 1 and data[2], self._stretch.value)
        value = hv.Dimension(f"value_{side}", range=colours["clim"])
        return hv.Image(values[::-1], bounds=bounds, vdims=value).opts(
            **colours,
            clabel="",
            title=self._choice.layer if side else "image",
            clipping_colors={"NaN": _GAP_COLOUR},
            colorbar=True,
            frame_width=_SIDE,
            frame_height=_SIDE,
            apply_ranges=False,
            hooks=[self._framed],
            default_tools=["pan", "wheel_zoom", "reset"],
            active_tools=["pan", "wheel_zoom"],
            xformatter="%d",
            yformatter="%d",
        )

    def _marks(self, data: pd.DataFrame | None) -> hv.Points:
        rows = pd.DataFrame({"_x": [], "_y": []}) if data is None else data
        shown = rows.drop(columns=["_x", "_y"]).iloc[:, :_MOST_COLUMNS]
        texts = [
            "\n".join(
                f"{name}: {v:.8g}" if isinstance(v, float) else f"{name}: {v}"
                for name, v in zip(shown, row)
            )
            for row in shown.itertuples(index=False)
        ]
        hover = HoverTool(tooltips='<pre class="row" style="margin: 0">@row</pre>')
        return hv.Points((rows._x, rows._y, np.array(texts, object)), vdims="row").opts(
            size=12,
            fill_alpha=0,
            line_color="orange",
            tools=[hover],
            apply_ranges=False,
            default_tools=[],
        )

    @property
    def _choice(self) -> Choice:
        element = (
            (d, self._sliders[d].value or 0 if d in self._sliders else 0) for d in self._scene.batch
        )
        return Choice(
            **{n: each.value for n, each in self._controls.items()}, element=tuple(element)
        )

    def _moved(self, x_range: Any, y_range: Any) -> None:
        if x_range and y_range and (box := self._scene.box(y_range, x_range)) != self._box:
            self._box = box
            self._ask()

    def _pointed(self, x: float | None, y: float | None) -> None:
        if x is None or y is None or (value := self._shown.data[0].at(y, x)) is None:
            return
        parts: dict[str, float] = {"x": round(x), "y": round(y)}
        if not self._scene.is_far(self._shown.data[0].box):
            parts |= {"image": value, self._choice.layer: self._shown.data[1].at(y, x)}
        world = self._scene.world(round(y), round(x), self._choice)
        parts |= {f"world_{name}" if name in parts else name: v for name, v in world.items()}
        self._cursor.object = "   ".join(f"{name} = {v:.9g}" for name, v in parts.items())

    def _ask(self) -> None:
        self._requests += 1
        self._status.object = "Computing…"
        pn.state.execute(partial(self._answer, self._requests))

    async def _answer(self, request: int) -> None:
        """The work runs in a thread of its own, and stops once a newer request is made."""

        def stale() -> bool:
            return request != self._requests

        await asyncio.sleep(_SETTLE)
        try:
            if stale():
                return
            box, choice = self._box, self._choice
            for name in ("scale", "k", "method"):
                self._controls[name].disabled = name not in LAYERS[choice.layer].controls
            pictures, rows, note, lines = await asyncio.to_thread(
                self._computed, box, choice, stale
            )
            if not stale():
                self._shown.send((*pictures, LAYERS[choice.layer].signed))
                self._rows.send(rows)
                self._status.object, self._recipe.object = note, "\n".join(lines)
        except Exception as error:  # the page must live on
            if not stale():
                blank = Picture.blank(self._box)
                self._shown.send((blank, blank, False))
                self._status.object = f"Error: {error}"

    def _computed(self, box: Box, choice: Choice, stale: Any) -> tuple[Any, ...]:
        scene, rows = self._scene, None
        if far := scene.is_far(box):
            picture, note = scene.far(box, choice, stale)
            pictures = picture, Picture.blank(box)
            note += f" To see the right panel, zoom in to {int(MOST_PIXELS**0.5)}² pixels."
        else:
            pictures = scene.near(box, choice, stale)
            note = (
                "Showing " + ", ".join(f"{d} {a}:{b}" for d, (a, b) in zip(scene.dims, box)) + "."
            )
        note += "".join(
            f" {d} = {scene.label(d, i)}." for d, i in choice.element if d in self._sliders
        )
        if self._sources.value and (scene.has_catalogue or not far) and not stale():
            rows = scene.sources(box, choice)
            note += (
                f" {len(rows)} sources{'' if scene.has_catalogue else ', detected in this view'}."
            )
        return pictures, rows, note, scene.recipe(choice)
