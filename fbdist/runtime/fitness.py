"""Whether a node may work for a run: it must have the same fbdist, and see the same files."""

import functools
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

import fbdist
from fbdist.errors import FbdistError
from fbdist.files.location import Location

#: Where the store is. Nodes that lack these get the coordinator's. Credentials never leave a machine.
_SHARED = ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_REGION", "AWS_DEFAULT_REGION")


@functools.cache
def build() -> str:
    """The version and a digest of the source, as two checkouts may differ under one version."""
    root, digest = Path(fbdist.__file__).parent, hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{fbdist.__version__} ({digest.hexdigest()[:8]})"


@dataclass(frozen=True)
class Requirements:
    build: str
    settings: dict[str, str]
    locations: tuple[Location, ...]

    @classmethod
    def here(cls, locations: tuple[Location, ...]) -> "Requirements":
        return cls(build(), {name: os.environ[name] for name in _SHARED if name in os.environ}, locations)

    def problem(self) -> str | None:
        """Called on the node. Finishes the sentence "the node ..."."""
        if build() != self.build:
            return f"has fbdist {build()}, and this machine {self.build}. Install the same on every node."
        for name, value in self.settings.items():
            os.environ.setdefault(name, value)
        for location in self.locations:
            try:
                if not location.exists():
                    return f"does not see {location.url}. Use S3, or a file system that all nodes share."
            except (FbdistError, OSError) as error:
                return f"cannot reach the store: {error} Each node needs its own AWS_* settings."
        return None
