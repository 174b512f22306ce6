"""Neuroglancer's precomputed volumes. They list axes as x, y, z, and lengths in nanometres."""

import gzip
import itertools
import json
from contextlib import suppress
from typing import Any

from numpy.typing import NDArray

from fbdist.files import chunked
from fbdist.files.location import Location
from fbdist.files.overlap import side_by_side
from fbdist.formats.scan import ScanChoice
from fbdist.formats.store import StoreScan
from fbdist.geometry.box import Box

#: On a file system, CloudVolume compresses each chunk whole and adds one of these to its name.
_CODECS = {".gz": "gzip", ".br": "brotli", ".zstd": "zstd", ".xz": "lzma", ".bz2": "bz2"}


class PrecomputedScan(StoreScan):
    format = "Neuroglancer precomputed"
    markers = ("info",)

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        self.info = (location / "info").read_json()
        scales = self.info["scales"]
        level = self._choose_level(len(scales))
        self._attach(location, "neuroglancer_precomputed", scale_index=level)
        self._lay_out("xyzc")
        sides, finest = ([nm / 1000 for nm in scales[n]["resolution"][::-1]] for n in (level, 0))
        offset = scales[level].get("voxel_offset", [0, 0, 0])[::-1]
        self._state(sides, [n * d + (d - fine) / 2 for n, d, fine in zip(offset, sides, finest, strict=True)])
        self.scale, self.suffix = scales[level], None
        if "sharding" in self.scale:
            self._find_a_chunk(location / self.scale["key"], "0.shard", r"[0-9a-f]+\.shard")
            return
        folder, first = location / self.scale["key"], self._chunk_names(Box.of((1, 1, 1)))[0]
        first += next((suffix for suffix in _CODECS if (folder / (first + suffix)).exists()), "")
        found = self._find_a_chunk(folder, first, r"[-\d]+_[-\d]+_[-\d]+(" + "|".join(_CODECS) + ")?")
        self.suffix = next((suffix for suffix in _CODECS if (found or "").endswith(suffix)), None)
        self.corrected = self.suffix is not None

    def _chunk_names(self, box: Box) -> list[str]:
        scale, spans = self.scale, []
        for axis, letter in enumerate(self.axes.letters[:3]):
            part, side = box.slices["zyx".index(letter)], scale["chunk_sizes"][0][axis]
            offset, size = scale.get("voxel_offset", [0, 0, 0])[axis], scale["size"][axis]
            starts = range(part.start // side * side, part.stop, side)
            spans.append([f"{offset + a}-{offset + min(a + side, size)}" for a in starts])
        return list(map("_".join, itertools.product(*spans)))

    def _read(self, box: Box) -> NDArray[Any]:
        """Compressed chunks are unpacked into a store in memory, where tensorstore decodes them."""
        if self.suffix is None:
            return super()._read(box)
        keys = [f"{self.scale['key']}/{name}" for name in self._chunk_names(box)]
        files = dict(zip(keys, side_by_side(self._unpacked, keys), strict=True))
        files["info"] = json.dumps(self.info).encode()
        array = chunked.open_in_memory(files, self._driver, **self._options).translate_to[0]
        return self.axes.arranged(array[self.axes.index(box)].read().result())

    def _unpacked(self, key: str) -> bytes | None:
        import imagecodecs

        with suppress(FileNotFoundError):
            data = (self.location / f"{key}{self.suffix}").read_bytes()
            codec = _CODECS[self.suffix or ""]
            return gzip.decompress(data) if codec == "gzip" else getattr(imagecodecs, f"{codec}_decode")(data)
        with suppress(FileNotFoundError):
            return (self.location / key).read_bytes()
        return None
