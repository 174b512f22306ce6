"""BrainGlobe's folders: an atlas, its cache of atlases, and what brainreg writes."""

import configparser
import json
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.text import read_text
from fbdist.formats.scan import blaming
from fbdist.geometry.anatomy import are_letters
from fbdist.geometry.box import Triple, three

_MOST_BYTES = 2**20


class Metadata(NamedTuple):
    voxel_um: Triple
    orientation: str
    symmetric: bool


def read_metadata(folder: Location) -> Metadata:
    file = folder / "metadata.json"
    if not file.exists():
        raise InputError(
            f"{folder}: has no metadata.json. Give the folder that holds it, with reference.tiff, "
            "annotation.tiff and structures.json; or give the atlas's name, or its template, labels and tree."
        )
    with blaming(file, "an atlas's metadata"):
        data = json.loads(read_text(file, _MOST_BYTES))
        sides, letters = three(map(float, data["resolution"])), data["orientation"].lower()
        if not are_letters(letters) or not all(0 < side < 1e6 for side in sides):
            raise ValueError("its orientation or resolution is impossible")
        return Metadata(sides, letters, bool(data.get("symmetric", True)))


def cache_folder() -> Location:
    settings = configparser.ConfigParser(interpolation=None)
    file = Path(
        os.environ.get("BRAINGLOBE_CONFIG_DIR") or Path.home() / ".config/brainglobe", "bg_config.conf"
    )
    with blaming(Location.parse(file), "BrainGlobe's settings"):
        settings.read(file)
    return Location.parse(
        settings.get("default_dirs", "brainglobe_dir", fallback=Path.home() / ".brainglobe")
    )


def cached_atlases() -> dict[str, Location]:
    """By name with its version, and by name alone for the newest."""
    folder, found = cache_folder(), dict[str, Location]()
    names = [entry.name for entry in folder.entries() if entry.is_dir] if folder.exists() else []
    for name in sorted(names, key=lambda name: [int(n) for n in re.findall(r"\d+", name)]):
        if match := re.fullmatch(r"(.+)_v\d+(\.\d+)*", name):
            found |= {match[1]: folder / name, name: folder / name}
    return found


def brainreg_fields(folder: Location) -> list[Location]:
    """For each voxel of the scan as brainreg reduced and turned it, where it lies in the atlas, in mm."""
    files = [folder / f"deformation_field_{axis}.tiff" for axis in range(3)]
    for file in files:
        if not file.exists():
            raise InputError(f"{folder}: has no {file.name}. Give the whole output folder of brainreg.")
    return files


def brainreg_settings(folder: Location) -> dict[str, Any]:
    file = folder / "brainreg.json"
    with blaming(file, "brainreg's settings"):
        return dict(json.loads(read_text(file, _MOST_BYTES))) if file.exists() else {}
