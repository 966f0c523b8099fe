"""Least-squares fits of a few elliptical Gaussians and a sloping background to a stamp.

A Gaussian is (flux, y, x, log σ_y, log σ_x, ρ), with ρ the correlation of its two axes.
"""

import math

import numpy as np

from xwave.kernels.jit import jit

FLUX, Y, X, LOG_Y, LOG_X, RHO = range(6)
_BACKGROUND = 3  # a level and two slopes
# Weak priors, in 1/σ², keep a faint source's shape near its first guess.
_SHAPE_PRIOR = 1 / 0.5**2
_LIMITS = np.array([1.2, 1.2, 0.9])  # on the change of log σ, and on ρ
_LEAST_WIDTH = 0.4  # pixels; narrower, the samples no longer sum to the flux


@jit
def _solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """By elimination, which gives the same bits wherever it runs."""
    a, x, n = matrix.copy(), vector.copy(), vector.size
    for i in range(n):
        a[i, i] = max(a[i, i], 1e-12 * matrix[i, i], 1e-100)
        for j in range(i + 1, n):
            factor = a[j, i] / a[i, i]
            for k in range(i, n):
                a[j, k] -= factor * a[i, k]
            x[j] -= factor * x[i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            x[i] -= a[i, k] * x[k]
        x[i] /= a[i, i]
    return x


@jit
def _normal_equations(
    p: np.ndarray, start: np.ndarray, stamp: np.ndarray, weight: np.ndarray, corner: tuple[int, int]
) -> tuple[float, np.ndarray, np.ndarray]:
    """χ², JᵀWJ and JᵀW·residual, at the parameters `p`: the background's, then each Gaussian's."""
    n, chi2 = p.size, 0.0
    matrix, vector, slope, used = np.zeros((n, n)), np.zeros(n), np.empty(n), np.arange(n)
    shapes = p[_BACKGROUND:].reshape(-1, 6)
    inverse = np.exp(-shapes[:, LOG_Y:RHO])
    squeeze = 1 / (1 - shapes[:, RHO] ** 2)
    height = inverse[:, 0] * inverse[:, 1] * np.sqrt(squeeze) / (2 * math.pi)
    for pixel in range(stamp.size):
        row, column = divmod(pixel, stamp.shape[1])
        if weight[row, column] == 0:
            continue
        y, x, count = corner[0] + row, corner[1] + column, _BACKGROUND
        slope[0], slope[1], slope[2] = 1, y, x
        model = p[0] + p[1] * y + p[2] * x
        for g in range(len(shapes)):
            u, v, rho = (
                (y - shapes[g, Y]) * inverse[g, 0],
                (x - shapes[g, X]) * inverse[g, 1],
                shapes[g, RHO],
            )
            du, dv = (u - rho * v) * squeeze[g], (v - rho * u) * squeeze[g]
            q = u * du + v * dv
            if q > 36:
                continue
            slope[count] = height[g] * math.exp(-q / 2)
            value = shapes[g, FLUX] * slope[count]
            slope[count + Y], slope[count + X] = (
                value * du * inverse[g, 0],
                value * dv * inverse[g, 1],
            )
            slope[count + LOG_Y], slope[count + LOG_X] = value * (u * du - 1), value * (v * dv - 1)
            slope[count + RHO] = value * squeeze[g] * (rho + u * v - rho * q)
            for k in range(6):
                used[count + k] = _BACKGROUND + 6 * g + k
            model, count = model + value, count + 6
        residual = stamp[row, column] - model
        chi2 += weight[row, column] * residual * residual
        for i in range(count):
            weighted = weight[row, column] * slope[i]
            vector[used[i]] += weighted * residual
            for k in range(i + 1):
                matrix[used[i], used[k]] += weighted * slope[k]
    for i in range(n):
        if i >= _BACKGROUND and (i - _BACKGROUND) % 6 >= LOG_Y:
            matrix[i, i] += _SHAPE_PRIOR
            vector[i] -= _SHAPE_PRIOR * (p[i] - start[i])
            chi2 += _SHAPE_PRIOR * (p[i] - start[i]) ** 2
        for k in range(i):
            matrix[k, i] = matrix[i, k]
    return chi2, matrix, vector


@jit
def fit(
    guesses: np.ndarray,
    drifts: np.ndarray,
    stamp: np.ndarray,
    weight: np.ndarray,
    corner: tuple[int, int],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Levenberg-Marquardt, each centre staying within its drift of the guess.

    Gives the Gaussians, the covariance of their fluxes, and the significance of each: its
    flux over its error, were the shapes known.
    """
    start, count = np.concatenate((np.zeros(_BACKGROUND), guesses.ravel())), len(guesses)
    low, high = np.full(start.size, -np.inf), np.full(start.size, np.inf)
    fluxes = _BACKGROUND + 6 * np.arange(count)
    for g, at in enumerate(fluxes):
        low[at] = 0
        for k in range(Y, RHO):
            room = drifts[g] if k < LOG_Y else _LIMITS[k - LOG_Y]
            low[at + k], high[at + k] = start[at + k] - room, start[at + k] + room
            if k >= LOG_Y:
                low[at + k] = max(low[at + k], math.log(_LEAST_WIDTH))
        low[at + RHO], high[at + RHO] = -_LIMITS[2], _LIMITS[2]
    p, damping = start.copy(), 1e-2
    chi2, matrix, vector = _normal_equations(p, start, stamp, weight, corner)
    for _ in range(40):
        damped = matrix.copy()
        for i in range(p.size):
            held = (p[i] <= low[i] and vector[i] < 0) or (p[i] >= high[i] and vector[i] > 0)
            damped[i, i] *= 1e12 if held else 1 + damping
        trial = np.minimum(np.maximum(p + _solve(damped, vector), low), high)
        found = _normal_equations(trial, start, stamp, weight, corner)
        gain = chi2 - found[0]
        if gain > 0:
            p, (chi2, matrix, vector) = trial, found
        damping *= 0.1 if gain > 0 else 10
        if abs(gain) < 1e-2 + 1e-6 * chi2:
            break
    covariance = np.empty((count, count))
    for g in range(count):
        covariance[g] = _solve(matrix, 1.0 * (np.arange(p.size) == fluxes[g]))[fluxes]
    linear, significance = np.concatenate((np.arange(_BACKGROUND), fluxes)), p[fluxes]
    for g in range(count):
        inverse = _solve(matrix[linear][:, linear], 1.0 * (linear == fluxes[g]))
        significance[g] /= math.sqrt(inverse[_BACKGROUND + g])
    return p[_BACKGROUND:].copy().reshape(-1, 6), covariance, significance


def covariance_of(shapes: np.ndarray) -> np.ndarray:
    """The second moments yy, xx and xy of each Gaussian."""
    sy, sx = np.exp(shapes[:, LOG_Y]), np.exp(shapes[:, LOG_X])
    return np.stack([sy * sy, sx * sx, shapes[:, RHO] * sy * sx], axis=1)


def smoothed_at(shapes: np.ndarray, variance: float) -> float:
    """The Gaussians' sum at the origin, once blurred by a round one of that variance."""
    yy, xx, xy = covariance_of(shapes).T + np.array([[variance], [variance], [0]])
    y, x, area = shapes[:, Y], shapes[:, X], yy * xx - xy * xy
    q = (xx * y * y - 2 * xy * y * x + yy * x * x) / area
    return float(np.sum(shapes[:, FLUX] * np.exp(-q / 2) / np.sqrt(area)) / (2 * math.pi))
