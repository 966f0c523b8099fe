"""The compiled loops of separable filtering. They share one order of operations, bit for bit."""

import numpy as np

from xwave.kernels.jit import jit


@jit
def _combine(out: np.ndarray, source: np.ndarray, starts: np.ndarray, taps: np.ndarray) -> None:
    """out[i] = Σ taps[k] · source[starts[k] + i], summed in order. The taps are odd in number."""
    a, ta, done = source[starts[0] :], taps[0], min(taps.size, 5)
    if done == 5:
        b, c, d, e = (
            source[starts[1] :],
            source[starts[2] :],
            source[starts[3] :],
            source[starts[4] :],
        )
        tb, tc, td, te = taps[1], taps[2], taps[3], taps[4]
        for i in range(out.size):
            out[i] = ta * a[i] + tb * b[i] + tc * c[i] + td * d[i] + te * e[i]
    elif done == 3:
        b, c, tb, tc = source[starts[1] :], source[starts[2] :], taps[1], taps[2]
        for i in range(out.size):
            out[i] = ta * a[i] + tb * b[i] + tc * c[i]
    else:
        for i in range(out.size):
            out[i] = ta * a[i]
    for k in range(done, taps.size, 2):
        b, c, tb, tc = source[starts[k] :], source[starts[k + 1] :], taps[k], taps[k + 1]
        for i in range(out.size):
            out[i] = out[i] + tb * b[i] + tc * c[i]


@jit
def _unfold(out: np.ndarray, line: np.ndarray, runs: np.ndarray) -> None:
    """Lay the runs of `line` end to end."""
    at = 0
    for r in range(runs.shape[0]):
        first, direction, n = runs[r, 0], runs[r, 1], runs[r, 2]
        part = out[at : at + n]
        if direction == 1:
            source = line[first:]
            for i in range(n):
                part[i] = source[i]
        else:
            for i in range(n):
                part[i] = line[first + direction * i]
        at += n


@jit
def filter_planes(
    out: np.ndarray,
    source: np.ndarray,
    shape: tuple[int, int],
    row_starts: np.ndarray,
    y_taps: np.ndarray,
    x_runs: np.ndarray,
    x_starts: np.ndarray,
    x_taps: np.ndarray,
) -> None:
    """Down the columns and then along the row, a row at a time, so that it stays in cache."""
    height, width = shape
    line = np.empty(width, out.dtype)
    unfolded = np.empty(x_runs[:, 2].sum(), out.dtype)
    in_place = x_runs.shape[0] == 1 and x_runs[0, 1] == 1
    along = line[x_runs[0, 0] :] if in_place else unfolded
    for plane in range(out.shape[0]):
        rows = source[plane * height * width :]
        for y in range(out.shape[1]):
            _combine(line, rows, row_starts[y], y_taps)
            if not in_place:
                _unfold(unfolded, line, x_runs)
            _combine(out[plane, y], along, x_starts, x_taps)


@jit
def filter_depth(out: np.ndarray, source: np.ndarray, starts: np.ndarray, taps: np.ndarray) -> None:
    each = source.size // out.shape[0]
    for cube in range(out.shape[0]):
        for z in range(out.shape[1]):
            _combine(out[cube, z], source[cube * each :], starts[z], taps)


@jit
def any_gap(values: np.ndarray) -> bool:
    found = False
    for i in range(values.size):
        found |= values[i] - values[i] != 0  # true of NaN and ±inf, and it vectorises
    return found


@jit
def _copy_finds_gap(values: np.ndarray, copy: np.ndarray) -> bool:
    found = False
    for i in range(values.size):
        copy[i] = values[i]
        found |= values[i] - values[i] != 0
    return found


@jit
def split(values: np.ndarray, known: np.ndarray, valid: np.ndarray) -> None:
    for i in range(values.size):
        finite = values[i] - values[i] == 0
        known[i] = values[i] if finite else 0
        valid[i] = 1 if finite else 0


@jit
def _mean(total: float, weight: float, own: float, full: float) -> float:
    # Dividing by the full weight could round otherwise than a gap-free block does.
    mean = total / weight if weight != full else total
    return mean if weight > 0 else own


@jit
def renormalise(total: np.ndarray, weight: np.ndarray, own: np.ndarray, full: float) -> None:
    for i in range(total.size):
        total[i] = _mean(total[i], weight[i], own[i], full) + (own[i] - own[i])  # NaN in gaps


@jit
def _columns(
    line: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    taps: np.ndarray,
    edges: np.ndarray,
    unused: int,
) -> None:
    """Filter down the columns into `line`, and extend its ends by the boundary rule."""
    pad = edges.size // 2
    _combine(line[pad:-pad], rows, starts, taps)
    for i in range(unused, pad):
        line[i] = line[pad + edges[i]]
        line[-1 - i] = line[pad + edges[-1 - i]]


@jit
def _kept(detail: float, limit: float) -> float:
    return detail if abs(detail) > limit else detail - detail  # NaN stays NaN


@jit
def _put(
    target: np.ndarray, own: np.ndarray, row: np.ndarray, valid: np.ndarray, limit: np.ndarray
) -> None:
    """Write the details own − row; or, given a `limit`, add those that exceed it."""
    gap = target.dtype.type(np.nan)
    if limit.size:
        for i in range(target.size):
            target[i] += _kept(own[i] - row[i], limit[i]) if valid[i] else gap
    else:
        for i in range(target.size):
            target[i] = own[i] - row[i] if valid[i] else gap


@jit
def _combine_and_put(
    out: np.ndarray,
    target: np.ndarray,
    own: np.ndarray,
    line: np.ndarray,
    starts: np.ndarray,
    taps: np.ndarray,
    limit: np.ndarray,
) -> None:
    """`_combine` of five taps and `_put` in one loop: the arithmetic hides the slow stores."""
    a, b, c = line[starts[0] :], line[starts[1] :], line[starts[2] :]
    d, e = line[starts[3] :], line[starts[4] :]
    ta, tb, tc, td, te = taps[0], taps[1], taps[2], taps[3], taps[4]
    if limit.size:
        for i in range(out.size):
            smooth = ta * a[i] + tb * b[i] + tc * c[i] + td * d[i] + te * e[i]
            out[i], target[i] = smooth, target[i] + _kept(own[i] - smooth, limit[i])
    else:
        for i in range(out.size):
            smooth = ta * a[i] + tb * b[i] + tc * c[i] + td * d[i] + te * e[i]
            out[i], target[i] = smooth, own[i] - smooth


@jit
def _finish(last: np.ndarray, row: np.ndarray, valid: np.ndarray, summing: bool) -> None:
    if summing:
        for i in range(last.size):
            last[i] += row[i]
    else:
        for i in range(last.size):
            last[i] = row[i] if valid[i] else np.nan


@jit
def _aligned(size: int, like: np.ndarray) -> np.ndarray:
    """A buffer that starts on a cache line, so that vectors do not straddle two."""
    room = np.empty(size + 16, like.dtype)
    return room[-np.int64(room.ctypes.data) % 64 // room.itemsize :][:size]


@jit
def stream(
    details: np.ndarray,
    last: np.ndarray,
    corner: tuple[int, int, int],
    images: np.ndarray,
    columns: tuple[int, int],
    taps: np.ndarray,
    full: float,
    first_step: int,
    table: np.ndarray,
    made: np.ndarray,
    lags: np.ndarray,
    rings: np.ndarray,
    edges: np.ndarray,
    limits: np.ndarray,
    limit_rows: np.ndarray,
) -> None:
    """Pass images down through several à trous steps at once, so that only results reach memory.

    Level j is the smoothing after j steps. It makes the rows made[j], trails the input by lags[j]
    rows, and keeps its latest rings[j] rows, with 0 in the gaps. Step j reads the rows table[j].

    With `limits`, no details are written: those above limits[limit_rows[j, image, y]] are added to
    `last` instead.
    """
    steps, (height, width) = len(table), images.shape[1:]
    (left, count), (top, bottom) = columns, made[steps]
    pitch = (width // 16 + 1 | 1) * 16  # odd in cache lines, or the taps' rows evict each other
    bases = np.cumsum(rings) - rings
    rows = _aligned(rings.sum() * pitch, images)
    ring = lags[steps] + rings.max()
    masks = _aligned((ring + 1) * pitch, images)
    ones = ring * pitch
    masks[ones:] = 1
    mask_at = np.empty(height, np.int64)  # rows without gaps share one mask
    line, weight = _aligned(width + edges.size, images), _aligned(width, images)
    summing, limit = limits.size > 0, line[:0]
    starts, mask_starts, shifts = np.empty((3, taps.size), np.int64)
    centre, right = taps.size // 2, left + count

    for b in range(len(images)):
        for tick in range(made[0, 0], bottom + lags[steps]):
            if tick < made[0, 1]:
                source, row = images[b, tick], rows[tick % rings[0] * pitch :]
                mask_at[tick] = tick % ring * pitch if _copy_finds_gap(source, row) else ones
                if mask_at[tick] != ones:
                    split(source, row, masks[mask_at[tick] :])
            for j in range(steps):
                y = tick - lags[j + 1]
                if not made[j + 1, 0] <= y < made[j + 1, 1]:
                    continue
                gaps = False
                for k in range(taps.size):
                    starts[k] = (bases[j] + table[j, y, k] % rings[j]) * pitch
                    mask_starts[k] = mask_at[table[j, y, k]]
                    shifts[k] = edges.size // 2 + ((k - centre) << (first_step + j))
                    gaps |= mask_starts[k] != ones
                own, valid = rows[starts[centre] :], masks[mask_at[y] :]
                row = rows[(bases[j + 1] + y % rings[j + 1]) * pitch :][:width]
                _columns(line, rows, starts, taps, edges, shifts[0])
                wanted = top <= y < bottom
                fused = wanted and taps.size == 5 and not gaps
                if not fused:
                    _combine(row, line, shifts, taps)
                if gaps:
                    _columns(line, masks, mask_starts, taps, edges, shifts[0])
                    _combine(weight, line, shifts, taps)
                    for i in range(width):
                        row[i] = _mean(row[i], weight[i], own[i], full) * valid[i]
                if not wanted:
                    continue
                down, final = corner[1] + y - top, j == steps - 1
                smooth = last[corner[0] + b, down][corner[2] :][:count]
                if summing:
                    target, limit = smooth, limits[limit_rows[j, b, y - top]]
                    target[: count * (j == 0)] = 0
                else:
                    target = details[j, corner[0] + b, down][corner[2] :][:count]
                direct = fused and final and not summing
                if fused:
                    core = smooth if direct else row[left:right]
                    _combine_and_put(core, target, own[left:], line[left:], shifts, taps, limit)
                    _combine(row[:left], line, shifts, taps)
                    _combine(row[right:], line[right:], shifts, taps)
                else:
                    _put(target, own[left:], row[left:], valid[left:], limit)
                if final and not direct:
                    _finish(smooth, row[left:], valid[left:], summing)
