"""Whether results were made alike. A difference of settings passes for one of tissue."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from fbdist.job.load import load_job
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import SUFFIX, Layer
from fbdist.words import format_sides

#: Keys that decide what is measured, and not where a sample's files or regions lie.
_OF_INPUT = ("downsample", "denoise", "rings", "stripes", "psf", "padding")
_SECTIONS = ("orientation", "mask", "fod", "tracking", "analysis")
_OF_THE_SAMPLE = ("path", "points", "box", "sphere", "dataset", "voxel_size", "random_seed", "only", "from")
_MOST_NAMED = 8


def _flattened(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            if name not in _OF_THE_SAMPLE or (name == "points" and isinstance(inner, int)):
                yield from _flattened(f"{key}.{name}", inner)
    elif value is not None:
        yield key, str(value)


def _settings(folder: ResultFolder) -> dict[str, str]:
    model = load_job((folder / "job.yaml").url, output=folder.location.url).job
    job = model.model_dump(mode="json")
    parts = {f"input.{key}": job["input"].get(key) for key in _OF_INPUT} | {
        key: job[key] for key in _SECTIONS
    }
    stitching, atlas = job["input"].get("stitching") or {}, job["atlas"] or {}
    parts["input.stitching.match_intensity"] = stitching.get("match_intensity")
    parts["input.stitching.flat_field"] = "set" if stitching.get("flat_field") else None
    if model.atlas:  # by name, as each machine has it in another place
        given = atlas["name"] or atlas["path"] or atlas["labels"]["path"]
        parts["atlas"] = re.sub(r"_v[\d.]+$", "", given.rpartition("/")[2])
        parts["atlas.registration"] = model.atlas.method
    settings = {key: text for part in parts.items() for key, text in _flattened(*part)}
    if (mask := f"mask{SUFFIX}") in folder.finished():
        sides = Layer.open(folder / mask).grid.voxel_um
        settings["the voxel size"] = format_sides([float(f"{side:.2g}") for side in sides])
    return settings


def settings_warnings(folders: Sequence[ResultFolder]) -> list[str]:
    settings, differing = [*map(_settings, folders)], []
    for key in dict.fromkeys(key for each in settings for key in each):
        values = [each.get(key, "not set") for each in settings]
        if other := next((n for n, value in enumerate(values) if value != values[0]), None):
            first, second = (f"{values[n]} in {folders[n].location.name}" for n in (0, other))
            differing.append(f"{key} is {first} and {second}")
    if not differing:
        return []
    more = f", and {len(differing) - _MOST_NAMED} more" * (len(differing) > _MOST_NAMED)
    return [
        f"The results' settings differ: {'; '.join(differing[:_MOST_NAMED])}{more}. That alone can make a "
        "difference. Run them all with one job."
    ]
