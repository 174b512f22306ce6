"""The scene of a result that may be run again while it is shown."""

import threading
import time
from typing import Any

from fbdist.files.location import Location
from fbdist.scenes.sources import Sources
from fbdist.storage.folder import ResultFolder
from fbdist.storage.record import digest
from fbdist.viewer.scene import Scene

#: How long what an object store said of a result is believed.
_REMOTE_SECONDS = 2


def stamp_of(folder: ResultFolder, scene: Scene) -> str:
    """Names what is shown."""
    work = sorted((name, r.fingerprint) for name, r in folder.records().items() if r.complete)
    return digest([work, list(scene.layers), scene.warnings])[:12]


class WatchedScene:
    def __init__(self, folder: ResultFolder) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._watched: list[Location] = [folder / "run.json"]
        self._open()

    def _marks(self) -> list[Any]:
        self._looked = time.monotonic()
        return [location.stat() for location in self._watched]

    def _open(self) -> None:
        before, result = self._marks()[0], Sources(self._folder)
        self._watched[1:] = filter(None, [result.loaded.job.input.path])
        marks, self._scene = [before, *self._marks()[1:]], Scene(result)
        self.stamp, self._seen = stamp_of(self._folder, self._scene), marks

    def now(self) -> Scene:
        with self._lock:
            is_due = self._folder.location.is_local or time.monotonic() - self._looked > _REMOTE_SECONDS
            if is_due and self._marks() != self._seen:
                self._open()
            return self._scene

    def is_running(self) -> bool:
        return self._folder.holder() is not None
