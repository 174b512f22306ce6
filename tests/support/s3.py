"""An S3 server for tests and benchmarks, and a proxy that counts, delays and breaks its requests.

with s3_server() as endpoint, Proxy(endpoint, delay=0.03) as proxy, s3_environment(proxy.url):
    root = new_bucket(endpoint)
    upload("scan.zarr", f"{root}/scan.zarr", endpoint)
"""

import contextlib
import functools
import http.client
import os
import random
import socket
import struct
import subprocess
import sys
import threading
import time
import uuid
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock

KEY, SECRET = "AKIAFBDISTTESTKEY001", "fbdist-test-secret-that-must-never-show"
# moto's usual server works out which of its services each request is for, which takes most of its time.
_SERVE = """
import sys
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import run_simple
run_simple("127.0.0.1", int(sys.argv[1]), create_backend_app("s3"), threaded=True)
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120, interval=0.05):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(interval)
    return value


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def s3_server():
    """moto, in a process of its own. Gives its endpoint."""
    port = free_port()
    # Objects stay in memory: moto's spilled files are not safe for concurrent reads and overwrites.
    environment = os.environ | {"MOTO_S3_DEFAULT_KEY_BUFFER_SIZE": str(2**31)}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", _SERVE, str(port)], env=environment, **quiet) as server:
        try:
            wait_until(lambda: listens(port) or server.poll() is not None)
            assert server.poll() is None, "moto did not start"
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


def s3_variables(endpoint):
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_EC2_METADATA_DISABLED": "true",
    }


@contextlib.contextmanager
def s3_environment(endpoint):
    """Point this process, and those that it starts, at the endpoint and at no other."""
    others = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    with mock.patch.dict(os.environ, others | s3_variables(endpoint), clear=True):
        yield


@functools.cache
def client(endpoint):
    import boto3

    keys = {"aws_access_key_id": KEY, "aws_secret_access_key": SECRET}
    return boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", **keys)


def new_bucket(endpoint, **options):
    """The URL of an empty bucket."""
    name = f"bucket-{uuid.uuid4().hex[:8]}"
    client(endpoint).create_bucket(Bucket=name, **options)
    return f"s3://{name}"


def upload(path, url, endpoint, **options):
    """Copy a file or folder to the server, without fbdist's help. Gives the URL."""
    path, (bucket, _, key) = Path(path), url.removeprefix("s3://").partition("/")
    for file in filter(Path.is_file, [path, *path.rglob("*")]):
        name = str(key / file.relative_to(path))
        client(endpoint).put_object(Bucket=bucket, Key=name, Body=file.read_bytes(), **options)
    return url


def download(url, endpoint):
    """The content of each object under a URL, by relative name."""
    bucket, _, key = url.removeprefix("s3://").partition("/")
    pages = client(endpoint).get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=key + "/")
    names = [item["Key"] for page in pages for item in page.get("Contents", [])]
    get = client(endpoint).get_object
    return {name[len(key) + 1 :]: get(Bucket=bucket, Key=name)["Body"].read() for name in names}


class Proxy(ThreadingHTTPServer):
    """Stands before an endpoint, or a `MemoryS3`. Its attributes may be changed while it runs.

    Every request waits `delay` seconds. A share `failing` of them meets one of `FAULTS`. `answer` may
    give a (status, S3 error code) to send in place of the server's reply.
    """

    #: "lost" and "cut" reach the server: its answer is then dropped, or broken off half way.
    FAULTS = ("500", "503", "reset", "lost", "cut", "stall")
    daemon_threads, request_queue_size = True, 256

    def __init__(self, endpoint, delay=0.0, failing=0.0, stall=2.5, seed=0):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.target, self.url = endpoint, f"http://127.0.0.1:{self.server_port}"
        self.delay, self.failing, self.stall, self.random = delay, failing, stall, random.Random(seed)
        self.answer = lambda method, path, headers: None
        self.lock = threading.Lock()
        self.reset()

    def reset(self):
        """Zero the counters."""
        self.requests, self.faults, self.log = Counter(), Counter(), []
        self.bytes_read = self.bytes_written = 0

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, address):
        if not isinstance(sys.exception(), ConnectionError):  # clients get killed
            super().handle_error(request, address)


class _Relay(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *arguments):
        pass

    def relay(self):
        proxy, length = self.server, int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        if len(body) < length:
            return self.drop()
        with proxy.lock:
            fault = proxy.random.choice(proxy.FAULTS) if proxy.random.random() < proxy.failing else None
            proxy.requests[self.command] += 1
            proxy.faults.update([fault] if fault else [])
            proxy.log.append((self.command, self.path))
            proxy.bytes_written += length
        time.sleep(proxy.stall if fault == "stall" else proxy.delay)
        if fault in ("reset", "stall"):
            return self.drop()
        errors = {"500": (500, "InternalError"), "503": (503, "SlowDown")}
        if error := errors.get(fault) or proxy.answer(self.command, self.path, self.headers):
            # Like Amazon's, the message quotes the access key.
            text = f"<Error><Code>{error[1]}</Code><Message>Not for {KEY}</Message></Error>".encode()
            return self.reply(error[0], [("Content-Length", len(text))], text)
        if callable(proxy.target):
            status, headers, data = proxy.target(self.command, self.path, self.headers, body)
            headers = headers | {"Content-Length": len(data)}
        else:
            status, headers, data = self.forward(body)
        with proxy.lock:
            proxy.bytes_read += len(data)
        if fault != "lost":
            self.reply(status, headers.items(), data[: len(data) // 2] if fault else data)
        return self.drop() if fault else None

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def forward(self, body):
        host = self.server.target.removeprefix("http://")
        with contextlib.closing(http.client.HTTPConnection(host, timeout=120)) as server:
            headers = {name: value for name, value in self.headers.items() if name.lower() != "expect"}
            server.request(self.command, self.path, body, headers)
            reply = server.getresponse()
            data = reply.read()
        skipped = ("connection", "transfer-encoding", "content-length")
        kept = {name: value for name, value in reply.getheaders() if name.lower() not in skipped}
        size = reply.getheader("Content-Length", 0) if self.command == "HEAD" else len(data)
        return reply.status, kept | {"Content-Length": size}, data

    def reply(self, status, headers, data):
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data)

    def drop(self):
        """Close with a TCP reset."""
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close_connection = True
        self.connection.close()
