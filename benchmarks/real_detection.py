"""Stars injected into real frames: `detect` with its defaults, against SEP and DAOStarFinder.

    python benchmarks/real_detection.py injected --images gc_2mass_j.fits HorseHead.fits

False rows are counted on the negative image. Each peer is given the stars' width, and the setting
that finds most while it has no more false rows than xwave, or than one.
"""

import bisect
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import xarray as xr
from detection import report_speed
from harness import images, main, report
from scipy import ndimage, spatial

import xwave  # noqa: F401

Finder = Callable[[np.ndarray], np.ndarray]
WIDTHS, ROUNDS, SPACING = (1.0, 1.8), 3, 24
SEP_SETTINGS = ((8, 1), (16, 1), (32, 1), (64, 1), (64, 5))  # its background mesh and least area
THRESHOLDS = np.geomspace(2, 60, 36)


def by_xwave(image: np.ndarray) -> np.ndarray:
    return xr.DataArray(image).wavelet.detect()[["x", "y"]].to_numpy()


def by_sep(width: float, mesh: int, area: int, threshold: float, image: np.ndarray) -> np.ndarray:
    import sep

    gaps, reach = np.isnan(image), int(3 * width)
    image, taps = np.nan_to_num(image), np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
    sky = sep.Background(image, mask=gaps, bw=mesh, bh=mesh)
    sep.set_extract_pixstack(image.size)
    sep.set_sub_object_limit(30000)
    found = sep.extract(
        image - sky.back(), threshold, err=np.maximum(sky.rms(), 1e-3 * sky.globalrms), mask=gaps,
        filter_kernel=np.outer(taps, taps), minarea=area, deblend_cont=1e-4,
    )  # fmt: skip
    return np.c_[found["x"], found["y"]]


def by_dao(width: float, threshold: float, image: np.ndarray) -> np.ndarray:
    from photutils.detection import DAOStarFinder

    finder = DAOStarFinder(threshold * 2 * width * clutter(image, width), 2.355 * width)
    with warnings.catch_warnings(action="ignore"):
        found = finder(np.nan_to_num(image - np.nanmedian(image)), mask=np.isnan(image))
    return np.empty((0, 2)) if found is None else np.c_[found["x_centroid"], found["y_centroid"]]


def clutter(image: np.ndarray, width: float) -> float:
    """The robust rms of the image under a filter for such stars."""
    filled = np.where(np.isnan(image), np.nanmedian(image), image)
    peaks = ndimage.gaussian_filter(filled, width) - ndimage.gaussian_filter(filled, 3 * width)
    peaks = peaks[np.isfinite(image) & (peaks != 0)]
    return 1.48 * float(np.median(np.abs(peaks - np.median(peaks))))


def with_stars(
    image: np.ndarray,
    width: float,
    rounds: int = ROUNDS,
    peaks: tuple[float, float] = (2, 25),
    spacing: int = SPACING,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Copies with a sparse grid of stars, of `peaks` times the clutter; and their x and y."""
    unit, (rows, columns) = 2 * clutter(image, width), map(np.arange, image.shape)
    for rng in map(np.random.default_rng, range(rounds)):
        grid = np.mgrid[12 : len(columns) - 12 : spacing, 12 : len(rows) - 12 : spacing]
        at = grid.reshape(2, -1).T + rng.uniform(-6, 6, (grid[0].size, 2))
        at = at[np.isfinite(image[at[:, 1].astype(int), at[:, 0].astype(int)])]
        heights = unit * np.exp(rng.uniform(*np.log(peaks), (len(at), 1)))
        across, down = (
            np.exp(-(((pixels - at[:, [axis]]) / width) ** 2) / 2)
            for axis, pixels in enumerate((columns, rows))
        )
        yield image + (heights * down).T @ across, at


def share_found(finder: Finder, image: np.ndarray, width: float) -> float:
    """Of the injected stars. One that falls on a source which was found before does not count."""

    def near(rows: np.ndarray, at: np.ndarray) -> np.ndarray:
        return spatial.KDTree(rows).query(at)[0] < max(1.5, width)

    before = finder(image)
    hits = [near(finder(own), at) & ~near(before, at) for own, at in with_stars(image, width)]
    return float(np.concatenate(hits).mean())


def at_best(peer: Callable[..., np.ndarray], image: np.ndarray, width: float, false: int) -> float:
    """With the lowest threshold at which it has no more false rows."""
    first = bisect.bisect_left(THRESHOLDS, True, key=lambda t: len(peer(t, -image)) <= false)
    return share_found(partial(peer, THRESHOLDS[min(first, len(THRESHOLDS) - 1)]), image, width)


def injected() -> None:
    for name, image in images().items():
        false, figures = len(by_xwave(-image)), []
        for width in WIDTHS:
            best = partial(at_best, image=image, width=width, false=max(false, 1))
            sep = max(best(partial(by_sep, width, *each)) for each in SEP_SETTINGS)
            dao = best(partial(by_dao, width))
            figures.append(f"{share_found(by_xwave, image, width):.0%} / {sep:.0%} / {dao:.0%}")
        report(name, " | ".join([str(false), *figures]))


def errors() -> None:
    """Of stars of σ = 1.8 px and 12 times the clutter: the flux's bias, and scatter over error."""
    for name, image in images().items():
        peak, found = 24 * clutter(image, 1.8), []
        for own, at in with_stars(image, 1.8, 8 if image.size < 2e5 else 2, (12, 12), 2 * SPACING):
            rows = xr.DataArray(own).wavelet.detect()
            distance, nearest = spatial.KDTree(rows[["x", "y"]]).query(at)
            found.append(rows[["flux", "flux_error"]].to_numpy()[nearest[distance < 1.5]])
        flux, error = np.concatenate(found).T / (2 * np.pi * 1.8**2 * peak)
        scatter = np.ptp(np.percentile((flux - 1) / error, [16, 84])) / 2
        report(name, f"{np.median(flux) - 1:+.0%} | {scatter:.1f}")


def speed() -> None:
    for name, image in images().items():
        report_speed(name, xr.DataArray(image.astype("f4")), 10)


if __name__ == "__main__":
    main(injected, errors, speed)
