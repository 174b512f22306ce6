"""The published protocols: the job files that are named after a paper."""

import re
from pathlib import Path

from fbdist.errors import InputError
from fbdist.job.section import suggestion

_PACKAGE = Path(__file__).parent.parent
#: Where a wheel has them, and where a checkout does.
_FOLDERS = (_PACKAGE / "jobs", _PACKAGE.parent / "jobs")


def presets() -> dict[str, Path]:
    files = (path for folder in _FOLDERS for path in sorted(folder.glob("*.yaml")))
    return {path.stem: path for path in files if re.match(r"[a-z]+-\d{4}", path.stem)}


def find_preset(name: str) -> Path:
    """By its name, or by a beginning that no other has."""
    known = presets()
    matching = [name] if name in known else [other for other in known if other.startswith(name.lower())]
    if len(matching) != 1:
        raise InputError(
            f'--preset: "{name}" names no one protocol. {suggestion("", matching or list(known))}'
        )
    return known[matching[0]]


def method_of(preset: Path | None) -> str:
    found = preset and re.search(r"^  method: (\w+)", preset.read_text("utf-8"), re.MULTILINE)
    return found[1] if found else "structure_tensor"


def top_level_blocks(text: str) -> dict[str, str]:
    """A job's text by top-level key, with its comments. What comes before the first key is under ""."""
    head, *parts = re.split(r"^(?=[a-z_]+:)", text, flags=re.MULTILINE)
    return {"": head} | {part.partition(":")[0]: part for part in parts}
