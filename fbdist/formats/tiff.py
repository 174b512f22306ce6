"""TIFF: classic and BigTIFF, OME, ImageJ and slide formats, in strips or tiles."""

import logging
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.overlap import waiting
from fbdist.formats.axes import Axes
from fbdist.formats.rows import read_into, read_rows
from fbdist.formats.scan import (
    PREVIEW_RATIO,
    Scan,
    ScanChoice,
    blaming,
    checked_shape,
    reduction,
    truncated,
    voxel_type,
)
from fbdist.formats.tiff_pages import decode, is_streamed, segment_shape
from fbdist.formats.tiff_size import stated_size
from fbdist.formats.tiff_values import colours_of_inks, meaning_of
from fbdist.geometry.box import Box

logging.getLogger("tifffile").setLevel(logging.CRITICAL)
_ORIENTATION_TAG = 274


class TiffScan(Scan):
    """The pages are found once. A worker then goes straight to the strips or tiles that it needs."""

    format = "TIFF"
    #: By how much its level is reduced along z, y and x.
    factors: Sequence[float] = (1, 1, 1)

    def __init__(
        self,
        location: Location,
        selection: ScanChoice,
        numbers: list[int] | None = None,
        one_page: bool = False,
    ) -> None:
        """It is the file alone, whatever set it is of. `numbers` are pages to take as its slices.

        With `one_page`, a file of one grey page is opened without a look at its series and voxel size.
        """
        self.location, self.selection = location, selection
        with location.open() as file, tifffile.TiffFile(file, _multifile=False) as tiff:
            _check_complete(location, tiff)
            page = tiff.pages.first
            checked_shape(location, (1, page.imagelength, page.imagewidth))
            if one_page and len(tiff.pages) == 1 and page.ndim == 2 and not selection.level:
                self._lay_out([page], page.shape, "YX", page.dataoffsets[0] if page.is_final else None)
            elif numbers is not None:
                self._open_pages(tiff, numbers)
            elif (
                len(tiff.pages) == 1
                and tiff.is_ome
                and len(set(re.findall('FileName="(.*?)"', page.description))) > 1
            ):
                self._open_pages(tiff, [0])
                self._state_level(*stated_size(tiff, 0, page), self.factors)
            else:
                self._open_series(tiff)

    def _open_pages(self, tiff: Any, numbers: Sequence[int]) -> None:
        if max(numbers) >= len(tiff.pages):
            raise InputError(
                f"{self.location}: has {len(tiff.pages)} pages, and its set needs {max(numbers) + 1}. Copy "
                "it again."
            )
        pages = fine = [tiff.pages.get(number).aspage() for number in numbers]
        if level := self._choose_level(1 + len(fine[0].subifds or ())):
            pages = [page.pages.get(level - 1) for page in fine]
        outer = (len(pages),) * (len(pages) > 1)
        self._lay_out(pages, (*outer, *pages[0].shape), "Z" * len(outer) + pages[0].axes, None)
        self._note_factors(fine[0], pages[0], 1)

    def _open_series(self, tiff: Any) -> None:
        counted = (tiff.imagej_metadata or {}).get("images", 0)
        if counted > len(tiff.pages) and not (tiff.pages.first.is_final and len(tiff.pages) == 1):
            if tiff.imagej_metadata.get("channels", 1) > 1 or counted > tiff.imagej_metadata.get(
                "slices", counted
            ):
                raise InputError(
                    f"{self.location}: its header counts {counted} images in several channels or time "
                    f"points, but it holds {len(tiff.pages)}. Join the parts of the recording in ImageJ."
                )
            self._warn(f"its header counts {counted} images, but it holds {len(tiff.pages)}, which are read.")
            self._open_pages(tiff, range(len(tiff.pages)))
            self._state_level(*stated_size(tiff, 0, tiff.pages.first), self.factors)
            return
        series, pages = self._series(tiff)
        level = series.levels[self._choose_level(len(series.levels))]
        kept = [
            (n, letter) for n, letter in zip(level.shape, level.axes, strict=True) if n > 1 or letter in "YX"
        ]
        shape, letters = tuple(n for n, _ in kept), "".join(letter for _, letter in kept)
        if pages:
            self._lay_out(pages, (len(pages), *shape), "Z" + letters, None)
        else:
            self._lay_out(level, shape, letters, level.dataoffset)
        if letters == "SYX" and tiff.is_shaped and self.axes.is_colour:
            self._warn(
                f"its {shape[0]} planes are read as the colours of one image. If they are slices, set "
                '"axes: zyx".'
            )
        depths = (dict(zip(each.axes, each.shape, strict=True)).get("Z", 1) for each in (series, level))
        self._note_factors(series.keyframe, level.keyframe, reduction(*depths))
        sides, origin = stated_size(
            tiff, self._image_number(list(map(id, tiff.series)).index(id(series))), series.keyframe
        )
        if self.selection.axes and sorted(self.selection.axes) == sorted("zyx") and len(shape) == 3:
            sides, origin, self.factors = (
                self.axes.spatial(sides, None),
                None,
                self.axes.spatial(self.factors, 1),
            )
        elif self.axes.letters.index("x") < self.axes.letters.index("y") and not self.selection.axes:
            sides, origin = (sides[0], sides[2], sides[1]), None
        self._state_level(sides, origin, self.factors)

    def _image_number(self, series: int) -> int:
        """OME describes each stage position as an image of its own."""
        place = self.axes.picks.get("p")
        return place if isinstance(place, int) else series

    def _note_factors(self, fine: Any, coarse: Any, along_z: float) -> None:
        self.factors = (
            along_z,
            reduction(fine.imagelength, coarse.imagelength),
            reduction(fine.imagewidth, coarse.imagewidth),
        )

    def _series(self, tiff: Any) -> tuple[Any, list[Any]]:
        """The series to read; and its pages, if each slice was saved as a series of its own."""
        found, wanted = list(tiff.series), self.selection.dataset
        if wanted is not None:
            for number, series in enumerate(found):
                if wanted in (str(number), series.name) or (len(found) == 1 and _has_places(series.axes)):
                    return series, []
        elif found[0].kind in ("svs", "ndpi", "philips", "qpi", "bif"):
            return found[0], []  # The rest are its label and overviews.
        else:
            found = [series for series in found if not series.keyframe.is_reduced] or found
            first, is_ome = found[0], found[0].kind in ("ome", "scn")
            first = max(found, key=lambda series: series.size) if first.kind == "scn" else first
            others = [series.size for series in found if series is not first]
            if not others or (is_ome and PREVIEW_RATIO * max(others) <= first.size):
                if others and first.kind == "ome":
                    self._warn(
                        f"its {len(others)} smaller images are taken as previews. `dataset` picks one."
                    )
                return first, []
            alike = all((page.shape, page.dtype) == (first.shape, first.dtype) for page in tiff.pages)
            if alike and not is_ome:
                return first, list(tiff.pages)
        listed = ", ".join(f"{n}: {s.shape} {s.dtype}" for n, s in enumerate(list(tiff.series)[:10]))
        problem = (
            f'has no series "{wanted}"' if wanted else "holds images of different sizes, types or places"
        )
        raise InputError(f"{self.location}: {problem}. Save one stack, or set `dataset` to one of {listed}.")

    def _lay_out(self, pages: Any, shape: tuple[int, ...], letters: str, contiguous_at: int | None) -> None:
        page = pages[0].keyframe
        self.meaning = meaning_of(page, self.selection)
        self.axes = Axes(self.location, shape, self._letters(shape, letters), self.selection)
        if 1 < (orientation := int(page.tags.valueof(_ORIENTATION_TAG, 1))) <= 8:
            self.axes.orient(orientation)
            self._warn("is turned or mirrored as its orientation tag says, which ImageJ and tifffile ignore.")
        self.shape, self.offset = self.axes.shape, contiguous_at
        self.dtype = voxel_type(self.location, page.dtype, self.selection.allow_complex)
        self.stored = np.dtype(page.parent.byteorder + page.dtype.char)
        self.row_axis = letters.index("Y")
        self.inflation = page.samplesperpixel + (page.samplesperpixel > 1)
        self._note_meaning(1 < orientation <= 8)
        size = page.parent.filehandle.size
        if contiguous_at is not None:
            if (needed := contiguous_at + math.prod(shape) * self.stored.itemsize) > size:
                raise truncated(self.location, size, needed)
            return
        if any(each is None or each.parent is not page.parent for each in pages):
            raise InputError(
                f"{self.location}: lacks planes that its metadata lists, as when a recording was stopped "
                "early. Open it in Fiji, and save the planes that there are."
            )
        if (needed := _end_of(pages[len(pages) - 1])) > size:
            raise truncated(self.location, size, needed)
        if page.imagedepth > 1:
            raise InputError(f"{self.location}: has 3D tiles, which are not supported. Save it with 2D ones.")
        self.page_axes, self.inflation = len(page.shape), self.inflation + 1
        self.page_offsets = np.array([each.offset for each in pages]).reshape(shape[: -self.page_axes])
        if is_streamed(page):
            self.flat = True
        elif not page.is_final:
            grain = [1] * len(shape)
            grain[self.row_axis : self.row_axis + 2] = segment_shape(page)
            self.grain = self.axes.spatial(grain, 1)

    def _note_meaning(self, is_turned: bool) -> None:
        table, samples, warning = self.meaning
        if warning:
            self._warn(warning)
        if table is not None:
            self.dtype, self.inflation = table.dtype, self.inflation + 1
        if samples == "first" and self.axes.is_colour:
            self.axes.picks["s"], self.corrected = 0, True
        self.inflation += 12 * (samples == "inks")
        self.corrected |= is_turned or table is not None or samples == "inks"

    def _letters(self, shape: tuple[int, ...], letters: str) -> str | None:
        """Writers label the slices of a plain stack as anything: planes, frames, even channels."""
        outer = [(letter, n) for letter, n in zip(letters, shape, strict=True) if letter not in "YXS"]
        if has_places := _has_places(letters):
            letters = letters.replace("R", "P").replace("M", "P")
        elif len(outer) == 1 and not self.selection.axes:
            letter, count = outer[0]
            picked = {"T": self.selection.time, "C": self.selection.channel}.get(letter) is not None
            if not picked and (letter != "C" or count > 4):
                if letter in "TC":
                    what = "time points" if letter == "T" else "channels"
                    self.warnings = (f"{self.location}: its {count} {what} are read as slices.",)
                letters = letters.replace(letter, "Z")
        if self.meaning.samples == "channels" and "C" not in letters and not self.selection.axes:
            letters = letters.replace("S", "C")
        return letters.lower() if set(letters) <= set("TCZYXS" + "P" * has_places) else None

    def fill(self, box: Box, out: NDArray[Any]) -> None:
        is_as_stored = (
            self.axes.letters == "yx" and self.stored == out.dtype and box.shape[2] == self.shape[2]
        )
        if self.offset is None or self.corrected or not is_as_stored:
            return super().fill(box, out)
        with blaming(self.location, self.format), self.location.open() as file, waiting():
            return read_into(file, self.offset + box.start[1] * out.shape[2] * out.itemsize, out)

    def _read(self, box: Box) -> NDArray[Any]:
        index = self.axes.index(box)
        if self.meaning.samples == "inks" and "s" in self.axes.letters:
            at = self.axes.letters.index("s")
            inks = self._taken((*index[:at], slice(0, 4), *index[at + 1 :]))
            left = sum(isinstance(part, slice) for part in index[:at])
            return self.axes.arranged(colours_of_inks(inks, left)[(slice(None),) * left + (index[at],)])
        stored, table = self.axes.arranged(self._taken(index)), self.meaning.table
        return stored if table is None else table[stored.view(np.uint8) if stored.dtype == bool else stored]

    def _taken(self, index: tuple[int | slice, ...]) -> NDArray[Any]:
        with self.location.open() as file:
            if self.offset is not None:
                with waiting():
                    return read_rows(file, self.offset, self.axes.sizes, self.stored, index, self.row_axis)
            with tifffile.TiffFile(file) as tiff:
                offsets, planes = self.page_offsets[index[: -self.page_axes]], []
                for offset in np.ravel(offsets):
                    tiff.filehandle.seek(int(offset))
                    planes.append(self._read_page(file, tifffile.TiffPage(tiff, 0), index[-self.page_axes :]))
        stack = planes[0] if len(planes) == 1 else np.stack(planes)
        return stack.reshape(np.shape(offsets) + planes[0].shape)

    def _read_page(self, file: Any, page: Any, index: tuple[Any, ...]) -> NDArray[Any]:
        if page.shape != self.axes.sizes[-self.page_axes :] or page.dtype.char != self.stored.char:
            raise InputError(
                f"{self.location}: holds images of different sizes or types, such as {page.shape} of "
                f"{page.dtype}. Save one stack of equal slices."
            )
        at = page.axes.index("Y")
        if page.is_final:
            with waiting():
                return read_rows(file, page.dataoffsets[0], page.shape, self.stored, index, at)
        values = decode(self.location, file, page, *index[at : at + 2])
        return values[:, :, :, 0][index[0]] if at else values[0][:, :, index[2] if len(index) > 2 else 0]


def _has_places(letters: str) -> bool:
    """tifffile calls stage positions R, and the tiles of a mosaic M."""
    return ("R" in letters) != ("M" in letters)


def _end_of(page: Any) -> int:
    return max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))


def _check_complete(location: Location, tiff: Any) -> None:
    """tifffile reads what there is of a file that was cut short, so look for the signs."""
    size, first = tiff.filehandle.size, tiff.pages.first
    end = _end_of(tiff.pages[-1])
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    following = int.from_bytes(link, "little" if tiff.byteorder == "<" else "big")
    if first.is_imagej and first.is_final and len(tiff.pages) == 1:
        # Past 4 GB, ImageJ describes the first page only and appends the other planes to it.
        images = tiff.imagej_metadata.get("images", 1)
        end = max(end, first.dataoffsets[0] + images * first.nbytes)
        following = following if images == 1 else 0
    if end > size or following:
        raise truncated(location, size, max(end, following, size + 1))
