"""Which reader opens which file. A reader's module is imported when a file needs it."""

import importlib
import re
from typing import Any, NamedTuple

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.n5 import N5Scan
from fbdist.formats.precomputed import PrecomputedScan
from fbdist.formats.scan import Scan, ScanChoice, blaming
from fbdist.formats.zarr import ZarrScan


class _Format(NamedTuple):
    name: str
    reader: str
    suffixes: str
    #: A pattern for the start of the file.
    signature: bytes


_FORMATS = (
    _Format("TIFF", "tiff.TiffScan", "tif tiff btf tf8 svs ndpi lsm qptiff", rb"II[*+]\0|MM\0[*+]"),
    _Format("PNG", "picture.PngScan", "png", rb"\x89PNG"),
    _Format("JPEG", "picture.JpegScan", "jpg jpeg", rb"\xff\xd8\xff"),
    _Format("JPEG 2000", "picture.Jpeg2000Scan", "jp2 j2k jpx", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51"),
    _Format("MATLAB v7.3", "matlab.Matlab73Scan", "mat", rb"MATLAB 7\.3|.{512}\x89HDF|\x89HDF"),
    _Format("MATLAB v5", "matlab.Matlab5Scan", "mat", rb"MATLAB 5|.{124}(\0\x01IM|\x01\0MI)"),
    _Format("HDF5", "hdf5.Hdf5Scan", "h5 hdf5 hdf he5 nxs nx nx5", rb"(.{512}|.{1024}|.{2048})?\x89HDF"),
    _Format("NIfTI", "nifti.NiftiScan", "nii nii.gz", rb"\x1f\x8b|.{344}n\+1|.{4}n\+2"),
)
_RAW = _Format("a raw volume", "raw.RawScan", "vol raw bin dat", b"")
_STORES = (ZarrScan, N5Scan, PrecomputedScan)


def open_scan(location: Location, **options: Any) -> Scan:
    """Read a scan's headers, and none of its voxels. The options are the fields of `ScanChoice`."""
    selection, entry = ScanChoice(**options), location.stat()
    if entry is None or entry.is_dir:
        scan = _open_folder(location, selection, entry is not None)
    else:
        scan = _open_file(location, selection)
    if selection.level >= scan.levels:
        raise InputError(f"{location}: has only level 0. Remove `level`, or use `downsample`.")
    return scan


def open_map(location: Location, **options: Any) -> Scan:
    """As `open_scan`, for a map of sections, or a mask that was drawn on one."""
    return open_scan(location, **options, of_sections=True)


def _open_folder(location: Location, selection: ScanChoice, is_listed: bool) -> Scan:
    for store in _STORES:
        found = (location / marker for marker in store.markers)
        if any((entry := file.stat()) and not entry.is_dir for file in found):
            with blaming(location, store.format):
                return store(location, selection)
    if not is_listed:
        raise InputError(f"{location}: there is no such file or folder. Check the path.")
    from fbdist.formats.slices import SliceFolder

    return SliceFolder(location, selection, _open_file)


def _open_file(location: Location, selection: ScanChoice) -> Scan:
    with blaming(location, "an image"):
        format = _RAW if selection.raw or _is_named(location, _RAW) else _recognise(location)
    module, _, name = format.reader.partition(".")
    reader = getattr(importlib.import_module(f"fbdist.formats.{module}"), name)
    with blaming(location, format.name):
        return reader(location, selection)


def _is_named(location: Location, format: _Format) -> bool:
    return location.name.lower().endswith(tuple(f".{suffix}" for suffix in format.suffixes.split()))


def _recognise(location: Location) -> _Format:
    """The format that the file's name claims and its first bytes confirm."""
    with location.open() as file:
        start = file.read(2056)
    claimed = [format for format in _FORMATS if _is_named(location, format)]
    matching = [format for format in _FORMATS if re.match(format.signature, start, re.DOTALL)]
    if not start.startswith(b"MATLAB") and not any(format.suffixes == "mat" for format in claimed):
        matching = [format for format in matching if format.suffixes != "mat"]
    if found := [format for format in claimed or _FORMATS[:-1] if format in matching]:
        return found[0]
    if not claimed:
        raise InputError(
            f"{location}: is in no known format. Give TIFF, PNG, JPEG, JPEG 2000, HDF5, MATLAB, NIfTI, Zarr, "
            "N5, Neuroglancer precomputed or a folder of slices, or describe a raw volume with `raw`."
        )
    name = claimed[0].name.removesuffix(" v7.3")
    if matching and not start.startswith(b"\x1f\x8b"):
        actual = matching[0]
        raise InputError(
            f"{location}: is mislabelled: it is named as {name} but holds {actual.name}. "
            f"Rename it to end in .{actual.suffixes.split()[0]}."
        )
    cause = f"it does not begin as {name} files do" if start else "it is empty"
    raise InputError(f"{location}: is not {name}: {cause}. It is truncated or mislabelled; copy it again.")
