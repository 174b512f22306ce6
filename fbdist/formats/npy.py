"""NumPy's `.npy`."""

from numpy.lib import format as npy

from fbdist.files.location import Location
from fbdist.formats.axes import Axes
from fbdist.formats.binary import BinaryScan
from fbdist.formats.scan import ScanChoice


class NpyScan(BinaryScan):
    format = "NumPy"

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        with location.open() as file:
            read_header = (
                npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
            )
            shape, is_fortran, dtype = read_header(file)
            offset = file.tell()
        letters = Axes(location, shape, None, selection).letters
        step = -1 if is_fortran else 1
        self._lay_out(location, offset, shape[::step], dtype, letters[::step], are_final=True)
