import io
import time

import numba
import pytest

from fbdist.engine.stage import InOrder, Stage
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import LogProgress


class Compiles(Stage):
    name = "compiles"

    def process(self, payload):
        def double(n):
            return 2 * n

        double.__module__ = "fbdist.methods"
        numba.njit(double)(payload)


def test_compiling_is_told_once_and_left_out_of_the_estimate(monkeypatch):
    pool, progress, clock = InlinePool(), LogProgress(said := io.StringIO()), [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])

    def slowly():
        clock[0] += 30
        progress.compiling()

    pool.on_compiling = slowly
    progress.start("compiles", 0, 12, None)
    pool.run(stage := Compiles(), InOrder(stage, range(2), lambda *_: progress.advance()))
    clock[0] += 1
    assert clock[0] == pytest.approx(121) and said.getvalue().count("Compiling") == 1
    assert progress.status().endswith("1 tasks/s, 10.0 s left")
