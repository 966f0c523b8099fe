"""Sources in one block, from its à trous planes, scale by scale from fine to coarse.

A significant, distinct and compact peak of a plane is a seed. If the sources known so far explain
it, it is only they again. If not, it is fitted as a Gaussian together with its neighbours, and
becomes a new source, or a wider part of one that has the same centre.

Every decision looks a bounded distance, and in coordinates relative to the seed, so a block with
a wide enough halo finds for its core exactly what the whole image would.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from xwave.detection import constants, gaussians
from xwave.detection.gaussians import FLUX, X, Y
from xwave.kernels.atrous import B3
from xwave.kernels.jit import jit
from xwave.transforms.atrous.noise_levels import correlation, norm

EDGE, GAP, BLENDED = 1, 2, 4
COLUMNS = ("x", "y", "flux", "flux_error", "significance", "scale", "a", "b", "theta", "flags")

_NEIGHBOURS = 5


def _variance(j: int) -> float:
    """Of the B3 smoothing after j steps."""
    return (4**j - 1) / 3


def _radius(scale: int) -> int:
    """The largest stamp."""
    return max(16 * (scale - 1), 2 ** (scale + 1), 8)


def _drift(scale: int) -> int:
    return max(2 ** (scale - 1), 2)


def margin(scales: Sequence[int], after: int = 0) -> int:
    """How far from the core the seeds of the scales beyond `after` can make themselves felt."""
    return sum(_radius(j) + _drift(j) for j in scales if j > after) + _radius(scales[-1])


@jit
def _is_distinct(plane: np.ndarray, y: int, x: int, lowest: float, reach: int) -> bool:
    """Whether no higher sample can be reached from (y, x) without going below `lowest`."""
    seen, pending = np.zeros((2 * reach + 1, 2 * reach + 1), np.bool_), [(y, x)]
    while pending:
        row, column = pending.pop()
        for r in range(max(row - 1, y - reach, 0), min(row + 2, y + reach + 1, len(plane))):
            for c in range(
                max(column - 1, x - reach, 0), min(column + 2, x + reach + 1, plane.shape[1])
            ):
                if plane[r, c] > plane[y, x] or (plane[r, c] == plane[y, x] and (r, c) < (y, x)):
                    return False
                if plane[r, c] >= lowest and not seen[r - y + reach, c - x + reach]:
                    seen[r - y + reach, c - x + reach] = True
                    pending.append((r, c))
    return True


@jit
def _distinct(
    plane: np.ndarray, rows: np.ndarray, columns: np.ndarray, dips: np.ndarray, reach: int
) -> np.ndarray:
    found = np.zeros(rows.size, np.bool_)
    for i in range(rows.size):
        y, x = rows[i], columns[i]
        found[i] = _is_distinct(plane, y, x, np.inf, 1) and _is_distinct(
            plane, y, x, plane[y, x] - dips[i], reach
        )
    return found


@dataclass(eq=False)
class _Part:
    """One Gaussian, placed relative to its seed."""

    seed: np.ndarray
    scale: int
    shape: np.ndarray
    unexplained: float = 1
    adopted: bool = False
    source: "_Source" = field(default_factory=lambda: _Source())

    def seen_from(self, origin: np.ndarray) -> np.ndarray:
        shape = self.shape.copy()
        shape[Y : X + 1] += self.seed - origin
        return shape

    @property
    def width(self) -> float:
        return math.exp(self.shape[gaussians.LOG_Y : gaussians.RHO].mean())


@dataclass(eq=False)
class _Source:
    parts: list[_Part] = field(default_factory=list)
    error: float = 0
    significance: float = 0
    scale: int = 0
    flags: int = 0


@dataclass
class Finder:
    """All arrays are 2-D and of one shape, which ends where the image does or far from `core`."""

    image: np.ndarray
    noise: Sequence[np.ndarray]  # per scale: the white noise that goes with it, for the fits
    own_planes: np.ndarray
    planes: np.ndarray  # those searched: the image's own, or those of its stabilised counts
    levels: Sequence[np.ndarray]
    k: Sequence[float]
    core: tuple[slice, slice]

    def _significance(self, scale: int, at: tuple[np.ndarray | int, ...]) -> np.ndarray:
        """In this plane, or in its sum with the next, which matches most sources better."""
        with np.errstate(all="ignore"):
            own, level = (
                self.planes[scale - 1][at].astype(float),
                self.levels[scale - 1][at].astype(float),
            )
            if scale == len(self.planes):
                return own / level
            more, next_level = self.planes[scale][at], self.levels[scale][at].astype(float)
            # Noise that is redder than white ties the two planes closer.
            white = norm(B3, scale + 1, 2) / norm(B3, scale, 2)
            redder = np.clip(1.5 * (1 - white * level / next_level), 0, 1)
            shared = (
                2 * np.interp(redder, [0, 1], [correlation(B3, scale, 2), 0.8]) * level * next_level
            )
            return np.maximum(
                own / level, (own + more) / np.sqrt(level**2 + next_level**2 + shared)
            )

    def _seeds(self, scale: int, spare: int) -> list[_Part]:
        near = tuple(slice(max(s.start - spare, 0), s.stop + spare) for s in self.core)
        plane, level, k = self.planes[scale - 1], self.levels[scale - 1], self.k[scale - 1]
        rows, columns = (
            i + s.start
            for i, s in zip(np.nonzero(plane[near] > constants.FITTED.hint * k * level[near]), near)
        )
        heights = plane[rows, columns]
        # Rounding is no source, even where there is no noise.
        rounding = 32 * np.finfo(plane.dtype).eps * np.abs(self.image[rows, columns])
        keep = self.own_planes[scale - 1][rows, columns] > rounding
        keep &= self._significance(scale, (rows, columns)) > k
        if scale < len(self.planes):
            keep &= heights > constants.FITTED.compact * self.planes[scale][rows, columns]
        rows, columns, heights = rows[keep], columns[keep], heights[keep]
        dips = np.clip(constants.FITTED.dip * level[rows, columns], 0.1 * heights, 0.5 * heights)
        keep = _distinct(plane, rows, columns, dips, 2 ** (scale + 1))
        return [self._guess(np.array(seed), scale) for seed in zip(rows[keep], columns[keep])]

    def _guess(self, seed: np.ndarray, scale: int) -> _Part:
        """The round Gaussian that would give this plane and the next their values."""
        heights = self.own_planes[:, seed[0], seed[1]].astype(float)
        first = min(scale, len(heights) - 1)
        ratio = heights[first] / heights[first - 1] if first and heights[first - 1] > 0 else 1
        ratio, unit = min(max(ratio, 0.25), 2.5), 4.0 ** (first - 1) / 3
        width2 = max(
            unit * (4 * ratio - 1) / (1 - ratio / 4) + 1 / 3, 0.3 * 4.0 ** (scale - 2), 0.5
        )
        flux = (
            2
            * math.pi
            * heights[scale - 1]
            / (1 / (width2 + _variance(scale - 1)) - 1 / (width2 + _variance(scale)))
        )
        return _Part(seed, scale, np.array([flux, 0, 0, *[math.log(width2) / 2] * 2, 0]))

    def _unexplained(self, part: _Part, known: Sequence[_Part]) -> float:
        """The share of the seed's peak that the `known` parts leave; 0 unless significant."""
        if not known:
            return 1
        j, at = part.scale, tuple(part.seed)
        shapes = np.array([other.seen_from(part.seed) for other in known])
        finer, coarser = (gaussians.smoothed_at(shapes, _variance(i)) for i in (j - 1, j))
        height = self.own_planes[j - 1][at]
        left = float(1 - (finer - coarser) / height)
        return left if left * self._significance(j, at) > self.k[j - 1] else 0

    def _stamp(self, seed: np.ndarray, radius: int) -> tuple[slice, ...]:
        return tuple(slice(max(at - radius, 0), at + radius + 1) for at in seed.tolist())

    def _fit(
        self, part: _Part, others: Sequence[_Part]
    ) -> tuple[list[_Part], np.ndarray, np.ndarray, np.ndarray]:
        radius = min(math.ceil(4 * part.width) + 3, _radius(part.scale))
        distances = [np.abs(other.seed - part.seed).max() for other in others]
        # Much wider neighbours are background here.
        close = [
            i
            for i, o in enumerate(others)
            if distances[i] <= radius + 2 * o.width and o.width < 3 * part.width
        ]
        close.sort(key=lambda i: -others[i].shape[FLUX] / (1 + distances[i] / part.width) ** 4)
        group, place = (
            [part, *(others[i] for i in close[:_NEIGHBOURS])],
            self._stamp(part.seed, radius),
        )
        stamp = self.image[place].astype(float)
        valid = np.isfinite(stamp)
        stamp = np.where(valid, stamp - np.median(stamp[valid]), 0)
        unit = np.abs(stamp).max() or 1.0
        sigma = np.maximum(
            self.noise[min(part.scale + 1, 3, len(self.noise)) - 1][place] / unit, 1e-6
        )
        guesses = np.array([each.seen_from(part.seed) for each in group])
        guesses[:, FLUX] /= unit
        corner = tuple(s.start - at for s, at in zip(place, part.seed.tolist()))
        drifts = np.array([_drift(each.scale) if not each.adopted else 1 for each in group], float)
        shapes, covariance, significance = gaussians.fit(
            guesses, drifts, stamp / unit, valid / sigma**2, corner
        )
        shapes[:, FLUX] *= unit
        return group, shapes, covariance * unit**2, significance

    def _adopt(
        self,
        part: _Part,
        group: Sequence[_Part],
        shapes: np.ndarray,
        covariance: np.ndarray,
        significance: np.ndarray,
    ) -> None:
        """Make `part` a source, or a part of a finer one with the same centre, if its fit holds."""
        k, last = self.k[part.scale - 1], part.scale == len(self.planes)
        strayed = np.abs(shapes[0, Y : X + 1]).max() >= _drift(part.scale) and not last
        if strayed or not significance[0] > constants.FITTED.confirmed * k:
            return
        part.shape = shapes[0]
        offsets = np.hypot(*(shapes[:, Y : X + 1] - shapes[0, Y : X + 1]).T) / part.width
        finer = [
            i for i, other in enumerate(group) if other.scale < part.scale and other.source.parts
        ]
        for i in finer:
            # Noise on the slope of a wide source passes for a small one until that is fitted too.
            if offsets[i] < 2.5 and significance[i] < k and len(group[i].source.parts) == 1:
                group[i].source.parts.clear()
        finer = [i for i in finer if group[i].source.parts and offsets[i] < 0.35 + 0.5 / part.width]
        if not finer and part.unexplained < constants.FITTED.own_source:
            return
        part.source = source = (
            group[min(finer, key=offsets.__getitem__)].source if finer else _Source()
        )
        source.parts.append(part)
        part.adopted = True
        own = [i for i, other in enumerate(group) if other.source is source]
        for i in own:
            group[i].shape = shapes[i].copy()
            group[i].shape[Y : X + 1] += part.seed - group[i].seed
        source.error = math.sqrt(max(covariance[np.ix_(own, own)].sum(), 0))
        at = tuple(part.seed)
        for j in range(part.scale, len(self.planes) + 1):
            z = float(self._significance(j, at))
            if z > source.significance and j <= part.scale + 2:
                source.significance, source.scale = z, j

    def sources(self, scales: Sequence[int]) -> list[_Source]:
        known: list[_Part] = []
        for scale in scales:
            reach = _radius(scale)
            seeds = self._seeds(scale, margin(scales, scale) + reach)
            index = _Index(known, reach)
            for part in seeds:
                part.unexplained = self._unexplained(part, index.around(part))
            seeds = [part for part in seeds if part.unexplained > constants.FITTED.wider_part]
            index, inner = _Index(known + seeds, reach), margin(scales, scale)
            wanted = [
                p
                for p in seeds
                if all(s.start - inner <= at < s.stop + inner for at, s in zip(p.seed, self.core))
            ]
            # All fits of a scale start from the same state, so that none depends on another.
            fits = [self._fit(part, index.around(part)) for part in wanted]
            for part, fit in zip(wanted, fits):
                self._adopt(part, *fit)
            known = [part for part in known + wanted if part.source.parts]
        index, found = _Index(known, _radius(scales[-1]) // 2), []
        for part in known:
            if part is part.source.parts[0] and all(
                s.start <= at < s.stop for at, s in zip(part.seed, self.core)
            ):
                part.source.flags = self._flags(part, index.around(part))
                found.append(part.source)
        return found

    def _flags(self, part: _Part, others: Sequence[_Part]) -> int:
        radius = min(
            math.ceil(3 * max(each.width for each in part.source.parts)),
            _radius(len(self.planes)) // 2,
        )
        stamp = self.image[self._stamp(part.seed, radius)]
        touching = (
            o
            for o in others
            if o.source is not part.source
            and np.hypot(*(o.seed - part.seed)) < 2.5 * (o.width + part.width)
        )
        return (
            EDGE * (stamp.size < (2 * radius + 1) ** 2)
            + GAP * (not np.isfinite(stamp).all())
            + BLENDED * any(touching)
        )


class _Index:
    """Parts by grid cell, to find those whose seeds lie within `reach` along both axes."""

    def __init__(self, parts: Sequence[_Part], reach: int) -> None:
        self.reach = reach
        self.cells: dict[tuple[int, ...], list[tuple[int, int, int, _Part]]] = {}
        for part in parts:
            y, x = part.seed.tolist()
            self.cells.setdefault((y // reach, x // reach), []).append((part.scale, y, x, part))

    def around(self, part: _Part) -> list[_Part]:
        (y, x), reach = part.seed.tolist(), self.reach
        cells = (
            self.cells.get((y // reach + i, x // reach + j), [])
            for i in (-1, 0, 1)
            for j in (-1, 0, 1)
        )
        near = (e for cell in cells for e in cell if max(abs(e[1] - y), abs(e[2] - x)) <= reach)
        return [
            entry[3] for entry in sorted(near, key=lambda entry: entry[:3]) if entry[3] is not part
        ]


def table(sources: Sequence[_Source], origin: Sequence[int]) -> np.ndarray:
    """A row of `COLUMNS` for each source, given where the block begins in the image."""
    rows = np.empty((len(sources), len(COLUMNS)))
    for row, source in zip(rows, sources):
        seed = source.parts[0].seed
        shapes = np.array([part.seen_from(seed) for part in source.parts])
        moments, fluxes = gaussians.covariance_of(shapes), shapes[:, FLUX]
        yy, xx, xy = np.average(moments, axis=0, weights=fluxes)
        # The sharpest part says most about where the centre is.
        y, x = (seed + origin) + np.average(
            shapes[:, Y : X + 1],
            axis=0,
            weights=(fluxes / fluxes.max() / moments[:, :2].sum(1)) ** 2,
        )
        mean, spread = (xx + yy) / 2, math.hypot((xx - yy) / 2, xy)
        axes = (
            math.sqrt(mean + spread),
            math.sqrt(mean - spread),
            math.degrees(math.atan2(2 * xy, xx - yy) / 2),
        )
        row[:] = (
            x,
            y,
            fluxes.sum(),
            source.error,
            source.significance,
            source.scale,
            *axes,
            source.flags,
        )
    return rows
