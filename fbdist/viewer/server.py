"""A read-only server on loopback. No part of a request becomes a path: each names an entry of a table."""

import contextlib
import hmac
import json
import mimetypes
import os
import re
import secrets
import sys
import threading
import zlib
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.storage.folder import REPORT, ResultFolder
from fbdist.viewer.client import client_files, page
from fbdist.viewer.scene import Scene
from fbdist.viewer.watching import WatchedScene

#: Any port will do, since a tunnel may use another. Other names are refused, as a foreign site can point
#: its own at this machine.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?")
_ROUTE = re.compile(r"/(?P<area>[a-z]+)/(?P<token>[0-9a-f]+)(?:/(?P<name>[^?]*))?(?:\?.*)?")
_GENERATION = "opened"
_READS_AT_ONCE = 8
_KEEP_ALIVE_SECONDS = 15
_USUAL_PORTS = range(20000, 32000)


def _token(location: Location) -> str:
    """The same for a user and a result, so that a bookmark outlasts the server."""
    file = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "fbdist/viewer.key")
    key = secrets.token_bytes(32)
    with contextlib.suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        with open(os.open(file, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as kept:
            if len(found := kept.read()) >= len(key):
                key = found
            else:
                kept.write(key)
    return hmac.new(key, os.fsencode(location.url), "sha256").hexdigest()[:32]


class Viewer(ThreadingTCPServer):
    """Bound to its port, and not yet serving. Its address holds a token, which keeps out other users."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 64

    def __init__(self, folder: ResultFolder, port: int) -> None:
        """Port 0 is the result's usual one, or else any that is free."""
        self.watched, self.token = WatchedScene(folder), _token(folder.location)
        self.closing, self.reading = threading.Event(), threading.Semaphore(_READS_AT_ONCE)
        self.files = client_files() | {
            "index.html": lambda: page(self.scene, self.watched.stamp, REPORT, live=True),
            "stamp": self._stamp,
            REPORT: (folder / REPORT).read_bytes,
        }
        super().__init__(("127.0.0.1", port), _Handler, bind_and_activate=False)
        usual = _USUAL_PORTS[zlib.crc32(self.token.encode()) % len(_USUAL_PORTS)]
        for number in [port] if port else [usual, 0]:
            try:
                self.server_address = ("127.0.0.1", number)
                self.server_bind()
                self.server_activate()
                return
            except OSError as error:
                cause = error.strerror
        self.server_close()
        raise InputError(f"--port: {port} cannot be used: {cause}. Give another.")

    @property
    def scene(self) -> Scene:
        return self.watched.now()

    def _stamp(self) -> bytes:
        if not (running := self.watched.is_running()):
            self.watched.now()
        return json.dumps({"stamp": self.watched.stamp, "running": running}).encode()

    @property
    def port(self) -> int:
        return self.server_address[1]

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}/v/{self.token}/"

    def server_close(self) -> None:
        if not self.closing.is_set():
            self.closing.set()
            for _ in range(_READS_AT_ONCE):  # tensorstore aborts the process if it ends during a read
                self.reading.acquire()
        super().server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Viewer

    def _route(self, *areas: str) -> re.Match[str] | None:
        """None if the request is refused, in which case it has been answered."""
        route = _ROUTE.fullmatch(self.path)
        if not _LOOPBACK.fullmatch(self.headers.get("Host", "")):
            self._send(HTTPStatus.FORBIDDEN, Connection="close")
        elif route and route["area"] in areas and hmac.compare_digest(route["token"], self.server.token):
            return route
        else:
            self._send(
                HTTPStatus.NOT_FOUND, b"Open the address that fbdist view printed.", Connection="close"
            )
        return None

    def do_GET(self) -> None:
        if self.server.closing.is_set():
            self.close_connection = True
        elif self.path == "/favicon.ico":
            self._send(HTTPStatus.NO_CONTENT)
        elif route := self._route("v", "events"):
            if route["area"] == "events":
                self._send_events()
            elif route["name"] is None:
                self._send(HTTPStatus.FOUND, Location=f"/v/{self.server.token}/")
            else:
                self._send_named(route["name"] or "index.html")

    def do_POST(self) -> None:
        """The client reports each change of its view, and complains unless thanked. Nothing is kept."""
        if self._route("state"):
            length = self.headers.get("Content-Length", "")
            self.rfile.read(min(int(length), 2**24) if length.isdecimal() else 0)
            self._send(HTTPStatus.OK, json.dumps({"g": _GENERATION}).encode(), Connection="close")

    def _send_named(self, name: str) -> None:
        try:
            with self.server.reading:
                body = self._content(name)
        except FileNotFoundError:
            body = None
        except Exception as error:
            if self.server.watched.is_running() or isinstance(error, InputError):
                text = b"The result is not whole just now. Reload when its run has ended."
                self._send(HTTPStatus.NOT_FOUND, text)
            else:
                print(f"{name!r} could not be served: {error}", file=sys.stderr)
                self._send(HTTPStatus.INTERNAL_SERVER_ERROR)
            return
        if body is None:
            self._send(HTTPStatus.NOT_FOUND)
        else:
            self._send(HTTPStatus.OK, body, mimetypes.guess_type(name)[0] or "application/octet-stream")

    def _content(self, name: str) -> bytes | None:
        if name in self.server.files:
            return self.server.files[name]()
        match = re.fullmatch(r"data/([^/]+)/(.+)", name)
        layer = match and self.server.scene.layers.get(match[1])
        return layer.source.get(match[2]) if match and layer else None

    def _send_events(self) -> None:
        """For a client that does not run our page: the state to open in, and then nothing."""
        state = self.server.scene.state(f"http://{self.headers['Host']}/v/{self.server.token}/data")
        event = json.dumps({"k": "s", "g": _GENERATION, "s": state})
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "text/event-stream")
        self.send_header("Connection", "close")
        self.end_headers()
        with contextlib.suppress(OSError):
            self.wfile.write(b":\n\n" if f"gs={_GENERATION}" in self.path else f"data: {event}\n\n".encode())
            while not self.server.closing.wait(_KEEP_ALIVE_SECONDS):
                self.wfile.write(b":\n\n")

    def _send(self, status: HTTPStatus, body: bytes = b"", kind: str = "text/plain", **headers: str) -> None:
        self.send_response(status)
        usual = {"Content-Type": kind, "Content-Length": str(len(body)), "Cache-Control": "no-store"}
        for name, value in (usual | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass
