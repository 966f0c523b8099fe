import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from helpers import sky_header

import xwave
from xwave.cli import main

pytestmark = pytest.mark.usefixtures("here")


def test_info(rng, capsys):
    fits.writeto("a.fits", rng.normal(0, 3, (200, 300)), sky_header())
    field = xr.DataArray(np.ones((4, 5)), {"lat": np.arange(4) / 2, "lon": np.arange(5)})
    xr.Dataset({"sst": field, "ice": field.assign_attrs(units="\x1b[2J")}).to_netcdf("a.nc")
    main(["info", "a.fits", "--noise"])
    main(["info", "a.nc"])
    said = capsys.readouterr().out
    for fact in (
        "y: 200, x: 300",
        "200 × 300",
        "3.6 × 7.2 arcsec",
        "RA---TAN",
        "white and even",
        "sst",
        "ice",
        "lat: 0.5",
    ):
        assert fact in said
    assert "\x1b" not in said


@pytest.mark.parametrize(
    ("command", "ignored"),
    [
        ("denoise -k 4", "-k"),
        ("denoise -k 4 --method hard", None),
        ("denoise --iterations 2 --method soft", "--iterations"),
        ("deconvolve --psf 2 --iterations 1 -k 4", "-k"),
        ("deconvolve --psf 2 --iterations 1 -k 4 --method richardson_lucy", None),
    ],
)
def test_an_ignored_option_says_so_and_folders_are_made(rng, capsys, here, command, ignored):
    np.save("a.npy", rng.normal(size=(40, 40)))
    main(f"{command} a.npy new/b.zarr --plot other/b.png --sigma 1".split())
    said = capsys.readouterr().err
    assert f"{ignored} is ignored" in said if ignored else not said
    assert (here / "other/b.png").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
@pytest.mark.parametrize("moment", ["importing", "working"])
def test_ctrl_c(rng, here, moment):
    np.save("a.npy", rng.normal(size=(1000, 1000)))
    command = "-m xwave deconvolve a.npy b.zarr --psf 3 --iterations 10000 --sigma 1"
    command = "-X importtime " * (moment == "importing") + command
    with subprocess.Popen(
        [sys.executable, *command.split()], stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:  # fmt: skip
        try:
            if moment == "importing":
                next(line for line in process.stderr if "numpy" in line)
            else:
                begun = here / "b.zarr.partial/unfinished.json"
                while process.poll() is None and not begun.exists():
                    time.sleep(0.1)
                time.sleep(2)  # into the first chunk's iterations
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130  # the work would take minutes
        finally:
            process.kill()
        said = [line for line in process.stderr if not line.startswith("import time")]
    assert len(said) == 1
    assert "interrupted" in said[0]


@pytest.mark.parametrize(
    "command",
    [
        "detect a.npy out.csv --sigma map.tif --segments map.tif",
        "detect a.npy out.csv --noise poisson --background map.tif --segments map.tif",
        "denoise a.npy out.zarr --sigma map.png --plot map.png",
        "deconvolve a.npy out.zarr --psf map.png --plot map.png",
        "atrous ma*.png out.zarr --plot map.png",
        "detect a.npy out.fits --segments out.fits",
    ],
)
def test_no_output_replaces_an_input_or_another_output(capsys, here, command):
    import tifffile
    from PIL import Image

    ones = np.ones((21, 21), "u1")
    np.save("a.npy", ones)
    tifffile.imwrite("map.tif", ones)
    Image.fromarray(ones).save("map.png")
    before = {path: path.read_bytes() for path in here.iterdir()}
    with pytest.raises(SystemExit):
        main([*command.split(), "--overwrite"])
    assert "own inputs or outputs" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in here.iterdir()} == before


@pytest.mark.parametrize("name", ["background", "exposure", "gain", "offset"])
def test_a_catalogue_replaces_no_map_that_it_was_made_with(name):
    fits.writeto("map.fits", np.ones((32, 32)))
    counts = xr.DataArray(np.full((32, 32), 2), dims=["y", "x"])
    found = counts.wavelet.detect(noise="poisson", **{name: xwave.open_dataarray("map.fits")})
    with pytest.raises(ValueError, match="own input"):
        xwave.save(found, "map.fits", overwrite=True)
