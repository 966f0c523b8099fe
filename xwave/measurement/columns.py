"""A catalogue's columns, under any of their usual names, as numbers."""

import re

import numpy as np
import pandas as pd

from xwave._extras import require

# Names are compared in lower case, without marks or a unit in brackets.
_ALIASES = {
    "ra": "ra(j?2000|icrs|deg|degrees)?|alpha(j2000|sky)?|rightascension|\\w*coord\\w*ra",
    "dec": "dec?(j?2000|icrs|deg|degrees)?|delta(j2000|sky)?|declination|\\w*coord\\w*dec",
    **{axis: f"{axis}(centroid|center|centre|pix|px)?" for axis in "xyz"},
}
_MISSING = r"|nan|na|n/a|#n/a|null|none|--?|—"


def _plain(name: object) -> str:
    return re.sub(r"[(\[].*[)\]]|[\W_]", "", str(name).lower())


def named(table: pd.DataFrame, name: str) -> pd.Series | None:
    """The column of just that name; failing that, the first of any other spelling."""
    names, pattern = list(table.columns), _ALIASES.get(name, re.escape(_plain(name)))
    same = [i for i, own in enumerate(names) if own == name]
    found = same or [i for i, own in enumerate(names) if re.fullmatch(pattern, _plain(own))]
    return table.iloc[:, found[0]] if found else None


def _parsed(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Its numbers; and by row number, the cells that are neither those nor empty."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan, copy=True), pd.Series([], dtype=str)
    text = column.astype("string").fillna("").reset_index(drop=True)
    text = text.str.replace("−", "-").str.strip().str.strip("°'\"")
    values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    return values, text[np.isnan(values) & ~text.str.fullmatch(_MISSING, case=False)]


def _refusal(column: pd.Series, row: int, kind: str) -> ValueError:
    return ValueError(
        f"row {row + 1} of the catalogue has {column.iloc[row]!r} for {column.name}, which is no "
        f"{kind}; use a decimal point, and leave a cell empty if it is unknown"
    )


def numbers(column: pd.Series) -> np.ndarray:
    values, others = _parsed(column)
    if len(others):
        raise _refusal(column, others.index[0], "number")
    return values


def degrees(column: pd.Series, in_hours: bool) -> np.ndarray:
    """Numbers are degrees. Sexagesimal text is `in_hours`, unless it says otherwise."""
    values, others = _parsed(column)
    for row, text in zip(others.index, others):
        angle = require("astropy.coordinates", "fits").Angle
        try:
            if not re.search(r"\d[:\shd°]+\d", text):
                raise ValueError
            in_degrees = not in_hours or re.search("[d°]", text)
            values[row] = angle(text, "deg" if in_degrees else "hourangle").deg
        except ValueError:
            raise _refusal(column, row, "angle") from None
    return values


def optional(table: pd.DataFrame, name: str) -> np.ndarray | None:
    """A column of xwave's own, which goes by its exact name."""
    return numbers(table.iloc[:, list(table.columns).index(name)]) if name in table else None
