"""Frequency filters, resampling and gap filling over whole arrays."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from xwave.chunked import halos
from xwave.chunked.graph import Array, Chunks, is_lazy, regular
from xwave.chunked.halos import Apart
from xwave.chunked.passes import again, keep
from xwave.kernels import atrous, spectral
from xwave.kernels.fill import fill, steps_to_cover
from xwave.kernels.resample import Grid, resampled, source_span
from xwave.kernels.spectral import Above, Below, Response, Stretched
from xwave.kernels.window import Window, as_float, float_type, whole

Grids = tuple[Grid, ...]

# By rank. A filter that reaches further than the halo does its lowest frequencies on a grid
# coarser by the factor; that grid, small as it is, is kept in chunks of about the halo's size.
_MAX_HALO = {1: 4096, 2: 512, 3: 96}
_FACTOR = {1: 128, 2: 16, 3: 4}
_OVERSAMPLED_TAPS = 12  # on each side, for data that stays well below the Nyquist frequency


def _fill(window: Window, block: np.ndarray, steps: int) -> np.ndarray:
    return fill(as_float(block), window, steps)


def filled(array: Array, modes: Sequence[str], distance: int) -> Array:
    """`array` with smooth values in its gaps, up to `distance` or the largest halo from the data."""
    if array.dtype.kind != "f" or not (is_lazy(array) or atrous.has_gaps(as_float(array))):
        return array
    steps = steps_to_cover(min(distance, _MAX_HALO[len(modes)] - 64))
    depth = atrous.reach(atrous.B3, steps)
    return halos.map_windows(
        partial(_fill, steps=steps), [array], modes, depth, float_type(array.dtype)
    )


def shrunk_chunks(array: Array, sizes: Sequence[int], factor: int, least: int) -> Chunks:
    """Regular chunks for a decimated `array`: smaller by `factor`, but not below `least`."""
    if not is_lazy(array):
        return tuple((n,) for n in (*array.shape[: -len(sizes)], *sizes))
    own = [max(chunks) for chunks in array.chunks[-len(sizes) :]]
    new = (regular(n, max(-(-c // factor), min(c, least))) for n, c in zip(sizes, own))
    return (*array.chunks[: -len(sizes)], *new)


def _apart(array: Array, spans: halos.Plan, old: Grids, new: Grids, half: int) -> Apart:
    return Apart(
        array,
        tuple(
            tuple(source_span(s, a, b, half) for s in axis) for axis, a, b in zip(spans, old, new)
        ),
    )


def _resample(
    window: Window, block: np.ndarray, base: Any, old: Grids, new: Grids, half: int, sign: int
) -> np.ndarray:
    values = resampled(as_float(block), window, old, new, half)
    return values if base is None else as_float(base) + sign * values


def resample(
    array: Array,
    old: Grids,
    new: Grids,
    chunks: Chunks,
    half: int = _OVERSAMPLED_TAPS,
    base: Array = None,
    sign: int = 1,
) -> Array:
    """`array` on the grids `new`; or `base` plus `sign` times that.

    As a step of its own, a small array would be enlarged at once and wait in memory for `base`.
    """
    spans = halos.plan(chunks, [grid.mode for grid in new])
    function = partial(_resample, old=old, new=new, half=half, sign=sign)
    return halos.map_spans(
        function,
        [_apart(array, spans, old, new, half), base],
        spans,
        chunks,
        float_type(array.dtype),
    )


def _filter(
    window: Window,
    block: np.ndarray,
    coarse: Any = None,
    *,
    response: Response,
    depth: int,
    grids: Any = None,
) -> np.ndarray:
    values = spectral.filtered(as_float(block), window, response, depth)
    return (
        values if coarse is None else values + resampled(coarse, window, *grids, _OVERSAMPLED_TAPS)
    )


def filter_all(array: Array, modes: Sequence[str], responses: Sequence[Response]) -> list[Array]:
    """`array` through each response: exactly in memory, and to `spectral.TAIL` in chunks.

    A cusp at zero frequency gives a kernel a tail that no halo can hold. Such a filter is split:
    the smooth rest has a short kernel, and the lowest frequencies need only a coarse copy.
    """
    ndim, dtype = len(modes), float_type(array.dtype)
    depths = [spectral.reach(response, ndim) for response in responses]
    if not is_lazy(array):
        block, window = as_float(array), whole(array.shape, modes)
        return [
            spectral.filtered(block, window, r, d, halos.cores()) for r, d in zip(responses, depths)
        ]
    limit, factor = _MAX_HALO[ndim], _FACTOR[ndim]
    cut = 0.35 / factor

    def plain(source: Array, response: Response, depth: int) -> Array:
        # Only a PSF whose spectrum ends in a step asks for more, and would ask for everything.
        depth = min(depth, max(limit, int(16 / response.band)))
        function = partial(_filter, response=response, depth=depth)
        return halos.map_windows(function, [source], modes, depth, dtype)

    def splits(response: Response, depth: int) -> bool:
        small = all(
            n <= max(c) + 2 * limit for n, c in zip(array.shape[-ndim:], array.chunks[-ndim:])
        )
        possible = "nearest" not in modes and (response.even or set(modes) == {"wrap"})
        return depth > limit and possible and not small

    wide = [r for r, d in zip(responses, depths) if splits(r, d)]
    results = {r: plain(array, r, d) for r, d in zip(responses, depths) if r not in wide}
    if wide:
        fine = tuple(Grid(n, mode) for n, mode in zip(array.shape[-ndim:], modes))
        coarse = tuple(grid.coarser(factor) for grid in fine)
        sizes = [grid.size for grid in coarse]
        low = plain(array, Below(cut), spectral.reach(Below(cut), ndim))
        low = resample(low, fine, coarse, shrunk_chunks(array, sizes, factor, 1))
        low = keep(low.rechunk(dict.fromkeys(range(-ndim, 0), limit)))
        spacings = tuple(grid.spacing for grid in coarse)
        far = filter_all(
            low, [grid.mode for grid in coarse], [Stretched(r, spacings) for r in wide]
        )
        (source,) = again([array], [low])
        for response, part in zip(wide, far):
            near = Above(response, cut)
            depth = min(2 * spectral.reach(near, ndim), limit)
            spans = halos.plan(array.chunks, modes, depth)
            function = partial(_filter, response=near, depth=depth, grids=(coarse, fine))
            arguments = [source, _apart(keep(part), spans, coarse, fine, _OVERSAMPLED_TAPS)]
            results[response] = halos.map_spans(function, arguments, spans, array.chunks, dtype)
    return [results[response] for response in responses]
