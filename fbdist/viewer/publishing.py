"""A result as static files, which any web server can show."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace

from fbdist.errors import InputError
from fbdist.files.location import Location, is_stray
from fbdist.files.overlap import side_by_side
from fbdist.report.markup import document, tag
from fbdist.scenes.sources import Sources
from fbdist.storage.folder import REPORT, ResultFolder
from fbdist.storage.version import FORMAT_VERSION
from fbdist.viewer import derived
from fbdist.viewer.annotations import LineSource
from fbdist.viewer.client import client_files, page
from fbdist.viewer.privacy import without_places
from fbdist.viewer.scene import Scene
from fbdist.viewer.volumes import VolumeSource
from fbdist.viewer.watching import stamp_of
from fbdist.words import format_bytes, format_length

#: Neuroglancer's client starts only under a path of this form.
_VIEWER = "v/viewer"
_MANIFEST, _FORMAT = "published.json", "fbdist site"
#: What is on at first gets so many times the room of another layer.
_FAVOUR = 8


def publish(folder: ResultFolder, target: Location, most_bytes: int) -> list[str]:
    """Returns what the user should know. Of an earlier site at `target`, only our own files are replaced."""
    if folder.summary()["status"] != "done" or not (folder / REPORT).exists():
        raise InputError(f"{folder.location}: is not finished. Run its job first.")
    earlier, result = _earlier_files(folder, target), Sources(folder)
    scene = Scene(result)
    notes = _fit(scene, most_bytes) + scene.warnings
    files: dict[str, Callable[[], bytes | None]] = {
        f"{_VIEWER}/data/{name}/{key}": functools.partial(layer.source.get, key)
        for name, layer in scene.layers.items()
        for key in layer.source.keys()  # noqa: SIM118
    }
    files |= {f"{_VIEWER}/{name}": read for name, read in client_files().items() if not name.endswith(".map")}
    report = without_places((folder / REPORT).read_bytes().decode(), result.loaded.job)
    pages = {
        f"{_VIEWER}/index.html": page(scene, stamp_of(folder, scene), f"../../{REPORT}", live=False),
        REPORT: report.encode(),
        "index.html": _front_page(scene.title, report),
    }
    # Named before they are written, so that what a crash leaves is still known to be ours.
    _write_manifest(target, earlier | files.keys() | pages.keys())

    def write(name: str) -> None:
        with (target / name).writing(durable=False) as file:
            file.write(files[name]() or b"")

    side_by_side(write, sorted(files.keys() - pages.keys()), 2 if target.is_local else 16)
    for name, content in pages.items():
        (target / name).write_bytes(content)
    side_by_side(lambda name: (target / name).delete(), sorted(earlier - files.keys() - pages.keys()))
    _write_manifest(target, files.keys() | pages.keys())
    return notes


def _write_manifest(target: Location, names: set[str]) -> None:
    manifest = {"format": _FORMAT, "format_version": FORMAT_VERSION, "files": sorted(names)}
    (target / _MANIFEST).write_json(manifest)


def _earlier_files(folder: ResultFolder, target: Location) -> set[str]:
    if folder.location.really_holds(target) or target.really_holds(folder.location):
        raise InputError(f"{target}: overlaps the result. Give a folder of its own.")
    target.check_writable()
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        manifest = (target / _MANIFEST).read_json()
        if manifest["format"] == _FORMAT:
            return {name for name in manifest["files"] if not {"", ".", ".."} & {*name.split("/")}}
    entry = target.stat()
    if entry and not (entry.is_dir and all(is_stray(each.name) for each in target.entries())):
        raise InputError(f"{target}: is not empty, and is left alone. Give a new or empty folder.")
    return set()


def _fit(scene: Scene, most_bytes: int) -> list[str]:
    """Take the finest level from whichever layer has the most for its share, until all fit."""
    sizes = {name: layer.source.level_bytes() for name, layer in scene.layers.items()}
    dropped = dict.fromkeys(sizes, 0)

    def size(name: str) -> int:
        levels, count = sizes[name], dropped[name]
        if isinstance(scene.layers[name].source, LineSource):
            return sum(levels[: len(levels) - count])
        return sum(levels[count:]) or levels[-1] >> (2 if scene.one_plane else 3) * (count + 1 - len(levels))

    def may_shrink(name: str) -> bool:
        source = scene.layers[name].source
        is_plain = isinstance(source, VolumeSource) and not source.image.encoding.channels
        return dropped[name] + 1 < len(sizes[name]) or (is_plain and size(name) > 2**16)

    while (total := sum(map(size, sizes))) > most_bytes:
        if not (names := list(filter(may_shrink, sizes))):
            raise InputError(f"--size: the coarsest levels take {format_bytes(total)}. Give at least that.")
        dropped[max(names, key=lambda name: size(name) / (_FAVOUR if scene.is_on(name) else 1))] += 1
    notes = []
    for name, count in ((name, count) for name, count in dropped.items() if count):
        source = scene.layers[name].source
        if isinstance(source, LineSource):
            source = LineSource(source.store, scene.flat, len(sizes[name]) - count)
        else:
            image = derived.with_levels(source.image, count + 1, scene.flat)
            source = VolumeSource(replace(image, levels=image.levels[count:]), scene.flat)
            notes.append(f"{scene.layers[name].name} at {format_length(source.image.grid.vox_um)}")
        scene.layers[name] = scene.layers[name]._replace(source=source)
    return [f"To fit {format_bytes(most_bytes)} (--size), it holds {', '.join(notes)}."] * bool(notes)


def _front_page(title: str, report: str) -> bytes:
    """With the report's first picture."""
    source = report.partition('<img src="')[2].partition('"')[0]
    viewer = f"{_VIEWER}/index.html"
    links = tag("a", "Explore it in the viewer", href=viewer), tag("a", "Read the report", href=REPORT)
    picture = tag("a", tag("img", src=source, alt=title), href=viewer)
    return document(title, tag("h1", title), tag("nav", tag("p", *links)), *[picture] * bool(source))
