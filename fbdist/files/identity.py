"""Knowing an input again: by its content where that is affordable, and else by a listing and samples."""

import contextlib
import enum
import hashlib
import heapq
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

from fbdist.errors import InputError
from fbdist.files.local import Entry
from fbdist.files.location import Location, is_stray
from fbdist.files.overlap import side_by_side

#: An input is read through if it has at most so many bytes and files. That takes about a second.
MOST_BYTES, MOST_FILES = 2**29, 20_000
#: So many inputs of one stage may each have MOST_BYTES. More, such as the tiles of a mosaic, share as much.
_MOST_INPUTS = 4
_SAMPLES, _SAMPLE_BYTES, _PIECE_BYTES = 64, 2**16, 2**22
_READERS = 8
_FIRST_WORD_SECONDS, _SECONDS_BETWEEN_WORDS = 1, 10


class By(enum.Enum):
    CONTENT = enum.auto()
    #: Names, sizes and times, as the first release's fingerprints have them.
    TIMES = enum.auto()
    #: For a result that is thrown away.
    PATH = enum.auto()


@dataclass(frozen=True)
class _Manner:
    by: By = By.CONTENT
    #: Of MOST_BYTES.
    share: float = 1
    tell: Callable[[str], None] = lambda _: None
    known: dict[Any, str] | None = None
    #: Holds when to tell next.
    due: list[float] = field(default_factory=lambda: [0.0])


_manner = ContextVar("manner", default=_Manner())  # noqa: B039  (it is frozen)


@contextlib.contextmanager
def _changed(**changes: Any) -> Iterator[None]:
    token = _manner.set(replace(_manner.get(), **changes))
    try:
        yield
    finally:
        _manner.reset(token)


def remembered(tell: Callable[[str], None] = lambda _: None) -> contextlib.AbstractContextManager[None]:
    """Within it each input is looked at once. `tell` hears how far a long look has come."""
    if _manner.get().known is not None:
        return contextlib.nullcontext()
    return _changed(tell=tell, known={}, due=[time.monotonic() + _FIRST_WORD_SECONDS])


def taken(by: By, inputs: int) -> contextlib.AbstractContextManager[None]:
    """How identities are taken within it, of one of so many inputs of a stage."""
    return _changed(by=by, share=min(1, _MOST_INPUTS / max(inputs, 1)))


def is_by_content() -> bool:
    return _manner.get().by is By.CONTENT


def once(key: Any, find: Callable[[], str]) -> str:
    manner = _manner.get()
    known = {} if manner.known is None else manner.known
    if (key := (key, manner.by, manner.share)) not in known:
        known[key] = find()
    return known[key]


def of(location: Location) -> str:
    """A digest that changes when the file, or any file in the folder, does."""

    def find() -> str:
        if (entry := location.stat()) is None:
            raise InputError(f"{location}: there is no such file or folder. Check the path.")

        def by_times() -> str:
            digest = hashlib.sha256()
            for file in _told(location, location.walk() if entry.is_dir else [entry]):
                digest.update(repr((file.name, file.size, file.version)).encode())
            return digest.hexdigest()

        return _of_files(location, location.files() if entry.is_dir else [entry._replace(name="")], by_times)

    return once(location, find)


def of_files(folder: Location, files: list[Entry], by_times: str) -> str:
    """As `of`, for some files of a folder. `by_times` is how the first release knew them."""
    return once((folder, by_times), lambda: _of_files(folder, files, lambda: by_times))


def _of_files(root: Location, files: Iterable[Entry], by_times: Callable[[], str]) -> str:
    manner = _manner.get()
    if manner.by is not By.CONTENT:
        return by_times() if manner.by is By.TIMES else root.url
    files = _told(root, files)
    if not root.is_local:
        # An object's ETag follows from its content. What cannot be listed is known by its address too.
        return _summed(files) + ("" if root.is_listable else root.url)
    first = list(itertools.islice(files, MOST_FILES + 1))
    if len(first) <= MOST_FILES and sum(file.size for file in first) <= manner.share * MOST_BYTES:
        _tell(manner, f"{root}: reading it, to see whether it has changed")
        return _summed(_with_contents(root, first))
    # The files whose names hash lowest are a sample that owes nothing to the order of the listing.
    count, lowest = max(4, int(manner.share * _SAMPLES)), list[tuple[bytes, Entry]]()

    def sampled(file: Entry) -> Entry:
        rank = hashlib.md5(file.name.encode(errors="surrogateescape"), usedforsecurity=False).digest()
        (heapq.heappush if len(lowest) < count else heapq.heappushpop)(lowest, (rank, file))
        return file

    listing, chosen = _summed(map(sampled, itertools.chain(first, files))), sorted(lowest)
    samples = side_by_side(lambda pair: _sample(root, pair[1], count // len(chosen)), chosen)
    return listing + hashlib.sha256(b"".join(samples)).hexdigest()


def _summed(files: Iterable[Entry]) -> str:
    """The same in any order."""
    texts = (f"{file.name}\0{file.size}\0{file.version}".encode(errors="surrogateescape") for file in files)
    return f"{sum(int.from_bytes(hashlib.sha256(text).digest()) for text in texts) % 2**256:064x}"


def _with_contents(root: Location, files: list[Entry]) -> Iterator[Entry]:
    """MD5, as that is what S3 gives for an ETag, so that an upload is known for the same input."""

    def read(file: Entry) -> Entry:
        digest = hashlib.md5(usedforsecurity=False)
        with _reading(root, file) as stream:
            while piece := stream.read(_PIECE_BYTES):
                digest.update(piece)
        return file._replace(version=digest.hexdigest())

    shares = [files[n::_READERS] for n in range(min(_READERS, len(files)))]
    return itertools.chain(*side_by_side(lambda share: list(map(read, share)), shares))


def _sample(root: Location, file: Entry, pieces: int) -> bytes:
    digest = hashlib.sha256()
    with _reading(root, file) as stream:
        for n in range(pieces):
            stream.seek(max(0, file.size - _SAMPLE_BYTES) * (2 * n + 1) // (2 * pieces))
            digest.update(stream.read(_SAMPLE_BYTES))
    return digest.digest()


@contextlib.contextmanager
def _reading(root: Location, file: Entry) -> Iterator[Any]:
    location = root / file.name if file.name else root
    try:
        with location.open() as stream:
            yield stream
    except PermissionError:
        raise InputError(f"{location}: permission to read it is denied. Change its permissions.") from None


def _told(root: Location, files: Iterable[Entry]) -> Iterator[Entry]:
    """Without stray files."""
    manner = _manner.get()
    for count, file in enumerate(files, 1):
        if count % 1000 == 0:
            _tell(manner, f"{root}: listing it, to see whether it has changed: {count:,} files")
        if not is_stray(file.name.rpartition("/")[2]):
            yield file


def _tell(manner: _Manner, text: str) -> None:
    if time.monotonic() >= manner.due[0]:
        manner.due[0] = time.monotonic() + _SECONDS_BETWEEN_WORDS
        manner.tell(text)
