"""Arrays of which any region can be worked out directly from a store.

A recipe says which regions of other recipes a region of it needs, and how it is made of them. No
recipe knows dask: `reading` turns one into an array whose every task follows it from the store.
"""

import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from xwave.chunked.graph import Chunks, Place, Places, edges
from xwave.chunked.tiling import Tiling, Use, assemble, compacted

CACHE_BYTES = 2**28  # of decoded pieces, for each process
_MAX_REGIONS = 256

Fetch = Callable[["Recipe", Place], np.ndarray]


class Shared:
    """What the tasks of one computation share in a process, and drop with it."""

    def __init__(self, statistics: Mapping[str, np.ndarray]) -> None:
        self.statistics = statistics
        self._pieces: OrderedDict[object, np.ndarray] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        return Shared, (self.statistics,)

    def piece(self, key: object, decode: Callable[[], np.ndarray]) -> np.ndarray:
        with self._lock:
            if key in self._pieces:
                self._pieces.move_to_end(key)
                return self._pieces[key]
        values = decode()
        with self._lock:
            self._pieces[key] = values
            while sum(piece.nbytes for piece in self._pieces.values()) > CACHE_BYTES:
                self._pieces.popitem(last=False)
        return values


@dataclass(frozen=True, eq=False)
class Recipe:
    name: str  # that of its dask array
    shape: tuple[int, ...]

    def __dask_tokenize__(self) -> str:
        return self.name  # dask would otherwise hash a stored array's values, by reading them all

    def sources(self) -> Sequence["Recipe"]:
        return ()

    def widened(self, place: Place) -> Place:
        """The least that it can make that covers `place`."""
        return place

    def needs(self, place: Place) -> Iterator[tuple["Recipe", Place]]:
        return iter(())

    def make(self, place: Place, fetch: Fetch, shared: Shared) -> np.ndarray:
        raise NotImplementedError

    def steps(self) -> list["Recipe"]:
        """All the recipes that it rests on, each after its sources, and then itself."""
        found: dict[str, Recipe] = {}

        def add(recipe: Recipe) -> None:
            if recipe.name not in found:
                for source in recipe.sources():
                    add(source)
                found[recipe.name] = recipe

        add(self)
        return list(found.values())


@dataclass(frozen=True, eq=False)
class Stored(Recipe):
    read: Callable[[Place], np.ndarray]
    grid: tuple[int, ...]  # the number of its chunks along each axis
    # Where the store's pieces are large, a window's halo alone would decode eight more of them.
    piece: tuple[int, ...] | None = None

    def make(self, place: Place, fetch: Fetch, shared: Shared) -> np.ndarray:
        if not self.piece:
            return self.read(place)
        cuts = [
            [
                slice(max(s.start, at), min(s.stop, at + n))
                for at in range(s.start // n * n, s.stop, n)
            ]
            for s, n in zip(place, self.piece)
        ]
        out = None
        for part in itertools.product(*cuts):
            starts = [s.start // n * n for s, n in zip(part, self.piece)]
            whole = tuple(
                slice(a, min(a + n, end)) for a, n, end in zip(starts, self.piece, self.shape)
            )
            values = shared.piece((self.name, *starts), lambda: self.read(whole))  # noqa: B023
            out = np.empty(_shape(place), values.dtype) if out is None else out
            out[_within(part, place)] = values[_within(part, whole)]
        assert out is not None
        return out


@dataclass(frozen=True, eq=False)
class Statistic(Recipe):
    """A small dask array, which is computed first and handed to every task."""

    chunks: Chunks
    dtype: np.dtype

    def make(self, place: Place, fetch: Fetch, shared: Shared) -> np.ndarray:
        return shared.statistics[self.name][place]


@dataclass(frozen=True, eq=False)
class Windowed(Recipe):
    function: Callable[..., np.ndarray]
    arguments: tuple[tuple[Recipe, Use] | None, ...]
    tiling: Tiling

    def sources(self) -> Sequence[Recipe]:
        return [source for source, _ in filter(None, self.arguments)]

    def widened(self, place: Place) -> Place:
        """Along a batch axis, the function may make a whole chunk at once, as of bands."""
        batch = [
            slice(max(a for a, _ in ends if a <= s.start), min(b for _, b in ends if b >= s.stop))
            for s, ends in zip(place, map(edges, self.tiling.chunks[: self.tiling.batch]))
        ]
        return (*batch, *place[self.tiling.batch :])

    def needs(self, place: Place) -> Iterator[tuple[Recipe, Place]]:
        for source, use in filter(None, self.arguments):
            yield from (
                (source, part) for part in itertools.product(*self.tiling.pieces(use, place))
            )

    def make(self, place: Place, fetch: Fetch, shared: Shared) -> np.ndarray:
        def block(source: Recipe, use: Use) -> np.ndarray:
            return assemble(lambda part: fetch(source, part), self.tiling.pieces(use, place))

        blocks = (None if each is None else block(*each) for each in self.arguments)
        return self.function(self.tiling.window(place), *blocks)


@dataclass(frozen=True, eq=False)
class View(Recipe):
    """`source[key]`, where `key` is for the first axis, with its axes then put in `order`."""

    source: Recipe
    key: int | slice | None
    order: tuple[int, ...]

    def sources(self) -> Sequence[Recipe]:
        return [self.source]

    def needs(self, place: Place) -> Iterator[tuple[Recipe, Place]]:
        first, *rest = (place[axis] for axis in np.argsort(self.order))
        if self.key is None:
            yield self.source, tuple(rest)
        elif isinstance(self.key, slice):
            skipped = self.key.start or 0
            yield self.source, (slice(first.start + skipped, first.stop + skipped), *rest)
        else:
            yield self.source, (slice(self.key, self.key + 1), first, *rest)

    def make(self, place: Place, fetch: Fetch, shared: Shared) -> np.ndarray:
        block = fetch(*next(self.needs(place)))
        block = (
            block[None] if self.key is None else block[0] if isinstance(self.key, int) else block
        )
        return block.transpose(self.order)


@dataclass(frozen=True, eq=False)
class Stack(Recipe):
    planes: tuple[Recipe, ...]

    def sources(self) -> Sequence[Recipe]:
        return self.planes

    def needs(self, place: Place) -> Iterator[tuple[Recipe, Place]]:
        return ((plane, place[1:]) for plane in self.planes[place[0]])

    def make(self, place: Place, fetch: Fetch, shared: Shared) -> np.ndarray:
        blocks = [fetch(*need) for need in self.needs(place)]
        return blocks[0][None] if len(blocks) == 1 else np.stack(blocks)


def _shape(place: Place) -> tuple[int, ...]:
    return tuple(s.stop - s.start for s in place)


def _size(place: Place) -> int:
    return math.prod(_shape(place))


def _within(inner: Place, outer: Place) -> Place:
    return tuple(slice(i.start - o.start, i.stop - o.start) for i, o in zip(inner, outer))


def _hull(a: Place, b: Place) -> Place:
    return tuple(slice(min(s.start, t.start), max(s.stop, t.stop)) for s, t in zip(a, b))


def regions(steps: Sequence[Recipe], place: Place) -> dict[str, list[Place]]:
    """What to make of each step for `place` of the last. Regions that overlap are made as one."""
    found: dict[str, list[Place]] = {step.name: [] for step in steps}
    found[steps[-1].name].append(place)
    for step in reversed(steps):
        for region in found[step.name]:
            for source, part in step.needs(region):
                part, known = source.widened(part), found[source.name]
                near = (
                    i
                    for i, p in enumerate(known)
                    if _size(_hull(p, part)) <= _size(p) + _size(part)
                )
                if (i := next(near, None)) is None:
                    known.append(part)
                else:
                    known[i] = _hull(known[i], part)
        if len(found[step.name]) > _MAX_REGIONS:
            raise TooWide
    return found


class TooWide(Exception):
    """A block would need too much of the store."""


@dataclass(frozen=True, eq=False)
class Follow:
    """A task: one block of a recipe, each step of which is made once and dropped when done with."""

    recipe: Recipe
    places: Places = field(repr=False)

    def __call__(self, shared: Shared, block_id: tuple[int, ...]) -> np.ndarray:
        steps, place = self.recipe.steps(), self.places[block_id]
        wanted = regions(steps, place)
        last_use = {source.name: step for step in steps for source in step.sources()}
        made: dict[str, list[tuple[Place, np.ndarray]]] = {}

        def fetch(recipe: Recipe, part: Place) -> np.ndarray:
            region, values = next(m for m in made[recipe.name] if _hull(m[0], part) == m[0])
            return values[_within(part, region)]

        for step in steps:
            made[step.name] = [(at, step.make(at, fetch, shared)) for at in wanted[step.name]]
            for name in {s.name for s in step.sources() if last_use[s.name] is step}:
                del made[name]
        return compacted(made[self.recipe.name][0][1])
