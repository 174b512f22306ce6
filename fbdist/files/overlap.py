"""Overlapping one task's reads and writes with another's arithmetic.

A worker runs several tasks in threads, but they take turns on one core: a task holds the turn while it
computes and gives it up while it waits for storage. So stages are written as plain read, compute, write,
and state that tasks share can change only at a wait.
"""

import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

R = TypeVar("R")
S = TypeVar("S")
T = TypeVar("T")
_READS_AHEAD = 16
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


def in_background(function: Callable[[], T]) -> Future[T]:
    """For a function that mostly waits. Its thread does not keep an interrupted process alive."""
    future: Future[T] = Future()

    def call() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return future


def side_by_side(function: Callable[[S], T], items: Iterable[S], at_once: int = 32) -> list[T]:
    """`map`, with the requests to a store under way at once. None is still under way if one raises."""
    listed, results = list(items), []
    if min(len(listed), at_once) < 2:
        return [function(item) for item in listed]
    with waiting():
        for first in range(0, len(listed), at_once):
            futures = [in_background(partial(function, item)) for item in listed[first : first + at_once]]
            wait(futures)
            results += [future.result() for future in futures]
    return results


def read_ahead(
    start: Callable[[S], Callable[[], R]], finish: Callable[[S, R], T], items: Sequence[S], room: int
) -> Iterator[T]:
    """`finish` of each item and its data. `start` begins a read, and gives the function that ends it.

    The first reads begin at once. No more data are held or under way than there is `room` for.
    """
    ahead = max(1, min(room, _READS_AHEAD))
    reads = deque(map(start, items[:ahead]))

    def each() -> Iterator[T]:
        for position, item in enumerate(items, ahead):
            made = finish(item, reads.popleft()())
            reads.extend(map(start, items[position : position + 1]))
            yield made

    return each()


def explored(start: S, look: Callable[[S], tuple[list[T], list[S]]], at_once: int) -> Iterator[T]:
    """All that is found, in no order. A look gives its finds, and more places to look."""
    places, ended, running = [start], queue.SimpleQueue[Future[tuple[list[T], list[S]]]](), 0
    while places or running:
        while places and running < at_once:
            in_background(partial(look, places.pop())).add_done_callback(ended.put)
            running += 1
        found, more = ended.get().result()
        running -= 1
        places += more
        yield from found
