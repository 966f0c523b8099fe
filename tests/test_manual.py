"""The code in the README, the manual and the examples runs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in p.read_text("utf-8")
]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S):
        exec(compile(code, page.name, "exec"), names)
    assert "xwave" in names


def test_the_burst_is_separated(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example", "picture.png"])
    names = runpy.run_path(str(ROOT / "examples" / "slow_sine_and_burst.py"))
    assert np.std(names["found_burst"] - names["burst"]) < 0.06
    assert np.std(names["found_slow"] - names["slow"]) < 0.06
    assert (tmp_path / "picture.png").exists()


def example(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example"])
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_survey_mosaic(monkeypatch, tmp_path):
    catalogue = example("survey_mosaic", monkeypatch)["catalogue"]
    assert len(catalogue) > 100
    assert catalogue.ra.median() == pytest.approx(150.1, abs=0.02)
    assert (tmp_path / "clean.fits").exists()


def test_the_climate_cube(monkeypatch):
    names = example("climate_cube", monkeypatch)
    assert names["years"] == pytest.approx(4, rel=0.05)
    total = names["shares"].detail.sum() + names["shares"].smooth
    assert total == pytest.approx(float(names["sst"].var(["lat", "lon"]).mean()))


def test_the_microscope_stack(monkeypatch):
    found = example("microscope_stack", monkeypatch)["found"]
    assert len(found) == 25
    assert found.flux.median() == pytest.approx(4000, rel=0.05)
    assert np.allclose(found.world_x, found.x / 10)


def test_the_colours(monkeypatch):
    colours = example("colours", monkeypatch)["colours"]
    assert colours.quantile([0.25, 0.75]).tolist() == pytest.approx([0.3, 1.2], abs=0.03)


def test_the_cluster_script():
    output = subprocess.check_output([sys.executable, ROOT / "examples" / "cluster.py"], text=True)
    assert int(output.split()[0]) > 200


def test_the_tutorial(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", 4)
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)
    assert "100%" in str(notebook.cells[-1].outputs)  # the progress bar
