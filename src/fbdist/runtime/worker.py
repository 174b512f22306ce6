"""The actor: it holds one piece of work at a time, and runs its tasks."""

import os
import pickle
import traceback
from dataclasses import dataclass
from typing import Any

from fbdist.errors import InputError
from fbdist.files.overlap import taking_turns
from fbdist.runtime.protocol import Work


@dataclass(frozen=True)
class Failure:
    cause: str
    #: Whether the input is at fault, so that another attempt would fail too.
    bad_input: bool = False
    trace: str = ""


class Worker:
    def __init__(self, environment: dict[str, str]) -> None:
        os.environ.update(environment)
        self._number = -1
        self._work: Work | None = None

    def run(self, number: int, pickled_work: bytes | None, payload: Any) -> Any:
        """The result of one task of work `number`, or a `Failure`."""
        try:
            with taking_turns():
                if number != self._number and pickled_work is not None:
                    self._number, self._work = number, pickle.loads(pickled_work)
                assert self._work is not None and number == self._number
                return self._work.process(payload)
        except InputError as error:
            return Failure(str(error), bad_input=True)
        except Exception as error:
            return Failure(f"{type(error).__name__}: {error}", trace=traceback.format_exc())
