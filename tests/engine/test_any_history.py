"""Whatever an operator does, in whatever order, no file of theirs changes and the end equals a fresh run."""

import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
import yaml
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from support import assert_same, cli, computed, texture
from support.run import files_of, quick_run

import fbdist
from fbdist.storage.folder import ResultFolder

SHAPE = (6, 12, 68)
#: The first of each is the job's at the start. Label 77 does not exist.
KEYS = {
    "orientation.rho": ["1 vox", "2 vox"],
    "mask.min_fa": [None, 0.3, 0.5],
    "mask.label": [[1, 2], 1, 77],
    "fod": [{"cell": "6 vox", "lmax": 2}, None, {"cell": "4 vox", "lmax": 2}],
    "tracking.max_angle": [40, 20],
    "exports": [["tck"], [], ["tck", "trx"]],
    "pyramids": [True, False],
    "execution.block": [36, 68],
}
PLACES = [
    "exports/streamlines.trx",
    "fa.ome.zarr/labels/mine/zarr.json",
    "mask.ome.zarr/0/notes",
    "work/notes",
]


class Lab(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.scan, self.out, self.count = self.root / "scan.tif", self.root / "out", 0
        self.keys = {key: values[0] for key, values in KEYS.items()}
        #: The operator's files, and what the last finished run was of.
        self.theirs, self.finished = {}, None
        self.write(self.scan, self.voxels(0))
        self.write(self.root / "atlas.tif", 1 + np.indices(SHAPE, np.uint8)[2] // 40)
        job = {
            "input": {"voxel_size": "1 um"},
            "mask": {"path": "atlas.tif"},
            "orientation": {"sigma": "1 vox"},
        }
        job["tracking"] = {"seeds": {"count": 20}, "max_length": "6 vox"}
        (self.root / "job.yaml").write_text(yaml.safe_dump(job))

    def voxels(self, number):
        return texture(SHAPE, number).astype(np.uint8)

    def write(self, path, voxels):
        tifffile.imwrite(path, voxels)
        self.theirs[path.resolve()] = path.read_bytes()

    def new_place(self, suffix=""):
        self.count += 1
        return self.root / f"place{self.count}{suffix}"

    def run(self, out, **keys):
        return quick_run(self.root / "job.yaml", out, **self.keys | {"input.path": str(self.scan)} | keys)

    def attempt(self, **keys):
        """Whether the job was taken."""
        before, state = files_of(self.out), (self.scan.read_bytes(), dict(self.keys))
        is_blocked = "trx" in self.keys["exports"] and self.out / PLACES[0] in self.theirs
        try:
            result = self.run(self.out, **keys)
        except fbdist.InputError:
            assert keys or is_blocked or self.keys["mask.label"] == 77
            assert files_of(self.out) == before
            return False
        assert not (keys or is_blocked or self.keys["mask.label"] == 77)
        assert state != self.finished or not computed(result)
        self.finished = state
        return True

    @initialize()
    def first_run(self):
        assert self.attempt()

    @rule(edit=st.sampled_from([(key, value) for key, values in KEYS.items() for value in values]))
    def edit_a_key(self, edit):
        self.keys[edit[0]] = edit[1]

    @rule(edit=st.sampled_from([(key, values[1]) for key, values in KEYS.items()]))
    def edit_a_key_and_rerun(self, edit):
        self.edit_a_key(edit)
        self.attempt()

    @rule()
    def rerun(self):
        self.attempt()

    @rule(
        saves=st.integers(0, 25), edit=st.sampled_from([("orientation.rho", "2 vox"), ("mask.min_fa", 0.5)])
    )
    def interrupt(self, saves, edit):
        """Between any two steps that the record notes."""
        save, left = ResultFolder.save, iter(range(saves))

        def save_or_stop(folder, record):
            if next(left, None) is None:
                raise KeyboardInterrupt
            save(folder, record)

        self.edit_a_key(edit)
        try:
            with mock.patch.object(ResultFolder, "save", save_or_stop):
                self.attempt()
        except KeyboardInterrupt:
            self.finished = None

    @rule(how=st.sampled_from(["touch", "link", "copy", "move"]))
    def handle_the_scan(self, how):
        old, new = self.scan, self.new_place(".tif")
        if how == "touch":
            os.utime(old, (self.count, self.count))
            return
        {
            "link": lambda: new.symlink_to(old),
            "copy": lambda: shutil.copy(old, new),
            "move": lambda: old.rename(new),
        }[how]()
        self.theirs.pop(old, None) if how == "move" else None
        self.scan, self.theirs[new.resolve()] = new, new.read_bytes()

    @rule(number=st.integers(0, 2))
    def replace_the_scan_and_keep_its_time(self, number):
        status = self.scan.stat()
        self.write(self.scan, self.voxels(number))
        os.utime(self.scan, ns=(status.st_atime_ns, status.st_mtime_ns))

    @rule(keeps=st.booleans())
    def copy_or_move_the_result(self, keeps):
        new = shutil.copytree(old := self.out, self.new_place(), copy_function=shutil.copy)
        inside = {path: data for path, data in self.theirs.items() if path.is_relative_to(old)}
        self.out, self.theirs = (
            new,
            self.theirs | {new / p.relative_to(old): data for p, data in inside.items()},
        )
        if keeps:
            self.theirs |= {old / name: data for name, data in files_of(old).items()}
        else:
            self.theirs = {path: data for path, data in self.theirs.items() if path not in inside}
            shutil.rmtree(old)

    @rule()
    def name_the_results_own_scan_through_a_link(self):
        (link := self.new_place()).symlink_to(self.out)
        assert not self.attempt(**{"input.path": str(link / "volume.ome.zarr")})

    @rule(place=st.sampled_from(PLACES))
    def put_a_file_in_the_result(self, place):
        if not (path := self.out / place).exists() and (self.finished or place != PLACES[0]):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(self.theirs.setdefault(path, place.encode()))

    @invariant()
    def their_files_are_as_they_left_them(self):
        assert [path for path, data in self.theirs.items() if path.read_bytes() != data] == []

    def teardown(self):
        self.keys |= {"exports": ["tck"], "pyramids": True, "fod": KEYS["fod"][0], "mask.label": 1}
        assert self.attempt()
        self.their_files_are_as_they_left_them()
        self.run(fresh := self.new_place(), **{"execution.block": 36})
        ours = {name: data for name, data in files_of(self.out).items() if self.out / name not in self.theirs}
        assert_same(fbdist.open_result(self.out), fbdist.open_result(fresh))
        assert ours["exports/streamlines.tck"] == files_of(fresh)["exports/streamlines.tck"]
        assert cli("verify", self.out, "--workers", 0).status == 0
        shutil.rmtree(self.root)


TestLab = seed(int(os.environ.get("FBDIST_HISTORY_SEED", 0)))(Lab).TestCase
TestLab.settings = settings(
    max_examples=int(os.environ.get("FBDIST_HISTORIES", 6)),
    stateful_step_count=14,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # shrinking would take minutes
    suppress_health_check=list(HealthCheck),
)
