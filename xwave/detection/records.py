"""What the stages pass on. Blocks are (z, y, x); an image has one plane.

Most are tables: each field has a row for each seed or source. `gaussians` has the shapes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from xwave.detection.gaussians import PARAMETERS

Table = TypeVar("Table", bound=tuple[Any, ...])


def only(table: Table, rows: np.ndarray) -> Table:
    """Those rows, by their numbers or by a mask."""
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    columns = (only(c, rows) if isinstance(c, tuple) else c.take(rows, 0) for c in table)
    return type(table)(*columns)


def joined(tables: Sequence[Table]) -> Table:
    columns = (joined(c) if isinstance(c[0], tuple) else np.concatenate(c) for c in zip(*tables))
    return type(tables[0])(*columns)


def spread_over(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Read-only and not contiguous, so that one compiled version serves a number and a map."""
    if np.ndim(values):
        values = np.pad(values, [(0, 0), (0, 0), (0, 1)])[..., :-1]
    return np.broadcast_to(values, shape)


class Frame(NamedTuple):
    """A block of one batch element, and its noise."""

    image: np.ndarray
    rms: np.ndarray
    step: np.ndarray  # the value of one count, if `rms` leaves out those of the sources; else 0
    photon: np.ndarray  # that of the counts which would have the noise's bright tail

    def pixel_noise(self) -> np.ndarray:
        """What a pixel must exceed several times, to be more than noise or a few counts."""
        counted = any(self.photon.strides) or self.photon.flat[0]
        return np.broadcast_to(self.rms + self.photon, self.rms.shape) if counted else self.rms


class Region(NamedTuple):
    """The part of a block that is searched."""

    box: np.ndarray  # the first place, and the last plus one
    owned: np.ndarray | None = None  # which samples of that, unless all

    def owns(self, at: np.ndarray) -> np.ndarray:
        """Of places in the box."""
        if self.owned is None:
            return np.ones(len(at), bool)
        return self.owned[tuple((at - self.box[0]).T)]


class ModelledNoise(NamedTuple):
    """What the noise model gives each filter, over what white noise of the same rms would."""

    smoothed: np.ndarray
    contrast: np.ndarray  # the same, of a sample's height above its sky
    finest: float  # in the finest differences


class NoiseFactors(NamedTuple):
    """The same as it is used, with a column for each filter. A row is of a region, or of a seed."""

    smoothed: np.ndarray
    observed: np.ndarray  # the contrast, with the clutter

    @property
    def photometric(self) -> np.ndarray:
        """For sums, whose sky lies too far out to cancel any correlated noise."""
        return np.maximum(self.smoothed, self.observed)


class Seeds(NamedTuple):
    """Peaks that may be sources."""

    at: np.ndarray  # (z, y, x) in the block
    shape: np.ndarray  # a first guess, centred relative to `at`
    height: np.ndarray  # above the sky, under its filter
    level: np.ndarray  # the noise of that
    local_level: np.ndarray  # the same, raised where the sky round it varies more
    sky: np.ndarray
    filter: np.ndarray  # its place in the bank
    significance: np.ndarray  # under the filter that showed it best
    best: np.ndarray  # the place of that
    envelope: np.ndarray  # the size of the widest filter that showed more than its Gaussian, or 0
    curved: np.ndarray  # whether its sky is: it lies on a ridge or a glow
    ridge: np.ndarray  # the angle of that from x, in radians, if it is straight; else NaN
    ground: np.ndarray  # see `sizes.ground`
    region: np.ndarray  # its row of `NoiseFactors`

    @classmethod
    def blank(cls, count: int, filter: int = 0) -> "Seeds":
        height, level, local_level, sky, significance, envelope = np.zeros((6, count))
        at, shape = np.zeros((count, 3), np.int64), np.zeros((count, PARAMETERS))
        own, best = np.full((2, count), filter)
        rest = (
            np.zeros(count, bool),
            np.full(count, np.nan),
            np.zeros((count, 3)),
            np.zeros(count, int),
        )
        return cls(
            at, shape, height, level, local_level, sky, own, significance, best, envelope, *rest
        )

    def within(self, box: np.ndarray, margin: int = 0) -> np.ndarray:
        """`box` has the first place, and the last plus one."""
        return ((box[0] - margin <= self.at) & (self.at < box[1] + margin)).all(axis=1)


class Sightings(NamedTuple):
    """The seeds of every filter, before they are merged; and the noise where they were found."""

    seeds: Seeds
    noise: NoiseFactors

    @classmethod
    def of_all(cls, parts: Sequence["Sightings"], filters: int) -> "Sightings":
        """Each of the `parts` is of one region."""
        seeds = [p.seeds._replace(region=p.seeds.region + i) for i, p in enumerate(parts)]
        noise = [NoiseFactors(*np.empty((2, 0, filters))), *(part.noise for part in parts)]
        return cls(joined([Seeds.blank(0), *seeds]), joined(noise))

    def moved(self, by: np.ndarray) -> "Sightings":
        return self._replace(seeds=self.seeds._replace(at=self.seeds.at + by))


class Scene(NamedTuple):
    """A block and all its seeds, as the compiled stages take them."""

    image: np.ndarray
    model: np.ndarray  # the sum of the first guesses
    rms: np.ndarray
    at: np.ndarray
    shapes: np.ndarray
    sky: np.ndarray
    ridge: np.ndarray
    noise: np.ndarray  # the rms of white noise that would give a seed its significance
    noise_factor: np.ndarray  # that, over the rms of a pixel
    step: np.ndarray  # see `Frame`
    ndim: int
    reach: int  # of a stamp, and of a Gaussian in the model


class Fits(NamedTuple):
    """Gaussians that were fitted."""

    shape: np.ndarray  # centred relative to the seed
    flux_error: np.ndarray
    centre_error: np.ndarray  # along z, y and x
    sky: np.ndarray
    confirmed: np.ndarray  # the flux over its error, were the shapes known
    wings: np.ndarray  # the same of a Gaussian twice as wide, fitted as well
    misfit: np.ndarray  # what is left beyond noise, as a share of the source

    @classmethod
    def blank(cls, count: int) -> "Fits":
        flux_error, sky, confirmed, wings, misfit = np.zeros((5, count))
        shape, centre_error = np.zeros((count, PARAMETERS)), np.zeros((count, 3))
        return cls(shape, flux_error, centre_error, sky, confirmed, wings, misfit)


class Fitted(NamedTuple):
    """Sources between their fit and their photometry."""

    group: np.ndarray  # the numbers of its seed, and of those fitted with it; −1 fills it up
    at: np.ndarray  # its place, which makes its id
    fit: Fits
    significance: np.ndarray
    ceiling: np.ndarray  # from which its samples are saturated
    curved: np.ndarray  # whether its sky is
    touching: np.ndarray
    parted: np.ndarray  # whether it shares its seed
    in_halo: np.ndarray  # whether a star's speckles could be as bright there
    psf_flux: np.ndarray  # NaN unless a given PSF was fitted to it
    psf_flux_error: np.ndarray

    @property
    def seed(self) -> np.ndarray:
        return self.group[:, 0].copy()


class Sources(NamedTuple):
    """A block's share of the catalogue."""

    at: np.ndarray
    shape: np.ndarray  # centred relative to `at`
    flux_error: np.ndarray  # of the Gaussian
    centre_error: np.ndarray
    confusion: np.ndarray  # the factor by which the sky round it has raised that flux's error
    total: np.ndarray  # from its curve of growth, or NaN
    total_error: np.ndarray
    half_light_radius: np.ndarray  # of that total
    psf_flux: np.ndarray
    psf_flux_error: np.ndarray
    wings: np.ndarray  # see `Fits`
    winged: np.ndarray  # whether those are beyond doubt
    significance: np.ndarray
    scale: np.ndarray
    peak: np.ndarray
    background: np.ndarray
    pedestal: np.ndarray  # the fit's sky, above that
    extent: np.ndarray  # in widths: as far as its light exceeds the noise
    flags: np.ndarray
    aperture: np.ndarray  # the flux within it, or NaN
    aperture_error: np.ndarray
    id: np.ndarray  # 0 until the block's place is known
    element: np.ndarray  # of the batch; the same
