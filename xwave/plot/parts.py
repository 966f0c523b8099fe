"""Which part of a large image to draw."""

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xwave.kernels.grid import edges
from xwave.transforms.axes import spatial_pair

Region = Mapping[Hashable, slice] | str | None
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

MOST_WHOLE = 2**26  # samples that are computed for a picture of everything, unless that is asked
PART = 2**22  # and for the part that is drawn instead
IN_PYTHON = "plot(region={example}), or region='all'"


def shown_dims(dims: Sequence[Hashable]) -> tuple[Hashable, ...]:
    return spatial_pair(dims) or tuple(dims)[-2:]


def pixel_numbers(array: xr.DataArray, dim: Hashable) -> np.ndarray:
    """Along `dim`, in the whole of which `array` may be a part."""
    name = f"_pixel_{dim}"
    return array[name].to_numpy() if name in array.coords else np.arange(array.sizes[dim])


class Part(NamedTuple):
    pixels: dict[Hashable, slice]  # with a start and a stop; empty for the whole
    note: str = ""

    def of(self, array: Labelled, at: Mapping[Hashable, np.ndarray] | None = None) -> Labelled:
        """`at` says where the samples of a decimated plane lie, in pixels."""
        cuts = dict(self.pixels)
        for dim in cuts if at else ():
            assert at
            start, stop = np.searchsorted(at[dim], [cuts[dim].start - 0.5, cuts[dim].stop - 0.5])
            start = min(start, len(at[dim]) - 1)
            cuts[dim] = slice(int(start), int(max(stop, start + 1)))
        numbers = {f"_pixel_{d}": ([d], np.arange(s.start, s.stop)) for d, s in cuts.items()}
        return array.isel(cuts).assign_coords(numbers)

    def noted(self, other: str) -> str:
        return "\n".join(filter(None, [other, self.note]))


def _checked(region: Region, sizes: Mapping[Hashable, int]) -> dict[Hashable, slice]:
    example = f"such as {{{next(iter(sizes))!r}: slice(0, 500)}}"
    if not isinstance(region, Mapping):
        raise TypeError(f"region must be 'all' or a mapping to slices, {example}; got {region!r}")
    pixels = {}
    for dim, cut in region.items():
        if dim not in sizes:
            raise ValueError(f"region names {dim!r}, but the dims drawn are {list(sizes)}")
        ends = (cut.start, cut.stop) if isinstance(cut, slice) and cut.step in (None, 1) else [""]
        if not all(isinstance(end, Integral | None) for end in ends):
            raise TypeError(f"region takes slices of pixel numbers, {example}; got {cut!r}")
        start, stop, _ = cut.indices(sizes[dim])
        if start >= stop:
            raise ValueError(f"region {cut} holds none of the {sizes[dim]} pixels along {dim!r}")
        pixels[dim] = slice(start, stop)
    return pixels


def _middle(size: int, chunks: Sequence[int], side: int) -> slice:
    """It starts with a chunk, so that it touches few."""
    centred = max(size - side, 0) // 2 * sum(chunks) // size
    start = max(low for low, _ in edges(chunks) if low <= centred) * size // sum(chunks)
    return slice(start, min(start + side, size))


def choose(
    plane: xr.DataArray, sizes: Mapping[Hashable, int], region: Region, how: str = IN_PYTHON
) -> Part:
    """The `region`; by default all of an image of `sizes`, unless that would take long.

    `plane` is one of the arrays to be drawn, and `how` tells the user how to choose another part.
    """
    if region == "all":
        return Part({})
    sizes = {dim: sizes[dim] for dim in shown_dims(list(sizes))}
    # A slice costs as much as the whole chunks that it passes through.
    depth = math.prod(
        max(own) for dim, own in plane.variable.chunksizes.items() if dim not in sizes
    )
    if region is not None:
        pixels, advice = _checked(region, sizes), ""
    elif plane.chunks and math.prod(sizes.values()) * depth > MOST_WHOLE:
        side = round((PART / depth) ** (1 / len(sizes)))
        chunks = {dim: plane.variable.chunksizes[dim] for dim in sizes}
        sides = {dim: max(side, min(max(own), 512)) for dim, own in chunks.items()}
        pixels = {dim: _middle(n, chunks[dim], sides[dim]) for dim, n in sizes.items()}
        example = ", ".join(f"{dim!r}: slice(0, {sides[dim]})" for dim in sizes)
        flags = ",".join(f"{dim}=0:{sides[dim]}" for dim in sizes)
        advice = "\nFor another part: " + how.format(example=f"{{{example}}}", flags=flags)
    else:
        return Part({})
    words = ", ".join(f"{dim} {s.start}:{s.stop} of {sizes[dim]}" for dim, s in pixels.items())
    whole = all(s.stop - s.start == sizes[dim] for dim, s in pixels.items())
    return Part({}) if whole else Part(pixels, f"Only the pixels {words}{advice}")
