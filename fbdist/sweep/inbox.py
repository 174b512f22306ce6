"""What an inbox holds: scans, and side files with settings for single scans."""

import re
from dataclasses import dataclass

from fbdist.files.local import Entry
from fbdist.files.location import Location, is_stray

_SIDE_SUFFIXES = (".yaml", ".yml")
#: Files that lie beside scans, and copies that are still under way. Anything else is tried as a scan.
_NO_SCANS = (".txt", ".md", ".json", ".csv", ".log", ".xml", ".pdf", ".md5", ".sha256", ".part", ".tmp", "~")
#: A header apart is found from its data file.
_HEADERS = (".info", ".vgi", ".mhd", ".nhdr", ".hdr")


@dataclass(frozen=True)
class Arrival:
    #: Without the extension. It names the result.
    name: str
    location: Location
    entry: Entry
    side_files: dict[Location, Entry]

    def last_modified(self) -> float:
        """Looked up anew, as the scans before this one may have taken hours."""
        now = filter(None, map(Location.stat, (self.location, *self.side_files)))
        files = self.location.walk() if self.entry.is_dir else []
        return max(entry.modified for entry in (self.entry, *now, *files))


def arrivals(inbox: Location, not_scans: list[Location]) -> list[Arrival]:
    entries = {
        entry.name: entry
        for entry in inbox.entries()
        if not is_stray(entry.name)
        and not entry.name.startswith(".")
        and entry.name != "lost+found"
        and not any(map((inbox / entry.name).holds, not_scans))
    }
    found = []
    for entry in entries.values():
        if entry.is_dir or not entry.name.lower().endswith(_NO_SCANS + _HEADERS + _SIDE_SUFFIXES):
            name = _stem(entry)
            sides = [stem + suffix for stem in (name, entry.name) for suffix in _SIDE_SUFFIXES]
            side_files = {inbox / side: entries[side] for side in sides if side in entries}
            found.append(Arrival(name, inbox / entry.name, entry, side_files))
    return found


def _stem(entry: Entry) -> str:
    extension = r"(\.ome)?\.(zarr|n5)$" if entry.is_dir else r"(\.ome)?\.[^.]+(\.gz)?$"
    return re.sub(extension, "", entry.name, flags=re.IGNORECASE)
