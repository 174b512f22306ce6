"""Hearing when this process compiles a kernel, as opposed to loading one that it has compiled before."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def noticed(tell: Callable[[], None]) -> Iterator[None]:
    """`tell` is called as compiling begins, and again as it ends."""
    from numba.core import event

    class Listener(event.Listener):
        depth = 0  # a kernel compiles those that it calls, and Numba compiles in one thread at a time

        def on_start(self, happened: event.Event) -> None:
            if self._is_ours(happened):
                self.depth += 1
                if self.depth == 1:
                    tell()

        def on_end(self, happened: event.Event) -> None:
            if self._is_ours(happened):
                self.depth -= 1
                if not self.depth:
                    tell()

        def _is_ours(self, happened: event.Event) -> bool:
            return str(happened.data["dispatcher"].py_func.__module__).startswith("fbdist.")

    with event.install_listener("numba:compile", Listener()):
        yield
