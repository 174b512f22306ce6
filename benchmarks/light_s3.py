"""Just enough of S3 for one run, at little cost in processor time.

moto would take most of the cores that the job is being timed on, and so hide the delay that is measured.
"""

import email.utils
import itertools
import re
import threading
import time
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

from fbdist.files.location import Location

_PIECE_BYTES = 2**22


class LightS3(ThreadingHTTPServer):
    """One bucket, of any name. Every request waits `delay` seconds."""

    daemon_threads, request_queue_size = True, 256

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.delay, self.log = f"http://127.0.0.1:{self.server_port}", 0.0, []
        #: By key, the file and the time of its writing.
        self.objects, self.files = {}, (folder / f"object-{n}" for n in itertools.count())
        self.lock = threading.Lock()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, address):
        """Workers are killed with their connections open."""

    def link(self, folder, prefix):
        """Offer local files, without copying them."""
        for file in filter(Path.is_file, folder.rglob("*")):
            self.objects[f"{prefix}/{file.relative_to(folder)}"] = file, time.time()

    def remove(self, key):
        if found := self.objects.pop(key, None):
            found[0].unlink()

    def requests(self):
        return dict(Counter(method for _, method, _ in self.log))


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *arguments):
        pass

    def serve(self):
        self.server.log.append((time.time(), self.command, self.path))
        time.sleep(self.server.delay)
        parts = urlsplit(self.path)
        key, length = unquote(parts.path[1:].partition("/")[2]), int(self.headers.get("Content-Length", 0))
        if self.command == "PUT":
            self.put(key, length)
        elif self.command == "DELETE":
            self.server.remove(key)
            self.reply(204)
        elif self.command == "POST":
            assert parts.query == "delete", "multipart uploads are not served"
            for name in re.findall("<Key>(.*?)</Key>", self.rfile.read(length).decode()):
                self.server.remove(name)
            self.reply(200, "<DeleteResult/>")
        elif key:
            self.get(key)
        else:
            self.list(dict(parse_qsl(parts.query)))

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def put(self, key, length):
        with self.server.lock:
            path = next(self.server.files)
        piece = memoryview(bytearray(min(length, _PIECE_BYTES)))
        with Location(str(path)).writing(durable=False, bulk=length > _PIECE_BYTES) as file:
            while length:
                length -= file.write(piece[: self.rfile.readinto(piece[:length])]) or length
        self.server.objects[key] = path, time.time()
        self.reply(200, headers={"ETag": f'"{path.stat().st_ino}"'})

    def get(self, key):
        if key not in self.server.objects:
            return self.reply(404, "<Error><Code>NoSuchKey</Code></Error>")
        path, written = self.server.objects[key]
        size, asked = path.stat().st_size, re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        headers = {
            "ETag": f'"{path.stat().st_ino}"',
            "Last-Modified": email.utils.formatdate(written, usegmt=True),
        }
        start, stop = 0, size
        if asked:
            start = int(asked[1]) if asked[1] else max(0, size - int(asked[2]))
            stop = min(size, int(asked[2]) + 1) if asked[1] and asked[2] else size
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
        self.reply(206 if asked else 200, headers=headers | {"Content-Length": stop - start})
        if self.command == "GET" and stop > start:
            with path.open("rb") as file:
                self.connection.sendfile(file, start, stop - start)
        return None

    def list(self, query):
        prefix, items = query.get("prefix", ""), {}
        for key, (path, written) in sorted(self.server.objects.copy().items()):
            name, below, _ = key.removeprefix(prefix).partition(query.get("delimiter", "\0"))
            if key.startswith(prefix) and below:
                items[name] = f"<CommonPrefixes><Prefix>{prefix}{name}/</Prefix></CommonPrefixes>"
            elif key.startswith(prefix):
                when, status = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(written)), path.stat()
                items[name] = (
                    f"<Contents><Key>{key}</Key><Size>{status.st_size}</Size>"
                    f'<ETag>"{status.st_ino}"</ETag><LastModified>{when}</LastModified></Contents>'
                )
        self.reply(200, f"<ListBucketResult>{''.join(items.values())}</ListBucketResult>")

    def reply(self, status, text="", headers=None):
        self.send_response(status)
        for name, value in ({"Content-Length": len(text)} | (headers or {})).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(text.encode())
