"""`fbdist run`."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fbdist.cli import options

if TYPE_CHECKING:
    from fbdist.engine.outlook import Outlook

#: At a terminal, a run asks before it discards work that took longer than this.
ASK_SECONDS = 600


def run(
    job: options.JobFile,
    output: options.Output = None,
    workers: options.Workers = None,
    address: options.Address = None,
    settings: options.Settings = None,
    yes: Annotated[bool, typer.Option("--yes", help="Discard outdated work without asking.")] = False,
) -> None:
    """Run a job, doing only what its result still lacks."""
    loaded = options.load(job, settings, output)

    from fbdist.api.running import run_loaded
    from fbdist.runtime.progress import progress_for

    def consent(outlook: "Outlook") -> None:
        if _is_watched() and not yes and outlook.discarded_seconds > ASK_SECONDS:
            typer.confirm("Discard it? To keep it, say no and give another --output.", abort=True, err=True)

    summary = run_loaded(loaded, workers, progress_for(sys.stderr), address, consent)
    print_summary(summary, str(loaded.job.output))


def _is_watched() -> bool:
    return bool(sys.stdin) and sys.stdin.isatty() and sys.stderr.isatty()


def print_summary(summary: dict[str, Any], output: str) -> None:
    from fbdist.words import format_seconds

    width = max(map(len, summary["stages"]))
    print(f"{'stage':<{width}}  {'computed':>9}  {'reused':>9}  time")
    for name, stage in summary["stages"].items():
        took = format_seconds(stage["seconds"])
        print(f"{name:<{width}}  {stage['computed']:>9,}  {stage['reused']:>9,}  {took}")
    for name, stage in summary["stages"].items():
        for finding in stage["findings"]:
            print(f"{name}: {finding}")
    events = summary["pool"]
    if events.get("retries") or events.get("backups") or events.get("nodes", 0) > 1:
        print(", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in events.items()))
    for warning in summary["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"Done in {format_seconds(summary['seconds'])}: {output}")
