"""Which part of each argument a block of the result needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from xwave.chunked.graph import Array
from xwave.kernels.grid import Chunks, Place, edges
from xwave.kernels.window import Range, Span, Window

Need = Callable[[int, Span], Span]  # along a windowed axis: from a block's core to what it reads


class Whole(NamedTuple):
    """An argument of which each block gets all that its batch elements have, as of a statistic."""

    array: Array


class OwnWindow(NamedTuple):
    """An argument with a window of its own, and perhaps on a grid of its own."""

    array: Array
    need: Need


Present = Array | Whole | OwnWindow
Argument = Present | None


class Use(NamedTuple):
    """How an argument is read, apart from its values. With no `need`, it is read whole."""

    shape: tuple[int, ...]
    need: Need | None


def _grown(depth: int, axis: int, core: Span) -> Span:
    return core.grown(depth)


def halo(depth: int) -> Need:
    return partial(_grown, depth)


@dataclass(frozen=True)
class Tiling:
    """A result's chunks, and the window of each along its last len(modes) axes."""

    chunks: Chunks
    modes: tuple[str, ...]
    need: Need

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(sum, self.chunks))

    @property
    def batch(self) -> int:
        """The number of axes that are not windowed."""
        return len(self.chunks) - len(self.modes)

    def _span(self, need: Need, axis: int, along: Range) -> Span:
        windowed = axis - self.batch
        return need(windowed, Span.of(self.shape[axis], self.modes[windowed], *along))

    def window(self, place: Place) -> Window:
        along = list(enumerate(place))[self.batch :]
        return tuple(self._span(self.need, axis, (s.start, s.stop)) for axis, s in along)

    def spans(self) -> list[list[Span]]:
        """Along each windowed axis, those of all the blocks."""
        axes = range(self.batch, len(self.chunks))
        return [[self._span(self.need, a, core) for core in edges(self.chunks[a])] for a in axes]

    def use_of(self, argument: Present) -> Use:
        own = argument.need if isinstance(argument, OwnWindow) else self.need
        return Use(array_of(argument).shape, None if isinstance(argument, Whole) else own)

    def _goes_whole(self, use: Use, axis: int) -> bool:
        """To every block: a batch axis whose length is not the result's, or one that broadcasts."""
        if axis < self.batch:
            return use.shape[axis] != self.shape[axis]
        return use.need is None or use.shape[axis] == 1

    def ranges(self, use: Use, axis: int, along: Range) -> list[Range]:
        """What a block reads of an argument along one axis, to be laid end to end."""
        if self._goes_whole(use, axis):
            return [(0, use.shape[axis])]
        return (
            list(self._span(use.need, axis, along).held)
            if use.need and axis >= self.batch
            else [along]
        )

    def layouts(self, use: Use) -> list[list[list[Range]]]:
        """By axis, the `ranges` of all the blocks; or of one, if that goes to them all."""
        return [
            [
                self.ranges(use, axis, core)
                for core in edges(sizes[:1] if self._goes_whole(use, axis) else sizes)
            ]
            for axis, sizes in enumerate(self.chunks)
        ]


def array_of(argument: Present) -> Array:
    return argument.array if isinstance(argument, Whole | OwnWindow) else argument
