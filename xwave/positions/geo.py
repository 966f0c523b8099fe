"""A raster's place on the ground, as rioxarray records it, followed through any cut.

The grid mapping's own GeoTransform goes stale when an array is sliced, so coordinates come first:
x and y for a north-up raster, xc and yc for a rotated one. A raster placed by control points or by
rational polynomials has the file's own pixel numbers instead.
"""

import json
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xwave import _checks
from xwave._extras import require

TRANSFORM = "GeoTransform"
IMAGE_TRANSFORM = "image_GeoTransform"  # on a decimated plane: that of the image
PIXELS = ("pixel_x", "pixel_y")
POSITIONS = ("xc", "yc")
AXIS = "raster_axis"  # marks `PIXELS`

_DRIFT = 0.1  # in pixels: how far coordinates may stray from the straight line that is saved

Coords = Mapping[Any, xr.DataArray]
Matrix = np.ndarray  # 3×3: from (column, row, 1), at a pixel's corner, to (x, y, 1)


def grid_mapping(coords: Coords) -> Hashable | None:
    marks = {TRANSFORM, "gcps", "rpcs", "crs_wkt"}
    return next((name for name, c in coords.items() if not c.ndim and marks & {*c.attrs}), None)


def authorities(wkt: str) -> list[tuple[str, str]]:
    """Such as EPSG and 4326. The last is the whole CRS's."""
    return re.findall(r'(?:AUTHORITY|ID)\["(\w+)","?(\w+)"?\]\]$', wkt)


def _recorded(coords: Coords) -> Matrix | None:
    name = grid_mapping(coords)
    if name is None or TRANSFORM not in coords[name].attrs:
        return None
    c, a, b, f, d, e = map(float, str(coords[name].attrs[TRANSFORM]).split())
    return np.array([[a, b, c], [d, e, f], [0, 0, 1]])


def _line(values: np.ndarray, name: Hashable, lone: float = 1.0) -> tuple[float, float]:
    """The first value and the step, which for a single value is `lone`."""
    if values.dtype.kind in "iuf":
        rounding = 2 * np.spacing(abs(values).max()) if values.dtype.kind == "f" else 0
        values = values.astype(float)
        step = (values[-1] - values[0]) / (values.size - 1) if values.size > 1 else lone
        strays = abs(values - values[0] - step * np.arange(values.size)).max()
        if step and strays <= max(_DRIFT * abs(step), rounding):
            return float(values[0]), float(step)
    raise ValueError(f"a GeoTIFF needs evenly spaced numbers along {name!r}; save to zarr instead")


def _by_centres(x: tuple[float, float], y: tuple[float, float]) -> Matrix:
    """From the first centre and the step along each axis."""
    return np.array([[x[1], 0, x[0] - x[1] / 2], [0, y[1], y[0] - y[1] / 2], [0, 0, 1]])


def _from_positions(coords: Coords, y: Hashable, x: Hashable, recorded: Matrix) -> Matrix:
    """The cut that was made is found by taking one row and one column back to the old pixels."""
    lines = []
    for along, across in ((x, y), (y, x)):
        xs, ys = (coords[name].isel({across: 0}).to_numpy() for name in POSITIONS)
        old = np.linalg.solve(recorded, [xs, ys, np.ones_like(xs)])[:2]
        steps = (
            (old[:, -1] - old[:, 0]) / (xs.size - 1) if xs.size > 1 else [along == x, along == y]
        )
        moving = int(np.argmax(np.abs(steps)))
        _line(old[moving], along)
        lines.append((old[:, 0], np.asarray(steps, float)))
    (first, by_column), (_, by_row) = lines
    cut = np.column_stack([by_column, by_row, first - (by_column + by_row) / 2])
    return recorded @ np.vstack([cut, [0, 0, 1]])


def _is_rotated(recorded: Matrix | None) -> bool:
    return recorded is not None and bool(recorded[0, 1] or recorded[1, 0])


def _from_coords(coords: Coords, y: Hashable, x: Hashable) -> Matrix | None:
    recorded = _recorded(coords)
    if recorded is not None and _is_rotated(recorded):
        known = all(name in coords and {*coords[name].dims} == {y, x} for name in POSITIONS)
        return _from_positions(coords, y, x, recorded) if known else None
    if y not in {*coords} or x not in {*coords}:
        return None
    if recorded is not None and coords[x].attrs.get("units") == "pixel":
        return None
    lone = (1, 1) if recorded is None else recorded.diagonal()
    return _by_centres(*(_line(coords[d].to_numpy(), d, step) for d, step in zip((x, y), lone)))


def _pixel_cuts(coords: Coords, y: Hashable, x: Hashable) -> list[tuple[float, float]]:
    if not all(name in coords and coords[name].dims == (d,) for name, d in zip(PIXELS, (x, y))):
        raise ValueError(
            "this raster is placed by control points, which cannot follow it without the "
            f"coordinates {PIXELS}. Open it with xwave.open_dataarray and keep them, or drop the "
            f"coordinate {grid_mapping(coords)!r}."
        )
    return [_line(coords[name].to_numpy(), name) for name in PIXELS]


def _control_points(attrs: Mapping[Hashable, Any]) -> list[Any]:
    point = require("rasterio.control", "tiff").GroundControlPoint
    return [
        point(p["properties"]["row"], p["properties"]["col"], *p["geometry"]["coordinates"])
        for p in json.loads(attrs["gcps"])["features"]
    ]


def placement(image: xr.DataArray, y: Hashable, x: Hashable) -> dict[str, object]:
    """rasterio's arguments for a file whose pixels lie where those of `image` do."""
    rasterio, coords = require("rasterio", "tiff"), image.coords
    require("rioxarray", "tiff")
    attrs = coords[name].attrs if (name := grid_mapping(coords)) else {}
    found: dict[str, object] = {"crs": image.copy(deep=False).rio.set_spatial_dims(x, y).rio.crs}
    if "rpcs" in attrs:
        rpc = json.loads(attrs["rpcs"])
        for axis, (first, step) in zip(("samp", "line"), _pixel_cuts(coords, y, x)):
            rpc[f"{axis}_off"] = (rpc[f"{axis}_off"] - first) / step
            rpc[f"{axis}_scale"] /= step
        found["rpcs"] = require("rasterio.rpc", "tiff").RPC(**rpc)
    if "gcps" in attrs:
        (left, dx), (top, dy) = _pixel_cuts(coords, y, x)
        found["gcps"] = points = _control_points(attrs)
        for p in points:
            p.col, p.row = (p.col - 0.5 - left) / dx + 0.5, (p.row - 0.5 - top) / dy + 0.5
        return found | {"crs": found["crs"] or rasterio.CRS()}
    matrix = _from_coords(coords, y, x)
    if matrix is None and (matrix := _recorded(coords)) is not None:
        if (matrix == np.eye(3)).all():
            return found
        _checks.warn(
            "this raster has a GeoTransform but no coordinates, so it is saved where it first lay: "
            "wrongly, if it has been cut or flipped since"
        )
    return found if matrix is None else found | {"transform": rasterio.Affine(*matrix[:2].ravel())}


def world(coords: Coords, pixels: Mapping[Hashable, np.ndarray]) -> dict[str, np.ndarray]:
    """Where control points put the points whose `PIXELS` coordinates have the values `pixels`."""
    name = grid_mapping(coords)
    if name is None or "gcps" not in coords[name].attrs or not {*PIXELS} <= {*pixels}:
        return {}
    columns, rows = (pixels[name] + 0.5 for name in PIXELS)
    if not rows.size:
        return dict.fromkeys(POSITIONS, rows)
    transformer = require("rasterio.transform", "tiff").GCPTransformer
    with transformer(_control_points(coords[name].attrs)) as ground:
        return dict(zip(POSITIONS, map(np.asarray, ground.xy(rows, columns, offset="ul"))))


def _with_attrs(coordinate: xr.DataArray, attrs: Mapping[Hashable, object]) -> xr.Variable:
    return xr.Variable((), coordinate.data, attrs)


def on_level(
    coords: Coords, positions: Mapping[Hashable, np.ndarray], plane: Sequence[Hashable]
) -> dict[Hashable, xr.Variable]:
    """The grid mapping of a plane whose samples lie at `positions` in the image's pixels."""
    name, matrix = grid_mapping(coords), _recorded(coords)
    if name is None or matrix is None:
        return {}
    y, x = plane
    if not _is_rotated(matrix):  # xc and yc may be lazy
        try:
            matrix = fresh if (fresh := _from_coords(coords, y, x)) is not None else matrix
        except ValueError:
            return {}
    lines = [_line(positions[d] + 0.5, d) if d in positions else (0.5, 1) for d in (x, y)]
    (a, b, c), (d, e, f), _ = (matrix @ _by_centres(*lines)).tolist()
    if not all(map(math.isfinite, (a, b, c, d, e, f))):
        return {}
    own = {TRANSFORM: f"{c} {a} {b} {f} {d} {e}", IMAGE_TRANSFORM: coords[name].attrs[TRANSFORM]}
    return {name: _with_attrs(coords[name], coords[name].attrs | own)}


def off_level(coords: Coords) -> dict[Hashable, xr.Variable]:
    """The image's grid mapping again, from that of a plane."""
    name = grid_mapping(coords)
    if name is None or IMAGE_TRANSFORM not in (attrs := dict(coords[name].attrs)):
        return {}
    attrs[TRANSFORM] = attrs.pop(IMAGE_TRANSFORM)
    return {name: _with_attrs(coords[name], attrs)}
