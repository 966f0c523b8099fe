"""Multiscale analysis of images too large for memory.

Importing xwave puts ``.wavelet`` on xarray's DataArray, Dataset and DataTree.
"""

import importlib
from typing import TYPE_CHECKING, Any

from xwave import _interrupt
from xwave._version import __version__ as __version__

_interrupt.guard()

from xwave import accessors as _accessors  # noqa: E402, F401

if TYPE_CHECKING:
    from xwave import datasets
    from xwave.denoising.quality import compare
    from xwave.detection.flags import Flag
    from xwave.io.opening import open_dataarray, open_transform
    from xwave.io.saving import save
    from xwave.transforms.cwt.events import cwt_events

__all__ = ["Flag", "compare", "cwt_events", "datasets", "open_dataarray", "open_transform", "save"]

# numba, dask and zarr load on first use, so that the import and `xwave --help` stay quick.
_HOMES = {
    "Flag": "xwave.detection.flags",
    "compare": "xwave.denoising.quality",
    "cwt_events": "xwave.transforms.cwt.events",
    "open_dataarray": "xwave.io.opening",
    "open_transform": "xwave.io.opening",
    "save": "xwave.io.saving",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("xwave.datasets")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'xwave' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
