"""What is in view, computed from just the data round it. Nothing here knows of the page."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xwave.chunked.computing import computed_unless
from xwave.detection.catalogue.positions import world_coordinates
from xwave.io.formats.catalogue_reader import as_frame
from xwave.io.location import Options
from xwave.io.opening import stored_levels
from xwave.kernels.grid import edges
from xwave.kernels.window import Range
from xwave.measurement.places import centres
from xwave.noise.cells import grid_of
from xwave.plot.parts import shown_dims
from xwave.transforms import gaps
from xwave.transforms.axes import Dims, choose_dims
from xwave.transforms.labels import check_values
from xwave.transforms.layout import Result, unpack
from xwave.view.layers import LAYERS, MOST_SCALES, Choice, Layer, recipe

Box = tuple[Range, ...]  # pixels along y and x

FIRST_SIDE = 512  # of the first view, and of a picture from far
MOST_PIXELS = 1_200_000  # in a view that is computed
MOST_ROWS = 2000  # of the sources in view: the brightest
_MOST_READ, _MOST_SAMPLES = 2**26, 8  # from far: pixels read; and chunks along an axis
_SEARCHED = 96  # pixels round the view that are searched for sources too


class Picture(NamedTuple):
    values: np.ndarray  # (y, x), evenly over the box
    box: Box

    @classmethod
    def blank(cls, box: Box) -> "Picture":
        return cls(np.full((1, 1), np.nan), box)

    def at(self, *place: float) -> float | None:
        shares = [(p + 0.5 - low) / (high - low) for p, (low, high) in zip(place, self.box)]
        if not all(0 <= share < 1 for share in shares):
            return None
        return float(self.values[tuple(int(s * n) for s, n in zip(shares, self.values.shape))])


class Scene:
    """An image, or the transform of one. Cubes are shown plane by plane."""

    def __init__(
        self,
        subject: xr.DataArray | Result,
        dims: Dims = None,
        catalogue: Any = None,
        words: Sequence[str] = ("INPUT",),
        storage_options: Options | None = None,
    ) -> None:
        self.planes = None if isinstance(subject, xr.DataArray) else subject
        self.scales = list(range(1, MOST_SCALES + 1))
        if self.planes is not None:
            found = unpack(self.planes)
            self.scales, dims = [*range(1, len(found.scales) + 1)], found.transform.dims
            subject = self.planes.wavelet.reconstruct()
        assert isinstance(subject, xr.DataArray)
        check_values(subject)
        if len(chosen := choose_dims(subject, dims)) < 2:
            raise ValueError(f"explore shows images, but this has only {chosen}; use plot()")
        self.image, self.dims = subject, list(shown_dims(chosen))
        self.batch = {d: n for d, n in subject.sizes.items() if d not in self.dims}
        self.shape = [subject.sizes[dim] for dim in self.dims]
        self._words, self._options = list(words), storage_options
        self._table = (
            None if catalogue is None else self._placed(as_frame(catalogue, storage_options))
        )

    def _placed(self, table: pd.DataFrame) -> pd.DataFrame:
        dims = [dim for dim in self.image.dims if dim in self.dims]
        at = dict(zip(dims, centres(table, self.image, dims).T[1:]))
        return table.assign(_y=at[self.dims[0]], _x=at[self.dims[1]])

    @property
    def has_catalogue(self) -> bool:
        return self._table is not None

    def first_box(self) -> Box:
        side = FIRST_SIDE if math.prod(self.shape) > MOST_PIXELS // 2 else max(self.shape)
        return tuple((max(n - side, 0) // 2, min((n + side) // 2, n)) for n in self.shape)

    def box(self, *ranges: tuple[float, float]) -> Box:
        """The pixels that these ranges of y and x show; at least one."""
        ends = np.floor(np.sort(ranges) + np.array([0.5, 1.5]))
        lows = np.clip(ends[:, 0], 0, np.subtract(self.shape, 1)).astype(int)
        return tuple(
            zip(lows.tolist(), np.clip(ends[:, 1], lows + 1, self.shape).astype(int).tolist())
        )

    def is_far(self, box: Box) -> bool:
        return math.prod(high - low for low, high in box) > MOST_PIXELS

    def _cut(self, array: xr.DataArray, cuts: Sequence[Any], choice: Choice) -> xr.DataArray:
        """Without its coordinates, some of which may be as large as itself."""
        own = {dim: c if isinstance(c, slice) else slice(*c) for dim, c in zip(self.dims, cuts)}
        part = array.isel(own | dict(choice.element)).transpose(*self.dims)
        return part.drop_vars(list(part.coords))

    def _own_plane(self, choice: Choice) -> tuple[Callable[[], Any], str] | None:
        """A transform shows its own scales; or, if they are no images, each one's part of it.

        The line of Python comes without the work, which for planes in memory is done at the call.
        """
        if (planes := self.planes) is None or choice.layer not in ("scale", "support"):
            return None
        found = unpack(planes)
        scale, k = found.scales[choice.scale - 1], choice.k
        if found.transform.additive and choice.layer == "scale":
            return lambda: planes["detail"].sel(scale=scale), f"planes.detail.sel(scale={scale})"
        if found.transform.additive:
            line = f"planes.wavelet.support(k={k:g}).sel(scale={scale})"
            return lambda: planes.wavelet.support(k=k).sel(scale=scale), line
        if choice.layer == "support":
            return None
        weights = [int(each == scale) for each in found.scales]
        line = f"planes.wavelet.reconstruct(weights={weights}, smooth=False)"
        return lambda: planes.wavelet.reconstruct(weights=weights, smooth=False), line

    def _derived(self, layer: Layer, box: Box, choice: Choice) -> xr.DataArray:
        """From a cut-out that starts on the noise's grid, and so gives what the whole would."""
        side = grid_of(self.shape).side
        around = [
            (max(a // side - 1, 0) * side, min(-(-b // side) * side + side, n))
            for (a, b), n in zip(box, self.shape)
        ]
        inner = [(a - low, b - low) for (a, b), (low, _) in zip(box, around)]
        part = self._cut(self.image, around, choice)
        # Two chunks cover the view, for two threads, and the rest are never computed.
        ends = [
            (0, a, (a + b) // 2 if not axis else a, b, n)
            for axis, ((a, b), n) in enumerate(zip(inner, part.shape))
        ]
        part = part.chunk(
            {d: tuple(np.diff(sorted(set(own))).tolist()) for d, own in zip(self.dims, ends)}
        )
        return self._cut(layer.compute(part, choice, self.dims), inner, choice._replace(element=()))

    def near(self, box: Box, choice: Choice, stale: Callable[[], bool]) -> tuple[Picture, Picture]:
        """The image and the chosen layer. It gives up once `stale` says so."""
        own = self._own_plane(choice)
        right = (
            self._cut(own[0](), box, choice)
            if own
            else self._derived(LAYERS[choice.layer], box, choice)
        )
        left = gaps.physical(self._cut(self.image, box, choice))
        image, layer = (_floats(a) for a in computed_unless(stale, left.data, right.data))
        return Picture(image, box), Picture(np.where(np.isnan(image), np.nan, layer), box)

    @cached_property
    def _levels(self) -> list[xr.DataArray]:
        return stored_levels(self.image, self._options)

    def _strided(
        self, source: xr.DataArray, box: Box, choice: Choice
    ) -> tuple[list[list[xr.DataArray]], bool]:
        """Rows of small parts that stand for the box; and whether they are from all its chunks."""
        chunks = [source.chunksizes.get(d) or (source.sizes[d],) for d in self.dims]
        each = math.prod(max(own) for own in source.chunksizes.values()) if source.chunks else 1
        most = int(np.clip(math.isqrt(_MOST_READ // each), 1, _MOST_SAMPLES))
        cuts, whole = [], True
        for (low, high), sizes in zip(box, chunks):
            inside = [(max(a, low), min(b, high)) for a, b in edges(sizes) if a < high and b > low]
            if len(inside) <= most or (high - low) ** 2 <= _MOST_READ // 16:
                cuts.append([slice(low, high, -(-(high - low) // (2 * FIRST_SIDE)))])
                continue
            chosen = [inside[len(inside) * (2 * i + 1) // (2 * most)] for i in range(most)]
            cuts.append([slice(a, b, max((b - a) * most // FIRST_SIDE, 1)) for a, b in chosen])
            whole = False
        return [[self._cut(source, (y, x), choice) for x in cuts[1]] for y in cuts[0]], whole

    def far(self, box: Box, choice: Choice, stale: Callable[[], bool]) -> tuple[Picture, str]:
        """The image alone, from a bounded part of what is stored; and what that is."""
        source, cut, note = self.image, box, "Zoomed out: not every pixel is shown."
        for level in self._levels:
            shares = {dim: n / self.image.sizes[dim] for dim, n in level.sizes.items()}
            own = tuple(
                (int(a * shares[d]), math.ceil(b * shares[d])) for d, (a, b) in zip(self.dims, box)
            )
            if max(b - a for a, b in cut) > 2 * FIRST_SIDE:
                source, cut, note = level, own, "Zoomed out: from the stored pyramid."
        element = tuple((d, i * source.sizes[d] // self.batch[d]) for d, i in choice.element)
        rows, whole = self._strided(source, cut, choice._replace(element=element))
        parts = computed_unless(
            stale, *(gaps.physical(part).data for part in itertools.chain(*rows))
        )
        found = iter(map(_floats, parts))
        values = np.block([[next(found) for _ in row] for row in rows])
        sample = f"Zoomed out: a SAMPLE of {len(parts)} chunks, each drawn over those round it."
        return Picture(values, box), note if whole else sample

    def sources(self, box: Box, choice: Choice) -> pd.DataFrame:
        """Those in view, with their pixels in `_y` and `_x`: as given, or else detected."""
        if (table := self._table) is None:
            wide = [(max(a - _SEARCHED, 0), b + _SEARCHED) for a, b in box]
            cuts = {dim: slice(*own) for dim, own in zip(self.dims, wide)} | dict(choice.element)
            part = self.image.isel(cuts).transpose(*self.dims).compute()
            table = part.wavelet.detect(dims=self.dims, progress=False).drop(
                columns=["id", "parent"]
            )
            y, x = table.y + wide[0][0], table.x + wide[1][0]
            table = table.assign(y=y, x=x, _y=y, _x=x)
        for dim, index in choice.element:
            if (name := f"batch_{dim}" if dim in ("x", "y", "z") else dim) in table:
                table = table[table[name].astype(str) == self.label(dim, index)]
        (bottom, top), (left, right) = np.subtract(box, 0.5)
        table = table[table._y.between(bottom, top) & table._x.between(left, right)]
        by_flux = "flux" in table and table.flux.dtype.kind in "iuf"
        return table.nlargest(MOST_ROWS, "flux") if by_flux else table.head(MOST_ROWS)

    def label(self, dim: Hashable, index: int) -> str:
        return pd.Series(self.image[dim][[index]].to_numpy()).astype(str).item()

    def world(self, y: int, x: int, choice: Choice) -> dict[str, float]:
        pixels = {d: np.array([float(at)]) for d, at in (*zip(self.dims, (y, x)), *choice.element)}
        return {k: float(v[0]) for k, v in world_coordinates(self.image, self.dims, pixels).items()}

    def recipe(self, choice: Choice) -> tuple[str, str]:
        """The line of Python, and the command, that give this layer of the whole image."""
        dims = None if tuple(self.dims) == tuple(choose_dims(self.image, None)) else self.dims
        words = self._words + (["--dims", ",".join(map(str, dims))] if dims else [])
        name = "image" if self.planes is None else "planes.wavelet.reconstruct()"
        python, command = recipe(LAYERS[choice.layer], choice, name, dims, words)
        if self.planes is None:
            return python, command
        own = self._own_plane(choice)
        return own[1] if own else python, "# The commands take an image, and not its planes."


def _floats(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, np.result_type(values.dtype, np.float32))
    return np.where(np.isfinite(values), values, np.nan)
