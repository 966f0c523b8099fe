"""Catalogues as CSV, ECSV, FITS tables and DS9 regions."""

import os
from collections.abc import Callable
from typing import Any

import pandas as pd

from xwave._extras import require
from xwave.io.fits import printable

Writer = Callable[[pd.DataFrame, str], None]


def _with_text(table: pd.DataFrame, convert: Callable[[str], str]) -> pd.DataFrame:
    """Column names, and all that is not a number, as text that has been through `convert`."""
    table = table.copy()
    for name in table.columns:
        if table[name].dtype.kind not in "biuf":
            table[name] = pd.Series(
                [convert(str(value)) for value in table[name]], table.index, object
            )
    return table.rename(columns=lambda name: convert(str(name)))


def _csv(table: pd.DataFrame, path: str) -> None:
    # A spreadsheet would run a label that starts like a formula.
    safe = _with_text(
        table, lambda text: f"'{text}" if text.lstrip(" ").startswith(tuple("=+-@\t\r")) else text
    )
    safe.to_csv(path, index=False, encoding="utf-8")


def _astropy_table(table: pd.DataFrame, convert: Callable[[str], str]) -> Any:
    plain = _with_text(table, convert)
    columns = {name: c.to_numpy(str if c.dtype == object else None) for name, c in plain.items()}
    out = require("astropy.table", "fits").Table(columns)
    units = dict.fromkeys(("x", "y", "a", "b"), "pix") | dict.fromkeys(
        ("theta", "ra", "dec", "glon", "glat"), "deg"
    )
    for name in set(units) & set(columns):
        out[name].unit = units[name]
    if "units" in table.attrs:
        out.meta["BUNIT"] = convert(table.attrs["units"])
    return out


def _ecsv(table: pd.DataFrame, path: str) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        _astropy_table(table, str).write(file, format="ascii.ecsv")


def _fits(table: pd.DataFrame, path: str) -> None:
    _astropy_table(table, printable).write(path, format="fits")


def _regions(table: pd.DataFrame, path: str) -> None:
    """Ellipses at 2σ, in DS9's image coordinates, which count from 1."""
    if missing := [name for name in ("x", "y", "a", "b", "theta") if name not in table]:
        raise ValueError(f"regions need the columns {missing}")
    with open(path, "w", encoding="ascii") as file:
        file.write("# Region file format: DS9 version 4.1\nimage\n")
        for x, y, a, b, theta in table[["x", "y", "a", "b", "theta"]].to_numpy():
            file.write(f"ellipse({x + 1:.3f},{y + 1:.3f},{2 * a:.3f},{2 * b:.3f},{theta:.2f})\n")


_WRITERS = {".csv": _csv, ".ecsv": _ecsv, ".reg": _regions} | dict.fromkeys(
    (".fits", ".fit", ".fts"), _fits
)


def writer_for(path: str) -> Writer:
    if (suffix := os.path.splitext(path)[1].lower()) not in _WRITERS:
        raise ValueError(
            f"cannot write {path}: a catalogue is .csv, .ecsv, .fits or .reg (DS9 regions)"
        )
    if _WRITERS[suffix] in (_ecsv, _fits):
        require("astropy.table", "fits")
    return _WRITERS[suffix]
