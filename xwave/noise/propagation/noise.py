"""The noise of a whole image, and how a method's function gets its block's share of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xwave.chunked.graph import Array
from xwave.chunked.halos import map_windows
from xwave.chunked.tiling import Argument, OwnWindow, Whole, halo
from xwave.kernels.empty import keeping_gaps
from xwave.kernels.window import Window, compact
from xwave.noise.propagation.levels import BlockNoise
from xwave.noise.propagation.pieces import Piece, by_correlation, part_of, pasted
from xwave.noise.records import Model
from xwave.transforms.moments import moments

Join = Callable[[Window, Iterable[tuple[Piece, Any]]], Any]


class Needs(NamedTuple):
    """What a method wants to know of the noise, beside its rms."""

    samples: bool = False  # of counts, in place of the rms of their background
    outliers: bool = False
    # Whether the blocks must agree on each pixel's noise, as when they look for the same source.
    one_map: bool = False
    correlation: bool = True  # without it, a block is never cut into pieces


class Supply(NamedTuple):
    """How a task gets the noise: `pieces(window, *blocks)`, of the blocks of `arguments`."""

    pieces: Callable[..., Iterator[Piece]]
    arguments: list[Argument]
    depth: int


class Bound(NamedTuple):
    """A function of a window and of the blocks of `arguments`, with the halo that it needs."""

    function: Callable[..., Any]
    arguments: list[Argument]
    depth: int


def _by_piece(
    function: Callable[..., Any],
    pieces: Callable[..., Iterator[Piece]],
    join: Join,
    windowed: Sequence[bool],
    window: Window,
    *blocks: np.ndarray,
) -> Any:
    def result(piece: Piece) -> Any:
        own = (part_of(b, window, piece.window) if cut else b for b, cut in zip(blocks, windowed))
        return function(piece.window, *own, noise=piece.noise)

    return join(window, ((p, result(p)) for p in pieces(window, *blocks[len(windowed) :])))


class Noise(ABC):
    """Of a bare image: as `Arrays` that the user gave, or as the cells that were measured."""

    @abstractmethod
    def supply(self, depth: int, needs: Needs) -> Supply:
        """For a function that needs a halo of `depth`."""

    @abstractmethod
    def as_arrays(self) -> "Arrays":
        """For planes that are not on the image's grid."""

    @abstractmethod
    def typical(self, modes: Sequence[str]) -> Array:
        """One σ for each batch element, or for each of its planes. It may take a pass."""

    @abstractmethod
    def counts(self) -> tuple[Array, Array] | None:
        """The value of one count, which is 0 where there are none; and that of no counts."""

    @property
    @abstractmethod
    def may_be_counts(self) -> bool:
        """Lazily that is not known."""

    def revised(self, change: Callable[[Model], Model]) -> "Noise":
        """With each frame's model changed, if it was measured."""
        return self

    def bound(
        self,
        function: Callable[..., Any],
        arguments: Sequence[Argument],
        depth: int,
        needs: Needs,
        join: Join = pasted,
    ) -> Bound:
        """`function(window, *blocks, noise=a BlockNoise)`, as one of a window and blocks alone."""
        supply = self.supply(depth, needs)
        windowed = [not isinstance(each, Whole | OwnWindow | None) for each in arguments]
        function = partial(_by_piece, function, supply.pieces, join, windowed)
        return Bound(function, [*arguments, *supply.arguments], supply.depth)

    def map_windows(
        self,
        function: Callable[..., np.ndarray],
        arguments: Sequence[Argument],
        modes: Sequence[str],
        depth: int,
        dtype: DTypeLike,
        needs: Needs,
        lead: int = 0,
    ) -> Array:
        """`halos.map_windows`, for such a function that keeps the gaps of its first block."""
        function, arguments, depth = self.bound(function, arguments, depth, needs)
        blank = np.nan if np.issubdtype(dtype, np.inexact) else 0
        return map_windows(keeping_gaps(function, blank), arguments, modes, depth, dtype, lead)


@dataclass(frozen=True)
class Arrays(Noise):
    """They have the image's rank, and length 1 along any axis that they do not vary along."""

    # A pixel's rms: a map; or along its last axis one value, or one for each of some planes.
    sigma: Array
    is_map: bool = False
    # Unless it is white: along its last axis a correlation, and any factors on the first scales.
    spectrum: Array | None = None
    codes: Array | None = None  # of each pixel's own correlation, in place of that one
    # For counts, see `kernels.photons`. Where the step is 0, the samples are the rms.
    step: Array | None = None
    offset: Array | None = None
    samples: Array | None = None
    outliers: Array | None = None

    def supply(self, depth: int, needs: Needs) -> Supply:
        sampled = needs.samples and self.samples is not None
        arguments = [
            self.samples if sampled else self.sigma if self.is_map else Whole(self.sigma),
            Whole(self.spectrum) if self.spectrum is not None else None,
            OwnWindow(self.codes, halo(0))
            if self.codes is not None and needs.correlation
            else None,
            self.step,
            self.offset,
            self.outliers if needs.outliers else None,
        ]
        return Supply(partial(_pieces, depth, self.is_map, sampled), arguments, depth)

    def as_arrays(self) -> "Arrays":
        return self

    def typical(self, modes: Sequence[str]) -> Array:
        return np.sqrt(moments([self.sigma], modes)[..., :1]) if self.is_map else self.sigma

    @property
    def may_be_counts(self) -> bool:
        return self.step is not None

    def counts(self) -> tuple[Array, Array] | None:
        if self.step is None:
            return None
        return self.step, np.zeros((1,) * self.step.ndim) if self.offset is None else self.offset

    def regridded(
        self, of_map: Callable[[Array], Array], of_any: Callable[[Array], Array]
    ) -> "Arrays":
        """For a plane: with `of_map` applied to the maps, and then `of_any` to every array."""
        maps = ["codes", "step", "samples", *["sigma"] * self.is_map]
        arrays = {name: getattr(self, name) for name in {*maps, "sigma", "spectrum"}}
        changed: dict[str, Any] = {
            name: of_any(of_map(each) if name in maps else each)
            for name, each in arrays.items()
            if each is not None
        }
        return replace(self, **changed, offset=None, outliers=None)


def _pieces(
    depth: int,
    is_map: bool,
    sampled: bool,
    window: Window,
    sigma: np.ndarray,
    spectrum: np.ndarray | None,
    codes: np.ndarray | None,
    step: np.ndarray | None,
    offset: np.ndarray | None,
    outliers: np.ndarray | None,
) -> Iterator[Piece]:
    step = step.astype(sigma.dtype) if step is not None and compact(step).any() else None
    noise = BlockNoise(
        sigma, is_map, spectrum, step, offset, sampled and step is not None, outliers
    )
    piece = Piece(window, noise)
    return iter([piece]) if codes is None else by_correlation(piece, codes, depth)
