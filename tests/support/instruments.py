"""The least that makes an ND2, a LIF and a TXM file, as their libraries only read.

Each takes a volume (z, y, x) of unsigned integers, and its voxel sides in micrometres.
"""

import struct
import zlib

import numpy as np

_PAGE = 4096


def _nikon_record(name, value):
    """A type's code, a name and a value. A dictionary ends with an index of its items, which nobody reads."""
    code = {bool: 1, int: 3, float: 6, dict: 11}[type(value)]
    head = bytes([code, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if not isinstance(value, dict):
        return head + struct.pack({1: "?", 3: "<I", 6: "<d"}[code], value)
    items = b"".join(_nikon_record(*item) for item in value.items())
    return head + struct.pack("<IQ", len(value), len(head) + 12 + len(items)) + items + bytes(8 * len(value))


def write_nd2(path, volume, sides, compressed=False):
    (depth, rows, columns), bits = volume.shape, 8 * volume.itemsize
    attributes = {"uiWidth": columns, "uiWidthBytes": volume[0, 0].nbytes, "uiHeight": rows, "uiComp": 1}
    attributes |= {"uiBpcInMemory": bits, "uiBpcSignificant": bits, "uiSequenceCount": depth}
    attributes["eCompression"] = 0 if compressed else 2
    channel = {"uiCompCount": 1, "pFluorescentProbe": {"m_uiColor": 0}}
    picture = {"bCalibrated": True, "dCalibration": sides[2]}
    picture["sPicturePlanes"] = {"uiCount": 1, "sPlaneNew": {"a0": channel}}
    loop = {"eType": 4, "uLoopPars": {"uiCount": depth, "dZStep": sides[0]}}
    with path.open("wb") as file:

        def chunk(name, data, name_bytes=_PAGE - 24):
            """Returns its entry in the file's map."""
            entry = name.encode() + struct.pack("<QQ", file.tell(), len(data))
            file.write(struct.pack("<IIQ", 0x0ABECEDA, name_bytes, len(data)))
            file.write(name.encode().ljust(name_bytes, b"\0") + data)
            return entry

        chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
        entries = [
            chunk("ImageAttributesLV!", _nikon_record("SLxImageAttributes", attributes)),
            chunk("ImageMetadataSeqLV|0!", _nikon_record("SLxPictureMetadata", picture)),
            chunk("ImageMetadataLV!", _nikon_record("SLxExperiment", loop)),
        ]
        for k, plane in enumerate(volume):
            data = zlib.compress(plane.tobytes(), 1) if compressed else plane.tobytes()
            entries.append(chunk(f"ImageDataSeq|{k}!", struct.pack("<d", k) + data))
        end = b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", file.tell())
        chunk("ND2 FILEMAP SIGNATURE NAME 0001!", b"".join(entries) + end)


def write_lif(path, volume, sides):
    volume = np.ascontiguousarray(volume)
    dimensions = "".join(
        f'<DimensionDescription DimID="{n + 1}" NumberOfElements="{count}" Origin="0" '
        f'Length="{(count - 1) * side / 1e6}" Unit="m" BytesInc="{stride}" BitInc="0"/>'
        for n, (count, side, stride) in enumerate(
            zip(volume.T.shape, sides[::-1], volume.T.strides, strict=True)
        )
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="stack"><Data>'
        '<Image><ImageDescription><Channels><ChannelDescription DataType="0" ChannelTag="0" '
        f'Resolution="{8 * volume.itemsize}" NameOfMeasuredQuantity="" Min="0" Max="255" Unit="" '
        'LUTName="Gray" IsLUTInverted="0" BytesInc="0" BitInc="0"/></Channels>'
        f"<Dimensions>{dimensions}</Dimensions>"
        f'</ImageDescription></Image></Data><Memory Size="{volume.nbytes}" MemoryBlockID="MemBlock_1"/>'
        "</Element></Children></Element></LMSDataContainerHeader>"
    )

    def text(value):
        return b"*" + struct.pack("<I", len(value)) + value.encode("utf-16-le")

    with path.open("wb") as file:
        for block in (text(xml), b"*" + struct.pack("<Q", volume.nbytes) + text("MemBlock_1")):
            file.write(struct.pack("<II", 0x70, len(block)) + block)
        volume.tofile(file)


def write_txm(path, volume, side):
    depth, rows, columns = volume.shape
    info = {"ImageWidth": columns, "ImageHeight": rows, "NoOfImages": depth}
    info["DataType"] = {1: 3, 2: 5}[volume.itemsize]
    folders = {"ImageInfo": {name: np.uint32([value]) for name, value in info.items()}}
    folders["ImageInfo"]["PixelSize"] = np.float32([side])
    for k, plane in enumerate(volume):
        folders.setdefault(f"ImageData{k // 100 + 1}", {})[f"Image{k + 1}"] = plane
    with path.open("wb") as file:
        _OleWriter(file).write(folders)


class _OleWriter:
    """A compound file of version 4, whose sectors are pages, as Zeiss writes it."""

    NONE, END, TABLE, INDEX = 0xFFFFFFFF, 0xFFFFFFFE, 0xFFFFFFFD, 0xFFFFFFFC
    SMALL_SECTOR, LINKS_A_PAGE, IN_HEADER = 64, _PAGE // 4, 109

    def __init__(self, file):
        self.file, self.entries = file, [b""]
        #: Each sector's successor; and the same for streams under a page, which share the stream `small`.
        self.links, self.small_links, self.small = [], [], bytearray()
        file.seek(_PAGE)

    def chain(self, links, count):
        first = len(links)
        links += [*range(first + 1, first + count), self.END]
        return first

    def stream(self, data):
        self.file.write(data + b"\xff" * (-len(data) % _PAGE))
        return self.chain(self.links, -(-len(data) // _PAGE))

    def small_stream(self, data):
        self.small += data + bytes(-len(data) % self.SMALL_SECTOR)
        return self.chain(self.small_links, -(-len(data) // self.SMALL_SECTOR))

    def entry(self, name, kind, sibling=NONE, child=NONE, first=0, size=0):
        name = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBB3I36xIQ", name, len(name), kind, 1, self.NONE, sibling, child, first, size)

    def folder(self, items):
        """Returns the number of its first entry, from which each points to the next."""
        following = self.NONE
        for name in sorted(items, key=lambda name: (len(name), name.upper()), reverse=True):
            if isinstance(items[name], dict):
                entry = self.entry(name, 1, following, self.folder(items[name]))
            else:
                data = items[name].tobytes()
                first = self.small_stream(data) if len(data) < _PAGE else self.stream(data)
                entry = self.entry(name, 2, following, first=first, size=len(data))
            following = len(self.entries)
            self.entries.append(entry)
        return following

    def tables(self):
        """Writes the links, and the index of those pages of them that the header has no room for."""
        pages = len(self.links) // (self.LINKS_A_PAGE - 2) + 1
        table = [*range(len(self.links), len(self.links) + pages)]
        starts = range(self.IN_HEADER, pages, self.LINKS_A_PAGE - 1)
        index = [*range(table[-1] + 1, table[-1] + 1 + len(starts)), self.END]
        links = self.links + [self.TABLE] * pages + [self.INDEX] * len(starts)
        self.file.write(_words(links).ljust(pages * _PAGE, b"\xff"))
        for start, following in zip(starts, index[1:], strict=True):
            listed = _words(table[start : start + self.LINKS_A_PAGE - 1])
            self.file.write(listed.ljust(_PAGE - 4, b"\xff") + _words([following]))
        return table, index

    def write(self, folders):
        child, small = self.folder(folders), bytes(self.small)
        self.entries[0] = self.entry("Root Entry", 5, child=child, first=self.stream(small), size=len(small))
        self.entries += [self.entry("", 0)] * (-len(self.entries) % (_PAGE // 128))
        directory, small_table = self.stream(b"".join(self.entries)), self.stream(_words(self.small_links))
        counts = small_table - directory, len(self.links) - small_table
        table, index = self.tables()
        places = counts[0], len(table), directory, 0, _PAGE, small_table, counts[1], index[0], len(index) - 1
        self.file.seek(0)
        self.file.write(bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 62, 4, 0xFFFE, 12, 6))
        self.file.write(_words(places) + _words(table[: self.IN_HEADER]).ljust(4 * self.IN_HEADER, b"\xff"))


def _words(numbers):
    return np.array(numbers, "<u4").tobytes()
