"""TIFF: classic and BigTIFF, OME, ImageJ and slide formats, in strips or tiles."""

import itertools
import logging
import math
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.overlap import waiting
from fbdist.formats.axes import Axes
from fbdist.formats.rows import read_into, read_rows
from fbdist.formats.scan import Scan, ScanChoice, blaming, checked_shape, truncated, voxel_type
from fbdist.formats.tiff_size import stated_size
from fbdist.geometry.box import Box, ceil_div

logging.getLogger("tifffile").setLevel(logging.CRITICAL)


class TiffScan(Scan):
    """The pages are found once. A worker then goes straight to the strips or tiles that it needs."""

    format = "TIFF"

    def __init__(self, location: Location, selection: ScanChoice, one_page: bool = False) -> None:
        """With `one_page`, a file of one grey page is opened without a look at its metadata."""
        self.location, self.selection = location, selection
        with location.open() as file, tifffile.TiffFile(file) as tiff:
            _check_complete(location, tiff)
            page = tiff.pages.first
            checked_shape(location, (1, page.imagelength, page.imagewidth))
            if one_page and len(tiff.pages) == 1 and page.ndim == 2 and not selection.level:
                self._lay_out([page], page.shape, "YX", page.dataoffsets[0] if page.is_final else None)
                return
            series, pages = self._series(tiff)
            level = series.levels[self._choose_level(len(series.levels))]
            shape, letters = level.get_shape(True), level.get_axes(True)
            if pages:
                self._lay_out(pages, (len(pages), *shape), "Z" + letters, None)
            else:
                self._lay_out(level, shape, letters, level.dataoffset)
            sides, origin = stated_size(tiff, tiff.series.index(series))
            full = series.keyframe.imagelength, series.keyframe.imagewidth
            factors = [1.0, *(_factor(a, b) for a, b in zip(full, self.shape[1:], strict=True))]
            if selection.axes and sorted(selection.axes) == sorted("zyx") and len(shape) == 3:
                sides, origin = self.axes.spatial(sides, None), None
                factors = [1.0] * 3 if not selection.level else list(self.axes.spatial(factors, 1.0))
            self._state([side and side * f for side, f in zip(sides, factors, strict=True)], origin)
            if self.stated and selection.level:  # A coarse pixel is centred on the fine ones under it.
                axes = zip(self.stated.origin_um, self.stated.voxel_um, factors, strict=True)
                self._state(self.stated.voxel_um, [o + d * (1 - 1 / f) / 2 for o, d, f in axes])

    def _series(self, tiff: Any) -> tuple[Any, list[Any]]:
        """The series to read; and its pages, if each slice was saved as a series of its own."""
        found, wanted = tiff.series, self.selection.dataset
        if wanted is not None:
            for number, series in enumerate(found):
                if wanted in (str(number), series.name):
                    return series, []
        elif found[0].kind in ("svs", "ndpi", "philips", "qpi", "bif", "scn"):
            return found[0], []  # The rest are its label and overviews.
        else:
            found = [series for series in found if not series.keyframe.is_reduced] or found
            first, is_ome = found[0], found[0].kind == "ome"
            if len(found) == 1 or (is_ome and all(16 * other.size <= first.size for other in found[1:])):
                return first, []
            alike = all((page.shape, page.dtype) == (first.shape, first.dtype) for page in tiff.pages)
            if alike and not is_ome:
                return first, list(tiff.pages)
        listed = ", ".join(f"{n}: {s.shape} {s.dtype}" for n, s in enumerate(tiff.series[:10]))
        problem = (
            f'has no series "{wanted}"' if wanted else "holds images of different sizes, types or places"
        )
        raise InputError(f"{self.location}: {problem}. Save one stack, or set `dataset` to one of {listed}.")

    def _lay_out(self, pages: Any, shape: tuple[int, ...], letters: str, contiguous_at: int | None) -> None:
        page = pages[0].keyframe
        self.axes = Axes(self.location, shape, self._letters(shape, letters), self.selection)
        self.shape, self.offset = self.axes.shape, contiguous_at
        self.dtype = voxel_type(self.location, page.dtype, self.selection.allow_complex)
        self.stored = np.dtype(page.parent.byteorder + page.dtype.char)
        self.row_axis = letters.index("Y")
        self.inflation = page.samplesperpixel + (page.samplesperpixel > 1)
        size = page.parent.filehandle.size
        if contiguous_at is not None:
            if (needed := contiguous_at + math.prod(shape) * self.stored.itemsize) > size:
                raise truncated(self.location, size, needed)
            return
        if any(each is None or each.parent is not page.parent for each in pages):
            raise InputError(
                f"{self.location}: lacks planes that its metadata lists. It is truncated, or one of several "
                "files; copy it again, or give a folder with one slice in each file."
            )
        if (needed := _end_of(pages[len(pages) - 1])) > size:
            raise truncated(self.location, size, needed)
        if page.imagedepth > 1:
            raise InputError(f"{self.location}: has 3D tiles, which are not supported. Save it with 2D ones.")
        self.page_axes, self.inflation = len(page.shape), self.inflation + 1
        self.page_offsets = np.array([each.offset for each in pages]).reshape(shape[: -self.page_axes])
        if not page.is_final:
            grain = [1] * len(shape)
            grain[self.row_axis : self.row_axis + 2] = _segment_shape(page)
            self.grain = self.axes.spatial(grain, 1)

    def _letters(self, shape: tuple[int, ...], letters: str) -> str | None:
        """Writers label the slices of a plain stack as anything: planes, frames, even channels."""
        outer = [(letter, n) for letter, n in zip(letters, shape, strict=True) if letter not in "YXS"]
        if len(outer) == 1 and not self.selection.axes:
            letter, count = outer[0]
            picked = {"T": self.selection.time, "C": self.selection.channel}.get(letter) is not None
            if not picked and (letter != "C" or count > 4):
                if letter in "TC":
                    what = "time points" if letter == "T" else "channels"
                    self.warnings = (f"{self.location}: its {count} {what} are read as slices.",)
                letters = letters.replace(letter, "Z")
        return letters.lower() if set(letters) <= set("TCZYXS") else None

    def fill(self, box: Box, out: NDArray[Any]) -> None:
        is_as_stored = (
            self.axes.letters == "yx" and self.stored == out.dtype and box.shape[2] == self.shape[2]
        )
        if self.offset is None or not is_as_stored:
            return super().fill(box, out)
        with blaming(self.location, self.format), self.location.open() as file, waiting():
            return read_into(file, self.offset + box.start[1] * out.shape[2] * out.itemsize, out)

    def _read(self, box: Box) -> NDArray[Any]:
        index = self.axes.index(box)
        with self.location.open() as file:
            if self.offset is not None:
                with waiting():
                    taken = read_rows(file, self.offset, self.axes.sizes, self.stored, index, self.row_axis)
                return self.axes.arranged(taken)
            with tifffile.TiffFile(file) as tiff:
                offsets, planes = self.page_offsets[index[: -self.page_axes]], []
                for offset in np.ravel(offsets):
                    tiff.filehandle.seek(int(offset))
                    planes.append(self._read_page(file, tifffile.TiffPage(tiff, 0), index[-self.page_axes :]))
        stack = planes[0] if len(planes) == 1 else np.stack(planes)
        return self.axes.arranged(stack.reshape(np.shape(offsets) + planes[0].shape))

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
        values = _decode(file, page, *index[at : at + 2])
        return values[:, :, :, 0][index[0]] if at else values[0][:, :, index[2] if len(index) > 2 else 0]


def _decode(file: Any, page: Any, rows: slice, columns: slice) -> NDArray[Any]:
    """Part of a page as (separate samples, y, x, interleaved samples), from the segments that touch it."""
    planes, _, length, width, samples = page.shaped
    high, wide = _segment_shape(page)
    down, across = ceil_div(length, high), ceil_div(width, wide)
    box = Box((0, rows.start, columns.start), (planes, rows.stop, columns.stop))
    out, touched = np.zeros((*box.shape, samples), page.dtype), box.coarsened((1, high, wide))
    for k, j, i in itertools.product(*map(range, touched.start, touched.stop)):
        number = (k * down + j) * across + i
        if count := page.databytecounts[number]:
            file.seek(page.dataoffsets[number])
            data = file.read(count)
            if len(data) < count:
                raise EOFError("it is truncated in the middle of a page")
            pixels = page.decode(data, number, jpegtables=page.jpegtables, jpegheader=page.jpegheader)[0]
            segment = Box((k, j, i), (k + 1, j + 1, i + 1)).scaled((1, high, wide))
            if segment == box and pixels.shape == out.shape:
                return pixels
            common = segment.clipped(box)
            out[common.relative_to(box).slices] = pixels[common.relative_to(segment).slices]
    return out


def _segment_shape(page: Any) -> tuple[int, int]:
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return min(page.rowsperstrip, page.imagelength) or page.imagelength, page.imagewidth


def _factor(fine: int, coarse: int) -> float:
    """By how much a level is reduced. Its size was rounded, so a whole factor is preferred."""
    whole = max(1, round(fine / coarse))
    return whole if abs(fine / whole - coarse) < 1 else fine / coarse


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
