"""A filter works with one correlation. A block that has several is filtered a piece at a time."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from xwave.kernels.window import Span, Window, compact, cut, grown, trailing
from xwave.noise.propagation import spectrum
from xwave.noise.propagation.levels import BlockNoise


class Piece(NamedTuple):
    window: Window
    noise: BlockNoise


def part_of(block: np.ndarray, window: Window, target: Window) -> np.ndarray:
    """What `target` holds of a block, which may have length 1 along some axes, to broadcast."""
    sizes = block.shape[-len(window) :]
    pairs = [
        both if n > 1 else [Span.of(1, "mirror")] * 2 for n, *both in zip(sizes, window, target)
    ]
    have, want = zip(*pairs)
    return cut(block, have, want)


def _box(owned: np.ndarray, window: Window) -> list[slice]:
    """Round all that is true, within the core."""
    box = []
    for axis, span in enumerate(window, owned.ndim - len(window)):
        (held,) = np.nonzero(owned.any(tuple(a for a in range(owned.ndim) if a != axis)))
        everywhere = owned.shape[axis] == 1
        box.append(slice(0, span.stop - span.start) if everywhere else slice(held[0], held[-1] + 1))
    return box


def _with_correlation(noise: BlockNoise, code: np.ndarray, ndim: int) -> BlockNoise:
    """Any factors on the scales stay."""
    own = spectrum.decode(code, ndim)
    if noise.spectrum is None:
        return noise._replace(spectrum=own) if code.any() else noise
    factors = noise.spectrum[..., 1 + ndim :]
    batch = np.broadcast_shapes(own.shape[:-1], factors.shape[:-1])
    both = [np.broadcast_to(each, (*batch, each.shape[-1])) for each in (own, factors)]
    return noise._replace(spectrum=np.concatenate(both, axis=-1))


def by_correlation(whole: Piece, codes: np.ndarray, depth: int) -> Iterator[Piece]:
    """`codes` has that of each pixel of the core. Batch elements take theirs in turn, together."""
    window, noise = whole
    ndim, codes = len(window), compact(codes)
    axes, done = tuple(range(-ndim, 0)), np.iinfo(codes.dtype).max
    if (codes == (first := codes[trailing([slice(1)] * ndim)])).all():
        yield Piece(window, _with_correlation(noise, first, ndim))
        return
    left = np.broadcast_to(codes, (*codes.shape[:-ndim], *(s.stop - s.start for s in window)))
    while ((code := left.min(axes, keepdims=True)) < done).any():
        owned = (left == code) & (code < done)
        left, box = np.where(owned, done, left), _box(owned, window)
        core = (
            s._replace(start=s.start + int(b.start), stop=s.start + int(b.stop))
            for s, b in zip(window, box)
        )
        inner = grown(tuple(core), depth)
        maps: dict[str, Any] = {n: part_of(getattr(noise, n), window, inner) for n in noise.maps}
        own = noise._replace(**maps, owned=owned[trailing(box)])
        yield Piece(inner, _with_correlation(own, np.where(code < done, code, 0), ndim))


def pasted(window: Window, results: Iterable[tuple[Piece, np.ndarray]]) -> np.ndarray:
    """The core of `window`, from those of its pieces."""
    out, core = None, [span.stop - span.start for span in window]
    for piece, result in results:
        if piece.noise.owned is None and list(result.shape[-len(core) :]) == core:
            return result
        if out is None:
            out = np.empty((*result.shape[: -len(core)], *core), result.dtype)
        place = (slice(p.start - s.start, p.stop - s.start) for p, s in zip(piece.window, window))
        owned = True if piece.noise.owned is None else piece.noise.owned
        np.copyto(out[trailing(place)], result, where=owned)
    assert out is not None
    return out
