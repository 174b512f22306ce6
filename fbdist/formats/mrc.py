"""MRC and CCP4 maps. Their lengths are in ångströms."""

import warnings

import numpy as np
from mrcfile.mrcinterpreter import MrcInterpreter
from mrcfile.utils import data_dtype_from_header

from fbdist.files.location import Location
from fbdist.formats.binary import BinaryScan
from fbdist.formats.packed import gzipped
from fbdist.formats.scan import ScanChoice

_HEADER_BYTES, _IMOD_STAMP, _VOLUME_STACKS = 1024, 1146047817, range(401, 631)


class MrcScan(BinaryScan):
    format = "MRC"

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        data = gzipped(location) or location
        with data.open() as file, warnings.catch_warnings(action="ignore"):
            header = MrcInterpreter(file, permissive=True, header_only=True).header
        if header.mode == 101:
            raise NotImplementedError("voxels of 4 bits are not supported")
        dtype, order = data_dtype_from_header(header), header.mode.dtype.byteorder
        stamp, flags = np.frombuffer(header.tobytes(), f"{order}i4")[38:40]
        # The standard's bytes are signed, but IMOD's are not unless it says so, nor are older tools'.
        if header.mode == 0 and (not flags & 1 if stamp == _IMOD_STAMP else header.dmax > 127):
            dtype = np.dtype(np.uint8)
        mapped = [int(header[key]) for key in ("maps", "mapr", "mapc")]
        letters = "".join("xyz"[n - 1] for n in mapped) if sorted(mapped) == [1, 2, 3] else "zyx"
        shape = [int(header[key]) for key in ("nz", "ny", "nx")]
        starts = dict(zip(letters, (int(header[f"n{axis}start"]) for axis in "zyx"), strict=True))
        if int(header.ispg) in _VOLUME_STACKS:
            shape, letters = [shape[0] // int(header.mz), int(header.mz), *shape[1:]], "t" + letters
        self._lay_out(data, _HEADER_BYTES + int(header.nsymbt), shape, dtype, letters)
        sides = {a: float(f"{float(header.cella[a]) / max(1, int(header[f'm{a}'])):.7g}") for a in "zyx"}
        if set(sides.values()) <= {0, 1}:
            self.unplaced = "has the default spacing of 1 Å, so it states no voxel size"
        elif any(angle and abs(angle - 90) > 0.01 for angle in header.cellb.item()):
            self.unplaced = "has a cell that is not right-angled, so it states no voxel size"
        else:
            origin = {a: float(header.origin[a]) or starts[a] * sides[a] for a in "zyx"}
            along = [self.axes.spatial([v.get(a, 0) / 1e4 for a in letters], 0) for v in (sides, origin)]
            self._state(along[0], along[1] if any(along[1]) else None)
