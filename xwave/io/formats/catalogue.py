"""Catalogues as CSV, ECSV, FITS tables and DS9 regions."""

import csv
import io
import itertools
import os
import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from xwave._extras import require
from xwave._version import __version__
from xwave.io.formats.fits.writer import printable, unit_for_fits

Writer = Callable[[pd.DataFrame], bytes]

_UNITS = {
    "pix": "[abxy]|half_light_radius|[xyz]_(error|width)",
    "deg": "theta|ra|dec|[ge]lon|[ge]lat|hpln|hplt",
    "mag": "mag(_aperture(_[\\d.]+)?)?(_error)?",
    "Jy": "flux_jy(_error)?",
}


def _with_text(table: pd.DataFrame, convert: Callable[[str], str]) -> pd.DataFrame:
    """Column names, and all that is not a number, as text that has been through `convert`."""
    table = table.copy()
    for name in table.columns:
        if table[name].dtype.kind not in "biuf":
            table[name] = pd.Series(
                [convert(str(value)) for value in table[name]], table.index, object
            )
    return table.rename(columns=lambda name: convert(str(name)))


def _as_text(cell: str) -> str:
    """A spreadsheet would run a label that starts like a formula."""
    return f"'{cell}" if re.match(r" *[\t\r]|\s*[-=+@－＝＋＠]", cell) else cell


def _csv(table: pd.DataFrame) -> bytes:
    safe = _with_text(table, _as_text)
    text = safe.to_csv(index=False, lineterminator="\n")
    # Spreadsheets also end a cell at these, which Python's csv sees no need to quote.
    if re.search(r"[\r;\t]", text):
        text = safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    return text.encode()


def _astropy_table(table: pd.DataFrame, convert: Callable[[str], str]) -> Any:
    plain = _with_text(table, convert)
    columns = {name: c.to_numpy(str if c.dtype == object else None) for name, c in plain.items()}
    out = require("astropy.table", "fits").Table(columns)
    for name, (unit, pattern) in itertools.product(columns, _UNITS.items()):
        if re.fullmatch(pattern, name):
            out[name].unit = unit
    out.meta["CREATOR"] = f"xwave {__version__}"
    if "units" in table.attrs:
        out.meta["BUNIT"] = convert(unit_for_fits(table.attrs["units"]))
    return out


def _ecsv(table: pd.DataFrame) -> bytes:
    described, file = _astropy_table(table, str), io.StringIO(newline="")
    texts = [
        *described.colnames,
        *(c for own in described.itercols() if own.dtype.kind == "U" for c in own),
    ]
    if any(re.search(r"[\n\r]\s*#", text) for text in texts):
        raise ValueError(
            "ECSV cannot hold text with a line that starts with #; save to .csv or .fits"
        )
    described.write(file, format="ascii.ecsv")
    # A reader takes a line that starts with # for a comment, and astropy does not quote it.
    header = io.StringIO(newline="")
    described[:0].write(header, format="ascii.ecsv")
    start = header.getvalue().rstrip().rfind("\n") + 1
    text = file.getvalue()
    return (text[:start] + re.sub(r"^#\S*", r'"\g<0>"', text[start:], flags=re.M)).encode()


def _fits(table: pd.DataFrame) -> bytes:
    file = io.BytesIO()
    _astropy_table(table, printable).write(file, format="fits")
    return file.getvalue()


def _regions(table: pd.DataFrame) -> bytes:
    """Ellipses at 2σ, in DS9's image coordinates, which count from 1."""
    if missing := [name for name in ("x", "y", "a", "b", "theta") if name not in table]:
        raise ValueError(f"regions need the columns {missing}")
    lines = [
        f"ellipse({x + 1:.3f},{y + 1:.3f},{2 * a:.3f},{2 * b:.3f},{theta:.2f})"
        for x, y, a, b, theta in table[["x", "y", "a", "b", "theta"]].to_numpy()
    ]
    return "\n".join(["# Region file format: DS9 version 4.1", "image", *lines, ""]).encode()


_WRITERS = {".csv": _csv, ".ecsv": _ecsv, ".reg": _regions} | dict.fromkeys(
    (".fits", ".fit", ".fts"), _fits
)


def _with_index(table: pd.DataFrame) -> pd.DataFrame:
    """An index that has a name, or is no row numbers, becomes columns."""
    index = table.index
    named = [name for name in index.names if name is not None and name not in table.columns]
    if index.names == [None] and index.dtype.kind not in "iu" and len(index):
        return table.reset_index()
    return table.reset_index(named) if named else table


def writer_for(path: str) -> Writer:
    if (suffix := os.path.splitext(path)[1].lower()) not in _WRITERS:
        raise ValueError(
            f"cannot write {path}: a catalogue is .csv, .ecsv, .fits or .reg (DS9 regions)"
        )
    if _WRITERS[suffix] in (_ecsv, _fits):
        require("astropy.table", "fits")
    return lambda table: _WRITERS[suffix](_with_index(table))
