"""How storage fails, and how long to keep trying."""

import errno
import os
import random
import re
import time
from collections.abc import Callable
from typing import TypeVar

from fbdist.errors import RunError

T = TypeVar("T")
#: Seconds for which a request is repeated: the first to a server, which may be mistyped, and later ones.
FIRST_PATIENCE, PATIENCE = 12.0, 180.0
FIRST_DELAY, LONGEST_DELAY = 0.05, 10.0
CONNECT_SECONDS = 5
FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "RAY_AUTH_TOKEN")


class StoreError(RunError):
    """The store failed, through no fault of the data in it."""


class NoRoom(StoreError):
    """A disk or a quota is full."""

    @classmethod
    def at(cls, place: object, cause: object) -> "NoRoom":
        return cls(f"{place}: the disk or quota is full ({cause}). Free some space, and run again.")


class Transient(Exception):
    """A request failed in a way that may pass."""


def stall_seconds() -> int:
    """How long a connection may stay silent before its request is sent again."""
    text = os.environ.get("FBDIST_STALL_SECONDS", "")
    return max(1, int(text)) if text.isdecimal() else 30


def persist(request: Callable[[], T], place: str, patience: float = PATIENCE) -> T:
    """Repeat a request while it raises `Transient`, with exponential backoff and jitter."""
    deadline, delay = time.monotonic() + patience, FIRST_DELAY
    while True:
        try:
            return request()
        except Transient as error:
            if time.monotonic() + delay > deadline:
                cause = f"{place}: the server cannot be reached or keeps failing: {error}."
                raise StoreError(scrubbed(f"{cause} Check its address and the network.")) from None
        time.sleep(delay * random.uniform(0.5, 1))
        delay = min(2 * delay, LONGEST_DELAY)


def scrubbed(text: str) -> str:
    """Text from a library or a server, without credentials."""
    for name in _SECRETS:
        if len(secret := os.environ.get(name, "")) >= 8:
            text = text.replace(secret, "***")
    text = re.sub(r"(?<=://)[^/\s@]+@", "***@", text)
    return re.sub(r"(?i)(credential=|signature=|token[=:] ?|<AWSAccessKeyId>)[^\s&,<\"']+", r"\1***", text)
