"""Turning validation errors into sentences that give the line, the key and the remedy."""

import re
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from fbdist.job.document import Document, dotted
from fbdist.job.section import suggestion

_MOST_SHOWN = 10
_WORDING = {
    "missing": "is missing. Add it.",
    "model_type": "{value} is not a section. Write its keys below it, indented, or as {{key: value}}.",
    "list_type": "{value} is not a list. Write it as [first, second].",
    "int_parsing": "{value} is not a whole number. Write digits alone, with no unit.",
    "float_parsing": "{value} is not a number. Write digits and a decimal point alone, with no unit.",
    "greater_than": "{value} is too small. Give more than {gt}.",
    "greater_than_equal": "{value} is too small. Give at least {ge}.",
    "less_than": "{value} is too large. Give less than {lt}.",
    "less_than_equal": "{value} is too large. Give at most {le}.",
}
_WORDING["model_attributes_type"] = _WORDING["model_type"]


def explain(error: ValidationError, document: Document) -> str:
    lines = []
    for detail in error.errors()[:_MOST_SHOWN]:
        key = _written_key(detail, document.data)
        lines.append(f"{document.place_of(key)}: {dotted(key) or 'job'}: {_sentence(detail)}")
    return "\n".join(dict.fromkeys(lines))


def _written_key(detail: ErrorDetails, data: Any) -> list[str | int]:
    """The error's path without the tags that pydantic adds for the members of a union."""
    key: list[str | int] = []
    for part in detail["loc"]:
        if (isinstance(data, dict) and part in data) or (isinstance(data, list) and isinstance(part, int)):
            key.append(part)
            data = data[part]  # type: ignore[index]
    if detail["type"] == "missing":
        key.append(detail["loc"][-1])
    elif detail["type"] == "key":
        key.append(detail["ctx"]["key"])
    return key


def _sentence(detail: ErrorDetails) -> str:
    kind, context = detail["type"], detail.get("ctx", {})
    value = "nothing" if detail["input"] is None else f"{detail['input']!r:.60}"
    if kind == "value_error":
        return str(context["error"])
    if kind == "key":
        return str(context["message"])
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"]) or re.findall(r"-?\d+", context["expected"])
        return f"{value} is not a choice here. {suggestion(str(detail['input']), choices)}"
    if kind in _WORDING:
        return _WORDING[kind].format(value=value, **context)
    return f"{value} will not do. {detail['msg'].replace('Input', 'It', 1)}."
