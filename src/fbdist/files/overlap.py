"""Overlapping one task's reads and writes with another's arithmetic.

A worker runs several tasks in threads, but they take turns on one core: a task holds the turn while it
computes and gives it up while it waits for storage. So stages are written as plain read, compute, write,
and state that tasks share can change only at a wait.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_turn = threading.Lock()
_mine = threading.local()


@contextmanager
def taking_turns() -> Iterator[None]:
    with _turn:
        _mine.held = True
        try:
            yield
        finally:
            _mine.held = False


@contextmanager
def waiting() -> Iterator[None]:
    """Let another task compute meanwhile. Does nothing outside `taking_turns`."""
    if not getattr(_mine, "held", False):
        yield
        return
    _mine.held = False
    _turn.release()
    try:
        yield
    finally:
        _turn.acquire()
        _mine.held = True
