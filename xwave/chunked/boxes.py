"""Work on scattered boxes of an array, which reads only the chunks under them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from xwave._progress import progress_bar
from xwave.chunked.batches import LEAST_PLACES, Call
from xwave.chunked.computing import Blocks, in_batches
from xwave.chunked.graph import Array, LazyArray, is_lazy
from xwave.chunked.halos import any_lazy, of_values, with_halo
from xwave.chunked.layers import same
from xwave.chunked.planes import rearranged
from xwave.chunked.reductions import summaries
from xwave.kernels.grid import own_blocks
from xwave.kernels.threads import in_threads
from xwave.kernels.window import Range, trailing

Item = TypeVar("Item")


class Box(NamedTuple, Generic[Item]):
    ranges: Sequence[Range]  # along the last axes
    function: Callable[..., Item]  # of each array's part, for some of the batch elements


def _part(array: Array, ranges: Sequence[Range]) -> Array:
    """An axis of length 1 stays, to broadcast."""
    ranges = [own if n > 1 else (0, 1) for n, own in zip(array.shape[-len(ranges) :], ranges)]
    if not is_lazy(array):
        return array[trailing(slice(*own) for own in ranges)]
    batch = map(own_blocks, array.chunks[: -len(ranges)])
    return rearranged(array, [*batch, *([[own]] for own in ranges)])


def _lazily(box: Box[Any], arrays: Sequence[Array]) -> LazyArray:
    parts = [_part(array, box.ranges) for array in arrays]
    tiling = with_halo(parts, ["mirror"] * len(box.ranges), 0)
    whole = (*tiling.chunks[: tiling.batch], *((n,) for n in tiling.shape[tiling.batch :]))
    tiling = replace(tiling, chunks=whole)
    return summaries(partial(of_values, box.function), parts, tiling)


def on_boxes(
    boxes: Sequence[Box[Item]], arrays: Sequence[Array], label: str, progress: bool | None
) -> list[Item]:
    """The result for each box and chunk of the batch, in no set order."""
    if not any_lazy(arrays):
        return in_threads(lambda box: box.function(*(_part(a, box.ranges) for a in arrays)), boxes)
    found: list[Item] = []
    statistics: dict[str, Blocks] = {}
    with progress_bar(label, len(boxes), progress) as bar:
        for first in range(0, len(boxes), LEAST_PLACES):
            results = [_lazily(box, arrays) for box in boxes[first : first + LEAST_PLACES]]
            for batch in in_batches(results, label, False, statistics):
                found += batch.run([Call(same, [batch.key(*block)]) for block in batch.blocks])
            bar.update(len(results))
    return found
