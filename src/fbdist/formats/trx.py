"""Writing TRX: an uncompressed zip of flat arrays."""

import json
import shutil
import tempfile
import zipfile
from typing import IO

import numpy as np

from fbdist.formats.packing import packed
from fbdist.formats.tractogram import Tractogram


def write_trx(file: IO[bytes], tractogram: Tractogram) -> None:
    header = {
        "DIMENSIONS": tractogram.grid.shape[::-1],
        "VOXEL_TO_RASMM": tractogram.grid.affine_mm.tolist(),
        "NB_VERTICES": tractogram.point_count,
        "NB_STREAMLINES": tractogram.count,
    }
    with zipfile.ZipFile(file, "w") as archive, tempfile.TemporaryFile() as offsets:
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
        written = 0
        with _member(archive, "positions.3.float32", 12 * tractogram.point_count) as positions:
            for bundle in tractogram.pieces():
                positions.write(packed(bundle, tractogram.to_world_mm).data)
                offsets.write((written + bundle.offsets[:-1]).data)
                written += len(bundle.points)
        offsets.write(np.uint64(written).tobytes())
        with _member(archive, "offsets.uint64", offsets.tell()) as member:
            offsets.seek(0)
            shutil.copyfileobj(offsets, member)


def _member(archive: zipfile.ZipFile, name: str, size: int) -> IO[bytes]:
    info = zipfile.ZipInfo(name)
    info.file_size = size  # decides whether the entry needs Zip64
    return archive.open(info, "w")
