"""Which convention an HDF5 file follows."""

from fbdist.files.location import Location
from fbdist.formats.bdv import BdvScan, CellsScan
from fbdist.formats.hdf5 import Hdf5Scan
from fbdist.formats.hdf5_links import Node
from fbdist.formats.imaris import ImarisScan
from fbdist.formats.minc import MincScan
from fbdist.formats.scan import Scan, ScanChoice


def open_hdf5(location: Location, selection: ScanChoice) -> Scan:
    with Node(location, "/").opened() as root:
        is_imaris = "DataSet/ResolutionLevel 0" in root or "ResolutionLevel 0/Data" in root
        is_minc = "minc-2.0" in root
        is_bdv = any(
            name[1:].isdecimal() and f"{name}/resolutions" in root for name in root if name[0] == "s"
        )
    if is_bdv:
        xml = location.parent / f"{location.name.rpartition('.')[0]}.xml"
        if (
            "/" not in (selection.dataset or "")
            and xml.exists()
            and f"{location.name}<".encode() in xml.read_bytes()
        ):
            scan = BdvScan(xml, selection)
            scan.location, scan.parts = location, (xml, *scan.parts[1:])
            return scan
        return CellsScan(location, selection)
    return (ImarisScan if is_imaris else MincScan if is_minc else Hdf5Scan)(location, selection)
