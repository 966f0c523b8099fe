"""Which part of each argument a block of the result needs."""

import copy
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from xwave.chunked.graph import Array, Chunks, Place
from xwave.kernels.window import Span, Window

Block = TypeVar("Block")
Need = Callable[[int, Span], Span]  # along a windowed axis: from a block's core to what it reads
Pieces = list[list[slice]]  # for each axis, the ranges to lay end to end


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

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(sum, self.chunks))

    @property
    def batch(self) -> int:
        """The number of axes that are not windowed."""
        return len(self.chunks) - len(self.modes)

    def core(self, axis: int, along: slice) -> Span:
        return Span.of(
            sum(self.chunks[self.batch + axis]), self.modes[axis], along.start, along.stop
        )

    def window(self, place: Place) -> Window:
        return tuple(self.need(a, self.core(a, s)) for a, s in enumerate(place[self.batch :]))

    def use_of(self, argument: Present) -> Use:
        own = argument.need if isinstance(argument, OwnWindow) else self.need
        return Use(array_of(argument).shape, None if isinstance(argument, Whole) else own)

    def span(self, use: Use, axis: int, along: slice) -> Span:
        """What is read of an argument along a windowed axis. Axes of length 1 broadcast."""
        size = use.shape[self.batch + axis]
        if use.need is None or size == 1:
            return Span.of(size, "wrap")
        return use.need(axis, self.core(axis, along))

    def pieces(self, use: Use, place: Place) -> Pieces:
        """Batch axes whose length is not the result's are passed whole."""
        sizes = zip(place[: self.batch], use.shape, self.shape)
        spans = (self.span(use, a, s) for a, s in enumerate(place[self.batch :]))
        return [[s if n == ours else slice(0, n)] for s, n, ours in sizes] + [
            [slice(*held) for held in span.held] for span in spans
        ]


def array_of(argument: Present) -> Array:
    return argument.array if isinstance(argument, Whole | OwnWindow) else argument


def replaced(argument: Present, array: Array) -> Present:
    return argument._replace(array=array) if isinstance(argument, Whole | OwnWindow) else array


def assemble(read: Callable[[Place], np.ndarray], pieces: Sequence[Sequence[slice]]) -> np.ndarray:
    """One block from what `read` gives for each combination of ranges along its last axes."""
    blocks = [read(place) for place in itertools.product(*pieces)]
    for axis in range(-1, -len(pieces) - 1, -1):
        if (n := len(pieces[axis])) > 1:
            join = np.ma.concatenate if np.ma.isMaskedArray(blocks[0]) else np.concatenate
            blocks = [join(blocks[i : i + n], axis) for i in range(0, len(blocks), n)]
    return blocks[0]


def compacted(result: Block) -> Block:
    """A view would keep a whole window alive."""
    if isinstance(result, np.ndarray) and getattr(result.base, "nbytes", 0) > 1.2 * result.nbytes:
        return copy.copy(result)
    return result
