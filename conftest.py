"""Settings for the tests and the doctests alike."""

import gc
import os

import pytest

os.environ["MPLBACKEND"] = "agg"
# Graphs and the compiler make millions of objects, and collecting as often as by default is slow.
gc.set_threshold(100_000, 20, 50)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
