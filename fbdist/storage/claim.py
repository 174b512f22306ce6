"""One run at a time on a result.

A run writes a file of its own into a folder of claims, and then looks for others. Of two that do so at
once, at least one sees the other, so no store needs locks or conditional writes. The holder rewrites its
file every few seconds. A claim is dead if its process is gone, or if it is watched and does not change.
"""

import contextlib
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from fbdist.errors import FbdistError, RunError
from fbdist.files.location import Location, is_stray

BEAT_SECONDS, LEASE_SECONDS = 2.0, 20.0
#: A claim this old by the store's clock and ours is dead, however wrong they are likely to be.
_ANCIENT_SECONDS = 900


class Claimed(FbdistError):
    """Another run is using the result."""


class Holder(NamedTuple):
    location: Location
    modified: float
    content: dict[str, Any]

    def __str__(self) -> str:
        return f"process {self.content['pid']} on {self.content['host']}"

    def is_alive(self) -> bool | None:
        """None if its process cannot be seen from here."""
        if self.content["machine"] != _machine():
            return None if time.time() - self.modified < _ANCIENT_SECONDS else False
        try:
            process = psutil.Process(self.content["pid"])
            return process.status() != psutil.STATUS_ZOMBIE and abs(_born(process) - self.content["born"]) < 2
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            return None

    def seems_alive(self) -> bool:
        """Without waiting."""
        alive = self.is_alive()
        return time.time() - self.modified < 2 * LEASE_SECONDS if alive is None else alive


def _born(process: psutil.Process) -> float:
    """Counted from the boot, so that setting the clock does not change it."""
    return process.create_time() - psutil.boot_time()


def _machine() -> str:
    """The same for two processes only if they can see each other."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return socket.gethostname()


def holders(folder: Location, other_than: str = "") -> list[Holder]:
    found = []
    for entry in folder.entries():
        if entry.name != other_than and not is_stray(entry.name):
            with contextlib.suppress(FileNotFoundError, ValueError):
                found.append(Holder(folder / entry.name, entry.modified, (folder / entry.name).read_json()))
    return found


class Claim:
    def __init__(self, folder: Location, result: Location) -> None:
        self._folder, self._result = folder, result
        self.location = folder / f"{uuid.uuid4().hex}.json"
        process = {"pid": os.getpid(), "born": _born(psutil.Process())}
        self._content: dict[str, Any] = {"host": socket.gethostname(), "machine": _machine(), **process}
        self._beats, self._lost, self._released = 0, False, threading.Event()

    @contextlib.contextmanager
    def held(self) -> Iterator["Claim"]:
        heart = threading.Thread(target=self._keep_alive, daemon=True)
        try:
            self._acquire()
            heart.start()
            yield self
        finally:
            self._released.set()
            if heart.is_alive():
                heart.join(LEASE_SECONDS)
            with contextlib.suppress(FbdistError, OSError):  # left behind, it is a dead run's claim
                self.location.delete()

    def check(self) -> None:
        """Raise if another run has taken this one for dead."""
        if self._lost:
            raise RunError(f"{self._result}: another run took it over while this one was stalled.")

    def _write(self, holding: bool) -> None:
        self._beats += 1
        self.location.write_json(self._content | {"holding": holding, "beat": self._beats})

    def _acquire(self) -> None:
        """Of runs that ask at once, all but the one with the first name withdraw."""
        first_seen: dict[Location, tuple[float, int]] = {}
        asking = False
        while True:
            others = holders(self._folder, self.location.name)
            others = [other for other in others if self._still_counts(other, first_seen)]
            if not others:
                self._write(holding=asking)
                if asking:
                    return
                asking = True
                continue
            if asking and any(other.location.name < self.location.name for other in others):
                self.location.delete()
                asking = False
            time.sleep(BEAT_SECONDS / 4)

    def _still_counts(self, other: Holder, first_seen: dict[Location, tuple[float, int]]) -> bool:
        """Raises if its run holds the result, and deletes it if its run is dead."""
        since, beat = first_seen.setdefault(other.location, (time.monotonic(), other.content["beat"]))
        alive = other.is_alive()
        if other.content["holding"] and (alive or (alive is None and other.content["beat"] != beat)):
            raise Claimed(
                f"{self._result}: is in use by another run, {other}. Wait for it, or give another output."
            )
        if alive is False or time.monotonic() - since > LEASE_SECONDS:
            other.location.delete()
            return False
        return True

    def _keep_alive(self) -> None:
        while not self._lost and not self._released.wait(BEAT_SECONDS):
            with contextlib.suppress(FbdistError, OSError):  # the run itself reports a failing store
                others = holders(self._folder, self.location.name)
                self._lost = not self.location.exists() or any(
                    other.content["holding"] and other.seems_alive() for other in others
                )
                if not self._lost:
                    self._write(holding=True)
