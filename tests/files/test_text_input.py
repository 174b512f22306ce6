"""Job files and CSV as editors and spreadsheets save them."""

import pytest

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.numbers import read_numbers
from fbdist.formats.points import read_points_um
from fbdist.formats.tile_list import read_tile_list
from fbdist.geometry.grid import Grid
from fbdist.job.load import load_job

JOB = "input:\n  path: scan.tif\n  voxel_size: 1.2 µm\noutput: out\nmask: {min_intensity: 1e-7}\n"
POINTS = [[1.5, 20, 3], [1250.25, -5, 0.5]]


def saved(folder, content, name="file.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Location.parse(folder / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"])
@pytest.mark.parametrize(
    "text", [JOB, JOB.replace("\n", "\r\n"), JOB.replace("  ", "\t").replace("2 ", "2\xa0")]
)
def test_a_job_is_read_however_it_was_saved(text, encoding, tmp_path):
    job = load_job(saved(tmp_path, text.encode(encoding), "job.yaml").url).job
    assert job.input.voxel_size.um == (1.2, 1.2, 1.2) and job.mask.min_intensity == 1e-7


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(30)),
            "expands",
        ),
        ("a: " + "[" * 5000 + "]" * 5000, "nested deeper than the limit"),
        ("a: &a [*a]", "alias inside"),
        ("#" * 2**21, "over the limit"),
        ('input: {path: "C:\\scans"}', "forward slashes"),
        ("II*\0\x08\0\0\0\x01\x02", "not text"),
    ],
    ids=range(6),
)
def test_a_job_past_a_limit_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_job(saved(tmp_path, text, "job.yaml").url)


@pytest.mark.parametrize(
    "content",
    [
        "1.5,20,3\n1250.25,-5,0.5",
        "My seeds\n1.5 20  3\n\n1250.25 −5 5e-1\n",
        "0,1,2\n1.5,20,3\n1250.25,-5,.5\n",
        ",0,1,2\n0,1.5,20,3\n1,1250.25,-5,.5\n",
        "# x y z\n1.5 20 3\n1250.25 -5 .5\n",
        "# x,y,z\n1.5,20,3\n# a remark\n1250.25,-5,.5\n",
        "Seeds, day 2;;;\r\n;;;\r\nid;Z (µm);Y (µm);X (µm)\r\n1;3;20;1,5\r\n2;0,5;-5;1.250,25\r\n".encode(
            "latin-1"
        ),
        "x_um\ty_mm\tz\n1,5\t0,02\t3\n1250,25\t-0,005\t0,5\n".encode("utf-16"),
        '\ufeffsep=,\nx,y,z,\n"1,5",20,3,\n"1 250,25",-5,"0,5",\n',
    ],
    ids=range(9),
)
def test_points_are_read_however_they_were_saved(content, tmp_path):
    assert read_points_um(saved(tmp_path, content)).tolist() == POINTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y;z\n1,250;2;3\n", ':2: "1,250" may be a decimal or thousands'),
        ("x,y,z\n1,5,2,5,3,5\n", ":2: has 6 cells"),
        ("1,2,3\n4,nan,6\n", ':2: "nan" is not a number'),
        ("1,oops,3\n4,5,6\n", ':1: "oops" is not a number'),
        ("x (vox),y,z\n1,2,3\n", "not a unit of length"),
        ("x,y,z\n#DIV/0!,2,3\n4,5,6\n", ':2: "#DIV/0!" is not a number'),
        ("id,x,y,z\na,1,2,3\nTotal,1,2,3\n", ":3: is a row of totals"),
        ("x,y\n1,2\n", "no column z"),
        (",2,3\n4,5,6\n", ":1: a number is missing"),
        ("0,1,2\n4,5,6\n", "may be a point or a header"),
        ("# positions in mm\nx,y,z\n1,2,3\n", ":1: speaks of mm"),
        ("x,y,z,unit\n1,2,3,mm\n", "column of units"),
        ("x,y,z\n", "holds no points"),
    ],
)
def test_points_that_could_be_misread_are_refused(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_points_um(saved(tmp_path, content))


def test_tile_offsets_need_a_unit_in_the_heading_or_the_cell(tmp_path):
    ((files, offset, *_),) = read_tile_list(
        saved(tmp_path, "path,z,x (vox)\nday 1\\a.h5,1.5e2 um,4\n"), 10
    ).tiles
    assert files["path"].url == str(tmp_path / "day 1/a.h5") and offset == {"z": "150.0 um", "x": "4.0 vox"}
    with pytest.raises(InputError, match=":2: 150 has no unit"):
        read_tile_list(saved(tmp_path, "path,z\na.h5,150\n"), 10)


@pytest.mark.parametrize(
    "content", ["index,axis-0,axis-1,axis-2\n0,1,2,3\n", "x (px),y (px),z (px)\n3,2,1\n"]
)
def test_points_in_voxels_count_from_the_scans_first(content, tmp_path):
    grid = Grid((9, 9, 9), (4, 2, 1), (100, 0, 10))
    assert read_points_um(saved(tmp_path, content), grid=grid).tolist() == [[13, 4, 104]]


def test_commas_are_decimal_where_something_else_parts_the_numbers(tmp_path):
    assert read_numbers(saved(tmp_path, "0 0,707 -1\n1 0 0,5\n")).tolist() == [[0, 0.707, -1], [1, 0, 0.5]]
    assert read_numbers(saved(tmp_path, "0, 707, -1\n")).tolist() == [[0, 707, -1]]
    with pytest.raises(InputError, match="thousands"):
        read_numbers(saved(tmp_path, "0 1,000 2,000\n"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("output: $SCRATCH/out", "shell's variable"),
        ("output: 'D:\\out'", "path on Windows"),
        ("output: out\ntracking: {seeds: {count: 10.000}}", "may be 10 or 10000"),
        ("output: out\norientation: {rho: 1,5 um}", "comma splits a number"),
    ],
)
def test_a_typed_value_is_never_taken_for_another(keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_job(saved(tmp_path, "input: {path: a.tif}\n" + keys, "job.yaml").url)


def test_backslashes_part_folders(tmp_path):
    job = load_job(saved(tmp_path, "input: {path: data\\a.tif}\noutput: out", "job.yaml").url).job
    assert job.input.path.url == str(tmp_path / "data/a.tif")
