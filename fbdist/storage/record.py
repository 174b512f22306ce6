"""The record of finished work: one small file per stage, whatever the number of tasks."""

import base64
import hashlib
import json
import threading
import time
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files.location import Location
from fbdist.storage import tally as tallies
from fbdist.storage.migration import results_from_tally
from fbdist.storage.tally import Tally

#: A task that is TO_REDO has been counted in the tally, but its output has since been lost.
#: One that is IDLE lies outside the mask, and is counted without being run.
NOT_DONE, DONE, TO_REDO, IDLE = 0, 1, 2, 3
#: What a task returns: counts, or a named tuple.
Outcome = Tally | tuple[Any, ...]
#: The fields that the first release did not write.
_ADDED = ("recipe", "basis", "terms", "spare", "foreign")
#: After a save, the rest is so many times the processor time that it took. A record with results grows with
#: its tasks, so saving it at a fixed pace would take a time that grows with their square.
_REST = 50


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


@dataclass
class Record:
    name: str
    #: Of the stage's settings and of all that it reads.
    fingerprint: str
    #: The fingerprints of the stages whose outputs it reads.
    needs: dict[str, str]
    #: Paths relative to the result's folder.
    outputs: list[str]
    #: How the work is cut into tasks. Unfinished work can be continued only under the same cut.
    layout: Any = None
    states: NDArray[np.uint8] = field(default_factory=lambda: np.zeros(0, np.uint8))
    tally: Tally = field(default_factory=dict)
    #: By task, for a stage whose tasks return a named tuple in place of counts.
    results: dict[str, Any] = field(default_factory=dict)
    complete: bool = False
    seconds: float = 0.0
    #: Objects that were found missing or corrupt, and that the next run makes again.
    damaged: list[str] = field(default_factory=list)
    #: Digests of the parts of the fingerprint, to tell which has changed. None in the first release.
    recipe: dict[str, Any] | None = None
    #: For a later run to build on this work: a fingerprint of its dear part, and what else it must know.
    basis: str | None = None
    terms: Any = None
    #: The outputs that serve only such a run.
    spare: list[str] = field(default_factory=list)
    #: A user's files that lay under the outputs when the stage began.
    foreign: list[str] = field(default_factory=list)

    @property
    def done(self) -> int:
        return int(np.count_nonzero(self.states == DONE))

    @property
    def total(self) -> int:
        return int(np.count_nonzero(self.states != IDLE))

    def missing(self) -> Iterator[int]:
        return map(int, np.flatnonzero((self.states != DONE) & (self.states != IDLE)))

    def mark_done(self, index: int, outcome: Outcome) -> None:
        if isinstance(outcome, tuple):
            self.results[str(index)] = outcome
        elif self.states[index] == NOT_DONE:
            tallies.merge(self.tally, outcome)
        self.states[index] = DONE

    def mark_damaged(self, paths: Iterable[str]) -> None:
        self.damaged, self.complete = sorted({*self.damaged, *paths}), False

    def to_json(self) -> dict[str, Any]:
        states = base64.b64encode(zlib.compress(self.states.tobytes(), 1)).decode()
        return vars(self) | {
            "states": states,
            "tally": tallies.to_json(self.tally),
            "results": dict(self.results),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Record":
        if "results" not in data:
            data["results"] = results_from_tally(data["tally"])
        record = cls(**{f.name: data[f.name] for f in fields(cls) if f.name in data or f.name not in _ADDED})
        record.states = np.frombuffer(zlib.decompress(base64.b64decode(data["states"])), np.uint8).copy()
        record.tally = tallies.from_json(data["tally"])
        return record


def still_valid(
    stored: Mapping[str, Record], planned: Mapping[str, str], claimed: Collection[str] = ()
) -> dict[str, Record]:
    """The records that agree with the planned fingerprints.

    A stage that is no longer planned stays as long as what it was made from is unchanged, and no other has
    `claimed` its outputs.
    """

    def is_valid(name: str, fingerprint: str) -> bool:
        if name in planned:
            return planned[name] == fingerprint
        record = stored.get(name)
        if record is None or record.fingerprint != fingerprint or not (record.complete and record.needs):
            return False
        is_free = not any(path in claimed for path in record.outputs)
        return is_free and all(is_valid(*need) for need in record.needs.items())

    return {name: record for name, record in stored.items() if is_valid(name, record.fingerprint)}


class Recorder:
    """Marks tasks as done, and saves the record behind the coordinator's back.

    Tasks that finish during one save share the next, so a slow store never holds up scheduling.
    """

    def __init__(self, record: Record, location: Location) -> None:
        self.record, self._location = record, location
        self._changed = threading.Condition()
        self._unsaved = self._closing = False
        self._error: Exception | None = None

    def mark_done(self, index: int, outcome: Outcome) -> None:
        if self._error:
            raise self._error
        with self._changed:
            self.record.mark_done(index, outcome)
            self._unsaved = True
            self._changed.notify()

    @contextmanager
    def saving(self) -> Iterator[None]:
        thread = threading.Thread(target=self._save_changes, daemon=True)
        thread.start()
        try:
            yield
        finally:
            with self._changed:
                self._closing = True
                self._changed.notify()
            thread.join()
        if self._error:
            raise self._error

    def _save_changes(self) -> None:
        while True:
            began = time.thread_time()
            with self._changed:
                self._changed.wait_for(lambda: self._unsaved or self._closing)
                if not self._unsaved:
                    return
                data, self._unsaved = self.record.to_json(), False
            try:
                self._location.write_json(data)
            except Exception as error:
                self._error = error
                return
            rest = _REST * (time.thread_time() - began) if data["results"] else 0
            with self._changed:  # a short rest keeps quick tasks from making this a busy loop
                self._changed.wait_for(
                    lambda: self._closing, timeout=max(rest, 0.05 if self._location.is_local else 0.2)
                )
