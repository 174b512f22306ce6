"""The `input` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from fbdist.job.fields import MOST_FIBRES, FieldEntry, check_alike
from fbdist.job.places import BoxSpec, Point
from fbdist.job.psoct import View
from fbdist.job.section import Path, Section, key_error
from fbdist.job.sections import Sections
from fbdist.job.source import Counts, FileKeys, VoxelSize
from fbdist.job.tiles import MOST_TILES, Stitching, TilePattern, tile_form
from fbdist.job.units import Length, Offset, PhysicalSize, Size

__all__ = ["Input", "Tile", "VoxelSize"]
MOST_DOWNSAMPLING = 64
#: What `views` and `fields` take, beside the keys that say how to read a file.
_MAP_KEYS = ("crop", "downsample", "padding", "sections", "stitching")


class Tile(Section):
    path: Path
    """The tile, in any format that a scan may have."""
    offset: Point
    """Roughly where its first voxel lies."""
    dataset: str | None = Field(default=None, coerce_numbers_to_str=True)
    """Which array of its file. Default: `input.dataset`."""


Tiles = Annotated[
    Annotated[list[Tile], Field(min_length=1, max_length=MOST_TILES), Tag("[list]")]
    | Annotated[TilePattern, Tag("[grid]")]
    | Annotated[Path, Tag("[file]")],
    Discriminator(tile_form),
]


class PointSpread(VoxelSize):
    z: PhysicalSize | None = None
    """Across slices. A single image needs none."""
    y: PhysicalSize
    """Across rows."""
    x: PhysicalSize
    """Across columns."""


class Rings(Section):
    width: Size = Length(16, "vox")
    """The widest ring to remove."""


class Stripes(Section):
    along: Literal["both", "x", "y", "none"] = "both"
    """The axes along which stripes and seams run."""
    width: Size = Length(16, "vox")
    """The widest stripe to remove."""
    length: Size = Length(512, "vox")
    """A stripe must run about this far, or across the scan. What is much shorter is taken for tissue."""
    steps: bool = True
    """Even out steps in brightness between slices."""
    fading: bool = True
    """Undo fading with depth."""


class RotationAxis(Section):
    y: Offset
    """Its row."""
    x: Offset
    """Its column."""

    @property
    def point(self) -> Point:
        return Point(y=str(self.y), x=str(self.x))  # type: ignore[arg-type]


class Input(FileKeys):
    path: Path | None = None
    """The scan: a file, a chunked store, or a folder of slices."""
    tiles: Tiles | None = None
    """Overlapping scans to stitch, in place of `path`: a list, a grid, or a file of paths and offsets,
    which is a table, Fiji's TileConfiguration.txt or BigStitcher's XML."""
    stitching: Stitching = Stitching()
    """How `tiles` are joined."""
    views: list[View] | None = None
    """The maps of a PS-OCT scan, in place of `path`."""
    fields: list[FieldEntry] | None = Field(default=None, min_length=1, max_length=MOST_FIBRES)
    """Ready orientation maps, in place of `path`. Several entries are several fibres in a pixel."""
    crop: BoxSpec | None = None
    """Use only this box of the scan. Coordinates stay those of the whole."""
    downsample: Counts | None = None
    """Reduce the scan by a whole factor, or by one per axis, after a filter against aliasing. `vox`
    elsewhere in the job is then the new voxel."""
    denoise: Size | None = None
    """Smooth the scan with a Gaussian of this standard deviation."""
    psf: PointSpread | None = None
    """The microscope's blur along each axis, as a full width at half maximum. The structure tensor smooths
    the sharper axes more, so that the blur favours no direction."""
    padding: Literal["auto", "none"] | float = "auto"
    """The value that fills the scan where there are no data. It and its rim yield no fibres. `auto` finds
    a constant frame around the slices. NaN is always padding. In `views` and `fields` a number marks
    single pixels as having no data, and `auto` finds none."""
    field_of_view: Size | None = None
    """The diameter of the cylinder about `rotation_axis` that holds data. What lies outside is padding."""
    rings: Rings | None = None
    """Suppress ring artefacts about `rotation_axis`. `true` takes the defaults."""
    stripes: Stripes | None = None
    """Suppress stripes, seams, steps between slices and fading with depth. `true` takes the defaults."""
    sections: Sections | None = None
    """The slices are serial sections: align them, even them out, and bridge missing ones. `true` takes the
    defaults."""
    store: bool = False
    """Keep the scan in the result after `denoise`, `rings` or `stripes`, which are otherwise applied on
    reading. A stitched, aligned or downsampled scan is always kept."""
    rotation_axis: RotationAxis | None = None
    """Where the axis, which runs along z, meets a slice. Default: the middle of the scan, or of each tile."""

    @model_validator(mode="before")
    @classmethod
    def _without_old_defaults(cls, data: Any) -> Any:
        """The first release's stored jobs spell out a `stitching` that PS-OCT would now obey."""
        is_stored = isinstance(data, dict) and "rotation_axis" in data and "store" not in data
        if is_stored and data.get("stitching") == {"search": "24 vox", "match_intensity": True}:
            return {key: value for key, value in data.items() if key != "stitching"}
        return data

    @field_validator("rings", "stripes", "sections", mode="before")
    @classmethod
    def _switch(cls, data: Any) -> Any:
        return {} if data is True else None if data is False else data

    @field_validator("padding", mode="before")
    @classmethod
    def _word_or_number(cls, data: Any) -> Any:
        if data is None or data is False:
            return "none"
        if data is True or not (data in ("auto", "none") or isinstance(data, int | float)):
            raise ValueError(f"{data!r} is not a choice here. Write auto, none or the padding's value.")
        return data

    @field_validator("downsample", mode="before")
    @classmethod
    def _one_for_all(cls, data: Any) -> Any:
        if isinstance(data, dict | list | None):
            return {"y": 1, "x": 1} | data if isinstance(data, dict) else data
        if not str(data).isdecimal() or int(data) < 1:
            raise ValueError(f"{data!r} is not a factor. Write a whole number, such as 2.")
        return dict.fromkeys("zyx", data)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [key for key in ("path", "tiles", "views", "fields") if getattr(self, key) is not None]
        if not given:
            raise key_error("path", "is missing. Add the path of the scan.")
        if len(given) > 1:
            raise key_error(given[1], f"cannot go with {given[0]}. Keep one.")
        if self.downsample and max(dict(self.downsample).values()) > MOST_DOWNSAMPLING:
            raise key_error("downsample", f"is over the limit of {MOST_DOWNSAMPLING}. Give a smaller factor.")
        taken = (*_MAP_KEYS, *FileKeys.model_fields, given[0], *["rotation_axis"] * bool(self.views))
        for key in type(self).model_fields if given[0] in ("views", "fields") else ():
            if key not in taken and self._is_set(key):
                what = "PS-OCT views" if self.views else "ready fields"
                raise key_error(key, f"does not apply to {what}. Remove it.")
        if self.fields and self._is_set("stitching"):
            raise key_error("stitching", "is for tiles, and there are none. Remove it.")
        check_alike(self.fields or [])
        return self

    def _is_set(self, key: str) -> bool:
        return getattr(self, key) != type(self).model_fields[key].default

    @property
    def has_tiles(self) -> bool:
        return bool(self.tiles) or any(view.tiles for view in self.views or [])

    @property
    def padding_value(self) -> float | None:
        return None if isinstance(self.padding, str) else self.padding

    def idle_keys(self) -> list[str]:
        """Warnings of keys that only serve another, which the job lacks."""
        needs = {"stitching": ("tiles",), "rotation_axis": ("rings", "field_of_view")}
        needs["store"] = ("denoise", "rings", "stripes", "tiles", "sections", "downsample")
        return [
            f"input.{key} has no effect without input.{' or input.'.join(others)}. Remove it."
            for key, others in needs.items()
            if self._is_set(key) and not any(map(self._is_set, others))
            if not (key == "stitching" and self.has_tiles)
        ]
