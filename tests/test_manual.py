"""The manual's commands work.

In README.md and docs/, `<!-- run -->` on the line before a block of `sh` or `python` has it run, and
`<!-- file: NAME -->` has it saved. A page's blocks share one new folder, which holds a copy of jobs/.
"""

import contextlib
import re
import runpy
import shlex
import shutil
from pathlib import Path

import jsonschema
import pytest
import typer
import yaml
from support import cli, tool

from fbdist.cli.main import app
from fbdist.job.schema import job_schema

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^(?:<!-- (run|file: \S+) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def commands(block):
    return filter(
        None, (shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines())
    )


def run_command(program, *arguments):
    if program != "fbdist":
        tool(program, *arguments)
        return
    outcome = cli(*arguments, *["--workers", "0"] * (arguments[0] in ("run", "sweep")))
    assert outcome.status == 0, f"fbdist {shlex.join(arguments)}\n{outcome.err}"
    assert "report" not in outcome.err, outcome.err


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "<!-- run -->\n" in p.read_text()], ids=lambda p: p.name
)
def test_the_marked_blocks_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    monkeypatch.chdir(tmp_path)
    names = {}
    marked = [block for block in BLOCK.findall(page.read_text()) if block[0]]
    assert len(marked) == len(re.findall(r"^<!-- (?:run|file: )", page.read_text(), re.MULTILINE))
    for mark, language, text in marked:
        if mark != "run":
            path = Path(mark.removeprefix("file: "))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        elif language == "python":
            exec(compile(text, str(page), "exec"), names)
        else:
            for command in commands(text):
                run_command(*command)


@each_page
def test_every_command_and_flag_exists(page):
    known = typer.main.get_command(app).commands
    for _, _, text in BLOCK.findall(page.read_text()):
        for name, rest in re.findall(
            r"^\s*(?:\$ )?fbdist ([a-z]+)([^#|;&\n]*)", text.replace("\\\n", " "), re.MULTILINE
        ):
            assert name in known
            flags = {
                flag
                for parameter in known[name].params
                for flag in (*parameter.opts, *parameter.secondary_opts)
            }
            assert set(re.findall(r" (--[a-z-]+)", rest.split(" fbdist ")[0])) <= {*flags, "--help"}, rest


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@each_page
def test_every_link_leads_to_a_file_and_to_one_heading(page):
    for name, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)", BLOCK.sub("", page.read_text())):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchors(target).count(anchor) == 1, f"{name}#{anchor}"


@each_page
def test_every_test_and_benchmark_that_is_cited_exists(page):
    text = page.read_text()
    cited = re.findall(r"\btests/[\w/]+(?:\.py)?", text)
    cited += [f"benchmarks/{name}.py" for name in re.findall(r"\bbench_\w+", text)]
    assert not [path for path in cited if not (ROOT / path).exists()]


def test_a_key_of_the_job_reference_never_links_to_the_table_of_another_key():
    text = (ROOT / "docs/job.md").read_text()
    links = re.findall(r"^\| `(\w+)` \|[^|]*\[section\]\(#(\w+)\)", text, re.MULTILINE)
    assert len(links) > 20
    assert not [(key, anchor) for key, anchor in links if not anchor.endswith(key)]
    assert "| `shape` | [numbers by axis](#numbers-by-axis) |" in text
    assert "| `offset` | [point](#point) |" in text, "a listed tile's keys"


def test_the_job_reference_is_current(capsys):
    with contextlib.chdir(ROOT):
        runpy.run_path("scripts/job-reference", run_name="__main__")
    written = capsys.readouterr().out
    assert written == (ROOT / "docs/job.md").read_text(), "run: scripts/job-reference > docs/job.md"
    assert not re.findall(r"^\| `(\w+)`.*\|  \|$", written, re.MULTILINE), "these keys lack a docstring"


def test_the_schema_allows_every_shipped_job_and_no_slip():
    schema = job_schema()
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    texts = [path.read_text() for path in ROOT.glob("jobs/*.yaml")]
    texts += [b[2] for page in PAGES for b in BLOCK.findall(page.read_text()) if b[1] == "yaml"]
    jobs = [
        job
        for text in texts
        if isinstance(job := yaml.safe_load(text), dict) and {"input", "output"} <= set(job)
    ]
    assert len(jobs) > 5
    for job in jobs:
        validator.validate(job)
    for slip in (
        {"orientation": {"rho": 4}},
        {"orientation": {"rho": "4"}},
        {"masks": {}},
        {"exports": ["obj"]},
    ):
        assert not validator.is_valid({"input": {"path": "a.tif"}, "output": "out"} | slip)
