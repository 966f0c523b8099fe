"""`xwave info`: what a file holds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from xwave.chunked.batches import watching
from xwave.chunked.computing import statistics
from xwave.chunked.graph import block_shape
from xwave.cli.source import Source
from xwave.io.arrays import SeveralImages
from xwave.noise.report import Report
from xwave.positions import geo, wcs
from xwave.transforms import axes


def _pixel_size(image: xr.DataArray) -> Iterator[str]:
    for dim, step in axes.steps(image.coords, image.dims).items():
        if {wcs.AXIS, geo.AXIS} & {*image[dim].attrs} or axes.role(image, dim) == "C":
            continue  # pixel numbers
        if isinstance(step, np.timedelta64):
            yield f"{dim}: {step / np.timedelta64(1, 'D'):.6g} days"
        else:
            size = "uneven" if step is None else f"{step:.6g} {image[dim].attrs.get('units', '')}"
            yield f"{dim}: {size.strip()}"


def _place(image: xr.DataArray) -> dict[str, str]:
    if wcs.has_sky(image):
        try:
            sky = image.wavelet.wcs().celestial
            scales = [each.to_value("arcsec") for each in sky.proj_plane_pixel_scales()]
        except (ValueError, TypeError) as error:
            return {"WCS": f"unreadable: {error}"}
        at = ", ".join(f"{value:.6g}" for value in sky.wcs.crval)
        size = " × ".join(f"{each:.4g}" for each in scales)
        return {"pixel size": f"{size} arcsec", "WCS": f"{', '.join(sky.wcs.ctype)}, at {at}"}
    if name := geo.grid_mapping(image.coords):
        wkt = str(image[name].attrs.get("crs_wkt", ""))
        code = "".join(f" ({':'.join(each)})" for each in geo.authorities(wkt)[-1:])
        return {"CRS": wkt.split('"')[1] + code if '"' in wkt else "none"}
    return {}


def _noise(image: xr.DataArray, dims: list[str] | None) -> str:
    report = Report()
    with watching(report.add):
        sigma = statistics(image.wavelet.estimate_noise(dims=dims).expand_dims("any").data)
    report.warn(for_command=True)
    return report.in_words() if not report.is_empty else f"σ = {np.median(sigma):.3g}"


def _lines(image: xr.DataArray, noise: bool, dims: list[str] | None) -> Iterator[str]:
    facts = {
        "dimensions": ", ".join(f"{dim}: {n}" for dim, n in image.sizes.items()),
        "type": f"{image.dtype}, {image.nbytes / 1e6:.4g} MB",
        "units": image.attrs.get("units"),
        "chunks": " × ".join(map(str, block_shape(image.data))),
        "transformed": ", ".join(map(str, axes.choose_dims(image, dims))),
        "pixel size": ", ".join(_pixel_size(image)),
    } | _place(image)
    if noise:
        facts["noise"] = _noise(image, dims) if image.dtype.kind != "c" else None
    for name, fact in facts.items():
        if fact:
            yield f"  {name + ':':13}{_printable(fact)}"


def _printable(text: object) -> str:
    """A file's own words are not to steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def describe(source: Source, noise: bool) -> Iterator[str]:
    try:
        images = {source.variable: source.image()}
    except SeveralImages as several:
        images = {n: replace(source, variable=n, dims=None).image() for n in several.names}
    for name, image in images.items():
        yield _printable(name or image.name or "image")
        suits = len(images) == 1 or {*(source.dims or ())} <= {*image.dims}
        yield from _lines(source.weighted(image), noise, source.dims if suits else None)
