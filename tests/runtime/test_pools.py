import errno
from contextlib import closing

import pytest
from support.pool import Counting, Scripted

from fbdist.errors import InputError, RunError
from fbdist.runtime import dispatch, failure
from fbdist.runtime.actors import ActorPool
from fbdist.runtime.inline import InlinePool


@pytest.fixture(scope="module")
def actors(shared_ray):
    with closing(ActorPool(2)) as pool:
        yield pool


@pytest.fixture(params=["inline", "actors"])
def pool(request):
    return InlinePool() if request.param == "inline" else request.getfixturevalue("actors")


def done(schedule):
    return sorted(result // 2 for result in schedule.results)


def test_a_task_that_fails_twice_is_completed_once(pool, tmp_path):
    work, schedule = Scripted(tmp_path, {3: [OSError("hiccup")] * 2}), Counting(8)
    pool.run(work, schedule)
    assert done(schedule) == list(range(8)) and work.attempts(3) == 3


def test_a_task_that_keeps_failing_is_named_while_the_others_finish(pool, tmp_path):
    work, schedule = Scripted(tmp_path, {0: [ValueError("no good")] * 9}), Counting(30)
    with pytest.raises(RunError, match="ValueError: no good\n  in block 0, tried 3 times"):
        pool.run(work, schedule)
    assert done(schedule) == list(range(1, 30))


def test_bad_input_is_not_tried_again(pool, tmp_path):
    work = Scripted(tmp_path, {1: [InputError("scan.tif: is torn.")] * 9})
    with pytest.raises(InputError, match="is torn"):
        pool.run(work, Counting(4))
    assert work.attempts(1) == 1


def test_a_full_disk_stops_the_run_at_once(tmp_path):
    schedule = Counting(9)
    with pytest.raises(RunError, match="disk or quota is full"):
        InlinePool().run(Scripted(tmp_path, {2: [OSError(errno.ENOSPC, "No space")]}), schedule)
    assert done(schedule) == [0, 1]


def test_a_run_in_which_everything_fails_does_not_try_every_block(tmp_path):
    with pytest.raises(RunError, match=f"{failure.HOPELESS} tasks failed"):
        InlinePool().run(Scripted(tmp_path, {n: [OSError("down")] * 3 for n in range(99)}), Counting(99))
    assert len(list(tmp_path.iterdir())) == failure.HOPELESS


def test_a_task_that_kills_its_workers_is_blamed_and_its_neighbours_are_not(actors, tmp_path, monkeypatch):
    monkeypatch.setattr(failure, "ATTEMPTS", 1)
    schedule = Counting(8)
    with pytest.raises(RunError, match=r"^Its worker died.*\n  in block 2\b") as error:
        actors.run(Scripted(tmp_path, {2: ["die"] * 9}), schedule)
    assert done(schedule) == [0, 1, 3, 4, 5, 6, 7] and str(error.value).count("in block") == 1


def test_a_hung_task_gets_a_backup(actors, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "LEAST_SLOW_SECONDS", 1.0)
    actors.require([])
    schedule = Counting(12)
    actors.run(Scripted(tmp_path, {0: ["hang"]}), schedule)
    assert done(schedule) == list(range(12)) and actors.events()["backups"] >= 1


def test_a_slow_task_that_beats_its_backup_counts_once(actors, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "LEAST_SLOW_SECONDS", 0.3)
    schedule = Counting(4)
    actors.run(Scripted(tmp_path, {3: [3.0, 600.0]}), schedule)
    assert done(schedule) == list(range(4))


@pytest.mark.parametrize(("tasks", "hanging"), [(6, 4), (1, 0)])
def test_the_only_worker_is_replaced_when_it_hangs(actors, tmp_path, monkeypatch, tasks, hanging):
    monkeypatch.setattr(dispatch, "UNKNOWN_PATIENCE_SECONDS", 3.0)
    actors.close()  # gives back its cores; it starts new workers if it is used again
    monkeypatch.setattr(dispatch, "LEAST_SLOW_SECONDS", 0.3)
    schedule = Counting(tasks)
    with closing(ActorPool(1)) as pool:
        pool.run(Scripted(tmp_path, {hanging: ["hang"]}), schedule)
    assert done(schedule) == list(range(tasks))
