"""Which reader opens which file, by its content. A reader's module is imported when a file needs it."""

import importlib
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.n5 import N5Scan
from fbdist.formats.packed import Packed
from fbdist.formats.precomputed import PrecomputedScan
from fbdist.formats.raw import description_of
from fbdist.formats.scan import Scan, ScanChoice, blaming
from fbdist.formats.zarr import ZarrScan


class _Format(NamedTuple):
    name: str
    #: A class or function of a location and a `ScanChoice`.
    reader: str
    suffixes: str
    #: A pattern for the start of the file.
    signature: bytes


_HDF5 = _Format("HDF5", "hdf5_kinds.open_hdf5", "h5 hdf5 hdf he5 nxs nx nx5 ims mnc", rb"\x89HDF")
_MATLAB = _Format("MATLAB", "matlab.Matlab73Scan", "mat", rb"MATLAB 7\.3")
_NIFTI = _Format(
    "NIfTI",
    "nifti.NiftiScan",
    "nii nii.gz hdr",
    rb".{344}n[+i]1\0|.{4}n[+i]2\0|(\x5c\x01\0\0|\0\0\x01\x5c).{344}\Z",
)
_MRC = _Format("MRC", "mrc.MrcScan", "mrc mrcs mrc.gz", rb".{208}MAP[ \0]")
_RAW = _Format("a raw volume", "raw.RawScan", "vol raw bin dat", b"")
_FORMATS = (
    _Format("DICOM", "dicom.DicomScan", "dcm", rb".{128}DICM"),  # first, as its preamble may be a TIFF's
    _Format("TIFF", "ome.open_tiff", "tif tiff btf tf8 svs ndpi lsm qptiff", rb"II[*+]\0|MM\0[*+]"),
    _Format("PNG", "picture.PngScan", "png", rb"\x89PNG"),
    _Format("JPEG", "picture.JpegScan", "jpg jpeg", rb"\xff\xd8\xff"),
    _Format("JPEG 2000", "picture.Jpeg2000Scan", "jp2 j2k jpx", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51"),
    _MATLAB,
    _Format("MATLAB", "matlab.Matlab5Scan", "mat", rb"MATLAB 5|.{124}(\0\x01IM|\x01\0MI)"),
    _HDF5,
    _NIFTI,
    _Format("NRRD", "nrrd.NrrdScan", "nrrd nhdr", rb"NRRD000"),
    _Format("MetaImage", "metaimage.MetaImageScan", "mha mhd", rb"([^\0\n]*\n){0,20}\s*NDims\s*="),
    _MRC,
    _Format("NumPy", "npy.NpyScan", "npy", rb"\x93NUMPY"),
    _Format("BMP", "picture.BmpScan", "bmp", rb"BM.{12}[\x0c-\x7c]\0{3}"),
    _Format("EDF", "edf.EdfScan", "edf", rb"\s*\{\s*\n[^}\0]*?(Dim_1|HeaderID|EDF_DataBlockID)\s*="),
    _Format("CZI", "czi.CziScan", "czi", rb"ZISRAWFILE"),
    _Format("ND2", "nd2.Nd2Scan", "nd2", rb"\xda\xce\xbe\x0a"),
    _Format("LIF", "lif.LifScan", "lif", rb"\x70\0\0\0.{4}\x2a"),
    _Format("Zeiss TXM", "txm.TxmScan", "txm txrm xrm", rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"),
    _Format("zipped Zarr", "zarr.open_zip", "zip ozx", rb"PK\x03\x04"),
    _Format("OME-TIFF", "ome.open_companion", "ome", rb"[^\0]*<(\w+:)?OME[\s>]"),
    _Format("BigDataViewer XML", "bdv.BdvScan", "", rb"[^\0]*<SpimData"),
    _Format("VGI", "raw.VgiScan", "vgi", rb"(\xef\xbb\xbf)?\s*\{volume\d"),
)
#: What is known and not read, and what converts it.
_FOREIGN = (
    (rb"\x0e\x03\x13\x01", "HDF4", "h4toh5"),
    (rb"CDF[\x01\x02\x05]", "netCDF 3 or MINC 1", "nccopy -k nc4, or mincconvert -2"),
    (rb"mrtrix image", "an MRtrix3 image", "mrconvert, to NIfTI"),
    (rb"# (AmiraMesh|Avizo)", "AmiraMesh", "Fiji, to TIFF"),
    (rb"OLYMPUSRAWFORMAT", "Olympus OIR", "bioformats2raw"),
    (rb"DCIMG", "Hamamatsu DCIMG", "bioformats2raw"),
    (rb"GIF8[79]a|RIFF.{4}(WEBP|AVI )", "GIF, WebP or AVI", "Fiji, to TIFF"),
    (
        rb"version https://git-lfs|/annex/objects/|(\.\./)*\.git/annex",
        "a pointer to a file",
        "git lfs pull, or datalad get",
    ),
)
_STORES = (ZarrScan, N5Scan, PrecomputedScan)
_START_BYTES = 4096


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
        matching = replace(selection, dataset=location.name)
        if not (matching.pattern and selection.dataset is None and location.parent.exists()):
            raise InputError(f"{location}: there is no such file or folder. Check the path.")
        location, selection = location.parent, matching
    from fbdist.formats.folders import open_folder

    return open_folder(location, selection, _open_slice)


def _open_slice(location: Location, selection: ScanChoice) -> Scan:
    return _open_file(location, selection, alone=True)


def _open_file(location: Location, selection: ScanChoice, alone: bool = False) -> Scan:
    with blaming(location, "an image"):
        location, format = (location, _RAW) if selection.raw else _recognise(location)
    module, _, name = ("tiff.TiffScan" if alone and format.name == "TIFF" else format.reader).partition(".")
    reader = getattr(importlib.import_module(f"fbdist.formats.{module}"), name)
    with blaming(location, format.name):
        scan: Scan = reader(location, selection)
    claimed = _claimed(location)
    if claimed and not selection.raw and claimed.name != format.name:
        scan.warnings += (f"{location}: is named as {claimed.name}, but holds {format.name} and is read so.",)
    return scan


def _is_named(location: Location, suffixes: str) -> bool:
    return location.name.lower().endswith(tuple(f".{suffix}" for suffix in suffixes.split()))


def _claimed(location: Location) -> _Format | None:
    return next((format for format in _FORMATS if _is_named(location, format.suffixes)), None)


def _recognise(location: Location) -> tuple[Location, _Format]:
    """The file to open, which is the header if it was the voxels that were named, and its format."""
    is_raw = _is_named(location, _RAW.suffixes)
    if is_raw and description_of(location):
        return location, _RAW
    with location.open() as file:
        start, size = file.read(_START_BYTES), file.seek(0, 2)
    formats: tuple[_Format, ...] = _FORMATS
    if is_gzip := start.startswith(b"\x1f\x8b\x08"):
        with suppress(EOFError):
            start, formats = Packed(location, "deflate").peek(_START_BYTES), (_NIFTI, _MRC)
    claimed = _claimed(location)
    found = [format for format in formats if re.match(format.signature, start, re.DOTALL)]
    found = found or [_HDF5] * _has_user_block(location, size)
    if found == [_HDF5] and claimed is _MATLAB:
        return location, _MATLAB
    if claimed and claimed.name == "ND2" and start.startswith(b"\0\0\0\x0cjP  "):  # as its first version is
        return location, claimed
    if claimed and claimed.name == "DICOM" and start[:2] in (b"\x02\0", b"\x08\0"):  # without the preamble
        return location, claimed
    if found:
        return location, next(
            (format for format in found if claimed and format.name == claimed.name), found[0]
        )
    if header := _header_of(location):
        return _recognise(header)
    if is_raw:
        return location, _RAW
    if _is_named(location, "mrc rec st map") and re.match(rb"(...\0){3}[\0-\x06\x0c]\0{3}", start, re.DOTALL):
        return location, _MRC  # from before the format had a signature
    if claimed is _MATLAB and re.match(rb"..\0\0.{8}[\0\x01]\0{3}|\0\0.{10}\0{3}[\0\x01]", start, re.DOTALL):
        return location, claimed._replace(reader="matlab.Matlab5Scan")  # v4 has none either
    raise _unread(location, start, claimed, is_gzip)


def _has_user_block(location: Location, size: int) -> bool:
    """HDF5's signature may stand at any power of two from 512."""
    with location.open() as file:
        places = (file.seek(2**power) for power in range(9, size.bit_length()))
        return any(file.read(8) == b"\x89HDF\r\n\x1a\n" for _ in places)


def _header_of(location: Location) -> Location | None:
    stem = re.fullmatch(r"(?i)(.*)\.(img|z?raw)(\.gz)?", location.name)
    suffixes = () if not stem else ("hdr", "HDR", "hdr.gz") if stem[2].lower() == "img" else ("mhd", "nhdr")
    headers = (location.parent / f"{stem and stem[1]}.{suffix}" for suffix in suffixes)
    return next((header for header in headers if header.exists()), None)


def _unread(location: Location, start: bytes, claimed: _Format | None, is_gzip: bool) -> InputError:
    for signature, name, tool in _FOREIGN:
        if re.match(signature, start, re.DOTALL):
            return InputError(f"{location}: is {name}, which fbdist does not read. Convert it with {tool}.")
    if is_gzip and claimed not in (_NIFTI, _MRC):
        return InputError(f"{location}: is gzipped, which only NIfTI and MRC may be. Unpack it.")
    if claimed:
        cause = f"it does not begin as {claimed.name} files do" if start else "it is empty"
        return InputError(
            f"{location}: is not {claimed.name}: {cause}. It is damaged or mislabelled; copy it again."
        )
    names = ", ".join(dict.fromkeys(format.name for format in _FORMATS))
    return InputError(
        f"{location}: is in no known format. Give {names}, Zarr, N5, Neuroglancer precomputed or a folder of "
        "slices, or describe a raw volume with `raw`."
    )
