import os
import runpy
from pathlib import Path

import xwave

project = "xwave"
release = xwave.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "code"
myst_heading_anchors = 3

_draw = runpy.run_path(str(Path(__file__).with_name("pictures.py")))["draw"]


def _with_fresh_pictures(app, name, source):
    folder = Path(app.doctreedir).resolve() / "pictures"
    for picture in _draw(source[0], folder):
        fresh = Path(os.path.relpath(folder / picture, app.srcdir)).as_posix()
        source[0] = source[0].replace(f"(images/{picture})", f"({fresh})")


def setup(app):
    app.connect("source-read", _with_fresh_pictures)
