"""`fbdist run`."""

import sys
from typing import Any

from fbdist.cli import options


def run(
    job: options.JobFile,
    output: options.Output = None,
    workers: options.Workers = None,
    address: options.Address = None,
    settings: options.Settings = None,
) -> None:
    """Run a job, doing only what its result still lacks."""
    loaded = options.load(job, settings, output)

    from fbdist.api.running import run_loaded
    from fbdist.runtime.progress import progress_for

    print_summary(run_loaded(loaded, workers, progress_for(sys.stderr), address), str(loaded.job.output))


def print_summary(summary: dict[str, Any], output: str) -> None:
    from fbdist.runtime.progress import format_seconds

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
