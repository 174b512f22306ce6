"""What a folder that is no chunked store holds: a DICOM series, a set of OME-TIFFs, or numbered slices."""

import re
from collections.abc import Callable
from contextlib import suppress

from fbdist.errors import InputError
from fbdist.files.local import Entry
from fbdist.files.location import Location, is_stray
from fbdist.formats.n5 import N5Scan, holds_n5
from fbdist.formats.ome import OmeScan, OmeSet
from fbdist.formats.scan import Scan, ScanChoice, blaming
from fbdist.formats.slice_names import image_names, matches, natural_order
from fbdist.formats.slices import SliceFolder

Opener = Callable[[Location, ScanChoice], Scan]
_SNIFFED = 4
_IMAGE = re.compile(rb"II[*+]\0|MM\0[*+]|\x89PNG|\xff\xd8\xff")


def open_folder(location: Location, selection: ScanChoice, open_file: Opener) -> Scan:
    entries = [entry for entry in location.entries() if not is_stray(entry.name) and entry.name[0] != "."]
    files = {entry.name: entry for entry in entries if not entry.is_dir}
    names = image_names(files, selection.pattern)
    others = sorted(name for name in files.keys() - names if matches(name, selection.pattern or "*"))
    spread = others[:: len(others) // _SNIFFED + 1]
    if len(others) > len(names) and any(_is_dicom(location / name) for name in spread):
        from fbdist.formats.dicom import DicomScan

        with blaming(location, DicomScan.format):
            return DicomScan(location, selection, others)
    if not names and len(others) > 1:  # named by number alone, or with a suffix of a maker's own
        numbered = [name for name in others if re.search(r"\d", name)]
        is_image = numbered and all(_IMAGE.match(_start(location / name)) for name in numbered[:_SNIFFED])
        names = sorted(numbered, key=natural_order) if is_image else []
    if not names:
        if holds_n5(location):
            with blaming(location, N5Scan.format):
                return N5Scan(location, selection)
        raise _without_slices(location, selection, entries)
    found = None
    if not selection.pattern and names[0].lower().endswith((".tif", ".tiff", ".btf")):
        with suppress(InputError), blaming(location, "TIFF"):
            found = OmeSet.of(location / names[0])
    listed = {found.name_of(data) for data in found.root.iterfind(".//{*}TiffData")} if found else set()
    if found is None or (len(names) > 1 and not listed & set(names[1:])):  # as when slices were renamed
        return SliceFolder(location, selection, files, names, open_file)
    with blaming(location, OmeScan.format):
        scan = OmeScan(location, selection, found)
    if sorted(file.name for file, _ in scan.planes) == sorted(names):
        with suppress(InputError):  # Where the names agree with the metadata, it is a folder like any other.
            folder = SliceFolder(location, selection, files, names, open_file)
            if folder.names == [file.name for file, _ in scan.planes]:
                folder.stated, folder.anchored = scan.stated, scan.anchored
                return folder
    if stranger := next((name for name in names if name not in listed and name != found.holder.name), None):
        raise InputError(
            f"{location}: {stranger} is not of the set that {names[0]} is of. Give a file of one set."
        )
    return scan


def _is_dicom(location: Location) -> bool:
    return _start(location)[128:] == b"DICM" or location.name.lower().endswith(".dcm")


def _start(location: Location) -> bytes:
    with blaming(location, "an image"), location.open() as file:
        return file.read(132)


def _without_slices(location: Location, selection: ScanChoice, entries: list[Entry]) -> InputError:
    what = (
        f'no slice matches "{selection.pattern}"'
        if selection.pattern
        else "holds no slices of a known format"
    )
    held = ", ".join(entry.name for entry in sorted(entries, key=lambda entry: not entry.is_dir)[:5])
    remedy = f"It holds {held}: give the path of one." if held else "Check the path."
    return InputError(f"{location}: {what}, and it is no Zarr, N5 or precomputed store. {remedy}")
