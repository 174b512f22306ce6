"""Writing TrackVis's TRK."""

from typing import IO

import nibabel
import numpy as np
from nibabel.streamlines.trk import header_2_dtype

from fbdist.formats.packing import packed
from fbdist.formats.tractogram import Tractogram

#: The header holds the grid's shape as int16.
MOST_VOXELS = 32767


def write_trk(file: IO[bytes], tractogram: Tractogram) -> None:
    grid = tractogram.grid
    sides_mm = np.array(grid.voxel_um[::-1]) / 1000
    header = np.zeros((), header_2_dtype)
    header["magic_number"], header["version"], header["hdr_size"] = b"TRACK", 2, header_2_dtype.itemsize
    header["dimensions"], header["voxel_sizes"] = grid.shape[::-1], sides_mm
    header["voxel_to_rasmm"] = grid.affine_mm
    header["voxel_order"] = "".join(nibabel.aff2axcodes(grid.affine_mm)).encode()
    header["nb_streamlines"] = tractogram.count if tractogram.count < 2**31 else 0  # 0 means "not counted"
    file.write(header.tobytes())

    # TRK counts millimetres along the voxel axes, from the corner of the first voxel.
    from_voxels = nibabel.affines.from_matvec(np.diag(sides_mm), sides_mm / 2)
    affine = from_voxels @ np.linalg.solve(grid.affine_mm, tractogram.to_world_mm)
    for bundle in tractogram.pieces():
        values = packed(bundle, affine, before=1)
        values.view(np.int32)[3 * bundle.offsets[:-1] + np.arange(len(bundle.counts))] = bundle.counts
        file.write(values.data)
