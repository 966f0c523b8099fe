"""The typical noise of a whole image: that of the frame with the median σ, by area."""

import heapq
import zlib
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xwave.chunked.graph import Array
from xwave.chunked.reductions import reduce_windows
from xwave.kernels.window import Window
from xwave.noise.records import Cell, Model

MOST_FRAMES = 1024  # of a larger mosaic, a sample of so many will do

_NUMBERS = ("sigma", "gain", "offset", "raw_counts")


class Frame(NamedTuple):
    lot: tuple[int, ...]  # by place, so that the chunks do not matter; the sample has the lowest
    area: int
    model: Model  # without its maps


def _frames(cell: Cell) -> list[Frame]:
    lot = zlib.crc32(repr(cell.origin).encode())
    return [
        Frame((lot, *cell.origin, number), area, replace(model, rms=None, gains=None))
        for number, (area, model) in enumerate(zip(cell.areas, cell.models))
    ]


def _sample(frames: Iterable[Frame]) -> list[Frame]:
    """Empty frames come last."""
    return heapq.nsmallest(MOST_FRAMES, frames, key=lambda frame: (not frame.area, frame.lot))


def _summarise(window: Window, cells: np.ndarray) -> list[list[Frame]]:
    elements = cells.reshape(-1, np.prod(cells.shape[-len(window) :], dtype=int))
    return [_sample(frame for cell in own for frame in _frames(cell)) for own in elements]


def _merge(*summaries: list[list[Frame]]) -> list[list[Frame]]:
    return [_sample(frame for each in same for frame in each) for same in zip(*summaries)]


def _median(frames: list[Frame]) -> Model:
    ordered = sorted(frames, key=lambda frame: frame.model.sigma)
    areas = np.cumsum([frame.area for frame in ordered])
    return ordered[np.searchsorted(areas, areas[-1] / 2)].model


def _finish(summary: list[list[Frame]]) -> np.ndarray:
    models = map(_median, summary)
    return np.array([[*(getattr(m, name) for name in _NUMBERS), *m.correlation] for m in models])


def values(cells: Array, ndim: int) -> dict[str, Array]:
    """Statistics with the names of a `Model`'s fields. They take a pass over the whole image."""
    size = len(_NUMBERS) + 1 + ndim
    found = reduce_windows(_summarise, _merge, _finish, [cells], ["mirror"] * ndim, 0, size)
    numbers = {name: found[..., i : i + 1] for i, name in enumerate(_NUMBERS)}
    return numbers | {"correlation": found[..., len(_NUMBERS) :]}
