import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from helpers import chunkings, examples, image, sky_header
from hypothesis import example, given
from numpy.testing import assert_allclose
from scipy import ndimage, spatial

import xwave
from xwave.cli import main


def drawn(shape, *sources):
    """Gaussians of (x, y, σ, matched-filter S/N in unit noise)."""
    y, x = np.ogrid[: shape[0], : shape[1]]
    peaks = (
        snr / (np.sqrt(np.pi) * s) * np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * s * s))
        for a, b, s, snr in sources
    )
    return sum(peaks, np.zeros(shape))


def grid(rng, size, step, width, snr):
    centres = np.mgrid[step // 2 : size : step, step // 2 : size : step].reshape(2, -1).T
    return [(*(centre + rng.uniform(-3, 3, 2)), width, snr) for centre in centres]


def matched(table, sources):
    distance, index = spatial.KDTree(table[["x", "y"]]).query(np.array(sources)[:, :2])
    return distance, table.iloc[index]


@pytest.mark.parametrize("width", [1, 1.5, 3, 6])
def test_fluxes_centroids_and_errors(rng, width):
    sources = grid(rng, 640, 64, width, 40)
    table = image(drawn((640, 640), *sources) + rng.normal(50, 1, (640, 640))).wavelet.detect()
    distance, rows = matched(table, sources)
    flux = 40 * 2 * np.sqrt(np.pi) * width
    assert len(sources) <= len(table) <= len(sources) + 3
    assert np.median(distance) < 0.3
    assert rows.flux.median() == pytest.approx(flux, rel=0.02)
    assert rows.flux.std() == pytest.approx(rows.flux_error.mean(), rel=0.25)
    assert np.median(np.sqrt(rows.a * rows.b)) == pytest.approx(width, rel=0.03)


def test_faint_sources_on_an_uneven_sky(rng):
    sources = [s for i, w in enumerate((1.5, 3, 6)) for s in grid(rng, 768, 64, w, 7.5)[i::3]]
    sky = np.sin(np.arange(768) / 70) * np.cos(np.arange(768)[:, None] / 90)
    table = image(drawn(sky.shape, *sources) + sky + rng.normal(size=sky.shape)).wavelet.detect()
    found = matched(table, sources)[0] < np.maximum(2, 1.5 * np.array(sources)[:, 2])
    assert found.mean() > 0.9
    assert len(table) - found.sum() <= 6


@pytest.mark.parametrize("snr", [100, 1e4, 1e6])
@pytest.mark.parametrize("profile", ["narrow", "wide", "moffat", "disc"])
def test_a_bright_source_is_one_row(rng, profile, snr):
    r = np.hypot(*np.ogrid[-80.3:80, -79.6:80])
    shape = {
        "narrow": np.exp(-(r**2) / 4),
        "wide": np.exp(-(r**2) / 90),
        "moffat": (1 + r**2 / 9) ** -2.5,
        "disc": np.exp(-r / 5),
    }[profile]
    shape *= snr / np.linalg.norm(shape)
    table = image(shape + rng.normal(size=shape.shape)).wavelet.detect()
    assert_allclose(table[["x", "y"]], [[79.6, 80.3]], atol=0.5)
    assert table.flux[0] == pytest.approx(shape.sum(), rel=0.25)


@pytest.mark.parametrize("width", [1, 1.5, 3, 6])
@pytest.mark.parametrize("snr", [20, 1000])
def test_a_pair_at_one_and_a_half_fwhm_is_two_rows(rng, width, snr):
    apart = 1.5 * 2.355 * width
    pair = [(70, 60, width, snr), (70 + 0.8 * apart, 60 + 0.6 * apart, width, snr)]
    table = image(drawn((150, 150), *pair) + rng.normal(size=(150, 150))).wavelet.detect()
    assert_allclose(table[["x", "y"]], np.array(pair)[:, :2], atol=0.3 * width)
    assert_allclose(table.flux, snr * 2 * np.sqrt(np.pi) * width, rtol=0.35 if snr < 100 else 0.02)


@pytest.mark.parametrize("offset", [7, 12, 20])
def test_a_star_on_a_galaxy(rng, offset):
    sources = [(90, 90, 9, 150), (90 + offset, 93, 1.5, 25)]
    table = image(drawn((180, 180), *sources) + rng.normal(size=(180, 180))).wavelet.detect()
    assert_allclose(table[["x", "y"]], np.array(sources)[:, :2], atol=0.7)
    assert table.flux[1] == pytest.approx(25 * 2 * np.sqrt(np.pi) * 1.5, rel=0.3)
    assert (table["flags"] == 4).all()


def test_edges_and_gaps_bring_no_false_sources(rng):
    noise = rng.normal(size=(60, 100, 100)) + np.arange(100) / 20
    noise[:, 30:70, 30:70] = np.nan
    noise[:, 80:][:, rng.random((20, 100)) < 0.3] = np.nan
    assert len(image(noise).wavelet.detect()) <= 4


def test_flags_and_shape(rng):
    y, x = np.ogrid[-50:50, -100:60]
    values = drawn((100, 160), (2, 20, 1.5, 50), (40, 30, 1.5, 50)) + rng.normal(size=(100, 160))
    values += 50 * np.exp(-((x + y) ** 2) / 64 - (x - y) ** 2 / 16)
    values[31, 42] = np.nan
    table = image(values).wavelet.detect()
    assert table["flags"].tolist() == [1, 2, 0]
    assert_allclose(table.loc[2, ["a", "b", "theta"]], [4, 2, 45], rtol=0.03)


@pytest.fixture(scope="module")
def crowded():
    sky = xwave.datasets.sky((100, 2600), seed=7, noise=0.3).image.values
    sky[50:90, 600:700] = np.nan
    return sky, image(sky).wavelet.detect()


@examples(4)
@given(chunks=chunkings((100, 2600)))
@example(chunks=(100, 650))  # whose halos, of 629, see under three quarters of it
def test_chunks_change_nothing(crowded, chunks):
    assert len(crowded[1]) > 80
    pd.testing.assert_frame_equal(
        image(crowded[0], chunks).wavelet.detect(), crowded[1], check_exact=True
    )


def test_a_source_on_a_corner_on_worker_processes(rng, cluster):
    values = drawn((500, 500), (249.5, 249.5, 2, 30)) + rng.normal(size=(500, 500))
    table, whole = (image(values, c).wavelet.detect(scales=3, k=6) for c in (250, None))
    assert len(table) == 1
    pd.testing.assert_frame_equal(table, whole, check_exact=True)


def test_every_noise_model(rng):
    sources = grid(rng, 300, 100, 2, 30)
    stars, sigma = drawn((300, 300), *sources), np.linspace(0.3, 3, 300) * np.ones((300, 1))
    white = rng.normal(size=(300, 300))
    for values, options in [
        (stars + sigma * white, {"sigma": image(sigma, 100)}),
        (stars + 3 * ndimage.gaussian_filter(white, 1.2), {"sigma": "per_scale"}),
        (stars + 3 * ndimage.gaussian_filter(white, 1.2), {}),
        (rng.poisson(4 * stars + 16) / 4, {"noise": "poisson", "gain": 0.25}),
        (
            rng.poisson(4 * stars + 7) / 4 + 0.75 * white,
            {"noise": "mixed", "gain": 0.25, "read_noise": 0.75},
        ),
        (1e-18 * (stars + white).astype("f4"), {}),
    ]:
        table = image(values).wavelet.detect(**options)
        distance, rows = matched(table, sources)
        assert len(table) <= 10
        assert distance.max() < 1.2
        assert rows.flux.median() / (1e-18 if values.max() < 1 else 1) == pytest.approx(
            212.7, rel=0.15
        )


def test_labels_and_the_empty_table(rng):
    values = np.stack([drawn((60, 80), (30, 20, 2, 300)), np.zeros((60, 80))], -1) + rng.normal(
        size=(60, 80, 2)
    )
    coords = {"lat": 50 - np.arange(60) / 10, "lon": np.arange(80.0), "band": ["=g", "r"]}
    cube = xr.DataArray(values, coords).assign_coords(depth=lambda a: a.lat * a.lon)
    table = cube.wavelet.detect()
    assert table.band.tolist() == ["=g"]
    assert_allclose(table[["lat", "lon", "depth"]], [[48, 30, 1440]], rtol=2e-3)
    for nothing in (cube * 0 + 0.1, cube * np.nan, cube.isel(band=[1])):
        assert nothing.wavelet.detect().shape == (0, table.shape[1])


@pytest.mark.parametrize("snr", [0, 300])
def test_the_command_and_its_formats(rng, tmp_path, monkeypatch, snr):
    monkeypatch.chdir(tmp_path)
    fits.writeto(
        "in.fits",
        (drawn((70, 90), (50, 20, 2, snr)) + rng.normal(size=(70, 90)))[None],
        sky_header("sip"),
    )
    for name in ("o.csv", "o.ecsv", "o.fits", "o.reg"):
        main(["detect", "in.fits", name, "--plot", f"{name}.png"])
    expected = np.transpose(WCS(sky_header("sip")).all_pix2world([50], [20], 0))[: bool(snr)]
    for table in (
        pd.read_csv("o.csv"),
        Table.read("o.ecsv").to_pandas(),
        Table.read("o.fits").to_pandas(),
    ):
        assert_allclose(table[["ra", "dec"]].to_numpy(float), expected, atol=3e-5, rtol=0)
    regions = [
        line[8:].split(",")[:2] for line in (tmp_path / "o.reg").read_text().splitlines()[2:]
    ]
    assert np.rint(np.array(regions, float)).tolist() == [[51, 21]][: bool(snr)]
    for refused in ("o.csv", "o.xlsx", "in.fits --overwrite"):
        with pytest.raises(SystemExit):
            main(f"detect in.fits {refused}".split())
    cut = xwave.open_dataarray("in.fits")[0, 5:, 20:].wavelet.detect()
    assert_allclose(cut[["ra", "dec"]], expected, atol=3e-5, rtol=0)


def test_labels_stay_text(tmp_path):
    table = pd.DataFrame({"x": [-1.5], "band": ["=1+1"], "note": ["µ\n"]})
    xwave.save(table, tmp_path / "a.csv")
    xwave.save(table, tmp_path / "a.fits")
    assert pd.read_csv(tmp_path / "a.csv").iloc[0].tolist() == [-1.5, "'=1+1", "µ\n"]
    assert Table.read(tmp_path / "a.fits")["note"][0] == r"\xb5\n"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dims": "x"}, "two dims"),
        ({"k": 0}, "positive"),
        ({"scales": 9}, "1 to 7"),
        ({"sigma": -1}, "negative"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        image(np.ones((40, 40))).wavelet.detect(**options)
