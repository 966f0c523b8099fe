"""The à trous steps over a whole array: which share a halo exchange, and their tasks."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from xwave.chunked import halos
from xwave.chunked.exchange import lazy_windows
from xwave.chunked.graph import Array, Chunks, Index, build, is_lazy, label_of, tiles
from xwave.chunked.plans import Plan, plan, window_at
from xwave.kernels.atrous import reach, smooth, transform
from xwave.kernels.separable import Taps, footprint
from xwave.kernels.window import Window, as_float, cut, float_type, grown

# Steps share an exchange while the block with its halo is at most this much larger.
MAX_GROWTH = 2.5


def _exchanges(
    chunks: Chunks, modes: Sequence[str], taps: Taps, scales: int
) -> Iterator[tuple[range, Plan]]:
    start = 0
    while start < scales:
        stop = start + 1
        while stop < scales and halos.fits_in_block(
            chunks, len(modes), reach(taps, stop + 1, start), MAX_GROWTH
        ):
            stop += 1
        spans = plan(chunks, modes, reach(taps, stop, start))
        if stop == start + 1:
            # A lone deep step fetches only what its taps touch, however far apart they are.
            spans = tuple(
                tuple(
                    s.holding(footprint(s.start, s.stop - s.start, len(taps), 2**start))
                    for s in axis
                )
                for axis in spans
            )
        yield range(start, stop), spans
        start = stop


def _window(window: Window, block: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(as_float(block, dtype))


def _smooth(windows: Sequence[Window], block: np.ndarray, taps: Taps, j: int) -> np.ndarray:
    return smooth(block, windows[0], windows[1], taps, j)


def _detail(windows: Sequence[Window], finer: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    return cut(finer, windows[0]) - cut(coarser, windows[1])


def _deep_smooth(
    window: Window, block: np.ndarray, dtype: np.dtype, taps: Taps, j: int
) -> np.ndarray:
    return smooth(as_float(block, dtype), window, grown(window, 0), taps, j)


def _deep_detail(window: Window, finer: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    return as_float(finer, coarser.dtype) - coarser


def _task(
    function: Callable[..., Any], plans: Sequence[Plan], names: Sequence[str], index: Index
) -> tuple[Any, ...]:
    windows = [window_at(spans, index) for spans in plans]
    return (partial(function, windows), *(TaskRef((name, *index)) for name in names))


def _held(chunks: Chunks, spans: Plan) -> Chunks:
    return chunks[: -len(spans)] + tuple(tuple(span.length for span in axis) for axis in spans)


def _lazy(array: Array, modes: Sequence[str], taps: Taps, scales: int) -> tuple[list[Array], Array]:
    """A task per block and scale, so that asking for one scale leaves the deeper ones out."""
    chunks, dtype = array.chunks, float_type(array.dtype)
    details = []

    def each(function: Any, plans: list[Plan], arrays: list[Array], sizes: Chunks) -> Array:
        make = partial(_task, function, plans, [a.name for a in arrays])
        return build(label_of(function), make, sizes, dtype, arrays)

    for steps, have in _exchanges(chunks, modes, taps, scales):
        if len(steps) == 1:
            step = partial(_deep_smooth, dtype=dtype, taps=taps, j=steps.start)
            finer, array = array, lazy_windows(step, [array], have, chunks, dtype)
            details.append(halos.map_windows(_deep_detail, [finer, array], modes, 0, dtype))
            continue
        array = lazy_windows(
            partial(_window, dtype=dtype), [array], have, _held(chunks, have), dtype
        )
        for j in steps:
            want = plan(chunks, modes, reach(taps, steps.stop, j + 1))
            coarser = each(
                partial(_smooth, taps=taps, j=j), [have, want], [array], _held(chunks, want)
            )
            details.append(each(_detail, [have, want], [array, coarser], chunks))
            array, have = coarser, want
    return details, array


def _eager(array: Array, modes: Sequence[str], taps: Taps, scales: int) -> tuple[Array, Array]:
    """Tile by tile through all the steps of an exchange, straight into the result."""
    shape, dtype = array.shape, float_type(array.dtype)
    array = array.reshape(-1, *shape[-len(modes) :])
    # Streaming keeps its own rows in cache, so tiles can be tall and their halos few.
    chunks = halos.chunks_of(
        [array], len(modes), reach(taps, min(scales, 5)) * (8 if len(modes) == 2 else 1)
    )
    details = halos.allocate((scales, *array.shape), dtype)

    def work(steps: range, spans: Plan, source: Array, out: Array, tile: Any) -> None:
        index, place = tile
        window = window_at(spans, index)
        block = as_float(halos.take_window(source, window, place, source.shape), dtype)
        corner = tuple(s.start for s in place)
        transform(block, window, taps, steps, details[steps.start : steps.stop], out, corner)

    for steps, spans in _exchanges(chunks, modes, taps, scales):
        source, array = array, halos.allocate(array.shape, dtype)
        halos.in_threads(partial(work, steps, spans, source, array), tiles(chunks))
    return details.reshape(scales, *shape), array.reshape(shape)


def atrous(array: Array, modes: Sequence[str], taps: Taps, scales: int) -> tuple[Any, Array]:
    """The detail planes, finest first, and the last smoothing, over the last len(modes) axes."""
    return (_lazy if is_lazy(array) else _eager)(array, modes, taps, scales)
