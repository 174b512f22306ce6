"""Fibre orientations, FODs and streamlines from whole-brain microscopy.

The names in `__all__` are the public surface. All else in the package may change between releases.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fbdist.errors import FbdistError, InputError, RunError

if TYPE_CHECKING:
    from fbdist.api.comparing import cohort, compare
    from fbdist.api.drawing import figure
    from fbdist.api.in_memory import OrientationField, orientation
    from fbdist.api.result import Result, open_result
    from fbdist.api.running import run
    from fbdist.api.tracking import track

__all__ = [
    "FbdistError",
    "InputError",
    "OrientationField",
    "Result",
    "RunError",
    "cohort",
    "compare",
    "figure",
    "open_result",
    "orientation",
    "run",
    "track",
]

# Imported on first use, so that `fbdist --help` waits for none of the heavy libraries.
_HOMES = {
    "OrientationField": "in_memory",
    "cohort": "comparing",
    "compare": "comparing",
    "figure": "drawing",
    "orientation": "in_memory",
    "Result": "result",
    "open_result": "result",
    "run": "running",
    "track": "tracking",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("fbdist")
    if name in _HOMES:
        return getattr(importlib.import_module(f"fbdist.api.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'fbdist' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
