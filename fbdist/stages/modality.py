"""What a modality is: all that differs from one kind of scan to another, in one record."""

import enum
import importlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.job.model import Job
from fbdist.job.psoct import Angles
from fbdist.job.section import OrientationSection

if TYPE_CHECKING:
    from fbdist.formats.scan import Scan
    from fbdist.stages.draft import Draft
    from fbdist.stages.orientation.directions import Directions
    from fbdist.stages.orientation.method import Method
    from fbdist.stages.sources import Region, TrackerChoice
    from fbdist.storage.streamlines import StreamlineStore

S = TypeVar("S", bound=OrientationSection)
M = TypeVar("M", bound="Method")


def lazily(module: str, function: str) -> Callable[..., Any]:
    """Every job loads every record, so a record imports its heavy parts only on use."""
    return lambda *given, **options: getattr(importlib.import_module(module), function)(*given, **options)


class Stacking(enum.Enum):
    """How the slices of a scan belong together."""

    #: One continuous volume.
    VOLUME = enum.auto()
    #: Sections in register. Each is filtered and shown by itself, and a cell may span several.
    SERIAL = enum.auto()
    #: Sections that have nothing to do with each other.
    INDEPENDENT = enum.auto()


class FirstJob(NamedTuple):
    """What `fbdist init` makes of some maps."""

    #: Keys of these two sections of the job. Paths are locations.
    input: dict[str, Any]
    mask: dict[str, Any]
    #: One of the files, and the shape of all sections together.
    scan: "Scan"
    shape: Shape
    #: What was assumed.
    warnings: list[str]


class Glance(Protocol):
    """A map that is cheap to read, and zero or NaN where there are no data."""

    shape: Shape

    def read(self, box: Box) -> Any: ...


@dataclass(frozen=True)
class Modality(Generic[S, M]):
    #: The job's `orientation`.
    section: type[S]
    #: Opens the input, sets the draft's grid, and adds the stages that the directions need.
    plan_method: Callable[["Draft", S], M]
    #: Its sentences of the methods paragraph.
    describe: Callable[[Job, S, Grid], Iterable[str]]
    #: Opens `input.path`, and the files of regions.
    open: Callable[..., "Scan"] = lazily("fbdist.formats.readers", "open_scan")  # noqa: RUF009
    #: Adds the stages that follow the directions. It may return a tracker to take the usual one's place.
    plan_products: Callable[["Draft", M, "Directions"], "TrackerChoice | None"] = lambda *_: None
    #: Warnings from samples of the finished result: of the job, its method, directions and streamlines.
    doubts: Callable[[Job, M, "Directions", "StreamlineStore | None"], Iterable[str]] = lambda *_: ()
    #: The maps that `exports: [nifti]` writes, where the job makes them.
    exported_maps: tuple[str, ...] = ()
    #: The map that stands for the scan in pictures and registration, if there is no one scan.
    stand_in: str | None = None
    #: The map that says how clear its directions are, which a preview shows.
    quality: str | None = None
    #: What its method leaves out of the directions around it, which a preview shows too.
    ignored: Callable[[M], "Region | None"] = lambda _: None
    #: Whether all directions lie in the plane of their section.
    in_plane: Callable[[Job, Grid], bool] = lambda _, grid: grid.shape[0] == 1
    stacking: Callable[[Job], Stacking] = lambda _: Stacking.VOLUME
    #: How the job says that its angles are stored, by dotted key, for a comparison to question.
    conventions: Callable[[Job], dict[str, Angles]] = lambda _: {}
    #: For a modality that takes maps in place of one scan: a job for some files, given the options of `open`;
    #: and a map that shows trials where to look.
    first_job: Callable[[Location, dict[str, Any]], FirstJob] | None = None
    glance: Callable[[Job], Glance | None] = lambda _: None
    #: Whether the method takes NaN for no data, so that padding and rings can be left out.
    takes_nan: bool = True
