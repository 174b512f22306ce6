"""What stored numbers mean, against Pillow, nibabel and the formats' conventions."""

import h5py
import imagecodecs
import nibabel
import nibabel.testing
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image, ImageOps
from support import run_job, texture
from support.formats import opened, read, whole

from fbdist.errors import InputError
from fbdist.geometry.box import Box

VOLUME = texture((6, 21, 30)).astype(np.uint8)
IMAGE = VOLUME[0]


def shown(path):
    with Image.open(path) as image:
        return np.asarray(ImageOps.exif_transpose(image).convert("L"), int)


@pytest.mark.parametrize("code", range(2, 9))
@pytest.mark.parametrize("name", ["plain.tif", "tiled.tif", "a.jpg"])
def test_an_orientation_tag_is_obeyed_as_pillow_obeys_it(name, code, tmp_path):
    exif = Image.Exif()
    exif[274] = code
    Image.fromarray(IMAGE).save(tmp_path / "a.jpg", exif=exif)
    Image.fromarray(IMAGE).save(tmp_path / "a.png", exif=exif)
    tags = {"extratags": [(274, "H", 1, code, True)]}
    tifffile.imwrite(tmp_path / "plain.tif", IMAGE, **tags)
    tifffile.imwrite(tmp_path / "tiled.tif", IMAGE, tile=(16, 16), compression="zlib", **tags)
    scan, right = opened(tmp_path / name), shown(tmp_path / ("a.jpg" if name == "a.jpg" else "a.png"))
    assert scan.shape[1:] == right.shape and scan.corrected
    assert np.abs(scan.read(Box((0, 2, 5), (1, 19, 13)))[0] - right[2:19, 5:13]).max() <= (name == "a.jpg")


@pytest.mark.parametrize("name", ["P.tif", "P.bmp", "CMYK.tif", "CMYK.jpg", "YCbCr.tif", "RGB.bmp"])
def test_colours_become_the_grey_that_pillow_shows(name, tmp_path):
    colours = Image.fromarray(np.moveaxis(VOLUME[:3], 0, -1).copy())
    if name.startswith("CMYK"):
        colours = Image.frombytes("CMYK", colours.size, np.moveaxis(VOLUME[:4] // 2, 0, -1).tobytes())
    image = colours.convert(name.partition(".")[0])
    image.save(tmp_path / name, **{"quality": 100} if name.endswith("jpg") else {})
    assert np.abs(read(tmp_path / name)[0] - np.asarray(image.convert("RGB").convert("L"), int)).max() <= 2


def test_a_palette_is_left_alone_where_it_only_shows_intensities_or_labels(tmp_path):
    ramp = np.arange(256, dtype="u2") * 257
    tifffile.imwrite(
        tmp_path / "lut.tif", VOLUME, imagej=True, colormap=np.stack([ramp, ramp[::-1], 0 * ramp])
    )
    assert np.array_equal(read(tmp_path / "lut.tif"), VOLUME) and not opened(tmp_path / "lut.tif").corrected
    colours = np.random.default_rng(0).integers(0, 2**16, (3, 256), "u2")
    tifffile.imwrite(tmp_path / "labels.tif", IMAGE, photometric="palette", colormap=colours)
    assert np.array_equal(read(tmp_path / "labels.tif", of_labels=True)[0], IMAGE)


def test_white_as_zero_is_inverted_but_not_in_an_array_of_truth(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", IMAGE, photometric="miniswhite")
    assert np.array_equal(read(tmp_path / "a.tif")[0], shown(tmp_path / "a.tif"))
    tifffile.imwrite(tmp_path / "mask.tif", VOLUME > 128)
    assert np.array_equal(read(tmp_path / "mask.tif"), VOLUME > 128)


def test_samples_that_are_no_colours_are_channels(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", np.moveaxis(VOLUME[:3], 0, -1), photometric="minisblack", planarconfig="contig"
    )
    with pytest.raises(InputError, match="Set `channel`"):
        opened(tmp_path / "a.tif")
    assert np.array_equal(read(tmp_path / "a.tif", channel=2), VOLUME[2:3])


def test_imagej_calibration_origin_and_decimal_commas(tmp_path):
    said = {
        "axes": "ZYX",
        "unit": "um",
        "spacing": "2,5",
        "xorigin": -100,
        "cf": 0,
        "c0": -32768.0,
        "c1": 1.0,
    }
    signed = VOLUME.astype(int) * 100 - 9000
    tifffile.imwrite(
        tmp_path / "a.tif", (signed + 32768).astype("u2"), imagej=True, resolution=(2, 2), metadata=said
    )
    scan = opened(tmp_path / "a.tif")
    assert np.array_equal(whole(scan), signed) and scan.dtype == np.int16
    assert (scan.stated.voxel_um, scan.stated.origin_um) == ((2.5, 0.5, 0.5), (0, 0, 50))


def test_hdf5_values_are_unsigned_and_scaled_as_netcdf_says(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v"] = VOLUME.view("i1")
        file["v"].attrs.update(_Unsigned="true", scale_factor=0.5, add_offset=-3.0)
    assert np.array_equal(read(tmp_path / "a.h5"), VOLUME * 0.5 - 3)


@pytest.mark.parametrize("name", ["small.mnc", "minc2_1_scale.mnc", "analyze.img"])
def test_minc_and_analyze_are_read_as_nibabel_reads_them(name, tmp_path):
    path = nibabel.testing.data_path / name
    if name == "analyze.img":
        nibabel.AnalyzeImage(VOLUME.T, np.diag([2, 3, 4, 1])).to_filename(path := tmp_path / name)
    scan, image = opened(path), nibabel.load(path)
    if name.endswith(".mnc"):
        assert np.allclose(whole(scan), image.get_fdata())
        assert np.allclose(scan.stated.affine_mm, image.affine[:, [2, 1, 0, 3]])
    else:
        assert np.array_equal(whole(scan), VOLUME) and scan.stated.voxel_um == (4000, 3000, 2000)


def test_a_nifti_header_with_zeros_for_its_offset_and_handedness(tmp_path):
    image = nibabel.Nifti1Image(VOLUME.T, None)
    image.set_qform(np.diag([2, 3, 4, 1]), 1)
    image.header.set_xyzt_units("micron")
    data = bytearray(image.to_bytes())
    data[76:80] = data[108:112] = bytes(4)
    (tmp_path / "a.nii").write_bytes(data)
    scan = opened(tmp_path / "a.nii")
    assert np.array_equal(whole(scan), VOLUME) and scan.stated.voxel_um == (4, 3, 2) and scan.corrected
    assert "MRtrix3 and nibabel" in scan.warnings[0]


def test_notes_may_follow_a_picture(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(IMAGE) + b"note " * 999)
    assert np.array_equal(read(tmp_path / "a.png")[0], IMAGE)


def test_only_a_file_that_was_misread_gets_a_new_fingerprint(tmp_path):
    for kind in ("minisblack", "miniswhite"):
        tifffile.imwrite(tmp_path / "a.tif", IMAGE, photometric=kind)
        assert opened(tmp_path / "a.tif").identity().endswith("allow_complex=False)") == (
            kind == "minisblack"
        )


def test_a_mirrored_file_gives_the_directions_of_the_upright_one(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", IMAGE[::-1], extratags=[(274, "H", 1, 4, True)])
    found = run_job(tmp_path, tmp_path / "a.tif").directions[...]
    assert found.any() and np.array_equal(found, run_job(tmp_path, IMAGE[None]).directions[...])


def test_a_nifti_whose_pixdim_contradicts_its_affine_says_so(tmp_path):
    image = nibabel.Nifti1Image(VOLUME.T, np.diag([0.5, 0.5, 2, 1]))
    image.header.set_xyzt_units("mm")
    nibabel.save(image, tmp_path / "sound.nii")
    image.header.set_zooms((0.002, 0.002, 0.003))
    (tmp_path / "a.nii").write_bytes(image.header.binaryblock + (tmp_path / "sound.nii").read_bytes()[348:])
    (warning,) = opened(tmp_path / "a.nii").warnings
    assert "2 × 2 × 3 um" in warning and not opened(tmp_path / "sound.nii").warnings


@pytest.mark.parametrize("names", [None, ["x", "y", "z"]])
def test_uneven_voxels_in_hdf5_follow_named_axes_or_are_warned_of(tmp_path, names):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["scan"] = VOLUME.T if names else VOLUME
        file["scan"].attrs.update({"resolution": [1.25, 1.5, 2], "unit": "um"})
        file["scan"].attrs.update({"axis_names": names} if names else {})
    scan = opened(tmp_path / "a.h5")
    assert np.array_equal(whole(scan), VOLUME) and scan.stated.voxel_um[0] == (2 if names else 1.25)
    assert ["taken as z, y, x" in warning for warning in scan.warnings] == [True] * (not names)


def test_a_plain_zarr_may_name_its_axes_and_their_units(tmp_path):
    given = {"axis_names": ["x", "y", "z"], "voxel_size": [1250, 1500, 2000], "units": ["nm"] * 3}
    zarr.create_array(tmp_path / "a.zarr", data=VOLUME.T, attributes=given)
    scan = opened(tmp_path / "a.zarr")
    assert np.array_equal(whole(scan), VOLUME) and scan.stated.voxel_um == (2, 1.5, 1.25)


def test_channels_are_told_from_slices_in_the_names_of_an_ultramicroscope(tmp_path):
    for channel, k in np.ndindex(2, len(VOLUME)):
        tifffile.imwrite(tmp_path / f"brain_C{channel:02}_xyz-Table Z{k:04}.tif", VOLUME[k] * channel)
    assert np.array_equal(whole(opened(tmp_path, channel=1)), VOLUME)
    with pytest.raises(InputError, match="set `channel`"):
        opened(tmp_path)
