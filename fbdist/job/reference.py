"""The `reference` section."""

from typing import Literal, Self

from pydantic import model_validator

from fbdist.job.places import Point
from fbdist.job.section import Path, key_error
from fbdist.job.source import FileKeys
from fbdist.job.units import PhysicalSize


class Reference(FileKeys):
    path: Path | None = None
    """Another scan of the sample, in any format: an overview that holds this scan, or a repeat of it. A bare
    path in place of the section means the same."""
    result: Path | None = None
    """An fbdist result of that scan, whose directions are compared with these. Without `path`, the two are
    taken to lie in one frame already."""
    registration: Literal["none", "rigid", "affine", "deformable"] | None = None
    """How the scan is moved onto it. Default: `rigid`. With `none`, the two files' own places hold."""
    centre: Point | None = None
    """Roughly where the scan's middle lies in it, to within half the scan's width. Default: searched for."""
    mirror: bool = False
    """Whether one scan is the mirror image of the other, as when its slices are in the reverse order."""
    carry: bool = False
    """Carry FODs, maps and streamlines into its space, and export them."""
    maps: list[str] | None = None
    """With `carry`: the scalar maps to carry, by name. Default: `fa`, if the method gives it."""
    cell: PhysicalSize | None = None
    """With `carry`: the voxels' side there. Default: the finest that makes at most two million."""

    bare = "path"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.path is None and self.result is None:
            raise key_error("path", "is missing. Give the other scan, or a result to compare with.")
        given = [key for key, value in self if value != type(self).model_fields[key].default]
        for key in given:
            if self.path is None and key != "result" and (key, self.registration) != ("registration", "none"):
                raise key_error(key, "needs the other scan. Add its path, or remove it.")
            if key in ("centre", "mirror") and self.method == "none":
                raise key_error(key, "is for registering. Remove it, or choose a registration.")
            if key in ("maps", "cell") and not self.carry:
                raise key_error(key, 'is for carrying. Add "carry: true", or remove it.')
        return self

    @property
    def method(self) -> str:
        return self.registration or ("rigid" if self.path else "none")
