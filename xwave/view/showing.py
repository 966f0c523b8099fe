"""Where the page is shown: in a notebook, or by a server."""

import socket
import sys
from collections.abc import Callable
from typing import Any

from xwave._extras import require
from xwave.view.scene import Scene

_LOOPBACK = ("127.0.0.1", "localhost")


def _libraries() -> Any:
    """Panel, with HoloViews set up. Scripts are never fetched from the network."""
    panel = require("panel", "view")
    require("holoviews.plotting.bokeh", "view")
    holoviews = require("holoviews", "view")
    holoviews.Store.set_current_backend("bokeh")
    if "ipykernel" in sys.modules:
        panel.extension(inline=True)
    return panel


def page(scene: Scene) -> Any:
    _libraries()
    from xwave.view.page import Page

    return Page(scene)


def serve(
    scene: Scene, host: str, port: int, origins: list[str], say: Callable[[str], None]
) -> None:
    """Until it is interrupted. Port 0 is any free one; `origins` are other names of this server."""
    panel = _libraries()
    with socket.create_server((host, port)) as trial:
        port = trial.getsockname()[1]
    names = _LOOPBACK if host in _LOOPBACK else (*_LOOPBACK, host, socket.gethostname())
    server = panel.serve(
        lambda: page(scene),
        address=host,
        port=port,
        websocket_origin=[*(f"{name}:{port}" for name in names), *origins],
        title="xwave",
        show=False,
        start=False,
        verbose=False,
    )
    server.start()
    say(f"http://{socket.gethostname() if host == '0.0.0.0' else host}:{port}/")
    server.io_loop.start()
