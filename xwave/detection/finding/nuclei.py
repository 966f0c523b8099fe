"""Stars on a wide glow. Merging gives their seeds to ever wider ones, and these are given back."""

import math
from collections.abc import Sequence

import numpy as np

from xwave.detection import settings
from xwave.detection.finding.bank import Filter
from xwave.detection.gaussians import CENTRE, size_of
from xwave.detection.pairs import pairs
from xwave.detection.records import Seeds, joined, only


def _reach(own: Filter) -> int:
    return math.ceil(settings.UNDER * own.size) + 2


def depth(bank: Sequence[Filter]) -> int:
    """How far from such a star other seeds matter."""
    return sum(_reach(each) for each in bank if each.number <= settings.COARSEST_STAR_FILTER)


def may_be_stars(new: Seeds, own: Filter, k: float) -> Seeds:
    """Those that are clear, and no wider than their filter suits."""
    compact = size_of(new.shape, own.ndim) < settings.STAR_OVER_FILTER * math.sqrt(own.variance)
    clear = new.significance > settings.CLEAR_ON_GLOW * k
    return only(new, compact & clear & (own.number <= settings.COARSEST_STAR_FILTER))


def with_stars(seeds: Seeds, candidates: Sequence[Seeds], bank: Sequence[Filter]) -> Seeds:
    """With each filter's candidates that are neither a like seed nor a wide one's nucleus."""
    for own, stars in zip(bank, candidates):
        j, i = pairs(stars.at, seeds.at, _reach(own))
        ours, theirs = stars.shape[j], seeds.shape[i]
        apart = stars.at[j] - seeds.at[i] + ours[:, CENTRE] - theirs[:, CENTRE]
        size = np.maximum(size_of(ours, own.ndim), 1)
        alike = (
            np.maximum(size_of(theirs, own.ndim), seeds.envelope[i] / 2)
            < settings.GLOW_OVER_STAR * size
        )
        taken = alike | (np.linalg.norm(apart, axis=1) < size)
        stars = only(stars, ~np.isin(np.arange(len(stars.at)), j[taken]))
        seeds = joined([seeds, stars._replace(curved=np.ones(len(stars.at), bool))])
    return seeds
