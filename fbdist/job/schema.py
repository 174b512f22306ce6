"""The job file as a JSON Schema, for editors."""

from collections.abc import Iterator
from typing import Any

from fbdist.job.model import Job
from fbdist.job.section import Section

Schema = dict[str, Any]
_QUANTITY = r"^\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*[^\d\s,.]+\s*$"
_EXAMPLES = {"length": ["1.2 um", "4 vox", "0.5 mm"], "memory": ["2 GiB"]}
#: Validators that expand no short form.
_MERE_CHECKS = {"_known_keys", "_named_axes"}
_TEXT, _NULL = {"type": "string"}, {"type": "null"}


def job_schema() -> Schema:
    """It allows the short forms, such as a path for a region, wherever a validator expands them."""
    schema = Job.model_json_schema()
    classes = {section.__name__: section for section in _sections(Section)}
    for name, section in [("Job", schema), *schema["$defs"].items()]:
        if name not in classes:
            continue
        validators = classes[name].__pydantic_decorators__
        expanded = {
            key
            for v in validators.field_validators.values()
            if v.info.mode == "before"
            for key in v.info.fields
        }
        for key, value in section["properties"].items():
            section["properties"][key] = _forms(value, key in expanded)
        # The default method needs no naming, so the others do.
        if "const" in section["properties"].get("method", {}) and name != "StructureTensor":
            section["required"] = ["method", *section.get("required", [])]
        expanders = {n for n, v in validators.model_validators.items() if v.info.mode == "before"}
        if classes[name].bare or expanders - _MERE_CHECKS:
            schema["$defs"][name] = {"anyOf": [section, _TEXT, {"type": "array"}]}
    return {"$schema": "http://json-schema.org/draft-07/schema#", **_tidied(schema), "title": "fbdist job"}


def _sections(base: type[Section]) -> Iterator[type[Section]]:
    for section in base.__subclasses__():
        yield section
        yield from _sections(section)


def _forms(value: Schema, has_short_forms: bool) -> Schema:
    about = {word: value.pop(word) for word in ("description", "default") if word in value}
    # A word such as "auto" is also a path, so it may fit more than one form.
    forms = value.get("anyOf") or value.get("oneOf") or [value]
    forms = [each for form in forms for each in form.get("oneOf", [form])]
    if has_short_forms:
        items = [form["items"] for form in forms if "items" in form]
        takes_preset = any("$ref" in item for item in items)
        is_switch = any("$ref" in form for form in forms) and _NULL in forms
        forms = [
            *forms,
            *[{"type": ["boolean", "integer"]}] * is_switch,
            *items,
            *[_TEXT] * takes_preset,
            *[_NULL] * (_NULL not in forms),
        ]
    return about | (forms[0] if len(forms) == 1 and "$ref" not in forms[0] else {"anyOf": forms})


def _tidied(node: Any) -> Any:
    """Without titles, which repeat the keys, and with patterns for the formats that editors do not know."""
    if isinstance(node, list):
        return [_tidied(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {k: _tidied(v) for k, v in node.items() if not (k == "title" and isinstance(v, str))}
    if isinstance(kind := node.get("format"), str):
        del node["format"]
        node |= {"type": ["number", "string"], "examples": [83, "95%", "otsu"]} if kind == "threshold" else {}
        node |= {"pattern": _QUANTITY, "examples": _EXAMPLES[kind]} if kind in _EXAMPLES else {}
    if isinstance(node.get("description"), str):
        node["description"] = " ".join(node["description"].split())
    return node
