"""Headless Chromium, driven through its debugging pipe, with only loopback in reach."""

import base64
import contextlib
import io
import json
import os
import select
import shutil
import socket
import subprocess
import tempfile
import time

import numpy as np
from PIL import Image

from support import lacking

_FLAGS = """--headless --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --remote-debugging-pipe --hide-scrollbars"""
_SOFTWARE_WEBGL = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]


def _has_only_loopback():
    with open("/proc/net/route") as routes:
        return len(routes.readlines()) <= 1 and "lo" in [name for _, name in socket.if_nameindex()]


class Page:
    """`errors` holds what the console shows as errors, and `requests` every address that was asked for."""

    def __init__(self, commands, replies):
        self._commands, self._replies, self._unread, self._number = commands, replies, b"", 0
        self._session, self.errors, self.requests = {}, [], []
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        self._session = self.call("Target.attachToTarget", targetId=target, flatten=True)
        for domain in ("Log", "Runtime", "Network"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        self._number += 1
        message = {"id": self._number, "method": method, "params": params, **self._session}
        os.write(self._commands, json.dumps(message).encode() + b"\0")
        while (reply := self._next()).get("id") != self._number:
            self._note(reply.get("method"), reply.get("params"))
        assert "error" not in reply, reply
        return reply["result"]

    def _next(self):
        while b"\0" not in self._unread:
            assert select.select([self._replies], [], [], 120)[0], "Chromium does not answer"
            data = os.read(self._replies, 2**20)
            assert data, "Chromium has ended"
            self._unread += data
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def _note(self, event, params):
        if event == "Network.requestWillBeSent":
            self.requests.append(params["request"]["url"])
        elif (
            event == "Runtime.exceptionThrown"
            or (event == "Log.entryAdded" and params["entry"]["level"] == "error")
            or (event == "Runtime.consoleAPICalled" and params["type"] == "error")
        ):
            self.errors.append(params)

    def open(self, url, width=900, height=700):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.call("Page.navigate", url=url)
        self.wait_for("location.href != 'about:blank' && document.readyState == 'complete'")

    def value(self, script):
        return self.call("Runtime.evaluate", expression=script, returnByValue=True)["result"].get("value")

    def wait_for(self, script, seconds=180):
        deadline = time.monotonic() + seconds
        while not self.value(script):
            assert time.monotonic() < deadline, (script, self.errors)
            time.sleep(0.2)

    def screenshot(self):
        data = base64.b64decode(self.call("Page.captureScreenshot")["data"])
        return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))


@contextlib.contextmanager
def browser(webgl=False):
    if not shutil.which("chromium"):
        lacking("chromium is not installed")
    if not (os.path.exists("/proc/net/route") and _has_only_loopback()):
        lacking("run the tests under scripts/isolated, so that the browser has no network")
    (their_commands, commands), (replies, their_replies) = os.pipe(), os.pipe()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        flags = [
            *_FLAGS.split(),
            f"--user-data-dir={profile}",
            *(_SOFTWARE_WEBGL if webgl else ["--disable-gpu"]),
        ]
        flags += ["--no-sandbox"] if os.geteuid() == 0 else []
        # Chromium expects its pipe on descriptors 3 and 4.
        command = ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "chromium", *flags]
        process = subprocess.Popen(command, stdin=their_commands, stdout=their_replies)
        os.close(their_commands)
        os.close(their_replies)
        try:
            yield Page(commands, replies)
        finally:
            os.close(commands)
            process.terminate()
            process.wait(60)
            os.close(replies)
