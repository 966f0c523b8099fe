"""The reference is whole, the version is recorded, and compiling announces itself."""

import inspect
import os
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import xwave
from xwave.accessors import ImageAccessor, TransformAccessor
from xwave.accessors.variables import VariableMethods

ROOT = Path(__file__).parents[1]
FUNCTIONS = [
    xwave.datasets.sky,
    *filter(inspect.isfunction, (getattr(xwave, n) for n in xwave.__all__)),
]
FUNCTIONS += [
    method
    for accessor in (ImageAccessor, TransformAccessor)
    for name, method in inspect.getmembers(accessor, inspect.isfunction)
    if name[0] != "_" and method is not getattr(VariableMethods, name, None)
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_parameters_results_and_errors_are_documented(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    entries = re.findall(r"^([\w, ]+?)(?: :.*)?\n    ", text, re.M)
    assert {*signature.parameters} - {"self"} <= {*", ".join(entries).split(", ")}
    assert "\nRaises\n" in text
    assert "\nReturns\n" in text or signature.return_annotation in (None, "None")


def test_there_is_one_version():
    assert metadata.version("xwave") == xwave.__version__
    assert f"\nversion: {xwave.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {xwave.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


@pytest.mark.parametrize("name", ["a.fits", "a.tif", "a.ome.tif", "t.ecsv", "t.fits"])
def test_a_file_names_the_version(here, name):
    table = pd.DataFrame({"x": [1.0], "y": [2.0]})
    xwave.save(table if name[0] == "t" else xwave.datasets.sky(16).image, name)
    assert f"xwave {xwave.__version__}".encode() in Path(name).read_bytes()


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_so_does_a_store(here, name):
    planes = xwave.datasets.sky(16).image.wavelet.atrous(2)
    xwave.save(planes, name)
    assert xr.open_dataset(name).attrs["xwave_version"] == xwave.__version__
    assert "xwave_version" not in planes.attrs | xwave.open_transform(name).attrs


def test_compiling_is_announced_once_on_a_terminal(tmp_path):
    code = (
        "import sys, numpy as np; sys.stderr.isatty = lambda: sys.argv[1] == 'terminal'\n"
        "from xwave.kernels.atrous import has_gaps, split; has_gaps(np.ones(3)); split(np.ones(3))"
    )

    def notices(where, cache):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        done = subprocess.run(
            [sys.executable, "-c", code, where], env=env, capture_output=True, check=True
        )
        return done.stderr.count(b"xwave compile")

    assert [notices("terminal", "a"), notices("terminal", "a"), notices("pipe", "b")] == [1, 0, 0]


@pytest.mark.thorough
def test_after_the_command_nothing_is_left_to_compile(here):
    subprocess.run([sys.executable, "-m", "xwave", "compile"], check=True)
    code = """
import sys, xwave
sys.stderr.isatty = lambda: True
for dtype in ("f4", "f8", "u2"):
    image = (xwave.datasets.sky(700, chunks=400, crowding=20).image + 100).astype(dtype)
    image.wavelet.atrous().compute()
    image.wavelet.despike().wavelet.destripe("y").wavelet.denoise().compute()
    image.wavelet.measure(image.wavelet.detect(progress=False), aperture=4, progress=False)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert b"compiling" not in done.stderr
