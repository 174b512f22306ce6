"""Telling a person how a run is going."""

import time
from typing import IO

from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bars

from fbdist.words import format_seconds

_SECONDS_BETWEEN_LINES = 10


class Progress:
    """Says nothing. Its subclasses do."""

    done, _has_compiled = 0, False

    def start(self, name: str, done: int, total: int, voxels_per_task: float | None) -> None:
        self.name, self.done, self.total = name, done, total
        self._reused, self._voxels_per_task, self._began = done, voxels_per_task, time.monotonic()

    def advance(self) -> None:
        self.done += 1

    def compiling(self) -> None:
        """Called before and after, so that the rate is of the time since."""
        if not self._has_compiled:
            self.say("Compiling kernels for this processor. It can take a minute, and later runs skip it.")
        self._has_compiled, self._reused, self._began = True, self.done, time.monotonic()

    def stop(self) -> None:
        pass

    def say(self, text: str) -> None:
        """A line of its own."""

    def status(self) -> str:
        """As in "12/64, 31 Mvox/s, 28.0 s left"."""
        text = f"{self.done}/{self.total}"
        rate = (self.done - self._reused) / max(time.monotonic() - self._began, 1e-9)
        if rate:
            voxels = self._voxels_per_task
            text += f", {rate * voxels / 1e6:.3g} Mvox/s" if voxels else f", {rate:.3g} tasks/s"
        if rate and self.done < self.total:
            text += f", {format_seconds((self.total - self.done) / rate)} left"
        return text


class LogProgress(Progress):
    """Plain lines, for a log file."""

    def __init__(self, stream: IO[str]) -> None:
        self._stream = stream

    def say(self, text: str) -> None:
        print(text, file=self._stream, flush=True)

    def _say(self) -> None:
        self._said = time.monotonic()
        print(f"{time.strftime('%H:%M:%S')} {self.name}: {self.status()}", file=self._stream, flush=True)

    def start(self, name: str, done: int, total: int, voxels_per_task: float | None) -> None:
        super().start(name, done, total, voxels_per_task)
        self._say()

    def advance(self) -> None:
        super().advance()
        if self.done == self.total or time.monotonic() - self._said >= _SECONDS_BETWEEN_LINES:
            self._say()


class BarProgress(Progress):
    """A bar, for a terminal."""

    def __init__(self, stream: IO[str]) -> None:
        self._console = Console(file=stream)

    def say(self, text: str) -> None:
        self._console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def start(self, name: str, done: int, total: int, voxels_per_task: float | None) -> None:
        super().start(name, done, total, voxels_per_task)
        label, status = (
            TextColumn(text, markup=False) for text in ("{task.description:<14}", "{task.fields[status]}")
        )
        self._bars = Bars(label, BarColumn(), status, console=self._console, refresh_per_second=4)
        self._bar = self._bars.add_task(name, total=total, completed=done, status=self.status())
        self._bars.start()

    def advance(self) -> None:
        super().advance()
        self._bars.update(self._bar, completed=self.done, status=self.status())

    def stop(self) -> None:
        self._bars.stop()


def progress_for(stream: IO[str]) -> Progress:
    return BarProgress(stream) if stream.isatty() else LogProgress(stream)
