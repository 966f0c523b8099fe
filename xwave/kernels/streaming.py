"""Images pass through several à trous steps at once, so that only results reach memory.

The taps are added in the order of `loops`, bit for bit. Each helper is called from one place, since
every call is compiled anew, and each new worker waits for that.
"""

import itertools
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xwave.kernels.jit import flat, jit, leaf
from xwave.kernels.separable import Taps, tap_table
from xwave.kernels.window import Range, Span, Window, grown, read, whole

TAPS = 5  # the most; fewer are padded with zeros
_PLANES = 16  # the most; fewer are repeated, so that one compiled version serves any number


class Schedule(NamedTuple):
    """Level j is the smoothing after j steps, made along the first axis of a window."""

    table: np.ndarray  # by step and row, the rows that it reads
    made: np.ndarray  # by level, the range of rows that it makes
    lags: np.ndarray  # by how many rows it trails the input
    rings: np.ndarray  # how many of its latest rows it keeps


@lru_cache(maxsize=256)
def schedule(rows: Span, core: Range, taps: int, steps: range) -> Schedule:
    table = np.stack([tap_table(rows, rows, taps, 2**j) for j in steps])
    made = [core]
    for reads in table[::-1]:
        needed = reads[slice(*made[0])]
        made.insert(0, (needed.min(), needed.max() + 1))
    offsets = [t[slice(*m)] - np.arange(*m)[:, None] for t, m in zip(table, made[1:])]
    lags = np.cumsum([0, *(offset.max() for offset in offsets)])
    return Schedule(table, np.array(made), lags, np.array([np.ptp(o) + 1 for o in offsets] + [1]))


@leaf
def _take(source: np.ndarray, row: np.ndarray, valid: np.ndarray) -> bool:
    """Copy a row, with 0 in its gaps; and whether it has any."""
    found = False
    for i in range(source.size):
        finite = source[i] - source[i] == 0
        row[i], valid[i] = source[i] if finite else np.float32(0), finite
        found |= not finite
    return found


@leaf
def _down(
    line: np.ndarray, rows: np.ndarray, starts: np.ndarray, taps: np.ndarray, edges: np.ndarray,
    unused: int,
) -> None:  # fmt: skip
    """Filter down the columns into `line`, and extend its ends by the boundary rule."""
    a, b, c = rows[starts[0] :], rows[starts[1] :], rows[starts[2] :]
    d, e, pad = rows[starts[3] :], rows[starts[4] :], edges.size // 2
    ta, tb, tc, td, te, inner = taps[0], taps[1], taps[2], taps[3], taps[4], line[pad:]
    for i in range(line.size - 2 * pad):
        inner[i] = ta * a[i] + tb * b[i] + tc * c[i] + td * d[i] + te * e[i]
    for i in range(unused, pad):
        line[i], line[-1 - i] = inner[edges[i]], inner[edges[-1 - i]]


@leaf
def _across(
    count: int, out: np.ndarray, target: np.ndarray, own: np.ndarray, line: np.ndarray,
    shifts: np.ndarray, taps: np.ndarray, limit: np.ndarray | None,
) -> None:  # fmt: skip
    """Smooth along the row into `out`, and write the details; or add those above a `limit`.

    In one loop, the arithmetic hides the slow stores.
    """
    a, b, c = line[shifts[0] :], line[shifts[1] :], line[shifts[2] :]
    d, e = line[shifts[3] :], line[shifts[4] :]
    ta, tb, tc, td, te = taps[0], taps[1], taps[2], taps[3], taps[4]
    for i in range(count):
        smooth = ta * a[i] + tb * b[i] + tc * c[i] + td * d[i] + te * e[i]
        detail = own[i] - smooth
        if limit is not None:
            detail = target[i] + (detail if abs(detail) > limit[i] else detail - detail)
        out[i], target[i] = smooth, detail


@leaf
def _across_gaps(
    count: int, out: np.ndarray, target: np.ndarray, own: np.ndarray, line: np.ndarray,
    shifts: np.ndarray, taps: np.ndarray, limit: np.ndarray | None,
    valid: np.ndarray, weights: np.ndarray, full: float, blank: float,
) -> None:  # fmt: skip
    """The same, over the valid taps. In gaps `out` gets `blank`, and `target` NaN."""
    a, b, c = line[shifts[0] :], line[shifts[1] :], line[shifts[2] :]
    d, e = line[shifts[3] :], line[shifts[4] :]
    ma, mb, mc = weights[shifts[0] :], weights[shifts[1] :], weights[shifts[2] :]
    md, me = weights[shifts[3] :], weights[shifts[4] :]
    ta, tb, tc, td, te = taps[0], taps[1], taps[2], taps[3], taps[4]
    for i in range(count):
        total = ta * a[i] + tb * b[i] + tc * c[i] + td * d[i] + te * e[i]
        weight = ta * ma[i] + tb * mb[i] + tc * mc[i] + td * md[i] + te * me[i]
        # Dividing by the full weight could round otherwise than a gap-free block does.
        value, smooth = own[i], total / (weight if weight != full else np.float32(1))
        smooth = smooth if weight > 0 else value
        detail = value - smooth
        if limit is not None:
            detail = target[i] + (detail if abs(detail) > limit[i] else detail - detail)
        known = valid[i] != 0
        out[i], target[i] = smooth if known else blank, detail if known else np.float32(np.nan)


class _Room(NamedTuple):
    rows: np.ndarray  # the levels' rings, with 0 in the gaps
    bases: np.ndarray  # where each ring starts, in rows
    masks: np.ndarray  # a ring as long as the deepest lag
    gappy: np.ndarray  # by row of the image
    lines: np.ndarray  # values and weights, filtered down the columns
    spare: np.ndarray  # takes the details of the halo
    starts: np.ndarray  # of the taps: in `rows`, in `masks` and in `lines`
    edges: np.ndarray  # the columns that lie beyond the two ends
    pitch: int


@jit
def _stream(
    details: tuple[np.ndarray, ...], last: np.ndarray, corner: tuple[int, int, int],
    images: np.ndarray, left: int, right: int, taps: np.ndarray, offsets: np.ndarray, full: float,
    plan: Schedule, room: _Room, limits: np.ndarray | None, limit_rows: np.ndarray,
) -> None:  # fmt: skip
    steps, width, pitch, rows = len(plan.table), images.shape[2], room.pitch, room.rows
    top, bottom, ring = plan.made[steps, 0], plan.made[steps, 1], room.masks.size // pitch
    starts, mask_starts, shifts = room.starts[0], room.starts[1], room.starts[2]
    line, weights = room.lines[0], room.lines[1]
    for b in range(len(images)):
        for tick in range(plan.made[0, 0], bottom + plan.lags[steps]):
            if tick < plan.made[0, 1]:
                row, valid = rows[tick % plan.rings[0] * pitch :], room.masks[tick % ring * pitch :]
                room.gappy[tick] = _take(images[b, tick], row, valid)
            for j in range(steps):
                y, gaps = tick - plan.lags[j + 1], False
                if not plan.made[j + 1, 0] <= y < plan.made[j + 1, 1]:
                    continue
                for k in range(TAPS):
                    read = plan.table[j, y, k]
                    starts[k] = (room.bases[j] + read % plan.rings[j]) * pitch
                    mask_starts[k], gaps = read % ring * pitch, gaps or room.gappy[read]
                    shifts[k] = room.edges.size // 2 + (offsets[k] << j)
                _down(line, rows, starts, taps, room.edges, shifts[0])
                if gaps:
                    _down(weights, room.masks, mask_starts, taps, room.edges, shifts[0])
                own, valid = rows[starts[2] :], room.masks[mask_starts[2] :]
                row = rows[(room.bases[j + 1] + y % plan.rings[j + 1]) * pitch :]
                for part in range(3):  # the halo on the left, the core, the halo on the right
                    first = 0 if part == 0 else left if part == 1 else right
                    count = (left if part == 0 else right if part == 1 else width) - first
                    out, target, blank = row[first:], room.spare, np.float32(0)
                    wanted, image, down = (
                        part == 1 and top <= y < bottom,
                        corner[0] + b,
                        corner[1] + y - top,
                    )
                    if limits is None:
                        limit = None
                        if wanted:
                            target = details[j][image, down][corner[2] :]
                        if wanted and j == steps - 1:
                            out, blank = last[image, down][corner[2] :], np.float32(np.nan)
                    else:
                        # Any limit will do for the halo, but one that overlaps `target` is slow.
                        limit = limits[limit_rows[j, b, y - top]] if wanted else own
                        target = last[image, down] if wanted else target
                        for i in range(count if j == 0 else 0):
                            target[i] = 0
                    if gaps:
                        _across_gaps(
                            count, out, target, own[first:], line[first:], shifts, taps, limit,
                            valid[first:], weights[first:], full, blank,
                        )  # fmt: skip
                    else:
                        _across(count, out, target, own[first:], line[first:], shifts, taps, limit)
                    if limits is not None:
                        for i in range(count if j == steps - 1 else 0):
                            target[i] += out[i]


def _aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """A buffer that starts on a cache line, so that vectors do not straddle two."""
    room = np.empty(size * dtype.itemsize + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][: size * dtype.itemsize].view(dtype)


def _room(plan: Schedule, columns: Span, pad: int, dtype: np.dtype) -> _Room:
    width = columns.size
    pitch = (
        width // 64 + 1 | 1
    ) * 64 + 16  # odd in cache lines, or the taps' rows evict each other
    masks = _aligned((plan.lags[-1] + plan.rings.max()) * pitch, np.dtype(np.uint8))
    return _Room(
        rows=_aligned(plan.rings.sum() * pitch, dtype),
        bases=np.cumsum(plan.rings) - plan.rings,
        masks=masks,
        gappy=np.empty(plan.table.shape[1], bool),
        lines=_aligned(2 * (width + 2 * pad), dtype).reshape(2, -1),
        spare=np.zeros(width, dtype),
        starts=np.empty((3, TAPS), np.int64),
        edges=read(np.arange(width), (columns,), [[(-pad, 0), (width, width + pad)]]),
        pitch=pitch,
    )


def stream(
    images: np.ndarray,
    window: Window,
    taps: Taps,
    full: float,
    steps: range,
    margin: int,
    outputs: tuple[Iterable[np.ndarray], np.ndarray, Sequence[int]],
    limits: tuple[np.ndarray, np.ndarray] | None = None,
) -> None:
    """Write the details and the last smoothing of the core plus `margin`, from a corner on.

    `full` is the weight of a smoothing without gaps. With `limits`, no details are written: those
    above limits[0][limits[1][j, image, y]] are added to the last smoothing instead.
    """
    (top, height), (left, count) = (
        (have.locate(want.held[0][0]), want.length)
        for have, want in zip(window, grown(window, margin))
    )
    rows, columns = whole(images.shape, [span.mode for span in window])
    plan, spare = schedule(rows, (top, top + height), len(taps), steps), (TAPS - len(taps)) // 2
    which = np.pad(np.arange(len(taps)), spare, "edge")
    details, last, corner = outputs
    _stream(
        tuple(itertools.islice(itertools.cycle(details), _PLANES)), last, tuple(corner),
        flat(images).reshape(images.shape), left, left + count,
        np.array((0,) * spare + taps + (0,) * spare, images.dtype),
        (which - len(taps) // 2) * 2**steps.start, images.dtype.type(full),
        plan._replace(table=np.ascontiguousarray(plan.table[..., which])),
        _room(plan, columns, len(taps) // 2 * 2 ** steps[-1], images.dtype),
        *(limits or (None, np.empty((0, 0, 0), np.int64))),
    )  # fmt: skip
