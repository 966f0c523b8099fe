"""Forced photometry, the model and the background, against SEP and photutils.

python benchmarks/photometry.py real --images g.fits i.fits crowd.fits
"""

from pathlib import Path

import numpy as np
import xarray as xr
from harness import images, main, mosaic, race, report, report_isolated
from scipy import ndimage

import xwave

FWHM = 2.355 * 1.5


def backgrounds(image: np.ndarray) -> dict[str, np.ndarray]:
    import sep
    from photutils.background import Background2D

    return {
        "xwave": xr.DataArray(image).wavelet.background().to_numpy(),
        "SEP": sep.Background(np.ascontiguousarray(image)).back(),
        "photutils": Background2D(image, 64).background,
    }


def uneven_sky(shape: tuple[int, ...]) -> np.ndarray:
    y, x = np.indices(shape)
    return x / 200 + 2 * np.sin(x / 130) * np.cos(y / 100)


def listed(errors: dict[str, np.ndarray]) -> str:
    return ", ".join(f"{name} {np.sqrt(np.mean(e**2)):.3f}σ" for name, e in errors.items())


def field() -> None:
    """3000 stars on 1024², on an uneven sky."""
    rng, points, sky = np.random.default_rng(0), np.zeros((1024, 1024)), uneven_sky((1024, 1024))
    np.add.at(points, tuple(rng.integers(0, 1024, (2, 3000))), 10 ** rng.uniform(1.3, 3.5, 3000))
    image = xr.DataArray(sky + ndimage.gaussian_filter(points, 1.5) + rng.normal(size=sky.shape))
    found = backgrounds(image.to_numpy())
    report("the background's error", listed({name: own - sky for name, own in found.items()}))
    left = image - found["xwave"] - image.wavelet.model(image.wavelet.detect())
    report("the residual", f"{left.std():.3f}σ")


def injected(image: np.ndarray, sigma: float) -> str:
    """Stars of S/N 0 to 5, at random places. The image's own sources are not listed."""
    rng, deviations = np.random.default_rng(0), []
    grid = np.mgrid[20 : image.shape[0] - 20 : 30, 20 : image.shape[1] - 20 : 30].reshape(2, -1)
    for _ in range(6):
        (y, x), points = grid + rng.integers(-8, 9, grid.shape), np.zeros(image.shape)
        points[y, x] = rng.uniform(0, 5, len(x)) * sigma * np.sqrt(4 * np.pi) * 1.5
        own = xr.DataArray(image + ndimage.gaussian_filter(points, 1.5))
        found = own.wavelet.measure({"x": x, "y": y}, psf=FWHM)
        deviations += list((found.flux - points[y, x]) / found.flux_error)
    low, middle, high = np.nanpercentile(deviations, [16, 50, 84])
    return f"bias {middle:+.2f}σ, scatter over error {(high - low) / 2:.2f}"


def faint() -> None:
    report("faint stars in noise", injected(np.random.default_rng(1).normal(size=(900, 900)), 1))


def real() -> None:
    from photutils.aperture import CircularAperture, aperture_photometry

    for name, values in images().items():
        image = xr.DataArray(values)
        rows, sigma = image.wavelet.detect(), image.wavelet.estimate_noise().item()
        ours = image.wavelet.measure(rows[["x", "y"]], aperture=4).query("flags == 0")
        circles = CircularAperture(ours[["x", "y"]].to_numpy(), 4)
        theirs = (
            aperture_photometry(values, circles)["aperture_sum"] - circles.area * ours.background
        )
        off = np.abs(ours.flux / theirs - 1)[ours.flux > 5 * ours.flux_error]
        report(f"{name}: apertures against photutils", f"at most {off.max():.2%} off")
        report(f"{name}: faint stars", injected(values, sigma))
        # The frame's own sky is not known. So its sources are laid on one that is.
        sky = sigma * uneven_sky(values.shape)
        crowd = image.wavelet.model(rows[rows.half_light_radius < 8]).to_numpy()
        found = backgrounds(sky + crowd + np.random.default_rng(0).normal(0, sigma, sky.shape))
        report(f"{name}: background", listed({n: (own - sky) / sigma for n, own in found.items()}))


def places() -> dict[str, np.ndarray]:
    return dict(zip("xy", np.random.default_rng(0).uniform(0, 8191, (2, 100_000))))


def measured(store: Path) -> None:
    xwave.open_dataarray(store).wavelet.measure(places(), aperture=4)


def speed() -> None:
    import sep

    with mosaic(8192) as store:
        image, at = xwave.open_dataarray(store).to_numpy(), places().values()

        def by_sep() -> None:
            sky = sep.Background(image)
            sep.sum_circle(image - sky, *at, 4, err=sky.globalrms, subpix=0)

        times = race(3, ours=lambda: measured(store), sep=by_sep)
        ratio = times["ours"] / times["sep"]
        report("100,000 apertures on 8192²", f"{times['ours']:.1f} s, {ratio:.2f}× SEP")
        report_isolated("the same, in a process of its own", measured, store)


if __name__ == "__main__":
    main(field, faint, real, speed)
