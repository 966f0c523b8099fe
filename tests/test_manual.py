"""The code in the README, the manual and the examples runs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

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


def test_the_cluster_script():
    output = subprocess.check_output([sys.executable, ROOT / "examples" / "cluster.py"], text=True)
    assert int(output.split()[0]) > 200


def test_the_tutorial(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", 4)
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)
    assert "100%" in str(notebook.cells[-1].outputs)  # the progress bar
