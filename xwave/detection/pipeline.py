"""The sources of one block: the stages in order.

Every decision looks a bounded distance, and in coordinates relative to the seed. So a block with
a wide enough halo finds for its core exactly what the whole image would.
"""

import numpy as np

from xwave.detection import cleaning, rendering, settings
from xwave.detection.artefacts import halos
from xwave.detection.finding import bank, merging, nuclei
from xwave.detection.finding.seeds import Threshold, find
from xwave.detection.fitting import blends, points
from xwave.detection.fitting.fit import fit
from xwave.detection.fitting.groups import groups
from xwave.detection.photometry import cores, meter, scatter
from xwave.detection.records import Fitted, Frame, NoiseFactors, Scene, Seeds, Sources, only
from xwave.detection.search import Search
from xwave.detection.stars import StarsAt
from xwave.kernels.jit import flat


def sources(
    raw: Frame, noise: NoiseFactors, search: Search, core: np.ndarray, stars: StarsAt | None = None
) -> Sources:
    """Those whose seeds lie within `core`: the first place, and the last plus one."""
    frame = cleaning.cleaned(raw, keep_spikes=search.hot_pixels)
    seeds, coarse = found(raw, frame, noise, search)
    seeds = only(seeds, seeds.within(core, search.neighbour_reach))
    scene = scene_of(frame, seeds, noise, search)

    around = fitted(scene, seeds, np.flatnonzero(seeds.within(core, search.crowd_reach)), search)
    rows = only(around, seeds.within(core)[around.seed])
    rows = halos.without_patterns(frame.image, seeds, rows, search.ndim, search.halo_reach)
    if search.crowd_reach:
        rows = blends.without_twins(rows, around, search.crowd_reach)
        rows = blends.split(scene, rows, around, search.crowd_reach)
    if search.psf and stars:
        rows = points.with_psf_fluxes(scene, rows, seeds, stars(seeds.at), search.psf.splines)

    own = only(seeds, rows.seed)
    errors = scatter.error_factors(scene, rows, own, noise, search.wing_reach)
    wings = meter.wings(scene, rows, own, errors, noise, search)
    measured = meter.sources(scene, rows, own, errors, wings, search)
    measured = meter.with_large_ones_flagged(measured, coarse, frame.rms, search)
    return only(measured, ~halos.are_speckles(rows, errors.flux))


def found(
    raw: Frame, frame: Frame, noise: NoiseFactors, search: Search
) -> tuple[Seeds, np.ndarray]:
    """One seed for each source; and the block under the coarsest filter."""
    filters, shape, seeds = search.filters, frame.image.shape, Seeds.blank(0)
    raw = frame._replace(image=flat(raw.image).reshape(shape))
    views, stars = bank.smoothed(frame.image, cleaning.bridged(frame), filters), []
    for i, (own, view, k) in enumerate(zip(filters, views, search.thresholds)):
        threshold = Threshold(
            k=k,
            unit=own.norm * noise.observed[i],
            modelled=own.norm * noise.modelled[i],
            finest=noise.finest,
            trusted=search.trusted,
            rounding=settings.ROUNDING * float(np.finfo(frame.image.dtype).eps),
            dip=settings.DIP,
        )
        new = find(view, raw, threshold, own.probe, i)
        stars.append(nuclei.may_be_stars(new, own, k))
        seeds = merging.merged(seeds, new, filters, k, shape)
    seeds = nuclei.with_stars(seeds, stars, filters)
    # A seed's place is its id, so of two in one place the finer stays.
    places = np.ravel_multi_index(tuple(seeds.at.T), shape)
    return only(seeds, np.sort(np.unique(places, return_index=True)[1])), view.plane


def scene_of(frame: Frame, seeds: Seeds, noise: NoiseFactors, search: Search) -> Scene:
    model, norms = np.zeros_like(frame.image), np.array([each.norm for each in search.filters])
    rendering.draw(model, seeds.at, seeds.shape, search.ndim, search.stamp_reach)
    return Scene(
        image=frame.image,
        model=model,
        rms=frame.rms,
        at=seeds.at,
        shapes=seeds.shape,
        sky=seeds.sky,
        noise=seeds.level / norms[seeds.filter],
        noise_factor=noise.observed[seeds.filter],
        step=frame.step[tuple(seeds.at.T)],
        ndim=search.ndim,
        reach=search.stamp_reach,
    )


def fitted(scene: Scene, seeds: Seeds, which: np.ndarray, search: Search) -> Fitted:
    """Those of the seeds `which` that their fit confirms."""
    own, grouped = only(seeds, which), groups(seeds, which, search.filters, search.wing_reach)
    ceiling = np.minimum(cores.inspect(scene, which, own.shape, own.sky).ceiling, search.saturation)
    no, unknown = np.zeros(len(which), bool), np.full(len(which), np.nan)
    rows = Fitted(
        group=grouped.members,
        at=own.at,
        fit=fit(scene, grouped, ceiling),
        significance=own.significance,
        ceiling=ceiling,
        curved=grouped.curved,
        touching=grouped.touching,
        parted=no,
        in_halo=no,
        psf_flux=unknown,
        psf_flux_error=unknown,
    )
    k = search.thresholds[own.filter] * np.where(rows.curved, 1, own.local_level / own.level)
    return only(rows, rows.fit.confirmed > settings.CONFIRMED * k)
