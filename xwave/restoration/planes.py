"""`filter` and `support`, on planes that the user already has."""

from typing import Any

from xwave.restoration import filtering
from xwave.restoration import noise as noises
from xwave.restoration.counts import counts_model
from xwave.restoration.denoise import clean
from xwave.restoration.filtering import Settings, on_planes, thresholds
from xwave.transforms.atrous import Atrous
from xwave.transforms.decomposition import Decomposition


def filter_planes(
    planes: Decomposition, method: str, sigma: Any, k: Any, iterations: int, positive: bool
) -> Decomposition:
    transform, given_order = planes.transform, planes.scales
    k_of = dict(zip(given_order, thresholds(k, given_order, transform.scale_labels)))
    planes = planes.select(sorted(given_order))
    settings = Settings(method, tuple(k_of[s] for s in planes.scales), iterations, positive)
    if method == "local_wiener" and planes.complete:
        planes = _local_through_image(planes, sigma, settings)
    else:
        planes = on_planes(planes, filtering.noise_of(planes, sigma), settings)
    return (filtering.made_positive(planes) if positive else planes).select(given_order)


def _local_through_image(planes: Decomposition, sigma: Any, settings: Settings) -> Decomposition:
    """Splitting by direction needs the finer smoothings, which all the planes together give."""
    transform = planes.transform
    if isinstance(transform, Atrous):
        starlet = transform
    else:
        starlet = Atrous(transform.dims, transform.modes, max(transform.scales, 5))
    noise = noises.given(sigma, planes.labels, filtering.image_shape(planes)) or sigma
    image = clean(planes.rebuild(), planes.labels, starlet, noise, settings)
    return Decomposition.of(image, planes.labels, transform)


def support(planes: Decomposition, sigma: Any, k: Any, **model: Any) -> Decomposition:
    ks = thresholds(k, planes.scales, planes.transform.scale_labels)
    if counts := counts_model(sigma=sigma, **model):
        if not planes.complete:
            raise ValueError(f"noise={model['noise']!r} needs the counts, so all of the planes")
        image = counts.stabilise(planes.rebuild(), planes.transform.modes)
        planes, sigma = Decomposition.of(image, planes.labels, planes.transform), 1.0
    ordered = planes.select(sorted(planes.scales))
    ks = tuple(ks[planes.scales.index(scale)] for scale in ordered.scales)
    return filtering.support(ordered, filtering.noise_of(ordered, sigma), ks).select(planes.scales)
