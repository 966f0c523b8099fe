"""Frequency filters, resampling and gap filling over whole arrays."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from xwave.chunked import halos
from xwave.chunked.graph import Array, Chunks, is_lazy, regular
from xwave.chunked.passes import again, keep
from xwave.chunked.plans import Apart, Plan, plan
from xwave.kernels import atrous, spectral
from xwave.kernels.fill import fill, steps_to_cover
from xwave.kernels.resample import Grid, resampled, source_span
from xwave.kernels.spectral import Above, Below, Response, Stretched
from xwave.kernels.window import Window, as_float, cut, float_type, whole

Grids = tuple[Grid, ...]

# By rank. A filter that reaches further than the halo does its lowest frequencies on a grid
# coarser by the factor; that grid, small as it is, is kept in chunks of about the halo's size.
_MAX_HALO = {1: 4096, 2: 512, 3: 96}
_FACTOR = {1: 128, 2: 16, 3: 4}
_OVERSAMPLED_TAPS = 12  # on each side, for data that stays well below the Nyquist frequency


def _fill(window: Window, block: np.ndarray, steps: int) -> np.ndarray:
    return fill(as_float(block), window, steps)


def filled(array: Array, modes: Sequence[str], distance: int) -> Array:
    """`array` with smooth values in its gaps, as deep as `distance` or the largest halo."""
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


def _apart(array: Array, spans: Plan, old: Grids, new: Grids, half: int) -> Apart:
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
    spans = plan(chunks, [grid.mode for grid in new])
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
        values
        if coarse is None
        else values + resampled(coarse, window, grids[0], grids[1], _OVERSAMPLED_TAPS)
    )


def _bounded_reach(response: Response, ndim: int) -> int:
    # Only a PSF whose spectrum ends in a step asks for more, and would ask for everything.
    return min(spectral.reach(response, ndim), max(_MAX_HALO[ndim], int(16 / response.band)))


def _decimate(
    window: Window,
    block: np.ndarray,
    response: Response,
    old: Grids,
    new: Grids,
    depth: int,
    workers: int,
) -> np.ndarray:
    def source(reach: int) -> Window:
        return tuple(source_span(*each, reach) for each in zip(window, old, new))

    have, want = source(_OVERSAMPLED_TAPS + depth), source(_OVERSAMPLED_TAPS)
    made = tuple(h if h.length == h.size else w for h, w in zip(have, want))
    have = tuple(
        h._replace(start=m.held[0][0], stop=m.held[0][0] + m.length) for h, m in zip(have, made)
    )
    smooth = spectral.filtered(as_float(block), have, response, depth, workers)
    return resampled(cut(smooth, made, want), window, old, new, _OVERSAMPLED_TAPS)


def decimate(array: Array, response: Response, old: Grids, new: Grids, chunks: Chunks) -> Array:
    """`array` through a low-pass `response`, on the coarser grids `new`."""
    depth, spans = (
        _bounded_reach(response, len(old)),
        plan(chunks, [grid.mode for grid in new]),
    )
    workers = 1 if is_lazy(array) else halos.cores()
    function = partial(_decimate, response=response, old=old, new=new, depth=depth, workers=workers)
    source = _apart(array, spans, old, new, _OVERSAMPLED_TAPS + depth)
    return halos.map_spans(function, [source], spans, chunks, float_type(array.dtype))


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
    low_band = 0.35 / factor

    def plain(response: Response, depth: int, halo: int) -> Array:
        function = partial(_filter, response=response, depth=depth)
        return halos.map_windows(function, [array], modes, halo, dtype)

    def splits(response: Response, depth: int) -> bool:
        small = all(
            n <= max(c) + 2 * limit for n, c in zip(array.shape[-ndim:], array.chunks[-ndim:])
        )
        possible = "nearest" not in modes and (response.even or set(modes) == {"wrap"})
        return depth > limit and possible and not small

    wide = [r for r, d in zip(responses, depths) if splits(r, d)]
    narrow = {r: _bounded_reach(r, ndim) for r in responses if r not in wide}
    # One halo for all, or each would keep a rim of its own for every block.
    results = {r: plain(r, depth, max(narrow.values())) for r, depth in narrow.items()}
    if wide:
        fine = tuple(Grid(n, mode) for n, mode in zip(array.shape[-ndim:], modes))
        coarse = tuple(grid.coarser(factor) for grid in fine)
        sizes = [grid.size for grid in coarse]
        low = decimate(array, Below(low_band), fine, coarse, shrunk_chunks(array, sizes, factor, 1))
        low = keep(low.rechunk(dict.fromkeys(range(-ndim, 0), limit)))
        spacings = tuple(grid.spacing for grid in coarse)
        far = filter_all(
            low, [grid.mode for grid in coarse], [Stretched(r, spacings) for r in wide]
        )
        (source,) = again([array], [low])
        nears = {r: min(2 * spectral.reach(Above(r, low_band), ndim), limit) for r in wide}
        spans = plan(array.chunks, modes, max(nears.values()))
        for response, part in zip(wide, far):
            near, depth = Above(response, low_band), nears[response]
            function = partial(_filter, response=near, depth=depth, grids=(coarse, fine))
            arguments = [source, _apart(keep(part), spans, coarse, fine, _OVERSAMPLED_TAPS)]
            results[response] = halos.map_spans(function, arguments, spans, array.chunks, dtype)
    return [results[response] for response in responses]
