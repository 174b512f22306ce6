"""One volume in every format, each written by that format's own library where it can write."""

import io
import shutil

import fabio.edfimage
import h5py
import imagecodecs
import metaimageio
import mrcfile
import nibabel
import nrrd
import numpy as np
import pydicom
import scipy.io
import tensorstore as ts
import tifffile
import zarr
from pylibCZIrw import czi

from fbdist.files.location import Location
from fbdist.formats.readers import open_scan
from fbdist.geometry.box import Box
from support.instruments import write_lif, write_nd2, write_txm

#: Voxel sides (z, y, x) in micrometres, for the formats that can state them.
SIDES = (2.5, 1.25, 1.25)
_OME = {"PhysicalSizeZ": 2.5, "PhysicalSizeY": 1250, "PhysicalSizeX": 1250}
_OME |= {"PhysicalSizeYUnit": "nm", "PhysicalSizeXUnit": "nm"}
_IMAGEJ = {
    "imagej": True,
    "resolution": (0.8, 0.8),
    "metadata": {"axes": "ZYX", "spacing": 2.5, "unit": "um"},
}


def opened(path, **options):
    return open_scan(Location.parse(path), **options)


def whole(scan):
    return scan.read(Box.of(scan.shape))


def read(path, **options):
    return whole(opened(path, **options))


def _tiff(**options):
    return lambda path, volume: tifffile.imwrite(path, volume, **options)


def _pages(path, volume):
    with tifffile.TiffWriter(path) as writer:
        for plane in volume:
            writer.write(plane)


def _ome_channels(path, volume):
    both = np.stack([volume[::-1], volume], axis=1)
    tifffile.imwrite(path, both, ome=True, compression="zstd", metadata={"axes": "ZCYX"} | _OME)


def _pyramid(path, volume):
    fine = volume.repeat(2, 1).repeat(2, 2)
    sizes = {"axes": "ZYX", "PhysicalSizeZ": 2.5, "PhysicalSizeY": 0.625, "PhysicalSizeX": 0.625}
    with tifffile.TiffWriter(path, ome=True) as writer:
        writer.write(fine, subifds=1, tile=(16, 16), metadata=sizes)
        writer.write(volume, subfiletype=1, tile=(16, 16))


def _rgb(path, volume):
    tifffile.imwrite(path, np.stack([volume] * 3, -1), photometric="rgb", tile=(16, 16), compression="zlib")


def _planar_rgb(path, volume):
    colours = np.stack([volume[::-1], volume, volume[::-1]], 1)
    tifffile.imwrite(
        path, colours, photometric="rgb", planarconfig="separate", compression="lzw", rowsperstrip=7
    )


def slices(suffix, encode):
    def write(path, volume):
        path.mkdir()
        for k, plane in enumerate(volume):
            (path / f"Schnitt ü {k + 1}.{suffix if k % 2 else suffix.upper()}").write_bytes(encode(plane))
        for stray in ("Thumbs.db", f"._Schnitt ü 1.{suffix}", "scan.log"):
            (path / stray).write_bytes(b"junk")

    return write


def _hdf5(path, volume):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=volume, chunks=(5, 16, 16), compression="gzip")
        file["exchange/data"].attrs["element_size_um"] = np.float32(SIDES)
        file["exchange/theta"] = np.arange(9.0)


def _nexus(path, volume):
    with h5py.File(path, "w") as file:
        file.attrs["default"], data = "entry", file.create_group("entry/data")
        file["entry"].attrs["default"], file["entry/flat"] = "data", volume[::-1]
        data.attrs.update(signal="volume", axes=["x", "y", "z"])
        data["volume"] = volume.T
        for name, side, length in zip("zyx", SIDES, volume.shape, strict=True):
            data[name] = np.arange(length) * side / 1000
            data[name].attrs["units"] = "mm"


def matlab73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.transpose(value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def _vol(path, volume):
    volume.astype(">f4").tofile(path)
    z, y, x = volume.shape
    info = f"! PyHST_SLAVE VOLUME INFO FILE\nNUM_X = {x}\nNUM_Y = {y}\nNUM_Z = {z}\nvoxelSize = 1.25\n"
    path.with_name(path.name + ".info").write_text(info + "BYTEORDER = HIGHBYTEFIRST\n")


def _nifti(kind):
    def write(path, volume):
        image = kind(volume.T, np.diag([*SIDES[::-1], 1]))
        image.header.set_xyzt_units("micron")
        image.to_filename(path)

    return write


def _n5(path, volume):
    size = {"pixelResolution": {"dimensions": SIDES[::-1], "unit": "um"}}
    metadata = {"blockSize": [16, 16, 16], "compression": {"type": "gzip"}} | size
    spec = {"driver": "n5", "kvstore": f"file://{path}/raw/s0", "metadata": metadata}
    ts.open(spec, create=True, dtype=volume.dtype, shape=volume.shape[::-1]).result().write(volume.T).result()
    (path / "attributes.json").write_text('{"n5": "2.0.0"}')


def _precomputed(path, volume):
    scale = {
        "size": volume.shape[::-1],
        "resolution": [1000 * s for s in SIDES[::-1]],
        "voxel_offset": [8, 0, 4],
    }
    spec = {
        "driver": "neuroglancer_precomputed",
        "kvstore": f"file://{path}",
        "multiscale_metadata": {"type": "image", "data_type": volume.dtype.name, "num_channels": 1},
        "scale_metadata": scale | {"encoding": "raw", "chunk_size": [16, 16, 16]},
    }
    ts.open(spec, create=True).result().write(volume.T[..., None]).result()


def _ome_zarr(version):
    def write(path, volume):
        group = zarr.create_group(str(path), zarr_format={"0.4": 2, "0.5": 3}[version])
        data = np.zeros((2, 3, *volume.shape), volume.dtype)
        data[1, 2] = volume
        group.create_array("fine", shape=(2, 3, *(2 * n for n in volume.shape)), dtype=volume.dtype)
        group.create_array("coarse", data=data, chunks=(1, 1, 16, 16, 16))
        axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
        axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
        datasets = [
            {
                "path": name,
                "coordinateTransformations": [{"type": "scale", "scale": [1, 1, *(f * s for s in SIDES)]}],
            }
            for name, f in (("fine", 500), ("coarse", 1000))
        ]
        image = {"multiscales": [{"version": version, "axes": axes, "datasets": datasets}]}
        group.attrs.update(image if version == "0.4" else {"ome": image | {"version": version}})

    return write


def _nrrd(encoding):
    def write(path, volume):
        header = {"space": "LPS", "space directions": np.diag(SIDES[::-1]), "space units": ["um"] * 3}
        nrrd.write(str(path), volume, header | {"encoding": encoding}, index_order="C")

    return write


def _metaimage(**keys):
    return lambda path, v: metaimageio.write(path, v, ElementSpacing=np.array(SIDES[::-1]) / 1000, **keys)


def _mrc(path, volume):
    mrcfile.write(path, volume, voxel_size=tuple(1e4 * side for side in SIDES[::-1]))


def _edf(path, volume):
    image = fabio.edfimage.EdfImage(data=volume[0])
    for plane in volume[1:]:
        image.append_frame(data=plane)
    image.write(str(path))


def _czi(path, volume):
    with czi.create_czi(str(path), compression_options="zstd1:") as file:
        for z, plane in enumerate(volume):
            for left in (0, 10):
                file.write(plane[:, left : 12 + 9999 * left, None].copy(), (left - 30, 5), {"Z": z})
        file.write_metadata(**{f"scale_{axis}": side / 1e6 for axis, side in zip("zyx", SIDES, strict=True)})


def dicom_series(path, volume, **tags):
    """Its names and instance numbers run against its positions."""
    path.mkdir()
    for k, plane in enumerate(volume):
        data = pydicom.Dataset()
        data.set_pixel_data(plane, "MONOCHROME2", 8 * plane.itemsize)
        data.SOPClassUID, data.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
        data.InstanceNumber, data.ImageOrientationPatient = len(volume) - k, [1, 0, 0, 0, 1, 0]
        data.ImagePositionPatient, data.PixelSpacing = (
            [1, 2, round(k * SIDES[0] / 1000, 6)],
            [SIDES[1] / 1000] * 2,
        )
        data.update(tags)
        data.save_as(path / f"IM{data.InstanceNumber}", enforce_file_format=True)


def _imaris(path, volume):
    def spell(node, **values):
        node.attrs.update({key: np.frombuffer(str(value).encode(), "S1") for key, value in values.items()})

    with h5py.File(path, "w") as file:
        for level, data in enumerate((volume, volume[:, ::2, ::2])):
            channel = file.create_group(f"DataSet/ResolutionLevel {level}/TimePoint 0/Channel 0")
            channel.create_dataset("Data", data=np.pad(data, (0, 5)), chunks=True, compression="gzip")
            spell(channel, **{f"ImageSize{axis}": n for axis, n in zip("ZYX", data.shape, strict=True)})
        image = file.create_group("DataSetInfo/Image")
        for n, (axis, count, side) in enumerate(zip("XYZ", volume.shape[::-1], SIDES[::-1], strict=True)):
            spell(image, Unit="um", **{axis: count, f"ExtMin{n}": 0, f"ExtMax{n}": count * side})


def bdv(path, volume, store):
    """One view with two levels, moved by 100 voxels along x."""
    data, levels = path.with_suffix(f".{store}"), (volume, volume[:, ::2, ::2])
    for n, level in enumerate(levels):
        if store == "hdf5":
            with h5py.File(data, "a") as file:
                file[f"t00000/s03/{n}/cells"] = level.astype("u2").view("i2")
                file.require_dataset("s03/resolutions", (2, 3), "f8")[n] = 2**n, 2**n, 1
        elif store == "n5":
            spec = {"driver": "n5", "kvstore": f"file://{data}/setup3/timepoint0/s{n}"}
            ts.open(spec, create=True, dtype=level.dtype, shape=level.T.shape).result().write(
                level.T
            ).result()
        else:
            group = zarr.open_group(str(data / "view"), zarr_format=2)
            group.create_array(str(n), data=level[None, None])
            group.attrs["multiscales"] = [{"datasets": [{"path": "0"}, {"path": "1"}]}]
    groups = '<zgroups><zgroup setup="3" tp="0" path="view" indicies="0 0"/></zgroups>' * (store == "zarr")
    path.write_text(
        f'<SpimData><SequenceDescription><ImageLoader format="bdv.{store}"><{store} type="relative">'
        f"{data.name}"
        f"</{store}>{groups}</ImageLoader><ViewSetups><ViewSetup><id>3</id><size>"
        f"{' '.join(map(str, volume.T.shape))}"
        "</size><voxelSize><unit>µm</unit><size>1.25 1.25 2.5</size></voxelSize></ViewSetup></ViewSetups>"
        '</SequenceDescription><ViewRegistrations><ViewRegistration timepoint="0" '
        'setup="3"><ViewTransform><affine>'
        "1 0 0 100 0 1 0 0 0 0 1 0</affine></ViewTransform><ViewTransform><affine>1 0 0 0 0 1 0 0 0 0 2 "
        "0</affine></ViewTransform></ViewRegistration></ViewRegistrations></SpimData>",
        "utf-8",
    )


def ome_set(path, volume, companion=False, channel=1):
    """Two channels, of which one is the volume, in files of three slices."""
    path.mkdir()
    files = {f"c{c}_{z // 3}.ome.tif": (c, z) for c in range(2) for z in range(0, len(volume), 3)}
    planes = "".join(
        f'<TiffData FirstC="{c}" FirstZ="{z}" PlaneCount="{len(volume[z : z + 3])}">'
        f'<UUID FileName="{name}">{name}</UUID></TiffData>'
        for name, (c, z) in files.items()
    )
    sizes = " ".join(
        f'Size{a}="{n}" PhysicalSize{a}="{d}"' for a, n, d in zip("ZYX", volume.shape, SIDES, strict=True)
    )
    sizes += ' DimensionOrder="XYZCT" Type="uint8" SizeC="2" SizeT="1"'
    pixels = f"<Image><Pixels {sizes}>{planes}</Pixels></Image>"
    schema = 'xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    holder = "set.companion.ome" if companion else "c0_0.ome.tif"
    for name in {holder, *files}:
        body = pixels if name == holder else f'<BinaryOnly MetadataFile="{holder}"/>'
        xml = f'<?xml version="1.0"?><OME {schema} UUID="{name}">{body}</OME>'
        if name in files:
            c, z = files[name]
            tifffile.imwrite(
                path / name,
                (c == channel) * volume[z : z + 3],
                description=xml,
                metadata=None,
                photometric="minisblack",
            )
        else:
            (path / name).write_text(xml)


def _zipped(path, volume):
    _ome_zarr("0.5")(path.with_suffix(""), volume)
    shutil.make_archive(path.with_suffix(""), "zip", path.with_suffix(""))
    shutil.rmtree(path.with_suffix(""))


def _tiff_bytes(plane):
    tifffile.imwrite(file := io.BytesIO(), plane)
    return file.getvalue()


#: By file name: the writer, the keys of `input` that it needs, and the voxel sides that it states.
FORMATS = {
    "plain.tif": (_tiff(), {}, None),
    "pages.tif": (_pages, {}, None),
    "big-endian.TIFF": (_tiff(bigtiff=True, byteorder=">", compression="zlib", predictor=True), {}, None),
    "tiled.tif": (_tiff(tile=(16, 32), compression="lzw", resolution=(72, 72)), {}, None),
    "imagej.tif": (_tiff(byteorder=">", **_IMAGEJ), {}, SIDES),
    "imagej-past-4-gb.tif": (_tiff(truncate=True, **_IMAGEJ), {}, SIDES),
    "channels.ome.tif": (_ome_channels, {"channel": 1}, SIDES),
    "pyramid.ome.tif": (_pyramid, {"level": 1}, SIDES),
    "rgb.tif": (_rgb, {}, None),
    "planar.tif": (_planar_rgb, {"channel": 1}, None),
    "tif slices": (slices("tif", _tiff_bytes), {}, None),
    "png slices": (slices("png", imagecodecs.png_encode), {}, None),
    "jpg slices": (slices("jpg", lambda plane: imagecodecs.jpeg8_encode(plane, lossless=True)), {}, None),
    "jp2 slices": (slices("jp2", lambda plane: imagecodecs.jpeg2k_encode(plane, reversible=True)), {}, None),
    "scan.h5": (_hdf5, {}, SIDES),
    "scan.nxs": (_nexus, {}, SIDES),
    "v5.mat": (lambda path, v: scipy.io.savemat(path, {"n": 3, "v": v}, do_compression=True), {}, None),
    "v73.mat": (
        lambda path, v: matlab73(path, a=v[::-1], v=v.transpose(1, 2, 0)),
        {"dataset": "v", "axes": "yxz"},
        None,
    ),
    "esrf.vol": (_vol, {}, (1.25, 1.25, 1.25)),
    "one.nii": (_nifti(nibabel.Nifti1Image), {}, SIDES),
    "two.nii.gz": (_nifti(nibabel.Nifti2Image), {}, SIDES),
    "raw.nrrd": (_nrrd("raw"), {}, SIDES),
    "gzip.nrrd": (_nrrd("gzip"), {}, SIDES),
    "scan.mha": (_metaimage(CompressedData=True), {}, SIDES),
    "scan.mrc": (_mrc, {}, SIDES),
    "scan.npy": (lambda path, v: np.save(path, np.asfortranarray(v)), {}, None),
    "scan.edf": (_edf, {}, None),
    "scan.czi": (_czi, {}, SIDES),
    "scan.nd2": (lambda path, v: write_nd2(path, v, SIDES), {}, SIDES),
    "zlib.nd2": (lambda path, v: write_nd2(path, v, SIDES, compressed=True), {}, SIDES),
    "scan.lif": (lambda path, v: write_lif(path, v, SIDES), {}, SIDES),
    "scan.txm": (lambda path, v: write_txm(path, v, 1.25), {}, (1.25, 1.25, 1.25)),
    "scan.ims": (_imaris, {}, SIDES),
    "dicom": (dicom_series, {}, SIDES),
    "views.xml": (lambda path, v: bdv(path, v, "hdf5"), {}, SIDES),
    "ome set": (lambda path, v: ome_set(path, v, channel=0), {"channel": 0}, SIDES),
    "scan.zip": (_zipped, {"time": 1, "channel": 2, "level": 1}, SIDES),
    "scan.n5": (_n5, {}, SIDES),
    "precomputed": (_precomputed, {}, SIDES),
    "old.ome.zarr": (_ome_zarr("0.4"), {"time": 1, "channel": 2, "level": 1}, SIDES),
    "new.ome.zarr": (_ome_zarr("0.5"), {"time": 1, "channel": 2, "level": 1}, SIDES),
}
