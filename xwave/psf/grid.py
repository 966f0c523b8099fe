"""A PSF that may vary: kernels at the nodes of a grid, and linear interpolation between them."""

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class PsfGrid:
    """Beyond its outermost nodes the PSF stays as it is there. One PSF is a grid of one node."""

    kernels: np.ndarray  # (node, ...): centred, with sums of 1; by set, and then as the grid lies
    positions: tuple[np.ndarray, ...]  # of the nodes along each axis, in pixels; rising
    # For each batch element its set of nodes; or one number for them all.
    sets: np.ndarray = field(default_factory=lambda: np.zeros(1, int))

    @classmethod
    def of_one(cls, kernel: np.ndarray) -> "PsfGrid":
        return cls(kernel[None], (np.zeros(1),) * kernel.ndim)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.positions))

    @cached_property
    def typical(self) -> np.ndarray:
        return self.kernels.mean(axis=0)

    def shares(self, elements: np.ndarray | int, places: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each row of `places`, the numbers of the nodes round it, and their weights."""
        sides = []
        for own, along in zip(self.positions, places.T[-len(self.positions) :]):
            at = np.interp(np.nan_to_num(along), own, np.arange(len(own)))
            low = at.astype(int)
            ends = [(low, 1 - (at - low)), (np.minimum(low + 1, len(own) - 1), at - low)]
            sides.append(ends[: len(own)])
        first = self.sets.take(elements, mode="clip") * math.prod(self.shape)
        corners = [list(zip(*corner)) for corner in itertools.product(*sides)]
        nodes = [first + np.ravel_multi_index(indices, self.shape) for indices, _ in corners]
        weights = [np.prod(shares, axis=0) for _, shares in corners]
        return np.stack(nodes, axis=1), np.stack(weights, axis=1)

    def at(self, element: int, place: np.ndarray) -> np.ndarray:
        nodes, weights = self.shares(element, place[None])
        return np.tensordot(weights[0], self.kernels[nodes[0]], 1)
