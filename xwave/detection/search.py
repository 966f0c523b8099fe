"""What is sought, and how far each stage must look for that."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xwave.detection import cleaning, settings
from xwave.detection.artefacts import halos
from xwave.detection.finding import bank, merging, nuclei
from xwave.detection.stars import StarGrid


@dataclass(frozen=True, eq=False)
class Search:
    ndim: int
    scales: range
    k: tuple[float, ...]  # from scale 1 on
    hot_pixels: bool  # whether they count as sources
    trusted: bool  # whether the noise is as stated, whatever the sky looks like
    aperture: float | None = None
    saturation: float = math.inf
    zero_point: float | None = None
    psf: StarGrid | None = None  # if one was given

    @cached_property
    def filters(self) -> list[bank.Filter]:
        return bank.filters(self.scales, self.ndim, self.psf.typical if self.psf else None)

    @property
    def thresholds(self) -> np.ndarray:
        """By filter."""
        numbers = np.array([each.number for each in self.filters])
        penalty = settings.FINEST_PENALTY * settings.PENALTY_DECAY**numbers * (numbers < 2)
        return np.array([self.k[each.scale - 1] for each in self.filters]) * (1 + penalty)

    @property
    def stamp_reach(self) -> int:
        reach = math.ceil(settings.STAMP_REACH * self.filters[-1].size)
        return max(reach, settings.LEAST_STAMP_REACH[self.ndim])

    @property
    def _curve_reach(self) -> int:
        return self.stamp_reach * (2 if self.ndim == 2 else 1)

    @property
    def wing_reach(self) -> int:
        return max(self._curve_reach, math.ceil(settings.SKY_RING_RATIO * (self.aperture or 0)) + 4)

    @property
    def mound_reach(self) -> int:
        return 2 * self.stamp_reach

    @property
    def neighbour_reach(self) -> int:
        """How far from a source another's seed matters."""
        return self.stamp_reach + self.wing_reach

    @property
    def halo_reach(self) -> int:
        """How far from a bright star its spikes are known as such."""
        return self.stamp_reach + self._curve_reach

    @property
    def crowd_reach(self) -> int:
        """A block holds all that matters to the fit of a seed so far outside its core."""
        return min(settings.CROWD_REACH, self.stamp_reach) * (self.ndim == 2)

    @property
    def finding_depth(self) -> int:
        """How far from a peak the image matters to its seed."""
        return cleaning.DEPTH + max(each.depth for each in self.filters)

    @property
    def merging_depth(self) -> int:
        """How far from a source the seeds of each filter matter to its row."""
        return merging.depth(self.filters) + nuclei.depth(self.filters) + self.neighbour_reach

    @property
    def measuring_depth(self) -> int:
        """How far the image then does. A spike is sought on the star's other side too."""
        return cleaning.DEPTH + max(self.neighbour_reach, 2 * self.halo_reach + halos.MARGIN)
