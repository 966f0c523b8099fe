"""What the user says of the noise is used."""

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from helpers import image
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import xwave
from xwave.cli import main

EMPTY = np.zeros((128, 160), bool)
EMPTY[:, 130:] = EMPTY[50:70, 40:60] = True
METHODS = {
    "denoise": lambda a, s: a.wavelet.denoise(sigma=s),
    "hard": lambda a, s: a.wavelet.denoise("hard", sigma=s),
    "wiener": lambda a, s: a.wavelet.denoise("wiener", sigma=s),
    "filter": lambda a, s: a.wavelet.atrous().wavelet.filter("hard", sigma=s).wavelet.reconstruct(),
    "support": lambda a, s: a.wavelet.atrous(3).wavelet.support(sigma=s).sum("scale"),
    "enhance": lambda a, s: a.wavelet.enhance(scales=3, sigma=s),
    "deconvolve": lambda a, s: a.wavelet.deconvolve(3, iterations=5, sigma=s),
}


@pytest.fixture
def frame(rng):
    points = np.zeros(EMPTY.shape)
    points[20::45, 20:120:45] = 200
    return 100 + ndimage.gaussian_filter(points, 1.6) + rng.normal(size=EMPTY.shape)


@pytest.mark.parametrize("chunks", [None, 70])
@pytest.mark.parametrize("mark", [0, np.nan, np.inf, 1e30])
@pytest.mark.parametrize("name", METHODS)
def test_pixels_without_data_do_not_affect_their_neighbours(frame, name, mark, chunks):
    junk, rms = image(np.where(EMPTY, -7, frame), chunks), image(np.where(EMPTY, mark, 1.0), chunks)
    found = METHODS[name](junk, rms).to_numpy()
    as_gaps = METHODS[name](image(np.where(EMPTY, np.nan, frame)), image(np.ones(EMPTY.shape)))
    assert_allclose(found[~EMPTY], as_gaps.to_numpy()[~EMPTY], atol=0.05)
    if name in ("denoise", "hard", "wiener", "filter"):
        assert_allclose(found[EMPTY], -7)
    if name == "support":
        assert not found[EMPTY].any()


@pytest.mark.parametrize("mark", [0, np.nan, 1e30])
def test_pixels_without_data_give_no_rows(frame, mark):
    rows = image(np.where(EMPTY, 0, frame)).wavelet.detect(sigma=np.where(EMPTY, mark, 1.0))
    assert len(rows) == 9


def test_a_huge_rms_of_huge_data_is_data(frame):
    scaled = image(1e25 * frame).wavelet.denoise(sigma=np.full(frame.shape, 1e25)) / 1e25
    assert_allclose(scaled, image(frame).wavelet.denoise(sigma=np.ones(frame.shape)), atol=1e-3)


@pytest.fixture
def correlated():
    return xwave.datasets.sky(256, noise=3, correlation=1).image.compute()


def test_a_model_without_local_variables_is_used(correlated):
    typical = [
        "rms",
        "background",
        "correlation",
        "gain",
        "offset",
        "counts",
        "white_share",
        "width",
    ]
    found = correlated.wavelet.measure_noise()[typical]
    assert_allclose(
        correlated.wavelet.denoise(sigma=found), correlated.wavelet.denoise(), atol=1e-2
    )


def test_a_saved_model_is_used(correlated, tmp_path):
    xwave.save(correlated.wavelet.measure_noise(), tmp_path / "noise.zarr")
    with xr.open_zarr(tmp_path / "noise.zarr") as found:
        assert_allclose(
            correlated.wavelet.denoise(sigma=found), correlated.wavelet.denoise(), atol=1e-2
        )


@pytest.mark.parametrize("chunks", [None, 150])
def test_an_edited_model_is_used(correlated, chunks):
    found = image(correlated.to_numpy(), chunks).wavelet.measure_noise().drop_vars("outliers")
    twice = image(correlated.to_numpy()).wavelet.denoise("hard", sigma=found, k=6)
    for name in ("rms", "correlation"):
        edited = found.assign({name: 2 * found[name]})
        result = image(correlated.to_numpy()).wavelet.denoise("hard", sigma=edited)
        assert_allclose(result, twice, atol=1e-3)


@pytest.fixture
def survey(frame, here):
    """A file with its weight as an HDU; and the weight in a file of its own."""
    weight = np.where(EMPTY, 0, 1.0)
    hdus = [fits.PrimaryHDU(np.where(EMPTY, 0, frame)), fits.ImageHDU(weight, name="WHT")]
    fits.HDUList(hdus).writeto("in.fits")
    fits.writeto("weight.fits", weight)
    return image(np.where(EMPTY, np.nan, frame))


@pytest.mark.parametrize("weight", ["weight.fits", "WHT"])
def test_the_command_takes_a_weight(survey, capsys, weight):
    main(["denoise", "in.fits", "out.fits", "--weight", weight, "--chunks", "100"])
    expected = survey.wavelet.denoise(sigma=np.ones(EMPTY.shape)).fillna(0)
    assert_allclose(fits.getdata("out.fits"), expected, atol=1e-3)
    assert not capsys.readouterr().err


def test_a_weight_makes_gaps_where_no_noise_is_needed(survey, capsys):
    main(["atrous", "in.fits", "out.zarr", "--weight", "WHT"])
    assert_array_equal(xwave.open_transform("out.zarr").detail, survey.wavelet.atrous().detail)
    main(["info", "in.fits", "--hdu", "0", "--weight", "WHT", "--noise"])
    assert f"σ = {survey.wavelet.estimate_noise().item():.3g};" in capsys.readouterr().out


def test_a_relative_weight_gets_a_warning(survey, capsys):
    fits.writeto("exposure.fits", np.where(EMPTY, 0, 100.0))
    main(["denoise", "in.fits", "out.fits", "--weight", "exposure.fits"])
    assert "times what --weight says" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("out.fits --weight WHT --sigma 2", "does not go with --sigma"),
        ("out.fits --weight WHT --noise poisson", "does not go with --noise"),
        ("out.fits --weight small.npy", "--weight has shape"),
        ("weight.fits --weight weight.fits --overwrite", "own inputs"),
    ],
)
def test_a_weight_that_cannot_be_used_is_refused(survey, capsys, arguments, message):
    np.save("small.npy", np.ones((5, 5)))
    with pytest.raises(SystemExit):
        main(f"denoise in.fits {arguments}".split())
    assert message in capsys.readouterr().err


def test_the_command_gives_its_own_remedy(here, rng, capsys):
    frame = rng.normal(size=(256, 256))
    frame[30::50, 30::50] += 60
    np.save("in.npy", frame)
    main(["denoise", "in.npy", "out.zarr", "--quiet"])
    assert "give --mask" in capsys.readouterr().err
