"""The pool of no workers: tasks run one after another in the calling process."""

from fbdist.runtime.protocol import Schedule, Work


class InlinePool:
    def run(self, work: Work, schedule: Schedule) -> None:
        while task := schedule.next_task(0):
            schedule.complete(task, work.process(task.payload))

    def close(self) -> None:
        pass
