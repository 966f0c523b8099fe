"""`filter` and `support`, on planes that the user already has."""

from numpy.typing import ArrayLike

from xwave.denoising import filtering
from xwave.denoising.filtering import thresholds
from xwave.denoising.image import clean
from xwave.denoising.methods import Method, Settings
from xwave.noise.counts import Counts
from xwave.noise.image import noise_of
from xwave.noise.options import NoiseOptions
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.decomposition import Decomposition


def filter_planes(
    planes: Decomposition,
    method: Method,
    options: NoiseOptions,
    k: ArrayLike,
    iterations: int,
    positive: bool,
) -> Decomposition:
    transform, given_order = planes.transform, planes.scales
    k_of = dict(zip(given_order, thresholds(k, given_order, transform.scale_labels)))
    planes = planes.select(sorted(given_order))
    settings = Settings(method, tuple(k_of[s] for s in planes.scales), iterations, positive)
    if method.needs_image and planes.complete:
        planes = _through_image(planes, options, settings)
    else:
        planes = method.on_planes(planes, filtering.noise_of(planes, options), settings)
    return (filtering.made_positive(planes) if positive else planes).select(given_order)


def _through_image(
    planes: Decomposition, options: NoiseOptions, settings: Settings
) -> Decomposition:
    """Splitting by direction needs the finer smoothings, which all the planes together give."""
    transform = planes.transform
    if isinstance(transform, Atrous):
        starlet = transform
    else:
        starlet = Atrous(transform.dims, transform.modes, max(transform.scales, 5))
    noisy = planes.rebuild()
    noise = noise_of(noisy, planes.labels, starlet, options)
    image = clean(noisy, planes.labels, starlet, noise, settings)
    return Decomposition.of(image, planes.labels, transform)


def support(planes: Decomposition, options: NoiseOptions, k: ArrayLike) -> Decomposition:
    ks = thresholds(k, planes.scales, planes.transform.scale_labels)
    if counts := Counts.of(options, planes.labels, filtering.image_shape(planes)):
        if not planes.complete:
            raise ValueError(f"noise={options.model!r} needs the counts, so all of the planes")
        image = counts.stabilise(planes.rebuild())
        planes, options = (
            Decomposition.of(image, planes.labels, planes.transform),
            NoiseOptions(1.0),
        )
    ordered = planes.select(sorted(planes.scales))
    ks = tuple(ks[planes.scales.index(scale)] for scale in ordered.scales)
    return filtering.support(ordered, filtering.noise_of(ordered, options), ks).select(
        planes.scales
    )
