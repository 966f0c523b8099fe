"""One save at a time to a path. A save that has died holds nothing."""

import json
import os
import tempfile
import threading
import time
import uuid
from contextlib import suppress

from filelock import FileLock, Timeout

from xwave.io.location import Location

NAME = "lock"  # in the folder that it guards
RENEWAL = 10.0  # seconds between a lease's signs of life
EXPIRY = 60.0  # seconds without one, after which its holder is taken for dead


class Busy(Exception):
    """Another save lives. The message says what to do about it."""


class LocalLock:
    """The operating system's, which it lifts when the process ends."""

    def __init__(self, path: str) -> None:
        self._lock = FileLock(path, timeout=0, thread_local=False)
        try:
            self._lock.acquire()
        except Timeout:
            raise Busy("wait for it, or stop it") from None

    def confirm(self) -> None:
        """It cannot be lost."""

    def release(self) -> None:
        self._lock.release()


class Lease:
    """For stores that have no locks: numbered claims, of which the highest holds while renewed.

    Each claim is created only if it does not exist, so of two saves only one gets the next number.
    Its holder also locks a witness on its own machine, where its death thus shows at once.
    """

    def __init__(self, folder: Location) -> None:
        self._folder, self._token = folder, uuid.uuid4().hex
        last = self._last()
        if last and self._lives(last):
            raise Busy(f"wait for it; if it has died, try again in {EXPIRY:.0f} seconds")
        self._number = last + 1
        self._witness = LocalLock(_witness(self._token))
        self._ended = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)
        try:
            self._sign(exclusive=True)
            self.confirm()
        except BaseException as error:
            self._drop_witness()
            if isinstance(error, OSError) and self._claim(self._number):
                raise Busy("wait for it, or stop it") from None
            raise
        self._renewer.start()

    def _last(self) -> int:
        return max((int(name) for name in self._folder.files() if name.isdigit()), default=0)

    def _claim(self, number: int) -> dict[str, str]:
        try:
            return json.loads((self._folder / str(number)).read())
        except (FileNotFoundError, ValueError):
            return {}

    def _lives(self, number: int) -> bool:
        if not (claim := self._claim(number)):
            return False
        if os.path.exists(witness := _witness(claim["token"])):
            try:
                LocalLock(witness).release()
            except Busy:
                return True
            except PermissionError:  # another user's, so go by the time
                pass
            else:
                with suppress(OSError):
                    os.remove(witness)
                (self._folder / str(number)).write(b"{}")
                return False
        return time.time() - float(claim["time"]) < EXPIRY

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

    def _drop_witness(self) -> None:
        self._witness.release()
        with suppress(OSError):
            os.remove(_witness(self._token))

    def release(self) -> None:
        self._ended.set()
        self._renewer.join()
        with suppress(OSError, Busy):  # a claim that stays expires
            self.confirm()
            self._folder.remove(sorted(self._folder.files(), key=len))
        self._drop_witness()


def _witness(token: str) -> str:
    return os.path.join(tempfile.gettempdir(), f"xwave-{uuid.UUID(token).hex}.lock")


def acquire(folder: Location) -> LocalLock | Lease:
    if folder.local:
        os.makedirs(folder.url, exist_ok=True)
        with suppress(NotImplementedError):  # some cluster file systems are mounted without locks
            return LocalLock((folder / NAME).url)
    return Lease(folder / f"{NAME}s")
