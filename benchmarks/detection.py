"""Detection on synthetic fields: depth and speed against SEP, photometry, memory."""

import itertools
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from harness import main, mosaic, opened, race, report, report_isolated, scratch
from scipy import ndimage, optimize, spatial

import xwave

SIZE, WIDTHS = 2048, (1.5, 3, 6)


def field(seed: int, low: float, high: float, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """Unit noise on an uneven sky, and the x, y, σ and flux of 441 Gaussians."""
    rng = np.random.default_rng(seed)
    sky = np.fft.ifft2(
        ndimage.fourier_gaussian(np.fft.fft2(rng.normal(size=(2 * SIZE,) * 2)), blur)
    ).real[:SIZE, :SIZE]
    image, truth = 0.5 * sky / sky.std() + rng.normal(size=sky.shape), []
    for cell in np.ndindex(21, 21):
        x, y = (np.array(cell) + rng.uniform(0.35, 0.65, 2)) * SIZE / 21
        width = rng.choice(WIDTHS)
        flux = rng.uniform(low, high) * 2 * np.sqrt(np.pi) * width  # of that matched-filter S/N
        rows, columns = np.ogrid[int(y) - 30 : int(y) + 31, int(x) - 30 : int(x) + 31]
        r2 = (columns - x) ** 2 + (rows - y) ** 2
        image[rows, columns] += flux / (2 * np.pi * width**2) * np.exp(-r2 / (2 * width**2))
        truth.append((x, y, width, flux))
    return image.astype("f4"), np.array(truth)


def score(found: np.ndarray, truth: np.ndarray) -> tuple[float, int]:
    """The share found, and the rows that match nothing: a second row for a source is false."""
    hits = spatial.KDTree(found).query(truth[:, :2])[0] <= np.maximum(2, 1.5 * truth[:, 2])
    return hits.mean(), len(found) - hits.sum()


def best_of_sep(image: np.ndarray, truth: np.ndarray) -> float:
    """Its best share with at most 20 false, over filters and thresholds."""
    import sep

    background, best = sep.Background(image), 0.0
    for width in (1.5, 2, 3, 4):
        taps = np.exp(-(np.arange(-int(3 * width), int(3 * width) + 1) ** 2) / (2 * width**2))
        for threshold in np.arange(3.5, 6.1, 0.5):
            found = sep.extract(
                image - background,
                threshold,
                err=background.rms(),
                filter_kernel=np.outer(taps, taps),
            )
            share, false = score(np.c_[found["x"], found["y"]], truth)
            best = max(best, share * (false <= 20))
    return best


def faint() -> None:
    for blur in (80, 34):  # 80 px as the smoothing's σ, and as its FWHM
        fields = [field(seed, 4, 12, blur) for seed in range(4)]
        scores = np.array(
            [
                score(xr.DataArray(image).wavelet.detect()[["x", "y"]].to_numpy(), truth)
                for image, truth in fields
            ]
        )
        report(
            f"sky smoothed by σ = {blur} px",
            f"{scores[:, 0].mean():.1%} found (least {scores[:, 0].min():.1%}), "
            f"{scores[:, 1].mean():.0f} false "
            f"(most {scores[:, 1].max():.0f}) | SEP {best_of_sep(*fields[0]):.0%}",
        )


def bright() -> None:
    image, truth = field(0, 20, 100, 80)
    found = xr.DataArray(image).wavelet.detect()
    distance, nearest = spatial.KDTree(found[["x", "y"]]).query(truth[:, :2])
    flux, error = found[["flux", "flux_error"]].to_numpy()[nearest].T
    for width in WIDTHS:
        own = truth[:, 2] == width
        report(
            f"S/N 20 to 100, σ = {width} px",
            f"flux bias {np.median((flux / truth[:, 3] - 1)[own]):+.1%} | "
            f"centroid {np.median(distance[own]):.2f} px | "
            f"scatter over error {np.std(((flux - truth[:, 3]) / error)[own]):.2f}",
        )


def profiles() -> None:
    """100 of each, at S/N 300."""
    y, x = np.ogrid[-127.7:128, -128.2:127]
    r = np.hypot(x, y / 0.8)
    for name, light in {
        "Moffat, β = 2.5, FWHM 3 px": (1 + (x * x + y * y) / 7) ** -2.5,
        "exponential, half-light radius 8 px": np.exp(-1.678 * r / 8),
        "de Vaucouleurs, the same": ndimage.gaussian_filter(np.exp(-7.67 * (r / 8) ** 0.25), 1.3),
    }.items():
        light = light * 300 / np.linalg.norm(light)
        image = np.tile(light, (10, 10)) + np.random.default_rng(0).normal(size=(2560, 2560))
        rows = xr.DataArray(image).wavelet.detect().nlargest(100, "significance")
        report(
            name,
            f"flux bias {rows.flux.median() / light.sum() - 1:+.1%} | "
            f"scatter over error {rows.flux.std() / rows.flux_error.mean():.2f}",
        )


def dense() -> None:
    """800 spots of σ = 1.3 px in 256², with a peak of 100 counts on 20."""
    from skimage.feature import blob_log

    rng = np.random.default_rng(2)
    at = rng.uniform(4, 252, (800, 2))
    down, across = (np.exp(-(((np.arange(256) - at[:, [i]]) / 1.3) ** 2) / 2) for i in (0, 1))
    image = rng.poisson(20 + 100 * down.T @ across).astype("f4")
    for name, found in {
        "xwave": xr.DataArray(image).wavelet.detect()[["y", "x"]],
        "blob_log, given the width": blob_log(image, 1.3, 1.3, 1, 15, overlap=1)[:, :2],
    }.items():
        distances = spatial.distance.cdist(at, found)
        own = distances[optimize.linear_sum_assignment(np.minimum(distances, 1.5))] < 1.5
        near = np.mean(distances.min(axis=1) < 1.5)
        report(name, f"{near:.0%} | {own.sum() / len(at):.0%} | {len(found) - own.sum()}")


def raw_frame() -> None:
    """A cluster of stars of FWHM 3.5 px, with 2% of the pixels warm or cold, and cosmic rays."""
    import sep

    rng, size = np.random.default_rng(0), 700
    at = rng.normal(size / 2, size / 5, (900, 2)).clip(8, size - 8)
    down, across = (np.exp(-(((np.arange(size) - at[:, [i]]) / 1.5) ** 2) / 2) for i in (1, 0))
    image = (down.T / rng.random(len(at)) ** 1.3) @ across + rng.normal(size=(size, size))
    faults = rng.choice([-1, 1, 1], image.shape) * np.minimum(2 / rng.random(image.shape), 300)
    image += faults * (rng.random(image.shape) < 0.02)
    for y, x, length in rng.integers(2, (size - 9, size - 9, 8), (40, 3)):
        image[y, x : x + length] += rng.uniform(10, 80)

    def judged(found: np.ndarray) -> tuple[float, int]:
        near = spatial.distance.cdist(at, found) < 2
        return near.any(axis=1).mean(), int((~near.any(axis=0)).sum())

    rows = xr.DataArray(image).wavelet.detect()
    ours = judged(rows.loc[rows["flags"] & 32 == 0, ["x", "y"]].to_numpy())
    sky, taps, best = sep.Background(image), np.exp(-((np.arange(-4, 5) / 1.5) ** 2) / 2), 0.0
    for cleaned in (image, ndimage.median_filter(image, 3)):
        for threshold, area in itertools.product(np.geomspace(0.3, 8, 22), (1, 5, 9, 15)):
            options = {"err": sky.globalrms, "minarea": area, "filter_kernel": np.outer(taps, taps)}
            found = sep.extract(cleaned - sky.back(), threshold, **options)
            share, false = judged(np.c_[found["x"], found["y"]])
            best = max(best, share * (false <= max(ours[1], 8)))
    report("a raw frame", f"{ours[0]:.0%} found, {ours[1]} false | SEP at its best {best:.0%}")


def glows() -> None:
    """Stars of S/N 80, from 3 to 8 px off the centre of a glow of σ = 20 px."""
    (y, x), rng, found = np.mgrid[-96:96, -96:96], np.random.default_rng(0), []
    for offset in np.linspace(3, 8, 100):
        at = offset * np.exp(2j * np.pi * rng.random())
        star = 30 * np.exp(-(np.abs(x + 1j * y - at) ** 2) / 4.5)
        image = star + 100 * np.exp(-(x * x + y * y) / 800) + rng.normal(size=star.shape)
        rows = xr.DataArray(image).wavelet.detect()
        near = np.abs(rows.x + 1j * rows.y - 96 - 96j - at) < 1.5
        found.append((near & (rows.flux / star.sum()).between(0.6, 1.5)).any())
    report("stars on a glow", f"{np.mean(found):.0%} found, with their flux")


def ridges() -> None:
    """Counts: 20 sources of S/N 12, up to 7 px off the crest of a ridge of σ = 7 px; ten times."""
    rng, ridge = np.random.default_rng(0), 1 + 40 * np.exp(-(np.ogrid[-128:128] ** 2) / 98)
    found, right, false = np.zeros(3, int)
    for _ in range(10):
        x, y, points = np.arange(28, 500, 24), rng.integers(121, 136, 20), np.zeros((256, 512))
        points[y, x] = 12 * np.sqrt(9 * np.pi * ridge[y])
        counts = rng.poisson(ridge[:, None] + ndimage.gaussian_filter(points, 1.5))
        rows = xr.DataArray(counts).wavelet.detect(noise="poisson")
        distance, nearest = spatial.KDTree(rows[["x", "y"]]).query(np.c_[x, y])
        ratios = rows.flux.to_numpy()[nearest] / points[y, x]
        found, right = (
            found + sum(distance < 2),
            right + sum((distance < 2) & (abs(np.log2(ratios)) < 1)),
        )
        false += sum(rows.a < 4) - sum(distance < 2)
    report(
        "counts on a ridge",
        f"{found} of 200 found, {right} within a factor 2 | {false} other point rows",
    )


def by_sep(image: np.ndarray) -> None:
    import sep

    sep.set_extract_pixstack(3 * 10**6)
    sep.set_sub_object_limit(10**4)
    sky = sep.Background(image)
    sep.extract(image - sky, 1.5, err=sky.globalrms)


def report_speed(work: str, image: xr.DataArray, repeats: int) -> None:
    """SEP always has the image in memory."""
    times = race(repeats, ours=image.wavelet.detect, sep=partial(by_sep, image.to_numpy()))
    report(work, f"{times['ours']:.2f} s, {times['ours'] / times['sep']:.2f}× SEP")


def stars(size: int, count: int) -> xr.DataArray:
    rng, points = np.random.default_rng(0), np.zeros((size, size))
    np.add.at(points, tuple(rng.integers(0, size, (2, count))), 10 ** rng.uniform(1.7, 3.5, count))
    image = ndimage.gaussian_filter(points, 1.5) + rng.normal(size=points.shape)
    return xr.DataArray(image.astype("f4"), dims=("y", "x"), name="image")


def speed() -> None:
    for size, count in ((SIZE, 8000), (SIZE, 32000), (2 * SIZE, 32000)):
        report_speed(f"{count} stars on {size}²", stars(size, count), 8 if count < 10**4 else 3)


def stored() -> None:
    for count in (64000, 128000):
        with scratch() as folder:
            stars(8192, count).chunk(1024).to_zarr(folder / "stars.zarr")
            report_speed(f"{count} stars on 8192², from zarr", opened(folder / "stars.zarr"), 2)
    with mosaic(8192) as store:
        report_speed("the synthetic sky, 8192², from zarr", opened(store), 2)


def detected(store: Path) -> None:
    xwave.open_dataarray(store).wavelet.detect()


def out_of_core() -> None:
    for size in (8192, 16384):
        with mosaic(size) as store:
            report_isolated(f"{size}² from zarr", detected, store)


if __name__ == "__main__":
    main(faint, bright, profiles, dense, raw_frame, glows, ridges, speed, stored, out_of_core)
