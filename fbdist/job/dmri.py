"""The `dmri` section."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from fbdist.job.section import Path, Section, key_error
from fbdist.job.tracking import Tracking


class Fitted(Section):
    path: Path
    """A NIfTI image that another tool fitted."""
    basis: Literal["mrtrix", "fsl", "dipy", "descoteaux07"]
    """Whose convention orders the volumes. For FODs, `dipy` is DIPY's default, the legacy descoteaux07."""
    frame: Literal["world", "voxel", "fsl"] | None = None
    """The axes of its directions; `fsl` is that of FSL b-vectors. Implied by the bases `mrtrix` and `fsl`."""

    @model_validator(mode="after")
    def _has_frame(self) -> Self:
        if self.frame is None and self.basis not in ("mrtrix", "fsl"):
            raise ValueError(
                "needs a frame, as DIPY keeps that of the b-vectors it was given. "
                'Add "frame: fsl" if they came from an FSL file, or else world or voxel.'
            )
        return self

    @property
    def axes(self) -> str:
        return self.frame or ("world" if self.basis == "mrtrix" else "fsl")


class GivenTransform(Section):
    path: list[Path] = Field(min_length=1)
    """A matrix or a NIfTI warp. For `itk`, a list in the order that antsApplyTransforms takes."""
    format: Literal["itk", "fsl", "mrtrix"]
    """The tool that wrote it. ANTs writes `itk`."""
    moving: Literal["scan", "mri"] = "scan"
    """Which image the tool moved; the other was its fixed, reference or template image."""
    image: Path | None = None
    """For `fsl`: the NIfTI file that stood for the scan, unless it was on the grid that is analysed."""

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_many(cls, data: Any) -> Any:
        return data if isinstance(data, list) else [data]

    @model_validator(mode="after")
    def _suits_format(self) -> Self:
        if len(self.path) > 1 and self.format != "itk":
            raise key_error("path", f"lists several files. Combine them with {self.format}'s own tools.")
        if self.image and self.format != "fsl":
            raise key_error("image", "is for the format fsl only. Remove it.")
        return self


class Plane(Section):
    axis: Literal["x", "y", "z"]
    """The MRI's first, second or third voxel axis: the one across the section."""
    slice: float = Field(ge=0)
    """The MRI slice along that axis in which the section lies, counted from 0."""


class Dmri(Section):
    path: Path | None = None
    """A 4D NIfTI of diffusion-weighted volumes, or one volume (a b0, or another scan) to register to."""
    bvals: Path | None = None
    """FSL b-values, in s/mm²."""
    bvecs: Path | None = None
    """FSL b-vectors, in rows or in columns."""
    gradients: Path | None = None
    """An MRtrix3 gradient table, in place of `bvals` and `bvecs`."""
    fod: Fitted | None = None
    """Ready FODs, in place of diffusion-weighted volumes."""
    peaks: Fitted | None = None
    """Ready peaks, three volumes each, in place of diffusion-weighted volumes."""
    tensor: Fitted | None = None
    """Ready diffusion tensors, in place of diffusion-weighted volumes."""
    mask: Path | None = None
    """A NIfTI on the MRI's grid, nonzero where models are fitted. Default: all but the background."""
    denoise: bool = False
    """Denoise by MP-PCA."""
    gibbs: Literal["x", "y", "z"] | bool = False
    """Remove Gibbs ringing from the slices across this voxel axis. `true` means z."""
    tensor_shell: float | None = Field(default=None, gt=0)
    """The b-value to fit tensors to. Default: all volumes."""
    fod_shell: float | None = Field(default=None, gt=0)
    """The b-value to deconvolve. Default: the highest of the shells with the most directions."""
    lmax: Literal[2, 4, 6, 8, 10, 12] | None = None
    """The order of the deconvolution. Default: the highest, up to 8, that the directions determine."""
    micro_fa: bool | None = None
    """Fit microscopic FA, which needs two shells. Default: if there are two."""
    registration: Literal["none", "rigid", "affine", "syn"] | None = None
    """How the scan is moved onto the MRI. Default: `affine`, or `none` if `transform` is given."""
    contrast: Literal["b0", "fa"] = "b0"
    """The MRI image to register on."""
    start: Literal["search", "header"] = "search"
    """`search` tries all orientations; `header` trusts the files, as a scan of part of the sample needs."""
    mirror: bool | None = None
    """Whether one image is the mirror image of what its file states. Default: only if that fits better."""
    transform: GivenTransform | None = None
    """A registration from another tool. With `registration` too, it is the start."""
    plane: Plane | None = None
    """Where a 2D section lies in the MRI. Registration then moves it within that plane."""
    carry: Literal["bin", "interpolate"] = "bin"
    """Bin the voxels' directions, which is the more exact, or interpolate the FOD cells, which is quicker."""
    maps: list[str] | None = None
    """The scalar maps to carry into the MRI, by name. Default: `fa`, if the method gives it."""
    min_density: float = Field(default=0.1, ge=0, le=1)
    """Compare the MRI voxels in which at least this fraction of the scan is fibre."""
    tracking: Tracking | None = None
    """Track the MRI's FODs, by default with `fod_deterministic`. Here `vox` is the MRI's voxel."""

    @field_validator("tracking", mode="before")
    @classmethod
    def _on_fods(cls, data: Any) -> Any:
        defaults = {"algorithm": "fod_deterministic", "seeds": {"spacing": "1 vox"}}
        return defaults | data if isinstance(data, dict) else data

    @field_validator("tracking")
    @classmethod
    def _needs_no_scan(cls, tracking: Tracking | None) -> Tracking | None:
        if tracking and not tracking.algorithm.startswith("fod_"):
            raise key_error(
                "algorithm", "the MRI is tracked on FODs. Use fod_deterministic or fod_probabilistic."
            )
        if tracking and (tracking.include or tracking.exclude or tracking.stop or tracking.seeds.mask):
            raise ValueError("cannot use regions, which lie in the scan's frame. Use dmri.mask.")
        return tracking

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.bvals is None) != (self.bvecs is None):
            raise key_error("bvals" if self.bvals else "bvecs", "needs both bvals and bvecs. Add the other.")
        given = [key for key in ("bvals", "gradients", "fod", "peaks", "tensor") if getattr(self, key)]
        if len(given) > 1:
            raise key_error(given[1], f"cannot go with {given[0]}. Keep one.")
        if self.path is None and self.fitted is None:
            raise key_error("path", "is missing. Add the path of the MRI.")
        if not (self.bvals or self.gradients):
            for key in ("denoise", "gibbs", "tensor_shell", "fod_shell", "lmax", "micro_fa"):
                if getattr(self, key):
                    raise key_error(
                        key, "needs diffusion-weighted volumes. Add their gradients, or remove it."
                    )
        if self.tracking and not given:
            raise key_error("tracking", "needs diffusion data. Add gradients or ready FODs, or remove it.")
        if self.transform and self.plane:
            raise key_error("plane", "cannot go with transform, which places the section. Keep one.")
        return self

    @property
    def fitted(self) -> tuple[str, Fitted] | None:
        """The ready image, if there is one, and its key."""
        return next(((key, image) for key, image in self if isinstance(image, Fitted)), None)

    @property
    def method(self) -> str:
        return self.registration or ("none" if self.transform else "affine")
