"""The classic iterations: Landweber's, as in Starck & Bijaoui (1994), and Richardson-Lucy."""

import numpy as np

from xwave.deconvolution.problem import Problem
from xwave.kernels import atrous
from xwave.kernels.window import whole

_BEYOND_DOUBT = 5  # σ
_MOST_GAIN = 10  # in one step


def landweber(problem: Problem) -> np.ndarray:
    """Eq. 55 with ω = 1, and positivity."""
    blur, base = problem.blur, problem.floor
    target, estimate = blur.back(problem.data), np.maximum(problem.data, base)
    for _ in range(problem.iterations):
        estimate += target - blur.there_and_back(estimate)
        np.maximum(estimate, base, out=estimate)
    return estimate


def richardson_lucy(problem: Problem) -> np.ndarray:
    """O ← O · Pᵀ(1 + R / P∗O), where R is the residual within the multiresolution support."""
    data, blur, support = problem.data, problem.blur, problem.support
    window, least = whole(data.shape, ["wrap"] * data.ndim), 0.01 * problem.noise
    beyond_doubt = _BEYOND_DOUBT * problem.noise
    base = problem.floor - least  # so that exact zeros can be divided by
    signal, cover = data - blur(base), blur.back(np.ones_like(data))
    estimate = np.maximum(atrous.planes(signal, window, atrous.B3, len(support))[1], least)
    for _ in range(problem.iterations):
        model = np.maximum(blur(estimate), least / 10)
        # What noise cannot explain counts whole, or a bright star's would leak far round it.
        misfit = signal - model
        small = np.clip(misfit, -beyond_doubt, beyond_doubt)
        details, residual = atrous.planes(small, window, atrous.B3, len(support))
        residual += misfit - small
        for plane, mask in zip(details, support):
            residual += plane * mask
        # The negative samples of a measured PSF can take the model down to nothing.
        gain = np.clip(residual / np.maximum(model, problem.speckle), -_MOST_GAIN, _MOST_GAIN)
        estimate *= np.clip(blur.back(1 + gain) / cover, 1 / _MOST_GAIN, _MOST_GAIN)
    return base + np.maximum(estimate, least)
