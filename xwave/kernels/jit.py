"""How every loop is compiled."""

import gc
import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event, registry, types

from xwave._progress import is_watched

_NOTICE = (
    "xwave: compiling for this machine, which may take a minute. The result is kept. "
    "`xwave compile` does it all ahead."
)


def _is_ours(compiling: event.Event) -> bool:
    return compiling.data["dispatcher"].py_func.__module__.startswith("xwave.")


class _Notice(event.Listener):
    """numba calls this when it has no cached version of a function."""

    due = True

    def on_start(self, compiling: event.Event) -> None:
        if self.due and _is_ours(compiling):
            self.due = False
            if is_watched():
                print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, compiling: event.Event) -> None:
        pass


class _Tidying(event.Listener):
    """The compiler makes so many objects that looking for garbage takes a tenth of its time."""

    depth, collecting = 0, False

    def on_start(self, compiling: event.Event) -> None:
        if _is_ours(compiling):
            self.collecting = self.collecting if self.depth else gc.isenabled()
            self.depth += 1
            gc.disable()

    def on_end(self, compiling: event.Event) -> None:
        if _is_ours(compiling):
            self.depth -= 1
            if self.collecting and not self.depth:
                gc.enable()


notice = _Notice()
event.register("numba:compile", notice)
event.register("numba:compile", _Tidying())


class _ForAnyValue(registry.CPUDispatcher):
    """numba would compile a function anew for each constant that it is called with."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


def _compiled(function: Callable[..., object], **options: Any) -> Callable[..., Any]:
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(function, **options)
    if type(dispatcher) is registry.CPUDispatcher:  # unless the user has turned compiling off
        dispatcher.__class__ = _ForAnyValue
    return dispatcher


def jit(function: Callable[..., object], **options: Any) -> Callable[..., Any]:
    """Compile serially and without the GIL, cached wherever a folder is writable.

    No blanket fastmath: it assumes no NaN, and makes rounding depend on a pixel's place.
    The cache watches only the defining file, so in a checkout `ci/fresh_kernels.sh` drops it.
    """
    try:
        return _compiled(function, nogil=True, cache=True, **options)
    except RuntimeError:
        return _compiled(function, nogil=True, **options)


def allocating(function: Callable[..., object], **options: Any) -> Callable[..., Any]:
    """For a helper that only compiled code calls. It needs no wrapper, and so compiles sooner."""
    return _compiled(function, no_cpython_wrapper=True, **options)


def leaf(function: Callable[..., object], **options: Any) -> Callable[..., Any]:
    """For such a helper that allocates nothing. It counts no references, and so runs sooner too."""
    return allocating(function, _nrt=False, **options)


def flat(array: np.ndarray) -> np.ndarray:
    """A read-only vector of `array`, so that one compiled version serves all inputs."""
    vector = np.require(array, requirements=["C", "A"]).reshape(-1).view()
    vector.flags.writeable = False
    return vector
