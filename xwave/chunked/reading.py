"""Windows read straight from a store, for a grid too large for a graph of exchanges.

Such an array is one blockwise layer, which dask culls at once to the blocks that are asked for.
The layer carries its recipe, so that the next windowed step can start from the store too.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import List, Task, TaskRef
from numpy.typing import DTypeLike

from xwave.chunked import recipes
from xwave.chunked.graph import (
    Array,
    Chunks,
    Place,
    Places,
    fingerprint,
    from_tasks,
    is_lazy,
    meta,
    name_for,
    refuse_expressions,
    tiles,
    upstream,
)
from xwave.chunked.recipes import Follow, Recipe, Shared, Statistic, Stored
from xwave.chunked.tiling import Argument, Present, Tiling, Use, Whole, array_of

LARGE_GRID = 2048  # chunks
LARGE_ROW = 2**27  # samples in a row of chunks, of which an exchange holds three or four
MAX_GROWTH = 16  # the most that a task reads, in chunks of the store, beside `_SMALL_READ`
_SMALL_READ = 2**22  # samples


def recipe_of(array: Array) -> Recipe | None:
    if not is_lazy(array):
        return None
    recipe = getattr(getattr(array.dask, "layers", {}).get(array.name), "recipe", None)
    return recipe if recipe and recipe.name == array.name else None


def carrying(array: da.Array, recipe: Recipe) -> da.Array:
    refuse_expressions()
    array.dask.layers[array.name].recipe = recipe
    return array


def stored(array: da.Array, read: Callable[[Place], np.ndarray], piece: Sequence[int]) -> None:
    """Note that `read` gives any region of `array`, from a store that decodes by `piece`."""
    size = math.prod(piece) * array.dtype.itemsize
    block = math.prod(array.chunksize) * array.dtype.itemsize
    cached = block / 8 < size <= recipes.CACHE_BYTES / 12
    carrying(
        array,
        Stored(array.name, array.shape, read, array.numblocks, tuple(piece) if cached else None),
    )


def generate(function: Callable[[Place], np.ndarray], chunks: Chunks, dtype: DTypeLike) -> da.Array:
    """The dask array whose block at `place` is `function(place)`."""
    name, shape = name_for(function, chunks), tuple(map(sum, chunks))
    return followed(Stored(name, shape, function, tuple(map(len, chunks))), chunks, dtype, [])


def _share(
    names: Sequence[str], layouts: Sequence[Chunks], *blocks: Sequence[np.ndarray]
) -> Shared:
    statistics = {}
    for name, chunks, own in zip(names, layouts, blocks):
        statistics[name] = whole = np.empty(tuple(map(sum, chunks)), own[0].dtype)
        for (_, place), block in zip(tiles(chunks), own):
            whole[place] = block
    return Shared(statistics)


def followed(recipe: Recipe, chunks: Chunks, dtype: DTypeLike, inputs: Sequence[Array]) -> da.Array:
    """The dask array of a recipe. The graphs of `inputs` hold the statistics that it needs."""
    refuse_expressions()
    statistics, keys = [], []
    for step in recipe.steps():
        if isinstance(step, Statistic):
            graph = next(a.dask for a in inputs if is_lazy(a) and step.name in a.dask.layers)
            own = upstream(graph, [step.name])
            statistics.append(da.Array(own, step.name, step.chunks, dtype=step.dtype))
            keys.append(List(*(TaskRef((step.name, *index)) for index, _ in tiles(step.chunks))))
    names, layouts = [s.name for s in statistics], [s.chunks for s in statistics]
    # One input and no more: dask builds every task of a blockwise layer that has two roots.
    name = f"share-{fingerprint(names)}"
    task = Task((name,), partial(_share, names, layouts), *keys)
    shared = from_tasks(name, {(name,): task}, (), object, statistics)
    array = shared.map_blocks(
        Follow(recipe, Places(chunks)),
        new_axis=range(len(chunks)),
        chunks=chunks,
        meta=meta(len(chunks), dtype),
        name=recipe.name,
    )
    return carrying(array, recipe)


def is_large(recipe: Recipe, ndim: int = 0) -> bool:
    """Statistics go to every task, so with them only one element's own grid counts."""
    steps = recipe.steps()
    counted = slice(-ndim if any(isinstance(step, Statistic) for step in steps) else 0, None)
    return any(
        math.prod(step.grid[counted]) > LARGE_GRID or _row_size(step) > LARGE_ROW
        for step in steps
        if isinstance(step, Stored)
    )


def _row_size(source: Stored) -> float:
    if len(source.grid) < 2 or source.grid[-2] < 3:
        return 0
    return math.prod(source.shape) / math.prod(source.grid[:-1])


def _as_recipe(argument: Present) -> Recipe | None:
    array = array_of(argument)
    if not is_lazy(array):
        return Stored(f"values-{fingerprint(array)}", array.shape, array.__getitem__, (1,))
    if isinstance(argument, Whole):
        return Statistic(array.name, array.shape, array.chunks, array.dtype)
    return recipe_of(array)


def _is_affordable(recipe: Recipe, chunks: Chunks) -> bool:
    """Halos add up from step to step, and a block of a decimated plane stands for many."""
    steps, middle = recipe.steps(), Places(chunks)[tuple((len(c) - 1) // 2 for c in chunks)]
    try:
        wanted = recipes.regions(steps, middle)
    except recipes.TooWide:
        return False
    return all(
        sum(math.prod(s.stop - s.start for s in place) for place in wanted[step.name])
        <= max(MAX_GROWTH * math.prod(step.shape) / math.prod(step.grid), _SMALL_READ)
        for step in steps
        if isinstance(step, Stored)
    )


def read_by_windows(
    function: Callable[..., Any], arguments: Sequence[Argument], tiling: Tiling, dtype: DTypeLike
) -> da.Array | None:
    """`function(window, *blocks)` for each block, if the arguments come from a large store."""
    arrays = [array_of(each) for each in arguments if each is not None]
    if not any(is_large(recipe) for recipe in map(recipe_of, arrays) if recipe):
        return None
    own: list[tuple[Recipe, Use] | None] = []
    for argument in arguments:
        if argument is None:
            own.append(None)
        elif source := _as_recipe(argument):
            own.append((source, tiling.use_of(argument)))
        else:
            return None
    name = name_for(
        function, tiling, [each and (each[0].name, each[1]) for each in own], str(dtype)
    )
    recipe = recipes.Windowed(name, tiling.shape, function, tuple(own), tiling)
    if not is_large(recipe, len(tiling.modes)) or not _is_affordable(recipe, tiling.chunks):
        return None
    return followed(recipe, tiling.chunks, dtype, arrays)
