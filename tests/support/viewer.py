"""A result's viewer, and a published one, each served for the length of a test."""

import contextlib
import functools
import http.server
import threading

from fbdist.files.location import Location
from fbdist.storage.folder import ResultFolder
from fbdist.viewer.server import Viewer

READY = "window.viewer?.layerManager.managedLayers.length && viewer.isReady()"


@contextlib.contextmanager
def _running(server):
    with server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def serving(out):
    return _running(Viewer(ResultFolder(Location.parse(out)), 0))


def serving_files(folder):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    return _running(http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler))


def opened(page, url, width=640, height=480):
    page.call("Page.navigate", url="about:blank")
    page.wait_for("location.href == 'about:blank'")
    page.open(url, width, height)
    page.wait_for(READY)


def shown(page, *only):
    """The picture of some layers alone, less the bars and the key."""
    page.value(f"viewer.layerManager.managedLayers.forEach(l => l.setVisible({list(only)}.includes(l.name)))")
    page.value("document.getElementById('fbdist-key').style.visibility = 'hidden'")
    page.screenshot()
    page.wait_for(READY)
    return page.screenshot()[80:-30, 60:-60]
