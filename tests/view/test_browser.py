"""The page, as the command serves it and as a real browser shows it."""

import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlparse

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xwave

HOSTILE = "<img src=x onerror=window.hit=1>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
# Of each panel in turn: the samples that it draws, and where they lie.
DRAWN = """() => [...Bokeh.documents[0].all_models]
    .filter(m => m.type == 'ColumnDataSource' && 'image' in m.data)
    .map(m => [Array.from(m.data.image[0], v => isNaN(v) ? null : v), m.data.x[0], m.data.y[0]])"""


@pytest.fixture(scope="module")
def browser():
    driver = pytest.importorskip("playwright.sync_api")
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("no chromium on the PATH, so the page was not tested in a browser")
    with driver.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@contextmanager
def served(*arguments):
    command = [sys.executable, "-m", "xwave", "view", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.kill()


class Visit:
    def __init__(self, browser, address):
        self.page, self.requests = browser.new_page(viewport={"width": 1400, "height": 900}), []
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.set_default_timeout(120_000)
        self.page.goto(address)

    def text(self, name, pattern):
        """That pane's, once it matches."""
        pane = self.page.locator(f".{name} pre").filter(has_text=re.compile(pattern))
        return pane.inner_text()

    def box(self):
        ends = re.findall(r"(\d+):(\d+)", self.text("status", "Showing"))
        return tuple(slice(int(a), int(b)) for a, b in ends)

    def assert_shows(self, *arrays):
        box = self.box()
        drawn = sorted(
            self.page.evaluate(DRAWN), key=lambda each: np.nanmean(np.array(each[0], float))
        )
        for (values, x, y), array in zip(drawn[::-1], arrays, strict=True):
            assert (y + 0.5, x + 0.5) == (box[0].start, box[1].start)
            assert_allclose(np.array(values, float), array[box].values.ravel(), atol=1e-3)

    def middle(self):
        frame = self.page.locator(".bk-events").first.bounding_box()
        return frame["x"] + frame["width"] / 2, frame["y"] + frame["height"] / 2

    def drag(self, across, down):
        x, y = self.middle()
        self.page.mouse.move(x, y)
        self.page.mouse.down()
        self.page.mouse.move(x + across, y + down, steps=4)
        self.page.mouse.up()


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder, sky = tmp_path_factory.mktemp("view"), xwave.datasets.sky(1300).image.values + 100
    sky[640:660, 600:630] = np.nan
    data = xr.DataArray([sky, 2 * sky], {"band": ["g", HOSTILE]}, ["band", "y", "x"], HOSTILE)
    xwave.save(data.assign_coords(depth=("x", 0.5 * np.arange(1300))), folder / "sky.zarr")
    pd.DataFrame({"x": [700.0], "y": [700.0], HOSTILE: [HOSTILE]}).to_csv(
        folder / "rows.csv", index=False
    )
    return folder, data


def test_a_visit(browser, stack):
    folder, data = stack
    planes = data.wavelet.atrous().detail
    with served(folder / "sky.zarr", "--catalogue", folder / "rows.csv") as address:
        assert urlparse(address).hostname == "127.0.0.1"
        with socket.socket() as other:  # which it could not be, were it served on every address
            other.bind(("127.0.0.2", urlparse(address).port))
        visit = Visit(browser, address)
        page = visit.page
        assert [own.start for own in visit.box()] == [394, 394]
        visit.assert_shows(data[0], planes[1, 0])

        before = visit.box()[1].start
        visit.drag(-100, 0)
        visit.text("status", rf"Showing.*x (?!{before}|{before + 1})\d+:")
        time.sleep(1)
        assert visit.box()[1].start == pytest.approx(before + 100 * 512 / 400, abs=30)
        visit.assert_shows(data[0], planes[1, 0])

        page.get_by_label("Scale").select_option("4")
        assert "xwave atrous" in visit.text("recipe", r"sel\(scale=4\)")
        visit.assert_shows(data[0], planes[3, 0])

        page.locator(".noUi-handle").press("ArrowRight")
        assert HOSTILE in visit.text("status", "band = <img")
        visit.assert_shows(data[1], planes[3, 1])

        page.mouse.move(*np.add(visit.middle(), 20))
        found = dict(re.findall(r"(\w+) = (\S+)", visit.text("cursor", "image = 2|image = 1[5-9]")))
        y, x = int(found["y"]), int(found["x"])
        assert float(found["image"]) == pytest.approx(data[1, y, x].item())
        assert float(found["depth"]) == 0.5 * x

        for _ in range(12):
            page.mouse.wheel(0, 500)
        visit.text("status", "Zoomed out")
        assert page.evaluate("window.hit") is None
        assert all(url.startswith((address, "data:", "blob:")) for url in visit.requests)


def test_a_row_on_hover_and_an_error_that_passes(browser, tmp_path):
    sky = xwave.datasets.sky(101).image
    xwave.save(sky + 100, tmp_path / "sky.zarr")
    pd.DataFrame({"x": [50.0], "y": [50.0], HOSTILE: [HOSTILE]}).to_csv(
        tmp_path / "a.csv", index=False
    )
    with served(tmp_path / "sky.zarr", "--catalogue", tmp_path / "a.csv") as address:
        visit = Visit(browser, address)
        visit.text("status", "1 sources")
        x, y = visit.middle()
        for across in range(-60, 60, 6):  # the frame is not quite in the figure's middle
            for down in range(-30, 30, 6):
                if not visit.page.locator("pre.row").count():
                    visit.page.mouse.move(x + across, y + down)
        assert f"{HOSTILE}: {HOSTILE}" in visit.page.locator("pre.row").first.inner_text()
        assert visit.page.evaluate("window.hit") is None

        (tmp_path / "sky.zarr").rename(tmp_path / "away")
        visit.page.get_by_label("Scale").select_option("3")
        visit.text("status", "Error: .*sky.zarr")
        (tmp_path / "away").rename(tmp_path / "sky.zarr")
        visit.page.get_by_label("Scale").select_option("1")
        visit.text("recipe", "scale=1")
        visit.assert_shows(sky + 100, sky.wavelet.atrous().detail[0])


def test_in_a_notebook(tmp_path):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    cells = [
        "import xwave\nsky = xwave.datasets.sky(64).image",
        "sky.wavelet.explore()",
        "sky.wavelet.swt(2).wavelet.explore()",
    ]
    book = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)])
    nbclient.execute(book, cwd=Path(tmp_path))
    for cell in book.cells[1:]:
        assert "application/vnd.holoviews_exec.v0+json" in cell.outputs[-1]["data"]
