"""The à trous steps over a whole array: which share a halo exchange, and their tasks."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import cast

import numpy as np

from xwave.chunked import halos
from xwave.chunked.graph import Array, LazyArray, is_lazy
from xwave.chunked.planes import Unstacked
from xwave.chunked.tiling import Tiling, halo
from xwave.kernels import empty, threads
from xwave.kernels.atrous import reach, second_generation, smoothings, transform
from xwave.kernels.grid import Chunks, Index, Place, fits_in_block, tiles
from xwave.kernels.separable import Taps, correlate_planes, footprint
from xwave.kernels.window import Span, Window, as_float, float_type, whole
from xwave.transforms.shared import may_have_gaps

# Steps share an exchange while the block with its halo is at most this much larger.
MAX_GROWTH = 2.5
# Each dask exchange holds some three rows of chunks, so steps too deep for the first share more;
# and the first then keeps its halo thin, which lets it hold little but the rims.
DEEP_GROWTH = 9
SHALLOW_STEPS = 6
_LEAST_PLANE = 2**13  # samples: a cube of smaller planes would spend its time on calls


def _kernel(twice: bool) -> Callable[..., None]:
    return second_generation if twice else transform


def _under_taps(count: int, step: int, axis: int, core: Span) -> Span:
    return core.holding(footprint(core.start, core.stop - core.start, count, step))


def _exchanges(
    chunks: Chunks, modes: Sequence[str], taps: Taps, scales: int, twice: bool, lazy: bool
) -> Iterator[tuple[range, Tiling]]:
    def depth(start: int, stop: int) -> int:
        return reach(taps, stop, start) + twice * reach(taps, stop, stop - 1)

    start = 0
    while start < scales:
        stop, growth = start + 1, DEEP_GROWTH if lazy and start else MAX_GROWTH
        while stop < scales and fits_in_block(chunks, len(modes), depth(start, stop + 1), growth):
            stop += 1
        if lazy and not start and stop < scales:
            stop = min(stop, SHALLOW_STEPS)
        # A lone deep step fetches only what its taps touch, however far apart they are.
        lone = partial(_under_taps, len(taps), 2**start)
        need = lone if stop == start + 1 and not twice else halo(depth(start, stop))
        yield range(start, stop), Tiling(chunks, tuple(modes), need)
        start = stop


def _steps(
    window: Window, block: np.ndarray, taps: Taps, steps: range, dtype: np.dtype, twice: bool
) -> list[np.ndarray]:
    """The steps' details and then their last smoothing. Each can be freed without the others."""
    core, batch = [span.stop - span.start for span in window], block.shape[: -len(window)]
    if empty.core_is_gaps(window, block):
        return [np.broadcast_to(dtype.type(np.nan), (*batch, *core))] * (len(steps) + 1)
    block = as_float(block, dtype).reshape(-1, *block.shape[-len(window) :])
    planes = threads.separate(len(steps) + 1, (len(block), *core), dtype)
    _kernel(twice)(block, window, taps, steps, planes[:-1], planes[-1], (0,) * block.ndim)
    return [plane.reshape(*batch, *core) for plane in planes]


def _smoothed(
    window: Window, block: np.ndarray, taps: Taps, steps: range, dtype: np.dtype
) -> np.ndarray:
    return deque(smoothings(as_float(block, dtype), window, taps, steps), maxlen=1)[0]


def _lazy(
    image: LazyArray, modes: Sequence[str], taps: Taps, scales: int, twice: bool
) -> tuple[Sequence[Array], Array]:
    """A task for each block and exchange, so that a deeper exchange runs only if it is needed."""
    array, dtype, groups = image, float_type(image.dtype), []
    for steps, tiling in _exchanges(image.chunks, modes, taps, scales, twice, lazy=True):
        function = partial(_steps, taps=taps, steps=steps, dtype=dtype, twice=twice)
        details, smooth = halos.map_planes(function, array, tiling, len(steps), dtype)
        groups.append(Unstacked(details))
        if steps.stop < scales and len(steps) > 1:
            # So that all those details need not wait in memory, while deeper steps run first.
            alone = empty.keeping_gaps(partial(_smoothed, taps=taps, steps=steps, dtype=dtype))
            smooth = cast(LazyArray, halos.map_tiling(alone, [array], tiling, dtype))
        array = smooth
    return groups[0] if len(groups) == 1 else [plane for group in groups for plane in group], array


def _eager(
    array: np.ndarray, modes: Sequence[str], taps: Taps, scales: int, twice: bool
) -> tuple[Sequence[Array], Array]:
    """Tile by tile through all the steps of an exchange, straight into the result."""
    shape, dtype = array.shape, float_type(array.dtype)
    array = array.reshape(-1, *shape[-len(modes) :])
    # Streaming keeps its own rows in cache, so tiles can be tall and their halos few.
    chunks = halos.chunks_of(
        array, len(modes), reach(taps, min(scales, 5)) * (8 if len(modes) == 2 else 1)
    )
    details = threads.allocate((scales, *array.shape), dtype)

    def work(
        steps: range, tiling: Tiling, source: np.ndarray, out: np.ndarray, tile: tuple[Index, Place]
    ) -> None:
        _, place = tile
        block = as_float(halos.take(source, tiling, place), dtype)
        planes, corner = details[steps.start : steps.stop], tuple(s.start for s in place)
        _kernel(twice)(block, tiling.window(place), taps, steps, planes, out, corner)

    for steps, tiling in _exchanges(chunks, modes, taps, scales, twice, lazy=False):
        source, array = array, threads.allocate(array.shape, dtype)
        threads.in_threads(partial(work, steps, tiling, source, array), tiles(chunks))
    return Unstacked(details.reshape(scales, *shape)), array.reshape(shape)


def _eager_cube(
    cube: np.ndarray, modes: Sequence[str], taps: Taps, scales: int
) -> tuple[Sequence[Array], Array]:
    """Step by step over the whole of a cube without gaps, since a tile's halo would outweigh it.

    A smoothing waits in the place of the detail that it becomes.
    """
    planes, window = (
        threads.allocate((scales + 1, *cube.shape), cube.dtype),
        whole(cube.shape, modes),
    )

    def step(j: int, own: np.ndarray) -> None:
        source = planes[j] if j else cube
        for z in (
            correlate_planes(source, window, taps, 2**j, own, planes[j + 1]) if j < scales else own
        ):
            if j == 0:
                np.subtract(cube[z], planes[1, z], out=planes[0, z])
            elif j > 1:
                planes[j - 1, z] -= planes[j, z]

    for j in range(scales + 1):
        # In this order, one plane's taps are mostly those of the one before.
        order = np.argsort(np.arange(len(cube)) % 2**j, kind="stable")
        threads.in_threads(partial(step, j), np.array_split(order, threads.cores()))
    return Unstacked(planes[:-1]), planes[-1]


def atrous(
    array: Array, modes: Sequence[str], taps: Taps, scales: int, twice: bool
) -> tuple[Sequence[Array], Array]:
    """The detail planes, finest first, and the last smoothing, over the last len(modes) axes."""
    if is_lazy(array):
        return _lazy(array, modes, taps, scales, twice)
    large_cube = array.ndim == len(modes) == 3 and array[0].size >= _LEAST_PLANE
    if (
        large_cube
        and not twice
        and not may_have_gaps(cube := np.ascontiguousarray(as_float(array)))
    ):
        return _eager_cube(cube, modes, taps, scales)
    return _eager(array, modes, taps, scales, twice)
