"""What real stores and their credentials do, by their own documents."""

import base64
import datetime
import functools
import hashlib
import json
import re
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import zarr
from support import assert_same, cli
from support.run import files_of, orient_job, quick_run, small_scan

from fbdist.files import chunked, s3
from fbdist.files.location import Location


def offer(proxy, folder, prefix):
    for name, data in files_of(folder).items():
        proxy.target.put(f"{prefix}/{name}", data)


def keys_used(proxy):
    """Notes the access key of each request from now on."""
    used = []
    proxy.answer = lambda m, p, headers: used.append(re.search(r"=(\w+)/", headers["Authorization"])[1])
    return used


@pytest.fixture
def without_keys(memory_s3, tmp_path, monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "none"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))


@pytest.mark.parametrize(
    "refusal", [None, (400, "InvalidArgument"), (501, "NotImplemented"), (405, "MethodNotAllowed")]
)
def test_a_folder_is_deleted_with_an_md5_or_else_one_by_one(memory_s3, refusal):
    store = memory_s3.target

    def strict(method, path, headers, body):
        if (
            method == "POST"
            and headers["Content-MD5"] != base64.b64encode(hashlib.md5(body).digest()).decode()
        ):
            return 400, {}, b"<Error><Code>MissingContentMD5</Code></Error>"
        return store(method, path, headers, body)

    memory_s3.target, memory_s3.answer = strict, lambda method, *_: refusal if method == "POST" else None
    for name in ("d/a", "d/b/c", "d2"):
        store.put(name, b"x")
    Location("s3://bkt/d").delete()
    assert list(store.objects) == ["d2"] and memory_s3.requests["DELETE"] == (3 if refusal else 1)


@pytest.mark.parametrize("pattern", ["c/{}/{}", "{}.{}", "8_8_8/{}-64_{}", "slice_{:04}_{}.tif"])
def test_a_long_listing_is_shared_out_and_misses_nothing(memory_s3, monkeypatch, pattern):
    monkeypatch.setattr(s3, "_pages", functools.partial(s3._pages, most=20))
    names = [".zarray", "zarr.json", *(pattern.format(z, y) for z in range(130) for y in range(2))]
    for name in names:
        memory_s3.target.put(f"d/{name}", b"")
    assert sorted(file.name for file in Location("s3://bkt/d").files()) == sorted(names)


@pytest.mark.parametrize("scheme", ["s3", "http"])
def test_a_public_store_that_hides_what_is_absent_is_read(tmp_path, memory_s3, without_keys, scheme):
    (scan := small_scan())[:, 16:, 16:] = 7
    zarr.create_array(str(tmp_path / "s.zarr"), data=scan, chunks=(16, 16, 16), fill_value=7)
    offer(memory_s3, tmp_path / "s.zarr", "s.zarr")
    objects = memory_s3.target.objects
    assert "s.zarr/c/0/1/1" not in objects
    memory_s3.answer = lambda m, path, h: (
        None if path.removeprefix("/bkt/") in objects else (403, "AccessDenied")
    )
    url = f"{'s3:/' if scheme == 's3' else memory_s3.url}/bkt/s.zarr"
    job = orient_job(tmp_path, tmp_path / "s.zarr")
    assert_same(quick_run(job, tmp_path / "remote", input__path=url), quick_run(job))


def test_a_forbidden_chunk_of_a_store_that_can_be_listed_is_never_taken_for_empty(tmp_path, memory_s3):
    zarr.create_array(str(tmp_path / "s.zarr"), data=small_scan(), chunks=(16, 16, 16))
    offer(memory_s3, tmp_path / "s.zarr", "s.zarr")
    memory_s3.answer = lambda m, path, h: (403, "AccessDenied") if path.endswith("c/0/1/1") else None
    status, _, err = cli("run", orient_job(tmp_path, "s3://bkt/s.zarr"), "--workers", 0)
    assert status and "c/0/1/1" in err and "truncated" not in err


@pytest.fixture
def single_sign_on(tmp_path, without_keys, monkeypatch):
    """A portal that hands out keys for four seconds each. Gives the file that `aws sso login` would write."""
    issued = []

    class Portal(BaseHTTPRequestHandler):
        def do_GET(self):
            issued.append(f"SSOKEY{len(issued)}")
            keys = {"accessKeyId": issued[-1], "secretAccessKey": "s", "sessionToken": "t"}
            body = json.dumps(
                {"roleCredentials": keys | {"expiration": int(1000 * (time.time() + 4))}}
            ).encode()
            self.send_response_only(200)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body)

    start = "https://lab.invalid/start"
    profile = {"sso_start_url": start, "sso_region": "us-east-1", "sso_account_id": "1", "sso_role_name": "r"}
    (tmp_path / "config").write_text("[default]\n" + "".join(f"{k} = {v}\n" for k, v in profile.items()))
    login = tmp_path / f"{hashlib.sha1(start.encode()).hexdigest()}.json"
    ends = datetime.datetime.now(datetime.UTC) + datetime.timedelta(hours=1)
    login.write_text(json.dumps({"accessToken": "a", "expiresAt": ends.isoformat()}))
    monkeypatch.setattr("botocore.credentials.SSOProvider._SSO_TOKEN_CACHE_DIR", str(tmp_path))
    with ThreadingHTTPServer(("127.0.0.1", 0), Portal) as portal:
        threading.Thread(target=portal.serve_forever, args=(0.05,), daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL_SSO", f"http://127.0.0.1:{portal.server_port}")
        yield login
        portal.shutdown()


def test_single_sign_on_reaches_tensorstore_and_is_renewed(tmp_path, memory_s3, single_sign_on):
    zarr.create_array(str(tmp_path / "s.zarr"), data=small_scan())
    offer(memory_s3, tmp_path / "s.zarr", "s.zarr")
    array, used = chunked.open_array(Location("s3://bkt/s.zarr")), keys_used(memory_s3)
    for wait in (0, 2.5):
        time.sleep(wait)
        assert np.array_equal(chunked.wait(array.read()), small_scan())
    assert all(key.startswith("SSOKEY") for key in used) and used[0] != used[-1]
    single_sign_on.unlink()
    memory_s3.answer = lambda *request: None
    status, _, err = cli("plan", orient_job(tmp_path, "s3://other/s.zarr"))
    assert status == 2 and "aws sso login" in err


@pytest.mark.parametrize("token", [{}, {"SessionToken": "t"}])
def test_a_helper_program_may_give_the_keys(tmp_path, memory_s3, without_keys, token):
    (tmp_path / "keys").write_text(
        json.dumps({"Version": 1, "AccessKeyId": "HELPED", "SecretAccessKey": "s"} | token)
    )
    (tmp_path / "config").write_text(f"[default]\ncredential_process = cat {tmp_path / 'keys'}\n")
    used = keys_used(memory_s3)
    assert quick_run(orient_job(tmp_path), "s3://bkt/out").directions[...].any() and set(used) == {"HELPED"}
