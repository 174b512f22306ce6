"""`input.sections`: slices that were cut and mounted one by one."""

from typing import Literal, Self

from pydantic import Field, NonNegativeInt, model_validator

from fbdist.job.section import Section, key_error


class Sections(Section):
    align: Literal["none", "rigid", "deformable"] = "deformable"
    """`rigid` shifts and turns each section, and turns back one that is flipped. `deformable` also undoes
    its stretching. `none` suits block-face scans."""
    trend: Literal["keep", "remove"] = "keep"
    """`keep` takes movement that goes on from section to section for anatomy, so that oblique bundles stay
    oblique. `remove` lays each section on its neighbours, whatever that straightens."""
    reference: NonNegativeInt | None = None
    """The section, counted from 0, that stays where it is. Default: the stack keeps its average place."""
    even: bool | None = None
    """Even out stain and brightness between sections. Default: true for images; maps of measured values
    are left as they are."""
    bridge: int = Field(default=3, ge=0, le=100)
    """Up to so many missing sections in a row are filled in from those on either side."""
    exclude: list[NonNegativeInt] = Field(default=[])
    """Sections, counted from 0, that are too damaged to use. They count as missing."""
    pair: Literal["order", "number"] = "order"
    """For maps whose files are numbered from different starts, such as 1 to 6 and 0 to 5: whether the first
    goes with the first, or 1 with 1."""

    @model_validator(mode="after")
    def _needs_alignment(self) -> Self:
        for key, is_given in (("reference", self.reference is not None), ("trend", self.trend != "keep")):
            if is_given and self.align == "none":
                raise key_error(key, "has no meaning with `align: none`. Remove it.")
        if self.reference in self.exclude:
            raise key_error("reference", "is also excluded. Choose another section.")
        return self
