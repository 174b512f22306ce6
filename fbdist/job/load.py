"""From a job file and overrides to a checked job."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.job.document import Document, Key, dotted
from fbdist.job.messages import explain
from fbdist.job.model import Job


@dataclass(frozen=True)
class LoadedJob:
    job: Job
    #: For errors that are found later, once the input is open, and should still give a line.
    document: Document


def load_job(
    path: "str | os.PathLike[str] | Mapping[str, Any]",
    overrides: Mapping[str, Any] | None = None,
    output: "str | os.PathLike[str] | None" = None,
) -> LoadedJob:
    """`overrides` act as if written in the file. `output` is relative to the working directory."""
    if isinstance(path, Mapping):
        base, document = Location.parse(os.getcwd()), Document("job", _plain(path))
    else:
        location = Location.parse(path)
        base, document = location.parent, Document.read(location)
        if _is_of_a_copied_result(location, document.data.get("output")):
            document.data["output"] = "."
    for key, value in (overrides or {}).items():
        document.set(key, _plain(value), "--set")
    if output is not None:
        document.set("output", Location.parse(output).url, "--output")
    return check(document, base)


def _plain(value: Any) -> Any:
    """A copy, with paths, tuples and NumPy's numbers as a job file would give them."""
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    if hasattr(value, "tolist") and getattr(value, "ndim", 0) <= 1:
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _is_of_a_copied_result(job: Location, output: Any) -> bool:
    """The first release stored a result's job with the result's own address, which a copy still names."""
    if (
        job.name != "job.yaml"
        or not isinstance(output, str)
        or not (os.path.isabs(output) or "://" in output)
    ):
        return False
    there = Location.parse(output)
    if there == job.parent or not (job.parent / "record").exists() or not (job.parent / "run.json").exists():
        return False
    return there.name == job.parent.name or (there / "run.json").exists() or not _was_edited(job)


def _was_edited(job: Location) -> bool:
    """A run writes its job before it last writes its summary."""
    written, ended = job.stat(), (job.parent / "run.json").stat()
    return bool(written and ended and written.modified > ended.modified)


def check(document: Document, base: Location) -> LoadedJob:
    """Validate a document whose relative paths start at `base`."""
    try:
        job = Job.model_validate(document.data, context={"base": base})
    except ValidationError as error:
        raise InputError(explain(error, document)) from None
    for key, text in document.grouped.items():
        if isinstance(_value(job, key), int):
            whole = text.partition(".")[0]
            raise document.error(dotted(key), f"{text} may be {whole} or {whole}000. Write one of them.")
    return LoadedJob(job, document)


def _value(section: Any, key: Key) -> Any:
    for part in key:
        is_indexed = isinstance(section, dict) or (
            isinstance(section, list | tuple) and isinstance(part, int)
        )
        section = section[part] if is_indexed else getattr(section, str(part), section)
    return section
