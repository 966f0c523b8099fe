"""Where a block lies in the whole array, and what lies beyond the array's edges."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from types import EllipsisType
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

Trailing = tuple[EllipsisType | slice, ...]
Range = tuple[int, int]
Part = TypeVar("Part")  # of an axis
Run = tuple[int, int, int]  # first index, direction (1, -1 or 0), length

PAD_MODES: dict[str, Literal["reflect", "symmetric", "edge", "wrap"]] = {
    "mirror": "reflect",
    "reflect": "symmetric",
    "nearest": "edge",
    "wrap": "wrap",
}


class Span(NamedTuple):
    """One axis of a block: the core it answers for, and the ranges of the axis it holds."""

    size: int
    mode: str
    start: int
    stop: int
    held: tuple[Range, ...]

    @classmethod
    def of(cls, size: int, mode: str, start: int = 0, stop: int | None = None) -> "Span":
        stop = size if stop is None else stop
        return cls(size, mode, start, stop, ((start, stop),))

    @property
    def length(self) -> int:
        return sum(high - low for low, high in self.held)

    @property
    def period(self) -> int | None:
        """After which the boundary rule repeats the axis, if it does."""
        periods = {"wrap": self.size, "reflect": 2 * self.size, "mirror": 2 * self.size - 2}
        return 1 if self.size == 1 else periods.get(self.mode)

    def grown(self, depth: int) -> "Span":
        """Hold the core and a halo, which stops at the true edges unless the axis wraps."""
        low, high = self.start - depth, self.stop + depth
        if self.mode == "wrap" and high - low < self.size:
            held = tuple((first, first + n) for first, _, n in self.runs(low, high))
        elif self.mode == "wrap":
            held = ((0, self.size),)
        else:
            held = ((max(low, 0), min(high, self.size)),)
        return self._replace(held=held)

    def holding(self, ranges: Sequence[Range]) -> "Span":
        """Hold just the samples that `ranges` refer to, the boundary rule applied."""
        ends = [
            sorted((first, first + direction * (n - 1)))
            for low, high in ranges
            for first, direction, n in self.runs(low, high)
        ]
        held: list[Range] = []
        for low, last in sorted(ends):
            if held and low <= held[-1][1]:
                held[-1] = (held[-1][0], max(held[-1][1], last + 1))
            else:
                held.append((low, last + 1))
        return self._replace(held=tuple(held))

    def runs(self, low: int, high: int) -> Iterator[Run]:
        """The samples that stand at positions low..high-1, which may lie off the axis."""
        n = self.size
        while low < high:
            if n == 1 or (self.mode == "nearest" and low >= n):
                first, direction, room = n - 1, 0, high - low
            elif (period := self.period) is None:
                first, direction, room = (0, 0, -low) if low < 0 else (low, 1, n - low)
            else:
                phase = low % period
                if phase < n:
                    first, direction, room = phase, 1, n - phase
                else:
                    first = period - phase - (self.mode == "reflect")
                    direction, room = -1, period - phase
            room = min(room, high - low)
            yield first, direction, room
            low += room

    def locate(self, index: int) -> int:
        """Where sample `index` of the axis lies in the block."""
        offset = 0
        for low, high in self.held:
            if low <= index < high:
                return offset + index - low
            offset += high - low
        raise IndexError(f"sample {index} is not in {self}")

    def local_runs(self, ranges: Sequence[Range]) -> list[Run]:
        """`runs` for several ranges, as places in the block."""
        return [
            (self.locate(first), direction, n)
            for low, high in ranges
            for first, direction, n in self.runs(low, high)
        ]

    def indices(self) -> np.ndarray:
        return np.concatenate([np.arange(low, high) for low, high in self.held])


Window = tuple[Span, ...]  # the last axes of a block; any before them are a batch


def whole(shape: Sequence[int], modes: Sequence[str]) -> Window:
    return tuple(Span.of(n, mode) for n, mode in zip(shape[-len(modes) :], modes))


def grown(window: Window, depth: int | Sequence[int]) -> Window:
    depths = [depth] * len(window) if isinstance(depth, int) else depth
    return tuple(span.grown(d) for span, d in zip(window, depths))


def extended(window: Window, margin: int) -> Window:
    """On the same block, with a core that is `margin` wider on every side, past the edges too."""
    return tuple(s._replace(start=s.start - margin, stop=s.stop + margin) for s in window)


def trailing(index: Iterable[slice]) -> Trailing:
    """An index for the last axes."""
    return (..., *index)


def subdivided(window: Window, most: Sequence[int]) -> Iterator[tuple[Window, Trailing]]:
    """Windows on the same block whose cores tile this one's, and the place of each in it."""
    cuts = []
    for span, limit in zip(window, most):
        n = span.stop - span.start
        count = -(-n // limit)
        cuts.append(list(itertools.pairwise(n * i // count for i in range(count + 1))))
    for tile in itertools.product(*cuts):
        spans = (s._replace(start=s.start + a, stop=s.start + b) for s, (a, b) in zip(window, tile))
        yield tuple(spans), (..., *(slice(a, b) for a, b in tile))


def read(block: np.ndarray, window: Window, ranges: Sequence[Sequence[Range]]) -> np.ndarray:
    """The given positions along each axis, by the boundary rule where they lie off it."""
    for axis, (span, wanted) in enumerate(zip(window, ranges), block.ndim - len(window)):
        parts = []
        for first, direction, n in span.local_runs(wanted):
            low = first if direction >= 0 else first - n + 1
            part = block[(slice(None),) * axis + (slice(low, low + (n if direction else 1)),)]
            if direction < 0:
                part = np.flip(part, axis)
            parts.append(part if direction else part.repeat(n, axis))
        block = parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
    return block


def cut(block: np.ndarray, window: Window, target: Window | None = None) -> np.ndarray:
    """The part of `block` that `target` holds: by default, the core."""
    return read(block, window, [span.held for span in target or grown(window, 0)])


def assemble(
    read: Callable[[tuple[Part, ...]], np.ndarray], pieces: Sequence[Sequence[Part]]
) -> np.ndarray:
    """One block from what `read` gives for each combination of ranges along its last axes."""
    blocks = [read(place) for place in itertools.product(*pieces)]
    for axis in range(-1, -len(pieces) - 1, -1):
        if (n := len(pieces[axis])) > 1:
            join = np.ma.concatenate if np.ma.isMaskedArray(blocks[0]) else np.concatenate
            blocks = [join(blocks[i : i + n], axis) for i in range(0, len(blocks), n)]
    return blocks[0]


def by_piece(make: Callable[[Window], np.ndarray], window: Window, target: Window) -> np.ndarray:
    """All that `target` holds, by a function that gives a window's core, which cannot wrap."""

    def piece(place: tuple[slice, ...]) -> np.ndarray:
        return make(tuple(s._replace(start=p.start, stop=p.stop) for s, p in zip(window, place)))

    return assemble(piece, [[slice(*held) for held in span.held] for span in target])


def core_of(block: np.ndarray, window: Window) -> np.ndarray:
    """`cut`, for a block that may have length 1 along some axes, to broadcast."""
    spans = zip(window, block.shape[-len(window) :])
    return cut(block, tuple(span if n > 1 else Span.of(1, span.mode) for span, n in spans))


def compact(array: np.ndarray) -> np.ndarray:
    """Undo broadcasting."""
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]


def padded(block: np.ndarray, window: Window, depth: int | Sequence[int]) -> np.ndarray:
    """The core with `depth` samples on every side, extended past the true edges."""
    depths = [depth] * len(window) if isinstance(depth, int) else depth
    return read(block, window, [[(s.start - d, s.stop + d)] for s, d in zip(window, depths)])


def outer(lines: Iterable[np.ndarray]) -> np.ndarray:
    """The product of one vector for each axis."""
    return reduce(np.multiply.outer, lines)


def float_type(dtype: DTypeLike) -> np.dtype:
    return np.result_type(dtype, np.float32).newbyteorder("=")


def as_float(block: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """Native floats, with masked values as NaN. No copy if `block` is that already."""
    block = block.astype(dtype or float_type(block.dtype), copy=False)
    return np.asarray(np.ma.filled(block, np.nan))
