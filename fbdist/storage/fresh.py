"""Blocks that a task has just written, kept so that the same task need not read them back."""

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from numpy.typing import NDArray

_task = threading.local()


@contextmanager
def remembering() -> Iterator[dict[Hashable, NDArray[Any]]]:
    _task.blocks = {}
    try:
        yield _task.blocks
    finally:
        del _task.blocks


def note(key: Hashable, stored: NDArray[Any]) -> None:
    if hasattr(_task, "blocks"):
        _task.blocks[key] = stored


def recall(key: Hashable) -> NDArray[Any] | None:
    return getattr(_task, "blocks", {}).get(key)
