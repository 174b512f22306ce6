import csv

import numpy as np
import pytest
import tifffile
import zarr
from support import angles, assert_same, cli, computed, fibres, run_job, sample, texture
from support.run import files_of
from support.tensor import reference, with_vessel

import fbdist

AXIS = (1, 0.4, 0.2)
SPARSE = {"sigma": "2.2 vox", "rho": "6 vox", "stride": "auto"}


@pytest.mark.parametrize(
    ("name", "sigma", "rho", "stride"),
    [
        ("mouse-micro-ct/sample.tif", 6.4, 5.55, 3),
        ("mouse-micro-ct/sample.tif", 1, 3, 2),
        ("carbon-micro-ct/fiberform.tif", 3, 5.5, 2),
        ("axons-light-sheet/axons.tif", 1, 4, 2),
    ],
)
def test_sparse_directions_are_those_of_the_full_computation_up_to_the_faces(name, sigma, rho, stride):
    volume = tifffile.imread(sample(name))[:70, :81, :83]
    field, truth = fbdist.orientation(volume, sigma, rho, stride="auto"), reference(volume, sigma, rho)
    assert field.stride == (stride,) * 3
    errors = angles(field.directions, truth.directions[::stride, ::stride, ::stride])
    faces = np.concatenate([errors.take([0, -1], axis).ravel() for axis in range(3)])
    between = np.median(angles(field.interpolated(), truth.directions))
    print(
        "stored",
        np.quantile(errors, [0.5, 0.99]),
        "faces",
        np.quantile(faces, [0.5, 0.99]),
        "between",
        between,
    )
    assert field.directions.any(-1).mean() > 0.999 and between < 0.5
    assert all((np.quantile(each, [0.5, 0.99]) < [0.1, 1]).all() for each in (errors, faces))


@pytest.mark.parametrize(
    "options",
    [
        {"voxel_size": ("3 um", 1, 1)},
        {"scales": [(5, 7), (3, 6)]},
        {"ignore": True},
        {"flat": True},
        {"nan": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_agrees_with_the_full_computation_under_every_option(options):
    options, volume = dict(options), fibres((40, 70, 90), AXIS, wavelength=20) + texture((40, 70, 90))
    if options.pop("ignore", False):
        volume, distance = with_vessel(volume, 5)
        options["ignore"] = distance < 0.5
    if options.pop("nan", False):
        volume[3, 4, 5] = np.nan
    volume = volume[0] if options.pop("flat", False) else volume
    options |= {} if "scales" in options else {"sigma": 4.5, "rho": 6}
    field, full = (fbdist.orientation(volume, stride=stride, **options) for stride in ("auto", 1))
    kept = full.directions[tuple(slice(None, None, s) for s in field.stride[3 - volume.ndim :])]
    errors = np.quantile(angles(field.directions, kept), [0.5, 0.99])
    print(field.stride, errors)
    assert field.stride[2] == 3 and np.array_equal(field.directions.any(-1), kept.any(-1))
    assert errors[0] < 0.1 and errors[1] < 1
    assert field.interpolated().shape == full.directions.shape


@pytest.mark.parametrize(("shape", "cell"), [((31, 50, 62), 8), ((1, 70, 101), 9)])
def test_mask_density_and_tables_keep_the_resolution_of_the_scan(tmp_path, shape, cell):
    volume = fibres(shape, AXIS, wavelength=16) + texture(shape) / 4
    sections = {
        "mask": {"min_intensity": 170, "minus": {"box": {"x": ["0 vox", "25 vox"]}}},
        "fod": {"cell": f"{cell} vox"},
        "regions": {"part": {"box": {"x": ["31 vox", "47 vox"]}}},
    }
    result = run_job(tmp_path, volume, orientation=SPARSE, **sections)
    full = run_job(tmp_path, volume, name="full", orientation=SPARSE | {"stride": 1}, **sections)
    assert result.directions.shape[2] == -(-shape[2] // 3) and result.directions.voxel_size_um[2] == 3
    assert np.array_equal(result.maps["mask"][...], (volume >= 170) & (np.arange(shape[2]) >= 25))
    assert result.maps["density"][...] == pytest.approx(full.maps["density"][...], abs=1e-6)
    assert np.abs(result.fod[...] - full.fod[...]).sum() < 0.03 * np.abs(full.fod[...]).sum()
    kept = result.directions[...]
    assert not kept[:, :, :8].any()
    assert np.median(angles(kept, full.directions[::3, ::3, ::3])[full.maps["mask"][::3, ::3, ::3] > 0]) < 0.1
    ours, theirs = (
        list(csv.DictReader((tmp_path / n / "tables/regions.csv").open())) for n in ("out", "full")
    )
    for row, other in zip(ours, theirs, strict=True):
        assert (row["voxels"], row["fibre_voxels"]) == (other["voxels"], other["fibre_voxels"])
        for column in ("fa_mean", "confidence_mean"):
            assert float(row[column]) == pytest.approx(float(other[column]), abs=0.005)
    assert float(theirs[0]["confidence_mean"]) == pytest.approx(
        full.maps["confidence"][...][full.maps["mask"][...] > 0].mean(), abs=1e-4
    )
    findings = [each.summary["stages"]["orientation"]["findings"] for each in (result, full)]
    assert findings[0] == findings[1]


def test_the_cut_never_shows(tmp_path):
    volume = fibres((30, 50, 80), AXIS, wavelength=16) + texture((30, 50, 80))
    volume[0, 0, 79] = np.nan
    sections = {
        "orientation": SPARSE | {"ignore": {"max_intensity": 190}, "maps": ["planarity"]},
        "mask": {"min_intensity": 250, "min_fa": 0.6, "minus": {"box": {"x": ["0 vox", "24 vox"]}}},
        "fod": {"cell": "8 vox", "lmax": 4},
    }
    whole = run_job(tmp_path, volume, **sections)
    assert 0.005 < whole.maps["mask"][...].mean() < 0.5
    for block in (24, 17):
        assert_same(
            whole, run_job(tmp_path, volume, name=f"b{block}", execution={"block": block}, **sections)
        )
    sections["fod"] |= {"only": True}
    only = run_job(tmp_path, volume, name="only", execution={"block": 20}, **sections)
    assert only.fod[...].tobytes() == whole.fod[...].tobytes()


def test_a_lost_object_of_the_mask_is_made_again_alone(tmp_path):
    options = {"orientation": SPARSE, "mask": {"min_intensity": 128}, "execution": {"block": 24}}
    run_job(tmp_path, fibres((24, 24, 72), AXIS), **options)
    before = files_of(tmp_path / "out/mask.ome.zarr")
    (tmp_path / "out/mask.ome.zarr/0/c/0/0/1").unlink()
    assert cli("verify", tmp_path / "out").status != 0
    again = fbdist.run(tmp_path / "out.yaml", workers=0)
    assert "orientation" in computed(again) and again.summary["stages"]["orientation"]["computed"] == 1
    assert files_of(tmp_path / "out/mask.ome.zarr") == before


def test_the_result_is_smaller_than_an_8_bit_scan_and_zarr_reads_it(tmp_path):
    volume = tifffile.imread(sample("mouse-micro-ct/sample.tif"))
    result = run_job(
        tmp_path,
        volume,
        orientation={"stride": "auto"},
        mask={"min_intensity": "20%"},
        fod={"cell": "16 vox"},
    )
    sizes = {
        path.name: sum(map(len, files_of(path).values())) / volume.size
        for path in tmp_path.glob("out/*.zarr")
    }
    print(sizes)
    assert sum(sizes.values()) < 1
    for name in ("mask", "fa"):
        stored = zarr.open_array(tmp_path / f"out/{name}.ome.zarr/0")[...]
        assert np.allclose(stored / (1 if name == "mask" else 10000), result.maps[name][...])


@pytest.mark.parametrize(
    "wrong", [{"stride": 0}, {"stride": "fast"}, {"sigma": "2 um"}, {"voxel_size": (1, 2)}]
)
def test_in_memory_sizes_that_make_no_sense_are_refused(wrong):
    with pytest.raises(fbdist.InputError, match=f"{next(iter(wrong))}: "):
        fbdist.orientation(texture((4, 8, 8)), **wrong)


def test_in_memory_lengths_and_unequal_sides_are_those_of_a_run(tmp_path):
    volume = texture((12, 20, 37))
    field = fbdist.orientation(volume, "2.4 um", 3, voxel_size=("3.6 um", 1.2, 1.2), stride=3)
    sides = {"z": "3.6 um", "y": "1.2 um", "x": "1.2 um"}
    result = run_job(
        tmp_path, volume, voxel_size=sides, orientation={"sigma": "2 vox", "rho": "3.6 um", "stride": 3}
    )
    assert field.voxel_size_um == pytest.approx(result.directions.voxel_size_um)
    assert field.directions == pytest.approx(result.directions[...], abs=5e-5)
