"""The compiled loops of separable filtering. They share one order of operations, bit for bit."""

import numpy as np

from xwave.kernels.jit import jit, leaf


def weighted_sum(out: np.ndarray, source: np.ndarray, starts: np.ndarray, taps: np.ndarray) -> None:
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


_combine = leaf(weighted_sum)


@leaf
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
def filter_halving(out: np.ndarray, lines: np.ndarray, filters: np.ndarray) -> None:
    """out[f, r, i] = Σ filters[f, k] · lines[r, 2i + k]. The taps are even in number."""
    halves = np.empty((2, lines.shape[1] // 2), out.dtype)
    for r in range(len(lines)):
        line, even, odd = lines[r], halves[0], halves[1]
        for i in range(even.size):
            even[i], odd[i] = line[2 * i], line[2 * i + 1]
        for f in range(len(filters)):
            total = out[f, r]
            for k in range(filters.shape[1] // 2):
                a, b, ta, tb = even[k:], odd[k:], filters[f, 2 * k], filters[f, 2 * k + 1]
                for i in range(total.size):
                    total[i] = (total[i] if k else np.float32(0)) + ta * a[i] + tb * b[i]


@jit
def any_gap(values: np.ndarray) -> bool:
    found = False
    for i in range(values.size):
        found |= values[i] - values[i] != 0  # true of NaN and ±inf, and it vectorises
    return found


@jit
def split(values: np.ndarray, known: np.ndarray, valid: np.ndarray) -> None:
    for i in range(values.size):
        finite = values[i] - values[i] == 0
        known[i] = values[i] if finite else 0
        valid[i] = 1 if finite else 0


@leaf
def _mean(total: float, weight: float, own: float, full: float) -> float:
    # Dividing by the full weight could round otherwise than a gap-free block does.
    mean = total / weight if weight != full else total
    return mean if weight > 0 else own


@jit
def renormalise(total: np.ndarray, weight: np.ndarray, own: np.ndarray, full: float) -> None:
    for i in range(total.size):
        total[i] = _mean(total[i], weight[i], own[i], full) + (own[i] - own[i])  # NaN in gaps
