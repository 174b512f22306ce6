"""The `dmri` section."""

import re
from typing import Annotated, Any, Literal, Self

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
    """The NIfTI file that stood for the scan. For `fsl`, give it unless it was on the grid that is analysed.
    For `mrtrix`, give it if it was one of our exports, and the scan's own file lies elsewhere."""

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_many(cls, data: Any) -> Any:
        return data if isinstance(data, list) else [data]

    @model_validator(mode="after")
    def _suits_format(self) -> Self:
        if len(self.path) > 1 and self.format != "itk":
            raise key_error("path", f"lists several files. Combine them with {self.format}'s own tools.")
        if self.image and self.format == "itk":
            raise key_error("image", "is for the formats fsl and mrtrix only. Remove it.")
        return self


class Plane(Section):
    axis: Literal["x", "y", "z"] | None = None
    """The MRI's first, second or third voxel axis: the one across the section. Default: searched for."""
    slice: float | None = Field(default=None, ge=0)
    """The MRI slice along that axis in which the section lies, counted from 0. Default: searched for,
    with the section's tilt."""

    @model_validator(mode="after")
    def _has_axis(self) -> Self:
        if self.slice is not None and self.axis is None:
            raise key_error("slice", "needs the axis that it counts along. Add axis.")
        return self


class Model(Section):
    fit: Literal["csd", "tensor"] | None = None
    """What to fit to the diffusion-weighted volumes. It may be written alone, in place of this section."""
    shell: float | None = Field(default=None, gt=0)
    """The b-value to fit it to. Default: as for `fod_shell` and `tensor_shell`."""
    lmax: Literal[2, 4, 6, 8, 10, 12] | None = None
    """The order of the deconvolution."""
    fod: Fitted | None = None
    """Ready FODs, in place of `fit`."""
    peaks: Fitted | None = None
    """Ready peaks, in place of `fit`."""
    tensor: Fitted | None = None
    """Ready diffusion tensors, in place of `fit`."""

    bare = "fit"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(getattr(self, key) is not None for key in ("fit", "fod", "peaks", "tensor")) != 1:
            raise ValueError("needs one of fit, fod, peaks and tensor. Give just one.")
        for key, applies in (("shell", self.fit), ("lmax", self.fit == "csd")):
            if getattr(self, key) and not applies:
                raise key_error(key, "does not apply to this model. Remove it.")
        return self

    @property
    def fitted(self) -> tuple[str, Fitted] | None:
        return _ready_image(self)


def _ready_image(section: Section) -> tuple[str, Fitted] | None:
    return next(((key, image) for key, image in section if isinstance(image, Fitted)), None)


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
    fa: Path | None = None
    """A NIfTI of FA, beside ready FODs or peaks, by which the agreement is reported."""
    model: Literal["csd", "tensor"] = "csd"
    """What is compared and tracked, of diffusion-weighted volumes: deconvolved FODs, or the tensor's axis."""
    models: dict[str, Model] = {}  # noqa: RUF012
    """Further models to compare and track in the same way, each under a name of a to z, digits and `_`."""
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
    registration: Literal["none", "rigid", "affine", "deformable", "syn"] | None = None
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
    """Where a section or thin slab lies in the MRI, or `search`. Registration then moves it within that
    plane."""
    carry: Literal["bin", "interpolate"] = "bin"
    """Bin the voxels' directions, which is the more exact, or interpolate the FOD cells, which is quicker."""
    maps: list[str] | None = None
    """The scalar maps to carry into the MRI, by name. Default: `fa`, if the method gives it."""
    min_density: float = Field(default=0.1, ge=0, le=1)
    """Compare the MRI voxels in which at least this fraction of the scan is fibre."""
    fa_thresholds: list[Annotated[float, Field(ge=0, lt=1)]] | None = Field(default=None, min_length=1)
    """Report the agreement where the MRI's FA is above each of these. Default: 0 to 0.6, in steps of 0.1."""
    tracking: Tracking | None = None
    """Track the MRI's FODs, by default with `fod_deterministic`. Here `vox` is the MRI's voxel."""

    @field_validator("plane", mode="before")
    @classmethod
    def _searched(cls, data: Any) -> Any:
        return {} if data == "search" else data

    @field_validator("models")
    @classmethod
    def _plain_names(cls, models: dict[str, Model]) -> dict[str, Model]:
        for name in models:
            if not re.fullmatch("[a-z][a-z0-9_]{0,31}", name):
                raise key_error(name, "cannot name files. Use up to 32 of a to z, digits and _.")
        return models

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
        self._check_models(given[0] if given else None)
        if self.tracking and not given:
            raise key_error("tracking", "needs diffusion data. Add gradients or ready FODs, or remove it.")
        if self.transform and self.plane:
            raise key_error("plane", "cannot go with transform, which places the section. Keep one.")
        if self.plane and self.plane.slice is None and self.start == "header":
            raise key_error("start", "cannot trust the header while the plane is searched for. Keep one.")
        return self

    def _check_models(self, source: str | None) -> None:
        is_raw = source in ("bvals", "gradients")
        if self.models and not source:
            raise key_error(
                "models", "are further models. Give the first as gradients, fod, peaks or tensor."
            )
        fits = {"model": self.model != "csd", "models": any(model.fit for model in self.models.values())}
        for key in (key for key in fits if fits[key] and not is_raw):
            raise key_error(
                key, "needs diffusion-weighted volumes to fit. Add their gradients, or remove it."
            )
        for key in (key for key in ("fod_shell", "lmax") if getattr(self, key) and self.model != "csd"):
            raise key_error(key, "does not apply to the tensor model. Remove it.")
        if self.fa and (is_raw or self.tensor):
            raise key_error("fa", f"cannot go with {source}, from which FA is computed. Remove it.")
        if self.fa_thresholds and not (source and (self.fa or is_raw or self.tensor)):
            raise key_error("fa_thresholds", "needs a model to compare, and its FA. Add fa, or remove it.")

    @property
    def fitted(self) -> tuple[str, Fitted] | None:
        """The ready image, if there is one, and its key."""
        return _ready_image(self)

    @property
    def method(self) -> str:
        return self.registration or ("none" if self.transform else "affine")
