"""Which window of its arguments each output block needs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from xwave.chunked.graph import Array, Chunks, Index, edges
from xwave.kernels.window import Span, Window

Plan = tuple[tuple[Span, ...], ...]  # for each windowed axis, the span of each output block


class Apart(NamedTuple):
    """An argument on a grid of its own, with its window for each output block.

    Without `spans`, each block gets all that its batch elements have, as of a statistic.
    """

    array: Array
    spans: Plan | None = None


def with_spans(argument: Any, spans: Plan) -> tuple[Array, Plan]:
    """An argument's array and its windows. Axes of length 1 broadcast."""
    array, own = argument if isinstance(argument, Apart) else (argument, spans)
    return array, tuple(
        own[axis] if own and n > 1 else (Span.of(n, "wrap"),) * len(spans[axis])
        for axis, n in enumerate(array.shape[-len(spans) :])
    )


def plan(chunks: Chunks, modes: Sequence[str], depth: int | Sequence[int] = 0) -> Plan:
    depths = [depth] * len(modes) if isinstance(depth, int) else depth
    return tuple(
        tuple(Span.of(sum(sizes), mode, start, stop).grown(d) for start, stop in edges(sizes))
        for sizes, mode, d in zip(chunks[-len(modes) :], modes, depths)
    )


def window_at(spans: Plan, index: Index) -> Window:
    return tuple(axis[i] for axis, i in zip(spans, index[-len(spans) :]))
