"""A FITS header that follows its image.

The header is kept as text, as it was read. Each axis has a coordinate of the file's own pixel
numbers, marked with its FITS axis, from which the header of any cut can be worked out.

astropy's own slicing cannot flip, takes a step for a binning (half a pixel off), and respells the
cards. So they are renumbered here, and astropy then checks that no pixel has moved.
"""

from __future__ import annotations

import base64
import hashlib
import io
import itertools
import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from xwave import _checks
from xwave._extras import require

if TYPE_CHECKING:
    from astropy.io.fits import Header, ImageHDU
    from astropy.wcs import WCS

HEADER = "fits_header"
TABLES = "fits_wcs_tables"  # the extensions that the WCS refers to: a FITS file, in base64
AXIS = "fits_axis"

_TOLERANCE = 1e-3  # in pixels
_LOOKUP = re.compile(r"(CPDIS|CPERR|D2IMDIS|D2IMERR)\d|(DP|D2IM)\d\..*")
_PLATE = re.compile(  # the solution, and the linear one that it overrules
    r"AMD(RE)?[XY]\d+|PPO\d|CNPIX\d|[XY]PIXELSZ|PLT(RA|DEC)\w+|WCSNAME|L(ON|AT)POLE|"
    r"C(TYPE|UNIT|RPIX|RVAL|DELT|ROTA)[12]|(CD|PC)0*[12]_?0*[12]"
)
_PLACING = re.compile(r"C(TYPE|UNIT|RPIX|RVAL|DELT|ROTA)\d|(CD|PC|PV|AMD[XY]|PPO|CNPIX|[AB]_)\d")
_SIGNED_LONGITUDES = ("HPLN", "HGLN")  # the Sun's, which run from −180° to 180°


class Description(NamedTuple):
    header: Header
    tables: list[ImageHDU]  # the extensions that its WCS refers to


class Cut(NamedTuple):
    """New pixel n, from 0, is the old pixel start + n · step."""

    start: float
    step: float

    def renumbered(self, old: float) -> float:
        """A position as FITS counts them, from 1."""
        return (old - 1 - self.start) / self.step + 1


def pixel_axes(image: xr.DataArray) -> dict[int, Hashable]:
    """The coordinate that each FITS axis, counted from 1, has become."""
    return {int(c.attrs[AXIS]): name for name, c in image.coords.items() if AXIS in c.attrs}


def text_of(image: xr.DataArray) -> str:
    """The header as cards of 80 letters, whether attrs has those, lines, or astropy's Header."""
    header = image.attrs.get(HEADER, "")
    if isinstance(header, bytes):
        header = header.decode("ascii", "replace")
    if isinstance(header, str):
        lines = header.splitlines()
        return "".join(line.ljust(80) for line in lines) if len(lines) > 1 else header
    fits = require("astropy.io.fits", "fits")
    if not isinstance(header, fits.Header | Mapping):
        raise TypeError(f"attrs[{HEADER!r}] must be text or a Header, got {type(header).__name__}")
    return "".join(card.image for card in fits.Header(header).cards)


def identity(image: xr.DataArray) -> str | None:
    """The same for any two headers that place their pixels alike."""
    cards = re.findall(".{80}", text_of(image)) if has_sky(image) else []
    values = sorted(card.partition("/")[0].split() for card in cards if _PLACING.match(card))
    return hashlib.sha1(str(values).encode()).hexdigest() if values else None


def original(image: xr.DataArray) -> Description:
    fits = require("astropy.io.fits", "fits")
    packed = base64.b64decode(image.attrs.get(TABLES, ""))
    tables = [hdu.copy() for hdu in fits.HDUList.fromstring(packed)[1:]] if packed else []
    return Description(fits.Header.fromstring(text_of(image)), tables)


def as_file(tables: Sequence[ImageHDU]) -> bytes:
    """A FITS file of these extensions, after one record for its empty primary HDU."""
    fits, file = require("astropy.io.fits", "fits"), io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(file, output_verify="silentfix+ignore")
    return file.getvalue()


def tables_used(header: Header) -> set[str]:
    """The names of the extensions that hold parts of a header's WCS."""
    names = set()
    for key, value in header.items():
        if re.fullmatch(r"(C[PQ]DIS|D2IMDIS)\d[A-Z]?", key) and str(value).lower() == "lookup":
            names.add("D2IMARR" if key.startswith("D2IM") else "WCSDVARR")
        elif key == "AXISCORR":
            names.add("D2IMARR")
        elif re.fullmatch(r"PS\d+_0[A-Z]?", key):
            names.add(str(value).upper())
    return names


def has_sky(image: xr.DataArray) -> bool:
    return bool(re.search("CTYPE1|AMDX1", text_of(image)))


def _is_placed(header: Header, axis: int) -> bool:
    """Whether the header gives world coordinates along `axis`."""
    plate = axis <= 2 and "AMDX1" in header
    return plate or any(f"{key}{axis}" in header for key in ("CTYPE", "CRVAL", "CDELT"))


def _respell(header: Header) -> None:
    """PC001002 and PC01_02, which wcslib still reads, become PC1_2."""
    for key in list(header):
        if old := re.fullmatch(r"(PC|CD)(?:0(\d\d)0(\d\d)|(\d+)_(\d+))([A-Z]?)", key):
            i, j = (int(n) for n in old.groups()[1:5] if n)
            if (new := f"{old[1]}{i}_{j}{old[6]}") != key:
                value = header.pop(key)
                header[new] = value


def _cut_linear(header: Header, axis: int, cut: Cut) -> None:
    found = (re.fullmatch(r"(?:CTYPE|CRPIX|CRVAL|CDELT)\d+([A-Z]?)", key) for key in header)
    for alt in sorted({match[1] for match in found if match}):
        header[f"CRPIX{axis}{alt}"] = cut.renumbered(header.get(f"CRPIX{axis}{alt}", 0))
        if cut.step == 1:
            continue
        matrix = [key for key in header if re.fullmatch(rf"(CD|PC)\d+_\d+{alt}", key)]
        if any(key.startswith("PC") for key in matrix):
            header.setdefault(f"PC{axis}_{axis}{alt}", 1.0)
        elif not matrix or f"CDELT{axis}{alt}" in header:
            header[f"CDELT{axis}{alt}"] = header.get(f"CDELT{axis}{alt}", 1) * cut.step
        column = [key for key in header if re.fullmatch(rf"(CD|PC)\d+_{axis}{alt}", key)]
        for key in column:
            header[key] *= cut.step
        if matrix and not column:  # wcslib takes an axis that CD leaves out for one of unit steps
            header[f"CD{axis}_{axis}{alt}"] = cut.step
    if f"LTV{axis}" in header or f"LTM{axis}_{axis}" in header:  # IRAF's physical pixels
        header[f"LTV{axis}"] = cut.renumbered(header.get(f"LTV{axis}", 0))
        header[f"LTM{axis}_{axis}"] = header.get(f"LTM{axis}_{axis}", 1) / cut.step


def _cut_plate(header: Header, axis: int, cut: Cut) -> None:
    """A DSS plate solution, in which pixel p lies at (CNPIX + p − ½) · PIXELSZ − PPO microns."""
    corner, size, centre = f"CNPIX{axis}", f"{'XY'[axis - 1]}PIXELSZ", f"PPO{3 * axis}"
    if size not in header or "AMDX1" not in header:
        return
    first = header.get(corner, 0) + cut.start + 0.5
    header[corner] = round(first / cut.step - 0.5)
    if rest := (header[corner] + 0.5) * cut.step - first:
        header[centre] = header.get(centre, 0) + rest * header[size]
    header[size] *= cut.step


def _cut_distortions(described: Description, axis: int, cut: Cut) -> None:
    """SIP polynomials and lookup tables, which give shifts in pixels."""
    header = described.header
    for key in header:
        if sip := re.fullmatch(r"([AB])P?_(\d+)_(\d+)", key):
            header[key] *= cut.step ** (int(sip[1 + axis]) - (sip[1] == "AB"[axis - 1]))
    for table in described.tables:
        if record := {"WCSDVARR": "DP", "D2IMARR": "D2IM"}.get(table.name):
            own = table.header
            own[f"CRVAL{axis}"] = cut.renumbered(own.get(f"CRVAL{axis}", 0))
            own[f"CDELT{axis}"] = own.get(f"CDELT{axis}", 1) / cut.step
            if table.ver == header.get(f"{record}{axis}.EXTVER"):
                table.data = table.data / np.float32(cut.step)


def _cut_of(image: xr.DataArray, name: Hashable | None) -> Cut | None:
    if name is None or image[name].ndim > 1 or image[name].dtype.kind not in "iuf":
        return None
    pixels = np.atleast_1d(image[name].to_numpy()).astype(float)
    step = (pixels[-1] - pixels[0]) / (pixels.size - 1) if pixels.size > 1 else 1.0
    even = np.allclose(pixels, pixels[0] + step * np.arange(pixels.size), rtol=0, atol=1e-6)
    return Cut(float(pixels[0]), float(step)) if step and even else None


def _is_essential(header: Header, axis: int) -> bool:
    """Whether an axis is one of those that place the image, as opposed to its planes."""
    kind = str(header.get(f"CTYPE{axis}", ""))
    celestial = re.match(r"RA--|DEC-|.(LON|LAT)|..(LN|LT)-", kind)
    return bool(celestial) or (axis <= 2 and (bool(kind) or "AMDX1" in header))


def _forget_axis(header: Header, axis: int, lost: bool) -> None:
    if _is_essential(header, axis):
        raise ValueError(
            f"the WCS cannot follow FITS axis {axis}: its pixel coordinate is gone or uneven. "
            f"Cut with slices, or drop the WCS with del da.attrs[{HEADER!r}]."
        )
    if not lost and _is_placed(header, axis):
        _checks.warn(f"FITS axis {axis} was cut unevenly, so it loses its world coordinates")
    for key in [k for k in header if re.fullmatch(rf"C(TYPE|RPIX|RVAL|DELT|UNIT){axis}[A-Z]?", k)]:
        del header[key]


def current(image: xr.DataArray) -> Description:
    """`original`, true to the pixels that `image` has now."""
    described, axes, cuts = original(image), pixel_axes(image), {}
    header = described.header
    for axis in range(1, header.get("NAXIS", 0) + 1):
        if cut := _cut_of(image, axes.get(axis)):
            cuts[axis] = cut
        elif axis in axes or header.get(f"NAXIS{axis}") != 1 or _is_essential(header, axis):
            _forget_axis(header, axis, lost=axis not in axes)
    if not (moved := {axis: cut for axis, cut in cuts.items() if cut != (0, 1)}):
        return described
    _respell(header)
    for axis, cut in moved.items():
        _cut_linear(header, axis, cut)
        if axis <= 2:
            _cut_plate(header, axis, cut)
            _cut_distortions(described, axis, cut)
    _verify(original(image), described, cuts, {axis: image[axes[axis]].size for axis in cuts})
    return described


def _verify(
    old: Description, new: Description, cuts: Mapping[int, Cut], sizes: Mapping[int, int]
) -> None:
    """Refuse unless astropy puts a spread of pixels where it put them before."""
    alts = {m[1] for key in old.header if (m := re.fullmatch(r"CTYPE\d+([A-Z])", key))}
    for alt in (" ", *sorted(alts)) if any(_is_placed(old.header, a) for a in cuts) else ():
        try:
            before = parse(old, alt)
        except Exception as error:
            _checks.warn(f"astropy cannot read the WCS, so its cut is not checked: {error}")
            continue
        axes = range(1, before.naxis + 1)
        spread = np.random.default_rng(0).random((64, before.naxis))
        pixels = spread * [sizes.get(axis, 1) - 1 for axis in axes]
        start, step = np.transpose([cuts.get(axis, (0, 1)) for axis in axes])
        want = before.all_pix2world(start + pixels * step, 0)
        nudged = (start + pixels * step + nudge for nudge in _TOLERANCE * np.eye(before.naxis))
        allowed = sum(abs(before.all_pix2world(each, 0) - want) for each in nudged)
        miss = abs(parse(new, alt).all_pix2world(pixels, 0) - want)
        if before.wcs.lng >= 0:
            miss[:, before.wcs.lng] = abs((miss[:, before.wcs.lng] + 180) % 360 - 180)
        kept = [axis in cuts for axis in axes]
        wrong = ~(miss <= allowed + 1e-13 * abs(want)) & np.isfinite(want + allowed)
        if wrong[:, kept].any():
            raise ValueError(
                "this kind of WCS cannot follow the cut, step or flip: pixels would move on the "
                f"sky. Save to zarr, which keeps it; or drop it with del da.attrs[{HEADER!r}]."
            )


def on_axes(described: Description, count: int) -> Description:
    """For a file of `count` axes: wcslib reads a plate solution, or its like, only on all of them.

    So astropy rewrites it as the polynomial that it is, and the other axes get one of zero.
    """
    header = described.header.copy()
    if count > 2 and "AMDX1" in header:
        plate = parse(described)
        plate.wcs.name = "DSS"  # wcslib leaves garbage there if the header has no PLATEID
        polynomial = plate.to_header(relax=True)
        for key in {key for key in header if _PLATE.fullmatch(key)}:
            header.remove(key, remove_all=True)
        header.extend(card for card in polynomial.cards if card.keyword not in header)
    for kind, axis in itertools.product("PQ", range(3, count + 1)):
        if f"C{kind}DIS1" in header and f"C{kind}DIS{axis}" not in header:
            header[f"C{kind}DIS{axis}"] = "TPD"
            header.setdefault(f"CTYPE{axis}", "")
            fields = ("NAXES: 1", f"AXIS.1: {axis}", "TPD.FWD.0: 0")
            header.extend((f"D{kind}{axis}", field) for field in fields)
    return described._replace(header=header)


def parse(described: Description, alt: str = " ") -> WCS:
    module, header = require("astropy.wcs", "fits"), described.header.copy()
    if (tables_used(header) & {"WCSDVARR", "D2IMARR"}) - {hdu.name for hdu in described.tables}:
        _checks.warn("the WCS's distortion tables are missing, so positions are without them")
        for key in {key for key in header if _LOOKUP.fullmatch(key)}:
            del header[key]
    # astropy takes distortions only on two axes.
    flat = any(key in header for key in ("A_ORDER", "CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2"))
    flat = flat or str(header.get("CTYPE1")).endswith("TPV")
    fits = require("astropy.io.fits", "fits")
    tables = fits.HDUList([fits.PrimaryHDU(), *described.tables])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", module.FITSFixedWarning)
        return module.WCS(header, tables, key=alt, naxis=2 if flat else None)


def wcs(image: xr.DataArray) -> WCS:
    if HEADER not in image.attrs:
        raise ValueError(f"this array has no WCS: its attrs have no {HEADER!r}")
    described = current(image)
    for axis, name in pixel_axes(image).items():
        described.header[f"NAXIS{axis}"] = image[name].size
    return parse(described)


def world(image: xr.DataArray, pixels: Mapping[Hashable, np.ndarray]) -> dict[str, np.ndarray]:
    """World coordinates by name, of points whose pixel coordinates have the values `pixels`."""
    if not has_sky(image):
        return {}
    described, axes = original(image), pixel_axes(image)
    header = described.header
    for axis in range(1, header.get("NAXIS", 0) + 1):
        if axes.get(axis) not in pixels and _is_essential(header, axis):
            raise ValueError(f"the pixel coordinate of FITS axis {axis} is gone")
    found, zeros = parse(described), np.zeros_like(next(iter(pixels.values()), np.empty(0)))
    at = [pixels.get(axes.get(axis + 1), zeros) for axis in range(found.naxis)]
    values = found.all_pix2world(*at, 0) if zeros.size else at
    columns = {}
    for axis, (kind, along) in enumerate(zip(found.wcs.ctype, values), 1):
        if kind and axis in axes and image[axes[axis]].ndim:
            signed = kind.startswith(_SIGNED_LONGITUDES) and found.wcs.cunit[axis - 1] == "deg"
            name = kind[:4].rstrip("-") if kind[4:5] == "-" else kind.replace("-", "_")
            columns[name.lower()] = (along + 180) % 360 - 180 if signed else along
    return columns
