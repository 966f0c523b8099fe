"""Frames that xarray has joined. It gives them all the first one's header, whatever their own."""

import math

import xarray as xr

from xwave import _checks
from xwave.chunked.computing import graph_of
from xwave.chunked.graph import is_lazy
from xwave.io.writing.provenance import Inputs
from xwave.positions import wcs
from xwave.transforms.quantities import without_unit

_OWN_DIMS = {"scale", "band", "angle", "wavelet_band", "wavelet_angle"}
_opened: set[str] = set()  # every WCS that this process has opened


def note_opened(image: xr.DataArray) -> str | None:
    """What tells the image's WCS from others, if it has one."""
    if (identity := wcs.identity(image)) is not None:
        _opened.add(identity)
    return identity


def _holds_several(image: xr.DataArray) -> bool:
    """Whether it has an axis that its header lacks, or one whose pixel numbers repeat."""
    along = {
        dim: image[name] for name in wcs.pixel_axes(image).values() for dim in image[name].dims
    }
    others = math.prod(n for dim, n in image.sizes.items() if dim not in {*along, *_OWN_DIMS})
    repeats = any(own.ndim == 1 and not own.to_index().is_unique for own in along.values())
    return bool(along) and (others > 1 or repeats)


def _joins_unlike(image: xr.DataArray) -> bool:
    """Whether its graph puts together pixels from files that differ in their WCS."""
    graph = graph_of([image.data])
    joins = [name for name in graph.layers if name.startswith(("concatenate-", "stack-"))]
    skies = Inputs.of([image]).skies if joins else {}
    return any(len(skies[name]) > 1 for name in joins)


def with_true_header(image: xr.DataArray) -> xr.DataArray:
    """Without its header, or with a warning, if that may be of only one of its frames."""
    if len(_opened) < 2 or not wcs.has_sky(image):
        return image
    remedy = "Work on each frame by itself, or reproject them to one grid first."
    if not is_lazy(without_unit(image).data):
        if _holds_several(image):
            _checks.warn(
                "this image may be joined from several frames, and all get the WCS of its one "
                f"header. If theirs differ, positions are wrong. {remedy}"
            )
    elif _joins_unlike(without_unit(image)):
        if not _holds_several(image):
            _checks.warn(
                f"this image is made from frames whose WCS differ, and has the first's. {remedy}"
            )
            return image
        _checks.warn(f"this image joins frames whose WCS differ, so it is given none. {remedy}")
        image = image.copy(deep=False)
        image.attrs = {k: v for k, v in image.attrs.items() if k not in (wcs.HEADER, wcs.TABLES)}
    return image
