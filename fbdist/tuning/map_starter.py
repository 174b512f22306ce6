"""The text of a first job for maps, which have no scales to choose."""

import math
import textwrap
from typing import Any

import yaml

from fbdist.files.location import Location
from fbdist.geometry.box import Triple
from fbdist.stages.modality import FirstJob
from fbdist.tuning.starter import HEAD, path_from, quoted


def _with_paths(value: Any, job: Location) -> Any:
    if isinstance(value, dict):
        return {key: _with_paths(each, job) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_paths(each, job) for each in value]
    return path_from(job, value) if isinstance(value, Location) else value


def _dumped(sections: dict[str, Any]) -> str:
    return yaml.safe_dump(sections, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110)


def input_block(first: FirstJob, job: Location, voxel_um: Triple | None, options: dict[str, Any]) -> str:
    size = voxel_um and {
        "voxel_size": {axis: f"{side:.12g} um" for axis, side in zip("zyx", voxel_um, strict=True)}
    }
    return _dumped({"input": (size or {}) | options | _with_paths(first.input, job)})


def from_maps(first: FirstJob, method: str, source: str, output: str) -> str:
    cell = 2 ** min(6, max(2, math.ceil(math.log2(max(first.shape) / 64))))
    sections = {
        "orientation": {"method": method},
        **({"mask": first.mask} if first.mask else {}),
        "fod": {"cell": f"{cell} vox"},
        "tracking": {"seeds": {"count": 10_000}, "max_angle": 60, "min_length": f"{2 * cell} vox"},
        "exports": ["nifti", "tck"],
    }
    notes = "".join(f"# {line}\n" for warning in first.warnings for line in textwrap.wrap(warning, 108))
    return f"{HEAD}{notes}{source}output: {quoted(output)}\n{_dumped(sections)}"
