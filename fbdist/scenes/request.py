"""What a figure is to show."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fbdist.job.units import Length


@dataclass(frozen=True)
class Request:
    #: The names of images, glyphs, outlines and streamlines, the lowest first.
    show: Sequence[str]
    #: The axis that the camera looks along and the plane is across, or "3d".
    view: str
    #: The plane's place along that axis.
    at: Length | None
    slab: Length | None
    #: The lowest and the highest x, y, z, in micrometres.
    box: tuple[Sequence[float], Sequence[float]] | None
    #: Degrees around to the right, and up.
    camera: tuple[float, float] | None
    colour_by: str
    regions: Sequence[str]
    count: int
    #: Pixels along the longer side.
    size: int
    white: bool
    title: str
    frames: int
    #: By the name of an image or a value: the ends of its colour scale.
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)
