"""How every loop is compiled."""

import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event

from xwave._progress import is_watched

_NOTICE = (
    "xwave: compiling for this machine, which may take a minute. The result is kept. "
    "`xwave compile` does it all ahead."
)


class _Notice(event.Listener):
    """numba calls this when it has no cached version of a function."""

    due = True

    def on_start(self, compiling: event.Event) -> None:
        if self.due and compiling.data["dispatcher"].py_func.__module__.startswith("xwave."):
            self.due = False
            if is_watched():
                print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, compiling: event.Event) -> None:
        pass


notice = _Notice()
event.register("numba:compile", notice)


def jit(function: Callable[..., object], **options: Any) -> Callable[..., Any]:
    """Compile serially and without the GIL, cached wherever a folder is writable.

    No blanket fastmath: it assumes no NaN, and makes rounding depend on a pixel's place.
    The cache watches only the defining file, so in a checkout `ci/fresh_kernels.sh` drops it.
    """
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True, **options)
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy", **options)


def leaf(function: Callable[..., object]) -> Callable[..., Any]:
    """For a helper that only compiled code calls, and that allocates nothing.

    It needs no wrapper for Python and counts no references, so it compiles and runs sooner.
    """
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(function, error_model="numpy", **bare)  # type: ignore[call-overload]


def flat(array: np.ndarray) -> np.ndarray:
    """A read-only vector of `array`, so that one compiled version serves all inputs."""
    vector = np.require(array, requirements=["C", "A"]).reshape(-1).view()
    vector.flags.writeable = False
    return vector
