"""The sources of one block (z, y, x): seeds from fine to coarse, then fits, then photometry.

Every decision looks a bounded distance, and in coordinates relative to the seed, so a block with
a wide enough halo finds for its core exactly what the whole image would.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xwave.detection import (
    bank,
    blends,
    constants,
    defects,
    gaussians,
    glare,
    growth,
    merging,
    seeds,
)
from xwave.detection.clutter import Colours
from xwave.detection.gaussians import Scene
from xwave.detection.merging import Seeds
from xwave.detection.photometry import Meter, Table
from xwave.detection.rows import Rows
from xwave.detection.shapes import blurred_at, size_of
from xwave.kernels.atrous import has_gaps
from xwave.kernels.jit import flat

_TOUCHING = 2.5  # σ of each


class Frame(NamedTuple):
    image: np.ndarray
    rms: np.ndarray
    step: np.ndarray  # the value of one count, if the noise is theirs; else 0
    lump: np.ndarray  # the value of the counts that would have their bright tail

    def loudness(self) -> np.ndarray:
        """What a pixel must exceed several times, to be more than noise or a few counts."""
        counted = any(self.lump.strides) or self.lump.flat[0]
        return np.broadcast_to(self.rms + self.lump, self.rms.shape) if counted else self.rms


@dataclass(frozen=True)
class Search:
    """What is sought."""

    ndim: int
    scales: range
    k: tuple[float, ...]  # from scale 1 on
    hot_pixels: bool  # whether they count as sources
    trusted: bool  # whether the noise is as stated, whatever the sky looks like
    aperture: float | None = None
    saturation: float = math.inf

    @cached_property
    def filters(self) -> list[bank.Filter]:
        return bank.filters(self.scales, self.ndim)

    @property
    def thresholds(self) -> np.ndarray:
        """By filter."""
        narrow = constants.FITTED.narrow
        return np.array(
            [
                self.k[f.scale - 1] * (1 + narrow * 0.4**f.number * (f.number < 2))
                for f in self.filters
            ]
        )

    @property
    def stamp_reach(self) -> int:
        return max(math.ceil(3.3 * self.filters[-1].size), 16 + 4 * (self.ndim == 3))

    @property
    def wing_reach(self) -> int:
        wings = self.stamp_reach * (2 if self.ndim == 2 else 1)
        return max(wings, math.ceil(1.5 * (self.aperture or 0)) + 4)

    @property
    def depth(self) -> int:
        """How far from a seed the image matters to its row."""
        return defects.DEPTH + merging.depth(self.filters) + self.stamp_reach + self.wing_reach

    @property
    def glare_reach(self) -> int:
        """As far as the halo holds a star's seed, and the image on its other side."""
        across = (self.depth - defects.DEPTH - glare.MARGIN) // 2
        return min(self.stamp_reach + self.wing_reach, across)

    @property
    def crowd_reach(self) -> int:
        """The halo holds all that matters to the fit of a seed so far outside the core."""
        return min(blends.REACH, self.stamp_reach) * (self.ndim == 2)

    def cleaned(self, frame: Frame) -> Frame:
        """With a copy of the image, whose gaps are NaN and include where the noise is unknown."""
        image, rms = frame.image, frame.rms
        if has_gaps(image) or not np.isfinite(rms if any(rms.strides) else rms.flat[0]).all():
            image = np.where(np.isfinite(image) & np.isfinite(rms), image, np.nan)
        image = flat(image).reshape(image.shape)
        out = image.copy()
        if not self.hot_pixels:
            defects.remove_spikes(image, frame.loudness(), out)
        defects.mask_zeros(image, frame.loudness(), out)
        return frame._replace(image=out)

    def _seeds(self, raw: np.ndarray, frame: Frame, colours: Colours) -> Seeds:
        image, rms, _, lump = frame
        known, k = Seeds.of(np.empty((0, seeds.WIDTH)), 0), self.thresholds
        rounding = 8 * float(np.finfo(image.dtype).eps)
        whole = image
        if has_gaps(image):
            whole = image.copy()
            defects.fill_cores(image, frame.loudness(), whole)
        for i, (own, plane, cover) in enumerate(bank.smoothed(whole, self.filters)):
            rows = seeds.find(
                raw, image, whole, plane, cover, rms, lump, own.norm * colours.shown[i],
                own.norm * colours.modelled[i], colours.grain, k[i], own.probe,
                self.trusted, rounding, constants.FITTED,
            )  # fmt: skip
            known = merging.merged(known, Seeds.of(rows, i), self.filters, k, image.shape)
        return known

    def _scene(self, frame: Frame, found: Seeds, colours: np.ndarray) -> Scene:
        image, rms, step, _ = frame
        shapes, model = np.ascontiguousarray(found.shape), np.zeros_like(image)
        gaussians.draw(model, found.at, shapes, self.ndim, self.stamp_reach)
        noise = found.level / np.array([each.norm for each in self.filters])[found.filter]
        steps = step[tuple(found.at.T)]
        sky = np.ascontiguousarray(found.sky)
        return Scene(
            image, model, rms, found.at, shapes, sky, noise, colours[found.filter],
            steps, self.ndim, self.stamp_reach,
        )  # fmt: skip

    def _groups(self, found: Seeds, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each of `which` and the neighbours that matter most to it; and whether any touches it."""
        sizes = size_of(found.shape, self.ndim)
        links = []
        for number in np.unique(found.filter):  # by filter, so that small ones are not sought far
            own, no_wider = np.flatnonzero(found.filter == number), found.filter <= number
            reach = min(6 * self.filters[number].size, self.wing_reach)
            a, b = merging.pairs(found.at[own], found.at[no_wider], reach)
            a, b = own[a], np.flatnonzero(no_wider)[b]
            links += [a * len(sizes) + b, b * len(sizes) + a]
        i, j = np.divmod(np.unique(np.concatenate([np.empty(0, int), *links])), max(len(sizes), 1))
        wanted = (i != j) & np.isin(i, which)
        i, j = i[wanted], j[wanted]
        apart = found.at[i] - found.at[j]
        gap = np.linalg.norm(apart, axis=1) / (sizes[i] + sizes[j])
        touching = np.isin(which, i[gap < _TOUCHING])
        # Much wider neighbours are sky here. The others count by their light in the stamp.
        blur = 4 * sizes[i] ** 2
        theirs = blurred_at(found.shape[j], apart, blur, self.ndim)
        share = theirs / blurred_at(found.shape[i], 0 * apart, blur, self.ndim)
        close = (share > 0.02) & (sizes[j] < 3 * sizes[i]) & (gap < 3.5)
        order = np.flatnonzero(close)[np.lexsort((-share[close], i[close]))]
        i, j = i[order], j[order]
        rank = np.arange(len(i)) - np.searchsorted(i, i)
        few = rank < gaussians.NEIGHBOURS
        groups = np.full((len(which), 1 + gaussians.NEIGHBOURS), -1)
        groups[:, 0] = which
        groups[np.searchsorted(which, i[few]), 1 + rank[few]] = j[few]
        return groups, touching

    def sources(self, frame: Frame, colours: Colours, core: np.ndarray) -> Table:
        """Those whose seeds lie within `core`: the first and the last place, plus one."""
        raw, frame = flat(frame.image).reshape(frame.image.shape), self.cleaned(frame)
        found = self._seeds(raw, frame, colours)
        found = found.only(found.within(core, self.stamp_reach + self.wing_reach))
        # A seed's place is its id, so of two in one place the finer stays.
        places = np.ravel_multi_index(tuple(found.at.T), frame.image.shape)
        found = found.only(np.sort(np.unique(places, return_index=True)[1]))
        scene = self._scene(frame, found, colours.shown)
        around = self._fitted(scene, found, np.flatnonzero(found.within(core, self.crowd_reach)))
        rows = around.only(found.within(core)[around.which])
        glared, echo = glare.echoes(frame.image, found, rows.which, self.ndim, self.glare_reach)
        rows = rows._replace(glared=glared).only(~echo)
        if self.crowd_reach:
            rows = blends.single(rows, around, self.crowd_reach)
            rows = blends.split(scene, rows, around, self.crowd_reach)
        meter = Meter(self.filters, self.wing_reach, self.aperture, self.saturation)
        return meter.table(scene, rows, found.only(rows.which), colours)

    def _fitted(self, scene: Scene, found: Seeds, which: np.ndarray) -> Rows:
        """Those of `which` that their fit confirms."""
        groups, touching = self._groups(found, which)
        first = growth.inspect(scene, which, scene.shapes[which], scene.sky[which])
        ceilings = np.minimum(first[:, growth.CEILING], self.saturation)
        fits, own = gaussians.fit(scene, groups, ceilings), found.only(which)
        parted, glared = np.zeros((2, len(which)), bool)
        rows = Rows(groups, own.at, fits, own.significance, ceilings, touching, parted, glared)
        k = self.thresholds[own.filter] * own.doubt / own.level
        return rows.only(fits[:, gaussians.CONFIRMED] > constants.FITTED.confirmed * k)
