"""All that follows from a registration, with one that is given as brainreg writes it and so is exact."""

import json
import shutil
from unittest import mock

import nibabel
import numpy as np
import pytest
import tifffile
import yaml
from scipy import ndimage
from support import angles, cli
from support.atlas import (
    ATLAS_SHAPE,
    BACK,
    BODY,
    FIBRES,
    FRONT,
    GENU,
    NUCLEUS,
    TREE,
    atlas_job,
    dice,
    labels_at,
    points_of,
    rows_of,
    structures_of,
    write_atlas,
)
from support.run import quick_run

import fbdist
from fbdist.files.location import Location
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.reference.atlas.table import StructureTable
from fbdist.storage.transform import StoredTransform
from fbdist.tuning.places import region_middle

SHAPE, LETTERS = (52, 64, 88), "ilp"
MIDDLE = (np.array(ATLAS_SHAPE) - 1) / 2 * 0.2


def bent(points):
    return points + 0.2 * np.sin(points[..., [1, 2, 0]] / 2) * [0, 1, 1] + [0.13, 0.02, 0.03]


POINTS = bent(points_of(SHAPE, 0.1, LETTERS))


def in_atlas_mm(points):
    """Along the atlas's z, y and x, from its first voxel."""
    return MIDDLE - points[..., [1, 2, 0]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("named")
    write_atlas(folder / "toy")
    (folder / "brainreg").mkdir()
    # Along the scan's z, brainreg reduces with SciPy's zoom.
    points = points_of((44, 26, 32), 0.2, "asr")
    points[..., 2] = ndimage.zoom(points_of(SHAPE, 0.1, LETTERS)[::-1, 0, :1, 2], (0.5, 1), order=1)
    fields = in_atlas_mm(bent(points)).astype(np.float32)
    for axis in range(3):
        tifffile.imwrite(folder / f"brainreg/deformation_field_{axis}.tiff", fields[..., axis])
    (folder / "brainreg/brainreg.json").write_text(json.dumps({"orientation": LETTERS}))
    return folder


def given(folder, **keys):
    return {
        "path": str(folder / "toy"),
        "transform": {"path": str(folder / "brainreg"), "format": "brainreg"},
    } | keys


SECTIONS = {
    "mask": {"structure": "root", "minus": {"structure": "Occipital cortex", "hemisphere": "left"}},
    "regions": {
        "tract": {"structure": "cc"},
        "nucleus": {"structure": NUCLEUS, "hemisphere": "right"},
        "bark": {"structure": "CTX"},
    },
    "tracking": {
        "seeds": {"count": 300, "mask": {"structure": "CP", "hemisphere": "right"}},
        "max_angle": 20,
    },
    "analysis": {
        "connectivity": {"depth": 1},
        "profiles": {
            "a": {"through": ["CP right", "CTX"], "clip": True},
            "b": {"through": ["nucleus", "bark"], "clip": True},
        },
    },
}


@pytest.fixture(scope="module")
def out(folder):
    atlas = given(folder, carry=True, cell="400 um")
    quick_run(atlas_job(folder, POINTS, atlas, **SECTIONS, exports=["nifti", "tck"]))
    return folder / "out"


def true_labels():
    """Of the atlas's nearest voxel, and whether that is on the right."""
    nearest = (np.floor(POINTS / 0.2) + 0.5) * 0.2
    return labels_at(nearest), nearest[..., 0] > 0


def test_a_structure_has_its_descendants_and_sides(out):
    (labels, right), table = true_labels(), structures_of(out)
    regions = {row["region"]: int(row["voxels"]) for row in rows_of(out / "tables/regions.csv")}
    assert regions["tract"] == pytest.approx(np.isin(labels, [GENU, BODY]).sum(), rel=0.01)
    assert regions["nucleus"] == pytest.approx(((labels == NUCLEUS) & right).sum(), rel=0.02)
    assert [int(table[key]["voxels"]) for key in (("cc", "both"), ("CP", "right"))] == [
        regions["tract"],
        regions["nucleus"],
    ]
    assert float(table["FC", "left"]["volume_mm3"]) == pytest.approx(
        ((labels == FRONT) & ~right).sum() / 1e3, 0.02
    )
    assert len(table) == 3 * len(TREE)
    assert table["gone", "both"]["name"].startswith("'=") and table["gone", "both"]["odi"] == ""
    assert float(table["OC", "left"]["fibre_density"]) == 0 < float(table["OC", "right"]["fibre_density"])
    assert float(table["cc", "both"]["coverage"]) == 1


def test_brainregs_fields_are_placed_as_it_reduced_the_scan(out):
    transform, index = StoredTransform(Location.parse(out / "atlas/transform.npz")).value, np.indices(SHAPE)
    found = transform.to_reference(100.0 * np.moveaxis(index[::-1], 0, -1))[..., ::-1] / 1000
    assert np.quantile(np.abs(found - in_atlas_mm(POINTS))[labels_at(POINTS) > 0], 0.99) < 0.003


def test_axes_are_anatomical_and_the_sides_are_pooled_as_mirror_images(out):
    table = structures_of(out)
    for side, mirror in (("left", -1), ("right", 1), ("both", 1)):
        axis = [float(table["CP", side][f"axis_{name}"]) for name in ("right", "anterior", "superior")]
        assert angles(axis, FIBRES * [mirror, 1, 1]) < 8
        assert table["CP", side]["main_axis"] == "anterior-posterior"
    assert float(table["CP", "both"]["odi"]) < 1.5 * float(table["CP", "right"]["odi"])


def test_means_are_those_of_the_maps(out):
    (labels, right), result = true_labels(), fbdist.open_result(out)
    inside = (labels == FRONT) & right & result.directions[...].any(-1)
    for name in ("fa", "confidence"):
        mean = float(structures_of(out)["FC", "right"][f"{name}_mean"])
        assert mean == pytest.approx(result.maps[name][...][inside].mean(), abs=0.003)


def test_neither_the_cut_nor_s3_nor_an_interruption_shows(folder, out, memory_s3):
    job, remote = folder / "out.yaml", Location.parse("s3://brains/out")
    with (
        mock.patch.object(StructureTable, "finish", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        quick_run(job, remote.url, execution__block=37)
    result = quick_run(job, remote.url, execution__block=37)
    assert result.summary["stages"]["atlas_registration"]["computed"] == 0
    for file in (*out.glob("tables/*"), *out.glob("exports/*")):
        assert (remote / str(file.relative_to(out))).read_bytes() == file.read_bytes(), file.name
    chosen = (each.streamlines.through_region("FC").indices for each in (result, fbdist.open_result(out)))
    assert np.array_equal(*chosen)


def test_the_connectome_has_names_at_its_depth(out):
    matrix = {row.pop("label"): row for row in rows_of(out / "tables/connectivity.csv")}
    assert list(matrix) == [
        f"{name} {side}" for side in ("left", "right") for name in ("root", "CTX", "cc", "CP")
    ]
    counts = {name: sum(map(int, row.values())) for name, row in matrix.items()}
    assert sum(counts[name] for name in counts if "right" in name) > 4 * counts["CTX left"] + 200


def meeting(result, inside):
    """The streamlines with a point in some voxels, and those with one in or beside them."""
    voxels = [tuple(np.rint(line[:, ::-1] / 100).astype(int).T) for line in result.streamlines]
    return (
        {n for n, at in enumerate(voxels) if each[at].any()}
        for each in (ndimage.minimum_filter(inside, 3), ndimage.maximum_filter(inside, 3))
    )


def test_streamlines_are_chosen_by_structure_without_the_scan_or_the_atlas(folder, out, tmp_path):
    shutil.copytree(out, tmp_path / "moved")
    (tmp_path / "moved/job.yaml").unlink()
    (labels, right), result = true_labels(), fbdist.open_result(tmp_path / "moved")
    lines = result.streamlines
    for name, inside in (("CTX", np.isin(labels, [FRONT, BACK])), ("Frontal cortex right", labels == FRONT)):
        sure, near = meeting(result, inside & (right | (name == "CTX")))
        assert set() < sure <= set(lines.through_region(name).indices) <= near < set(range(len(lines)))
    for name in ("CTX", "cerebral cortex", 10):
        assert np.array_equal(lines.through_region(name).indices, lines.through_region("bark").indices)
    assert len(lines.through_region("right")) == len(lines) > 20 * len(lines.through_region("CP left"))
    assert cli("export", out, tmp_path / "a.tck", "--region", "CTX right", "--region", "FC").status == 0
    both = lines.through_region("CTX right").through_region("FC")
    assert len(nibabel.streamlines.load(tmp_path / "a.tck").streamlines) == len(both) > 0


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("cp left", 'no region or structure "cp left". Did you mean "CP left" (Caudoputamen)?'),
        ("trakt", 'Did you mean "tract"'),
        ("99", "tables/structures.csv"),
        ("gone", 'the scan has no voxel of "gone"'),
    ],
)
def test_every_command_answers_a_wrong_name_alike(folder, out, tmp_path, name, said):
    for command in (
        ["export", out, tmp_path / "a.tck"],
        ["figure", out, tmp_path / "a.png", "--view", "3d"],
        ["preview", folder / "out.yaml"],
    ):
        outcome = cli(*command, "--region", name)
        assert outcome.status == 2 and said in outcome.err


def test_a_preview_looks_inside_a_structure_once_the_atlas_is_registered(folder, out, tmp_path):
    labels, right = true_labels()
    for name, label, side in (("corpus callosum, body left", BODY, False), ("nucleus", NUCLEUS, True)):
        at = tuple(round(um / 100) for um in region_middle(make_plan(load_job(folder / "out.yaml")), name))
        assert (labels[at], right[at]) == (label, side)
    outcome = cli("preview", folder / "out.yaml", "--region", "CP", "--set", f"output={tmp_path / 'new'}")
    assert "until the atlas is registered" in outcome.err


def test_a_profile_runs_from_a_structure(out):
    rows = rows_of(out / "tables/profiles.csv")
    assert labels_at(POINTS[tuple(round(float(rows[0][f"{axis}_um"]) / 100) for axis in "zyx")]) == NUCLEUS
    assert [row | {"bundle": "b"} for row in rows[:100]] == rows[100:]


def test_a_cohort_is_narrowed_to_a_structure_and_side(out, tmp_path):
    for n in range(4):
        shutil.copytree(out, tmp_path / str(n))
    (tmp_path / "animals.csv").write_text("result,group\n0,a\n1,a\n2,b\n3,b\n")
    fbdist.cohort(tmp_path / "animals.csv", tmp_path / "cohort", only=["caudoputamen left", "tract"])
    found = {(row["name"], row["hemisphere"]) for row in rows_of(tmp_path / "cohort/measures.csv")}
    assert found == {("CP", "left"), ("tract", "")}
    assert 'Did you mean "cc"' in cli("cohort", tmp_path / "animals.csv", "--only", "callosum").err


def test_exports_lie_in_the_atlas_and_are_reoriented(out):
    from fbdist.methods.bingham import fit_scatter, scatter_of

    def from_middle(world):
        return world + MIDDLE[[2, 0, 1]]

    fod = nibabel.load(out / "exports/fod_in_atlas.nii.gz")
    points = from_middle(
        nibabel.affines.apply_affine(fod.affine, np.moveaxis(np.indices(fod.shape[:3]), 0, -1))
    )
    cells = nibabel.affines.apply_affine(np.linalg.inv(fod.affine), POINTS - from_middle(0))
    jacobians = np.stack(np.gradient(POINTS, axis=(2, 1, 0)), -1)
    moved = (jacobians @ fbdist.open_result(out).directions[...][..., None])[..., 0]
    for sign in (1, -1):
        inside = (labels_at(points) == NUCLEUS) & (sign * points[..., 0] > 0.5)
        some = moved[ndimage.map_coordinates(inside, np.moveaxis(cells, -1, 0), order=0)]
        truth = np.linalg.eigh(some.T @ some)[1][:, 2]
        assert angles(fit_scatter(scatter_of(fod.get_fdata()[inside].sum(0))).axis, truth) < 1.5
    for streamline in nibabel.streamlines.load(out / "exports/streamlines_in_atlas.tck").streamlines:
        assert np.linalg.norm(from_middle(streamline) - [1, 0.8, -0.5], axis=1).min() < 1
    assert FRONT in np.asarray(nibabel.load(out / "exports/structures.nii.gz").dataobj)


@pytest.mark.parametrize("moving", ["scan", "atlas"])
def test_an_atlas_of_files_takes_a_matrix_from_ants(folder, tmp_path, moving):
    labels = tifffile.imread(folder / "toy/annotation.tiff")
    tifffile.imwrite(tmp_path / "labels.tif", labels.transpose(2, 0, 1)[::-1].repeat(2, 1))
    rows = "".join(f'{id},{short},"{name}",{[0, *path][-2]}\n' for id, short, name, path in TREE)
    (tmp_path / "tree.csv").write_text("id,acronym,name,parent_structure_id\n" + rows)
    # As pir, x, y and z run left, superior and anterior. ITK's world is left, posterior, superior.
    points, matrix, lps = points_of((88, 52, 64), 0.1, "pir"), np.eye(4), np.diag([-1, -1, 1, 1])
    matrix[:3] = np.c_[[[-1, 0, 0], [0, 0, 1], [0, 1, 0]], points[0, 0, 0] - MIDDLE[[2, 0, 1]]]
    matrix = lps @ (np.linalg.inv(matrix) if moving == "scan" else matrix) @ lps
    numbers = " ".join(map(str, [*matrix[:3, :3].ravel(), *matrix[:3, 3]]))
    (tmp_path / "ants.txt").write_text(
        f"Transform: AffineTransform_double_3_3\nParameters: {numbers}\nFixedParameters: 0 0 0\n"
    )
    atlas = {
        "template": {
            "path": str(folder / "toy/reference.tiff"),
            "voxel_size": "200 um",
            "orientation": "asr",
        },
        "labels": {
            "path": "labels.tif",
            "voxel_size": {"z": "200 um", "y": "100 um", "x": "200 um"},
            "orientation": "las",
        },
        "tree": "tree.csv",
        "transform": {"path": "ants.txt", "format": "ants", "moving": moving},
    }
    if moving == "scan":
        with pytest.raises(fbdist.InputError, match="better on the template when flipped"):
            quick_run(atlas_job(tmp_path, points, atlas, name="flipped"), atlas__labels__orientation="lai")
    quick_run(atlas_job(tmp_path, points, atlas, mask={"structure": "cc", "hemisphere": "left"}))
    found = fbdist.open_result(tmp_path / "out").maps["mask"][...] > 0
    assert (
        dice(
            found,
            np.isin(labels_at((np.floor(points / 0.2) + 0.5) * 0.2), [GENU, BODY]) & (points[..., 0] < 0),
        )
        > 0.99
    )


def test_an_atlas_is_found_in_the_cache_by_name(folder, tmp_path, monkeypatch):
    shutil.copytree(folder / "toy", tmp_path / "cache/toy_200um_v1.10")
    (tmp_path / "cache/toy_200um_v1.2").mkdir()
    (tmp_path / "bg_config.conf").write_text(f"[default_dirs]\nbrainglobe_dir = {tmp_path / 'cache'}\n")
    monkeypatch.setenv("BRAINGLOBE_CONFIG_DIR", str(tmp_path))
    job = atlas_job(tmp_path, POINTS, {"name": "toy_200um"}, mask={"structure": "cx"})
    assert 'Did you mean "CTX"' in cli("run", job, "--workers", 0).err
    assert 'Did you mean "toy_200um"' in cli("run", job, "--workers", 0, "--set", "atlas.name=toy_20um").err


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (
            {"mask": {"structure": "callosum"}},
            'mask.structure: the atlas has no structure "callosum". Did you mean "cc"',
        ),
        ({"regions": {"a": {"structure": "cp"}}}, 'Did you mean "CP" (Caudoputamen)'),
        ({"mask": {"name": "cx left"}}, 'mask.name: there is no region or structure "cx left". Did you'),
        ({"orientation": {"ignore": {"structure": 99}}}, "orientation.ignore.structure: the atlas has no"),
        ({"mask": {"structure": ["cc", "gone"]}}, 'the scan has no voxel of "gone"'),
        ({"mask": {"hemisphere": "left"}, "atlas": None}, "mask.hemisphere: needs an atlas"),
        ({"atlas": {"orientation": "irp"}}, "is irp, but brainreg was given ilp"),
        ({"atlas": {"orientation": "pal"}}, "is not an orientation"),
        ({"atlas": {"hemisphere": "left"}}, "set mask.hemisphere"),
        ({"atlas": {"maps": ["fa"]}}, 'Add "carry: true"'),
        ({"atlas": {"path": "nowhere"}}, "has no metadata.json"),
        ({"input": {"voxel_size": "80 um"}}, "do not span the scan"),
        ({"input": {"voxel_size": "1 um"}, "atlas": {"transform": None}}, "too unlike to register"),
    ],
)
def test_what_is_wrong_is_said(folder, out, tmp_path, change, said):
    job = {"input": {"path": str(folder / "out-scan.zarr"), "voxel_size": "100 um"}, "atlas": given(folder)}
    job |= {key: value and job.get(key, {}) | value for key, value in change.items()}
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(job | {"output": "out"}))
    with pytest.raises(fbdist.InputError) as error:
        quick_run(tmp_path / "job.yaml")
    assert said in str(error.value)
