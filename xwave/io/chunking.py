"""Good chunks for an array."""

import math
from collections.abc import Hashable, Mapping, Sequence

# A side of 1024 keeps a block's planes in cache, and its halo a small part of it.
_SIDE = {1: 2**20, 2: 1024, 3: 128}
_LONGEST = 8  # in sides: a file of whole rows is still cut this fine, and decoded more than once


def good_chunks(
    sizes: Mapping[Hashable, int], dims: Sequence[Hashable], native: Mapping[Hashable, int]
) -> dict[Hashable, int]:
    """About square over `dims`, and in whole multiples of the `native` pieces of the file."""
    side = _SIDE[len(dims)]
    budget = side ** len(dims)
    if len(dims) == 2 and math.prod(sizes[dim] for dim in dims) > 2**32:
        side, budget = 2 * side, 4 * budget  # else the graph, not the data, is what is large

    def fitted(dim: Hashable, target: int) -> int:
        piece = native.get(dim, 1)
        return min(sizes[dim], max(target // piece, 1) * piece)

    chunks = {dim: min(fitted(dim, side), _LONGEST * side) for dim in dims}
    if math.prod(chunks.values()) > 4 * budget:
        chunks = {dim: n if n > side else fitted(dim, side // 2) for dim, n in chunks.items()}
    for dim in reversed([dim for dim in sizes if dim not in dims]):
        room = budget // math.prod(chunks.values())
        chunks[dim] = min(fitted(dim, room), max(16 * room, 1))
    return chunks
