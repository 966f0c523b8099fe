"""The stages in order: from a region of the image to its seeds, and from seeds to rows.

Every decision looks a bounded distance, and in coordinates relative to the seed. So a block with
a wide enough halo finds for its core exactly what the whole image would.
"""

from concurrent.futures import Future, wait

import numpy as np

from xwave.detection import cleaning, rendering, settings
from xwave.detection.artefacts import halos
from xwave.detection.finding import bank, clutter, merging, nuclei
from xwave.detection.finding.seeds import Threshold, find
from xwave.detection.fitting import blends, points
from xwave.detection.fitting.fit import fit
from xwave.detection.fitting.groups import groups
from xwave.detection.photometry import cores, meter, scatter, sizes
from xwave.detection.records import (
    Fitted,
    Frame,
    ModelledNoise,
    NoiseFactors,
    Region,
    Scene,
    Seeds,
    Sightings,
    Sources,
    joined,
    only,
)
from xwave.detection.search import Search
from xwave.detection.stars import StarsAt
from xwave.kernels.jit import flat
from xwave.kernels.threads import submit


def sightings(raw: Frame, noise: ModelledNoise, search: Search, region: Region) -> Sightings:
    """The seeds that each filter shows in a region, held against that region's own clutter."""
    frame = cleaning.cleaned(raw, keep_spikes=search.hot_pixels)
    raw = frame._replace(image=flat(raw.image).reshape(frame.image.shape))
    views = bank.smoothed(frame.image, cleaning.bridged(frame), search.filters)
    found: list[Future[Seeds]] = []
    observed, shown = noise.contrast.copy(), 0.0
    for i, (own, view) in enumerate(zip(search.filters, views)):
        if not search.trusted:  # with too few samples, the finer filter's clutter stands
            shown = clutter.measured(view, frame.rms, own, noise.contrast[i], region) or shown
        observed[i] *= max(shown - settings.CLUTTER_BY_CHANCE, 1)
        threshold = Threshold(
            filter=i,
            k=search.thresholds[i],
            unit=own.norm * observed[i],
            modelled=own.norm * noise.contrast[i],
            finest=max(noise.finest, settings.LEAST_FINEST_FACTOR),
            trusted=search.trusted,
            rounding=settings.ROUNDING * float(np.finfo(frame.image.dtype).eps),
        )
        wait(found[:-1])  # or the planes of all the filters would be held at once
        found.append(submit(find, view, raw, threshold, own.probe, region))
    seeds = joined([each.result() for each in found])
    if search.ndim == 2:
        seeds = seeds._replace(ground=sizes.ground(view.plane, seeds.at, search.mound_reach))
    return Sightings(seeds, NoiseFactors(noise.smoothed[None], observed[None]))


def sources(
    raw: Frame,
    seeds: Seeds,
    noise: NoiseFactors,
    search: Search,
    core: np.ndarray,
    stars: StarsAt | None = None,
) -> Sources:
    """Those whose seeds lie within `core`: the first place, and the last plus one."""
    frame = cleaning.cleaned(raw, keep_spikes=search.hot_pixels)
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
    noise = only(noise, own.region)
    errors = scatter.error_factors(scene, rows, own, noise, search.wing_reach)
    wings = meter.wings(scene, rows, own, errors, noise, search)
    measured = meter.sources(scene, rows, own, errors, wings, search)
    measured = meter.with_large_ones_flagged(measured, own, frame.rms, search)
    return only(measured, ~halos.are_speckles(rows, errors.flux))


def merged(every: Seeds, search: Search, ends: np.ndarray) -> Seeds:
    """One seed for each source, from those of all the filters. See `merging.merged`."""
    every = only(every, np.lexsort(every.at.T[::-1]))
    filters, seeds, stars = search.filters, Seeds.blank(0), []
    for i, (own, k) in enumerate(zip(filters, search.thresholds)):
        new = merging.without_doubles(only(every, every.filter == i))
        stars.append(nuclei.may_be_stars(new, own, k))
        seeds = merging.merged(seeds, new, filters, k, ends)
    seeds = nuclei.with_stars(seeds, stars, filters)
    # A seed's place is its id, so of two in one place the finer stays.
    order = np.lexsort(seeds.at.T)
    repeated = order[1:][(np.diff(seeds.at[order], axis=0) == 0).all(axis=1)]
    return only(seeds, np.delete(np.arange(len(order)), repeated))


def scene_of(frame: Frame, seeds: Seeds, noise: NoiseFactors, search: Search) -> Scene:
    model = np.zeros(frame.image.shape, frame.image.dtype)
    norms = np.array([each.norm for each in search.filters])
    rendering.draw(model, seeds.at, seeds.shape, search.ndim, search.stamp_reach)
    return Scene(
        image=frame.image,
        model=model,
        rms=frame.rms,
        at=seeds.at,
        shapes=seeds.shape,
        sky=seeds.sky,
        ridge=seeds.ridge,
        noise=seeds.level / norms[seeds.filter],
        noise_factor=noise.observed[seeds.region, seeds.filter],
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
