"""DICOM: a folder with a series of slices, or one file of one frame or many."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.overlap import side_by_side
from fbdist.formats.planes import PlaneScan
from fbdist.formats.scan import ScanChoice, blaming, choose_image, extra

#: Slices count as evenly spaced within this share of their distance.
_EVEN = 0.1
_LPS = np.array([-1, -1, 1])


class _Frame(NamedTuple):
    file: Location
    number: int
    instance: int
    #: Rows, columns, samples per pixel, and their type.
    layout: tuple[int, int, int, str]
    scaling: tuple[float, float]
    position: tuple[float, ...]
    directions: tuple[float, ...]
    #: Between rows, between columns, and between slices; zero where it is not stated.
    spacing: tuple[float, ...]


class DicomScan(PlaneScan):
    format, inflation = "DICOM", 4

    def __init__(self, location: Location, selection: ScanChoice, names: list[str] | None = None) -> None:
        self.location, self.selection = location, selection
        extra(location, "pydicom", "dicom")
        files = [location / name for name in names] if names else [location]
        series: dict[Any, list[_Frame]] = defaultdict(list)
        labels, notes = {}, set()
        for key, label, note, frames in filter(
            None, side_by_side(_header, files, 1 if location.is_local else 32)
        ):
            series[key] += frames
            labels[key] = label
            notes.add((key, note))
        keys = list(series)
        listed = {str(n): f"{labels[key]}, {len(series[key])} slices" for n, key in enumerate(keys)}
        key = keys[choose_image(location, listed, None if selection.pattern else selection.dataset)]
        self.warnings = tuple(f"{location}: {note}" for of, note in notes if of == key and note)
        self.frames = self._ordered(series[key])
        first, scalings = series[key][0], {frame.scaling for frame in series[key]}
        if odd := next((frame for frame in series[key] if frame.layout != first.layout), None):
            raise InputError(
                f"{odd.file}: differs in size or type from {first.file.name} of its series. Move it away."
            )
        rows, columns, samples, dtype = first.layout
        if scalings != {(1, 0)}:
            dtype = "i4" if all(slope == 1 and shift.is_integer() for slope, shift in scalings) else "f4"
        inner = {"y": rows, "x": columns} | ({"s": samples} if samples > 1 else {})
        self._lay_out({"t": len(self.frames[0]), "z": len(self.frames)}, inner, dtype)
        self.parts = tuple(dict.fromkeys(frame.file for frame in series[key])) if names else ()
        self._place([frames[0] for frames in self.frames])
        if not names and len(series[key]) == 1:
            self._warn("is read as a single slice. For a series, give its folder.")

    def _ordered(self, frames: list[_Frame]) -> list[list[_Frame]]:
        """By slice along the normal, and then by time. Names and instance numbers need not follow space."""
        frames = sorted(frames, key=lambda frame: (frame.instance, frame.number))
        if not all(frame.position for frame in frames):
            if len({frame.file for frame in frames}) > 1:
                self._warn(
                    "its slices state no positions, and are read in the order of their instance numbers."
                )
            return [[frame] for frame in frames]
        normal, places = np.cross(frames[0].directions[:3], frames[0].directions[3:]), defaultdict(list)
        for frame in frames:
            places[round(float(normal @ frame.position), 7)].append(frame)
        heights = sorted(places)
        if len(set(map(len, places.values()))) > 1:
            twice = max(places.values(), key=len)
            raise InputError(
                f"{self.location}: {twice[0].file.name} and {twice[1].file.name} claim the same place. "
                "Remove one."
            )
        usual = np.median(np.diff(heights)) if len(heights) > 1 else 0
        for a, b in itertools.pairwise(heights):
            if abs(b - a - usual) > _EVEN * usual:
                raise InputError(
                    f"{self.location}: {places[a][0].file.name} and {places[b][0].file.name} are {b - a:g} "
                    f"mm apart, and other slices {usual:g} mm. Restore what is missing, or resample the "
                    "series."
                )
        return [places[height] for height in heights]

    def _place(self, frames: list[_Frame]) -> None:
        first = frames[0]
        (between_rows, between_columns, between_slices), position = first.spacing, np.array(first.position)
        if not (between_rows and between_columns):
            return
        if not first.position:
            self._state([1000 * side for side in (between_slices, between_rows, between_columns)])
            return
        right, down = np.reshape(first.directions, (2, 3))
        step = (frames[-1].position - position) / (len(frames) - 1) if len(frames) > 1 else np.full(3, np.nan)
        steps = np.stack([right * between_columns, down * between_rows, step], 1)
        self._state_steps(_LPS[:, None] * steps, _LPS * position, 1000)

    def _planes(self, places: list[dict[str, int]]) -> Iterator[NDArray[Any]]:
        for place in places:
            frame = self.frames[place["z"]][place.get("t", 0)]
            with blaming(frame.file, self.format), warnings.catch_warnings(action="ignore"):
                pixels = _pixels(frame)
            yield pixels if frame.scaling == (1, 0) else pixels * frame.scaling[0] + frame.scaling[1]


def _header(location: Location) -> tuple[Any, str, str, list[_Frame]] | None:
    """What tells its series from others, that in words, a warning, and its frames. None if it is no image."""
    import pydicom

    with blaming(location, "DICOM"), location.open() as file, warnings.catch_warnings(action="ignore"):
        if file.read(132)[128:] != b"DICM" and not location.name.lower().endswith(".dcm"):
            return None
        file.seek(0)
        data = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        if "Rows" not in data:
            if "DirectoryRecordSequence" in data or data.get("Modality") in (
                "SR",
                "PR",
                "KO",
                "RTSTRUCT",
                "RTPLAN",
            ):
                return None
            raise ValueError("it holds no image")
        if "TotalPixelMatrixRows" in data or "ModalityLUTSequence" in data:
            raise NotImplementedError("tiled slides and tables of values are not supported")
        kind = data.get("PhotometricInterpretation", "")
        code = "f" if "PixelRepresentation" not in data else "ui"[data.PixelRepresentation]
        layout = (
            data.Rows,
            data.Columns,
            data.get("SamplesPerPixel", 1),
            f"{code}{max(1, data.BitsAllocated // 8)}",
        )
        if kind == "PALETTE COLOR":
            layout = (*layout[:2], 3, f"u{data.RedPaletteColorLookupTableDescriptor[2] // 8}")
        frames = [_frame(location, data, n, layout) for n in range(int(data.get("NumberOfFrames") or 1))]
    key = data.get("SeriesInstanceUID"), tuple(np.round(frames[0].directions, 3))
    label = f"series {data.get('SeriesNumber', '')} {data.get('SeriesDescription', '')}".strip()
    return (
        key,
        label,
        "is shown with low values white, but is read as stored." * (kind == "MONOCHROME1"),
        frames,
    )


def _frame(location: Location, data: Any, number: int, layout: tuple[int, int, int, str]) -> _Frame:
    groups = [
        *data.get("PerFrameFunctionalGroupsSequence", [])[number : number + 1],
        *data.get("SharedFunctionalGroupsSequence", []),
    ]
    owners = [
        element.value[0] for group in groups for element in group if element.VR == "SQ" and element.value
    ]

    def numbers(*names: str) -> tuple[float, ...]:
        values = (owner.get(name) for name in names for owner in (*owners, data))
        return next((tuple(map(float, np.ravel(value))) for value in values if value not in (None, "")), ())

    directions, position = (
        numbers("ImageOrientationPatient") or (1, 0, 0, 0, 1, 0),
        numbers("ImagePositionPatient"),
    )
    between = (*numbers("SpacingBetweenSlices"), 0)[0]
    if (
        position and not groups and int(data.get("NumberOfFrames") or 1) > 1
    ):  # Only the first frame is placed.
        offsets = numbers("GridFrameOffsetVector")
        height = offsets[number] - offsets[0] if offsets else between * number
        position = (
            tuple(position + np.cross(directions[:3], directions[3:]) * height) if offsets or between else ()
        )
    scaling = (*numbers("RescaleSlope", "DoseGridScaling"), 1.0)[0], (*numbers("RescaleIntercept"), 0.0)[0]
    spacing = (*(numbers("PixelSpacing") or (0, 0)), abs(between))
    return _Frame(
        location, number, int(data.get("InstanceNumber") or 0), layout, scaling, position, directions, spacing
    )


def _pixels(frame: _Frame) -> NDArray[Any]:
    import pydicom
    from pydicom.pixels import apply_color_lut, get_decoder, pixel_array

    with frame.file.open() as file:
        data = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        syntax, start = data.file_meta.get("TransferSyntaxUID"), file.tell()
        file.seek(0)
        if syntax is None or syntax.is_deflated:
            data = pydicom.dcmread(file, force=True)
            data.file_meta.TransferSyntaxUID = syntax or pydicom.uid.ImplicitVRLittleEndian
            pixels = pixel_array(data, index=frame.number)
        elif syntax.is_compressed and "JPEG" in syntax.name and not get_decoder(syntax).is_available:
            import imagecodecs

            file.seek(start + 12)  # past the tag of the pixel data
            stream = pydicom.encaps.get_frame(
                file, frame.number, number_of_frames=int(data.get("NumberOfFrames") or 1)
            )
            codec = "jpegls" if "JPEG-LS" in syntax.name else "jpeg2k" if "2000" in syntax.name else "jpeg"
            pixels = getattr(imagecodecs, f"{codec}_decode")(stream).astype(frame.layout[3])
            spare = data.BitsAllocated - data.BitsStored
            pixels = pixels << spare >> spare  # which spreads the sign
        else:
            pixels = pixel_array(cast(BinaryIO, file), index=frame.number)
    return (
        apply_color_lut(pixels, data) if data.get("PhotometricInterpretation") == "PALETTE COLOR" else pixels
    )
