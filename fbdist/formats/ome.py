"""An OME-TIFF whose planes are spread over several files, opened by any of them or by its companion."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.formats.axes import Axes
from fbdist.formats.binary import beside
from fbdist.formats.scan import Scan, ScanChoice, blaming, choose_image
from fbdist.formats.tiff import TiffScan
from fbdist.formats.tiff_size import ome_size
from fbdist.formats.zarr import ZarrScan
from fbdist.geometry.box import Box


class OmeSet(NamedTuple):
    #: The file that holds the XML.
    holder: Location
    root: Any

    @classmethod
    def of(cls, location: Location) -> "OmeSet | None":
        """None for a TIFF that stands alone."""
        root = _metadata(location)
        if root is not None and (pointer := root.find("{*}BinaryOnly")) is not None:
            holder = beside(location, pointer.get("MetadataFile"))
            if not holder.exists():
                raise InputError(
                    f"{location}: is one file of a set, and {holder.name}, which describes the set, is "
                    "missing. Copy it too, or give a folder with one slice in each file."
                )
            return cls(holder, _metadata(holder))
        found = cls(location, root)
        planes = [] if root is None else root.iterfind("{*}Image/{*}Pixels/{*}TiffData")
        names = {found.name_of(data) for data in planes}
        is_renamed = len(names) == 1 and not beside(location, min(names)).exists()
        return found if names - {location.name} and not is_renamed else None

    def name_of(self, data: Any) -> str:
        """The file of a TiffData element. One that was renamed still knows itself by its UUID."""
        uuid = data.find("{*}UUID")
        if uuid is None or (uuid.text or "").strip() == self.root.get("UUID"):
            return self.holder.name
        return uuid.get("FileName", self.holder.name)


def open_tiff(location: Location, selection: ScanChoice) -> Scan:
    found = OmeSet.of(location)
    return OmeScan(location, selection, found) if found else TiffScan(location, selection)


def open_companion(location: Location, selection: ScanChoice) -> Scan:
    """OME's XML describes TIFF files that it names, or else the Zarr that bioformats2raw wrote with it."""
    found = OmeSet(location, _metadata(location))
    planes = found.root.iterfind("{*}Image/{*}Pixels/{*}TiffData")
    if any(found.name_of(data) != location.name for data in planes):
        return OmeScan(location, selection, found)
    store = location.parent.parent if location.parent.name == "OME" else location.parent / "data.zarr"
    if not any((store / marker).exists() for marker in ZarrScan.markers):
        raise InputError(
            f"{location}: is OME metadata that names no file of voxels. Give the path of the image that it "
            "describes."
        )
    with blaming(store, ZarrScan.format):
        return ZarrScan(store, selection)


class OmeScan(Scan):
    format = "OME-TIFF"

    def __init__(self, location: Location, selection: ScanChoice, found: OmeSet) -> None:
        self.location, self.selection = location, selection
        pixels = self._choose(found)
        sizes = {axis.lower(): int(pixels.get(f"Size{axis}")) for axis in "TCZYX"}
        samples = max((int(c.get("SamplesPerPixel", 1)) for c in pixels.iterfind("{*}Channel")), default=1)
        sizes["c"] = max(1, sizes["c"] // samples)
        letters = pixels.get("DimensionOrder").lower()[::-1]
        is_colour = samples > 1 and sizes["c"] == 1
        self._each = replace(
            selection, dataset=None, time=None, channel=selection.channel if is_colour else None, axes=None
        )
        stored = "".join(letter for letter in letters if sizes[letter] > 1 or letter in "yx")
        axes = Axes(
            location,
            [sizes[a] for a in stored],
            stored,
            replace(selection, channel=None) if is_colour else selection,
        )
        if not axes.letters.endswith("yx"):
            raise InputError(f"{location}: is a set of planes in y and x. End `axes` with yx.")
        numbers = np.arange(np.prod(axes.sizes[:-2], dtype=int)).reshape(axes.sizes[:-2])
        wanted = np.ravel(numbers[axes.index(Box.of(axes.shape))[:-2]]).tolist()
        planes = _planes(found, pixels, letters[:3], sizes)
        if lacking := [k for k, number in enumerate(wanted) if number not in planes]:
            raise InputError(
                f"{location}: its metadata gives no file for slice {lacking[0]}. Export it again."
            )
        files = {name: beside(found.holder, name) for name in dict.fromkeys(planes[n][0] for n in wanted)}
        if missing := next((file for file in files.values() if not file.exists()), None):
            raise InputError(
                f"{location}: some of its planes are in {missing}, which is missing. Copy it too."
            )
        #: The file and the page of each slice.
        self.planes = [(files[planes[number][0]], planes[number][1]) for number in wanted]
        self.parts = tuple(
            file for file in dict.fromkeys((found.holder, *files.values())) if file != location
        )
        first = self._part(self.planes[0][0])
        self.shape, self.dtype = (len(wanted), *first.shape[1:]), first.dtype
        for name in ("grain", "inflation", "levels", "flat", "corrected"):
            setattr(self, name, getattr(first, name))
        self.warnings += first.warnings
        self._state_level(*ome_size(pixels), first.factors)

    def _choose(self, found: OmeSet) -> Any:
        images = found.root.findall("{*}Image")
        pixels = [image.find("{*}Pixels") for image in images]
        own = [
            p
            for p in pixels
            if any(found.name_of(d) == self.location.name for d in p.iterfind("{*}TiffData"))
        ]
        wanted = self.selection.dataset
        if wanted is None and len(own) == 1 < len(pixels):
            self._warn(
                f"holds image {pixels.index(own[0])} of a set of {len(pixels)}. `dataset` picks another."
            )
            return own[0]
        named = [p for image, p in zip(images, pixels, strict=True) if wanted and image.get("Name") == wanted]
        listed = {str(n): image.get("Name", "no name") for n, image in enumerate(images)}
        return named[0] if len(named) == 1 else pixels[choose_image(self.location, listed, wanted)]

    @handle
    def _opened(self) -> dict[Location, TiffScan]:
        return {}

    def _part(self, file: Location) -> TiffScan:
        if file not in self._opened:
            with blaming(file, "TIFF"):
                self._opened[file] = TiffScan(
                    file, self._each, [n for other, n in self.planes if other == file]
                )
        return self._opened[file]

    def _read(self, box: Box) -> NDArray[Any]:
        out, k = np.empty(box.shape, self.dtype), box.start[0]
        for file, run in itertools.groupby(file for file, _ in self.planes[box.slices[0]]):
            part, count = self._part(file), len(list(run))
            if (part.shape[1:], part.dtype) != (self.shape[1:], self.dtype):
                raise InputError(
                    f"{file}: differs in size or type from {self.planes[0][0].name}. Replace it."
                )
            first = sum(other == file for other, _ in self.planes[:k])
            inside = Box((first, *box.start[1:]), (first + count, *box.stop[1:]))
            part.fill(inside, out[k - box.start[0] : k - box.start[0] + count])
            k += count
        return out


def _planes(found: OmeSet, pixels: Any, letters: str, sizes: dict[str, int]) -> dict[int, tuple[str, int]]:
    """The file and page of each plane, by its number in the order of `letters`."""
    planes: dict[int, tuple[str, int]] = {}
    counts = [sizes[letter] for letter in letters]
    for data in pixels.iterfind("{*}TiffData"):
        first = 0
        for letter, count in zip(letters, counts, strict=True):
            first = first * count + int(data.get(f"First{letter.upper()}", 0))
        most = int(np.prod(counts)) - first
        count = int(data.get("PlaneCount") or data.get("NumPlanes") or (1 if data.get("IFD") else most))
        planes |= {
            first + n: (found.name_of(data), int(data.get("IFD", 0)) + n) for n in range(min(count, most))
        }
    return planes


def _metadata(location: Location) -> Any:
    with location.open() as file:
        is_tiff = file.read(2) in (b"II", b"MM")
        file.seek(0)
        if not is_tiff:
            return ElementTree.parse(file).getroot()
        with tifffile.TiffFile(file) as tiff:
            return ElementTree.fromstring(tiff.ome_metadata) if tiff.is_ome else None
