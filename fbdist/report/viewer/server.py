"""A read-only server on loopback. No part of a request becomes a path: each names an entry of a table."""

import contextlib
import hmac
import importlib.util
import json
import mimetypes
import re
import secrets
import sys
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.report.viewer.scene import Scene

#: Any port will do, since a tunnel may use another. Other names are refused, as a foreign site can point
#: its own at this machine.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?")
_ROUTE = re.compile(r"/(?P<area>[a-z]+)/(?P<token>[0-9a-f]+)(?:/(?P<name>[^?]*))?(?:\?.*)?")
_GENERATION = "opened"
_READS_AT_ONCE = 8
_KEEP_ALIVE_SECONDS = 15


def _client_files() -> dict[str, Callable[[], bytes]]:
    """The client that ships in Neuroglancer's package, which is slow to import and need not be."""
    spec = importlib.util.find_spec("neuroglancer")
    folder = Path(spec.origin).parent / "static/client" if spec and spec.origin else None
    if folder is None or not (folder / "index.html").exists():
        raise InputError("Neuroglancer's client is missing. Install it with: pip install neuroglancer")
    return {path.name: path.read_bytes for path in folder.iterdir() if path.is_file()}


class Viewer(ThreadingTCPServer):
    """Its address holds a random token, which keeps out the other users of a shared machine."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 64

    def __init__(self, scene: Scene, report: Location, port: int) -> None:
        self.scene, self.token, self.closing = scene, secrets.token_hex(16), threading.Event()
        self.reading = threading.Semaphore(_READS_AT_ONCE)
        self.files = _client_files() | {"report.html": report.read_bytes}
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(f"--port: {port} cannot be used: {error.strerror}. Give another.") from None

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
        if self.path == "/favicon.ico":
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
        source = match and self.server.scene.sources.get(match[1])
        return source.get(match[2]) if match and source else None

    def _send_events(self) -> None:
        """The state to open in, unless the client has it, and then nothing while it listens."""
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
        for name, value in ({"Content-Type": kind, "Content-Length": str(len(body))} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass
