"""The rows of a catalogue, grouped into boxes of the image, and the work on each box."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xwave.chunked.boxes import Box
from xwave.detection import settings as detection
from xwave.detection.gaussians import LOGS
from xwave.detection.records import joined, only, spread_over
from xwave.detection.stars import StarGrid
from xwave.kernels.grid import Chunks, by_key, regular
from xwave.kernels.jit import flat
from xwave.kernels.window import as_float
from xwave.measurement import settings
from xwave.measurement.amplitudes import Amplitudes, Picture, Splines, amplitudes
from xwave.measurement.profiles import Profiles
from xwave.measurement.rings import Rings, outer_radius, rings
from xwave.measurement.sums import Sums, sums


class Measurements(NamedTuple):
    """Of some rows, each in one batch element."""

    row: np.ndarray
    element: np.ndarray
    ring: Rings
    fit: Amplitudes
    sums: Sums


class _Targets(NamedTuple):
    """The rows in one box, whose origin their places are counted from."""

    row: np.ndarray
    place: np.ndarray  # this alone is counted from the image's
    at: np.ndarray
    offset: np.ndarray
    inner: np.ndarray  # the radius of the ring
    members: np.ndarray


@dataclass(frozen=True, eq=False)
class Method:
    ndim: int
    radii: tuple[float, ...]
    saturation: float
    psf: StarGrid | None

    def of_box(
        self,
        targets: _Targets,
        known: Profiles,
        block: np.ndarray,
        rms: np.ndarray,
        elements: np.ndarray,
    ) -> Measurements:
        block, found = as_float(block), []
        shape = (1, *block.shape[-self.ndim :])[-3:]
        for element in np.ndindex(block.shape[: -self.ndim]):
            own = np.broadcast_to(rms.astype(block.dtype), block.shape)[element]
            own = spread_over(own.reshape(shape) if any(own.strides) else own.flat[0], shape)
            image = flat(block[element]).reshape(shape)
            picture = Picture(image, own, self.saturation, self.ndim)
            ring = rings(image, targets.at, targets.inner, self.ndim)
            number = elements[element].item()
            fit = amplitudes(picture, known, targets.members, self._splines(number, targets))
            within = sums(picture, targets.at, targets.offset, self.radii, ring)
            ring = ring._replace(level=ring.level + (ring.slope * targets.offset).sum(axis=1))
            numbers = np.full(len(targets.row), number)
            found.append(Measurements(targets.row, numbers, ring, fit, within))
        return joined(found)

    def _splines(self, element: int, targets: _Targets) -> Splines:
        if self.psf is None:
            return Splines.none(len(targets.row))
        return Splines(self.psf.splines, *self.psf.grid.shares(element, targets.place))


def widths_of(known: Profiles, ndim: int) -> np.ndarray:
    """The greatest of each core; 0 if it has none."""
    return np.where(known.has_shape, np.exp(known.core[:, LOGS[-ndim:]].max(axis=1)), 0)


def neighbours(
    known: Profiles, centres: np.ndarray, sheets: np.ndarray, ndim: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row, and those whose light reaches its stamp; and whether any touches it.

    Rows on different `sheets` are of different exposures, and so are not each other's neighbours.
    """
    members = np.full((len(centres), 1 + settings.NEIGHBOURS), -1)
    touching, rows = np.zeros(len(centres), bool), np.flatnonzero(known.has_shape)
    if not len(rows):
        return members, touching
    members[rows, 0], widths = rows, widths_of(known, ndim)[rows]
    stamps = np.minimum(settings.STAMP * widths + settings.STAMP_RIM, settings.WIDEST_STAMP[ndim])
    reach = stamps.max() + settings.NEIGHBOUR_REACH * widths.max()
    points = np.c_[centres[rows], 2 * reach * sheets[rows]]
    apart, near = KDTree(points).query(points, 1 + settings.NEIGHBOURS, distance_upper_bound=reach)
    theirs = np.append(widths, 0)[near]
    wanted = apart < stamps[:, None] + settings.NEIGHBOUR_REACH * theirs
    wanted &= apart > settings.SAME_PLACE
    members[rows, 1:] = np.where(wanted, np.append(rows, -1)[near], -1)[:, 1:]
    touching[rows] = (wanted & (apart < detection.TOUCHING * (widths[:, None] + theirs))).any(
        axis=1
    )
    return members, touching


def boxes(
    method: Method,
    known: Profiles,
    centres: np.ndarray,
    members: np.ndarray,
    rows: np.ndarray,
    chunks: Sequence[Sequence[int]],
) -> Iterator[Box[Measurements]]:
    """One for each chunk that has any of `rows`: just wide enough for their stamps and rings."""
    ndim, widths = method.ndim, widths_of(known, method.ndim)
    widest = settings.WIDEST_STAMP[ndim]
    inner = np.minimum(settings.RING_WIDTHS * widths, widest)
    inner = np.maximum(inner, max(method.radii, default=0) + settings.RING_GAP)
    stamps = np.minimum(settings.STAMP * widths + settings.STAMP_RIM + 1, widest)
    reach = np.ceil(np.max([outer_radius(inner, ndim), stamps, detection.CORE * widths], 0)) + 1
    ends = [np.cumsum(sizes) for sizes in chunks]
    places = [np.searchsorted(own, at, "right") for own, at in zip(ends, known.at[rows].T[-ndim:])]
    keys = np.ravel_multi_index(places, [len(own) for own in ends])
    for own in (rows[group] for group in by_key(keys) if len(group)):
        at, sizes = known.at[own], [1] * (3 - ndim) + [int(each[-1]) for each in ends]
        low = np.maximum((at - reach[own, None]).min(axis=0), 0).astype(int)
        high = np.minimum((at + reach[own, None]).max(axis=0) + 1, sizes).astype(int)
        involved = np.unique(members[own][members[own] >= 0])
        local = np.where(members[own] >= 0, np.searchsorted(involved, members[own]), -1)
        targets = _Targets(own, at, at - low, centres[own] - at, inner[own], local)
        theirs = only(known, involved)
        function = partial(method.of_box, targets, theirs._replace(at=theirs.at - low))
        yield Box(list(zip(low.tolist(), high.tolist()))[-ndim:], function)


def tiles_of(shape: Sequence[int]) -> Chunks:
    return tuple(regular(n, settings.TILE[len(shape)]) for n in shape)
