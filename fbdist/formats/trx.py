"""Writing TRX: an uncompressed zip of flat arrays."""

import json
import re
import shutil
import tempfile
import zipfile
from typing import IO

import numpy as np

from fbdist.formats.packing import packed
from fbdist.formats.tractogram import Tractogram

#: Clusters are also written as groups, each a file in the archive, if there are no more than this.
_MOST_GROUPS = 1000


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
        if tractogram.count:
            _write_values(archive, tractogram)


def _write_values(archive: zipfile.ZipFile, tractogram: Tractogram) -> None:
    taken = set[str]()
    for name, column in tractogram.columns.items():
        name = re.sub(r"\W", "_", name, flags=re.ASCII)
        while name in taken:
            name += "_"
        taken.add(name)
        size = column.dtype.itemsize * tractogram.count
        with _member(archive, f"dps/{name}.{column.dtype.name}", size) as member:
            for piece in column.pieces():
                member.write(piece.tobytes())
    if "cluster" in tractogram.columns:
        column = tractogram.columns["cluster"]
        clusters = max(piece.max() for piece in column.pieces()) + 1
        if clusters <= _MOST_GROUPS and tractogram.count < 2**25:
            labels = column.whole()
            order = np.argsort(labels, kind="stable").astype(np.uint32)
            groups = np.split(order, np.searchsorted(labels[order], np.arange(clusters)))[1:]
            for number, members in enumerate(groups):
                if len(members):
                    archive.writestr(zipfile.ZipInfo(f"groups/cluster_{number}.uint32"), members.tobytes())


def _member(archive: zipfile.ZipFile, name: str, size: int) -> IO[bytes]:
    info = zipfile.ZipInfo(name)
    info.file_size = size  # decides whether the entry needs Zip64
    return archive.open(info, "w")
