"""The pool of no workers: tasks run one after another in the calling process."""

import itertools

from fbdist.runtime import compiling
from fbdist.runtime.failure import FailedTasks, Failure
from fbdist.runtime.protocol import Pool, Remaining, Schedule, Work


class InlinePool(Pool):
    def run(self, work: Work, schedule: Schedule, remaining: Remaining | None = None) -> None:
        with compiling.noticed(self.on_compiling):
            self._run(work, schedule)

    def _run(self, work: Work, schedule: Schedule) -> None:
        failed = FailedTasks()
        while task := schedule.next_task(0):
            for attempt in itertools.count(1):
                try:
                    result = work.process(task.payload)
                except Exception as error:
                    if failed.worth_retrying(task, Failure.of(error), attempt):
                        continue
                else:
                    failed.note_success()
                    schedule.complete(task, result)
                break
        failed.report()
