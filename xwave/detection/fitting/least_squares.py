"""Levenberg-Marquardt for Gaussians on a sky, with bounds and with priors on their shapes."""

import math

import numpy as np

from xwave.detection import settings
from xwave.detection.fitting.algebra import factorise, products, solve
from xwave.detection.fitting.stamps import Model, Stamp, residual
from xwave.detection.gaussians import FLUX, LOG_X, LOG_Y, LOG_Z, PARAMETERS, RHO, Y, Z
from xwave.kernels.jit import allocating, leaf

_HELD = 1e12  # the damping of a parameter that lies on its bound


@leaf
def _is_shape(parameter: int) -> bool:
    return parameter == LOG_Z or LOG_Y <= parameter <= RHO


@leaf
def _bounds(start: np.ndarray, parameter: int) -> tuple[float, float]:
    value = start[parameter]
    if parameter == FLUX:
        return 0.0, np.inf
    if parameter == RHO:
        return -settings.MOST_RHO, settings.MOST_RHO
    if _is_shape(parameter):
        least = max(value - settings.MOST_LOG_CHANGE, math.log(settings.LEAST_WIDTH))
        return least, value + settings.MOST_LOG_CHANGE
    width = math.exp(start[LOG_Z if parameter == Z else LOG_Y if parameter == Y else LOG_X])
    drift = max(settings.MOST_DRIFT * width, settings.LEAST_DRIFT)
    return value - drift, value + drift


@allocating
def normal_matrix(stamp: Stamp, count: int, n: int, priors: np.ndarray) -> np.ndarray:
    """The lower triangle of the products of the first n rows and the next, with the priors."""
    matrix = np.zeros((n + 1, n + 1))
    products(stamp.rows, count, matrix)
    for a in range(stamp.terms, n):
        g, p = divmod(a - stamp.terms, stamp.each)
        matrix[a, a] += priors[g] * _is_shape(p)
    return matrix


@leaf
def _accept(sky: np.ndarray, shapes: np.ndarray, model: Model) -> None:
    for a in range(len(sky)):
        model.sky[a] = sky[a]
    for g in range(len(shapes)):
        for p in range(PARAMETERS):
            model.shapes[g, p] = shapes[g, p]


@allocating
def _step(stamp: Stamp, model: Model, matrix: np.ndarray, damping: float) -> np.ndarray:
    """The last row of `matrix` is the gradient."""
    n = len(matrix) - 1
    damped, step = matrix.copy(), matrix[n].copy()
    for a in range(stamp.terms, n):
        g, p = divmod(a - stamp.terms, stamp.each)
        low, high = _bounds(model.start[g], p)
        held = model.shapes[g, p] <= low if step[a] < 0 else model.shapes[g, p] >= high
        damped[a, a] *= _HELD if held else 1 + damping
    factorise(damped, n)
    solve(damped, step, n)
    return step


@allocating
def optimise(stamp: Stamp, count: int, model: Model) -> float:
    """Improve the model's sky and shapes in place, and give their χ²."""
    terms, start, priors = stamp.terms, model.start, model.priors
    n = terms + stamp.each * len(model.shapes)
    sky, shapes = model.sky.copy(), model.shapes.copy()  # on trial
    best, damping, matrix = np.inf, settings.FIRST_DAMPING, np.zeros((n + 1, n + 1))
    for _ in range(settings.MOST_STEPS):
        chi2 = residual(stamp, count, sky, shapes)
        for a in range(n - terms):
            g, p = divmod(a, stamp.each)
            chi2 += priors[g] * _is_shape(p) * (shapes[g, p] - start[g, p]) ** 2
        if chi2 < best:
            best, damping, matrix = chi2, damping / 5, normal_matrix(stamp, count, n, priors)
            _accept(sky, shapes, model)
            for a in range(n - terms):
                g, p = divmod(a, stamp.each)
                matrix[n, terms + a] -= priors[g] * _is_shape(p) * (shapes[g, p] - start[g, p])
        else:
            damping = max(10 * damping, settings.DAMPING_AFTER_FAILURE)
        step, promised = _step(stamp, model, matrix, damping), 0.0
        for a in range(n):
            promised += step[a] * matrix[n, a]
        for a in range(terms):
            sky[a] = model.sky[a] + step[a]
        for a in range(n - terms):
            g, p = divmod(a, stamp.each)
            low, high = _bounds(start[g], p)
            shapes[g, p] = min(max(model.shapes[g, p] + step[terms + a], low), high)
        if not promised > settings.CONVERGED + settings.CONVERGED_SHARE * best:
            break
    if 0 < promised < settings.CONVERGED:  # so small a step needs no check
        _accept(sky, shapes, model)
        return best - promised
    return best
