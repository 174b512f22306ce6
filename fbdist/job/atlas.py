"""The `atlas` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from fbdist.geometry.anatomy import are_letters
from fbdist.job.section import Path, Section, key_error
from fbdist.job.source import VolumeFile
from fbdist.job.units import PhysicalSize


def _letters(text: str) -> str:
    if not are_letters(text.lower()):
        raise ValueError(
            f'"{text}" is not an orientation. Write the sides at which z, y and x begin, as in psl: '
            "one of a and p, one of s and i, and one of l and r."
        )
    return text.lower()


Letters = Annotated[str, AfterValidator(_letters)]


class AtlasFile(VolumeFile):
    orientation: Letters | None = None
    """The sides at which its z, y and x begin. Default: from a NIfTI's header, or else the template's."""


class AtlasTransform(Section):
    path: list[Path] = Field(min_length=1)
    """brainreg's output folder, or ANTs' files in the order that antsApplyTransforms takes."""
    format: Literal["brainreg", "ants", "itk"]
    """The tool that wrote it. `itk` is the same as `ants`."""
    moving: Literal["scan", "atlas"] | None = None
    """For ANTs: which image it moved; the other was its fixed image."""
    image: Path | None = None
    """For ANTs: the NIfTI that stood for the scan, if its header places it otherwise than fbdist does."""
    template: Path | None = None
    """For ANTs: likewise, the NIfTI that stood for the atlas."""

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_many(cls, data: Any) -> Any:
        return data if isinstance(data, list) else [data]

    @model_validator(mode="after")
    def _suits_format(self) -> Self:
        if self.format != "brainreg" and self.moving is None:
            raise key_error("moving", "is missing. Say which image ANTs moved: scan or atlas.")
        if self.format == "brainreg" and len(self.path) > 1:
            raise key_error("path", "lists several files. Give brainreg's output folder.")
        for key in ("moving", "image", "template") if self.format == "brainreg" else ():
            if getattr(self, key):
                raise key_error(key, "is for ANTs. Remove it.")
        return self


class Atlas(Section):
    path: Path | None = None
    """The folder of a BrainGlobe atlas. A bare path in place of the section means the same."""
    name: str | None = None
    """An atlas that BrainGlobe has downloaded, such as `allen_mouse_25um`."""
    template: AtlasFile | None = None
    """In place of `path` or `name`: the atlas's image."""
    labels: AtlasFile | None = None
    """With `template`: the id of the structure at each voxel."""
    tree: Path | None = None
    """With `template`: the structures' ids, names and parents, as CSV or JSON."""
    sides: AtlasFile | None = None
    """With `template`: 1 on the left and 2 on the right. Default: the halves of `labels`."""
    orientation: Letters | None = None
    """The sides at which the scan's z, y and x begin, as in `psl`. Default: searched for, with a warning
    that left and right are assumed."""
    hemisphere: Literal["left", "right"] | None = None
    """If the scan holds one hemisphere, which. It settles left and right, as `orientation` does."""
    image: VolumeFile | None = None
    """Another image of the scan's field to register on, such as its autofluorescence channel."""
    registration: Literal["affine", "deformable"] | None = None
    """How far the registration goes. Default: `deformable`."""
    transform: AtlasTransform | None = None
    """A registration by brainreg or ANTs, in place of ours."""
    carry: bool = False
    """Carry FODs, maps and streamlines into the atlas's space, and export them."""
    maps: list[str] | None = None
    """With `carry`: the scalar maps to carry, by name. Default: `fa`, if the method gives it."""
    cell: PhysicalSize | None = None
    """With `carry`: the voxels' side there. Default: the finest that makes at most two million."""

    @property
    def method(self) -> str:
        """How far our registration goes, or whose is taken in its place."""
        return self.transform.format if self.transform else self.registration or "deformable"

    bare = "path"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = [key for key in ("path", "name", "template") if getattr(self, key) is not None]
        if not given:
            raise ValueError("does not say which. Give its path, its name, or its template, labels and tree.")
        if len(given) > 1:
            raise key_error(given[1], f"cannot go with {given[0]}. Keep one.")
        for key in ("labels", "tree", "sides"):
            if self.template is None and getattr(self, key):
                raise key_error(key, f"goes with template, not with {given[0]}. Remove it.")
            if self.template and key != "sides" and getattr(self, key) is None:
                raise key_error(key, "is missing. An atlas of files needs template, labels and tree.")
        for key in () if self.carry else ("maps", "cell"):
            if getattr(self, key) is not None:
                raise key_error(key, 'is for carrying into the atlas. Add "carry: true", or remove it.')
        if self.transform and self.registration:
            raise key_error("registration", "cannot go with transform. Keep one.")
        return self
