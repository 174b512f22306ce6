"""From a job file and overrides to a checked job."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.job.document import Document
from fbdist.job.messages import explain
from fbdist.job.model import Job


@dataclass(frozen=True)
class LoadedJob:
    job: Job
    #: For errors that are found later, once the input is open, and should still give a line.
    document: Document


def load_job(
    path: "str | os.PathLike[str]",
    overrides: Mapping[str, Any] | None = None,
    output: "str | os.PathLike[str] | None" = None,
) -> LoadedJob:
    """`overrides` act as if written in the file. `output` is relative to the working directory."""
    location = Location.parse(path)
    document = Document.read(location)
    for key, value in (overrides or {}).items():
        document.set(key, os.fspath(value) if isinstance(value, os.PathLike) else value, "--set")
    if output is not None:
        document.set("output", Location.parse(output).url, "--output")
    return check(document, location.parent)


def check(document: Document, base: Location) -> LoadedJob:
    """Validate a document whose relative paths start at `base`."""
    try:
        return LoadedJob(Job.model_validate(document.data, context={"base": base}), document)
    except ValidationError as error:
        raise InputError(explain(error, document)) from None
