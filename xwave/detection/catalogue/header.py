"""What a FITS header says that bears on photometry."""

import math
import re
from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.positions import wcs

SATURATION = "saturation"  # in attrs; it overrules the header
_OVERSHOOT = 2  # of a stated saturation: flat-fielding raises no sample further
_ZERO_POINTS = ("MAGZERO", "MAGZP", "PHOTZP", "MAGZPT", "ZEROPT", "ZPT", "ZP")
_NANOMAGGY, _OF_NANOMAGGY = "nanomagg(y|ies)|nmgy", 22.5
_NUMBER = r"\s*=\s*([-+]?[\d.]+(?:[EeDd][-+]?\d+)?)"


def _numbers(image: xr.DataArray, pattern: str) -> list[float]:
    """From the last card that matches."""
    text = wcs.text_of(image)
    found = (re.match(pattern, text[i : i + 80]) for i in reversed(range(0, len(text), 80)))
    match = next(filter(None, found), None)
    return [float(each.upper().replace("D", "E")) for each in match.groups()] if match else []


def saturation(image: xr.DataArray) -> float:
    """The value from which samples are saturated; inf if none is stated."""
    if isinstance(own := image.attrs.get(SATURATION), Real):
        return float(own)
    return next((v for v in _numbers(image, f"SATURATE{_NUMBER}") if v > 0), math.inf)


def check_saturation(image: xr.DataArray, peaks: np.ndarray) -> None:
    """The header outlives arithmetic on the image, which its SATURATE does not."""
    level, top = saturation(image), np.fmax.reduce(peaks, initial=-math.inf)
    as_opened = "source" in image.encoding  # arithmetic drops the encoding
    if SATURATION not in image.attrs and top >= level * (_OVERSHOOT if as_opened else 1):
        _checks.warn(
            f"sources are flagged by the header's SATURATE of {level:g}, and reach {top:.3g}. If "
            f"the image has been rescaled, give the true level, or inf, as attrs[{SATURATION!r}]."
        )


def zero_point(image: xr.DataArray, given: float | None) -> float | None:
    """The magnitude of a flux of 1: as `given`, or as the header or the unit has it."""
    if given is not None:
        return _checks.number("zero_point", given, signed=True)
    for card in _ZERO_POINTS:
        if (found := _numbers(image, f"{card}{_NUMBER}")) and found[0]:
            return found[0]
    return _OF_NANOMAGGY if re.fullmatch(_NANOMAGGY, str(image.attrs.get("units")), re.I) else None


def beam_area(image: xr.DataArray, dims: Sequence[Hashable]) -> float | None:
    """In pixels, if the image is in Jy/beam and states its beam, in cards or as AIPS does."""
    units = re.sub(r"[\s.*^()]", "", str(image.attrs.get("units", ""))).lower()
    beam = [*_numbers(image, f"BMAJ{_NUMBER}"), *_numbers(image, f"BMIN{_NUMBER}")]
    beam = beam or _numbers(image, rf"HISTORY.*BMAJ{_NUMBER}\s*BMIN{_NUMBER}")
    if units not in ("jy/beam", "jybeam-1", "beam-1jy") or not beam or min(beam) <= 0:
        return None
    try:
        found, axes = wcs.wcs(image), wcs.pixel_axes(image)
        sky = [axes.get(axis + 1) for axis in (found.wcs.lng, found.wcs.lat)]
        if not all(name is not None and {*image[name].dims} & {*dims} for name in sky):
            return None
        pixel = found.proj_plane_pixel_area().to_value("deg2")
    except ValueError as error:
        _checks.warn(f"the catalogue has no flux in Jy: {error}")
        return None
    return math.pi / (4 * math.log(2)) * beam[0] * beam[-1] / pixel
