"""Work whose tasks fail, die and hang as they are told."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from fbdist.files.overlap import waiting
from fbdist.runtime.protocol import Task


@dataclass
class Scripted:
    """`script` gives, by task, what each of its attempts does. Later attempts succeed."""

    folder: Path
    script: dict

    def process(self, number):
        with (self.folder / str(number)).open("a") as file:
            acts = self.script.get(number, [])
            act = acts[file.tell()] if file.tell() < len(acts) else None
            file.write("x")
        if act == "die":
            os.kill(os.getpid(), 9)
        if act == "hang":
            time.sleep(600)
        if isinstance(act, float):
            with waiting():
                time.sleep(act)
        if isinstance(act, Exception):
            raise act
        return number * 2

    def attempts(self, number):
        return len((self.folder / str(number)).read_text())


class Counting:
    def __init__(self, count):
        self.tasks, self.results = (Task(f"block {n}", n) for n in range(count)), []

    def next_task(self, worker):
        return next(self.tasks, None)

    def complete(self, task, result):
        self.results.append(result)
