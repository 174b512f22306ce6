"""What to do about a task that fails: try it again, go on without it, or stop the run."""

import traceback
from dataclasses import dataclass

from fbdist.errors import FbdistError, InputError, RunError
from fbdist.files.failures import FULL_DISK, NoRoom, scrubbed
from fbdist.runtime.protocol import Task

ATTEMPTS = 3
#: When this many tasks are given up with no success between, the fault is not in the blocks.
HOPELESS = 25
_SHOWN = 5


@dataclass(frozen=True)
class Failure:
    cause: str
    #: The error that it ends the run with.
    kind: type[FbdistError] = RunError
    trace: str = ""

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        if isinstance(error, OSError) and error.errno in FULL_DISK:
            error = NoRoom.at(error.filename or "a worker's disk", error.strerror)
        kind = next((kind for kind in (InputError, NoRoom) if isinstance(error, kind)), RunError)
        text = str(error).split(" [source locations")[0].split(" [tensorstore_spec")[0]
        cause = text if isinstance(error, FbdistError) else f"{type(error).__name__}: {text:.1000}"
        return cls(scrubbed(cause), kind, scrubbed("".join(traceback.format_exception(error))))


class FailedTasks:
    """The tasks that were given up. The others go on, and these are reported at the end."""

    def __init__(self) -> None:
        self._lost: list[tuple[Task, Failure, int]] = []
        self._in_a_row = 0

    def note_success(self) -> None:
        self._in_a_row = 0

    def worth_retrying(self, task: Task, failure: Failure, attempts: int) -> bool:
        if failure.kind is NoRoom:
            raise NoRoom(failure.cause)
        if failure.kind is RunError and attempts < ATTEMPTS:
            return True
        self._lost.append((task, failure, attempts))
        self._in_a_row += 1
        if self._in_a_row == HOPELESS:
            self.report()
        return False

    def report(self) -> None:
        """Raise, if any task was given up."""
        if not self._lost:
            return
        first_by_cause = {failure.cause: (task, attempts) for task, failure, attempts in reversed(self._lost)}
        lines = [
            f"{cause}\n  in {task.label}" + (f", tried {attempts} times" if attempts > 1 else "")
            for cause, (task, attempts) in list(reversed(first_by_cause.items()))[:_SHOWN]
        ]
        if len(self._lost) > len(lines):
            lines.append(f"{len(self._lost)} tasks failed in all.")
        failures = [failure for _, failure, _ in self._lost]
        if any(f.kind is RunError and ("DATA_LOSS" in f.cause or "checksum" in f.cause) for f in failures):
            lines.append("A stored chunk may be corrupt. `fbdist verify` marks such chunks to be made again.")
        error = (InputError if all(f.kind is InputError for f in failures) else RunError)("\n".join(lines))
        error.add_note(failures[0].trace)
        raise error
