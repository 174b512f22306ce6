import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.s3 import wait_until

from fbdist.errors import RunError
from fbdist.files.location import Location
from fbdist.storage import claim
from fbdist.storage.claim import Claimed
from fbdist.storage.folder import ResultFolder


@pytest.fixture(params=["disk", "s3"])
def folder(request, tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "BEAT_SECONDS", 0.1)
    return ResultFolder(
        Location(str(tmp_path) if request.param == "disk" else request.getfixturevalue("bucket"))
    )


def move_to_another_machine(monkeypatch):
    monkeypatch.setattr(claim, "_machine", lambda: "elsewhere")


def test_of_runs_that_start_together_exactly_one_goes_on(folder):
    begin, tried = threading.Barrier(4), threading.Barrier(4)

    def contend(_):
        begin.wait()
        try:
            with folder.claim().held():
                tried.wait(60)
                return "held"
        except Claimed:
            tried.wait(60)
            return "refused"

    with ThreadPoolExecutor(4) as threads:
        assert sorted(threads.map(contend, range(4))) == ["held", "refused", "refused", "refused"]
    assert folder.holder() is None


def test_a_run_on_another_machine_is_known_by_its_heartbeat(folder, monkeypatch):
    with folder.claim().held():
        move_to_another_machine(monkeypatch)
        assert folder.holder()
        with pytest.raises(Claimed, match="in use by another run"), folder.claim().held():
            pass


def test_a_silent_claim_from_another_machine_lapses(folder, monkeypatch):
    with folder.claim().held() as held:
        content = held.location.read_bytes()
    held.location.write_bytes(content)
    move_to_another_machine(monkeypatch)
    monkeypatch.setattr(claim, "LEASE_SECONDS", 0.5)
    began = time.monotonic()
    with folder.claim().held():
        assert time.monotonic() - began > 0.5 and not held.location.exists()


def test_a_reused_process_number_does_not_keep_a_claim_alive(folder):
    with folder.claim().held() as held:
        content = held.location.read_json()
    held.location.write_bytes(json.dumps(content | {"born": content["born"] - 100}).encode())
    assert folder.holder() is None


def test_a_run_that_was_taken_for_dead_stops(folder):
    with folder.claim().held() as held, pytest.raises(RunError, match="took it over"):
        wait_until(lambda: held.location.delete() or held.check(), 30, 0.2)
