"""PS-OCT: the entries of `input.views`, and the `orientation` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from fbdist.files.location import Location
from fbdist.job.section import OrientationSection, Path, Section, key_error
from fbdist.job.tiles import TileGrid, tile_form
from fbdist.job.units import Distance, Length, Offset, PhysicalSize


class Psoct(OrientationSection):
    method: Literal["psoct"] = "psoct"
    """Fit the 3D fibre axis to the views of a polarisation-sensitive OCT scan."""
    registration: Literal["none", "affine", "deformable"] = "affine"
    """How each view is brought onto the least tilted one. `none` takes the maps as already registered."""
    align_sections: bool = False
    """Shift and turn each section onto the one before it. It stands for `input.sections: {align: rigid,
    trend: remove, reference: 0, bridge: 0}`."""


class MapFiles(Section):
    path: list[Path] = Field(min_length=1)
    """A file or folder, a list of them in section order, or a name with `*` for the section's number.
    It may be written alone, in place of this section."""
    dataset: str | None = None
    """The variable or dataset, in a MATLAB or HDF5 file that holds several."""
    axes: str | None = Field(default=None, pattern="^[zyx]{2,3}$")
    """The file's axes, slowest first, such as `yxz` for MATLAB's A(row, column, depth). Default: `zyx`."""

    @model_validator(mode="before")
    @classmethod
    def _paths_alone(cls, data: Any) -> Any:
        return data if isinstance(data, dict) else {"path": data}

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_many(cls, data: Any) -> Any:
        return data if isinstance(data, list) else [data]


class Angles(Section):
    unit: Literal["degrees", "radians", "complex"] = "degrees"
    """`complex` is a number whose phase is twice the angle."""
    doubled: bool = False
    """The stored number is twice the angle."""
    mirrored: bool = False
    """The stored angle grows from +x toward −y: anticlockwise on a screen."""
    offset: float = Field(default=0, ge=-360, le=360)
    """The true angle, in degrees from +x toward +y, of a fibre that is stored as zero."""


class Depth(Section):
    step: PhysicalSize
    """The distance in tissue between samples along the beam."""
    wavelength: PhysicalSize
    """The centre wavelength in air."""
    passes: Literal[1, 2]
    """Whether the stored retardance is that of a single pass, or of the way down and back."""
    retardance_unit: Literal["degrees", "radians"]
    """The unit of the stored retardance."""
    surface: Distance | None = None
    """The depth of the tissue's surface below the first sample. Default: detected in each column."""
    slabs: int = Field(default=1, ge=1)
    """How many sections each volume gives, one `voxel_size.z` below the other."""
    thickness: PhysicalSize | None = None
    """The depth over which a slab is fitted. Default: `voxel_size.z`."""

    @field_validator("surface")
    @classmethod
    def _physical(cls, surface: Length | None) -> Length | None:
        if surface and surface.unit == "vox":
            raise ValueError('cannot be in voxels. Give a physical length, like "40 um".')
        return surface


class Measurement(Section):
    birefringence: MapFiles | None = None
    """En-face apparent birefringence: a section or a stack of sections."""
    orientation: MapFiles | None = None
    """The optic axis's angle: en face beside `birefringence`, or depth-resolved beside `retardance`."""
    retardance: MapFiles | None = None
    """Depth-resolved retardance, in place of `birefringence`: one (depth, y, x) volume per file."""
    intensity: MapFiles | None = None
    """Depth-resolved intensity. If given, the surface is detected in it."""
    surface: MapFiles | None = None
    """For each volume, a map of the index of the first sample in tissue."""

    @property
    def files(self) -> dict[str, MapFiles]:
        return {name: given for name in Measurement.model_fields if (given := getattr(self, name))}

    def check_files(self, has_depth: bool) -> None:
        if self.birefringence and self.retardance:
            raise key_error("retardance", "cannot go with birefringence. Keep one.")
        if not (self.birefringence or self.retardance):
            raise key_error("birefringence", "is missing. Add it, or retardance for depth-resolved volumes.")
        if not self.orientation:
            raise key_error("orientation", "is missing. Add the path of the angles.")
        if self.retardance and not has_depth:
            keys = "step, wavelength, passes and retardance_unit"
            raise key_error("depth", f"is missing, and retardance needs it. Add it, with {keys}.")
        for key, given in (("depth", has_depth), ("intensity", self.intensity), ("surface", self.surface)):
            if given and not self.retardance:
                raise key_error(key, "goes only with depth-resolved retardance. Remove it.")


class TileOffset(Section):
    y: Offset
    """Of the tile's first row."""
    x: Offset
    """Of the tile's first column."""


class ViewTile(Measurement):
    offset: TileOffset
    """Roughly where the tile lies, in a frame that all views share."""


ViewTiles = Annotated[
    Annotated[list[ViewTile], Field(min_length=1), Tag("[list]")]
    | Annotated[TileGrid, Tag("[grid]")]
    | Annotated[Path, Tag("[file]")],
    Discriminator(tile_form),
]


class View(Measurement):
    tilt: float = Field(gt=-90, lt=90)
    """Degrees between the beam in the tissue and +z. About y the beam is (sin, 0, cos) of it, and about x
    (0, −sin, cos)."""
    tilt_axis: Literal["y", "x"] = "y"
    """The axis about which the beam is tilted."""
    angles: Angles = Angles()
    """How `orientation` is stored. Default: degrees from +x toward +y."""
    depth: Depth | None = None
    """How depth-resolved volumes are reduced to en-face maps."""
    tiles: ViewTiles | None = None
    """The overlapping tiles of a mosaic: a list or a table of their files, in place of the view's; or a grid,
    with `{tile}` and `{section}` in the view's paths."""
    gain: Literal["auto"] | float = "auto"
    """What its birefringence is multiplied by. `auto` estimates that for all but the least tilted view."""

    @field_validator("gain", mode="before")
    @classmethod
    def _word_or_factor(cls, data: Any) -> Any:
        if data != "auto" and not (type(data) in (int, float) and data > 0):
            raise ValueError(f"{data!r} is not a gain. Write auto, or a number above zero.")
        return data

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        for key in Measurement.model_fields:
            if isinstance(self.tiles, list | Location) and getattr(self, key):
                raise key_error(key, "cannot go with tiles. Give each tile its own.")
        parts: list[Measurement] = list(self.tiles) if isinstance(self.tiles, list) else [self]
        for part in [] if isinstance(self.tiles, Location) else parts:
            part.check_files(self.depth is not None)
            if part.surface and self.depth and self.depth.surface:
                raise key_error("surface", "cannot go with depth.surface. Keep one.")
        return self
