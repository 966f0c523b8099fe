"""One save at a time to a path. A save that has died holds nothing.

The system's file locks will not do. An object store has none, and a cluster's file system may
refuse them, or hold them within one machine only.
"""

import json
import os
import tempfile
import threading
import time
import uuid
from contextlib import suppress

from filelock import FileLock, Timeout

from xwave.io.location import Location

NAME = "locks"  # in the folder that they guard
RENEWAL = 10.0  # seconds between a lease's signs of life
EXPIRY = 60.0  # seconds without one, after which its holder is taken for dead
_WRITING = 0.2  # seconds to wait for a claim that is being written


class Busy(Exception):
    """Another save lives. The message says what to do about it."""


class _Witness:
    """A lock on the holder's own machine, where its death thus shows at once."""

    def __init__(self, token: str) -> None:
        self._path = os.path.join(tempfile.gettempdir(), f"xwave-{uuid.UUID(token).hex}.lock")
        self._lock = FileLock(self._path, timeout=0, thread_local=False)

    def stand(self) -> None:
        try:
            self._lock.acquire()
        except (OSError, NotImplementedError):  # no locks here either, so only the time tells
            self.leave()

    def leave(self) -> None:
        self._lock.release()
        with suppress(OSError):
            os.remove(self._path)

    def lives(self) -> bool | None:
        """None if it cannot tell: its holder is on another machine, or is another user."""
        if not os.path.exists(self._path):
            return None
        try:
            self._lock.acquire()
        except Timeout:
            return True
        except (OSError, NotImplementedError):
            return None
        self.leave()
        return False


class Lease:
    """Numbered claims, of which the highest holds while it is renewed.

    Each claim is created only if it does not exist, so of two saves only one gets the next number.
    """

    def __init__(self, folder: Location) -> None:
        self._folder, self._token = folder, uuid.uuid4().hex
        self._number = self._last() + 1
        if self._number > 1:
            self._refuse_if_it_lives(self._number - 1)
        self._witness, self._ended = _Witness(self._token), threading.Event()
        self._witness.stand()
        try:
            self._create()
            self.confirm()
        except BaseException:
            self._witness.leave()
            raise
        self._renewer = threading.Thread(target=self._renew, daemon=True)
        self._renewer.start()

    def _create(self) -> None:
        try:
            self._sign(exclusive=True)
        except OSError:
            # A request that lost its reply is sent again, and then meets its own claim.
            if not (claim := self._claim(self._number)):
                raise
            if claim["token"] != self._token:
                raise Busy("wait for it, or stop it") from None

    def _last(self) -> int:
        return max((int(name) for name in self._folder.names() if name.isdigit()), default=0)

    def _claim(self, number: int) -> dict[str, str]:
        for _ in range(2):
            try:
                return json.loads((self._folder / str(number)).read())
            except FileNotFoundError:
                break
            except ValueError:
                time.sleep(_WRITING)
        return {}

    def _refuse_if_it_lives(self, number: int) -> None:
        if not (claim := self._claim(number)):
            return
        lives = _Witness(claim["token"]).lives()
        if lives:
            raise Busy("wait for it, or stop it")
        if lives is None and time.time() - float(claim["time"]) < EXPIRY:
            raise Busy(f"wait for it; if it has died, try again in {EXPIRY:.0f} seconds")

    def _sign(self, exclusive: bool = False) -> None:
        claim = {"token": self._token, "time": time.time()}
        (self._folder / str(self._number)).write(json.dumps(claim).encode(), exclusive)

    def _renew(self) -> None:
        while not self._ended.wait(RENEWAL):
            with suppress(OSError, Busy):  # `confirm` tells the save, before it publishes
                self.confirm()
                self._sign()

    def confirm(self) -> None:
        if self._last() != self._number or self._claim(self._number).get("token") != self._token:
            raise Busy("it took this one for dead")

    def release(self) -> None:
        self._ended.set()
        self._renewer.join()
        with suppress(OSError, Busy):  # a claim that stays expires
            self.confirm()
            self._folder.remove(sorted(self._folder.names(), key=len))
        self._witness.leave()
