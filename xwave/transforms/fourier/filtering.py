"""Frequency filters and resampling, over whole arrays."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xwave.chunked import halos
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.passes import keep_together
from xwave.chunked.planes import chunked_as
from xwave.chunked.tiling import Argument, OwnWindow, Tiling, halo
from xwave.kernels import threads
from xwave.kernels.empty import linear
from xwave.kernels.grid import Chunks, regular
from xwave.kernels.window import Span, Window, as_float, cut, float_type, whole
from xwave.transforms.fourier.resampling import Grid, resampled, source_span
from xwave.transforms.fourier.responses import Above, Below, Response, Stretched, filtered, reach
from xwave.transforms.shared import MAX_HALO, shrunk_chunks

Grids = tuple[Grid, ...]

# By rank. A filter that reaches further than the halo does its lowest frequencies on a grid
# coarser by the factor; that grid, small as it is, is kept in chunks of about the halo's size.
_FACTOR = {1: 128, 2: 16, 3: 4}
_OVERSAMPLED_TAPS = 12  # on each side, for data that stays well below the Nyquist frequency


def _source(old: Grids, new: Grids, half: int, axis: int, core: Span) -> Span:
    return source_span(core, old[axis], new[axis], half)


def _apart(array: Array, old: Grids, new: Grids, half: int) -> OwnWindow:
    return OwnWindow(array, partial(_source, old, new, half))


def _on(grids: Grids, chunks: Chunks) -> Tiling:
    return Tiling(chunks, tuple(grid.mode for grid in grids), halo(0))


def _resample(
    window: Window,
    block: np.ndarray,
    base: np.ndarray | None,
    old: Grids,
    new: Grids,
    half: int,
    sign: int,
) -> np.ndarray:
    values = resampled(as_float(block), window, old, new, half)
    return values if base is None else as_float(base) + sign * values


def resample(
    array: Array,
    old: Grids,
    new: Grids,
    chunks: Chunks,
    half: int = _OVERSAMPLED_TAPS,
    base: Array | None = None,
    sign: int = 1,
) -> Array:
    """`array` on the grids `new`; or `base` plus `sign` times that.

    As a step of its own, a small array would be enlarged at once and wait in memory for `base`.
    """
    function = partial(_resample, old=old, new=new, half=half, sign=sign)
    arguments = [_apart(array, old, new, half), base]
    return halos.map_tiling(linear(function), arguments, _on(new, chunks), float_type(array.dtype))


def _filter(
    window: Window,
    block: np.ndarray,
    coarse: np.ndarray | None = None,
    *,
    response: Response,
    depth: int,
    grids: tuple[Grids, Grids] = ((), ()),
) -> np.ndarray:
    values = filtered(as_float(block), window, response, depth)
    return (
        values
        if coarse is None
        else values + resampled(coarse, window, grids[0], grids[1], _OVERSAMPLED_TAPS)
    )


def _bounded_reach(response: Response, ndim: int) -> int:
    # Only a PSF whose spectrum ends in a step asks for more, and would ask for everything.
    return min(reach(response, ndim), max(MAX_HALO[ndim], int(16 / response.band)))


def _decimate(
    window: Window,
    block: np.ndarray,
    response: Response,
    old: Grids,
    new: Grids,
    depth: int,
    workers: int,
) -> np.ndarray:
    def source(extra: int) -> Window:
        return tuple(source_span(*each, extra) for each in zip(window, old, new))

    have, want = source(_OVERSAMPLED_TAPS + depth), source(_OVERSAMPLED_TAPS)
    made = tuple(h if h.length == h.size else w for h, w in zip(have, want))
    have = tuple(
        h._replace(start=m.held[0][0], stop=m.held[0][0] + m.length) for h, m in zip(have, made)
    )
    smooth = filtered(as_float(block), have, response, depth, workers)
    return resampled(cut(smooth, made, want), window, old, new, _OVERSAMPLED_TAPS)


def decimate(array: Array, response: Response, old: Grids, new: Grids, chunks: Chunks) -> Array:
    """`array` through a low-pass `response`, on the coarser grids `new`."""
    depth = _bounded_reach(response, len(old))
    workers = 1 if is_lazy(array) else threads.cores()
    function = partial(_decimate, response=response, old=old, new=new, depth=depth, workers=workers)
    source = _apart(array, old, new, _OVERSAMPLED_TAPS + depth)
    return halos.map_tiling(linear(function), [source], _on(new, chunks), float_type(array.dtype))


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
        ndim, limit = len(self.modes), MAX_HALO[len(self.modes)]
        axes = zip(self.array.shape[-ndim:], self.array.chunks[-ndim:])
        small = all(n <= max(chunks) + 2 * limit for n, chunks in axes)
        possible = response.even or set(self.modes) == {"wrap"}
        return possible and not small and reach(response, ndim) > limit


def _coarse_copy(job: Job) -> Array:
    (coarse, fine), ndim = job.grids, len(job.modes)
    chunks = shrunk_chunks(job.array, [grid.size for grid in coarse], _FACTOR[ndim], least=1)
    low = decimate(job.array, Below(job.low_band), fine, coarse, chunks)
    coarser = (regular(n, MAX_HALO[ndim]) for n in low.shape[-ndim:])
    return chunked_as(low, (*chunks[:-ndim], *coarser))


def _lowest(jobs: Sequence[Job]) -> list[dict[Response, Array]]:
    """By job, the lowest frequencies of each result that needs them apart, on a coarse grid."""
    wide = [list(filter(job.splits, job.responses)) for job in jobs]
    split = [job._replace(responses=own) for job, own in zip(jobs, wide) if own]
    parts: list[Array] = []
    for job, low in zip(split, keep_together([_coarse_copy(job) for job in split])):
        spacings, modes = zip(*((grid.spacing, grid.mode) for grid in job.grids[0]))
        parts += filter_all(Job(low, modes, [Stretched(r, spacings) for r in job.responses]))[0]
    kept = iter(keep_together(parts))
    return [{response: next(kept) for response in own} for own in wide]


def _with_the_rest(job: Job, lowest: dict[Response, Array]) -> list[Array]:
    array, modes, ndim = job.array, job.modes, len(job.modes)
    if not is_lazy(array):
        block, window = as_float(array), whole(array.shape, modes)
        return [filtered(block, window, r, reach(r, ndim), threads.cores()) for r in job.responses]
    nears = [Above(r, job.low_band) if r in lowest else r for r in job.responses]
    depths = [
        min(2 * reach(near, ndim), MAX_HALO[ndim])
        if isinstance(near, Above)
        else _bounded_reach(near, ndim)
        for near in nears
    ]
    results = []
    for response, near, depth in zip(job.responses, nears, depths):
        function = partial(_filter, response=near, depth=depth)
        arguments: list[Argument] = [array]
        if response in lowest:
            function = partial(function, grids=job.grids)
            arguments.append(_apart(lowest[response], *job.grids, _OVERSAMPLED_TAPS))
        dtype = float_type(array.dtype)
        # One exchange for all, or each would keep the neighbours of every block.
        results.append(halos.map_windows(linear(function), arguments, modes, max(depths), dtype))
    return results


def filter_all(*jobs: Job) -> list[list[Array]]:
    """Each job's results: exact in memory, and to `responses.TAIL` in chunks.

    A cusp at zero frequency gives a kernel a tail that no halo can hold. Such a filter is split:
    the lowest frequencies need only a coarse copy, and the smooth rest has a short kernel. That
    takes two passes, which the jobs share.
    """
    return [_with_the_rest(*each) for each in zip(jobs, _lowest(jobs))]
