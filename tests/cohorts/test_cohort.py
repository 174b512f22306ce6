import json
from unittest import mock

import numpy as np
import pytest
from support import cli, fibres, run_job
from support.analysis import read_table

import fbdist

SHAPE = 12, 32, 24
JOB = {
    "orientation": {"sigma": "1 vox", "rho": "2 vox"},
    "regions": {"front": {"box": {"y": ["0 vox", "10 vox"]}}, "back": {"box": {"y": ["22 vox", "32 vox"]}}},
    "tracking": {"seeds": {"spacing": "4 vox"}},
    "analysis": {"profiles": {"front": {"through": "front", "points": 8}}},
    "pyramids": False,
}


@pytest.fixture(scope="module")
def animals(tmp_path_factory):
    """Five controls, and five mutants whose fibres at the back are turned by 20°."""
    folder, lines = tmp_path_factory.mktemp("cohort"), ["Result;Group;weight;sex"]
    for n in range(10):
        turns = np.radians(np.random.default_rng(n).normal(0, 2, (2, 2)) + np.diag([0, 20 * (n < 5)]))
        front, back = (fibres(SHAPE, (1, *np.tan(turn)), wavelength=6, seed=n) for turn in turns)
        with mock.patch("fbdist.api.running.write_report", None):
            run_job(folder, np.concatenate([front[:, :16], back[:, 16:]], 1), name=f"m{n}", **JOB)
        lines.append(f"m{n};{'=mutant' if n < 5 else 'control'};2{n * 7 % 10},5;{'fm'[n % 2]}")
    (folder / "animals.csv").write_text("\r\n".join(lines), "utf-8-sig")
    return folder


def test_a_planted_difference_is_found_and_no_other(animals, tmp_path):
    outcome = cli("cohort", animals / "animals.csv", "--output", tmp_path)
    assert outcome.status == 0 and "settings" not in outcome.err, outcome.err
    rows = read_table(tmp_path / "tests.csv")
    found = {(row["name"], row["measure"]): row for row in rows if row["significant"] == "1"}
    assert float(found["back", "direction"]["difference"]) == pytest.approx(20, abs=4)
    assert not [name for name, _ in found if name == "front"]
    assert {(row["reference"], row["group"], row["n_group"]) for row in rows} == {
        ("control", "'=mutant", "5")
    }
    assert {row["measure"] for row in rows} >= {"direction", "dispersion", "fa"} and "7" in {
        r["point"] for r in rows
    }
    values = read_table(tmp_path / "measures.csv")
    (one,) = (r for r in values if (r["animal"], r["name"], r["measure"]) == ("m3", "back", "dispersion"))
    assert (one["weight"], one["value"]) == ("21.5", read_table(animals / "m3/tables/regions.csv")[2]["odi"])
    assert "back" in (tmp_path / "report.html").read_text()
    assert {row["name"] for row in fbdist.cohort(animals / "animals.csv", tmp_path, only="back")} == {"back"}


@pytest.mark.parametrize("heading", ["animal", "Animal ID", "Mouse no."])
def test_scans_of_one_animal_count_once(animals, tmp_path, heading):
    rows = [f"{animals}\\m{n},{'ab'[n < 5]},{min(n, 7)}" for n in range(10)]
    (tmp_path / "table.csv").write_text("\n".join([f"result,group,{heading}", *rows]))
    tests = fbdist.cohort(tmp_path / "table.csv", tmp_path / "out", reference="a")
    assert {(test["n_reference"], test["n_group"]) for test in tests} == {(3, 5)}


def test_other_settings_and_dependent_samples_are_warned_of(animals, tmp_path):
    wider = {"orientation.sigma": "2 vox"}
    fbdist.run(animals / "m0.yaml", output=tmp_path / "wider", overrides=wider, workers=0)
    said = cli("compare", animals / "m0", tmp_path / "wider", "--table", tmp_path / "a.csv").err
    assert "orientation.sigma is 1 vox in m0 and 2 vox in wider" in said and "not independent" in said
    run = tmp_path / "wider/run.json"
    run.write_text(json.dumps(json.loads(run.read_text()) | {"warnings": ["The voxels are too coarse."]}))
    (tmp_path / "t.csv").write_text(f"result,group\nwider,a\n{animals}/m1,a\n{animals}/m5,b\n{animals}/m6,b")
    said = cli("cohort", tmp_path / "t.csv", "--output", tmp_path / "out").err
    assert "orientation.sigma is 2 vox in wider" in said and "so few animals" in said
    assert "wider warned: The voxels are too coarse." in said


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("scan,kind\nm0,a", "no header with a result and a group"),
        ("result,group\nm0,a\nm1,a\nm2,b", "two animals or more in each"),
        ("result,group\nm0,a\nm1,a\nm2,b\n./m0,b", ":5: gives the result of line 2 again"),
        ("result,group\nm0,WT\nm1,wt\nm2,b\nm3,b", 'both "WT" and "wt"'),
        ("result,group,age\nm0,a,3\nm1,a,n/a\nm2,b,4\nm3,b,5", ':3: "n/a" is not a number'),
        ("result,group,age\nm0,a,3\nm1,a,\nm2,b,4\nm3,b,5", ":3: has no age"),
        ("result,group,day\nm0,a,3\nm1,a,3\nm2,b,4\nm3,b,4", "covariates (day) leave nothing"),
        ("result,group\nm0,a\nm1,a\nm2,b\nlost,b", "lost: is not an fbdist result"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(animals, tmp_path, text, complaint):
    (animals / "bad.csv").write_text(text)
    outcome = cli("cohort", animals / "bad.csv", "--output", tmp_path / "out")
    assert outcome.status == 2 and complaint in outcome.err and not (tmp_path / "out").exists(), outcome.err


def test_files_that_are_not_a_cohorts_are_left_alone(animals):
    (animals / "tests.csv").write_text("mine")
    outcome = cli("cohort", animals / "animals.csv", "--output", animals)
    assert outcome.status == 2 and (animals / "tests.csv").read_text() == "mine"
