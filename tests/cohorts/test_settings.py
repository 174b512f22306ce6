import yaml

from fbdist.cohorts.settings import settings_warnings
from fbdist.files.location import Location
from fbdist.storage.folder import ResultFolder


def warnings_for(tmp_path, *atlases):
    for n, atlas in enumerate(atlases):
        (tmp_path / str(n)).mkdir(exist_ok=True)
        (tmp_path / f"{n}/job.yaml").write_text(
            yaml.safe_dump({"input": {"path": f"{n}.tif"}, "atlas": atlas})
        )
    return settings_warnings([ResultFolder(Location.parse(tmp_path / str(n))) for n in range(len(atlases))])


def test_another_atlas_or_registration_is_warned_of_but_not_another_place_or_orientation(tmp_path):
    usual = {"name": "allen_mouse_25um", "orientation": "psl"}
    assert not warnings_for(tmp_path, usual, {"path": "/a/allen_mouse_25um_v1.2", "orientation": "asr"})
    assert "kim_mouse_25um in 1" in warnings_for(tmp_path, usual, {"name": "kim_mouse_25um"})[0]
    assert "affine in 1" in warnings_for(tmp_path, usual, usual | {"registration": "affine"})[0]
