import functools
import threading
import time
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import tifffile
from support import assert_same, cli, save_zarr
from support.run import assert_same_files, files_of, orient_job, small_job, small_scan
from support.s3 import KEY, SECRET, client, download, free_port, new_bucket, upload

import fbdist
from fbdist.files import failures, s3
from fbdist.files.location import Location


def test_a_run_on_s3_equals_the_local_run_and_stores_no_credential(tmp_path, bucket, s3_endpoint, proxy):
    tifffile.imwrite(tmp_path / "scan.tif", small_scan())
    job = small_job(tmp_path, tmp_path / "scan.tif")
    fbdist.run(job, workers=0)
    remote = {"input.path": upload(tmp_path / "scan.tif", f"{bucket}/in put/scan.tif", s3_endpoint)}
    fbdist.run(job, workers=0, output=f"{bucket}/out+é 1", overrides=remote)
    stored = download(f"{bucket}/out+é 1", s3_endpoint)
    assert_same_files(files_of(tmp_path / "out"), stored)
    assert not any(secret.encode() in data for data in stored.values() for secret in (KEY, SECRET))


def test_resuming_makes_no_request_per_block(tmp_path, bucket, s3_endpoint, proxy):
    scan = upload(save_zarr(tmp_path / "s.zarr", small_scan(), 8), f"{bucket}/s.zarr", s3_endpoint)
    job = orient_job(tmp_path, scan)
    fbdist.run(job, workers=0, output=f"{bucket}/out")
    proxy.reset()
    again = fbdist.run(job, workers=0, output=f"{bucket}/out")
    assert not any(stage["computed"] for stage in again.summary["stages"].values())
    assert len([path for _, path in proxy.log if "/c/" in path]) <= 1  # to see that the store has chunks


def test_listings_are_read_to_their_last_page(bucket, s3_endpoint, monkeypatch):
    monkeypatch.setattr(s3, "_pages", functools.partial(s3._pages, most=3))
    names = [f"d/{n:02}" for n in range(8)] + [f"d/sub{n}/x" for n in range(4)]
    for name in [*names, "d/", "d2"]:
        client(s3_endpoint).put_object(Bucket=bucket[5:], Key=name, Body=b"")
    folder = Location(f"{bucket}/d")
    assert [f"d/{entry.name}" for entry in folder.walk()] == names
    assert [entry.is_dir for entry in folder.entries()] == [False] * 8 + [True] * 4
    folder.delete()
    assert [entry.name for entry in Location(bucket).walk()] == ["d2"]


def test_a_large_file_survives_a_failing_store_and_appears_whole_or_not_at_all(bucket, proxy):
    data, file = np.random.default_rng(0).bytes(17 * 2**20), Location(f"{bucket}/big")
    with pytest.raises(ZeroDivisionError), file.writing() as stream:
        stream.write(data)
        raise ZeroDivisionError
    assert not file.exists()
    proxy.failing, proxy.stall = 0.4, 0.1
    file.write_bytes(data)
    with file.open() as stream:
        for start, count in [(5, 10), (15, 200_000), (200_015, 7), (len(data) - 3, 10), (0, len(data))]:
            stream.seek(start)
            assert stream.read(count) == data[start : start + count]
    assert proxy.faults.total() >= 3


@pytest.mark.parametrize("scheme", ["s3", "gs", "http"])
@pytest.mark.parametrize("name", ["scan.tif", "scan.zarr"])
def test_public_input_needs_no_credentials(tmp_path, s3_endpoint, proxy, monkeypatch, scheme, name):
    (save_zarr if name.endswith("zarr") else tifffile.imwrite)(tmp_path / name, small_scan())
    public = new_bucket(s3_endpoint, ACL="public-read")
    upload(tmp_path / name, f"{public}/{name}", s3_endpoint, ACL="public-read")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "none"))
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", proxy.url)
    proxy.answer = lambda method, path, headers: (400, "Signed") if "Authorization" in headers else None
    url = public.replace("s3://", {"s3": "s3://", "gs": "gs://", "http": f"{proxy.url}/"}[scheme])
    remote = fbdist.run(orient_job(tmp_path, f"{url}/{name}", name="remote"), workers=0)
    assert_same(remote, fbdist.run(orient_job(tmp_path, tmp_path / name), workers=0))


def test_a_web_server_that_sends_only_whole_files_will_do(tmp_path):
    (tmp_path / "a b.bin").write_bytes(bytes(range(200)))
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        with Location(f"http://127.0.0.1:{server.server_port}/a b.bin").open() as file:
            file.seek(100)
            assert file.read(2) == bytes([100, 101])
        server.shutdown()


def test_a_profile_gives_the_endpoint_and_signs_every_request(tmp_path, bucket, proxy, monkeypatch):
    (tmp_path / "config").write_text(f"[profile lab]\nendpoint_url = {proxy.url}\nregion = eu-north-1\n")
    (tmp_path / "keys").write_text("[lab]\naws_access_key_id = LABKEY\naws_secret_access_key = x\n")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_ENDPOINT_URL"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_PROFILE", "lab")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    proxy.answer = lambda m, p, headers: None if "LABKEY" in headers.get("Authorization", "") else (403, "No")
    assert fbdist.run(orient_job(tmp_path), workers=0, output=f"{bucket}/out").directions[...].any()


@pytest.mark.parametrize("side", ["input.path", "output"])
@pytest.mark.parametrize("fault", ["bucket", "credentials", "endpoint"])
def test_a_wrong_store_is_named_at_once(tmp_path, bucket, proxy, monkeypatch, side, fault):
    words = {"bucket": "has no bucket", "credentials": "refuses the credentials", "endpoint": "be reached"}
    if fault == "credentials":
        proxy.answer = lambda *request: (403, "InvalidAccessKeyId")
    if fault == "endpoint":
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
        if side == "output":  # waiting in full once is enough
            monkeypatch.setattr(failures, "FIRST_PATIENCE", 0.5)
    url, began = f"{bucket}{'-typo' * (fault == 'bucket')}/x.tif", time.monotonic()
    status, out, err = cli("run", orient_job(tmp_path), "--workers", 0, "--set", f"{side}={url}")
    assert time.monotonic() - began < 30
    assert status == (1 if fault == "endpoint" else 2)
    assert url in err and words[fault] in err
    assert KEY not in out + err and SECRET not in out + err


@pytest.mark.parametrize(
    "url", ["s3://key:hunter2@bucket/x", "s3://key:hunter2/more@bucket/x", "http://127.0.0.1:9/x?sig=hunter2"]
)
def test_a_url_with_a_secret_is_refused_without_showing_it(tmp_path, url):
    status, out, err = cli("run", orient_job(tmp_path, url))
    assert status == 2 and "no password" in err and "hunter2" not in out + err


def test_the_web_cannot_be_an_output(tmp_path):
    status, _, err = cli("run", orient_job(tmp_path), "--output", "http://127.0.0.1:9/out")
    assert status == 2 and "can only be read" in err
