"""Lists of tiles and their offsets: a table, Fiji's TileConfiguration, or BigStitcher's XML."""

import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.sheets import Sheet, axis_column
from fbdist.files.text import read_text
from fbdist.formats.scan import blaming
from fbdist.geometry.units import micrometres_per

MOST_BYTES = 16 * 2**20
_PATH_HEADINGS = ("path", "file", "filename", "tile", "name")
_VOXELS = ("vox", "voxel", "voxels", "px", "pixel", "pixels")
_FIJI_START = re.compile(r"(?mi)^\s*dim\s*=\s*\d")
#: By how much BigStitcher's transforms of two tiles may differ in turn and scale.
_MOST_DISTORTION = 0.01


class ListedTile(NamedTuple):
    #: By heading, or as "path".
    files: dict[str, Location]
    #: By axis, as a length with its unit.
    offset: dict[str, str]
    dataset: str | None = None
    section: int | None = None
    #: By heading, from columns such as "birefringence dataset".
    datasets: Mapping[str, str] = MappingProxyType({})


class TileList(NamedTuple):
    tiles: list[ListedTile]
    #: Whether the offsets count the voxels of level 0, whichever level is read.
    of_finest_level: bool = False
    #: Whether each dataset is a single channel.
    chose_channel: bool = False


def tiles_of(
    location: Location, most: int, channel: int | None, time: int | None
) -> list[tuple[Location, dict[str, Any]]]:
    """If a file lists tiles: each with the options that open it, from their middle outwards."""
    if not _is_tile_list(location):
        return []
    listed = read_tile_list(location, most, channel, time)
    places = np.array([[float(t.offset.get(axis, "0").split()[0]) for axis in "zyx"] for t in listed.tiles])
    tiles = (listed.tiles[n] for n in np.linalg.norm(places - places.mean(0), axis=1).argsort(kind="stable"))
    chosen = dict.fromkeys(["channel"] * listed.chose_channel)
    return [(t.files["path"], ({"dataset": t.dataset} if t.dataset else {}) | chosen) for t in tiles]


def _is_tile_list(location: Location) -> bool:
    entry, name = location.stat(), location.name.lower()
    if not entry or entry.is_dir or not name.endswith((".txt", ".csv", ".tsv", ".xml")):
        return False
    if not name.endswith(".xml"):
        return True
    with blaming(location, "XML"):
        setups = ElementTree.fromstring(location.read_bytes()).iterfind(".//ViewSetup")
        return len({setup.findtext("attributes/tile") for setup in setups}) > 1


def read_tile_list(
    location: Location, most: int, channel: int | None = None, time: int | None = None
) -> TileList:
    text = read_text(location, MOST_BYTES)
    if "<SpimData" in text[:1000]:
        found = TileList(_spim_tiles(location, channel, time), True, True)
    elif _FIJI_START.search(text):
        found = _fiji_tiles(location, text, channel, time)
    else:
        return TileList(read_tile_table(location, most))
    if not 0 < len(found.tiles) <= most:
        raise InputError(f"{location}: lists {len(found.tiles):,} tiles. Give from 1 to {most:,}.")
    return found


def _in_voxels(xyz: Sequence[float]) -> dict[str, str]:
    return {axis: f"{value!r} vox" for axis, value in zip("xyz", xyz, strict=False)}


def _fiji_tiles(location: Location, text: str, channel: int | None, time: int | None) -> TileList:
    """Rows of `file; series; (x, y, z)`. BigStitcher writes `view setup; time point; (x, y, z)`."""
    rows, dimensions, sheet = [], 0, Sheet(location, text, ";", ".")
    for line, row in enumerate(map(str.strip, text.splitlines()), 1):
        if setting := re.fullmatch(r"(?i)(dim|multiseries)\s*=\s*(\w+)", row):
            dimensions = int(setting[2]) if setting[2].isdecimal() else dimensions
        elif row and not row.startswith("#"):
            found = re.fullmatch(r"([^;]*[^;\s])\s*;\s*(\d*)\s*;\s*\((.*)\)", row)
            if not found or dimensions not in (2, 3) or found[3].count(",") + 1 != dimensions:
                raise sheet.error(line, 'is not like "a.tif; ; (0.0, 0.0)", with as many numbers as `dim`.')
            rows.append((found[1], found[2], [sheet.number(line, n.strip()) for n in found[3].split(",")]))
    if not all(name.isdecimal() and not (location.parent / name).exists() for name, _, _ in rows):
        tiles = [
            ListedTile({"path": _path(name, location)}, _in_voxels(at), n or None) for name, n, at in rows
        ]
        return TileList(tiles, True)
    beside = [entry.name for entry in location.parent.entries() if entry.name.lower().endswith(".xml")]
    if len(beside) != 1:
        raise InputError(
            f"{location}: names its tiles by BigStitcher's numbers, and {len(beside)} XML files lie beside "
            "it. Keep just the dataset's XML there, or give that as the list of tiles."
        )
    places = {name: _in_voxels(at) for name, when, at in rows if when in ("", str(time or 0))}
    tiles = _spim_tiles(location.parent / beside[0], channel, time)
    return TileList([t._replace(offset=places[t.dataset]) for t in tiles if t.dataset in places], True, True)


def _spim_tiles(location: Location, channel: int | None, time: int | None) -> list[ListedTile]:
    with blaming(location, "BigStitcher's XML"):
        root = ElementTree.fromstring(location.read_bytes())
        channel_of = {
            (setup.findtext("id") or "").strip(): int(setup.findtext("attributes/channel") or 0)
            for setup in root.iterfind(".//ViewSetups/ViewSetup")
        }
        channels = sorted(set(channel_of.values()))
        if (channel is None and len(channels) > 1) or (channel or 0) >= len(channels):
            raise InputError(f"{location}: has {len(channels)} channels. Set `channel` to one, from 0.")
        views = root.findall(".//ViewRegistration")
        when = sorted({int(view.attrib["timepoint"]) for view in views})[time or 0]
        absent = {(v.get("timepoint"), v.get("setup")) for v in root.iterfind(".//MissingView")}
        matrices = {}
        for view in views:
            setup, is_now = view.attrib["setup"], int(view.attrib["timepoint"]) == when
            if is_now and channel_of[setup] == channels[channel or 0] and (str(when), setup) not in absent:
                matrices[setup] = np.eye(4)
                for step in view.iterfind("ViewTransform/affine"):  # the first listed acts last
                    numbers = [*map(float, (step.text or "").split()), 0, 0, 0, 1]
                    matrices[setup] = matrices[setup] @ np.reshape(numbers, (4, 4))
        to_voxels = np.linalg.inv(next(iter(matrices.values()))[:3, :3])
    for setup, matrix in matrices.items():
        if np.abs(to_voxels @ matrix[:3, :3] - np.eye(3)).max() > _MOST_DISTORTION:
            raise InputError(
                f"{location}: view setup {setup} is turned or scaled against the first, and tiles are only "
                "shifted here. Fuse the dataset in BigStitcher, and give the result as input.path."
            )
    return [
        ListedTile({"path": location}, _in_voxels((to_voxels @ matrix[:3, 3]).round(6).tolist()), setup)
        for setup, matrix in matrices.items()
    ]


def read_tile_table(location: Location, most: int, quantities: Sequence[str] = ()) -> list[ListedTile]:
    """With `quantities`, a tile has a file for each of these that heads a column, and may have a section."""
    sheet = Sheet.read(location, MOST_BYTES)

    def file_columns(headings: list[str]) -> dict[str, int]:
        names = list(map(_plain, headings))
        if quantities:
            return {name: names.index(name) for name in quantities if name in names}
        return next(({"path": names.index(name)} for name in _PATH_HEADINGS if name in names), {})

    header, rows = sheet.table(lambda cells: bool(file_columns(cells)) and any(_axis(c)[0] for c in cells))
    if header is None:
        example = "birefringence,orientation,section" if quantities else "path,z (um)"
        raise InputError(f'{location}: has no header. Begin it with "{example},y (um),x (um)".')
    headings, names, tiles = header[1], list(map(_plain, header[1])), list[ListedTile]()
    files, axes = file_columns(headings), list(map(_axis, headings))
    _check_axes(sheet, header[0], headings, [*files.values()])
    for line, cells in rows:
        if any(cells[len(headings) :]):
            remedy = "With decimal commas, separate the cells by semicolons."
            raise sheet.error(line, f"has {len(cells)} cells, and the header has {len(headings)}. {remedy}")
        cells += [""] * len(headings)
        if not all(cells[n] for n in files.values()) or len(tiles) == most:
            problem = f"is past the limit of {most:,} tiles" if len(tiles) == most else "has no path"
            raise sheet.error(line, f"{problem}. Remove the row.")
        columns, named = zip(axes, cells, strict=False), dict(zip(names, cells, strict=False))
        offset = {axis: _length(sheet, line, cell, unit) for (axis, unit), cell in columns if axis}
        if "section" in named and not (quantities and named["section"].isdecimal()):
            remedy = "Write a whole number" if quantities else "Give its z as a length"
            raise sheet.error(line, f'"{named["section"]}" cannot be a section here. {remedy}.')
        paths = {name: _path(cells[n], location) for name, n in files.items()}
        section = int(named["section"]) if "section" in named else None
        datasets = {q: name for q in paths if (name := named.get(f"{q}dataset") or named.get("dataset"))}
        tiles.append(ListedTile(paths, offset, datasets.get("path"), section, datasets))
    if not tiles:
        raise InputError(f"{location}: lists no tiles. Add a row for each.")
    return tiles


def _path(text: str, listing: Location) -> Location:
    return Location.parse(text.replace("\\", "/"), listing.parent)


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _axis(heading: str) -> tuple[str, str]:
    """Also of "Stage X (um)" and "PositionX". A second word must be a unit, or "X index" would be one."""
    axis, unit = axis_column(re.sub(r"(?i)(stage|position|offset|pos)(?=[xyz\W_]|$)", " ", heading))
    is_unit = not unit or unit in _VOXELS or micrometres_per(unit) is not None
    return (axis, unit) if is_unit else ("", "")


def _check_axes(sheet: Sheet, line: int, headings: list[str], files: list[int]) -> None:
    """An axis without a column counts as zero, so no other column may be meant for it."""
    axes = [_axis(heading)[0] for heading in headings]
    for axis in "xyz":
        if axes.count(axis) > 1:
            both = " and ".join(f'"{h}"' for h, found in zip(headings, axes, strict=True) if found == axis)
            raise sheet.error(line, f"{both} both give {axis}. Keep one.")
    others = [h for n, h in enumerate(headings) if h and not axes[n] and n not in files]
    others = [h for h in others if _plain(h) not in (*_PATH_HEADINGS, "dataset", "section")]
    for axis in (axis for axis in "xyz" if axis not in axes):
        likely = [
            h for h in others if axis != "z" or re.search(r"(?i:(?<![a-z])z(?![a-z])|depth|focus)|[a-z]Z", h)
        ]
        if likely:
            named = ", ".join(f'"{heading}"' for heading in likely)
            raise sheet.error(
                line, f'has no column for {axis}, and {named} cannot be read as one. Head one "{axis} (um)".'
            )


def _length(sheet: Sheet, line: int, cell: str, column_unit: str) -> str:
    own = re.fullmatch(r"(.*\d)\s*([^\W\d]+)", cell)
    number, unit = own.groups() if own else (cell, column_unit)
    value = sheet.number(line, number)
    if unit.lower() not in _VOXELS and micrometres_per(unit) is None:
        problem = f'"{unit}" is not a unit of length' if unit else f"{cell} has no unit"
        raise sheet.error(line, f'{problem}. Name the column like "x (um)" or "x (vox)".')
    return f"{value!r} {unit}"
