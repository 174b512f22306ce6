"""Ready orientation maps: the entries of `input.fields`, and the `orientation` section."""

from typing import Literal, Self

from pydantic import Field, model_validator

from fbdist.job.psoct import Angles, MapFiles
from fbdist.job.section import OrientationSection, Section, key_error

MOST_FIBRES = 3


class ReadyField(OrientationSection):
    method: Literal["field"] = "field"
    """Take the directions from `input.fields`, as another tool or instrument gave them."""
    in_plane: bool = False
    """Keep only the part of each of `vectors` that lies in the section. Angles without an inclination
    lie in it anyway."""


class VectorFiles(MapFiles):
    axes: str | None = Field(default=None, pattern="^[czyx]{3,4}$")
    """The file's axes, slowest first, with `c` for the components. Default: from the file, or its shape."""
    frame: Literal["voxel", "world", "fsl"] | None = None
    """What the components refer to: the file's own axes, the world as in MRtrix3 and our exports, or FSL's
    axes, as in its V1. Default: `voxel`, with a warning for NIfTI."""


class FieldEntry(Section):
    angle: MapFiles | None = None
    """The fibre's angle within the section: a section or a stack of sections."""
    inclination: MapFiles | None = None
    """The fibre's angle out of the section, toward the next section when one goes along `angle`."""
    vectors: VectorFiles | None = None
    """The fibre's direction as components x, y and z, in place of `angle`. Six or nine components are two
    or three fibres."""
    weight: MapFiles | None = None
    """How much the fibre counts in an FOD, in any unit. Zero is no fibre. Default: all pixels alike."""
    no_data: float | None = None
    """The stored value of `angle`, or of all components, that stands for no fibre. NaN always does.
    Default: `input.padding`, if that is a number."""
    angles: Angles = Angles()
    """How `angle` is stored. Default: degrees from the section's first axis toward its second."""
    inclination_unit: Literal["degrees", "radians"] | None = None
    """The unit of `inclination`. Default: `angles.unit`."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if not (self.angle or self.vectors):
            raise key_error("angle", "is missing. Add the path of the angles, or vectors.")
        for key in ("angle", "inclination", "angles") if self.vectors else ():
            if getattr(self, key) not in (None, Angles()):
                raise key_error(key, "cannot go with vectors. Remove one of them.")
        if self.inclination_unit and not self.inclination:
            raise key_error("inclination_unit", "goes only with inclination. Remove it.")
        if self.inclination and self.angles.unit == "complex" and not self.inclination_unit:
            raise key_error("inclination", "needs inclination_unit beside complex angles. Add it.")
        return self


def check_alike(entries: list[FieldEntry]) -> None:
    for key in ("vectors", "inclination", "weight"):
        if len({getattr(entry, key) is None for entry in entries}) > 1:
            raise key_error("fields", f"gives {key} for some fibres only. Give it for all, or for none.")
