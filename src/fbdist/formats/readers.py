"""Which reader opens which file."""

from typing import Any

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats import zarr
from fbdist.formats.nifti import NiftiScan
from fbdist.formats.scan import Scan, blaming
from fbdist.formats.slices import SliceFolder
from fbdist.formats.tiff import TiffScan

_BY_SUFFIX = {".tif": TiffScan, ".tiff": TiffScan, ".nii": NiftiScan, ".nii.gz": NiftiScan}


def open_scan(location: Location) -> Scan:
    """Read a scan's headers, and none of its voxels."""
    entry = location.stat()
    if entry is None:
        raise InputError(f"{location}: there is no such file or folder. Check the path.")
    reader: Any
    if entry.is_dir:
        reader = zarr.ZarrScan if any((location / name).exists() for name in zarr.MARKERS) else SliceFolder
    else:
        reader = next((r for suffix, r in _BY_SUFFIX.items() if location.name.lower().endswith(suffix)), None)
    if reader is None:
        raise InputError(
            f"{location}: is in no known format. Give Zarr, a folder, or {', '.join(_BY_SUFFIX)}."
        )
    with blaming(location, reader.format):
        return reader(location)
