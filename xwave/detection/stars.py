"""A given PSF, as the detector's stages take it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xwave.detection.gaussians import FLUX, LOGS, PARAMETERS, RHO
from xwave.kernels.jit import jit, leaf
from xwave.psf import shape
from xwave.psf.grid import PsfGrid

_PADDING = 3  # samples of 0, over which the spline falls off


class Star(NamedTuple):
    """A point source of unit flux."""

    psf: np.ndarray
    spline: np.ndarray  # (z, y, x): the coefficients of the cubic one through its samples
    shape: np.ndarray  # of the Gaussian that fits it
    half_light_radius: float

    @classmethod
    def of(cls, psf: np.ndarray) -> "Star":
        spline = ndimage.spline_filter(np.pad(psf, _PADDING), mode="grid-constant")
        covariance, gaussian = shape.covariance(psf), np.zeros(PARAMETERS)
        widths = np.sqrt(np.diag(covariance))
        gaussian[FLUX], gaussian[RHO] = 1, covariance[-1, -2] / (widths[-1] * widths[-2])
        gaussian[LOGS[-psf.ndim :]] = np.log(widths)
        cube = spline.reshape(-1, *spline.shape[-2:])
        return cls(psf, cube, gaussian, shape.half_light_radius(psf))


class Stars(NamedTuple):
    """By row: the point source that would lie there."""

    shape: np.ndarray
    half_light_radius: np.ndarray
    nodes: np.ndarray  # of the grid, round it
    weights: np.ndarray


StarsAt = Callable[[np.ndarray], Stars]  # from places (z, y, x) in a block


class StarGrid:
    """A `Star` at each node of a PSF's grid. Their centroids are their positions."""

    def __init__(self, grid: PsfGrid) -> None:
        stars = [Star.of(kernel) for kernel in grid.kernels]
        self.grid, self.typical = grid, Star.of(grid.typical)
        _, self.splines, self._shapes, self._radii = map(np.array, zip(*stars))

    def at(self, elements: np.ndarray | int, places: np.ndarray) -> Stars:
        nodes, weights = self.grid.shares(elements, places)
        shapes = np.einsum("rn,rnp->rp", weights, self._shapes[nodes])
        return Stars(shapes, (weights * self._radii[nodes]).sum(axis=1), nodes, weights)

    def seen_from(self, element: int, origin: np.ndarray) -> StarsAt:
        return lambda places: self.at(element, places + origin)

    def widest(self, places: np.ndarray) -> np.ndarray:
        """The shape at each place, in whichever batch element it is widest."""
        shapes = self.at(0, places).shape
        for element in np.unique(self.grid.sets, return_index=True)[1][1:]:
            own = self.at(element, places).shape
            wider = own[:, LOGS].sum(axis=1) > shapes[:, LOGS].sum(axis=1)
            shapes[wider] = own[wider]
        return shapes


@jit
def spline_between(splines: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """That of one row of `Stars`."""
    if len(nodes) == 1:
        return splines[nodes[0]]
    total = np.zeros(splines[0].size)
    for n in range(len(nodes)):
        own = splines[nodes[n]].ravel()
        for i in range(total.size):
            total[i] += weights[n] * own[i]
    return total.reshape(splines.shape[1:])


@leaf
def _basis(t: float) -> tuple[float, float, float, float]:
    """The weights of the four coefficients round a place that lies `t` beyond the second."""
    u = 1 - t
    return u**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - u * u * (1 - u / 2), t**3 / 6


@leaf
def _slopes(t: float) -> tuple[float, float, float, float]:
    u = 1 - t
    return -u * u / 2, t * (1.5 * t - 2), u * (2 - 1.5 * u), t * t / 2


@leaf
def star_at(spline: np.ndarray, z: float, y: float, x: float) -> tuple[float, float, float, float]:
    """Its value at an offset from its centre, and its slopes along z, y and x."""
    depth, height, width = spline.shape
    z, y, x = z + depth // 2, y + height // 2, x + width // 2
    value = by_z = by_y = by_x = 0.0
    flat = depth == 1
    if not (1 <= y < height - 2 and 1 <= x < width - 2 and (flat or 1 <= z < depth - 2)):
        return value, by_z, by_y, by_x
    k, j, i = int(z), int(y), int(x)
    deep = (1.0, 0.0, 0.0, 0.0) if flat else _basis(z - k)
    high, wide = _basis(y - j), _basis(x - i)
    deeper, higher, wider = _slopes(z - k), _slopes(y - j), _slopes(x - i)
    for a in range(1 if flat else 4):
        for b in range(4):
            line, slope = 0.0, 0.0
            for c in range(4):
                own = spline[0 if flat else k + a - 1, j + b - 1, i + c - 1]
                line, slope = line + wide[c] * own, slope + wider[c] * own
            value, by_x = value + deep[a] * high[b] * line, by_x + deep[a] * high[b] * slope
            by_y, by_z = by_y + deep[a] * higher[b] * line, by_z + deeper[a] * high[b] * line
    return value, 0.0 if flat else by_z, by_y, by_x
