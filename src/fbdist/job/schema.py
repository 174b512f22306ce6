"""The job file as a JSON Schema, for editors. It allows the short forms that a job may use."""

from typing import Any

from fbdist.job.model import Job

Schema = dict[str, Any]
_QUANTITY = r"^\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*[^\d\s,.]+\s*$"
_EXAMPLES = {"length": ["1.2 um", "4 vox", "0.5 mm"], "memory": ["2 GiB"]}
_TEXT: Schema = {"type": "string"}
#: What may stand in place of a section, by its class.
_SHORT_SECTIONS: dict[str, Schema] = {"VoxelSize": _TEXT | {"format": "length"}, "RegionSpec": _TEXT}
#: What may stand in place of a key's value, by its class and key.
_SHORT_VALUES: dict[tuple[str, str], Schema] = {("StructureTensor", "scales"): {"const": "kjer"}}


def full_forms() -> Schema:
    """Pydantic's schema, which knows only the form that `job.yaml` of a result has."""
    return Job.model_json_schema(mode="validation")


def job_schema() -> Schema:
    schema = full_forms()
    for name, section in [("Job", schema), *schema["$defs"].items()]:
        for key, value in section.get("properties", {}).items():
            section["properties"][key] = _with_short_forms(name, key, value)
    for name, short in _SHORT_SECTIONS.items():
        schema["$defs"][name] = {"anyOf": [schema["$defs"][name], short]}
    for name, section in schema["$defs"].items():
        if "method" in section.get("properties", {}) and name != "StructureTensor":
            section["required"] = ["method", *section.get("required", [])]
    return {"$schema": "http://json-schema.org/draft-07/schema#", **_tidied(schema), "title": "fbdist job"}


def _with_short_forms(section: str, key: str, value: Schema) -> Schema:
    about = {word: value.pop(word) for word in ("description", "default") if word in value}
    forms = value.get("anyOf") or value.get("oneOf") or [value]
    if section == "Job" and key not in ("input", "output") and {"type": "null"} not in forms:
        forms = [*forms, {"type": "null"}]
    if (section, key) in _ONE_OR_MANY:
        forms = [*forms, *(form["items"] for form in forms if "items" in form)]
    if short := _SHORT_VALUES.get((section, key)):
        forms = [*forms, short]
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
        node |= {"pattern": _QUANTITY, "examples": _EXAMPLES[kind]} if kind in _EXAMPLES else {}
    if isinstance(node.get("description"), str):
        node["description"] = " ".join(node["description"].split())
    return node
