"""A report without the folders and buckets that its run named."""

import html
import re
from collections.abc import Iterator
from typing import Any

import yaml

from fbdist.job.model import Job
from fbdist.report.markup import tag

_PLACE = re.compile(r"/.+|[a-z0-9]+://.+", re.DOTALL)
#: Any other path or address in the page's text, up to its last name.
_FOLDERS = re.compile(r"(?:(?<![^\s(;:=])/|\b(?:s3|gs|file|https?)://(?!doi\.org/))(?:[^\s/]+/)+")


def _names_only(value: Any, folders: set[str]) -> Any:
    if isinstance(value, dict):
        return {key: _names_only(each, folders) for key, each in value.items()}
    if isinstance(value, list):
        return [_names_only(each, folders) for each in value]
    if isinstance(value, str) and _PLACE.fullmatch(value):
        folders.update(_parents(value))
        return value.rstrip("/").rpartition("/")[2]
    return value


def _parents(place: str) -> Iterator[str]:
    while (place := place.rstrip("/").rpartition("/")[0]).strip("/") and not place.endswith(":/"):
        yield f"{place}/"


def without_places(report: str, job: Job) -> str:
    """Of each file, only the name is left. The job's folders are known whole, even with spaces in them."""
    folders: set[str] = set()
    public = _names_only(yaml.safe_load(job.to_yaml()) | {"execution": None}, folders)
    del public["execution"]
    text = tag("pre", yaml.safe_dump(public, sort_keys=False, allow_unicode=True))
    report = re.sub(r"(?<=</summary>)<pre>.*?</pre>", lambda _: text, report, flags=re.DOTALL)

    def cleaned(words: re.Match[str]) -> str:
        left = words[0]
        for folder in sorted(folders, key=len, reverse=True):
            left = left.replace(html.escape(folder), "")
        return _FOLDERS.sub("", left)

    head, mark, body = report.partition("<body>")
    return head + mark + re.sub(r"(?<=>)[^<]+", cleaned, body)
