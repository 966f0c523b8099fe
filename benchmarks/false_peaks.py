"""What deconvolution invents, and what it does to each star.

`--images` is a folder with the files named here.
"""

import numpy as np
import xarray as xr
from astropy.io import fits
from harness import folder, main, report
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy

import xwave


def results(data: np.ndarray, psf: np.ndarray) -> dict[str, np.ndarray]:
    image, kernel = xr.DataArray(data), psf.clip(0) / psf.clip(0).sum()
    pad = len(psf) // 2
    plain = richardson_lucy(np.pad(data.clip(0), pad, "reflect"), kernel, 30, clip=False)
    return {
        "default": image.wavelet.deconvolve(
            psf, dims=image.dims, recentre=data.ndim == 3
        ).to_numpy(),
        "richardson_lucy": image.wavelet.deconvolve(
            psf, method="richardson_lucy", dims=image.dims, recentre=data.ndim == 3
        ).to_numpy(),
        "scikit-image": plain[(slice(pad, -pad),) * data.ndim],
    }


def peaks(values: np.ndarray, least: float) -> np.ndarray:
    return np.argwhere((values == ndimage.maximum_filter(values, 3)) & (values > least))


def photometry(light: np.ndarray, place: np.ndarray, radius: float) -> tuple[float, np.ndarray]:
    """The flux within `radius`, and the centroid within half of it."""
    distances = np.linalg.norm(np.indices(light.shape).T - place, axis=-1).T
    centre = ndimage.center_of_mass(light * (distances < radius / 2))
    return light[distances < radius].sum(), np.array(centre)


def judged(
    name: str, data: np.ndarray, psf: np.ndarray, sky: float, sigma: float, stars: np.ndarray,
    fluxes: np.ndarray, near: float = np.inf,
) -> None:  # fmt: skip
    """False peaks are those over 5σ within `near` of a star, beyond one for each."""
    for method, result in results(data, psf).items():
        apart = np.linalg.norm(peaks(result, sky + 5 * sigma)[:, None] - stars, axis=-1)
        false = (apart.min(axis=1) < near).sum() - (apart.min(axis=0) < 2).sum()
        found, centres = zip(*(photometry(result - sky, star, 12) for star in stars))
        errors, moved = np.divide(found, fluxes) - 1, np.linalg.norm(centres - stars, axis=1)
        report(
            f"{name} | {method}",
            f"{false} | {errors.min():+.1%} to {errors.max():+.1%} | {moved.max():.2f} px",
        )


def survey_psf() -> np.ndarray:
    psf = fits.getdata(folder() / "decam_z_psfex.fits")["psf_mask"][0, 0].astype(float)
    return psf / psf.sum()


def survey() -> None:
    """The stars' places are those of a fit of the PSF. Their fluxes are from an aperture."""
    frame, psf = (
        xwave.open_dataarray(folder() / "decam_z.fits").astype(float).compute(),
        survey_psf(),
    )
    rows = frame.wavelet.detect(psf=psf).query("y < 35").nlargest(4, "flux")
    stars, sky = rows[["y", "x"]].to_numpy(), float(frame.median())
    sigma, share = float(frame.wavelet.estimate_noise()), photometry(psf, np.array([31, 31]), 12)[0]
    fluxes = np.array([photometry(frame.to_numpy() - sky, star, 12)[0] / share for star in stars])
    judged("decam_z.fits", frame.to_numpy(), psf, sky, sigma, stars, fluxes, 20)


def points() -> None:
    rng, psf = np.random.default_rng(0), survey_psf()
    stars = np.array([(50 + 75 * (i // 4), 35 + 60 * (i % 4)) for i in range(10)])
    y, x = np.ogrid[-31:32, -31:32]
    moffat, wider = ((1 + (x * x + y * y) / core**2) ** -2.5 for core in (4, 4.1))
    noisy = moffat + rng.normal(0, 3e-4, moffat.shape)
    for name, true, given, fluxes in [
        ("ten points, that PSF", psf, psf, np.geomspace(1e3, 1e5, 10)),
        (
            "up to 1e7σ, a noisy and wrong PSF",
            wider / wider.sum(),
            noisy,
            np.geomspace(1e3, 3e8, 10),
        ),
    ]:
        truth = np.zeros((256, 256))
        truth[tuple(stars.T)] = fluxes
        data = signal.fftconvolve(truth, true, "same") + rng.normal(100, 1, truth.shape)
        judged(name, data, given, 100, 1, stars, fluxes)
    for method, result in results(rng.normal(100, 1, (256, 256)), psf).items():
        report(f"noise | {method}", f"{len(peaks(result, 105))} | rms {result.std():.2f}σ")


def bead() -> None:
    """A hollow bead: false peaks lie off it."""
    image = xwave.open_dataarray(folder() / "bead.tif").compute()
    data, psf = image.to_numpy(), xwave.open_dataarray(folder() / "bead_psf.tif").to_numpy()
    centre = np.array(ndimage.center_of_mass(data > data.max() / 2))
    sigma = float(image.wavelet.estimate_noise(dims=image.dims))
    for method, result in results(data, psf).items():
        sky = np.median(result)
        found = peaks(result, sky + 5 * sigma)
        off = found[np.linalg.norm(found - centre, axis=1) > 12]
        highest = (result[tuple(off.T)].max(initial=sky) - sky) / result.max()
        moved = np.linalg.norm(photometry(result - sky, centre, 24)[1] - centre)
        false, flux = f"{len(off)}, up to {highest:.1%} of the bead", result.sum() / data.sum() - 1
        report(f"bead.tif | {method}", f"{false} | {flux:+.1%} | {moved:.2f} px")


if __name__ == "__main__":
    main(survey, points, bead)
