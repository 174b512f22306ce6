"""The parts of `report.html`."""

import csv
import hashlib
import io
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fbdist.figures.maps import title_of
from fbdist.files.location import Location
from fbdist.files.overlap import side_by_side, taking_turns, waiting
from fbdist.pipeline import JobPlan
from fbdist.report.contents import ResultContents
from fbdist.report.markup import Html, bars, document, picture, table, tag
from fbdist.report.methods import methods_of
from fbdist.report.pictures import Drawing, Pictures
from fbdist.stages.tracking.stitch import ENDED, REJECTED
from fbdist.storage.folder import REPORT_FIGURES, ResultFolder
from fbdist.storage.record import Record
from fbdist.storage.tally import under
from fbdist.words import format_length, format_number, format_seconds, format_sides

_ORDER = ("Streamlines", "Slices", "FODs", "Analysis", "Tables", "More maps", "Run", "Methods")
_ABOUT = {
    "Slices": [
        "Colour gives the fibres' direction. Before you trust it, check that it follows what you see in the "
        "scan, and that the mask holds the fibres and little else."
    ],
    "FODs": [
        "An FOD, or fibre orientation distribution, says how much fibre runs in each direction within one "
        "cell of many voxels. One lobe pair is a straight bundle, a wide one fans out, and several cross."
    ],
    "More maps": [
        "FA is 0 where the image changes alike in all directions, and nears 1 along fibres, but also along "
        "edges. Confidence, from 0 to 1, says how clearly one direction stands out from the next best; it "
        "does not say that what runs that way is an axon."
    ],
}
_MOST_ROWS, _MOST_COLUMNS, _TABLE_BYTES = 12, 24, 2**16
_MOST_EMBEDDED_BYTES = 24 * 2**20
#: Drawn at once from an object store, whose delays would otherwise add up.
_REMOTE_DRAWINGS = 8
Parts = dict[str, list[Html]]


def _stamp(records: dict[str, Record]) -> str:
    """Stands at the head of a report, and names the work that it shows."""
    work = sorted((name, record.fingerprint) for name, record in records.items())
    return hashlib.sha256(repr(work).encode()).hexdigest()


def is_current(plan: JobPlan, summary: dict[str, Any], target: Location) -> bool:
    if any(stage["computed"] for stage in summary["stages"].values()) or not target.exists():
        return False
    with target.open() as file:
        return _stamp(plan.folder.records()).encode() in file.read(256)


def report(plan: JobPlan, summary: dict[str, Any]) -> bytes:
    """Draw and save the figures, and return the page."""
    folder = plan.folder
    parts: Parts = {heading: [] for heading in _ORDER}
    contents = ResultContents.of(folder, plan.modality.stand_in, plan.volume, plan.readable)
    folder.withdraw_report()
    _draw(plan, contents, parts, summary["warnings"])
    parts["Streamlines"] += _endings(summary)
    parts["Analysis"] += _stage_figures(folder, contents.figures)
    for path in contents.tables:
        with _warning_on_failure(path, summary["warnings"]):
            parts["Tables"] += _table_preview(folder, path)
    records = folder.records()  # after the pictures, as a mosaic's are large
    parts["Run"] += _run(plan, summary, contents, records)
    parts["Methods"] += _methods(plan, summary)

    headings = [heading for heading in _ORDER if parts[heading]]
    links = (tag("a", heading, href=f"#{n}") for n, heading in enumerate(headings))
    return document(
        f"{folder.location.name} · fbdist",
        _header(plan, summary),
        tag("nav", *links),
        *_verdict(plan, summary),
        *(
            tag(
                "section", tag("h2", h, id=str(n)), *(tag("p", text) for text in _ABOUT.get(h, ())), *parts[h]
            )
            for n, h in enumerate(headings)
        ),
        stamp=_stamp(records),
    )


@contextmanager
def _warning_on_failure(what: str, warnings: list[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if os.environ.get("FBDIST_DEBUG"):
            raise
        warnings.append(f"The report leaves out {what}: {error}. The result itself is complete.")


def _draw(plan: JobPlan, contents: ResultContents, parts: Parts, warnings: list[str]) -> None:
    def drawn(drawing: Drawing) -> list[Html]:
        _, what, draw = drawing
        pictures = []
        with _warning_on_failure(what, warnings), taking_turns():
            for figure in draw():
                path = f"{REPORT_FIGURES}/{figure.name}.png"
                with waiting(), (plan.folder / path).writing(durable=False) as file:
                    file.write(figure.png)
                pictures.append(picture(figure.png, figure.caption, path))
        return pictures

    with _warning_on_failure("its pictures", warnings):
        drawings = list(Pictures(contents, plan.grid, plan.in_plane, plan.window).drawings())
        at_once = 1 if plan.folder.location.is_local else _REMOTE_DRAWINGS
        for (heading, *_), pictures in zip(drawings, side_by_side(drawn, drawings, at_once), strict=True):
            parts[heading] += pictures


def _header(plan: JobPlan, summary: dict[str, Any]) -> Html:
    grid, counts = plan.grid, {name: stage["counts"] for name, stage in summary["stages"].items()}
    facts = {
        "Voxels, z × y × x": " × ".join(f"{n:,}" for n in grid.shape),
        "Voxel size": format_sides(grid.voxel_um),
    }
    if (fibre := counts.get("orientation", {}).get("fibre voxels")) is not None:
        facts["Voxels with fibre"] = f"{fibre:,}"
    if plan.fods:
        facts["FOD cell"] = format_length(plan.fods.fod.grid.voxel_um[-1])
    if "tracking" in counts:
        facts["Streamlines"] = f"{counts['tracking'].get('streamlines', 0):,}"
    source = plan.job.input.path
    line = [
        source.name if source else "",
        plan.job.orientation.method.replace("_", " "),
        summary["started"][:10],
    ]
    return tag(
        "header",
        tag("h1", plan.folder.location.name),
        tag("p", " · ".join(filter(None, line))),
        tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in facts.items())),
    )


def _verdict(plan: JobPlan, summary: dict[str, Any]) -> Iterator[Html]:
    count = len(summary["warnings"])
    if count:
        yield tag("p", f"Finished, with {count} warning{'s' * (count > 1)}.", class_="verdict")
    else:
        yield tag("p", "Finished, no warnings.", class_="verdict done")
    yield from (tag("p", warning, class_="warning") for warning in summary["warnings"])
    for stage in (stage for stage in plan.stages if stage.gives_verdict):
        for text in summary["stages"][stage.name]["findings"]:
            yield tag("p", f"{title_of(stage.name)}: {text}", class_="finding")


def _endings(summary: dict[str, Any]) -> Iterator[Html]:
    for name, stage in summary["stages"].items():
        for prefix, heading in ((ENDED, "Why streamlines ended"), (REJECTED, "Seeds rejected, by cause")):
            counts = {
                k.replace("_", " ") if prefix == ENDED else k: n
                for k, n in under(stage["counts"], prefix).items()
                if n
            }
            if counts:
                yield tag("h3", heading if name == "tracking" else f"{heading} ({name})")
                if prefix == ENDED:
                    yield tag("p", "A streamline grows both ways from its seed, and each end counts.")
                yield bars(counts, (f"{count:,}" for count in counts.values()))


def _stage_figures(folder: ResultFolder, paths: list[str]) -> Iterator[Html]:
    room = _MOST_EMBEDDED_BYTES
    for path in paths:
        entry = (folder / path).stat()
        if entry and entry.size <= room:
            room -= entry.size
            yield picture((folder / path).read_bytes(), title_of(entry.name.removesuffix(".png")), path)
        else:
            yield tag("p", tag("code", path), " is left out, to keep this page small.")


def _table_preview(folder: ResultFolder, path: str) -> list[Html]:
    with (folder / path).open() as file:
        data = file.read(_TABLE_BYTES)
    cut_short = len(data) == _TABLE_BYTES
    text = (data.rpartition(b"\n")[0] or data if cut_short else data).decode("utf-8", "replace")
    header, *rows = itertools.islice(csv.reader(io.StringIO(text or "\n")), _MOST_ROWS + 2)
    more = cut_short or len(rows) > _MOST_ROWS or len(header) > _MOST_COLUMNS
    shown = ([*map(_short, row[:_MOST_COLUMNS])] for row in rows[:_MOST_ROWS])
    return [
        tag("h3", tag("code", path), tag("small", " (its beginning)" if more else "")),
        table(header[:_MOST_COLUMNS], shown),
    ]


def _short(cell: str) -> str:
    try:
        return format_number(float(cell), 5) if "." in cell and len(cell) > 8 else cell
    except ValueError:
        return cell


def _run(
    plan: JobPlan, summary: dict[str, Any], contents: ResultContents, records: dict[str, Record]
) -> Iterator[Html]:
    stages = summary["stages"]
    found = [(name, finding) for name, stage in stages.items() for finding in stage["findings"]]
    yield table(["Stage", "Finding"], found)
    yield tag("h3", "Time per stage")
    # From the records, so that a stage that this run reused still shows what it took.
    seconds = {name: records[name].seconds for name in stages}
    yield bars(seconds, map(format_seconds, seconds.values()))
    if contents.exports:
        yield tag("h3", "Files for other tools")
        yield tag("pre", "\n".join(contents.exports))
    yield tag("details", tag("summary", "The job, with every default"), tag("pre", plan.job.to_yaml()))
    yield tag(
        "p", tag("small", ", ".join(f"{name} {number}" for name, number in summary["versions"].items()))
    )


def _methods(plan: JobPlan, summary: dict[str, Any]) -> Iterator[Html]:
    text, papers = methods_of(plan, summary)
    yield tag("p", text)
    yield tag("h3", "Papers to cite")
    yield tag("ul", *(tag("li", paper) for paper in papers))
