"""`fbdist plan`."""

import json
import sys
from typing import Annotated, Any

import typer

from fbdist.cli import options

_NOT_FACTS = ("stages", "warnings", "forecast", "reuse")


def plan(
    job: options.JobFile,
    as_json: options.AsJson = False,
    measure: Annotated[
        bool, typer.Option("--measure", help="Time a few real blocks, and predict the whole run.")
    ] = False,
    workers: options.Workers = None,
    output: options.Output = None,
    settings: options.Settings = None,
) -> None:
    """Show what a run would reuse, redo and delete, and the memory and storage that it needs."""
    loaded = options.load(job, settings, output)

    from fbdist.engine.outlook import foresee
    from fbdist.files import identity
    from fbdist.pipeline import make_plan
    from fbdist.tuning.describe import describe

    with identity.remembered(lambda text: print(text, file=sys.stderr, flush=True)):
        planned = make_plan(loaded)
        outlook = foresee(planned)
    description = describe(planned) | {"reuse": outlook.to_json()}
    if measure:
        from fbdist.runtime.resources import default_workers
        from fbdist.tuning.forecast import forecast

        memory = loaded.job.execution.memory_per_worker
        description["forecast"] = forecast(planned, default_workers(memory) if workers is None else workers)
    print(json.dumps(description, indent=1) if as_json else "\n".join(_lines(description, outlook.lines())))


def _lines(description: dict[str, Any], reuse: list[str]) -> list[str]:
    from fbdist.words import format_bytes

    facts = [_fact(key, value) for key, value in description.items() if key not in _NOT_FACTS]
    width = max(len(name) for name in [*dict(facts), *(stage["name"] for stage in description["stages"])])
    lines = [f"{name:<{width}}  {text}" for name, text in facts]
    lines += [
        "",
        "Triples are z × y × x. Sizes are before compression, and as if the mask's box were all fibre.",
    ]
    lines += ["Streamlines are taken to run half way across it. For real sizes, add --measure.", ""]
    lines.append(f"{'stage':<{width}}  {'blocks':>12}  {'memory':>10}  {'output':>10}")
    for stage in description["stages"]:
        blocks = f"{stage['blocks']:,}" if stage["blocks"] else ""
        stored = format_bytes(stage["output_bytes"]) if stage["output_bytes"] else ""
        memory = format_bytes(stage["memory_bytes"])
        lines.append(f"{stage['name']:<{width}}  {blocks:>12}  {memory:>10}  {stored:>10}".rstrip())
    lines += ["", *reuse] * bool(reuse)
    if "forecast" in description:
        lines += _forecast_lines(description["forecast"], width)
    return lines + [f"Warning: {warning}" for warning in description["warnings"]]


def _forecast_lines(forecast: dict[str, Any], width: int) -> list[str]:
    from fbdist.words import format_bytes, format_seconds

    lines = [
        "",
        f"Forecast for --workers {forecast['workers']}; blocks timed: {forecast['blocks_timed']}",
        "",
    ]
    lines.append(f"{'stage':<{width}}  {'time':>12}  {'stored':>10}")
    for name, stage in [*forecast["stages"].items(), ("whole run", forecast)]:
        took, stored = format_seconds(stage["seconds"]), format_bytes(stage["storage_bytes"])
        lines.append(f"{name:<{width}}  {took:>12}  {stored:>10}")
    times = (
        f"{count}: {format_seconds(seconds)}" for count, seconds in forecast["seconds_by_workers"].items()
    )
    memory, trial = (format_bytes(forecast[key]) for key in ("memory_bytes", "trial_memory_bytes"))
    lines += ["", f"By number of workers, {', '.join(times)}."]
    lines.append(f"The workers take at most {memory} together. The trial took {trial}, one task at a time.")
    if skipped := [*forecast["not_measured"], *forecast["left_out"]]:
        lines.append(f"Not measured: {', '.join(skipped)}.")
    return lines


def _fact(key: str, value: Any) -> tuple[str, str]:
    """A name and a value for people, from a key that ends in its unit."""
    from fbdist.words import format_bytes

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
