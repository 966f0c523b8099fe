"""Magnitudes, beside each column of fluxes."""

import math
import re

import numpy as np

_PER_E_FOLD = 2.5 / math.log(10)


def magnitudes(columns: dict[str, np.ndarray], zero_point: float | None) -> dict[str, np.ndarray]:
    """`mag` for `flux`, and so for each aperture, with their errors. NaN unless it is positive."""
    if zero_point is None:
        return {}
    found = {}
    for name in (name for name in columns if re.fullmatch(r"flux(_aperture(_[\d.]+)?)?", name)):
        flux, own = np.where(columns[name] > 0, columns[name], np.nan), name.replace("flux", "mag")
        found[own] = zero_point - _PER_E_FOLD * np.log(flux)
        found[f"{own}_error"] = _PER_E_FOLD * columns[f"{name}_error"] / flux
    return found
