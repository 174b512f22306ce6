"""The `fbdist` command. Commands import what they need when they run, so that help comes at once."""

import importlib
import os
import sys
from typing import Annotated

import typer

import fbdist
from fbdist.errors import FbdistError, RunError
from fbdist.files.failures import scrubbed
from fbdist.runtime.signals import interrupting_on_signals

_RESUME = "\nFinished work is kept; the same command resumes."
app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
#: Each is a function of that name, in a module of that name.
COMMANDS = (
    "init",
    "preview",
    "plan",
    "run",
    "sweep",
    "status",
    "verify",
    "export",
    "figure",
    "compare",
    "difference",
    "cohort",
    "view",
    "publish",
    "phantom",
)
for name in COMMANDS:
    app.command()(getattr(importlib.import_module(f"fbdist.cli.{name}"), name))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"fbdist {fbdist.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Fibre orientations, FODs and streamlines from whole-brain microscopy.

    Exit status: 0 done; 1 failed, and can be resumed; 2 bad job or input; 130 interrupted.
    """


def main() -> None:
    try:
        with interrupting_on_signals():
            app(prog_name="fbdist")
    except SystemExit as stop:
        if stop.code == 130 and sys.argv[1:2] in (["run"], ["sweep"]):
            print(f"Interrupted.{_RESUME}", file=sys.stderr)
        raise
    except Exception as error:
        if os.environ.get("FBDIST_DEBUG"):
            raise
        if isinstance(error, FbdistError):
            print(f"{error}{_RESUME * isinstance(error, RunError)}", file=sys.stderr)
            sys.exit(error.exit_status)
        print(
            f"{type(error).__name__}: {scrubbed(str(error))}\nSet FBDIST_DEBUG=1 to see where.",
            file=sys.stderr,
        )
        sys.exit(1)
