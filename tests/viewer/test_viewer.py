import contextlib
import http.client
import json
import shutil

import numpy as np
import pytest
from support import cli, run_job, save_zarr
from support.browser import browser
from support.report import ROD_JOB, ROD_RADIUS, ROD_Y, ROD_Z, SHAPE, is_red, rod
from support.s3 import upload
from support.viewer import READY, opened, serving, shown

import fbdist
from fbdist.files.location import Location
from fbdist.scenes.sources import Sources
from fbdist.storage.folder import ResultFolder
from fbdist.viewer.annotations import LINE
from fbdist.viewer.scene import Scene


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("viewer")
    run_job(folder, rod(), **ROD_JOB, regions={"<left>": {"box": {"x": ["-1 um", "39 um"]}}})
    (folder / "secret.txt").write_text("private")
    return folder / "out"


@pytest.fixture(scope="module")
def viewer(out):
    with serving(out) as viewer:
        yield viewer


def ask(viewer, path, method="GET", **headers):
    """A path that starts with a slash is sent as it is. Others go under the viewer's address."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", viewer.port, timeout=60)) as connection:
        connection.request(method, path if path[0] == "/" else f"/v/{viewer.token}/{path}", headers=headers)
        response = connection.getresponse()
        return response.status, response.read()


def lines(viewer, key):
    status, data = ask(viewer, f"data/streamlines/{key}")
    count = int.from_bytes(data[:8], "little")
    assert status == 200 and len(data) == 8 + count * (LINE.itemsize + 8)
    return np.frombuffer(data, LINE, count, 8), np.frombuffer(data, "<u8", count, 8 + count * LINE.itemsize)


def test_chunks_hold_the_scan_and_the_maps_in_their_own_units(viewer, out):
    chunk = "0/64-72_0-56_0-40"
    assert ask(viewer, f"data/scan/{chunk}")[1] == rod()[:, :, 64:].tobytes()
    assert ask(viewer, f"data/fa/{chunk}")[1] == fbdist.open_result(out).maps["fa"][:, :, 64:].tobytes()
    colour = np.frombuffer(ask(viewer, f"data/directions/{chunk}")[1], np.uint8).reshape(3, 40, 56, 8)
    assert is_red(colour[:, ROD_Z, ROD_Y, 0]) and not colour[:, 30, 10].any()


def test_a_large_scan_without_coarse_levels_starts_hidden_or_else_zoomed_in(tmp_path, monkeypatch):
    def first_view(pyramids):
        (folder := tmp_path / str(pyramids)).mkdir()
        run_job(folder, np.tile(rod(), (1, 1, 4)), pyramids=pyramids)
        scene = Scene(Sources(ResultFolder(Location.parse(folder / "out"))))
        state = scene.state("")
        return {each["name"] for each in state["layers"] if each["visible"]}, state, scene.warnings

    monkeypatch.setattr("fbdist.viewer.scene._LARGEST_LEVEL", 200)
    on, whole, warnings = first_view(True)
    assert on == {"directions"} and "No coarse levels are stored for scan," in warnings[0]
    on, near, _ = first_view(False)
    assert on == {"scan", "directions"} and near["crossSectionScale"] < whole["crossSectionScale"] / 2


def test_each_cell_of_each_level_holds_the_streamlines_in_it_and_finer_levels_more_points(viewer):
    levels, steps = json.loads(ask(viewer, "data/streamlines/info")[1])["spatial"], []
    assert len(levels) == 2
    for level in levels:
        found = []
        for cell in np.ndindex(*level["grid_shape"]):
            held, ids = lines(viewer, f"{level['key']}/{'_'.join(map(str, cell))}")
            assert ((held["start"] + held["end"]) / 2 // level["chunk_size"] == cell).all()
            if len(held):
                assert ask(viewer, f"data/streamlines/id/{ids[-1]}")[1] == held[-1].tobytes()
            found.append(held)
        every = np.concatenate(found)
        x, y, z = every["start"].T / 2 - 0.5
        assert np.hypot(y - ROD_Y, z - ROD_Z).max() < ROD_RADIUS + 1 and np.ptp(x) > 0.9 * SHAPE[2]
        steps.append(np.median(np.linalg.norm(every["end"] - every["start"], axis=1)))
    assert steps[1] < steps[0]


@pytest.mark.parametrize(
    "path",
    [
        "../../secret.txt",
        "data/../../secret.txt",
        "data/scan/../../../secret.txt",
        "data/%2e%2e/%2e%2e/secret.txt",
        "..%2f..%2fsecret.txt",
        "link",
        "job.yaml",
        "/secret.txt",
        "/v/0123/report.html",
        "data/scan/0/0-72_0-56_0-40",
        "data/scan/0/64-128_0-56_0-40",
        "data/scan/9/0-8_0-8_0-8",
        "data/streamlines/0/1_0_0",
    ],
)
def test_nothing_but_the_result_is_served(viewer, out, path):
    if not (out / "link").exists():
        (out / "link").symlink_to(out.parent / "secret.txt")
    status, body = ask(viewer, path)
    assert status == 404 and b"private" not in body


def test_it_is_read_only_and_on_loopback_under_any_port(viewer):
    assert viewer.server_address[0] == "127.0.0.1"
    assert ask(viewer, "report.html", Host="localhost:9000")[0] == 200
    assert ask(viewer, "report.html", Host="example.org")[0] == 403
    assert all(ask(viewer, "report.html", method)[0] in (404, 501) for method in ("PUT", "POST", "DELETE"))


def test_a_result_on_s3_is_served_as_a_local_one_is(viewer, out, bucket, s3_endpoint):
    upload(out, f"{bucket}/out", s3_endpoint)
    with serving(f"{bucket}/out") as remote:
        for path in ("data/directions/0/0-64_0-56_0-40", "data/streamlines/1/0_1_0", "report.html"):
            assert ask(remote, path) == (200, ask(viewer, path)[1])


def test_a_result_is_served_when_its_input_has_gone(tmp_path):
    run_job(tmp_path, rod(), **ROD_JOB)
    shutil.rmtree(tmp_path / "out-scan.zarr")
    with serving(tmp_path / "out") as viewer:
        assert ask(viewer, "data/directions/info")[0] == 200
        assert "out-scan.zarr" in viewer.scene.warnings[0]


def test_a_folder_that_is_no_result_and_a_taken_port_are_refused(viewer, out):
    assert "is not an fbdist result" in cli("view", out.parent).err
    taken = cli("view", out, "--port", viewer.port)
    assert taken.status == 2 and "--port" in taken.err


def test_a_rerun_is_served_without_a_restart_and_a_replaced_scan_is_not(tmp_path):
    run_job(tmp_path, rod(), **ROD_JOB)
    with serving(tmp_path / "out") as viewer:
        many, stamp = lines(viewer, "0/0_0_0")[0], ask(viewer, "stamp")[1]
        fbdist.run(tmp_path / "out/job.yaml", workers=0)
        assert ask(viewer, "stamp")[1] == stamp
        fbdist.run(tmp_path / "out/job.yaml", workers=0, overrides={"tracking.seeds.spacing": "6 vox"})
        assert len(lines(viewer, "0/0_0_0")[0]) < len(many) / 4 and ask(viewer, "stamp")[1] != stamp
        shutil.rmtree(tmp_path / "out-scan.zarr")
        save_zarr(tmp_path / "out-scan.zarr", rod()[::-1])
        assert ask(viewer, "data/scan/info")[0] == 404 and "has changed" in viewer.scene.warnings[0]
    assert "has changed" in cli("figure", tmp_path / "out", tmp_path / "a.png", "--show", "scan").err


def test_regions_and_peaks_are_served_where_they_lie(viewer):
    region = np.frombuffer(ask(viewer, "data/region_0/0/0-64_0-56_0-40")[1], np.uint8).reshape(40, 56, 64)
    assert region[:, :, :20].all() and not region[:, :, 20:].any()
    peaks = np.frombuffer(ask(viewer, "data/fod_peaks/0/0-9_0-7_0-5")[1], np.float32).reshape(9, 5, 7, 9)
    assert np.allclose(np.abs(peaks[:3, ROD_Z // 8, ROD_Y // 8, 4]), [1, 0, 0], atol=0.05)
    assert not peaks[:, 4, 0].any()


def test_chromium_draws_every_layer_in_place_and_keeps_a_view(out, tmp_path):
    out = shutil.copytree(out, tmp_path / "out", symlinks=True)  # whose usual port is free
    view = """JSON.stringify([viewer.position.toJSON(), viewer.crossSectionScale.value,
        viewer.layerManager.managedLayers.map(l => [l.name, l.visible, l.toJSON().shaderControls])])"""
    with browser(webgl=True) as page:
        with serving(out) as viewer:
            opened(page, viewer.url)
            names = page.value("viewer.layerManager.managedLayers.map(l => l.name)")
            assert names == [each.name for each in viewer.scene.layers.values()] and "region <left>" in names
            page.value("viewer.layout.restoreState('xy'); viewer.showScaleBar.value = false")
            scan = shown(page, "scan")
            bundle = scan.min(-1) > 70
            assert 0.05 < bundle.mean() < 0.4
            for name, least in (("streamlines", 0.97), ("fod_peaks", 0.6)):
                red = is_red(shown(page, name))
                assert red.sum() > 500 and bundle[red].mean() > least
            tinted = (shown(page, "scan", "fa") != scan).any(-1)
            assert tinted[bundle].mean() > 0.9 and tinted[~bundle].mean() < 0.1
            assert "Fractional anisotropy" in page.value("document.getElementById('fbdist-key').textContent")

            page.value("""viewer.position.value = Float32Array.of(9, 30, 14);
                viewer.crossSectionScale.value = 0.5;
                viewer.layerManager.getLayerByName('scan').layer.shaderControlState.restoreState(
                    {normalized: {range: [3, 77]}})""")
            page.wait_for("/3,77/.test(decodeURIComponent(location.hash))")
            before, address = page.value(view), page.value("location.href")
            page.value("window.old = true; location.reload()")
            page.wait_for(f"!window.old && {READY}")
            assert page.value(view) == before
            assert page.errors == [] and "Dismiss" not in page.value("document.body.innerText")
            assert all(url.startswith((f"http://127.0.0.1:{viewer.port}/", "data:")) for url in page.requests)
        with serving(out):
            opened(page, address)
            assert page.value(view) == before
