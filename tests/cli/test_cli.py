import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from helpers import sky_header
from numpy.testing import assert_allclose, assert_array_equal

import xwave
from xwave.cli import main


@pytest.fixture
def sky(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("in.fits", xwave.datasets.sky((100, 140)).image.values, sky_header())
    return xwave.open_dataarray("in.fits")


def test_help_loads_no_heavy_library():
    script = (
        "import sys, xarray; before = set(sys.modules); from xwave.cli import main; "
        "main(['denoise', '--help']); print(*(f'<{name}>' for name in set(sys.modules) - before))"
    )
    words = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert {"Examples:", "<xwave.cli>"} <= words
    assert not {"<numba>", "<dask>", "<zarr>", "<scipy>", "<matplotlib>", "<astropy>"} & words


def test_version():
    output = subprocess.check_output([sys.executable, "-m", "xwave", "--version"], text=True)
    assert output.split() == ["xwave", xwave.__version__]


def test_demo(tmp_path, capsys):
    main(["demo", str(tmp_path), "--size", "200"])
    assert float(capsys.readouterr().out.split("error: ")[1].split(",")[0]) < 1e-3
    assert (tmp_path / "planes.png").stat().st_size > 10_000


def test_atrous(sky, tmp_path, capsys):
    main(
        [
            "atrous",
            "in.fits",
            "o.zarr",
            "--scales",
            "3",
            "--kernel",
            "1,2,1",
            "--boundary",
            "x=wrap",
            "--chunks",
            "64",
            "--workers",
            "1",
            "-q",
            "--plot",
        ]
    )
    planes = xwave.open_transform("o.zarr")
    assert planes.equals(sky.wavelet.atrous(3, kernel="linear", boundary={"x": "wrap"}))
    assert planes.smooth.data.chunksize == (64, 64)
    assert (tmp_path / "o.png").exists()
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("target", ["o.zarr", "o.fits", "o.tif"])
def test_denoise(sky, tmp_path, target):
    np.save("rms.npy", np.full(sky.shape, 1.5))
    options = "--method soft -k 4,3 --scales 2 --sigma rms.npy"
    main(f"denoise in.fits {target} {options} --plot p.png".split())
    expected = sky.wavelet.denoise("soft", k=[4, 3], scales=2, sigma=1.5)
    assert_allclose(xwave.open_dataarray(target).squeeze(), expected, atol=1e-4)
    assert (tmp_path / "p.png").exists()


def test_on_a_scheduler(sky, cluster):
    command = [sys.executable, "-m", "xwave", "denoise", "in.fits", "o.zarr", "--chunks", "64"]

    def executed():
        return sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = executed()
    subprocess.run([*command, "--scheduler", cluster.scheduler.address], check=True)
    assert executed() > before + 6
    assert_array_equal(xwave.open_dataarray("o.zarr"), sky.wavelet.denoise())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("atrous missing.fits o.zarr", "no such file"),
        ("atrous in.fits", "Missing argument"),
        ("atrous in.fits o.zarr --scales 0", "from 1 to 16"),
        ("atrous in.fits o.zarr --scales many", "not a valid integer"),
        ("atrous in.fits o.zarr --dims a,b", "unknown dim"),
        ("atrous in.fits o.zarr --plot p.doc", ".png"),
        ("atrous in.fits o.zarr --plot in.fits/p.png", "no folder"),
        ("atrous in.fits in.fits --overwrite", "own input"),
        ("atrous in.fits in.fits/o.zarr", "own input"),
        ("denoise in.fits o.zarr --method best", "unknown method"),
        ("denoise in.fits o.zarr --sigma=-1", "negative"),
        ("denoise in.fits o.zarr -k x", "Invalid value"),
        ("smooth in.fits o.zarr", "No such command"),
    ],
)
def test_a_mistake_gets_one_line(sky, tmp_path, capsys, arguments, message):
    with pytest.raises(SystemExit) as stop:
        main(arguments.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code != 0
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["in.fits"]


def test_deconvolve(sky):
    psf = np.outer([1.0, 2, 1], [1, 2, 1])
    fits.writeto("psf.fits", psf)
    main(["deconvolve", "in.fits", "o.fits", "--psf", "psf.fits", "--iterations", "5"])
    assert_array_equal(fits.getdata("o.fits"), sky.wavelet.deconvolve(psf, iterations=5))
    with pytest.raises(SystemExit):
        main(["deconvolve", "in.fits", "psf.fits", "--psf", "psf.fits", "--overwrite"])
    assert_array_equal(fits.getdata("psf.fits"), psf)


@pytest.mark.parametrize(
    ("options", "words"),
    [({}, "white and even"), ({"correlation": 1.5}, "correlated"), ({"unevenness": 9}, "uneven")],
)
def test_the_noise_is_reported_in_one_line(here, capsys, options, words):
    np.save("in.npy", xwave.datasets.sky(256, **options).image.values)
    main(["denoise", "in.npy", "out.zarr", "--sigma", "auto", "--method", "hard"])
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "noise" in line)
    assert words in line


def test_psf_as_a_width(sky):
    main(["deconvolve", "in.fits", "out.fits", "--psf", "3,2.5", "--iterations", "5"])
    expected = sky.wavelet.deconvolve([3, 2.5], iterations=5)
    assert_allclose(xwave.open_dataarray("out.fits"), expected, rtol=1e-4)
