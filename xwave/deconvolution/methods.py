"""The deconvolution methods: one entry each, for the accessor, the command's help and the errors.

Help must be quick, so a method imports its arithmetic only when it runs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from xwave import _checks
from xwave.denoising import methods as denoising

if TYPE_CHECKING:
    from xwave.deconvolution.problem import Problem


def _landweber(problem: Problem) -> np.ndarray:
    from xwave.deconvolution.classic import landweber

    return landweber(problem)


def _scaled_landweber(problem: Problem) -> np.ndarray:
    from xwave.deconvolution.scaled_landweber import solve

    return solve(problem)


def _richardson_lucy(problem: Problem) -> np.ndarray:
    from xwave.deconvolution.classic import richardson_lucy

    return richardson_lucy(problem)


@dataclass(frozen=True)
class Method:
    summary: str
    solve: Callable[[Problem], np.ndarray]
    iterations: int = 50
    filter: str | None = "local_wiener"  # the denoising that comes first, by default
    needs_support: bool = False
    plain: bool = False  # as in its paper: only kept above 0, and with all the peaks that it makes
    unaccelerated: Method | None = None

    def filter_for(self, filter: str | None, wavelets: str) -> str | None:
        """The denoising method that comes first, if any."""
        if filter == "auto":
            return "hierarchical_wiener" if wavelets == "psf" else self.filter
        return None if filter == "none" else filter

    def ignores(self, filter: str | None, wavelets: str) -> set[str]:
        """The arguments of `deconvolve` that have no effect on it."""
        if self.needs_support:
            return {"accelerate"}
        if first := self.filter_for(filter, wavelets):
            return denoising.named(first, "filter").ignores & {"k"}
        return {"k", "scales", "wavelets"}


METHODS = {
    "landweber": Method(
        "wavelet filtering, then Landweber's iteration with steps that stop by themselves",
        _scaled_landweber,
        iterations=200,
        unaccelerated=Method("the plain iteration", _landweber, plain=True),
    ),
    "richardson_lucy": Method(
        "Richardson-Lucy, on the part of the residual that lies in the multiresolution support",
        _richardson_lucy,
        filter=None,
        needs_support=True,
    ),
}


def named(name: str, accelerate: bool = True) -> Method:
    method = METHODS[_checks.choice("method", name, METHODS)]
    return method if accelerate else method.unaccelerated or method
