"""Tables as people save them: FITS, ECSV, or text with any usual separator."""

import codecs
import csv
import io
import os
import re
from typing import Any

import numpy as np
import pandas as pd

from xwave._extras import require
from xwave.io.location import Location, Options

_SEPARATORS = (",", ";", "\t", "|", " ")
_LINES = 200  # among which the names of the columns are sought
_NUMBER = re.compile(r"[-+−]?[.,]?\d")


def _as_text(cell: object) -> object:
    return cell.decode("latin-1") if isinstance(cell, bytes) else cell


def _from_astropy(table: Any) -> pd.DataFrame:
    """With its angles in degrees."""
    table = table[[n for n in table.colnames if len(table[n].shape) == 1]].copy()
    for name in table.colnames:
        unit = getattr(table[name], "unit", None)
        if (
            unit is not None
            and unit.is_equivalent("deg")
            and np.asarray(table[name]).dtype.kind in "iuf"
        ):
            table[name] = getattr(table[name], "value", table[name]) * unit.to("deg")
    frame = table.to_pandas(index=False)
    return (
        frame.apply(lambda c: c.map(_as_text) if c.dtype == object else c) if len(frame) else frame
    )


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _names_in(line: str, separator: str) -> list[str]:
    """The cells of a line that has words and no numbers; else none."""
    cells = next(csv.reader([line.lstrip("# ")], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip() for cell in cells]
    return [] if any(map(_NUMBER.match, cells)) else cells


def _header(lines: list[str]) -> tuple[int, str]:
    """Its line and separator: the most names that the next row has as many cells as."""
    best, found = 1, None
    for separator in _SEPARATORS:
        for number, line in enumerate(lines[:_LINES]):
            names = _names_in(line, separator)
            below = (row.strip(" ") for row in lines[number + 1 : number + _LINES])
            rows = csv.reader(below, delimiter=separator, skipinitialspace=True)
            cells = next(filter(any, rows), names)
            if (count := len([*filter(None, names)])) > best and len(cells) >= count:
                best, found = count, (number, separator)
        if found and separator == _SEPARATORS[-2]:  # names may well have spaces in them
            break
    if not found:
        raise ValueError("no line of it names its columns; add one, such as x,y or ra,dec")
    return found


def _from_text(text: str) -> pd.DataFrame:
    lines = re.split(r"\r\n|\r|\n", text)
    number, separator = _header(lines)
    rows = [lines[number].lstrip("# "), *lines[number + 1 :]]
    rows = [row.strip(" ") for row in rows if not row.startswith(("#", "```"))]
    options: dict[str, Any] = {"sep": separator, "skipinitialspace": True, "index_col": False}
    table = pd.read_csv(io.StringIO("\n".join(rows)), dtype=str, **options)
    table = table.replace(r"^[-\s]*$", None, regex=True).dropna(how="all").reset_index(drop=True)
    if separator == ",":  # a comma in a cell may then be either kind of mark
        return table
    return table.replace(r"^(\s*[-+−]?[\d: ]*\d),(\d+(?:[eE][-+]?\d+)?\s*)$", r"\1.\2", regex=True)


def _read(data: bytes) -> pd.DataFrame:
    if data.startswith(b"SIMPLE  ="):
        return _from_astropy(
            require("astropy.table", "fits").Table.read(io.BytesIO(data), format="fits")
        )
    if (text := _decoded(data)).startswith("# %ECSV"):
        table = require("astropy.table", "fits").Table.read(text.splitlines(), format="ascii.ecsv")
        return _from_astropy(table)
    if "\0" in text:
        raise ValueError("it is no CSV, ECSV or FITS table; save it as one of those")
    return _from_text(text)


def as_frame(catalogue: object, options: Options | None = None) -> pd.DataFrame:
    """A DataFrame, an astropy Table, a mapping of columns, or the path of a file."""
    if isinstance(catalogue, str | os.PathLike):
        location = Location.of(catalogue, options)
        try:
            return _read(location.read())
        except FileNotFoundError:
            raise FileNotFoundError(f"cannot read {location}: no such file") from None
        except (ValueError, csv.Error) as error:
            raise ValueError(f"cannot read the catalogue {location}: {error}") from error
    if hasattr(catalogue, "colnames"):
        return _from_astropy(catalogue)
    if isinstance(catalogue, pd.DataFrame | dict):
        return pd.DataFrame(catalogue)
    raise TypeError(
        f"catalogue must be a DataFrame, an astropy Table or a path, got {type(catalogue).__name__}"
    )
