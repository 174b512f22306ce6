"""The text of a first job."""

import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml

from fbdist.files.location import Location
from fbdist.geometry.box import Triple
from fbdist.geometry.grid import Grid
from fbdist.methods.patches import COARSE_UM
from fbdist.tuning.presets import top_level_blocks
from fbdist.tuning.survey import Hints, Survey

SCHEMA_NAME = "fbdist.schema.json"
HEAD = f"# yaml-language-server: $schema={SCHEMA_NAME}\n"
#: The keys of a protocol's `input` that belong to its scan, and not to its method.
_OF_THE_SCAN = re.compile(r"^  (path|voxel_size|tiles|views):.*\n(?:(?:   |  -).*\n)*", re.MULTILINE)
_COMMENT_COLUMN = 28
#: Viewers hold a NIfTI image whole, in a graphics card's texture.
_NIFTI_VOXELS, _NIFTI_SIDE = 2**28, 2048
_LONG_VOX = 8192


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
    return HEAD + "".join(blocks.values())


def from_survey(found: Survey, hints: Hints, grid: Grid, is_integer: bool, source: str, output: str) -> str:
    cell = 2 ** min(6, max(4, math.ceil(math.log2(max(2 * found.rho_vox, max(grid.shape) / 128)))))
    return "".join(
        [
            HEAD,
            "# Scales and mask are suggested from samples of the scan. Check them with: fbdist preview\n",
            source,
            f"output: {quoted(output)}\n",
            *_orientation(found),
            *_mask(found, hints, grid, is_integer),
            _noted("fod:", "leave out to skip"),
            _noted(f"  cell: {cell} vox", "for a comparison with MRI, its voxel size"),
            *_tracking(found, grid, cell),
            _exports(grid),
        ]
    )


def _orientation(found: Survey) -> Iterator[str]:
    is_sparse = found.kind == "sparse"
    yield (
        _noted("orientation:", "or, for thin axons of many brightnesses: {method: ridge}")
        if is_sparse
        else "orientation:\n"
    )
    reason = "wide, for noise or thick slices" if found.sigma_vox > 2 else "the finest clear of noise"
    yield _noted(
        f"  sigma: {found.sigma_vox:g} vox",
        f"the gradient's scale; {'about an axon radius' if is_sparse else reason}",
    )
    yield _noted(f"  rho: {found.rho_vox:g} vox", "gradients are averaged over this; more is smoother")
    if found.ignored is not None:
        yield _noted("  ignore: auto", "cells, vessels and the tissue's edge stay out of the tensor")
    yield _noted("  stride: auto", "as few samples as sigma and rho allow")


def _mask(found: Survey, hints: Hints, grid: Grid, is_integer: bool) -> Iterator[str]:
    ground, narrows = found.ground, found.margin is not None
    is_faint_section = found.is_faint and grid.shape[0] == 1
    if not (ground or narrows or is_faint_section):
        yield _noted("mask:", "no background to leave out, so every voxel counts")
        return
    yield "mask:\n"
    if ground:
        key, level = (
            "min" if ground.shade == "dark" else "max",
            _rounded(ground.level, found.highest - found.lowest, is_integer),
        )
        yield _noted(f"  {key}_intensity: {level}", f"keeps {1 - ground.share:.1%} of the samples")
    if narrows or (ground and ground.is_ragged):
        width = 2 if found.kind == "sparse" or grid.vox_um >= COARSE_UM else 4
        yield _noted(f"  smooth: {width} vox", "averaged first, as single voxels stray across the level")
    if narrows:
        margin = np.format_float_positional(found.margin or 0, 2, fractional=False, trim="0")
        radius = min(1024, max(64, max(grid.shape) // 10))
        yield _noted(
            f"  local: {{keep: {hints.fibres}, radius: {radius} vox, margin: {margin}}}",
            "than the tissue around",
        )
        yield _noted("  open: 1 vox", "removes specks, and the tissue's thin rim")
    elif ground and is_faint_section:
        yield _noted("  open: 3 vox", "removes dust and scratches from the background")
    if is_faint_section:
        yield _noted("  min_confidence: 0.35", "leaves out grey matter, and fibres that cross the section")


def _tracking(found: Survey, grid: Grid, cell: int) -> Iterator[str]:
    rho, is_sparse = found.rho_vox, found.kind == "sparse"
    yield _noted("tracking:", "leave out to skip")
    # Where the field is often wrong, a tracker that holds its course against it draws straight lines.
    algorithm, note = (
        ("runge_kutta", "follows the field") if found.is_faint else ("memory", "holds its course")
    )
    yield _noted(f"  algorithm: {algorithm}", f"{note}; or fod_deterministic, with step: {cell // 4} vox")
    yield _noted(
        f"  seeds: {{count: {10 ** min(5, max(4, int(math.log10(grid.box.size)) - 6))}}}",
        "or {spacing: 6 vox}",
    )
    yield f"  step: {0.5 if is_sparse else 1} vox\n"
    yield _noted("  max_angle: 35", "degrees per step")
    if not (is_sparse or found.is_faint):
        yield _noted(f"  memory: {max(24, round(6 * rho))} vox", "the length of path that makes its course")
    gap = round(4 * rho) if is_sparse or found.is_faint else max(20, round(8 * rho))
    yield _noted(f"  max_gap: {gap} vox", "how far it may go on through masked voxels")
    yield f"  min_length: {min(math.ceil(4 * rho), max(grid.shape) // 4)} vox\n"
    if max(grid.shape) > _LONG_VOX:
        yield _noted(
            "  compression: 0.1 vox", "drops points that add nothing, so that viewers can hold the rest"
        )


def _exports(grid: Grid) -> str:
    if grid.box.size <= _NIFTI_VOXELS and max(grid.shape) <= _NIFTI_SIDE:
        return _noted("exports: [nifti, tck]", "also trx, trk")
    return _noted(
        "exports: [tck]", "NIfTI maps would be too large for viewers: use fbdist view, or export a part"
    )


def _rounded(level: float, span: float, is_integer: bool) -> str:
    """To a thousandth of the span, in a form that every YAML reader takes for a number."""
    level = round(level, 3 - math.ceil(math.log10(span)))
    return str(math.ceil(level)) if is_integer else yaml.safe_dump(level).partition("\n")[0]
