"""Which files under a stage's outputs are its own. What a user has put there is left alone."""

import re
from collections.abc import Callable

from fbdist.files.chunked import ARRAY_PARTS
from fbdist.files.local import PARTIAL

#: The folder of the result's own affairs, in which nothing is a user's.
RECORD = "record/"
_IN_IMAGE, _IN_STORE = (re.compile(rf"(({array})(/|$))?({ARRAY_PARTS})") for array in (r"\d+", r"\w+"))


def could_be_ours(output: str, path: str) -> bool:
    """By its name. In a Zarr that is the metadata and the arrays, and not, say, an image's `labels/`."""
    if output.startswith(RECORD) or ".zarr" not in output or path.endswith((PARTIAL, ".__lock")):
        return True
    pattern = _IN_IMAGE if ".ome.zarr" in output else _IN_STORE
    return bool(pattern.fullmatch(path.removeprefix(output)[1:]))


def owned(output: str, written: list[str] | None, foreign: list[str]) -> Callable[[str], bool]:
    """A test of paths relative to the output.

    `written` is what a finished stage listed, and `foreign` what was there when the stage began.
    """
    ours = {_whole(path) for path in written or ()}
    folders = {path[:n] for path in ours for n, sign in enumerate(path) if sign == "/"}
    theirs = set(map(_whole, foreign))

    def test(inner: str) -> bool:
        path = f"{output}/{inner}".rstrip("/")
        if output.startswith(RECORD) or path.endswith((PARTIAL, ".__lock")):
            return True
        is_listed = written is None or _whole(path) in ours or path in folders
        return could_be_ours(output, path) and is_listed and _whole(path) not in theirs

    return test


def _whole(path: str) -> str:
    """An array's objects go with its metadata."""
    return re.sub(r"/c(/\d+)*$", "/zarr.json", path) if ".zarr" in path else path
