"""The text of a first job."""

import json
import math
import os
import re
from pathlib import Path

import yaml

from fbdist.files.location import Location
from fbdist.geometry.box import Triple
from fbdist.geometry.grid import Grid
from fbdist.tuning.presets import top_level_blocks
from fbdist.tuning.survey import Survey

SCHEMA_NAME = "fbdist.schema.json"
_HEAD = f"# yaml-language-server: $schema={SCHEMA_NAME}\n"
#: The keys of a protocol's `input` that belong to its scan, and not to its method.
_OF_THE_SCAN = re.compile(r"^  (path|voxel_size|tiles):.*\n(?:(?:   |  -).*\n)*", re.MULTILINE)
_COMMENT_COLUMN = 28


def _noted(setting: str, comment: str) -> str:
    return f"{setting:<{_COMMENT_COLUMN}}  # {comment}\n"


def quoted(text: str) -> str:
    """As a YAML scalar that reads back as the same text."""
    plain = re.fullmatch(r"[\w./][\w./:-]*\w", text) and yaml.safe_load(text) == text
    return text if plain else json.dumps(text, ensure_ascii=not text.isprintable())


def path_from(job: Location, target: Location) -> str:
    """Relative to the job if they lie near each other, so that the two can be moved together."""
    if not (job.is_local and target.is_local):
        return target.url
    relative = os.path.relpath(target.url, job.parent.url)
    return target.url if relative.startswith(("../../..", "~")) else relative


def input_block(path: str, voxel_um: Triple | None, options: dict[str, str | int]) -> str:
    lines = [f"input:\n  path: {quoted(path)}\n"]
    lines += [f"  {key}: {quoted(v) if isinstance(v, str) else v}\n" for key, v in options.items()]
    if voxel_um:
        z, y, x = (f"{side:.12g} um" for side in voxel_um)
        lines.append(f"  voxel_size: {z if z == y == x else f'{{z: {z}, y: {y}, x: {x}}}'}\n")
    return "".join(lines)


def from_preset(preset: Path, source: str, output: str) -> str:
    blocks = top_level_blocks(preset.read_text("utf-8"))
    blocks[""] = blocks[""].partition("\n")[0] + "\n"
    blocks["input"] = source + _OF_THE_SCAN.sub("", blocks["input"].partition("\n")[2])
    blocks["output"] = f"output: {quoted(output)}\n"
    return _HEAD + "".join(blocks.values())


def from_survey(found: Survey, grid: Grid, is_integer: bool, source: str, output: str) -> str:
    sigma_note = "the gradient's scale; " + (
        "wide, as the scan is noisy" if found.noisy else "the finest clear of noise"
    )
    if found.min_intensity is None:
        mask = _noted("mask:", "the samples show no background, so every voxel counts")
        mask += _noted("  # min_fa: 0.3", "would leave out voxels with no clear direction")
    else:
        level = _rounded(found.min_intensity, found.highest - found.lowest, is_integer)
        note = f"keeps {found.kept:.1%} of the samples; for dark fibres write max_intensity"
        mask = "mask:\n" + _noted(f"  min_intensity: {level}", note)
    cell = 2 ** min(6, max(3, math.ceil(math.log2(max(2 * found.rho_vox, max(grid.shape) / 128)))))
    seeds = 10 ** min(5, max(4, int(math.log10(grid.box.size)) - 3))
    return "".join(
        [
            _HEAD,
            "# Scales and mask are suggested from samples of the scan. Check them with: fbdist preview\n",
            source,
            f"output: {quoted(output)}\n",
            "orientation:\n",
            _noted(f"  sigma: {found.sigma_vox:g} vox", sigma_note),
            _noted(f"  rho: {found.rho_vox:g} vox", "gradients are averaged over this; more is smoother"),
            mask,
            _noted("fod:", "leave out to skip"),
            _noted(f"  cell: {cell} vox", "for a comparison with MRI, its voxel size"),
            _noted("tracking:", "leave out to skip"),
            _noted(f"  seeds: {{count: {seeds}}}", "or {spacing: 6 vox}"),
            _noted("  max_angle: 35", "degrees per step"),
            f"  min_length: {min(math.ceil(4 * found.rho_vox), max(grid.shape) // 4)} vox\n",
            _noted("exports: [nifti, tck]", "also trx, trk"),
        ]
    )


def _rounded(level: float, span: float, is_integer: bool) -> str:
    """To a thousandth of the span, in a form that every YAML reader takes for a number."""
    level = round(level, 3 - math.ceil(math.log10(span)))
    return str(math.ceil(level)) if is_integer else yaml.safe_dump(level).partition("\n")[0]
