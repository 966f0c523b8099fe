"""The à trous steps over a whole array: which share a halo exchange, and their tasks."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from xwave.chunked import halos
from xwave.chunked.graph import Array, LazyArray, is_lazy
from xwave.chunked.planes import Unstacked
from xwave.chunked.tiling import Tiling, halo
from xwave.kernels import empty, threads
from xwave.kernels.atrous import differences, reach, second_generation, smoothings, transform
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


class Steps(NamedTuple):
    """How one level is made from the last."""

    taps: Taps
    twice: bool = False  # whether a plane's coarser side is smoothed once more
    levels: Callable[[np.ndarray, Window, Taps, range], Iterator[np.ndarray]] = smoothings

    @property
    def plain(self) -> bool:
        return self.levels is smoothings and not self.twice

    def write(
        self,
        block: np.ndarray,
        window: Window,
        steps: range,
        details: Iterable[np.ndarray],
        last: np.ndarray,
        corner: tuple[int, ...],
    ) -> None:
        if self.levels is not smoothings:
            return differences(self.levels(block, window, self.taps, steps), details, last, corner)
        kernel = second_generation if self.twice else transform
        return kernel(block, window, self.taps, steps, details, last, corner)


def _under_taps(count: int, step: int, axis: int, core: Span) -> Span:
    return core.holding(footprint(core.start, core.stop - core.start, count, step))


def _exchanges(
    chunks: Chunks, modes: Sequence[str], rule: Steps, scales: int, lazy: bool
) -> Iterator[tuple[range, Tiling]]:
    taps, twice, _ = rule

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
    window: Window, block: np.ndarray, rule: Steps, steps: range, dtype: np.dtype
) -> list[np.ndarray]:
    """The steps' details and then their last smoothing. Each can be freed without the others."""
    core, batch = [span.stop - span.start for span in window], block.shape[: -len(window)]
    if empty.core_is_gaps(window, block):
        return [np.broadcast_to(dtype.type(np.nan), (*batch, *core))] * (len(steps) + 1)
    block = as_float(block, dtype).reshape(-1, *block.shape[-len(window) :])
    planes = threads.separate(len(steps) + 1, (len(block), *core), dtype)
    rule.write(block, window, steps, planes[:-1], planes[-1], (0,) * block.ndim)
    return [plane.reshape(*batch, *core) for plane in planes]


def _smoothed(
    window: Window, block: np.ndarray, rule: Steps, steps: range, dtype: np.dtype
) -> np.ndarray:
    return deque(rule.levels(as_float(block, dtype), window, rule.taps, steps), maxlen=1)[0]


def _lazy(
    image: LazyArray, modes: Sequence[str], rule: Steps, scales: int
) -> tuple[Sequence[Array], Array]:
    """A task for each block and exchange, so that a deeper exchange runs only if it is needed."""
    array, dtype, groups = image, float_type(image.dtype), []
    for steps, tiling in _exchanges(image.chunks, modes, rule, scales, lazy=True):
        function = partial(_steps, rule=rule, steps=steps, dtype=dtype)
        details, smooth = halos.map_planes(function, array, tiling, len(steps), dtype)
        groups.append(Unstacked(details))
        if steps.stop < scales and len(steps) > 1:
            # So that all those details need not wait in memory, while deeper steps run first.
            alone = empty.keeping_gaps(partial(_smoothed, rule=rule, steps=steps, dtype=dtype))
            smooth = cast(LazyArray, halos.map_tiling(alone, [array], tiling, dtype))
        array = smooth
    return groups[0] if len(groups) == 1 else [plane for group in groups for plane in group], array


def _eager(
    array: np.ndarray, modes: Sequence[str], rule: Steps, scales: int
) -> tuple[Sequence[Array], Array]:
    """Tile by tile through all the steps of an exchange, straight into the result."""
    shape, dtype = array.shape, float_type(array.dtype)
    array = array.reshape(-1, *shape[-len(modes) :])
    # Streaming keeps its own rows in cache, so tiles can be tall and their halos few.
    chunks = halos.chunks_of(
        array, len(modes), reach(rule.taps, min(scales, 5)) * (8 if len(modes) == 2 else 1)
    )
    details = threads.allocate((scales, *array.shape), dtype)

    def work(
        steps: range, tiling: Tiling, source: np.ndarray, out: np.ndarray, tile: tuple[Index, Place]
    ) -> None:
        _, place = tile
        block = as_float(halos.take(source, tiling, place), dtype)
        planes, corner = details[steps.start : steps.stop], tuple(s.start for s in place)
        rule.write(block, tiling.window(place), steps, planes, out, corner)

    for steps, tiling in _exchanges(chunks, modes, rule, scales, lazy=False):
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


def planes(
    array: Array, modes: Sequence[str], rule: Steps, scales: int
) -> tuple[Sequence[Array], Array]:
    """The detail planes, finest first, and the last smoothing, over the last len(modes) axes."""
    if is_lazy(array):
        return _lazy(array, modes, rule, scales)
    large_cube = array.ndim == len(modes) == 3 and array[0].size >= _LEAST_PLANE
    if (
        large_cube
        and rule.plain
        and not may_have_gaps(cube := np.ascontiguousarray(as_float(array)))
    ):
        return _eager_cube(cube, modes, rule.taps, scales)
    return _eager(array, modes, rule, scales)
