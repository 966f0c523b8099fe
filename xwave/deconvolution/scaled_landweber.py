"""The default deconvolution: Landweber's iteration with steps that each pixel sets for itself.

It starts from eq. 55 of Starck & Bijaoui (1994), O ← O + ω·Pᵀ(I − P∗O); see `_iterate` and `solve`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xwave.deconvolution import constants
from xwave.deconvolution.background import ramp
from xwave.deconvolution.blur import filtered, smoothed
from xwave.deconvolution.problem import Problem
from xwave.deconvolution.sharpness import like_stars
from xwave.kernels.atrous import B3
from xwave.kernels.jit import flat, jit

_PEDESTAL = 0.01  # σ above the floor: it lets a pixel leave that again
_DAMPING_INTERVAL, _WIDE_INTERVAL = 4, 2  # iterations from one update of each to the next
_WIDE_MOMENTUM = 0.7  # at most; with more, layers that lag would swing


class _Terms(NamedTuple):
    """Of one step, in the data's type so that the loop stays in it."""

    momentum: float
    least: float  # that any sample may be
    cost: float  # the factor on the map of it
    one: float
    half: float


@jit
def _advance(
    estimate: np.ndarray,
    ahead: np.ndarray,
    target: np.ndarray,
    model: np.ndarray,
    step: np.ndarray,
    cost: np.ndarray,
    terms: _Terms,
) -> None:
    """Multiply by target / model as far as `step` allows, and look ahead along that change."""
    one, half, least = terms.one, terms.half, terms.least
    for i in range(estimate.size):
        ratio = min(target[i] / (max(model[i], least) + terms.cost * cost[i]), one / half / half)
        new = max(ahead[i] * max(one + step[i] * (ratio - one), half * half), least)
        growth = min(max(new / estimate[i], half), one / half)
        estimate[i], ahead[i] = new, new * (one + terms.momentum * (growth - one))


class _Layers(NamedTuple):
    """The object as a sum of positive images, each smoothed by more à trous steps than the last."""

    steps: tuple[range, ...]  # from each layer to the next

    @classmethod
    def beside(cls, width: float) -> "_Layers":
        """Points; and two for wider light, of about that σ and twice as much."""
        first = max(round(math.log2(width) + 1), 1)
        return cls((range(first), range(first, first + 1)))

    def seen_from(self, image: np.ndarray) -> list[np.ndarray]:
        """The adjoint of their sum."""
        found = [image]
        for steps in self.steps:
            found.append(_under(found[-1], steps))
        return found

    def wide_light(self, layers: list[np.ndarray]) -> np.ndarray:
        """The sum of all but the first."""
        total = np.zeros((), layers[0].dtype)
        for layer, steps in zip(layers[:0:-1], self.steps[::-1]):
            total = _under(total + layer, steps)
        return total


def _under(image: np.ndarray, steps: range) -> np.ndarray:
    for j in steps:
        image = filtered(image, B3, 2**j)
    return image


def _steps(gradient: np.ndarray, mass: np.ndarray, width: float) -> np.ndarray:
    """They fade where the `gradient` in its own σ, averaged over the light nearby, is small."""

    def around(values: np.ndarray) -> np.ndarray:
        return filtered(filtered(values, (1 / 5,) * 5), (1 / 3,) * 3, max(round(2 * width), 1))

    fitted = constants.FITTED
    energy = np.minimum(around(gradient * gradient * mass) / around(mass), 1e6) ** 2
    return fitted.step * energy / (energy + fitted.enough**4)


def _iterate(
    problem: Problem, layers: _Layers, cost: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """O ← O + ω·Pᵀ(I − P∗O), with momentum, and with a step ω that differs from pixel to pixel.

    ω = (O − floor) / PᵀP(O − floor) keeps O above the floor and lets stars sharpen fast. It fades
    where the gradient falls below its noise: so each region stops by itself, the smooth ones early
    and the stars late. Light in any layer but the widest must lower the misfit by `cost`, in σ.
    """
    blur, base, real = problem.blur, problem.floor, problem.data.dtype.type
    pedestal = _PEDESTAL * problem.noise
    target = np.maximum(blur.back(problem.data - blur(base - pedestal)), pedestal / 100)
    targets, norms = (
        layers.seen_from(target),
        list(map(np.linalg.norm, layers.seen_from(blur.of_point()))),
    )
    if start is None:
        cover = len(targets) * blur.back(np.ones_like(target))
        estimates = [np.maximum(own / cover, pedestal / 100) for own in targets]
    else:
        estimates = [np.maximum(start - base, 0) + pedestal]
    ahead, per_sigma = [own.copy() for own in estimates], 1 / (problem.noise * norms[0])
    least, charge = real(np.finfo(real).eps ** 2), cost * norms[0] * bool(layers.steps)
    wide, prices = layers.wide_light(ahead), [*norms[:-1], 0]
    for n in range(problem.iterations):
        models = [blur.there_and_back(ahead[0] + wide)]
        if n % _DAMPING_INTERVAL == 0:
            step = flat(_steps((target - models[0] - charge) * per_sigma, ahead[0], blur.width))
        if n % _WIDE_INTERVAL == 0:
            models = layers.seen_from(models[0])
        for j, model in enumerate(models):
            momentum = min(n / (n + 3), _WIDE_MOMENTUM if j else 1)
            terms = _Terms(real(momentum), least, real(prices[j]), real(1), real(0.5))
            own = estimates[j].reshape(-1), ahead[j].reshape(-1), flat(targets[j]), flat(model)
            _advance(*own, step, flat(cost), terms)
        if len(models) > 1:
            wide = layers.wide_light(ahead)
    return base + np.maximum(estimates[0] + layers.wide_light(estimates) - pedestal, 0)


def _for_stars(problem: Problem) -> tuple[Problem, np.ndarray]:
    """Stars take the raw data and next to no damping. Also how far each pixel is a star's."""
    fitted, clean, width = constants.FITTED, problem.data, problem.blur.width
    contrast = np.sqrt(smoothed((clean - smoothed(clean, 2 * width)) ** 2, width))
    resolved = problem.traits.finest / width
    clear = float(
        np.interp(resolved, (0.2, 0.5), (fitted.point_contrast, fitted.resolved_contrast))
    )
    left = float(np.interp(resolved, (0.2, 0.5), (fitted.point_noise, fitted.resolved_noise)))
    crowding = np.mean(contrast > problem.noise / 2).item()
    shown = ramp(contrast / problem.noise, 0.2, clear)
    share = problem.traits.starry * shown * like_stars(problem, crowding)
    data, noise = clean + share * (problem.raw - clean), problem.noise * (1 - (1 - left) * share)
    return replace(problem, data=data, noise=noise), share


def solve(problem: Problem) -> np.ndarray:
    """The object is sought as a positive image that is smoothed by nearly its finest width.

    That keeps resolved stars from shrinking to points. In a star field, wider layers take the light
    that the stars stand on, which would else break up into false ones. The last steps lift both
    restraints, for whatever is sharper than the rest.
    """
    fitted, (finest, starry, _) = constants.FITTED, problem.traits
    first, layers, cost = problem, _Layers(()), np.zeros_like(problem.data)
    if starry:
        (first, share), layers = _for_stars(problem), _Layers.beside(problem.blur.width)
        cost = fitted.cost * starry * share * problem.noise
    spread = finest * float(np.interp(starry, (0, 1), (fitted.core_of_any, fitted.core_of_stars)))
    if spread < 0.3:  # on the grid, that is no smoothing
        return _iterate(first, layers, cost)
    last = problem.iterations // 5
    first = replace(first, blur=problem.blur.widened(spread), iterations=problem.iterations - last)
    start = smoothed(_iterate(first, layers, cost), spread)
    lifted = replace(
        problem, data=first.data, noise=fitted.last_noise * problem.noise, iterations=last
    )
    return _iterate(lifted, _Layers(()), cost, start)
