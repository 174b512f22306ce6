"""Opening HDF5 files and following their links, which the library does only on a local disk, and silently."""

import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import h5py
import numpy as np

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.binary import beside
from fbdist.formats.scan import extra

_MOST_HOPS = 16


class Node(NamedTuple):
    """A group or dataset, by the file that really holds it."""

    file: Location
    path: str

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """By its path where possible, as only then does the library find a virtual dataset's sources."""
        with ExitStack() as stack:
            if self.file.is_local:
                yield stack.enter_context(_local(self.file.url))[self.path or "/"]
            else:
                yield stack.enter_context(h5py.File(stack.enter_context(self.file.open()), "r"))[
                    self.path or "/"
                ]


def _local(path: str) -> Any:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking flag" not in str(error):
            raise
        return h5py.File(path, "r")  # The program that calls us has it open too.


def find(location: Location, path: str, hops: int = 0) -> Node | None:
    """None if there is no such node. A link to a missing file is an error."""
    names = [name for name in path.split("/") if name not in ("", ".")]
    with Node(location, "/").opened() as group:
        for n, name in enumerate(names):
            link = group.get(name, getlink=True) if isinstance(group, h5py.Group) else None
            if link is None or hops > _MOST_HOPS:
                return None
            if not isinstance(link, h5py.HardLink):
                is_external = isinstance(link, h5py.ExternalLink)
                other = _present(location, link.filename) if is_external else location
                onward = posixpath.join("/" if is_external else group.name, link.path, *names[n + 1 :])
                return find(other, onward, hops + 1)
            group = group[name]
    return Node(location, "/".join(names))


def _present(location: Location, name: str) -> Location:
    if not (other := beside(location, name)).exists():
        raise InputError(f"{location}: its voxels are in {other}, which is missing. Copy it too.")
    return other


def sources(node: Node, hops: int = 0) -> tuple[list[Location], set[int]]:
    """The other files that hold a dataset's voxels, and the filters of them all.

    HDF5 would give zeros in place of a source that is missing.
    """
    with node.opened() as data:
        properties = data.id.get_create_plist()
        filters = {properties.get_filter(n)[0] for n in range(properties.get_nfilters())}
        virtual = (
            sorted({(s.file_name, s.dset_name) for s in data.virtual_sources()}) if data.is_virtual else []
        )
    files: list[Location] = []
    for name, path in virtual if hops < _MOST_HOPS else []:
        file = node.file if name == "." else _present(node.file, name)
        if (source := find(file, path)) is None:
            raise InputError(
                f"{node.file}: its voxels are in {path} of {file}, which is missing. Copy it again."
            )
        if source.file != node.file and not node.file.is_local:
            raise InputError(f"{node.file}: {node.path} is virtual. Copy its files to a local folder.")
        further, needed = sources(source, hops + 1)
        files, filters = [*files, file, source.file, *further], filters | needed
    return [file for file in dict.fromkeys(files) if file != node.file], filters


def load_filters(location: Location, filters: set[int]) -> None:
    if not all(map(h5py.h5z.filter_avail, filters)):
        extra(location, "hdf5plugin", "hdf5")
    if lacking := [number for number in filters if not h5py.h5z.filter_avail(number)]:
        raise InputError(
            f"{location}: is compressed with the unknown filter {lacking[0]}. Repack it with gzip."
        )


def texts(node: Any, name: str) -> list[str]:
    values = np.atleast_1d(node.attrs.get(name, [])).tolist()
    return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]


def text(node: Any, name: str) -> str:
    return "".join(texts(node, name)[:1])
