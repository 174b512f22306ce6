"""The `orientation` section for the structure tensor."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from fbdist.job.regions import RegionSpec
from fbdist.job.section import OrientationSection, Section, key_error
from fbdist.job.units import Distance, Length, Size

#: The σ and ρ, in voxels, of Table 2 of Kjer et al. 2025.
KJER_SCALES = ((3, 5.5), (2.75, 4.5), (2.5, 3.5), (1.5, 3.5), (1.5, 2.5), (1, 2.5), (1, 1.5), (0.5, 1))
MOST_SCALES = 32

ShapeMap = Literal["linearity", "planarity", "normal", "eigenvalues", "eigenvectors"]
Stride = Annotated[
    Annotated[Literal["auto"], Tag("[auto]")] | Annotated[int, Field(ge=1, le=64), Tag("[number]")],
    Discriminator(lambda data: "[auto]" if isinstance(data, str) and data.isalpha() else "[number]"),
]
Ignored = Annotated[
    Annotated[Literal["auto"], Tag("[auto]")] | Annotated[RegionSpec, Tag("[region]")],
    Discriminator(lambda data: "[auto]" if data == "auto" else "[region]"),
]


class ScalePair(Section):
    sigma: Distance
    """The scale of the gradient."""
    rho: Size
    """The scale over which gradients are averaged."""


class StructureTensor(OrientationSection):
    method: Literal["structure_tensor"] = "structure_tensor"
    """Fibres run where the intensity changes least."""
    sigma: Distance = Length(1, "vox")
    """The scale of the gradient: about the radius of the finest fibres to be seen."""
    rho: Size = Length(4, "vox")
    """The scale over which gradients are averaged."""
    scales: list[ScalePair] | None = Field(default=None, min_length=1, max_length=MOST_SCALES)
    """In place of `sigma` and `rho`: each voxel takes the one of these at which its FA is relatively
    highest. `kjer` stands for the eight scales of Kjer et al. 2025."""
    gamma: float = Field(default=0.3, ge=0.05, le=10)
    """The constant in FA's exp(−λ/γ)."""
    stride: Stride = 1
    """`auto` samples the gradient and the directions as sparsely as `sigma` and `rho` allow, while masks,
    densities and seeds keep the scan's resolution. A number n keeps every n-th voxel of all of them; coarse
    axes are strided less, to match."""
    truncate: float = Field(default=4, ge=1, le=8)
    """Where the Gaussians of `sigma` and `rho` end, in standard deviations."""
    ignore: Ignored | None = None
    """What is not fibre: a region, or `auto` for the cells, vessels, cracks, specks and edges that are found
    in the scan. It and the gradients around it stay out of the tensor, and its directions are filled in from
    the fibres nearby."""
    maps: list[ShapeMap] = Field(default=[])
    """Further maps, which tell a fibre from a sheet."""
    takes_psf = True

    @property
    def could_be_sparser(self) -> bool:
        return self.stride != "auto"

    @property
    def regions(self) -> dict[str, Any]:
        return {"orientation.ignore": self.ignore} if isinstance(self.ignore, RegionSpec) else {}

    @field_validator("scales", mode="before")
    @classmethod
    def _preset(cls, data: Any) -> Any:
        if data == "kjer":
            return [{"sigma": f"{sigma} vox", "rho": f"{rho} vox"} for sigma, rho in KJER_SCALES]
        if isinstance(data, str):
            raise ValueError(f'there is no preset "{data}". Write kjer, or a list of {{sigma, rho}}.')
        return data

    @model_validator(mode="after")
    def _one_kind_of_scale(self) -> Self:
        for key in ("sigma", "rho"):
            if self.scales and getattr(self, key) != StructureTensor.model_fields[key].default:
                raise key_error(key, "cannot go with scales. Keep one of them.")
        return self
