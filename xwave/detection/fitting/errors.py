"""A finished fit's errors, and how well it does."""

import math

import numpy as np

from xwave.detection import settings
from xwave.detection.fitting.algebra import dot, factorise, solve
from xwave.detection.fitting.least_squares import normal_matrix
from xwave.detection.fitting.stamps import Model, Stamp, residual
from xwave.detection.gaussians import CENTRE_ALONG, FLUX
from xwave.detection.records import Fits
from xwave.kernels.jit import allocating, leaf


@allocating
def error_of(stamp: Stamp, count: int, lower: np.ndarray, n: int, which: int) -> float:
    """Of one of n parameters. The fit weighs all samples alike, though their noise may differ."""
    weights, spare = np.zeros(n), len(stamp.rows) - 1
    weights[which] = 1
    solve(lower, weights, n)
    for i in range(count):
        stamp.rows[spare, i] = 0
    for a in range(n):
        for i in range(count):
            stamp.rows[spare, i] += weights[a] * stamp.rows[a, i] * stamp.noise[i]
    return math.sqrt(dot(stamp.rows, spare, spare, count))


@leaf
def _misfit(stamp: Stamp, count: int, flux: float, n: int) -> float:
    """Row n has the residual."""
    bell, excess, weight = stamp.rows[stamp.terms], 0.0, 0.0
    for i in range(count):
        excess += bell[i] * (stamp.rows[n, i] ** 2 - settings.MISFIT_NOISE * stamp.noise[i] ** 2)
        weight += bell[i] * (flux * bell[i]) ** 2
    return math.sqrt(max(excess, 0) / weight)


@allocating
def _error_at_known_shapes(stamp: Stamp, matrix: np.ndarray, sources: int) -> float:
    """Of the first flux, from the part of the normal matrix that has the sky and the fluxes."""
    n, skipped = stamp.terms + sources, stamp.each - 1
    linear, inverse = np.zeros((n, n)), np.zeros(n)
    for a in range(n):
        for b in range(a + 1):
            row, column = (
                a + max(a - stamp.terms, 0) * skipped,
                b + max(b - stamp.terms, 0) * skipped,
            )
            linear[a, b] = matrix[row, column]
    factorise(linear, n)
    inverse[stamp.terms] = 1
    solve(linear, inverse, n)
    return math.sqrt(inverse[stamp.terms])


@allocating
def judge(stamp: Stamp, count: int, model: Model, out: Fits, row: int) -> None:
    """Fill in all of that row but its shape and sky, in the stamp's units."""
    first, rows, flux = stamp.terms, stamp.rows, model.shapes[0, FLUX]
    n = first + stamp.each * len(model.shapes)
    residual(stamp, count, model.sky, model.shapes)
    out.misfit[row] = _misfit(stamp, count, flux, n)
    for i in range(count):  # row n becomes a Gaussian twice as wide, and the next the residual
        rows[n + 1, i], rows[n, i] = rows[n, i], math.sqrt(math.sqrt(rows[first, i]))
    lower = normal_matrix(stamp, count, n, model.priors)
    out.confirmed[row] = flux / _error_at_known_shapes(stamp, lower, len(model.shapes))
    factorise(lower, n + 1)
    out.flux_error[row] = error_of(stamp, count, lower, n, first + FLUX)
    for axis in range(3 - stamp.ndim, 3):
        out.centre_error[row, axis] = error_of(stamp, count, lower, n, first + CENTRE_ALONG[axis])
    wings = dot(rows, n, n + 1, count) / lower[n, n] ** 2
    out.wings[row] = wings / error_of(stamp, count, lower, n + 1, n)


@allocating
def by_likelihood(
    stamp: Stamp, count: int, shapes: np.ndarray, step: float, floor: float
) -> tuple[float, float]:
    """The flux and its error, of a source whose own counts are most of its noise.

    Least squares would hang on the few in the core. These weights are the likelihood's.
    """
    first, each = stamp.terms, stamp.each
    residual(stamp, count, np.zeros(first), shapes)
    left, information, area, below, total = 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(count):
        variance = floor
        for g in range(len(shapes)):
            variance += step * shapes[g, FLUX] * stamp.rows[first + each * g, i]
        unit, rest = stamp.rows[first, i], stamp.rows[first + each * len(shapes), i]
        left, below = left + unit * rest / variance, below + rest / variance
        information, area = information + unit * unit / variance, area + unit / variance
        total += 1 / variance
    information -= area * area / total  # the sky is free as well
    return shapes[0, FLUX] + (left - below * area / total) / information, math.sqrt(1 / information)
