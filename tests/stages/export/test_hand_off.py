"""Other tools' own readers find our exports at the right scale and place."""

import json

import nibabel
import numpy as np
import pytest
import tifffile
from support import cli, fibres, run_job
from support.dmri import affine_of, save
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLPolyDataReader

AFFINE = affine_of([0.002, -0.002, 0.003], (0, 20, 30), (1, 2, 3))


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hand-off")
    scan = save(folder / "scan.nii.gz", fibres((10, 20, 70), (1, 0.5, 0)).T, AFFINE)
    job = {"tracking": {}, "analysis": {"measures": True}, "exports": ["nifti", "tck", "tiff", "vtk"]}
    return run_job(folder, scan, voxel_size=None, execution={"block": 16}, **job), folder / "out"


def read(reader, path):
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def test_vtk_reads_the_streamlines_where_mrtrix_has_them(exported):
    result, out = exported
    data = read(vtkXMLPolyDataReader(), out / "exports/streamlines.vtp")
    lines = nibabel.streamlines.load(out / "exports/streamlines.tck").streamlines
    assert np.array_equal(vtk_to_numpy(data.GetPoints().GetData()), lines.get_data())
    assert np.diff(vtk_to_numpy(data.GetLines().GetOffsetsArray())).tolist() == [*map(len, lines)]
    assert np.array_equal(
        vtk_to_numpy(data.GetCellData().GetArray("length_um")), result.streamlines.values("length_um")
    )
    axis = np.abs(AFFINE[:3, :3] @ (1, 0.5, 0))
    colours = vtk_to_numpy(data.GetPointData().GetScalars())
    assert np.median(colours, 0) == pytest.approx(255 * axis / np.linalg.norm(axis), abs=4)


def test_vtk_reads_a_map_where_the_scan_lies(exported):
    result, out = exported
    image, point = read(vtkXMLImageDataReader(), out / "exports/fa.vti"), [0.0] * 3
    image.TransformIndexToPhysicalPoint((60, 7, 4), point)
    assert point == pytest.approx((AFFINE @ (60, 7, 4, 1))[:3], abs=1e-6)
    assert np.array_equal(vtk_to_numpy(image.GetPointData().GetArray("fa")), result.maps["fa"][...].ravel())


def test_tifffile_reads_maps_and_colours_at_their_scale(exported, tmp_path):
    result, out = exported
    assert np.array_equal(tifffile.imread(out / "exports/fa.ome.tif"), result.maps["fa"][...])
    colours = tifffile.imread(out / "exports/directions_rgb.ome.tif")
    assert np.abs(colours - 255 * np.abs(result.directions[...])).max() < 1.1
    start = result.directions.origin_um[2] + 21
    options = "--map", "directions", "--level", 1, "--box", f"x={start}um:999mm"
    assert cli("export", out, tmp_path / "part.ome.tif", *options).status == 0
    with tifffile.TiffFile(tmp_path / "part.ome.tif") as file:
        pixels, values = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"], file.asarray()
    level = result.directions.level(1)
    assert np.allclose(np.moveaxis(values, 1, -1), level[:, :, 5:], atol=1e-3)
    assert [pixels[f"PhysicalSize{axis}"] for axis in "ZYX"] == [3, 4, 4]
    assert pixels["Plane"][0]["PositionX"] == pytest.approx(start)
    assert [channel["Name"] for channel in pixels["Channel"]] == ["x", "y", "z"]


def test_a_coarser_nifti_lies_on_the_fine_one(exported, tmp_path):
    assert cli("export", exported[1], tmp_path / "fa.nii.gz", "--map", "fa", "--level", 1).status == 0
    image = nibabel.load(tmp_path / "fa.nii.gz")
    assert image.shape == (35, 10, 10) and np.allclose(image.affine @ (1, 1, 1, 1), AFFINE @ (2.5, 2.5, 1, 1))


def test_images_carry_names_and_colours(exported):
    def channels(name):
        ome = json.loads((exported[1] / f"{name}.ome.zarr/zarr.json").read_text())["attributes"]["ome"]
        return [(each["label"], each["color"], each["window"]["end"]) for each in ome["omero"]["channels"]]

    assert channels("directions") == [("x", "FF0000", 32767), ("y", "00FF00", 32767), ("z", "0000FF", 32767)]
    assert channels("fa") == [("fa", "FFFFFF", 10000)]
