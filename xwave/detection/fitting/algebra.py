"""Small normal equations, solved in place."""

import math
from functools import partial

import numpy as np

from xwave.kernels.jit import leaf

_SINGULAR, _STIFF = 1e-12, 1e100
# Sums may be taken in any order, since a stamp is the same in any block.
_vectorised = partial(leaf, fastmath={"reassoc", "contract"})


@_vectorised
def dot(rows: np.ndarray, a: int, b: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += rows[a, i] * rows[b, i]
    return total


@_vectorised
def products(rows: np.ndarray, count: int, lower: np.ndarray) -> None:
    """`dot` of each pair of the first rows. Three by three at a time, it reads a third as much."""
    n = len(lower)
    for a in range(0, n, 3):
        for b in range(0, a + 1, 3):
            p, q, r = a, min(a + 1, n - 1), min(a + 2, n - 1)
            u, v, w = b, min(b + 1, n - 1), min(b + 2, n - 1)
            pu = pv = pw = qu = qv = qw = ru = rv = rw = 0.0
            for i in range(count):
                x, y, z = rows[u, i], rows[v, i], rows[w, i]
                pu, pv, pw = pu + rows[p, i] * x, pv + rows[p, i] * y, pw + rows[p, i] * z
                qu, qv, qw = qu + rows[q, i] * x, qv + rows[q, i] * y, qw + rows[q, i] * z
                ru, rv, rw = ru + rows[r, i] * x, rv + rows[r, i] * y, rw + rows[r, i] * z
            lower[p, u], lower[p, v], lower[p, w] = pu, pv, pw
            lower[q, u], lower[q, v], lower[q, w] = qu, qv, qw
            lower[r, u], lower[r, v], lower[r, w] = ru, rv, rw


@leaf
def factorise(matrix: np.ndarray, n: int) -> None:
    """Cholesky's lower triangle, in place. What the data leaves open gets a stiff diagonal."""
    for i in range(n):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if i > j:
                matrix[i, j] = rest / matrix[j, j]
            else:
                matrix[i, i] = math.sqrt(rest) if rest > _SINGULAR * matrix[i, i] > 0 else _STIFF


@leaf
def solve(lower: np.ndarray, x: np.ndarray, n: int) -> None:
    for i in range(n):
        for k in range(i):
            x[i] -= lower[i, k] * x[k]
        x[i] /= lower[i, i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            x[i] -= lower[k, i] * x[k]
        x[i] /= lower[i, i]


@leaf
def regress(rows: np.ndarray, count: int, lower: np.ndarray, found: np.ndarray) -> None:
    """The factors of the first rows that best give the next, and the Cholesky triangle of that."""
    n = len(found)
    for a in range(n):
        found[a] = dot(rows, a, n, count)
        for b in range(a + 1):
            lower[a, b] = dot(rows, a, b, count)
    factorise(lower, n)
    solve(lower, found, n)
