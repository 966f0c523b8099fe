"""Ctrl-C for the command: one line and status 130, at any moment and without waiting for threads.

It must be in place before xarray is imported, so it imports nothing of weight.
"""

import atexit
import os
import signal
import socket
import sys
import threading
import time
from typing import NoReturn

MESSAGE = "interrupted. If the output is zarr, the same command resumes it."
STATUS = 130
_GRACE = 1.2  # seconds to remove an unfinished file in

_pressed = threading.Lock()
_said, _working = threading.Event(), threading.Event()


def _is_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # Python has not yet found the module
        return sys.orig_argv[-len(sys.argv)] in ("xwave", "-mxwave")
    name = os.path.basename(sys.argv[0]) if sys.argv else ""
    return name.lower() in ("xwave", "xwave.exe")


def _announce() -> None:
    """Once. Whatever is torn down afterwards has nothing to add."""
    if _pressed.acquire(blocking=False):
        os.write(2, f"{chr(10) * os.isatty(2)}xwave: error: {MESSAGE}\n".encode())
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        _said.set()
    _said.wait(0.2)


def _on_signal(*_: object) -> NoReturn:
    _announce()
    if not _working.is_set():
        os._exit(STATUS)
    _working.clear()  # a second one ends it at once
    raise KeyboardInterrupt


def _watch(reader: socket.socket, writer: socket.socket) -> NoReturn:
    """The main thread may be deep in a library, where Python runs no handler."""
    while signal.SIGINT not in reader.recv(64):
        pass
    _announce()
    time.sleep(_GRACE)
    os._exit(STATUS)


def guard() -> None:
    """Does nothing in a program that only uses the library, or that ignores the signal."""
    ours = _is_command() and threading.current_thread() is threading.main_thread()
    if ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        reader, writer = socket.socketpair()
        writer.setblocking(False)
        signal.signal(signal.SIGINT, _on_signal)
        signal.set_wakeup_fd(writer.fileno())
        threading.Thread(target=_watch, args=(reader, writer), daemon=True).start()


def begin_work() -> None:
    """From now on Ctrl-C raises KeyboardInterrupt, so that there can be some tidying up."""
    _working.set()


def end_work() -> None:
    _working.clear()
    if _pressed.locked():
        atexit._run_exitfuncs()
        os._exit(STATUS)
