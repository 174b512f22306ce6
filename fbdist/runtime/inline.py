"""The pool of no workers: tasks run one after another in the calling process."""

import itertools

from fbdist.runtime.failure import Casualties, Failure
from fbdist.runtime.protocol import Pool, Remaining, Schedule, Work


class InlinePool(Pool):
    def run(self, work: Work, schedule: Schedule, remaining: Remaining | None = None) -> None:
        casualties = Casualties()
        while task := schedule.next_task(0):
            for attempt in itertools.count(1):
                try:
                    result = work.process(task.payload)
                except Exception as error:
                    if casualties.worth_retrying(task, Failure.of(error), attempt):
                        continue
                else:
                    casualties.note_success()
                    schedule.complete(task, result)
                break
        casualties.report()
