"""`fbdist plan`."""

import json
from typing import Any

from fbdist.cli import options


def plan(
    job: options.JobFile,
    as_json: options.AsJson = False,
    output: options.Output = None,
    settings: options.Settings = None,
) -> None:
    """Show what a job would do, and the memory and storage that it needs. Reads no voxels."""
    loaded = options.load(job, settings, output)

    from fbdist.stages.describe import describe
    from fbdist.stages.pipeline import make_plan

    description = describe(make_plan(loaded))
    print(json.dumps(description, indent=1) if as_json else "\n".join(_lines(description)))


def _lines(description: dict[str, Any]) -> list[str]:
    from fbdist.job.units import format_bytes

    facts = [_fact(key, value) for key, value in description.items() if key not in ("stages", "warnings")]
    width = max(len(name) for name, _ in facts)
    lines = [f"{name:<{width}}  {text}" for name, text in facts]
    lines += ["", "Triples are z × y × x. The output size is that of the images before compression.", ""]
    lines.append(f"{'stage':<{width}}  {'blocks':>12}  {'memory':>10}  {'output':>10}")
    for stage in description["stages"]:
        blocks = f"{stage['blocks']:,}" if stage["blocks"] else ""
        stored = format_bytes(stage["output_bytes"]) if stage["output_bytes"] else ""
        memory = format_bytes(stage["memory_bytes"])
        lines.append(f"{stage['name']:<{width}}  {blocks:>12}  {memory:>10}  {stored:>10}".rstrip())
    return lines + [f"Warning: {warning}" for warning in description["warnings"]]


def _fact(key: str, value: Any) -> tuple[str, str]:
    """A name and a value for people, from a key that ends in its unit."""
    from fbdist.job.units import format_bytes

    name, _, unit = key.rpartition("_")
    if unit == "bytes":
        return name.replace("_", " "), format_bytes(value)
    if unit == "overhead":
        return key.replace("_", " "), f"{value:.0%} more voxels read"
    parts = value if isinstance(value, list | tuple) else [value]
    text = " × ".join(
        f"{p:,}" if isinstance(p, int) else f"{p:.6g}" if isinstance(p, float) else str(p) for p in parts
    )
    return (
        (name.replace("_", " "), f"{text} {unit}") if unit in ("um", "vox") else (key.replace("_", " "), text)
    )
