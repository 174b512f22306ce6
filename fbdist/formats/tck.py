"""Writing MRtrix3's TCK."""

from typing import IO

import numpy as np

from fbdist.formats.packing import packed
from fbdist.formats.tractogram import Tractogram

_HEADER_BYTES = 128


def write_tck(file: IO[bytes], tractogram: Tractogram) -> None:
    header = f"mrtrix tracks\ndatatype: Float32LE\ncount: {tractogram.count}\nfile: . {_HEADER_BYTES}\nEND\n"
    file.write(header.encode().ljust(_HEADER_BYTES, b"\0"))
    for bundle in tractogram.pieces():
        file.write(packed(bundle, tractogram.to_world_mm, after=3).data)
    file.write(np.full(3, np.inf, "<f4").data)
