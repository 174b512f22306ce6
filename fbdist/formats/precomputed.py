"""Neuroglancer's precomputed volumes. They list axes as x, y, z, and lengths in nanometres."""

from fbdist.files.location import Location
from fbdist.formats.scan import ScanChoice
from fbdist.formats.store import StoreScan


class PrecomputedScan(StoreScan):
    format = "Neuroglancer precomputed"
    markers = ("info",)

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        scales = (location / "info").read_json()["scales"]
        level = self._choose_level(len(scales))
        self._attach(location, "neuroglancer_precomputed", scale_index=level)
        self._lay_out("xyzc")
        sides, finest = ([nm / 1000 for nm in scales[n]["resolution"][::-1]] for n in (level, 0))
        offset = scales[level].get("voxel_offset", [0, 0, 0])[::-1]
        self._state(sides, [n * d + (d - fine) / 2 for n, d, fine in zip(offset, sides, finest, strict=True)])
