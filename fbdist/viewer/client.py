"""The viewer's page: Neuroglancer's client, and a script of ours that starts it."""

import importlib.util
import json
from collections.abc import Callable
from importlib import resources
from pathlib import Path

from fbdist.errors import InputError
from fbdist.viewer.scene import Scene


def client_files() -> dict[str, Callable[[], bytes]]:
    """The client that ships in Neuroglancer's package, which is slow to import and need not be."""
    spec = importlib.util.find_spec("neuroglancer")
    folder = Path(spec.origin).parent / "static/client" if spec and spec.origin else None
    if folder is None or not (folder / "index.html").exists():
        raise InputError("Neuroglancer's client is missing. Install it with: pip install neuroglancer")
    files = {path.name: path.read_bytes for path in folder.iterdir() if path.is_file()}
    return files | {"start.js": resources.files(__package__).joinpath("start.js").read_bytes}


def page(scene: Scene, stamp: str, report: str, live: bool) -> bytes:
    """`stamp` names what the result holds. A `live` page asks its server whether that has changed."""
    settings = {
        "state": scene.state("DATA"),
        "keys": scene.keys(),
        "stamp": stamp,
        "report": report,
        "live": live,
        "warnings": scene.warnings if live else [],
    }
    text = json.dumps(settings).replace("<", "\\u003c")
    ours = (
        f'<link rel="icon" href="data:,"><script type="application/json" id="fbdist">{text}</script>'
        '<script src="start.js"></script></head>'
    )
    return client_files()["index.html"]().replace(b"</head>", ours.encode(), 1)
