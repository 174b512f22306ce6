"""`fbdist status`."""

import json

from fbdist.cli import options


def status(out: options.ResultFolder, as_json: options.AsJson = False) -> None:
    """Show how far a result is. Works during a run, and from any machine that sees the result."""
    from fbdist.files.location import Location
    from fbdist.storage.folder import ResultFolder
    from fbdist.storage.status import status_of

    state = status_of(ResultFolder(Location.parse(out)))
    if as_json:
        print(json.dumps(state, indent=1))
        return
    process = f", {state['process']}" if state["process"] else ""
    print(f"{out}: {state['status']} (started {state['started']}{process})")
    width = max(map(len, state["stages"]), default=0)
    for name, stage in state["stages"].items():
        count = "" if stage["total"] is None else f"{stage['done']:,}/{stage['total']:,}"
        print(f"{name:<{width}}  {stage['status']:<10}  {count}".rstrip())
    if state["error"]:
        print(state["error"])
    if state["status"] not in ("running", "done"):
        print("Run the job again to finish it.")
