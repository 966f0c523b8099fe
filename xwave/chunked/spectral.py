"""Frequency filters, resampling and gap filling over whole arrays."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xwave.chunked import halos
from xwave.chunked.graph import Array, Chunks, is_lazy, regular
from xwave.chunked.passes import keep
from xwave.chunked.tiling import Apart, Tiling, halo
from xwave.kernels import atrous, spectral
from xwave.kernels.fill import fill, steps_to_cover
from xwave.kernels.resample import Grid, resampled, source_span
from xwave.kernels.spectral import Above, Below, Response, Stretched
from xwave.kernels.window import Span, Window, as_float, cut, float_type, whole

Grids = tuple[Grid, ...]

# By rank. A filter that reaches further than the halo does its lowest frequencies on a grid
# coarser by the factor; that grid, small as it is, is kept in chunks of about the halo's size.
_MAX_HALO = {1: 4096, 2: 512, 3: 96}
_FACTOR = {1: 128, 2: 16, 3: 4}
_LEAST_CHUNK = {1: 2**16, 2: 256, 3: 64}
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


def shrunk_chunks(
    array: Array, sizes: Sequence[int], factor: int, least: int | None = None
) -> Chunks:
    """Regular chunks for a decimated `array`: smaller by `factor`, but not below `least`."""
    if not is_lazy(array):
        return tuple((n,) for n in (*array.shape[: -len(sizes)], *sizes))
    least = least or _LEAST_CHUNK[len(sizes)]
    own = [max(chunks) for chunks in array.chunks[-len(sizes) :]]
    new = (regular(n, max(-(-c // factor), min(c, least))) for n, c in zip(sizes, own))
    return (*array.chunks[: -len(sizes)], *new)


def _source(old: Grids, new: Grids, half: int, axis: int, core: Span) -> Span:
    return source_span(core, old[axis], new[axis], half)


def _apart(array: Array, old: Grids, new: Grids, half: int) -> Apart:
    return Apart(array, partial(_source, old, new, half))


def _on(grids: Grids, chunks: Chunks) -> Tiling:
    return Tiling(chunks, tuple(grid.mode for grid in grids), halo(0))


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
    function = partial(_resample, old=old, new=new, half=half, sign=sign)
    arguments = [_apart(array, old, new, half), base]
    return halos.map_tiling(function, arguments, _on(new, chunks), float_type(array.dtype))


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
    depth = _bounded_reach(response, len(old))
    workers = 1 if is_lazy(array) else halos.cores()
    function = partial(_decimate, response=response, old=old, new=new, depth=depth, workers=workers)
    source = _apart(array, old, new, _OVERSAMPLED_TAPS + depth)
    return halos.map_tiling(function, [source], _on(new, chunks), float_type(array.dtype))


class Job(NamedTuple):
    """An array to filter, and the responses to put it through."""

    array: Array
    modes: Sequence[str]
    responses: Sequence[Response]

    @property
    def low_band(self) -> float:
        return 0.35 / _FACTOR[len(self.modes)]

    @property
    def grids(self) -> tuple[Grids, Grids]:
        """Those of the lowest frequencies, and the array's own."""
        ndim = len(self.modes)
        fine = tuple(Grid(n, mode) for n, mode in zip(self.array.shape[-ndim:], self.modes))
        return tuple(grid.coarser(_FACTOR[ndim]) for grid in fine), fine

    def splits(self, response: Response) -> bool:
        if not is_lazy(self.array) or "nearest" in self.modes:
            return False
        ndim, limit = len(self.modes), _MAX_HALO[len(self.modes)]
        axes = zip(self.array.shape[-ndim:], self.array.chunks[-ndim:])
        small = all(n <= max(chunks) + 2 * limit for n, chunks in axes)
        possible = response.even or set(self.modes) == {"wrap"}
        return possible and not small and spectral.reach(response, ndim) > limit


def _lowest(job: Job) -> dict[Response, Array]:
    """The lowest frequencies of each result that needs them apart, on the coarse grid."""
    if not (wide := list(filter(job.splits, job.responses))):
        return {}
    (coarse, fine), ndim = job.grids, len(job.modes)
    chunks = shrunk_chunks(job.array, [grid.size for grid in coarse], _FACTOR[ndim], least=1)
    low = decimate(job.array, Below(job.low_band), fine, coarse, chunks)
    low = keep(low.rechunk(dict.fromkeys(range(-ndim, 0), _MAX_HALO[ndim])))
    responses = [Stretched(r, tuple(grid.spacing for grid in coarse)) for r in wide]
    (parts,) = filter_all(Job(low, [grid.mode for grid in coarse], responses))
    return dict(zip(wide, map(keep, parts)))


def _with_the_rest(job: Job, lowest: dict[Response, Array]) -> list[Array]:
    array, modes, ndim = job.array, job.modes, len(job.modes)
    if not is_lazy(array):
        block, window = as_float(array), whole(array.shape, modes)
        return [
            spectral.filtered(block, window, r, spectral.reach(r, ndim), halos.cores())
            for r in job.responses
        ]
    nears = [Above(r, job.low_band) if r in lowest else r for r in job.responses]
    depths = [
        min(2 * spectral.reach(near, ndim), _MAX_HALO[ndim])
        if isinstance(near, Above)
        else _bounded_reach(near, ndim)
        for near in nears
    ]
    results = []
    for response, near, depth in zip(job.responses, nears, depths):
        function, arguments = partial(_filter, response=near, depth=depth), [array]
        if response in lowest:
            function = partial(function, grids=job.grids)
            arguments.append(_apart(lowest[response], *job.grids, _OVERSAMPLED_TAPS))
        dtype = float_type(array.dtype)
        # One exchange for all, or each would keep the neighbours of every block.
        results.append(halos.map_windows(function, arguments, modes, max(depths), dtype))
    return results


def filter_all(*jobs: Job) -> list[list[Array]]:
    """Each job's results: exact in memory, and to `spectral.TAIL` in chunks.

    A cusp at zero frequency gives a kernel a tail that no halo can hold. Such a filter is split:
    the lowest frequencies need only a coarse copy, and the smooth rest has a short kernel. That
    takes two passes, which the jobs share.
    """
    return [_with_the_rest(job, _lowest(job)) for job in jobs]
